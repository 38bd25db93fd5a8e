"""From fractional counts to whole ones that keep every counting column exact."""

import numpy as np
from scipy import linalg, sparse

from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.highs import minimise
from pymfb._solve.program import Program

# These values are empirical. They bear on how much is left for swaps, never on a match's validity.
_LARGE_COUNT = 3  # counts are large if the unit behind a typical match is used more often
_FREE_MARGIN = 0.05  # a row this far from both of its bounds can take part in a correction
_FREE_ROWS_PER_COLUMN = 4  # with fewer such rows, a correction would move each too far
_CORRECTIONS = 10  # each is a random draw that may not help, so the best of several is kept
_CORRECTION_ROWS, _CORRECTION_ROWS_PER_COLUMN = 5_000, 100  # more rows would only cost time
_ROWS_PER_ERROR = 5  # but there must be enough to share the error, which is about sqrt(K n) counts
_NOISE_MARGIN = 3  # how far inside the limits to aim, in standard deviations of the rounding
_AMPLE_MARGIN, _AMPLE_SHARE = 5, 0.005  # where most rows are free: its factor, and most of a width
_RIDGE = 1e-3  # relative, since the free rows may be collinear or miss a level
_TOTALS_NODES, _TOTALS_GAP = 200, 0.5  # any near totals will do, so their search is short and loose
_FURTHER_COST = 2.0  # of moving a total past its floor or ceiling: more than any first step costs

_LEAST_PRIORITY = 1e-9  # lets a row with no fraction move, if no other in its cell can
_OFFSET_RANGE = 0.01, 0.99  # of a systematic sample: off the integers, so round-off loses no draw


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
    nearest = bool(counts @ counts > _LARGE_COUNT * counts @ program.copies)
    rounded = _round_within_cells(counts, program.capacity, program.cells, totals, rng, nearest)
    free = np.flatnonzero((counts > _FREE_MARGIN) & (counts < program.capacity - _FREE_MARGIN))
    if len(free) < _FREE_ROWS_PER_COLUMN * len(program.centre):
        return rounded
    return _correct(program, size, counts, rounded, free, rng)


def _correct(
    program: Program, size: int, counts: Floats, rounded: Ints, free: Ints, rng: np.random.Generator
) -> Ints:
    """Project the rounding error away on the `free` rows, round again, and keep the best.

    An error of e counts moves about e rows, whose rounding leaves an error of sqrt(e) at best, so
    a few rounds serve at any size.
    """
    low, high = program.limits(size)
    sums = program.rows.total(rounded)
    best, least = rounded, _excess(sums, low, high, program.magnitude)
    if least == 0:
        return rounded
    k, most_are_free = len(program.centre), 2 * len(free) > len(counts)
    enough = _ROWS_PER_ERROR * int(np.sqrt(k * len(free)))
    free = free[:: 1 + len(free) // max(_CORRECTION_ROWS, _CORRECTION_ROWS_PER_COLUMN * k, enough)]
    rows, capacity, cells = program.rows.take(free), program.capacity[free], program.cells[free]
    # A row moves in proportion to its distance from its bounds, up to one count.
    room = np.minimum(1.0, np.minimum(counts[free], capacity - counts[free]))
    gram = rows.gram(room)
    # The last rounding moves about sqrt(K) rows, which leaves K**0.25 times one row's noise.
    row_noise = np.sqrt(np.diag(gram) / room.sum())
    margin = _NOISE_MARGIN * row_noise * k**0.25
    margin[program.whole] += 1
    if most_are_free:  # The size is then far from its bound, and more margin costs next to nothing.
        margin = np.clip(_AMPLE_SHARE * (high - low), margin, _AMPLE_MARGIN * margin)
    margin = np.minimum((high - low) / 2, margin)
    goal = np.clip(program.rows.total(counts), low + margin, high - margin)
    ridge = _RIDGE * np.diag(gram) + _RIDGE * program.magnitude**2
    factor = linalg.cho_factor(gram + np.diag(ridge), check_finite=False)
    totals = np.bincount(cells, rounded[free]).astype(np.int64)
    for _ in range(_CORRECTIONS):
        shift = room * rows.dot(linalg.cho_solve(factor, goal - sums, check_finite=False))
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
    """Add up how far the sums lie outside their limits, in typical rows."""
    return float((np.abs(sums - np.clip(sums, low, high)) / magnitude).sum())


def _cell_totals(program: Program, size: int, counts: Floats, monitor: Monitor) -> Ints | None:
    """Find the whole totals, one a cell, nearest the fractional ones."""
    if not program.cells.any():
        return np.array([size * program.per_size])
    fractional = np.bincount(program.cells, counts)
    n = len(fractional)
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
        np.concatenate([1 - 2 * (fractional - floor), np.full(2 * n, _FURTHER_COST)]),
        sparse.hstack([tallies, tallies, -tallies]),
        (missing, missing),
        (np.zeros(3 * n), np.concatenate([np.minimum(room, 1), np.maximum(room - 1, 0), floor])),
        monitor,
        whole=np.ones(3 * n, dtype=bool),
        mip_max_nodes=_TOTALS_NODES,
        mip_rel_gap=_TOTALS_GAP,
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
        owed = totals - _by_cell(cells, rounded, len(totals)).astype(np.int64)
        if not owed.any():
            return rounded
        # Systematic sampling gives each cell what it is owed, at most one step a row at a time.
        step = np.sign(owed)[cells]
        can_move = np.where(step > 0, rounded < capacity, (step < 0) & (rounded > 0))
        movable = np.flatnonzero(can_move)
        movable = movable[np.argsort(cells[movable], kind="stable")]
        priority = np.maximum((step * (counts - rounded))[movable], 0)
        if nearest:  # The fourth power all but confines the draw to the rows nearest to a half.
            priority = np.square(np.square(priority))
        priority += _LEAST_PRIORITY
        cell = cells[movable]
        chance = priority * (np.abs(owed)[cell] / _by_cell(cell, priority, len(totals))[cell])
        n_drawn_so_far = np.floor(np.cumsum(chance) + rng.uniform(*_OFFSET_RANGE))
        chosen = movable[np.diff(n_drawn_so_far, prepend=0) > 0]
        rounded[chosen] += step[chosen]


def _by_cell(cells: Ints, values: Floats | Ints, n_cells: int) -> Floats:
    """Sum the values of each cell. `bincount` is slow when all fall in one."""
    sums = [values.sum()] if n_cells == 1 else np.bincount(cells, values, n_cells)
    return np.asarray(sums, dtype=np.float64)
