"""A tall matrix whose leading columns are dense and whose trailing columns are sparse."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_BLOCK_CELLS = 1 << 16
_SUM_ROWS = 8192


def blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Cut rows into runs whose temporaries stay in the processor's cache."""
    step = max(1024, _BLOCK_CELLS // max(n_columns, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def indicators(codes: Ints, n_levels: int, values: Floats | None = None) -> csr_array:
    """Make one sparse column for each level, holding `values` (or 1) in that level's rows."""
    n = len(codes)
    values = np.ones(n) if values is None else values
    return csr_array((values, codes, np.arange(n + 1)), shape=(n, n_levels))


@dataclass(frozen=True)
class Matrix:
    """The matrix ``[dense, sparse]``, with the few products that matching needs.

    They call ``np.dot``, which lets other threads run. ``@`` does not when its result is small.
    """

    dense: Floats
    sparse: csr_array | None = None

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def n_dense(self) -> int:
        return int(self.dense.shape[1])

    @property
    def n_columns(self) -> int:
        return self.n_dense + (0 if self.sparse is None else self.sparse.shape[1])

    def take(self, rows: NDArray[Any]) -> Matrix:
        """Copy the rows at the given positions."""
        tail = None if self.sparse is None else self.sparse[rows]
        return Matrix(self.dense.take(rows, axis=0), tail)

    def column(self, k: int) -> Floats:
        if self.sparse is None or k < self.n_dense:
            return np.ascontiguousarray(self.dense[:, k])
        return self.sparse[:, [k - self.n_dense]].toarray().ravel()

    def to_array(self) -> Floats:
        if self.sparse is None:
            return self.dense
        return np.hstack([self.dense, self.sparse.toarray()])

    def to_sparse(self) -> csr_array:
        parts = [csr_array(self.dense)] + ([] if self.sparse is None else [self.sparse])
        return csr_array(sparse.hstack(parts, format="csr"))

    def dot(self, coefficients: Floats) -> Floats:
        """Compute ``A @ coefficients``."""
        if self.sparse is None:
            return np.dot(self.dense, coefficients)
        k = self.n_dense
        return np.dot(self.dense, coefficients[:k]) + self.sparse @ coefficients[k:]

    def total(self, weights: NDArray[Any]) -> Floats:
        """Compute ``A.T @ weights``, in blocks, since one long sum would lose too many digits."""
        weights = np.asarray(weights, dtype=np.float64)
        out = np.dot(weights[:_SUM_ROWS], self.dense[:_SUM_ROWS])
        for at in range(_SUM_ROWS, len(weights), _SUM_ROWS):
            out += np.dot(weights[at : at + _SUM_ROWS], self.dense[at : at + _SUM_ROWS])
        if self.sparse is None:
            return out
        return np.concatenate([out, self.sparse.T @ weights])

    def gram(self, weights: Floats) -> Floats:
        """Compute ``A.T @ diag(weights) @ A`` for non-negative weights."""
        k = self.n_dense
        out = np.zeros((self.n_columns, self.n_columns))
        root = np.sqrt(weights)
        for rows in blocks(len(self), k):
            scaled = self.dense[rows] * root[rows, None]
            out[:k, :k] += np.dot(scaled.T, scaled)
        if self.sparse is not None:
            tail = self.sparse
            values = tail.data * np.repeat(weights, np.diff(tail.indptr))
            weighted = csr_array((values, tail.indices, tail.indptr), shape=tail.shape).T
            out[k:, :k] = weighted @ self.dense
            out[:k, k:] = out[k:, :k].T
            out[k:, k:] = (weighted.tocsr() @ tail).toarray()
        return out

    def quadratic(self, form: Floats) -> Floats:
        """Compute ``a @ form @ a`` for every row ``a``, where `form` is symmetric."""
        k = self.n_dense
        out = np.empty(len(self))
        for rows in blocks(len(self), k):
            out[rows] = np.einsum("ij,ij->i", self.dense[rows] @ form[:k, :k], self.dense[rows])
        if self.sparse is not None:
            tail = self.sparse
            out += 2 * np.einsum("ij,ij->i", tail @ form[k:, :k], self.dense)
            filled = np.diff(tail.indptr)
            for first in range(filled.max(initial=0)):
                for second in range(first, filled.max()):
                    has = np.flatnonzero(filled > second)
                    i, j = tail.indptr[has] + first, tail.indptr[has] + second
                    entry = form[k + tail.indices[i], k + tail.indices[j]]
                    out[has] += (1 if first == second else 2) * tail.data[i] * tail.data[j] * entry
        return out

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Compute each column's mean and mean squared deviation under several weightings.

        `weights` has shape (m, n) and rows that sum to one; both results have shape (m, K).
        Sums run about a nearby value, so a large offset (a date, say) costs no precision.
        """
        k = self.n_dense
        origin = self.dense[:: max(1, len(self) // 64)].mean(axis=0)
        first, second = np.zeros((2, len(weights), self.n_columns))
        for rows in blocks(len(self), k):
            shifted = self.dense[rows] - origin
            first[:, :k] += np.dot(weights[:, rows], shifted)
            second[:, :k] += np.dot(weights[:, rows], np.square(shifted, out=shifted))
        if self.sparse is not None:
            first[:, k:] = weights @ self.sparse
            second[:, k:] = weights @ self.sparse.power(2)
        spread = second - first**2
        spread[spread <= 1e-12 * second] = 0.0
        first[:, :k] += origin
        return first, spread
