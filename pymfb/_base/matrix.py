"""A tall matrix whose leading columns are dense and whose trailing columns are sparse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csr_array

from pymfb._base.threads import in_halves

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Mask = NDArray[np.bool_]

MAX_COLUMNS = 5_000  # of a basis, whose square the solver must hold
MAX_CELLS = 1_000_000_000  # of a basis: 8 GB
_BLOCK_CELLS = 1 << 16
# From this many rows, memory matters more than time. The basis is then stored by column, so that it
# can grow as its terms are let go, and neither the solver nor the estimator copies it.
VERY_LARGE = 5_000_000


def blocks(n_rows: int, n_columns: int, start: int = 0) -> Iterator[slice]:
    """Cut rows into runs whose temporaries stay in the processor's cache."""
    step = max(1024, _BLOCK_CELLS // max(n_columns, 1))
    return (slice(at, min(at + step, n_rows)) for at in range(start, n_rows, step))


def each_block(job: Callable[[slice], object], n_rows: int, n_columns: int) -> None:
    """Run a job on every one of the `blocks`, in any order."""

    def run(part: slice) -> None:
        for rows in blocks(part.stop, n_columns, part.start):
            job(rows)

    in_halves(run, n_rows, n_columns)


def _sum_of_blocks(job: Callable[[slice], Floats], n_rows: int, n_columns: int) -> Floats | float:
    """Add up a job's results over the `blocks`. One long sum would lose too many digits."""
    if n_rows * n_columns <= _BLOCK_CELLS:  # The solver asks this of small matrices very often.
        return job(slice(0, n_rows))

    def run(part: slice) -> Floats | float:
        return sum(map(job, blocks(part.stop, n_columns, part.start)), 0.0)

    return sum(in_halves(run, n_rows, n_columns), 0.0)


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

    @cached_property
    def n_dense(self) -> int:
        return int(self.dense.shape[1])

    @cached_property
    def n_columns(self) -> int:
        return self.n_dense + (0 if self.sparse is None else self.sparse.shape[1])

    @cached_property
    def is_by_column(self) -> bool:
        return len(self.dense) >= VERY_LARGE and not self.dense.flags.c_contiguous

    def block(self, rows: slice | Ints) -> Floats:
        """Give the dense columns of some rows, to be read."""
        return self.dense[rows]

    def take(self, rows: NDArray[Any]) -> Matrix:
        """Copy the rows at the given positions."""
        tail = None if self.sparse is None else self.sparse[rows]
        if len(rows) and rows.max() >= len(self):
            raise IndexError(f"There is no row {rows.max()} among {len(self)}.")
        dense = np.empty((len(rows), self.n_dense))

        def copy(part: slice) -> None:
            # The default mode, which checks the positions, would write to a buffer first.
            self.dense.take(rows[part], axis=0, out=dense[part], mode="wrap")

        def copy_block(part: slice) -> None:
            dense[part] = self.block(rows[part])

        if self.is_by_column:  # NumPy's take would first copy all of it.
            each_block(copy_block, *dense.shape)
        else:
            in_halves(copy, *dense.shape)
        return Matrix(dense, tail)

    def centred(self, units: Ints, weights: Floats) -> tuple[Matrix, Floats]:
        """Give these units' rows, with the dense columns centred, and their weighted means."""
        k = self.n_dense
        if self.is_by_column and self.sparse is None:
            means = _Shifted(self.dense, None, units).total(weights)
            return _Shifted(self.dense, None, units, means), means
        rows = self.take(units)
        means = rows.total(weights)
        np.subtract(rows.dense, means[:k], out=rows.dense)
        return rows, means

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
        k, out = self.n_dense, np.empty(len(self))
        run = each_block if self.is_by_column else in_halves
        run(lambda part: np.dot(self.block(part), coefficients[:k], out[part]), len(self), k)
        return out if self.sparse is None else out + self.sparse @ coefficients[k:]

    def total(self, weights: NDArray[Any]) -> Floats:
        """Compute ``A.T @ weights``."""
        weights, out = np.asarray(weights, dtype=np.float64), np.empty(self.n_columns)
        k = self.n_dense
        out[:k] = _sum_of_blocks(lambda rows: np.dot(weights[rows], self.block(rows)), len(self), k)
        if self.sparse is not None:
            out[k:] = self.sparse.T @ weights
        return out

    def total_of_squares(self, weights: Floats) -> Floats:
        """Compute the diagonal of `gram`."""
        k, out = self.n_dense, np.empty(self.n_columns)
        out[:k] = _sum_of_blocks(
            lambda rows: np.dot(weights[rows], np.square(self.block(rows))), len(self), k
        )
        if self.sparse is not None:
            out[k:] = weights @ self.sparse.power(2)
        return out

    def gram(self, weights: Floats) -> Floats:
        """Compute ``A.T @ diag(weights) @ A`` for non-negative weights."""
        k, out = self.n_dense, np.empty((self.n_columns, self.n_columns))

        def of_block(rows: slice) -> Floats:
            scaled = self.block(rows) * np.sqrt(weights[rows, None])
            return np.dot(scaled.T, scaled)

        out[:k, :k] = _sum_of_blocks(of_block, len(self), k)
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

        def of_block(rows: slice) -> None:
            dense = self.block(rows)
            out[rows] = np.einsum("ij,ij->i", dense @ form[:k, :k], dense)

        each_block(of_block, len(self), k)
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

    def means(self, weights: Floats) -> Floats:
        """Compute each column's mean under several weightings, as `moments` does."""
        k, origin = self.n_dense, self._origin()
        out = np.empty((len(weights), self.n_columns))
        out[:, :k] = origin + _sum_of_blocks(
            lambda rows: np.dot(weights[:, rows], self.block(rows) - origin), len(self), k
        )
        if self.sparse is not None:
            out[:, k:] = weights @ self.sparse
        return out

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Compute each column's mean and mean squared deviation under several weightings.

        `weights` has shape (m, n) and rows that sum to one; both results have shape (m, K).
        """
        k, origin = self.n_dense, self._origin()

        def of_block(rows: slice) -> Floats:
            shifted = self.block(rows) - origin
            sums = np.dot(weights[:, rows], shifted)
            return np.array([sums, np.dot(weights[:, rows], np.square(shifted, out=shifted))])

        both = np.empty((2, len(weights), self.n_columns))
        both[:, :, :k] = _sum_of_blocks(of_block, len(self), k)
        first, second = both
        if self.sparse is not None:
            first[:, k:] = weights @ self.sparse
            second[:, k:] = weights @ self.sparse.power(2)
        spread = second - first**2
        spread[spread <= 1e-12 * second] = 0.0
        first[:, :k] += origin
        return first, spread

    def _origin(self) -> Floats:
        """Give a nearby value to sum about, so that a large offset, as in a date, costs nothing."""
        return self.dense[:: max(1, len(self) // 64)].mean(axis=0)


@dataclass(frozen=True)
class _Shifted(Matrix):
    """The `units` of a dense matrix less an `origin`, worked out a block at a time for products."""

    units: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    origin: Floats | float = 0.0

    def __len__(self) -> int:
        return len(self.units)

    def block(self, rows: slice | Ints) -> Floats:
        return self.dense[self.units[rows]] - self.origin


def sums_by(codes: Ints, values: NDArray[Any], n_codes: int = 0) -> Floats:
    return np.asarray(np.bincount(codes, values, n_codes), dtype=np.float64)
