"""Balanced weights of least variance or greatest entropy, by Newton's steps on their few prices.

With scores ``s = rows @ prices``, the weights are ``max(s, 0)`` or ``exp(s)``, and the prices
minimise the convex function

    mass @ F(s) - prices @ goal + abs(prices) @ width,      F(s) = max(s, 0)**2 / 2  or  exp(s).

Its slope is the imbalance. A goal on the edge of the rows' hull sends a price to infinity and some
weights to zero, so the steps end when the weights balance, whatever the prices do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymfb._base.matrix import Floats, Matrix
from pymfb._base.monitor import Monitor
from pymfb._solve.program import Cut, Program
from pymfb._solve.relaxed.relaxation import Spread

_BALANCED = 1e-10  # of a column's magnitude: far below any tolerance, and above long sums' error
_MOST_STEPS = 150  # A goal on the edge gains a factor e a step, and most others end within ten.
_MOST_HALVINGS = 40
_SUFFICIENT = 1e-4  # of the fall that the slope promises: Armijo's customary share
_UNSEEN_FALL = 1e-13  # So small a relative fall is lost in round-off, and is taken on trust.
# The curvature that is added, in all and for each unit of imbalance. It bounds the step along
# collinear columns, and vanishes as the weights balance.
_LEAST_DAMPING, _DAMPING = 1e-12, 1e-4
_MOST_SIGN_CHANGES = 60  # in one step. Stopping sooner only leaves more for the next.
_GREATEST_SCORE = 300.0  # Its exponential, and the square of that, are still finite.
# A large program's curvature is taken from about so many rows, and so many more for each column,
# for as long as each step still cuts the imbalance to this share.
_ROUGH_ROWS, _ROUGH_ROWS_PER_COLUMN, _GOOD_PROGRESS = 5_000, 300, 0.6


@dataclass(frozen=True)
class Evaluation:
    """At some prices: ``mass @ F(s)``, its slope, and a way to its curvature, exact or rough."""

    value: float
    sums: Floats
    curvature: Callable[[bool], Floats]


def weights_of(scores: Floats, is_entropy: bool) -> Floats:
    return np.exp(np.minimum(scores, _GREATEST_SCORE)) if is_entropy else np.maximum(scores, 0)


def minimise_dual(
    evaluate: Callable[[Floats], Evaluation],
    goal: Floats,
    width: Floats,
    magnitude: Floats,
    floor: float,
    start: Floats | None = None,
) -> Floats | None:
    """Find the prices, or None. A value below the `floor` proves that no weights balance."""

    def objective(prices: Floats, at: Evaluation) -> float:
        return float(at.value - prices @ goal + np.abs(prices) @ width)

    prices = np.zeros(len(goal)) if start is None else start
    at, last_gap, is_exact = evaluate(prices), np.inf, False
    for _ in range(_MOST_STEPS):
        slope, value = at.sums - goal, objective(prices, at)
        wanted = np.where(prices == 0, np.clip(slope, -width, width), -np.sign(prices) * width)
        gap = float(np.max(np.abs(slope - wanted) / magnitude))
        if gap <= _BALANCED:
            return prices
        if value < floor:
            return None
        is_exact, last_gap = is_exact or gap > _GOOD_PROGRESS * last_gap, gap
        curvature = at.curvature(is_exact) / np.outer(magnitude, magnitude)
        curvature.flat[:: len(goal) + 1] += _LEAST_DAMPING + _DAMPING * gap
        best = _best_of_model(curvature, slope / magnitude, width / magnitude, prices * magnitude)
        if best is None:
            return None
        best /= magnitude
        fall = slope @ (best - prices) + (np.abs(best) - np.abs(prices)) @ width
        unseen = _UNSEEN_FALL * (at.value + np.abs(prices) @ magnitude)
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            moved = prices + share * (best - prices) if halvings else best
            at = evaluate(moved)
            if objective(moved, at) <= value + _SUFFICIENT * share * fall + unseen:
                break
        else:
            return None
        prices = moved
    return None


def _best_of_model(curvature: Floats, slope: Floats, width: Floats, at: Floats) -> Floats | None:
    """Minimise the quadratic with this slope and curvature `at` some prices, plus their widths."""
    signs, has_kink = np.sign(at), width > 0
    for _ in range(2):  # Narrow widths seldom hold a price at zero, and then the signs settle it.
        step = _solved(curvature, -(slope + width * signs))
        if step is None:
            return None
        if not (has_kink & (np.sign(at + step) != signs)).any():
            return at + step
        signs = np.sign(at + step)
    prices = at.copy()
    for _ in range(_MOST_SIGN_CHANGES):
        pull = slope + curvature @ (prices - at)
        signs = np.where(prices == 0, -np.sign(pull), np.sign(prices))
        is_free = (prices != 0) | (np.abs(pull) > width)
        pull = np.where(is_free, pull + width * signs, 0)
        if np.abs(pull).max() <= _BALANCED / 10:
            break
        while True:  # A price that leaves zero must leave it on the side that its pull assumed.
            step, own = np.zeros(len(at)), _solved(curvature[is_free][:, is_free], -pull[is_free])
            if own is None:
                return None
            step[is_free] = own
            if not (is_wrong := has_kink & (prices == 0) & (step * signs < 0)).any():
                break
            is_free &= ~is_wrong
        prices = _along(prices, step, width, float(-pull @ step))
    return prices


def _solved(matrix: Floats, right: Floats) -> Floats | None:
    if not len(right):
        return right
    _, solution, failure = lapack.dposv(matrix, right)
    return None if failure else solution


def _along(prices: Floats, step: Floats, width: Floats, bend: float) -> Floats:
    """Go along a Newton step, whose slope and curvature are -`bend` and `bend`, as far as pays.

    Each price that passes zero raises the slope by twice its width.
    """
    passing = np.flatnonzero((width > 0) & (prices * (prices + step) < 0))
    passing = passing[np.argsort(-prices[passing] / step[passing])]
    share = 1.0  # where the slope comes to zero, given the prices that have been passed
    for k in passing:
        place = -prices[k] / step[k]
        if share <= place:
            break
        share -= 2 * width[k] * abs(step[k]) / bend
        if share <= place:
            return np.where(np.arange(len(prices)) == k, 0, prices + place * step)
    return prices + share * step


def spread_directly(program: Program, is_entropy: bool, monitor: Monitor) -> Spread:
    """Find a program's fractional counts at size 1, where no cap binds. They are NaN on failure."""
    rows, n_units = program.rows, float(program.copies.sum())
    mass, stiffness = program.copies / n_units, np.ones(1)
    if program.weight is not None:
        stiffness = program.weight / (mass @ program.weight)
    stiff_mass, bending_mass = mass * stiffness, mass / stiffness
    step = 1 + len(rows) // (_ROUGH_ROWS + _ROUGH_ROWS_PER_COLUMN * rows.n_columns)
    some: Matrix = rows.take(np.arange(0, len(rows), step)) if step > 2 else rows

    def evaluate(prices: Floats) -> Evaluation:
        monitor.check()
        scores = rows.dot(prices) / stiffness
        y = weights_of(scores, is_entropy)

        def curvature(is_exact: bool) -> Floats:
            bends = bending_mass * (y if is_entropy else scores >= 0)
            return rows.gram(bends) if is_exact or some is rows else step * some.gram(bends[::step])

        value = stiff_mass @ y if is_entropy else stiff_mass @ np.square(y) / 2
        return Evaluation(float(value), rows.total(mass * y), curvature)

    goal, width = program.centre / program.per_size, program.width / program.per_size
    # No weights that sum to about one have a greater objective than those all on one row.
    floor = -2 - 2 * (-np.log(stiff_mass.min()) if is_entropy else 1 / stiff_mass.min())
    prices = minimise_dual(evaluate, goal, width, program.magnitude, floor)
    scores = np.full(len(rows), np.nan) if prices is None else rows.dot(prices) / stiffness
    y, mean_count = weights_of(scores, is_entropy), program.per_size / n_units
    wanted = (y if is_entropy else scores) * mean_count
    no_proof = Cut(np.zeros(len(goal)), 0.0)
    return Spread(y * mean_count * program.copies, wanted, no_proof, prices is not None)
