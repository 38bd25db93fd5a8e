"""How well the basis predicts an outcome in rows that the fit has not seen."""

import numpy as np

from pymfb._base.matrix import Floats, Mask, Matrix
from pymfb._learning.regression import ArmFit


def holdout_errors(
    basis: Matrix, sd: Floats, penalty: Floats, arms: Floats, y: Floats, weights: Floats, held: Mask
) -> list[float]:
    """Give the held rows' root mean squared error, with the basis and with treatment alone.

    `arms` has an indicator of each arm but one. Both the fit and its errors use `weights`. Rows
    whose outcome is NaN are used on neither side.
    """
    known = ~np.isnan(y)
    train, test = known & ~held, known & held
    design = Matrix(np.column_stack([arms, basis.dense]), basis.sparse)
    errors = []
    for used_sd in (sd, np.zeros_like(sd)):
        fit = ArmFit.of(
            design,
            np.append(arms.std(axis=0), used_sd),
            train * weights / (train @ weights),
            np.append(np.zeros(arms.shape[1]), penalty),
        )
        slopes, _ = fit.regress(y[train])
        predicted = fit.weights @ y[train] + design.dot(slopes)[test] - fit.means @ slopes
        errors.append(float(np.sqrt(np.average((y[test] - predicted) ** 2, weights=weights[test]))))
    return errors
