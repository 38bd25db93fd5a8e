"""Find where the matched arms' distributions differ most, although their means may agree."""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._formula.columns import Levels
from pymfb._study.distributions import widest_gaps
from pymfb._study.study import Study
from pymfb._study.variables import Variable, own_variables


@dataclass(frozen=True)
class KSDistance:
    """The Kolmogorov-Smirnov distance between the matched arms in one variable."""

    name: str
    distance: float
    is_number: bool


NO_DISTANCE = KSDistance("no variable", 0.0, is_number=False)


def largest_ks(study: Study, weights: Floats) -> KSDistance:
    """Find the variable of greatest distance from the control arm, under each arm's `weights`."""
    contrasts, variables = weights[:-1] - weights[-1], list(own_variables(study))
    distances = Monitor().map_lean(
        lambda each: _distance(each, weights, contrasts), variables, len(study.data)
    )
    return max(distances, key=lambda ks: ks.distance, default=NO_DISTANCE)


def _distance(variable: Variable, weights: Floats, contrasts: Floats) -> KSDistance:
    values = variable.values
    if isinstance(values, Levels):
        gaps = [np.abs(np.bincount(values.codes, row)).max() for row in contrasts]
        return KSDistance(variable.name, float(max(gaps)), is_number=False)
    if (gap := np.isnan(values)).any():
        values, weights = values[~gap], weights[:, ~gap]
        if not weights.sum(axis=1).all():
            return KSDistance(variable.name, 0.0, is_number=False)
        weights = weights / weights.sum(axis=1, keepdims=True)
        contrasts = weights[:-1] - weights[-1]
    if variable.is_binary:
        return KSDistance(variable.name, float(np.abs(contrasts @ values).max()), is_number=False)
    return KSDistance(variable.name, float(widest_gaps(values, contrasts).max()), is_number=True)
