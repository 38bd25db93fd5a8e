"""From fractional counts to whole ones that keep every counting column exact."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from pymfb._matrix import Floats, Ints
from pymfb._monitor import Monitor
from pymfb._solve.highs import minimise
from pymfb._solve.program import Program

_CORRECTIONS = 10
_CORRECTION_ROWS = 20_000


def round_counts(
    program: Program, size: int, counts: Floats, rng: np.random.Generator, monitor: Monitor
) -> Ints | None:
    """Round, cell by cell, and then take out most of the imbalance that rounding adds.

    Returns None if no whole cell totals near the fractional ones meet the counting columns.
    """
    totals = _cell_totals(program, size, counts, monitor)
    if totals is None:
        return None
    # Large counts go to the nearest integer, which keeps closest to the tie-break. With small ones
    # that would always favour the same kind of unit, so they are drawn in proportion.
    nearest = bool(counts @ counts > 3 * counts @ program.copies)
    rounded = _round_within_cells(counts, program.capacity, program.cells, totals, rng, nearest)
    free = np.flatnonzero((counts > 0.05) & (counts < program.capacity - 0.05))
    if len(free) < 4 * len(program.centre) or program.accepts(rounded, size):
        return rounded

    # Project the error away and round again. An error of e counts moves about e rows, whose
    # rounding leaves an error of about sqrt(e), so a few rounds suffice at any size.
    free = free[:: 1 + len(free) // max(_CORRECTION_ROWS, 100 * len(program.centre))]
    rows, capacity, cells = program.rows.take(free), program.capacity[free], program.cells[free]
    low, high = program.limits(size)
    room = np.minimum(1.0, np.minimum(counts[free], capacity - counts[free]))
    gram = rows.gram(room)
    noise = np.sqrt(np.diag(gram) / room.sum())
    margin = np.minimum((high - low) / 2, program.whole + 3 * noise * len(low) ** 0.25)
    aim = np.clip(program.rows.total(counts), low + margin, high - margin)
    ridge = 1e-3 * np.diag(gram) + 1e-3 * program.magnitude**2
    factor = linalg.cho_factor(gram + np.diag(ridge), check_finite=False)
    totals = np.bincount(cells, rounded[free], len(totals)).astype(np.int64)
    sums = program.rows.total(rounded)
    best, least = rounded, _excess(sums, low, high, program.magnitude)
    for _ in range(_CORRECTIONS):
        shift = room * rows.dot(linalg.cho_solve(factor, aim - sums, check_finite=False))
        # A row at a bound can follow only half of the shifts, so it follows them twice as far.
        shift[(rounded[free] == 0) | (rounded[free] == capacity)] *= 2
        moved = np.clip(rounded[free] + shift, 0, capacity)
        whole = _round_within_cells(moved, capacity, cells, totals, rng)
        sums = sums + rows.total(whole - rounded[free])
        rounded = rounded.copy()
        rounded[free] = whole
        excess = _excess(sums, low, high, program.magnitude)
        if excess < least:
            best, least = rounded, excess
        if excess == 0:
            break
    return best


def _excess(sums: Floats, low: Floats, high: Floats, magnitude: Floats) -> float:
    return float((np.abs(sums - np.clip(sums, low, high)) / magnitude).sum())


def _cell_totals(program: Program, size: int, counts: Floats, monitor: Monitor) -> Ints | None:
    """Find the whole totals, one a cell, nearest the fractional ones."""
    fractional = np.bincount(program.cells, counts)
    n = len(fractional)
    if n == 1:
        return np.array([size * program.per_size])
    capacity = np.bincount(program.cells, program.capacity)
    example = np.empty(n, dtype=np.int64)
    example[program.cells] = np.arange(len(counts))
    tallies = program.rows.take(example).to_sparse()[:, np.flatnonzero(program.counting)].T
    required = size * program.centre[program.counting]
    nearest = np.rint(fractional)
    if np.array_equal(tallies @ nearest, required):
        return nearest.astype(np.int64)

    # Each total is its floor, plus a first step up, plus further steps up, less steps down.
    floor = np.floor(fractional)
    room = capacity - floor
    missing = required - tallies @ floor
    outcome = minimise(
        np.concatenate([1 - 2 * (fractional - floor), np.full(2 * n, 2.0)]),
        sparse.hstack([tallies, tallies, -tallies]),
        (missing, missing),
        (np.zeros(3 * n), np.concatenate([np.minimum(room, 1), np.maximum(room - 1, 0), floor])),
        monitor,
        whole=np.ones(3 * n, dtype=bool),
        mip_max_nodes=200,
        mip_rel_gap=0.5,
    )
    if outcome.x is None:
        return None
    first, further, down = np.rint(outcome.x).reshape(3, n)
    return (floor + first + further - down).astype(np.int64)


def _round_within_cells(
    counts: Floats,
    capacity: Ints,
    cells: Ints,
    totals: Ints,
    rng: np.random.Generator,
    nearest: bool = False,
) -> Ints:
    """Round to the nearest, or at random in proportion to the fractions, to each cell's total."""
    rounded = (np.rint(counts) if nearest else np.floor(counts)).astype(np.int64)
    while True:
        owed = totals - np.bincount(cells, rounded, len(totals)).astype(np.int64)
        if not owed.any():
            return rounded
        # Systematic sampling gives each cell what it is owed, at most one step a row at a time.
        step = np.sign(owed)[cells]
        can_move = np.where(step > 0, rounded < capacity, (step < 0) & (rounded > 0))
        movable = np.flatnonzero(can_move)
        movable = movable[np.argsort(cells[movable], kind="stable")]
        claim = np.maximum((step * (counts - rounded))[movable], 0)
        claim = (np.square(np.square(claim)) if nearest else claim) + 1e-9
        home = cells[movable]
        claim *= np.abs(owed)[home] / np.bincount(home, claim, len(totals))[home]
        crossed = np.diff(np.floor(np.cumsum(claim) + rng.uniform(0.01, 0.99)), prepend=0)
        chosen = movable[crossed > 0]
        rounded[chosen] += step[chosen]
