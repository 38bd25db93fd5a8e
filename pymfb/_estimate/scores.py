"""Each unit's share of the error of some figures, or each cluster's.

Units are numbered, and figures that were estimated apart covary through the numbers that they
share. Scores are held in blocks, so that a figure takes no memory for units that it never saw.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pymfb._base.matrix import Floats, Ints, Mask

_MOST_CELLS = 4_000_000  # of scores that are laid out at once: 32 MB


@dataclass(frozen=True)
class ScoreBlock:
    """The scores of the figures from number `first` on: a row each, and a column for each unit.

    The units are those `listed`, or else are numbered from 0.
    """

    first: int
    values: Floats
    listed: Ints | None = None

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.values))

    @property
    def units(self) -> Ints:
        return np.arange(self.values.shape[1]) if self.listed is None else self.listed


@dataclass(frozen=True)
class Scores:
    """The scores of B figures.

    Attributes
    ----------
    products : array, shape (B, B)
        The sums of their products, which are the figures' covariance.
    lacking : array, shape (B,)
        Marks the figures that have no standard error. Their scores are zero.
    blocks : tuple of ScoreBlock
        Empty if only the products were kept.
    n_clusters : int or None
        How many clusters bear on any figure. None if the units are rows.
    """

    products: Floats
    lacking: Mask
    blocks: tuple[ScoreBlock, ...] = ()
    n_clusters: int | None = None

    @classmethod
    def of(cls, values: Floats, clusters: Ints | None = None) -> Scores:
        """Take a column for each row of a study, or for each of these `clusters`."""
        products = values @ values.T
        lacking = np.isnan(np.diag(products))
        if lacking.any():
            values, products = np.where(lacking[:, None], 0, values), np.nan_to_num(products)
        n_clusters = None if clusters is None else len(clusters)
        return cls(products, lacking, (ScoreBlock(0, values, clusters),), n_clusters)

    @classmethod
    def summed(cls, covariance: Floats, n_clusters: int | None = None) -> Scores:
        """Keep only a covariance, in which NaN stands for what could not be estimated."""
        return cls(np.nan_to_num(covariance), np.isnan(np.diag(covariance)), (), n_clusters)

    @classmethod
    def stack(cls, each: Sequence[Scores]) -> Scores:
        firsts = np.cumsum([0, *(len(own.lacking) for own in each)]).tolist()
        blocks = tuple(
            replace(block, first=first + block.first)
            for own, first in zip(each, firsts, strict=False)
            for block in own.blocks
        )
        holders = np.zeros(_n_units(blocks), dtype=np.int32)
        for own in each:
            holders[_held(own.blocks)] += 1
        products = np.zeros((firsts[-1], firsts[-1]))
        for shared in _in_runs(np.flatnonzero(holders > 1), len(products)):
            values = _laid_out(blocks, shared, len(products))
            products += values @ values.T
        within = linalg.block_diag(*(np.ones_like(own.products) for own in each)) > 0
        products[within] = linalg.block_diag(*(own.products for own in each))[within]
        n_clusters = None if each[0].n_clusters is None else int(np.count_nonzero(holders))
        return cls(products, np.concatenate([own.lacking for own in each]), blocks, n_clusters)

    def renumbered(self, numbers: Ints) -> Scores:
        """Give each unit the number that stands in its place in `numbers`."""
        blocks = tuple(
            replace(block, listed=numbers if block.listed is None else numbers[block.listed])
            for block in self.blocks
        )
        return replace(self, blocks=blocks)

    def combined(self, slopes: Floats) -> Iterator[tuple[Floats, int]]:
        """Give the scores of each linear function of the figures, and how many units bear on it."""
        n_units = _n_units(self.blocks)
        for row in slopes:
            total, is_held = np.zeros(n_units), np.zeros(n_units, dtype=bool)
            for block in self.blocks:
                if len(used := np.flatnonzero(row[block.rows])):
                    total[block.units] += row[block.rows][used] @ block.values[used]
                    is_held[block.units] = True
            yield total, int(np.count_nonzero(is_held))


def _n_units(blocks: Sequence[ScoreBlock]) -> int:
    return 1 + max((int(block.units.max(initial=-1)) for block in blocks), default=-1)


def _held(blocks: Sequence[ScoreBlock]) -> Ints:
    """List the units of these blocks. One that is in several is listed again."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *(block.units for block in blocks)])


def _in_runs(units: Ints, n_figures: int) -> Iterator[Ints]:
    step = max(1, _MOST_CELLS // n_figures)
    return (units[at : at + step] for at in range(0, len(units), step))


def _laid_out(blocks: Sequence[ScoreBlock], units: Ints, n_figures: int) -> Floats:
    """Give every figure's scores for some units, which are in order."""
    place = np.full(_n_units(blocks), -1)
    place[units] = np.arange(len(units))
    values = np.zeros((n_figures, len(units)))
    for block in blocks:
        places = place[block.units]
        own = np.flatnonzero(places >= 0)
        values[block.rows, places[own]] = block.values[:, own]
    return values
