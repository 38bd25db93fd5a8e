"""A tabu search through whole counts, in which violated limits gain weight."""

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._solve.program import Program
from pymfb._solve.relaxed.relaxation import Spread

# These values are empirical. They bear on which counts are found, never on their validity.
_CANDIDATES = 80  # rows that may gain a count in one swap, and rows that may lose one
_NOISE = 0.3  # in the log of a row's cost, so that the candidates vary from swap to swap
_LEAST_COST = 0.5  # rows that are far below their wanted count tie here, and the noise decides
_SHORTLIST = 60  # pairs of candidates that are scored exactly
_SHARPNESS = 0.4  # of the exponential penalty that picks them, per standard deviation
_LONGEST_TENURE = 2  # a row that has moved is tabu for up to this many swaps
_GROWTH, _DECAY = 1.15, 0.98  # of a column's weight, while it is violated and while it is not
_GREATEST_WEIGHT = 1e4  # beyond this all weights are scaled down
# A column may be nearly constant on the working rows, so its unit is at least this share of its
# magnitude and, if it is whole, this much.
_LEAST_UNIT, _LEAST_WHOLE_UNIT = 0.3, 0.5

_WHOLE_SLACK = 1e-9  # a whole column's sum can sit on its limit, and round-off is no violation
# The penalty is in single precision, whose range is about e**-87 to e**88. These keep a product
# of two rows' factors, a column's factor and a weight within it.
_GREATEST_ROW_EXPONENT, _LEAST_COLUMN_EXPONENT = 12, -30
_LEAST_PENALTY = 1e-30  # keeps its logarithm finite


class TabuSearch:
    """A search among the working `rows`, from the counts `start`, whose column sums are `sums`.

    Each swap takes one count from a row and gives it to another of the same cell. It is the swap
    that leaves the least weighted violation, even if that is worse than before. Columns that stay
    violated gain weight and rows that have just moved are tabu, so the search does not settle.
    """

    def __init__(
        self,
        program: Program,
        limits: tuple[Floats, Floats],
        start: Ints,
        sums: Floats,
        rows: Ints,
        spread: Spread,
        rng: np.random.Generator,
    ) -> None:
        self.start, self.rows, self.rng = start, rows, rng
        self.counts, self.capacity = start[rows], program.capacity[rows]
        self.copies, self.cells = program.copies[rows], program.cells[rows]
        self.wanted, self.fractional = spread.wanted[rows], spread.counts[rows]
        self.has_several_cells = bool(np.ptp(self.cells))
        self.tabu_until = np.zeros(len(rows))

        # A swap within a cell leaves the counting columns alone. The others are standardised.
        columns = ~program.counting
        values, whole = program.rows.take(rows).to_array()[:, columns], program.whole[columns]
        unit = np.maximum(values.std(axis=0), _LEAST_UNIT * program.magnitude[columns])
        unit[whole] = np.maximum(unit[whole], _LEAST_WHOLE_UNIT)
        self.values = (values - values.mean(axis=0)) / unit
        # A limit holds if abs(offset) <= half_width.
        low, high = limits
        self.offset = (sums - (low + high) / 2)[columns] / unit
        self.half_width = (high - low)[columns] / 2 / unit
        self.half_width[whole] += _WHOLE_SLACK
        self.column_weight = np.ones(len(unit))

        # What a count of each row multiplies the penalty by, at each upper and each lower limit.
        exponent = _SHARPNESS * np.hstack([self.values, -self.values])
        exponent = np.clip(exponent, -_GREATEST_ROW_EXPONENT, _GREATEST_ROW_EXPONENT)
        self.factor_up = np.exp(exponent, dtype=np.float32)
        self.factor_down = 1 / self.factor_up

    def all_counts(self) -> Ints:
        """Give the present counts of all the program's rows."""
        counts = self.start.copy()
        counts[self.rows] = self.counts
        return counts

    def swap(self, step: int, proximity: float, shortlist_proximity: float) -> bool:
        """Make one swap, and say whether every limit now holds.

        The two proximities weigh the distance from the fractional counts against the violation, in
        choosing from the shortlist and in drawing it up.
        """
        # The gradient of half the squared distance from the fractional counts.
        deviation = (self.counts - self.fractional) / self.copies
        up, down = self._candidates(step)
        up, down = self._shortlist(up, down, deviation, shortlist_proximity)
        if not len(up):
            return False

        offsets = self.offset + self.values[up] - self.values[down]
        violations = np.maximum(np.abs(offsets) - self.half_width, 0)
        cost = violations**2 @ self.column_weight + proximity * (deviation[up] - deviation[down])
        best = cost.argmin()

        self.offset = offsets[best]
        self.counts[up[best]] += 1
        self.counts[down[best]] -= 1
        tenure = self.rng.integers(0, _LONGEST_TENURE + 1, 2)
        self.tabu_until[[up[best], down[best]]] = step + 1 + tenure
        violated = violations[best] > 0
        self._reweight(violated)
        return not violated.any()

    def _candidates(self, step: int) -> tuple[Ints, Ints]:
        """Choose the rows that may gain a count and those that may lose one."""
        surplus = self.counts / self.copies - self.wanted
        noise = np.exp(_NOISE * self.rng.standard_normal(len(surplus)))
        # A row's cost is how far above or below its wanted count the move would leave it.
        cost_up = np.maximum(1 + surplus, _LEAST_COST) * noise
        cost_down = np.maximum(1 - surplus, _LEAST_COST) * noise
        not_tabu = self.tabu_until <= step
        up = cheapest(cost_up, not_tabu & (self.counts < self.capacity))
        down = cheapest(cost_down, not_tabu & (self.counts > 0))
        return up, down

    def _shortlist(
        self, up: Ints, down: Ints, deviation: Floats, proximity: float
    ) -> tuple[Ints, Ints]:
        """Pick the most promising pairs of candidates, as two arrays of one length.

        An exponential penalty factorises over the two rows of a swap, so one matrix product ranks
        every pair.
        """
        beyond = np.concatenate([self.offset - self.half_width, -self.offset - self.half_width])
        exponent = _SHARPNESS * beyond
        # A common factor leaves the ranking alone, so the largest exponent is made zero.
        exponent = np.maximum(exponent - exponent.max(initial=-np.inf), _LEAST_COLUMN_EXPONENT)
        present = (np.exp(exponent) * np.tile(self.column_weight, 2)).astype(np.float32)
        penalty = (self.factor_up[up] * present) @ self.factor_down[down].T
        if proximity:
            added_distance = deviation[up, None] - deviation[down]
            penalty = np.log(penalty + _LEAST_PENALTY) + proximity * added_distance
        allowed = up[:, None] != down
        if self.has_several_cells:
            allowed &= self.cells[up, None] == self.cells[down]
        pairs = cheapest(penalty.ravel(), allowed.ravel(), _SHORTLIST)
        return up[pairs // len(down)], down[pairs % len(down)]

    def _reweight(self, violated: Mask) -> None:
        """Raise the weights of the violated columns, and let the others fall back toward 1."""
        weight = self.column_weight
        weight = np.where(violated, weight * _GROWTH, 1 + (weight - 1) * _DECAY)
        self.column_weight = weight / max(1.0, weight.max(initial=0) / _GREATEST_WEIGHT)


def cheapest(cost: Floats, allowed: Mask, most: int = _CANDIDATES) -> Ints:
    """Find the positions of the `most` least costs among those allowed."""
    positions = np.flatnonzero(allowed)
    if len(positions) <= most:
        return positions
    return positions[np.argpartition(cost[positions], most)[:most]]
