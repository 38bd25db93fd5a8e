"""Move one count at a time between rows, until every limit holds or to lower the variance."""

import numpy as np

from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.program import Program
from pymfb._solve.relaxed.relaxation import Spread
from pymfb._solve.whole.tabu import TabuSearch, cheapest

# These values are empirical. They bear on which counts are found, never on their validity.
_WORKING_ROWS = 400, 2_000  # the range of the rows that a search may change, which bounds its cost
_ROWS_PER_LIMIT = 5  # so that each level of a large factor has rows that can gain and lose a count
_STEPS_PER_CHECK = 64  # between looks at the clock
# What the distance from the fractional counts weighs beside the violation, in choosing a swap.
_REPAIR_PROXIMITY, _POLISH_PROXIMITY = 0.02, 0.1
_POLISH_SHORTLIST_PROXIMITY = 0.2  # the same in shortlisting swaps, where repair ignores it
_POLISH_STEPS = 400  # the most swaps in one polish
_POLISH_PATIENCE = 10  # swaps without gain before it stops, times how far off it still is
_NEGLIGIBLE = 0.007  # a relative distance that moves an estimate by under 1% of its standard error

# Multiples of the golden ratio spread evenly over (0, 1). They are scaled only to break ties.
_GOLDEN, _TIE_SCALE = 0.6180339887, 1e-6


def flexible_rows(program: Program, counts: Ints, wanted: Floats, most: int) -> Ints:
    """Find the rows whose counts are cheapest to change, half upward and half downward."""
    if len(counts) <= most:
        return np.arange(len(counts))
    surplus = counts / program.copies - wanted
    # Any move toward the wanted count is free. A scrambled order picks a varied set of those.
    multiples = np.arange(len(counts)) * _GOLDEN
    scramble = _TIE_SCALE * (multiples - np.floor(multiples))
    cost_up = np.where(counts < program.capacity, np.maximum(surplus, 0) + scramble, np.inf)
    cost_down = np.where(counts > 0, np.maximum(-surplus, 0) + scramble, np.inf)
    half = most // 2
    return np.union1d(
        np.argpartition(cost_up, half)[:half], np.argpartition(cost_down, half)[:half]
    )


def repair(
    program: Program,
    size: int,
    start: Ints,
    spread: Spread,
    steps: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Ints | None:
    """Search for counts within the limits, for at most `steps` swaps."""
    if program.accepts(start, size):
        return start
    search = _start_search(program, size, start, spread, rng)
    for step in range(steps):
        if (step + 1) % _STEPS_PER_CHECK == 0 and monitor.expired:
            break
        if search.swap(step, _REPAIR_PROXIMITY, shortlist_proximity=0):
            counts = search.all_counts()
            if program.accepts(counts, size):
                return counts
    return None


def polish(
    program: Program, size: int, start: Ints, spread: Spread, rng: np.random.Generator
) -> Ints:
    """Bring valid counts closer to the fractional ones, if they are far enough to matter.

    An estimate moves, in standard errors, by about the counts' relative distance.
    """
    fractional = spread.counts
    # A row's count is shared among its copies, so this turns its square into their sum of squares.
    row_weight = 1 / program.copies
    if program.weight is not None:
        row_weight = row_weight * program.weight

    def distance(counts: Floats | Ints) -> float:
        return float(np.square(counts - fractional) @ row_weight)

    unavoidable = distance(np.rint(fractional))
    enough = unavoidable + _NEGLIGIBLE**2 * (fractional**2 @ row_weight)
    best, least = start, distance(start)
    if least <= enough:
        return start
    search = _start_search(program, size, start, spread, rng)
    idle_steps = 0
    for step in range(_POLISH_STEPS):
        idle_steps += 1
        if search.swap(step, _POLISH_PROXIMITY, _POLISH_SHORTLIST_PROXIMITY):
            counts = search.all_counts()
            new_distance = distance(counts)
            if new_distance < least and program.accepts(counts, size):
                best, least = counts, new_distance
                idle_steps = 0
        if least <= enough or idle_steps > _POLISH_PATIENCE * least / enough:
            break
    return best


def _start_search(
    program: Program, size: int, start: Ints, spread: Spread, rng: np.random.Generator
) -> TabuSearch:
    """Set up a search among the rows that are cheapest to change."""
    low, high = program.limits(size)
    sums = program.rows.total(start)
    violation = (sums - np.clip(sums, low, high)) / program.magnitude**2
    n_working = int(np.clip(_ROWS_PER_LIMIT * (~program.counting).sum(), *_WORKING_ROWS))
    rows = flexible_rows(program, start, spread.wanted, n_working)
    if len(start) > n_working and violation.any():
        # The cheapest rows may miss a rare level, so add some that would help.
        gradient = program.rows.dot(violation) / program.row_length
        up = cheapest(gradient, start < program.capacity)
        down = cheapest(-gradient, start > 0)
        rows = np.unique(np.concatenate([rows, up, down]))
    return TabuSearch(program, (low, high), start, sums, rows, spread, rng)
