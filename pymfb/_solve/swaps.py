"""A local search that moves one count at a time between rows until every limit holds."""

from __future__ import annotations

import numpy as np

from pymfb._matrix import Floats, Ints, Mask
from pymfb._monitor import Monitor
from pymfb._solve.program import Program
from pymfb._solve.relaxation import Spread

_WORKING_ROWS = 400
_CANDIDATES = 80
_SHORTLIST = 60
_SHARPNESS = 0.4  # of the exponential penalty, per standard deviation
_NOISE = 0.3  # in the cost by which candidates are chosen
_LOOSE_FIDELITY, _TIGHT_FIDELITY, _PULL = 0.02, 0.1, 0.2
_POLISH_STEPS, _POLISH_PATIENCE = 400, 10
_NEGLIGIBLE = 0.007
_GROWTH, _DECAY = 1.15, 0.98  # of a column's weight, while it is violated and while it is not
_LONGEST_REST = 2


def flexible_rows(program: Program, counts: Ints, wanted: Floats, most: int) -> Ints:
    """Find the rows whose counts are cheapest to change, half upward and half downward."""
    if len(counts) <= most:
        return np.arange(len(counts))
    strain = counts / program.copies - wanted
    # Any move toward the wanted count is free. A scrambled order picks a varied set of those.
    scramble = 1e-6 * (np.arange(len(counts)) * 0.6180339887 % 1)
    up = np.where(counts < program.capacity, np.maximum(strain, 0) + scramble, np.inf)
    down = np.where(counts > 0, np.maximum(-strain, 0) + scramble, np.inf)
    return np.union1d(*(np.argpartition(cost, most // 2)[: most // 2] for cost in (up, down)))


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
    walk = _Walk(program, size, start, spread, rng)
    for step in range(steps):
        if step % 64 == 63 and monitor.expired:
            break
        if walk.swap(step, _LOOSE_FIDELITY, pull=0) and program.accepts(found := walk.all(), size):
            return found
    return None


def polish(
    program: Program, size: int, start: Ints, spread: Spread, rng: np.random.Generator
) -> Ints:
    """Bring valid counts closer to the fractional ones, if they are far enough to matter.

    An estimate moves, in standard errors, by about the counts' relative distance.
    """
    ideal = spread.counts

    def distance(counts: Floats | Ints) -> float:
        return float(np.square(counts - ideal) @ (1 / program.copies))

    enough = distance(np.rint(ideal)) + _NEGLIGIBLE**2 * (ideal**2 @ (1 / program.copies))
    best, least = start, distance(start)
    if least <= enough:
        return start
    walk, idle = _Walk(program, size, start, spread, rng), 0
    for step in range(_POLISH_STEPS):
        idle += 1
        valid = walk.swap(step, _TIGHT_FIDELITY, pull=_PULL)
        if valid and distance(found := walk.all()) < least and program.accepts(found, size):
            best, least, idle = found, distance(found), 0
        if least <= enough or idle > _POLISH_PATIENCE * least / enough:
            break
    return best


class _Walk:
    """A walk through whole counts, among the rows that are cheapest to change.

    Each step takes one count from a row and gives it to another of the same cell. It makes the
    swap that leaves the least weighted violation, even if that is worse than before. Columns that
    stay violated gain weight and a swap cannot be undone at once, so the walk does not settle.
    """

    def __init__(
        self, program: Program, size: int, start: Ints, spread: Spread, rng: np.random.Generator
    ) -> None:
        low, high = program.limits(size)
        sums = program.rows.total(start)
        violation = (sums - np.clip(sums, low, high)) / program.magnitude**2
        rows = flexible_rows(program, start, spread.wanted, _WORKING_ROWS)
        if len(start) > 10 * _WORKING_ROWS and violation.any():
            # In large data the cheapest rows may miss a rare level, so add some that would help.
            harm = program.rows.dot(violation) / program.row_length
            up, down = _cheapest(harm, start < program.capacity), _cheapest(-harm, start > 0)
            rows = np.unique(np.concatenate([rows, up, down]))
        self.start, self.rows, self.rng = start, rows, rng
        self.counts, self.capacity = start[rows], program.capacity[rows]
        self.copies, self.cells = program.copies[rows], program.cells[rows]
        self.wanted, self.ideal = spread.wanted[rows], spread.counts[rows]
        self.rests_until = np.zeros(len(rows))

        columns = ~program.counting
        values, whole = program.rows.take(rows).to_array()[:, columns], program.whole[columns]
        unit = np.maximum(
            values.std(axis=0), np.maximum(0.3 * program.magnitude[columns], whole / 2)
        )
        self.values = (values - values.mean(axis=0)) / unit
        self.offset = (sums - (low + high) / 2)[columns] / unit
        self.half = (high - low)[columns] / 2 / unit + 1e-9 * whole
        self.weight = np.ones(len(unit))
        signed = np.clip(_SHARPNESS * np.hstack([self.values, -self.values]), -12, 12)
        self.when_added = np.exp(signed, dtype=np.float32)
        self.when_removed = 1 / self.when_added

    def all(self) -> Ints:
        counts = self.start.copy()
        counts[self.rows] = self.counts
        return counts

    def swap(self, step: int, fidelity: float, pull: float) -> bool:
        """Make one swap, and say whether every limit now holds.

        `fidelity` and `pull` favour the fractional counts, in scoring swaps and in listing them.
        """
        counts = self.counts
        strain, drift = counts / self.copies - self.wanted, (counts - self.ideal) / self.copies
        luck = np.exp(_NOISE * self.rng.standard_normal(len(counts)))
        awake = self.rests_until <= step
        up = _cheapest(np.maximum(1 + strain, 0.5) * luck, awake & (counts < self.capacity))
        down = _cheapest(np.maximum(1 - strain, 0.5) * luck, awake & (counts > 0))

        # An exponential penalty factorises over the two rows of a swap, so one matrix product
        # ranks every pair. The best few are then scored exactly.
        beyond = _SHARPNESS * np.concatenate([self.offset - self.half, -self.offset - self.half])
        urgency = np.exp(np.maximum(beyond - beyond.max(initial=-1e9), -30)) * np.tile(
            self.weight, 2
        )
        rank = (self.when_added[up] * urgency.astype(np.float32)) @ self.when_removed[down].T
        if pull:
            rank = np.log(rank + 1e-30) + pull * (drift[up, None] - drift[down])
        allowed = (up[:, None] != down) & (self.cells[up, None] == self.cells[down])
        listed = _cheapest(rank.ravel(), allowed.ravel(), _SHORTLIST)
        if not len(listed):
            return False
        gain, lose = up[listed // len(down)], down[listed % len(down)]
        after = self.offset + self.values[gain] - self.values[lose]
        excess = np.maximum(np.abs(after) - self.half, 0)
        pick = (excess**2 @ self.weight + fidelity * (drift[gain] - drift[lose])).argmin()

        self.offset, violated = after[pick], excess[pick] > 0
        moved = [gain[pick], lose[pick]]
        counts[moved] += (1, -1)
        self.rests_until[moved] = step + 1 + self.rng.integers(0, _LONGEST_REST + 1, 2)
        self.weight = np.where(violated, self.weight * _GROWTH, 1 + (self.weight - 1) * _DECAY)
        self.weight /= max(1.0, self.weight.max(initial=0) / 1e4)
        return not violated.any()


def _cheapest(cost: Floats, allowed: Mask, most: int = _CANDIDATES) -> Ints:
    rows = np.flatnonzero(allowed)
    return rows if len(rows) <= most else rows[np.argpartition(cost[rows], most)[:most]]
