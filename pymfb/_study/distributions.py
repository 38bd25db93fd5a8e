"""The Kolmogorov-Smirnov distance between two weighted distributions."""

import numpy as np

from pymfb._base.matrix import Floats, Matrix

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
    if len(values) <= _SORT_ALL or (low := values.min()) == (high := values.max()):
        return _widest_in_order(values, steps)
    # Sum the steps within buckets of values, and sort only those where the widest gap could lie.
    n_buckets = len(values) // _BUCKET_ROWS + 2
    buckets = ((values - low) * ((n_buckets - 1) / (high - low))).astype(np.intp)
    by_sign = np.array([np.bincount(2 * buckets + (row < 0), row, 2 * n_buckets) for row in steps])
    up, down = by_sign[:, ::2], by_sign[:, 1::2]
    sums, sizes = up + down, up - down
    ends = np.cumsum(sums, axis=1)
    widest = np.abs(ends).max(axis=1)
    # A path whose steps add up to `sizes` strays at most half that from the middle of its ends.
    doubtful = (np.abs(ends - sums / 2) + sizes / 2 > widest[:, None]).any(axis=0)
    kept = np.flatnonzero(doubtful[buckets])
    skipped = np.cumsum(sums * ~doubtful, axis=1)[:, buckets[kept]]
    return np.maximum(widest, _widest_in_order(values[kept], steps[:, kept], skipped))


def _widest_in_order(values: Floats, steps: Floats, skipped: Floats | None = None) -> Floats:
    """Sort the values. `skipped` sums, for each, the steps before it that are not among these."""
    order = np.argsort(values)
    running = np.cumsum(steps[:, order], axis=1)
    if skipped is not None:
        running += skipped[:, order]
    ends = np.diff(values[order], append=np.inf) > 0
    return np.abs(running[:, ends]).max(axis=1, initial=0)
