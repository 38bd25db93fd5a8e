"""A program with its counts allowed to be fractions: the bound, the tie-break, the diagnosis.

The section "The relaxation" of _solve/README.md writes each of these as a `Convex` problem.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._solve.program import TINY, Cut, Program
from pymfb._solve.relaxed.convex import FINEST_PRECISION, Convex
from pymfb._solve.relaxed.interior import Point, solve_interior
from pymfb._solve.relaxed.screening import THINNING, core_size_of, is_large, solve_screened
from pymfb._solve.relaxed.smoothing import sharpened

# A trace of curvature makes the solution of a degenerate LP unique, and a function of its prices.
# It moves t by at most half this. No proof depends on it.
_TRACE = 1e-7
# A solve aims at a hundredth of one count, within what is customary and what doubles can reach.
_COUNT_PRECISION, _COARSEST_PRECISION = 0.01, 1e-8
# Ten times a converged solve's error, so that a size that is whole is not rounded down.
_SIZE_ALLOWANCE = 1e-6
_SLACK_ROUNDS = 6  # Each costs a solve. Stopping early leaves a bound that is looser, but true.
# A subsample's bound is good to a few per cent from this size, and this many of its rows a column.
_LEAST_ROUGH, _ROUGH_ROWS = 100, 25

# Guesses at the prices. These values are empirical, and bear only on speed.
_GUESS_PRECISION = 1e-4  # far finer than a subsample's own error
_BAND_PER_CORE_ROW = 2  # sharpening starts from a band wider than screening's core
_SHARPENING_STEPS, _SUBSAMPLE_STEPS = 8, 2  # a subsample's prices are soon within its own error
_NEAR_BOUND = 0.999  # from this share of the bound up, guess from the largest solution
_NEAR_SIZE = 0.01  # within this relative distance, guess from the last size solved
_LEAST_COARSE_BOUND = 0.5  # a subsample that can reach no more is as good as infeasible
_INSIDE_BOUND = 1 - 1e-4  # the most that is asked of a subsample, so that it has an interior
_WIDEST_BAND = 20  # a band holds at most one row in this many
_LEAST_BAND_PER_COLUMN = 2  # a vertex has up to K rows that score zero, and a band must pass them
_CORE_PER_BAND_ROW, _CORE_PER_COLUMN = 4, 20  # the first core covers the band with room to spare


@dataclass(frozen=True)
class Spread:
    """The fractional counts of least (weighted) sum of squares at one size.

    `wanted` is each unit's count before clipping to its range, which tells how costly it is to
    move. `cut` may prove the size impossible; `counts` are then meaningless.
    """

    counts: Floats
    wanted: Floats
    cut: Cut
    converged: bool


class Relaxation:
    """The convex problems of one program. Large ones start from a subsample's solution.

    Except in the largest size, their variable y is a unit's count over the mean count.
    """

    def __init__(self, program: Program, monitor: Monitor, is_subsample: bool = False) -> None:
        self.program, self.monitor, self._is_subsample = program, monitor, is_subsample
        self._units = float(program.copies.sum())
        self._latest: tuple[float, Point] | None = None  # the last size solved, and its tie-break
        # The tie-break's curvature averages 1, whatever the scale of the weights.
        self._mean_weight = 1.0
        self._curvature: float | Floats = 1.0
        if program.weight is not None:
            self._mean_weight = float(program.copies @ program.weight) / self._units
            self._curvature = program.weight / self._mean_weight

    @cached_property
    def cut(self) -> Cut:
        """The optimal dual of: maximise the size."""
        return Cut.of(self.program, self._largest.prices)

    @cached_property
    def bound(self) -> float:
        return self.cut.largest_size(self.program)

    @property
    def rough_bound(self) -> float | None:
        """A subsample's bound, if the program and that bound are large enough to trust it.

        Where the arms barely overlap, a few rows decide the bound, and the subsample's can be
        several times too large or too small.
        """
        if self._coarse is None:
            return None
        program, bound = self.program, self._coarse.bound
        n_rows_used = bound * program.per_size / program.cap.max() / THINNING
        is_ample = bound >= _LEAST_ROUGH and n_rows_used >= _ROUGH_ROWS * len(program.centre)
        return bound if is_ample else None

    def settle_for_subsample(self) -> None:
        """Take the cut from the subsample's prices. It proves a slightly weaker bound."""
        if self._coarse:
            self.cut = Cut.of(self.program, self._coarse.cut.prices)

    def spread(self, size: float, margin: float = 0.0) -> Spread:
        """Minimise the units' ``sum(weight * count**2)``, `margin` counts inside the limits."""
        low, high = self.program.limits(size)
        inset = np.minimum((high - low) / 2, margin * self.program.magnitude)
        return self._as_counts(self._spread(size, low + inset, high - inset), size)

    def uncapped_size(self) -> float:
        """Find how far the least-squares counts of size 1 can be scaled up within their caps."""
        program = self.program
        point = self._spread(1, program.centre - program.allowed, program.centre + program.allowed)
        share_of_cap = point.y * self._mean_count(1) / program.cap
        return (1 + _SIZE_ALLOWANCE) / float(share_of_cap.max())

    def penalised(self, size: float, penalty: Floats) -> Spread:
        """Minimise ``sum(weight * share**2) + sum(miss**2 / penalty)`` at `size`.

        A unit's share is its count over the total, and a column's miss is its sum over `size`,
        less its centre. A column whose penalty is zero is held within its limits instead.
        """
        return self._as_counts(self._penalised(size, penalty), size)

    def least_imbalance(self, size: int, width: Floats) -> Point:
        """Minimise ``t``, the multiple of `width` that the columns need at `size`."""
        program = self.program
        cap = program.cap / self._mean_count(size)
        # Scale the widths so that t is of order 1.
        scale = max(float((width / program.magnitude).max()), TINY)
        problem = replace(
            self._convex(cap, _TRACE / cap.max(), cost=1.0),
            base=program.centre / program.per_size,
            width=width / scale,
        )
        guess = self._coarse.least_imbalance(size, width) if self._coarse else None
        point = self._solve(problem, guess)
        return replace(point, t=point.t * program.per_size / scale)

    @cached_property
    def _largest(self) -> Point:
        """The largest size. Here y is a unit's count over the largest cap, and t is its mean."""
        program = self.program
        guess = self._coarse._largest if self._coarse else None
        if not np.any(program.slack):
            return self._largest_within(program.allowed, guess)
        # A slack is a width once the size is known. Each round lowers the bound towards that size.
        size: float = program.capacity.sum() / program.per_size
        for _ in range(_SLACK_ROUNDS):
            point = self._largest_within(program.allowed + program.slack / size, guess)
            last, size = size, Cut.of(program, point.prices).largest_size(program)
            if size < 1 or size > last - _SIZE_ALLOWANCE:
                break
        return point

    def _largest_within(self, width: Floats, guess: Point | None) -> Point:
        program = self.program
        problem = replace(
            self._convex(program.cap / program.cap.max(), _TRACE, cost=-1.0),
            slope=program.centre / program.per_size,
            width=width / program.per_size,
        )
        if guess is None:
            return self._solve(problem, None)
        n_rows, length = len(program.rows), program.row_length
        first_band = min(_BAND_PER_CORE_ROW * core_size_of(n_rows, len(width)), n_rows // 2)
        steps = _SUBSAMPLE_STEPS if self._is_subsample else _SHARPENING_STEPS
        prices, n_band = sharpened(problem, guess.prices, length, first_band, steps, self.monitor)
        guess = replace(guess, prices=prices)
        # The band narrows once the steps stay inside it. For a mere guess, that is near enough.
        if self._is_subsample and n_band < first_band:
            return guess
        return self._solve(problem, guess, core_size=n_band)

    def _penalised(self, size: float, penalty: Floats) -> Point:
        program = self.program
        problem = replace(
            self._least_squares(size),
            base=program.centre / program.per_size,
            width=np.where(penalty > 0, 0, program.allowed + program.slack / size)
            / program.per_size,
            ridge=penalty / program.per_size**2 / self._units * self._mean_weight,
        )
        guess = self._coarse._penalised(size, penalty) if self._coarse else None
        return self._solve(problem, guess)

    def _spread(self, size: float, low: Floats, high: Floats) -> Point:
        total = size * self.program.per_size
        problem = replace(
            self._least_squares(size), base=(low + high) / 2 / total, width=(high - low) / 2 / total
        )
        guess = None
        if self._coarse:
            near_bound = self._from_largest(size, low, high)
            if near_bound is not None:
                prices, core_size = near_bound
                row_length = self.program.row_length
                return solve_screened(problem, prices, row_length, self.monitor, core_size)
            guess = self._from_latest(size) or self._from_subsample(self._coarse, size)
        point = self._solve(problem, guess)
        if point.converged:
            self._latest = size, point
        return point

    def _from_largest(self, size: float, low: Floats, high: Floats) -> tuple[Floats, int] | None:
        """Guess the tie-break's prices, and the core that it needs, at a size just below the bound.

        There it differs from the largest solution only in a band of rows of small score, whose
        counts ramp from empty to full. The band is as wide as the cut's spare supply pays for.
        Gives None if the size is too far from the bound for that.
        """
        program, cut = self.program, self.cut
        if size < _NEAR_BOUND * self.bound:
            return None
        # The rows that may be in the band, from the smallest absolute score up.
        all_scores = np.abs(program.rows.dot(cut.prices))
        n_candidates = len(all_scores) // _WIDEST_BAND
        candidates = np.argpartition(all_scores, n_candidates)[:n_candidates]
        candidates = candidates[np.argsort(all_scores[candidates])]
        scores, capacity = all_scores[candidates] + TINY, program.capacity[candidates]

        # The supply that is lost if the band ends at each of them: equation (7).
        loss = (np.cumsum(capacity * scores) - np.cumsum(capacity * scores**2) / scores) / 2
        n_band = int(np.searchsorted(loss, cut.spare(low, high)))
        if n_band == n_candidates:
            return None
        n_columns = len(low)
        n_band = max(n_band, min(_LEAST_BAND_PER_COLUMN * n_columns, n_candidates - 1))

        # Scale the prices so that y climbs from 0 to its cap across the band.
        half_width = scores[n_band]
        typical_cap = np.mean(program.cap * self._curvature) / self._mean_count(size)
        prices = cut.prices * (typical_cap / (2 * half_width))
        return prices, _CORE_PER_BAND_ROW * n_band + _CORE_PER_COLUMN * n_columns

    def _from_latest(self, size: float) -> Point | None:
        if self._latest is None:
            return None
        latest_size, point = self._latest
        return point if abs(size / latest_size - 1) < _NEAR_SIZE else None

    def _from_subsample(self, coarse: Relaxation, size: float) -> Point | None:
        """Solve the subsample's tie-break at the same share of its own bound."""
        if coarse.bound > _LEAST_COARSE_BOUND:
            coarse_size = coarse.bound * min(size / self.bound, _INSIDE_BOUND)
            centre, allowed = coarse_size * self.program.centre, coarse_size * self.program.allowed
            allowed += self.program.slack
            return coarse._spread(coarse_size, centre - allowed, centre + allowed)
        return None

    def _as_counts(self, point: Point, size: float) -> Spread:
        program, mean_count = self.program, self._mean_count(size)
        counts = np.clip(point.y * mean_count * program.copies, 0, program.capacity)
        scores = program.rows.dot(point.prices)
        wanted = scores * (mean_count / self._curvature)
        return Spread(counts, wanted, Cut.of(program, point.prices, scores), point.converged)

    def _mean_count(self, size: float) -> float:
        return size * self.program.per_size / self._units

    def _least_squares(self, size: float) -> Convex:
        return self._convex(self.program.cap / self._mean_count(size), self._curvature, cost=0.0)

    def _convex(self, cap: Floats, curvature: float | Floats, cost: float) -> Convex:
        """Make a problem whose base, slope and width are still zero."""
        program = self.program
        zero = np.zeros(len(program.centre))
        precision = max(_COUNT_PRECISION / program.capacity.sum(), FINEST_PRECISION)
        return Convex(
            rows=program.rows,
            mass=program.copies / self._units,
            cap=cap,
            curvature=curvature,
            base=zero,
            slope=zero,
            width=zero,
            cost=cost,
            magnitude=program.magnitude,
            precision=min(_COARSEST_PRECISION, precision),
        )

    def _solve(self, problem: Convex, guess: Point | None, core_size: int | None = None) -> Point:
        if self._is_subsample:
            problem = replace(problem, precision=_GUESS_PRECISION)
        if guess is None:
            return solve_interior(problem, self.monitor)
        row_length = self.program.row_length
        return solve_screened(problem, guess.prices, row_length, self.monitor, core_size)

    @cached_property
    def _coarse(self) -> Relaxation | None:
        """The same program on a subsample that favours unusual rows, if the program is large."""
        program = self.program
        if not is_large(len(program.rows), len(program.centre), self._is_subsample):
            return None
        importance = program.copies * (1 + program.row_length**2)
        stride = np.maximum(1, THINNING * importance.mean() / importance).astype(np.int64)
        # Systematic sampling keeps a row with frequency 1 / stride, and it stands for stride rows.
        n_kept_so_far = np.floor(np.cumsum(1 / stride) + 0.5)
        kept = np.flatnonzero(np.diff(n_kept_so_far, prepend=0))
        thinned = replace(program.take(kept), copies=program.copies[kept] * stride[kept])
        return Relaxation(thinned, self.monitor, is_subsample=True)
