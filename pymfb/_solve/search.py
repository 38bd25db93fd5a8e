"""Find the largest size at which whole counts exist, and prove what can be proved.

Effort is counted in steps and nodes, so the answer does not depend on the machine's load. Only a
time limit brings in the clock: the search then goes on, with growing effort, until it is up.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymfb._matrix import Ints
from pymfb._monitor import Monitor
from pymfb._solve.attempts import SMALL_ROWS, Attempts
from pymfb._solve.relaxation import Relaxation

_LONGEST_PATIENT_STRIDE = 16


@dataclass(frozen=True)
class Solution:
    """Counts for each program at a common size, and a bound on that size.

    A size of 0 means that nothing was found; a bound of 0, that nothing exists.
    """

    counts: list[Ints]
    size: int
    bound: int


class Search:
    """The search over sizes for programs that must share one.

    With `persist` it goes on until the gap closes or the time is up.
    """

    def __init__(
        self, relaxations: Sequence[Relaxation], seed: int, monitor: Monitor, persist: bool
    ) -> None:
        self.monitor, self._persist = monitor, persist
        self._n_rows = sum(len(r.program.rows) for r in relaxations)
        monitor.stage = "bounding the size"
        self.parts = monitor.map(
            lambda r: Attempts(r, np.random.default_rng(seed)), relaxations, self._n_rows
        )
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
        self.monitor.stage, self.monitor.bound = "finding whole counts", size
        for effort in self._efforts():
            if size > self.ceiling or self._excludes(size):
                break
            if self._attempt(size, effort):
                return self._solution(size)
        return self._solution(0 if size > self.ceiling or self._excludes(size) else size)

    def largest(self, ceiling: int | None = None) -> Solution:
        """Descend from the bound in growing strides to a first match, then climb back."""
        self.ceiling = min(self.ceiling, ceiling or self.ceiling)
        for effort in self._efforts():
            if self._bound() == self.best:
                break
            self.monitor.stage = "closing the gap" if self.best else "finding whole counts"
            if not self.best:
                self._descend(effort)
            if self.best and effort:
                self._climb(effort)
        return self._solution(self._bound())

    def _descend(self, effort: int) -> None:
        size, stride = self._bound(), 1
        while size and not self._attempt(size, effort) and not self.monitor.expired:
            if not self._excludes(size):
                if effort and stride >= _LONGEST_PATIENT_STRIDE:
                    return
                size, stride = max(size - stride, size // 2), (4 if effort else 2) * stride
            size = self._open_at_or_below(size)

    def _climb(self, effort: int) -> None:
        """Go up while matches are found. A size that is proved impossible is no failure."""
        size, stride = self.best, 1
        failures_allowed = effort + 2 * all(len(p.program.rows) <= SMALL_ROWS for p in self.parts)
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

    def _efforts(self) -> Iterator[int]:
        yield from (0, 1)
        # A gap in M is rare, and no match at all is a poor answer, so these get one more level.
        generous = not self.best or any(part.program.cap.max() > 1 for part in self.parts)
        for effort in itertools.count(2):
            if self.monitor.expired or (not self._persist and effort > 1 + generous):
                return
            yield min(effort, 20)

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
