"""Find where the matched arms' distributions differ most, although their means may agree."""

from __future__ import annotations

import numpy as np

from pymfb._formula.columns import Levels
from pymfb._matching.distances import widest_gaps
from pymfb._matching.match import Hole, Match
from pymfb._matrix import Floats
from pymfb._monitor import Monitor
from pymfb._study.variables import Variable, own_variables

_LARGE = 0.1
_CHANCE = 0.01  # that any variable of two like samples is warned of


def widest_hole(match: Match) -> Hole:
    """Find the variable of greatest Kolmogorov-Smirnov distance from the control arm."""
    weights = match.arm_weights
    contrasts = weights[:-1] - weights[-1]
    variables = list(own_variables(match.study))
    holes = Monitor().map(
        lambda each: _hole(each, weights, contrasts), variables, len(match.counts)
    )
    return max(holes, key=lambda hole: hole.distance, default=Hole("no variable", 0.0, False))


def hole_warning(match: Match, hole: Hole) -> str | None:
    """Warn of a distance that is large, and beyond what two samples of these sizes would show."""
    sizes, plan = np.sort(match.effective_sizes), match.problem.plan
    n_tests = max(len(match.study.variables), 1) * (len(sizes) - 1)
    by_chance = np.sqrt(np.log(2 * n_tests / _CHANCE) / 2 * (1 / sizes[:2]).sum())
    if not hole.is_number or hole.distance <= max(_LARGE, by_chance):
        return None
    name = hole.name if hole.name.isidentifier() else f"`{hole.name}`"
    remedy = f"Add quantiles({name}, 10) to the formula"
    if plan.ratio == "max" and plan.replace:
        remedy += ", or use ratio='efficient': the largest M can leave whole ranges unused"
    return (
        f"The matched arms' distributions of {hole.name} differ, with a Kolmogorov-Smirnov "
        f"distance of {hole.distance:.2f}. {remedy}."
    )


def _hole(variable: Variable, weights: Floats, contrasts: Floats) -> Hole:
    values = variable.values
    if isinstance(values, Levels):
        gaps = [np.abs(np.bincount(values.codes, row)).max() for row in contrasts]
        return Hole(variable.name, float(max(gaps)), is_number=False)
    if (gap := np.isnan(values)).any():
        values, weights = values[~gap], weights[:, ~gap]
        if not weights.sum(axis=1).all():
            return Hole(variable.name, 0.0, is_number=False)
        weights = weights / weights.sum(axis=1, keepdims=True)
        contrasts = weights[:-1] - weights[-1]
    if variable.is_binary:
        return Hole(variable.name, float(np.abs(contrasts @ values).max()), is_number=False)
    return Hole(variable.name, float(widest_gaps(values, contrasts).max()), is_number=True)
