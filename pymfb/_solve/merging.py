"""Merge identical units into one row, in an order that does not depend on the file's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymfb._base.matrix import Floats, Ints, Matrix, blocks

# Any large values would do, but another choice reorders the rows and so breaks ties otherwise.
_HASH_FREQUENCY = 1e3  # the sine of this many times a gap is unrelated from one column to the next
_SEED_PHASES = 1000  # keeps a huge seed from swamping the gap inside that sine
_LEVEL_EMPHASIS = 1e3  # sorts by level first: with its rows together, rounding keeps its total


@dataclass(frozen=True)
class Merged:
    """`units` in their canonical order, cut into runs of `copies` identical ones."""

    units: Ints
    copies: Ints

    @cached_property
    def examples(self) -> Ints:
        """One unit of each run."""
        return self.units[np.cumsum(self.copies) - self.copies]

    def gather(self, counts: NDArray[Any]) -> NDArray[Any]:
        """Add up, for each run, counts that are given for every unit of the study."""
        return np.add.reduceat(counts[self.units], np.cumsum(self.copies) - self.copies)

    def share(self, counts: Ints) -> Ints:
        """Divide each run's count among its units as evenly as integers allow."""
        if len(counts) == len(self.units):
            return counts
        each, spare = np.divmod(counts, self.copies)
        ends = np.cumsum(self.copies) - self.copies + spare
        gets_spare = np.arange(len(self.units)) < np.repeat(ends, self.copies)
        shared = np.repeat(each, self.copies)
        shared[gets_spare] += 1
        return shared


def sort_keys(rows: Matrix, sd: Floats, gap: Floats, seed: int) -> Floats:
    """Project the rows on a seeded direction, so that identical rows get identical keys.

    A column's part in the direction comes from `gap`, its difference between the arms, and not from
    its position. So the order stays the same when columns are reordered, rescaled or negated.
    """
    per_sd = 1 / np.where(sd > 0, sd, np.inf)
    # Between 1 and 2, so that every column counts.
    coefficient = 1.5 + np.sin(_HASH_FREQUENCY * np.abs(gap) * per_sd + seed % _SEED_PHASES) / 2
    direction = np.copysign(coefficient, gap) * per_sd
    direction[rows.n_dense :] *= _LEVEL_EMPHASIS
    return _project(rows, direction)


def _project(rows: Matrix, direction: Floats) -> Floats:
    # BLAS may round a row differently according to its position; einsum does not.
    keys = np.einsum("ij,j->i", rows.dense, direction[: rows.n_dense])
    return keys if rows.sparse is None else keys + rows.sparse @ direction[rows.n_dense :]


def merge(
    rows: Matrix, units: Ints, keys: Floats, cells: Ints, shuffle: Callable[[Ints], NDArray[Any]]
) -> Merged:
    """Sort `units` by key and merge equal neighbours.

    `shuffle` gives units the random keys that order them within a run.
    """
    keys = keys[units]
    order = np.argsort(keys)
    units, keys = units[order], keys[order]
    tied = np.flatnonzero(keys[1:] == keys[:-1])
    starts = np.ones(len(units), dtype=bool)
    if len(tied):
        involved = np.zeros(len(units), dtype=bool)
        involved[tied] = involved[tied + 1] = True
        drawn = units[involved]
        # Columns with equal gaps give different rows one key. A second direction parts them.
        second = _project(rows, np.random.default_rng(0).random(rows.n_columns))[drawn]
        order = np.lexsort((shuffle(drawn), second, cells[drawn], keys[involved]))
        units[involved] = drawn[order]
        # Equal keys are not proof, so compare the neighbours themselves.
        for part in blocks(len(tied), rows.n_dense):
            left, right = units[tied[part]], units[tied[part] + 1]
            a, b = rows.take(left), rows.take(right)
            differ = (a.dense != b.dense).any(axis=1) | (cells[left] != cells[right])
            if a.sparse is not None and b.sparse is not None:
                differ |= np.diff((a.sparse != b.sparse).indptr) > 0
            starts[tied[part] + 1] = differ
    return Merged(units, np.diff(np.flatnonzero(starts), append=len(units)))
