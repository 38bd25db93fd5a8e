"""Sums by cluster, and the jackknife of clusters whose rows lie in several blocks.

A cluster's residuals are those of the fit that leaves it out. That needs its rows together, but
only through their products. So each block hands on a split cluster's rows, and wherever they
outnumber their columns they give way to a triangle that has the same products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats, Ints, sums_by
from pymfb._learning.regression import by_size, left_out

MOST_GATHERED = 20_000_000  # numbers, of each arm's split clusters: 160 MB


@dataclass(frozen=True)
class ByCluster:
    """Rows of sums, with a column for each of the clusters that are named."""

    names: Sequence[Any]
    sums: Floats

    def __add__(self, other: ByCluster) -> ByCluster:
        codes, names = _numbered(self.names, other.names)
        both = np.hstack([self.sums, other.sums])
        return ByCluster(names, np.array([sums_by(codes, row) for row in both]))

    def at(self, names: Sequence[Any]) -> Floats:
        """Give the sums in the order of `names`, with zeros for a cluster that has none."""
        if names is self.names:
            return self.sums
        places = pd.Index(self.names, dtype=object).get_indexer(pd.Index(names, dtype=object))
        return np.where(places >= 0, self.sums[:, places], 0)


@dataclass(frozen=True)
class SplitClusters:
    """Some clusters' rows of a fit's design, their influence, and their residuals.

    The influence is divided by the units' root weights, and the rest multiplied by them.
    """

    names: Sequence[Any]
    codes: Ints
    rows: Floats

    def __add__(self, other: SplitClusters) -> SplitClusters:
        places, names = _numbered(self.names, other.names)
        codes = np.append(places[self.codes], places[len(self.names) + other.codes])
        return SplitClusters(names, codes, np.vstack([self.rows, other.rows])).shortened()

    def shortened(self) -> SplitClusters:
        """Shorten the clusters that have twice as many rows as they need."""
        width = self.rows.shape[1]
        is_long = np.bincount(self.codes)[self.codes] > 2 * width
        codes, rows = [self.codes[~is_long]], [self.rows[~is_long]]
        for batch in by_size(self.codes, np.flatnonzero(is_long), width):
            codes.append(np.repeat(self.codes[batch[:, 0]], width))
            rows.append(np.reshape(np.linalg.qr(self.rows[batch], mode="r"), (-1, width)))
        return SplitClusters(self.names, np.concatenate(codes), np.vstack(rows))

    def corrections(self, n_outcomes: int) -> ByCluster:
        """Give what leaving each cluster out adds to its scores, for each outcome."""
        design, influence, residuals = np.hsplit(self.rows, [-n_outcomes - 1, -n_outcomes])
        added = np.zeros((residuals.shape[1], len(self.names)))
        for batch in by_size(self.codes, np.arange(len(self.codes)), design.shape[1]):
            moves = left_out(design[batch], residuals[batch]) - residuals[batch]
            added[:, self.codes[batch[:, 0]]] = np.einsum("gs,gsm->mg", influence[batch, 0], moves)
        return ByCluster(self.names, added)


def _numbered(first: Sequence[Any], second: Sequence[Any]) -> tuple[Ints, Sequence[Any]]:
    return pd.factorize(np.array([*first, *second], dtype=object))
