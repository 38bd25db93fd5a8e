"""How well the basis predicts an outcome in rows that the fit has not seen."""

from __future__ import annotations

import numpy as np

from pymfb._inference.regression import ArmFit
from pymfb._matrix import Floats, Mask, Matrix


def holdout_errors(
    basis: Matrix, sd: Floats, penalty: Floats, treated: Mask, y: Floats, held: Mask
) -> list[float]:
    """Give the held rows' root mean squared error, with the basis and with treatment alone.

    Rows whose outcome is NaN are used on neither side.
    """
    known = ~np.isnan(y)
    train, test = known & ~held, known & held
    design = Matrix(np.column_stack([treated, basis.dense]), basis.sparse)
    errors = []
    for used_sd in (sd, np.zeros_like(sd)):
        fit = ArmFit(
            design, np.append(treated.std(), used_sd), train / train.sum(), np.append(0, penalty)
        )
        slopes, _ = fit.regress(y[train])
        predicted = y[train].mean() + design.dot(slopes)[test] - fit.means @ slopes
        errors.append(float(np.sqrt(np.mean((y[test] - predicted) ** 2))))
    return errors
