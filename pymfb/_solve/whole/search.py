"""Find the largest size at which whole counts exist, and prove what can be proved.

Effort is counted in steps and nodes, so the answer does not depend on the machine's load. Only a
time limit brings in the clock: the search then goes on, with growing effort, until it is up.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymfb._base.matrix import Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._solve.whole.attempts import SMALL_ROWS, Attempts

type Patience = Literal["provisional", "frugal", "full", "persistent"]

# These values are empirical. They trade time against the gap that may be left.
_QUICK_GROWTH, _PATIENT_GROWTH = 2, 4  # of the stride in a descent: dear attempts are spaced wider
_LONGEST_PATIENT_STRIDE = 16  # so a patient descent gives up after three failures
_CLIMB_DIVISOR = 4  # after a success, a climb goes a quarter of the way to the bound
_SMALL_FAILURES = 2  # further failures allowed in a small problem, whose attempts are cheap
_MANY_LIMITS, _SMALL_GAP = 12, 0.01  # a gap of 1% costs half a per cent of a standard error
_GAP_PER_LIMIT = 2  # however large the match, so many units leave rounding all the room it needs
_FIRST_STRIDE_DIVISOR = 4  # two strides of a frugal descent, the second doubled, stay within that
_GREATEST_EFFORT = 20  # a million times the first budget, which no time limit is likely to see out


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

    ===========  ===============================================================
    patience     It goes on until the gap closes, or
    ===========  ===============================================================
    persistent   the time is up
    full         its fixed effort is spent
    frugal       that, or the gap is small
    provisional  either of those, and it gives up sooner if it has found nothing
    ===========  ===============================================================

    The last two differ from "full" only for a subset under many limits, whose attempts are dear.
    """

    def __init__(
        self,
        relaxations: Sequence[Relaxation],
        seed: int,
        monitor: Monitor,
        patience: Patience,
    ) -> None:
        self.monitor, self._persist = monitor, patience == "persistent"
        self._n_rows = sum(len(r.program.rows) for r in relaxations)
        monitor.stage = "bounding the size"
        self.parts = monitor.map(
            lambda r: Attempts(r, np.random.default_rng(seed)), relaxations, self._n_rows
        )
        self.ceiling = int(min(r.bound for r in relaxations))
        self.best = 0
        n_limits = max(int((~r.program.counting).sum()) for r in relaxations)
        self._reuses_units = any(r.program.cap.max() > 1 for r in relaxations)
        is_dear = n_limits > _MANY_LIMITS and not self._reuses_units
        is_frugal = is_dear and patience in ("frugal", "provisional")
        self._widest_gap = _GAP_PER_LIMIT * n_limits if is_frugal else 0
        self._gives_up = is_dear and patience == "provisional"

    def least_variance_size(self) -> int:
        """Find the largest size at which no cap distorts the least-variance weights."""
        if not self.ceiling:
            return 0
        sizes = self.monitor.map(lambda p: p.relaxation.uncapped_size(), self.parts, self._n_rows)
        return max(1, min(self.ceiling, int(min(sizes))))

    def at(self, size: int) -> Solution:
        """Find counts at one given size."""
        self.monitor.stage, self.monitor.bound = "finding whole counts", size
        if size > self.ceiling:
            return self._solution(bound=0)
        for effort in self._efforts():
            if self._excludes(size) or self._attempt(size, effort):
                break
        return self._solution(bound=0 if self._excludes(size) else size)

    def largest(self, ceiling: int | None = None) -> Solution:
        """Descend from the bound in growing strides to a first match, then climb back."""
        self.ceiling = min(self.ceiling, ceiling or self.ceiling)
        for effort in self._efforts():
            if self._is_near_enough():
                break
            self.monitor.stage = "closing the gap" if self.best else "finding whole counts"
            if not self.best:
                self._descend(effort)
            if self.best and effort:
                self._climb(effort)
        return self._solution(self._bound())

    def _descend(self, effort: int) -> None:
        """Go down from the bound until a match is found, by at most half the size at a time."""
        growth = _PATIENT_GROWTH if effort else _QUICK_GROWTH
        size, stride = self._bound(), max(1, self._small_gap // _FIRST_STRIDE_DIVISOR)
        while size:
            if self._attempt(size, effort) or self.monitor.expired:
                return
            if not self._excludes(size):  # A size that is proved impossible is no failure.
                if effort and stride >= _LONGEST_PATIENT_STRIDE:
                    return
                size = max(size - stride, size // 2)
                stride *= growth
            size = self._open_at_or_below(size)

    def _climb(self, effort: int) -> None:
        """Go up from the best size, in long strides while a quick look finds matches.

        Only a stride of 1 gets the full `effort`. If that fails too, the climb passes on to the
        next size, since a larger one can have a match where a smaller has none.
        """
        failures_left = effort
        if all(len(part.program.rows) <= SMALL_ROWS for part in self.parts):
            failures_left += _SMALL_FAILURES
        size, stride = self.best, 1
        while failures_left and not self._is_near_enough() and not self.monitor.expired:
            # Move by the stride, but not past the ceiling, and always by at least 1.
            lowest = max(size + 1, min(size + stride, self.ceiling))
            size = self._open_at_or_above(lowest)
            if not size:
                return
            if self._attempt(size, effort=0):
                stride = max(1, (self.ceiling - size) // _CLIMB_DIVISOR)
            elif stride > 1:
                size = self.best
                stride //= 2
            else:
                found = self._attempt(size, effort)
                if not found and not self._excludes(size):  # A proof is no failure.
                    failures_left -= 1

    @property
    def _small_gap(self) -> int:
        return min(int(_SMALL_GAP * self.ceiling), self._widest_gap)

    def _is_near_enough(self) -> bool:
        return self._bound() - self.best <= (self._small_gap if self.best else 0)

    def _efforts(self) -> Iterator[int]:
        """Give the levels of effort in turn. The third depends on what the first two found."""
        yield from (0, 1)
        # A gap in M is rare, and no match at all is a poor answer, so these get one more level.
        needs_a_match = not self.best and not self._gives_up
        last = 2 if self._reuses_units or needs_a_match else 1
        for effort in itertools.count(2):
            if self.monitor.expired or (not self._persist and effort > last):
                return
            yield min(effort, _GREATEST_EFFORT)

    def _attempt(self, size: int, effort: int) -> bool:
        self.monitor.map(lambda part: part.attempt(size, effort), self.parts, self._n_rows)
        found = all(size in part.found for part in self.parts)
        if found:
            self.best = self.monitor.best = max(self.best, size)
        return found

    def _excludes(self, size: int) -> bool:
        return any(part.excludes(size) for part in self.parts)

    def _open_at_or_below(self, size: int) -> int:
        """Find the nearest size that is not proved impossible, or 0."""
        for candidate in range(size, 0, -1):
            if not self._excludes(candidate):
                return candidate
        return 0

    def _open_at_or_above(self, size: int) -> int:
        for candidate in range(size, self._bound() + 1):
            if not self._excludes(candidate):
                return candidate
        return 0

    def _bound(self) -> int:
        """Lower the ceiling past every size that is proved impossible, and give it."""
        self.ceiling = self.monitor.bound = self._open_at_or_below(self.ceiling)
        return self.ceiling

    def _solution(self, bound: int) -> Solution:
        counts = [part.found[self.best] for part in self.parts] if self.best else []
        return Solution(counts, self.best, bound)
