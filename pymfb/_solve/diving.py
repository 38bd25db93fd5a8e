"""Settle the outliers first.

One count of an outlying row can outweigh a column's whole tolerance, and no swap of ordinary rows
makes up for rounding it. So such rows are made whole one at a time, and the others re-solved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymfb._matrix import Floats, Ints
from pymfb._monitor import Monitor
from pymfb._solve.program import Program
from pymfb._solve.relaxation import Relaxation, Spread
from pymfb._solve.rounding import round_counts
from pymfb._solve.swaps import flexible_rows

_OUTLYING = 3.0
_MOST_SOLVES = 24
_MOST_ROWS = 3_000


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

    def choices(free: Ints, settled: Ints, counts: Floats) -> list[tuple[Ints, Ints]]:
        doubt = np.abs(counts - np.rint(counts)) * outlying[free]
        if doubt.max() < 0.01:
            return []
        worst = int((doubt * length[free]).argmax())
        below, options = int(counts[worst]), []
        for count in (below + 1, below) if counts[worst] - below < 0.5 else (below, below + 1):
            options.append((np.delete(free, worst), settled.copy()))
            options[-1][1][free[worst]] = count
        return options

    free, settled = np.arange(len(length)), np.zeros(len(length), dtype=np.int64)
    if len(free) > _MOST_ROWS and choices(free, settled, spread.counts):
        rounded = round_counts(program, size, spread.counts, rng, monitor)
        if rounded is None:
            return None
        doubt = np.abs(spread.counts - np.rint(spread.counts)) * length
        doubtful = np.argpartition(-doubt, _MOST_ROWS // 3)[: _MOST_ROWS // 3]
        free = np.union1d(flexible_rows(program, rounded, spread.wanted, _MOST_ROWS // 2), doubtful)
        settled = rounded
        settled[free] = 0

    pending, deepest = choices(free, settled, spread.counts[free]), None
    for _ in range(_MOST_SOLVES):
        if not pending or monitor.expired:
            break
        free, settled = pending.pop()
        if not len(free) or settled.sum() >= size * program.per_size:
            continue
        relaxation = Relaxation(_rest_of(program, size, free, settled), monitor)
        if (spread := relaxation.spread(1)).converged:
            deepest = Remainder(relaxation, free, settled)
            if not (further := choices(free, settled, spread.counts)):
                break
            pending += further
    return deepest


def _rest_of(program: Program, size: int, free: Ints, settled: Ints) -> Program:
    low, high = program.limits(size)
    return replace(
        program,
        rows=program.rows.take(free),
        copies=program.copies[free],
        cap=program.cap[free],
        cells=np.unique(program.cells[free], return_inverse=True)[1],
        centre=(low + high) / 2 - program.rows.total(settled),
        width=(high - low) / 2 * np.where(program.whole, 1, 1 - 1e-8),
        per_size=size * program.per_size - int(settled.sum()),
    )
