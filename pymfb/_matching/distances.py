"""The Kolmogorov-Smirnov distance between two weighted distributions."""

from __future__ import annotations

import numpy as np

from pymfb._matrix import Floats, Matrix

_SORT_ALL = 20_000  # Up to this many rows, sorting is as quick as anything.
_BUCKET_ROWS = 24  # on average (empirical)


def ks_distances(basis: Matrix, contrasts: Floats) -> Floats:
    """Give each column's distance for each of `contrasts`: one arm's weights less another's."""
    tail = None if basis.sparse is None else basis.sparse.tocsc()
    distances = np.empty((len(contrasts), basis.n_columns))
    for k in range(basis.n_columns):
        if tail is None or k < basis.n_dense:
            values, steps = basis.column(k), contrasts
        else:  # All of a sparse column's zeros make one step.
            span = slice(*tail.indptr[k - basis.n_dense : k - basis.n_dense + 2])
            steps = contrasts[:, tail.indices[span]]
            values = np.append(tail.data[span], 0)
            steps = np.column_stack([steps, -steps.sum(axis=1)])
        distances[:, k] = widest_gaps(values, steps)
    return distances


def widest_gaps(values: Floats, steps: Floats) -> Floats:
    """Find the greatest absolute running sum of each row of `steps`, in the order of `values`."""
    if len(values) > _SORT_ALL and np.ptp(values) > 0:
        values, steps = _condensed(values, steps)
    order = np.argsort(values)
    ends = np.diff(values[order], append=np.inf) > 0
    return np.abs(np.cumsum(steps[:, order], axis=1)[:, ends]).max(axis=1)


def _condensed(values: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Sum the steps within buckets of values, except in those where the widest gap could lie."""
    low, n_buckets = values.min(), len(values) // _BUCKET_ROWS + 2
    buckets = ((values - low) * ((n_buckets - 1) / (values.max() - low))).astype(np.intp)
    sums = np.array([np.bincount(buckets, row, n_buckets) for row in steps])
    sizes = np.bincount(buckets, minlength=n_buckets)
    gaps = np.abs(np.cumsum(sums, axis=1))
    # Inside a bucket the gap differs from that at its end by at most the sum of its steps' sizes.
    reach = np.array([np.bincount(buckets, np.abs(row), n_buckets) for row in steps])
    doubtful = (gaps + reach >= gaps.max(axis=1, keepdims=True)).any(axis=0)
    kept, summed = np.flatnonzero(doubtful[buckets]), ~doubtful & (sizes > 0)
    example = np.zeros(n_buckets)
    example[buckets] = values
    return np.append(values[kept], example[summed]), np.hstack([steps[:, kept], sums[:, summed]])
