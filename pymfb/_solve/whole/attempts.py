"""Look for whole counts at one size, with growing effort."""

import numpy as np

from pymfb._base.matrix import Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.program import FRACTIONAL, TINY, Program
from pymfb._solve.relaxed.relaxation import Relaxation, Spread
from pymfb._solve.whole.diving import settle_outliers
from pymfb._solve.whole.exhaustive import branch
from pymfb._solve.whole.rounding import round_counts
from pymfb._solve.whole.swaps import flexible_rows, polish, repair

# The budgets. They are empirical, and trade time against the gap that may be left.
SMALL_ROWS = 80  # up to here branch and bound is cheap enough to run early
_TINY_ROWS = 40  # up to here it settles a size, so it gets more nodes and the swaps fewer steps
_FIRST_STEPS = 30  # swaps from the tie-break itself, before moving inside the limits
_QUICK_STEPS = 300  # the most swaps from one start at effort 0
_PATIENT_STEPS = 1_500  # the same at effort 1
_STEPS_PER_LIMIT = 80  # few limits need fewer swaps than that
_CORE_ROWS = 300  # the cheapest rows to change, on which branch and bound runs at effort 1
_FRACTIONAL_ROWS = 3_000  # the most fractional rows that join them
_NODES, _TINY_NODES = 200, 2_000  # of branch and bound at effort 1
_FEW_LIMITS_PER_ROW, _MANY_LEVELS = 4, 12  # a factor of that many levels, and three other terms
_MOST_NODES = 10**9  # HiGHS holds the limit in 32 bits

# How far inside the limits to start, as a share of the margin that `_inside` finds (empirical).
_SLIGHTLY_INSIDE, _WELL_INSIDE = 0.2, 0.9
_MARGIN_TRIES, _MARGIN_DIVISOR = 3, 4  # a margin that is infeasible is cut, and tried again
_SOLVE_ERROR = 1e-10  # of the total count: what the interior-point method may leave in a sum
_CACHED_ROWS = 1_000_000  # over all the tie-breaks that are kept, at 16 bytes a row


def make_whole(
    program: Program,
    size: int,
    spread: Spread,
    steps: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Ints | None:
    """Round fractional counts, and repair them by at most `steps` swaps."""
    start = round_counts(program, size, spread.counts, rng, monitor)
    if start is None:
        return None
    return repair(program, size, start, spread, steps, rng, monitor)


def _suits_branching(core: Program) -> bool:
    """Say if a short branch and bound may succeed where swaps have failed."""
    # Swaps cannot change the cells' totals, which only with two arms and no levels are fixed.
    if core.counting.sum() > 2:
        return True
    # Where nearly all limits are a factor's levels, the linear program's corners are nearly whole.
    limits = core.rows.to_array()[:, ~core.counting]
    limits_per_row = int(np.count_nonzero(limits)) / len(limits)
    return limits_per_row <= _FEW_LIMITS_PER_ROW and limits.shape[1] >= _MANY_LEVELS


class Attempts:
    """What has been tried, found and ruled out for one program."""

    def __init__(self, relaxation: Relaxation, rng: np.random.Generator) -> None:
        self.relaxation, self.program = relaxation, relaxation.program
        self.monitor = relaxation.monitor
        self.rng = rng
        self.found: dict[int, Ints] = {}
        self._cuts = [relaxation.cut]
        self._impossible: set[int] = set()
        self._spreads: dict[int, Spread] = {}

    def excludes(self, size: int) -> bool:
        """Say whether `size` is already proved impossible. This solves nothing."""
        if size in self.found:
            return False
        low, high = self.program.limits(size)
        if size in self._impossible or (low > high).any():
            return True
        return any(cut.excludes(low, high) for cut in self._cuts)

    def spread(self, size: int) -> Spread:
        """Give the tie-break at `size`, and keep its cut, which may exclude other sizes too."""
        if size not in self._spreads:
            if len(self._spreads) * len(self.program.rows) > _CACHED_ROWS:
                self._spreads.clear()
            self._spreads[size] = self.relaxation.spread(size)
            self._cuts.append(self._spreads[size].cut)
        return self._spreads[size]

    def attempt(self, size: int, effort: int) -> None:
        """Look for counts at `size`. Effort 0 is a quick look; each further level doubles."""
        if size in self.found:
            return
        spread = self.spread(size)
        if self.excludes(size):
            return
        counts = self._swap(size, effort)
        if counts is None:
            counts = self._dive(size, effort)
        if counts is None and effort and not self.monitor.expired:
            counts = self._branch(size, spread, effort)
        if counts is not None:
            self.keep(size, counts)

    def _swap(self, size: int, effort: int) -> Ints | None:
        """Round the tie-break and repair it by swaps.

        It sits on the edge of the limits. If that does not soon succeed, a point further inside
        leaves room for the rounding error.
        """
        program, spread = self.program, self.spread(size)
        n_limits = int((~program.counting).sum())
        steps = min(_STEPS_PER_LIMIT * n_limits, _PATIENT_STEPS) * 2 ** max(effort - 1, 0)
        if effort == 0 or len(program.rows) <= _TINY_ROWS:
            steps = min(steps // 2, _QUICK_STEPS)
        counts = None
        if effort == 0:
            counts = self._round(size, spread, min(steps, _FIRST_STEPS))
            # Where units can be reused, staying near the tie-break keeps the variance low.
            if counts is None and program.cap.max() > 1:
                counts = self._round(size, self._inside(size, spread, _SLIGHTLY_INSIDE), steps)
        if counts is None:
            counts = self._round(size, self._inside(size, spread, _WELL_INSIDE), steps)
        return counts

    def _dive(self, size: int, effort: int) -> Ints | None:
        """Make the outliers whole, and then round and swap the other rows."""
        remainder = settle_outliers(self.program, size, self.spread(size), self.rng, self.monitor)
        if remainder is None:
            return None
        others = Attempts(remainder.relaxation, self.rng)._swap(1, effort)
        if others is None:
            return None
        counts = remainder.complete(others)
        return counts if self.program.accepts(counts, size) else None

    def keep(self, size: int, counts: Ints) -> None:
        """Record valid counts, after bringing them nearer to the tie-break."""
        # With counts of 0 or 1 all solutions have one plain sum of squares, so none is polished.
        if self.program.cap.max() > 1:
            counts = polish(self.program, size, counts, self.spread(size), self.rng)
        self.found[size] = counts

    def _round(self, size: int, spread: Spread, steps: int) -> Ints | None:
        return make_whole(self.program, size, spread, steps, self.rng, self.monitor)

    def _inside(self, size: int, spread: Spread, share: float) -> Spread:
        """Stay inside by a share of the rounding error, or of what the spare size pays for."""
        program, cut = self.program, self.relaxation.cut
        low, high = program.limits(size)
        # The supply that one count of margin costs, over the limits that have room for any.
        price = float(np.abs(cut.prices) @ np.where(high > low, program.magnitude, 0.0))
        affordable = cut.spare(low, high) / max(price, TINY)
        # Rounding a row adds an error whose standard deviation is at most a half.
        n_fractional = np.count_nonzero(np.abs(spread.counts - np.rint(spread.counts)) > FRACTIONAL)
        error = np.sqrt(n_fractional) / 2 + _SOLVE_ERROR * size * program.per_size
        margin = share * min(error, affordable)
        for _ in range(_MARGIN_TRIES):
            inside = self.relaxation.spread(size, margin)
            if inside.converged:
                return inside
            margin /= _MARGIN_DIVISOR
        return spread

    def _branch(self, size: int, spread: Spread, effort: int) -> Ints | None:
        """Run branch and bound on a core of rows. If that is all rows, failure can be proof."""
        program = self.program
        n, growth = len(program.rows), 2 ** (effort - 1)
        start = np.rint(spread.counts).astype(np.int64)
        rows = flexible_rows(program, start, spread.wanted, _CORE_ROWS * growth)
        if effort == 1 and n > SMALL_ROWS and not _suits_branching(program.take(rows)):
            return None
        fractional = np.flatnonzero(np.abs(spread.counts - start) > FRACTIONAL)
        rows = np.union1d(rows, fractional[: _FRACTIONAL_ROWS * growth])
        first_nodes = _TINY_NODES if n <= _TINY_ROWS else _NODES
        nodes = min(first_nodes * growth**2, _MOST_NODES)
        counts, impossible = branch(program, size, start, rows, nodes, self.monitor)
        if impossible and len(rows) == n:
            self._impossible.add(size)
        return counts
