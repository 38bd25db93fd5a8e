"""Find the largest size at which whole counts exist, and prove what can be proved.

Effort is counted in steps and nodes, so the answer does not depend on the machine's load. Only a
time limit brings in the clock: the search then goes on, with growing effort, until it is up.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymfb._matrix import Ints
from pymfb._monitor import Monitor
from pymfb._solve.exhaustive import branch
from pymfb._solve.relaxation import Relaxation, Spread
from pymfb._solve.rounding import round_counts
from pymfb._solve.swaps import flexible_rows, polish, repair

_FIRST_STEPS = 30
_QUICK_STEPS = 300
_PATIENT_STEPS = 4_000
_STEPS_PER_LIMIT = 80
_TINY_ROWS, _SMALL_ROWS = 40, 80
_CORE_ROWS = 300
_NODES = 200
_MOST_SIZES = 60


@dataclass(frozen=True)
class Solution:
    """Counts for each program at a common size, and a bound on that size.

    A size of 0 means that nothing was found; a bound of 0, that nothing exists.
    """

    counts: list[Ints]
    size: int
    bound: int


class Attempts:
    """What has been tried, found and ruled out for one program."""

    def __init__(self, relaxation: Relaxation, seed: int) -> None:
        self.relaxation, self.program = relaxation, relaxation.program
        self.monitor = relaxation.monitor
        self.rng = np.random.default_rng(seed)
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
        program, spread = self.program, self.spread(size)
        if self.excludes(size):
            return
        n_limits = int((~program.counting).sum())
        steps = min(_STEPS_PER_LIMIT * n_limits, _PATIENT_STEPS) << max(effort - 1, 0)
        if not effort or len(program.rows) <= _TINY_ROWS:
            steps = min(steps // 4, _QUICK_STEPS)
        counts = None
        # The tie-break sits on the edge of the limits. If rounding it does not soon succeed, a
        # point further inside leaves room for the rounding error.
        if not effort:
            counts = self._round(size, spread, min(steps, _FIRST_STEPS))
        for share in (0.2, 0.9) if program.cap.max() > 1 and not effort else (0.9,):
            if counts is None:
                counts = self._round(size, self._inside(size, spread, share), steps)
        if counts is None and effort and not self.monitor.expired:
            counts = self._branch(size, spread, effort)
        if counts is not None:
            self.keep(size, counts)

    def keep(self, size: int, counts: Ints) -> None:
        # With counts of 0 or 1 all solutions have one sum of squares, and none is to be preferred.
        if self.program.cap.max() > 1:
            counts = polish(self.program, size, counts, self.spread(size), self.rng)
        self.found[size] = counts

    def _round(self, size: int, spread: Spread, steps: int) -> Ints | None:
        start = round_counts(self.program, size, spread.counts, self.rng, self.monitor)
        if start is None:
            return None
        return repair(self.program, size, start, spread, steps, self.rng, self.monitor)

    def _inside(self, size: int, spread: Spread, share: float) -> Spread:
        """Stay inside by the rounding error's size, or by what a share of the spare size pays for."""
        program, cut = self.program, self.relaxation.cut
        low, high = program.limits(size)
        price = np.abs(cut.prices) @ (program.magnitude * (high > low))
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
        if effort == 1 and n > _SMALL_ROWS and program.counting.sum() <= 2:
            return None
        start = np.rint(spread.counts).astype(np.int64)
        rows = flexible_rows(program, start, spread.wanted, _CORE_ROWS * growth)
        fractional = np.flatnonzero(np.abs(spread.counts - start) > 0.01)
        rows = np.union1d(rows, fractional[: 10 * _CORE_ROWS * growth])
        nodes = _NODES * growth**2 * (25 if n <= _TINY_ROWS else 1)
        counts, impossible = branch(program, size, start, rows, min(nodes, 10**9), self.monitor)
        if impossible and len(rows) == n:
            self._impossible.add(size)
        return counts


class Search:
    """The search over sizes for programs that must share one."""

    def __init__(self, relaxations: Sequence[Relaxation], seed: int, monitor: Monitor) -> None:
        self.monitor = monitor
        self._n_rows = sum(len(r.program.rows) for r in relaxations)
        monitor.stage = "bounding the size"
        self.parts = monitor.map(lambda r: Attempts(r, seed), relaxations, self._n_rows)
        self.ceiling = int(min(r.bound for r in relaxations))
        self.best = 0

    def least_variance_size(self) -> int:
        """Find the largest size at which no cap distorts the least-variance weights."""
        if not self.ceiling:
            return 0
        sizes = self.monitor.map(lambda p: p.relaxation.uncapped_size(), self.parts, self._n_rows)
        return max(1, min(self.ceiling, int(min(sizes))))

    def at(self, size: int) -> Solution:
        """Find counts at one given size."""
        self.monitor.stage = "finding whole counts"
        for effort in self._efforts(first=0):
            if size > self.ceiling or self._excludes(size):
                break
            if self._attempt(size, effort):
                return self._solution(size)
        return self._solution(0 if size > self.ceiling or self._excludes(size) else size)

    def largest(self, ceiling: int | None = None) -> Solution:
        """Descend from the bound in growing strides to a first match, then climb back."""
        self.monitor.stage = "finding whole counts"
        self.ceiling = min(self.ceiling, ceiling or self.ceiling)
        size, stride = self._bound(), 1
        while size and not self._attempt(size, 0) and not self.monitor.expired:
            if self._excludes(size):
                size = self._open_at_or_below(size)
            else:
                size, stride = self._open_at_or_below(max(size - stride, size // 2)), 2 * stride

        self.monitor.stage = "closing the gap"
        small = all(len(part.program.rows) <= _SMALL_ROWS for part in self.parts)
        for effort in self._efforts(first=1):
            if self._bound() == self.best:
                break
            self._climb(effort, failures_allowed=_MOST_SIZES if small else effort)
        return self._solution(self._bound())

    def _climb(self, effort: int, failures_allowed: int) -> None:
        size, stride = self.best, 1
        while failures_allowed and not self.monitor.expired:
            above = range(min(size + stride, max(self.ceiling, size + 1)), self._bound() + 1)
            size = next((s for s in above if not self._excludes(s)), 0)
            if not size:
                return
            if self._attempt(size, 0):
                stride = max(1, (self.ceiling - size) // 4)
            elif stride > 1:
                size, stride = self.best, stride // 2
            elif not self._attempt(size, effort) and not self._excludes(size):
                failures_allowed -= 1

    def _efforts(self, first: int) -> Iterator[int]:
        yield from range(first, 2)
        effort = 2
        while self.monitor.time_limit is not None and not self.monitor.expired:
            yield min(effort, 20)
            effort += 1

    def _attempt(self, size: int, effort: int) -> bool:
        self.monitor.map(lambda part: part.attempt(size, effort), self.parts, self._n_rows)
        found = all(size in part.found for part in self.parts)
        if found:
            self.best = self.monitor.best = max(self.best, size)
        return found

    def _excludes(self, size: int) -> bool:
        return any(part.excludes(size) for part in self.parts)

    def _open_at_or_below(self, size: int) -> int:
        return next((s for s in range(size, 0, -1) if not self._excludes(s)), 0)

    def _bound(self) -> int:
        self.ceiling = self.monitor.bound = self._open_at_or_below(self.ceiling)
        return self.ceiling

    def _solution(self, bound: int) -> Solution:
        counts = [part.found[self.best] for part in self.parts] if self.best else []
        return Solution(counts, self.best, bound)
