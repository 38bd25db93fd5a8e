"""Settle the outliers first.

One count of an outlying row can outweigh a column's whole tolerance, and no swap of ordinary rows
makes up for rounding it. So such rows are made whole one at a time, and the others re-solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.program import FRACTIONAL, Program
from pymfb._solve.relaxed.relaxation import Relaxation, Spread
from pymfb._solve.whole.rounding import round_counts
from pymfb._solve.whole.swaps import flexible_rows

# These values are empirical. They bear on whether a dive succeeds, never on a match's validity.
_OUTLYING = 3.0  # a row this many times as long as the median is an outlier
_MOST_SOLVES = 24  # the budget of one dive, in relaxations solved
_MOST_ROWS = 3_000  # in larger data most rows are rounded first, so that each solve is cheap
_MOST_FLEXIBLE, _MOST_FRACTIONAL = _MOST_ROWS // 2, _MOST_ROWS // 3  # the rows that then stay free
# The remainder's limits shrink by more than the allowance for round-off that it will add to them.
_SHRINKAGE = 1e-8


@dataclass(frozen=True)
class Remainder:
    """What is left to solve, at size 1, once the rows outside `free` have the counts `settled`."""

    relaxation: Relaxation
    free: Ints
    settled: Ints

    def complete(self, counts: Ints) -> Ints:
        whole = self.settled.copy()
        whole[self.free] = counts
        return whole


def settle_outliers(
    program: Program, size: int, spread: Spread, rng: np.random.Generator, monitor: Monitor
) -> Remainder | None:
    """Search depth first for whole counts of the outlying rows that leave the rest feasible."""
    length = program.row_length
    outlying = length > _OUTLYING * np.median(length)

    def branches(free: Ints, settled: Ints, counts: Floats) -> list[tuple[Ints, Ints]]:
        """Round the worst fractional outlier both ways. The nearer comes last, to pop first."""
        fraction = np.where(outlying[free], np.abs(counts - np.rint(counts)), 0.0)
        if fraction.max() < FRACTIONAL:
            return []
        worst = int((fraction * length[free]).argmax())
        below = int(counts[worst])
        nearer, further = below, below + 1
        if counts[worst] - below >= 0.5:
            nearer, further = further, nearer
        children = []
        for count in (further, nearer):
            child = settled.copy()
            child[free[worst]] = count
            children.append((np.delete(free, worst), child))
        return children

    free, settled = np.arange(len(length)), np.zeros(len(length), dtype=np.int64)
    if len(free) > _MOST_ROWS and branches(free, settled, spread.counts):
        rounded = round_counts(program, size, spread.counts, rng, monitor)
        if rounded is None:
            return None
        rounding_error = np.abs(spread.counts - np.rint(spread.counts)) * length
        fractional = np.argpartition(-rounding_error, _MOST_FRACTIONAL)[:_MOST_FRACTIONAL]
        flexible = flexible_rows(program, rounded, spread.wanted, _MOST_FLEXIBLE)
        free = np.union1d(flexible, fractional)
        settled = rounded
        settled[free] = 0

    pending = branches(free, settled, spread.counts[free])
    deepest = None
    for _ in range(_MOST_SOLVES):
        if not pending or monitor.expired:
            break
        free, settled = pending.pop()
        if not len(free) or settled.sum() >= size * program.per_size:
            continue
        relaxation = Relaxation(_remaining_program(program, size, free, settled), monitor)
        spread = relaxation.spread(1)
        if not spread.converged:
            continue
        deepest = Remainder(relaxation, free, settled)
        children = branches(free, settled, spread.counts)
        if not children:
            break
        pending += children
    return deepest


def _remaining_program(program: Program, size: int, free: Ints, settled: Ints) -> Program:
    """Write what the `free` rows must still supply at `size` as a program of size 1."""
    low, high = program.limits(size)
    _, cells = np.unique(program.cells[free], return_inverse=True)
    return replace(
        program.take(free),
        cells=cells,
        centre=(low + high) / 2 - program.rows.total(settled),
        width=(high - low) / 2 * np.where(program.whole, 1, 1 - _SHRINKAGE),
        slack=0.0,
        per_size=size * program.per_size - int(settled.sum()),
    )
