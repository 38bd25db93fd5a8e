"""The integer program that every method reduces to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask, Matrix

# Half the verifier's allowance, so that round-off cannot carry an accepted sum beyond it.
_RELATIVE_SLACK = 5e-10
_ROUND_OFF = 1e-14  # of a sum, relative to its terms: some fifty times the machine's precision
# A cut must hold by these relative margins, far above its sums' round-off, to count as proof.
_BOUND_MARGIN, _EXCLUSION_MARGIN = 1e-11, 1e-10
FRACTIONAL = 0.01  # a count nearer than this to an integer is whole: the precision a solve aims at
TINY = 1e-300  # keeps a divisor from zero, and is lost in any other number

# Leverage only ranks rows, so a rough one will do. These values are empirical.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN = 20_000, 200  # from which the Gram matrix is estimated
_LEVERAGE_RIDGE = 1e-7  # relative, so that collinear columns can be inverted
_LEAST_LEVERAGE = 1e-6  # so that a row of zeros has a length to divide by


@dataclass(frozen=True)
class Program:
    """Choose whole counts ``0 <= c <= copies * cap`` and the largest whole size ``s`` with

        |rows.T @ c - s * centre| <= s * width + slack.

    Attributes
    ----------
    rows : Matrix, shape (n, K)
        One row for each set of identical units.
    copies, cap : arrays, shape (n,)
        How many units a row stands for, and how often each may be used.
    centre, width : arrays, shape (K,)
    whole : array, shape (K,)
        Columns that hold only integers, so that their limits can be rounded inward.
    counting : array, shape (K,)
        Columns that count the units of an arm, level or stratum. They have no width, and they
        force ``c.sum() == s * per_size``.
    cells : array, shape (n,)
        Rows of one cell, numbered from 0, agree in every counting column.
    per_size : int
    weight : array, shape (n,), optional
        Positive. Among counts of one size, the tie-break takes those of least
        ``sum(weight * count**2)`` over the units. None means all ones.
    slack : float or array, shape (K,)
        Room that does not grow with the size. Only near-fine balance has any.
    """

    rows: Matrix
    copies: Ints
    cap: Ints
    centre: Floats
    width: Floats
    whole: Mask
    counting: Mask
    cells: Ints
    per_size: int
    weight: Floats | None = None
    slack: Floats | float = 0.0

    @cached_property
    def capacity(self) -> Ints:
        return self.copies * self.cap

    @cached_property
    def magnitude(self) -> Floats:
        """The root mean square of each column."""
        magnitude = np.sqrt(self.rows.total_of_squares(self.copies / self.copies.sum()))
        return np.where(magnitude > 0, magnitude, 1.0)

    @cached_property
    def row_length(self) -> Floats:
        """How unusual each row is: the root of its leverage, scaled to average about one."""
        n_columns = len(self.centre)
        n_sampled = _SAMPLE_ROWS_PER_COLUMN * n_columns + _SAMPLE_ROWS
        sample = np.arange(0, len(self.rows), 1 + len(self.rows) // n_sampled)
        gram = self.rows.take(sample).gram(self.copies[sample] / self.copies[sample].sum())
        ridge = np.diag(_LEVERAGE_RIDGE * self.magnitude**2)
        inverse = np.linalg.inv(gram + ridge).astype(np.float64)
        leverage = self.rows.quadratic(inverse) / n_columns
        return np.sqrt(np.maximum(leverage, _LEAST_LEVERAGE))

    @cached_property
    def allowed(self) -> Floats:
        """The width, with its allowance for round-off."""
        noise = _ROUND_OFF * (np.abs(self.centre) + self.per_size * self.magnitude)
        return np.where(self.counting, 0.0, self.width * (1 + _RELATIVE_SLACK) + noise)

    def take(self, rows: Ints) -> Program:
        """Keep only the given rows. Cells keep their numbers, and the limits stay as they are."""
        return replace(
            self,
            rows=self.rows.take(rows),
            copies=self.copies[rows],
            cap=self.cap[rows],
            cells=self.cells[rows],
            weight=None if self.weight is None else self.weight[rows],
        )

    def limits(self, size: float) -> tuple[Floats, Floats]:
        """Give the least and greatest column sums at one size."""
        low = size * (self.centre - self.allowed) - self.slack
        high = size * (self.centre + self.allowed) + self.slack
        return np.where(self.whole, np.ceil(low), low), np.where(self.whole, np.floor(high), high)

    def accepts(self, counts: Ints, size: float) -> bool:
        low, high = self.limits(size)
        sums = self.rows.total(counts)
        in_range = (counts >= 0) & (counts <= self.capacity)
        return bool(in_range.all() and (sums >= low).all() and (sums <= high).all())


@dataclass(frozen=True)
class Cut:
    """What one vector of multipliers proves about a program.

    Whatever the counts, ``prices @ (rows.T @ c) <= supply``. A size is impossible if its limits
    demand more than that. The proof holds for any prices, however they were found. It is
    equation (6) of _solve/README.md.
    """

    prices: Floats
    supply: float

    @classmethod
    def of(cls, program: Program, prices: Floats, scores: Floats | None = None) -> Cut:
        """Make the cut of these prices. Pass their `scores` if they are already known."""
        scores = program.rows.dot(prices) if scores is None else scores
        return cls(prices, float(program.capacity @ np.maximum(scores, 0)))

    def demand(self, program: Program) -> float:
        """Give the least that each unit of size demands."""
        return float(self.prices @ program.centre - np.abs(self.prices) @ program.allowed)

    def largest_size(self, program: Program) -> float:
        """Give a size that no counts, whole or fractional, can exceed."""
        demand = self.demand(program)
        ceiling = float(program.capacity.sum()) / program.per_size
        if demand > 0:
            supply = self.supply + float((np.abs(self.prices) * program.slack).sum())
            return min(ceiling, supply / demand * (1 + _BOUND_MARGIN))
        return ceiling

    def spare(self, low: Floats, high: Floats) -> float:
        """Give the supply that is left once these limits' demand is met."""
        return self.supply - float(np.minimum(self.prices * low, self.prices * high).sum())

    def excludes(self, low: Floats, high: Floats) -> bool:
        """Say whether no counts can have their sums within these limits."""
        scale = self.supply + np.abs(self.prices) @ np.maximum(-low, high)
        return bool(self.spare(low, high) < -_EXCLUSION_MARGIN * scale)
