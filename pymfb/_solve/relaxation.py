"""A program with its counts allowed to be fractions: the bound, the tie-break, the diagnosis."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymfb._lazy import lazy
from pymfb._matrix import Floats
from pymfb._monitor import Monitor
from pymfb._solve.interior import Convex, Point, solve_interior
from pymfb._solve.program import Cut, Program
from pymfb._solve.screening import THINNING, is_large, solve_screened

# A trace of curvature makes the solution of a degenerate LP unique. No proof depends on it.
_TRACE = 1e-7


@dataclass(frozen=True)
class Spread:
    """The fractional counts of least sum of squares at one size.

    `wanted` is each unit's count before clipping to its range, which tells how costly it is to
    move. `cut` may prove the size impossible; `counts` are then meaningless.
    """

    counts: Floats
    wanted: Floats
    cut: Cut
    converged: bool


class Relaxation:
    """The convex problems of one program. Large ones start from a subsample's solution."""

    def __init__(self, program: Program, monitor: Monitor) -> None:
        self.program, self.monitor = program, monitor
        self._units = float(program.copies.sum())
        self._latest: tuple[float, Point] | None = None

    @lazy
    def cut(self) -> Cut:
        """The optimal dual of: maximise the size."""
        return Cut.of(self.program, self._largest.prices)

    @lazy
    def bound(self) -> float:
        return self.cut.largest_size(self.program)

    def spread(self, size: int, margin: float = 0.0) -> Spread:
        """Minimise the sum of squared counts at `size`, `margin` counts inside the limits."""
        low, high = self.program.limits(size)
        inset = np.minimum((high - low) / 2, margin * self.program.magnitude)
        return self._as_counts(self._spread(size, low + inset, high - inset), size)

    def _as_counts(self, point: Point, size: int) -> Spread:
        unit = self._mean_count(size)
        counts = np.clip(point.y * unit * self.program.copies, 0, self.program.capacity)
        wanted = self.program.rows.dot(point.prices) * unit
        return Spread(counts, wanted, Cut.of(self.program, point.prices), point.converged)

    def uncapped_size(self) -> float:
        """Find how far the least-squares counts of size 1 can be scaled up within their caps."""
        program = self.program
        point = self._spread(1, program.centre - program.allowed, program.centre + program.allowed)
        return (1 + 1e-6) / float((point.y * self._mean_count(1) / program.cap).max())

    def penalised(self, size: int, penalty: Floats) -> Spread:
        """Minimise ``sum(w**2) + sum(miss**2 / penalty)`` at `size`.

        Here w is the units' counts over their total, and a column's miss is its sum over `size`,
        less its centre. A column whose penalty is zero is held within its limits instead.
        """
        return self._as_counts(self._penalised(size, penalty), size)

    def _penalised(self, size: int, penalty: Floats) -> Point:
        program = self.program
        problem = replace(
            self._convex(program.cap / self._mean_count(size), 1.0, cost=0.0),
            base=program.centre / program.per_size,
            width=np.where(penalty > 0, 0, program.allowed) / program.per_size,
            ridge=penalty / program.per_size**2 / self._units,
        )
        return self._solve(
            problem, self._coarse._penalised(size, penalty) if self._coarse else None
        )

    def least_imbalance(self, size: int, width: Floats) -> Point:
        """Minimise ``t``, the multiple of `width` that the columns need at `size`."""
        program = self.program
        cap = program.cap / self._mean_count(size)
        stretch = max(float((width / program.magnitude).max()), 1e-300)
        problem = replace(
            self._convex(cap, _TRACE / cap.max(), cost=1.0),
            base=program.centre / program.per_size,
            width=width / stretch,
        )
        guess = self._coarse.least_imbalance(size, width) if self._coarse else None
        point = self._solve(problem, guess)
        return replace(point, t=point.t * program.per_size / stretch)

    @lazy
    def _largest(self) -> Point:
        program = self.program
        problem = replace(
            self._convex(program.cap / program.cap.max(), _TRACE, cost=-1.0),
            slope=program.centre / program.per_size,
            width=program.allowed / program.per_size,
        )
        return self._solve(problem, self._coarse._largest if self._coarse else None)

    def _spread(self, size: float, low: Floats, high: Floats) -> Point:
        total = size * self.program.per_size
        problem = replace(
            self._convex(self.program.cap / self._mean_count(size), 1.0, cost=0.0),
            base=(low + high) / 2 / total,
            width=(high - low) / 2 / total,
        )
        coarse, guess = self._coarse, None
        if coarse and (near := self._from_largest(size, low, high)):
            prices, band = near
            return solve_screened(problem, prices, self.program.row_length, self.monitor, band)
        if coarse and self._latest and abs(size / self._latest[0] - 1) < 0.01:
            guess = self._latest[1]
        elif coarse and coarse.bound > 0.5:
            # Ask of the subsample the same share of what it can give.
            there = coarse.bound * min(size / self.bound, 1 - 1e-4)
            centre, allowed = there * self.program.centre, there * self.program.allowed
            guess = coarse._spread(there, centre - allowed, centre + allowed)
        point = self._solve(problem, guess)
        if point.converged:
            self._latest = size, point
        return point

    def _from_largest(self, size: float, low: Floats, high: Floats) -> tuple[Floats, int] | None:
        """Guess the tie-break's prices, and how many rows it moves, at a size just below the bound.

        There it differs from the largest solution only in a band of rows of small score, whose
        counts ramp from empty to full. The band is as wide as the spare size pays for.
        """
        program, cut = self.program, self.cut
        if size < 0.999 * self.bound:
            return None
        scores = np.abs(program.rows.dot(cut.prices))
        near = np.argpartition(scores, len(scores) // 20)[: len(scores) // 20]
        near = near[np.argsort(scores[near])]
        score, capacity = scores[near] + 1e-300, program.capacity[near]
        loss = (np.cumsum(capacity * score) - np.cumsum(capacity * score**2) / score) / 2
        band = int(np.searchsorted(loss, cut.spare(low, high)))
        if band == len(near):
            return None
        band = max(band, min(2 * len(low), len(near) - 1))
        slope = program.cap.mean() / self._mean_count(size) / (2 * score[band])
        return cut.prices * slope, 4 * band + 20 * len(low)

    def _mean_count(self, size: float) -> float:
        return size * self.program.per_size / self._units

    def _convex(self, cap: Floats, curvature: float, cost: float) -> Convex:
        p = self.program
        zero = np.zeros(len(p.centre))
        mass = p.copies / self._units
        precision = min(1e-8, max(0.01 / p.capacity.sum(), 1e-13))  # a small part of one count
        return Convex(p.rows, mass, cap, curvature, zero, zero, zero, cost, p.magnitude, precision)

    def _solve(self, problem: Convex, guess: Point | None) -> Point:
        if guess is None:
            return solve_interior(problem, self.monitor)
        return solve_screened(problem, guess.prices, self.program.row_length, self.monitor)

    @lazy
    def _coarse(self) -> Relaxation | None:
        """The same program on a weighted subsample that favours unusual rows."""
        p = self.program
        if not is_large(len(p.rows), len(p.centre)):
            return None
        importance = p.copies * (1 + p.row_length**2)
        stride = np.maximum(1, THINNING * importance.mean() / importance).astype(np.int64)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(1 / stride) + 0.5), prepend=0))
        thinned = replace(
            p,
            rows=p.rows.take(kept),
            copies=p.copies[kept] * stride[kept],
            cap=p.cap[kept],
            cells=p.cells[kept],
        )
        return Relaxation(thinned, self.monitor)
