"""The match of one pool near one point: the weights nearest to the kernel's that balance it.

A unit's count is its kernel weight times ``max(0, prices @ row)``, made whole. So a match is a few
numbers however many units it has, and any block of rows can work out its own counts.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._curve.units import CurveUnits
from pymfb._curve.windows import Window
from pymfb._solve.relaxed.dual import Evaluation, minimise_dual

DEGREE = 3  # of the distance from the point
_FINEST = 1e-7  # standard deviations: the least room for rounding
_MOST_REFINEMENTS = 12


@dataclass(frozen=True)
class Near:
    """Some units near a point. Their `columns` are the basis in SDs, and the distance's powers."""

    rows: Ints
    kernel: Floats
    sampled: Floats
    columns: Floats

    @classmethod
    def of(cls, units: CurveUnits, window: Window, among: Ints) -> Near:
        kernel = window.kernel(units.places[among])
        rows = among[kernel > 0]
        powers = np.vander(window.distances(units.places[rows]), DEGREE + 1, increasing=True)
        columns = np.hstack([units.standardised(rows), powers[:, 1:]])
        return cls(rows, kernel[kernel > 0], units.weights[rows], columns)

    @property
    def balanced(self) -> Floats:
        """The basis and the distance itself."""
        return self.columns[:, : 1 - DEGREE]

    def fractions(self, prices: Floats) -> Floats:
        """Give the fractional counts at the prices of a constant and the balanced columns."""
        return self.kernel * np.maximum(prices[0] + self.balanced @ prices[1:], 0)

    def gaps(self, counts: Floats, goal: Floats) -> Floats:
        weights = counts * self.sampled
        return weights @ self.balanced / weights.sum() - goal


@dataclass(frozen=True)
class LocalMatch:
    """The `prices` of a constant and the balanced columns, and the gap that each may keep."""

    prices: Floats
    allowed: Floats

    def counts(self, near: Near) -> Floats:
        return np.rint(near.fractions(self.prices))

    def holds(self, near: Near, goal: Floats) -> bool:
        """Verify the whole counts."""
        counts = self.counts(near)
        return bool(counts.any() and (np.abs(near.gaps(counts, goal)) <= self.allowed).all())


def goal_of(units: CurveUnits, window: Window) -> Floats | None:
    """Give the means to reach: everyone's for a dose, or else those of the population nearby."""
    if units.treatment is None:
        return np.zeros(len(units.tol) + 1)
    near = Near.of(units, window, np.flatnonzero(units.population))
    return near.gaps(near.kernel, np.zeros(1)) if len(near.rows) else None


def find_match(units: CurveUnits, near: Near, goal: Floats) -> LocalMatch | None:
    """Match the units near a point to the goal, or give None if no weights can."""
    if not len(near.rows):
        return None
    tol, is_soft = np.append(units.tol, 0), np.append(units.penalty, 0) > 0
    room = np.where(
        tol > 0, np.clip(tol / 2, _FINEST, 1 / len(units.places)), 1 / len(units.places)
    )
    prices = fractional_prices(near, goal, np.maximum(tol - room, 0) * ~is_soft, units.penalty)
    if prices is None:
        return None
    fractions = near.fractions(prices)
    allowed = np.where(is_soft, np.abs(near.gaps(fractions, goal)) + room, np.maximum(tol, room))
    # Rounding errors average out, so this many counts in all nearly always do.
    total = max(16 * len(fractions), 2 * len(fractions) ** 0.5 / room.min())
    match = LocalMatch(prices * total / fractions.sum(), allowed)
    for _ in range(_MOST_REFINEMENTS):
        if match.holds(near, goal):
            return match
        match = replace(match, prices=4 * match.prices)
    raise SolverError("A match near one point could not be made whole. Use a larger tol.")


def fractional_prices(near: Near, goal: Floats, width: Floats, penalty: Floats) -> Floats | None:
    """Find the prices of the least ``sum(weights**2 / kernel)``. A penalty makes a column soft."""
    mass = near.kernel * near.sampled
    mass /= mass.sum()
    rows = Matrix(np.column_stack([np.ones(len(mass)), near.balanced - goal]))
    ridge = np.pad(penalty, 1) * (mass @ mass)

    def evaluate(prices: Floats) -> Evaluation:
        factors = np.maximum(scores := rows.dot(prices), 0)
        value = (mass @ np.square(factors) + ridge @ np.square(prices)) / 2
        sums = rows.total(mass * factors) + ridge * prices
        return Evaluation(
            float(value), sums, lambda _: rows.gram(mass * (scores >= 0)) + np.diag(ridge)
        )

    wanted = np.eye(1, len(ridge))[0]
    # No weights cost more than those all on one unit, with the soft columns' largest gaps.
    soft = np.square(rows.dense[:, ridge > 0]).max(axis=0) @ (1 / ridge[ridge > 0])
    floor = -2 - 1 / max(mass.min(), 1e-12) - soft
    prices = minimise_dual(
        evaluate, wanted, np.append(0, width), np.ones(len(ridge)), floor, wanted
    )
    return None if prices is None else np.append(prices[0] - prices[1:] @ goal, prices[1:])
