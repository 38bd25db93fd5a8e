"""Folds for cross-fitting that follow the seed and the covariates, not the order of the rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymfb._base.matrix import Floats, Ints

N_FOLDS = 5  # customary: each fit sees four fifths of the rows, and more folds cost more fits


def shuffled(covariates: Floats, arms: Ints, lottery: NDArray[Any], seed: list[int]) -> Ints:
    """Sort the rows by their content, with `lottery` for identical ones, and then shuffle them."""
    by_content = np.lexsort((lottery, -arms, *covariates.T))
    return by_content[np.random.default_rng(seed).permutation(len(arms))]


def deal_folds(arms: Ints, clusters: Ints | None) -> Ints:
    """Deal shuffled rows, or their whole clusters, into folds that are alike in size and arms."""
    if clusters is None:
        clusters = np.arange(len(arms))
    _, first_row, cluster, size = np.unique(
        clusters, return_index=True, return_inverse=True, return_counts=True
    )
    lowest, highest = arms[first_row], arms[first_row]
    np.minimum.at(lowest, cluster, arms)
    np.maximum.at(highest, cluster, arms)
    kind = -(lowest + highest)
    fold = np.empty(len(size), dtype=np.int64)
    fold[np.lexsort((first_row, -size, kind))] = np.arange(len(size)) % N_FOLDS
    return fold[cluster]
