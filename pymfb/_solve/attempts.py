"""Look for whole counts at one size, with growing effort."""

from __future__ import annotations

import numpy as np

from pymfb._matrix import Ints
from pymfb._monitor import Monitor
from pymfb._solve.diving import settle_outliers
from pymfb._solve.exhaustive import branch
from pymfb._solve.program import Program
from pymfb._solve.relaxation import Relaxation, Spread
from pymfb._solve.rounding import round_counts
from pymfb._solve.swaps import flexible_rows, polish, repair

SMALL_ROWS = 80
_TINY_ROWS = 40
_FIRST_STEPS, _QUICK_STEPS, _PATIENT_STEPS = 30, 300, 1_500
_STEPS_PER_LIMIT = 80
_CORE_ROWS = 300
_NODES = 200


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
        if size in self.found:
            return False
        low, high = self.program.limits(size)
        if size in self._impossible or (low > high).any():
            return True
        return any(cut.excludes(low, high) for cut in self._cuts)

    def spread(self, size: int) -> Spread:
        if size not in self._spreads:
            if len(self._spreads) * len(self.program.rows) > 1_000_000:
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
        steps = min(_STEPS_PER_LIMIT * n_limits, _PATIENT_STEPS) << max(effort - 1, 0)
        if not effort or len(program.rows) <= _TINY_ROWS:
            steps = min(steps // 2, _QUICK_STEPS)
        counts = None if effort else self._round(size, spread, min(steps, _FIRST_STEPS))
        for share in (0.2, 0.9) if program.cap.max() > 1 and not effort else (0.9,):
            if counts is None:
                counts = self._round(size, self._inside(size, spread, share), steps)
        return counts

    def _dive(self, size: int, effort: int) -> Ints | None:
        rest = settle_outliers(self.program, size, self.spread(size), self.rng, self.monitor)
        others = Attempts(rest.relaxation, self.rng)._swap(1, effort) if rest else None
        if rest is None or others is None:
            return None
        counts = rest.complete(others)
        return counts if self.program.accepts(counts, size) else None

    def keep(self, size: int, counts: Ints) -> None:
        # With counts of 0 or 1 all solutions have one sum of squares, and none is to be preferred.
        if self.program.cap.max() > 1:
            counts = polish(self.program, size, counts, self.spread(size), self.rng)
        self.found[size] = counts

    def _round(self, size: int, spread: Spread, steps: int) -> Ints | None:
        return make_whole(self.program, size, spread, steps, self.rng, self.monitor)

    def _inside(self, size: int, spread: Spread, share: float) -> Spread:
        """Stay inside by a share of the rounding error, or of what the spare size pays for."""
        program, cut = self.program, self.relaxation.cut
        low, high = program.limits(size)
        price = float(np.abs(cut.prices) @ (program.magnitude * (high > low)))
        n_fractional = np.count_nonzero(np.abs(spread.counts - np.rint(spread.counts)) > 0.01)
        error = np.sqrt(n_fractional) / 2 + 1e-10 * size * program.per_size
        margin = share * min(error, cut.spare(low, high) / max(price, 1e-300))
        for _ in range(3):
            inside = self.relaxation.spread(size, margin)
            if inside.converged:
                return inside
            margin /= 4
        return spread

    def _branch(self, size: int, spread: Spread, effort: int) -> Ints | None:
        program = self.program
        n, growth = len(program.rows), 1 << (effort - 1)
        # Swaps cannot change the cells' totals. Otherwise they beat a short branch and bound.
        if effort == 1 and n > SMALL_ROWS and program.counting.sum() <= 2:
            return None
        start = np.rint(spread.counts).astype(np.int64)
        rows = flexible_rows(program, start, spread.wanted, _CORE_ROWS * growth)
        fractional = np.flatnonzero(np.abs(spread.counts - start) > 0.01)
        rows = np.union1d(rows, fractional[: 10 * _CORE_ROWS * growth])
        nodes = _NODES * growth**2 * (10 if n <= _TINY_ROWS else 1)
        counts, impossible = branch(program, size, start, rows, min(nodes, 10**9), self.monitor)
        if impossible and len(rows) == n:
            self._impossible.add(size)
        return counts
