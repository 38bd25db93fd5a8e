"""Where the interior-point method starts. This bears on the number of steps, not on the optimum."""

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._solve.relaxed.convex import Convex
from pymfb._solve.relaxed.newton import Iterate, split

# Each product, over the square of a typical row's distance from a bound (empirical).
_WARM_GAP = 0.2


def starting_point(p: Convex, central: Floats, total_mass: float) -> Iterate:
    """Choose a point at which ``slack * dual`` is about proportional to `central`."""
    if p.start is not None and not p.cost:
        return _on_the_path(p, p.start, central)
    return _from_equal_counts(p, central, total_mass)


def _from_equal_counts(p: Convex, central: Floats, total_mass: float) -> Iterate:
    """Start from equal counts, no imbalance, and multipliers that leave a gap of at least 2."""
    k = len(p.width)
    # A core has only part of the mass, but its rows still average about 1.
    mean_y = 1 / p.mass.sum() if p.start is None else 1.0
    y = np.minimum(p.cap / 2, mean_y)
    t = 0.5 if p.cost < 0 else 1.0  # A maximised t lies between 0 and 1.
    slack = np.concatenate([y, p.cap - y, np.full(2 * k, t)])
    dual = central / slack / total_mass * 2
    if p.start is None:
        return Iterate(slack, dual, t, np.zeros(k))
    # Let the bounds' multipliers absorb what the starting prices leave of r_y.
    reduced_score = p.rows.dot(p.start) - p.curvature * y
    lower, upper, _, _ = split(p, dual)
    lower += np.maximum(-reduced_score, 0)
    upper += np.maximum(reduced_score, 0)
    return Iterate(slack, dual, t, p.start.copy())


def _on_the_path(p: Convex, prices: Floats, central: Floats) -> Iterate:
    """Start where the central path of a tie-break would be, if these were its prices.

    The rows of a core are about as far from their bounds as the prices' error moves them, so that
    distance says how far along the path to start.
    """
    n, scores = len(p.mass), p.rows.dot(prices)
    unclipped = scores / p.curvature
    distance = np.minimum(np.abs(unclipped), np.abs(unclipped - p.cap))
    typical = np.mean(p.curvature * distance * np.minimum(distance, p.cap))
    products = max(_WARM_GAP * typical, p.precision) * central
    y, room = _central_slacks(scores, p.curvature, p.cap, products[:n])
    # Each 1 + u lies between 0 and 2, as the y of a row without curvature would.
    minus, plus = _central_slacks(-p.width * prices / p.mean_mass, 0.0, 2.0, products[-1])
    slack = np.concatenate([y, room, plus, minus])
    return Iterate(slack, products / slack, 1.0, prices.copy())


def _central_slacks(
    score: Floats, curvature: Floats | float, cap: Floats | float, product: Floats | float
) -> tuple[Floats, Floats]:
    """Give y and ``cap - y``, where ``curvature * y - product / y + product / (cap - y) == score``.

    The term of the further bound is taken as linear in y, which leaves a quadratic equation.
    """
    is_high = score > curvature * cap / 2
    pull = np.where(is_high, curvature * cap - score, score) - product / cap
    stiffness = curvature + 2 * product / cap**2
    size = np.abs(pull) + np.sqrt(pull**2 + 4 * stiffness * product)
    near = np.where(pull > 0, size / (2 * stiffness), 2 * product / size)
    return np.where(is_high, cap - near, near), np.where(is_high, near, cap - near)
