"""Multiply evaluated terms out into the basis: one column for each level, none left out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._base import matrix as _matrix
from pymfb._base.errors import DataError, FormulaError, listing
from pymfb._base.matrix import MAX_CELLS, MAX_COLUMNS, Floats, Mask, Matrix, each_block, indicators
from pymfb._formula.columns import Levels, middling
from pymfb._formula.evaluate import Evaluator, Value
from pymfb._formula.parse import Term, factors_of
from pymfb._formula.text import check_levels, refuse_disguised_numbers, warn_of_labelled_numbers

# Sparse columns that a model needs written out, in cells. It holds several such arrays at once.
_MOST_WRITTEN_OUT = 60_000_000
_MOST_DENSE_LEVELS = 24
MISSING_LEVEL = "(missing)"
_CONSTANT = "Intercept"  # the one column of a formula that has no terms, whose term is "1"

# A column is a term written out; a covariate inside learned() or flexible(); a bend or a product
# that flexible() adds; or a score that learned() adds.
type Role = Literal["term", "covariate", "bend", "product", "score"]


@dataclass(frozen=True)
class Basis:
    """The columns to balance, with the term that each came from and its role.

    Terms with many levels are sparse, and come last.
    """

    matrix: Matrix
    names: list[str]
    terms: list[str]
    roles: list[Role]

    def has_role(self, *roles: Role) -> Mask:
        return np.array([role in roles for role in self.roles])

    @property
    def is_empty(self) -> bool:
        return self.terms == ["1"] and self.names == [_CONSTANT]

    @property
    def shown(self) -> Mask:
        """The user's own columns, which tables and plots show."""
        return self.has_role("term", "covariate")

    def columns_of(self, terms: Sequence[Term]) -> list[str]:
        """Name the columns of these terms in their order, and then the flags of missing values."""
        sources = [name for f in factors_of(terms) for name in [*f.variables, f.name]]
        wanted = [term.name for term in terms] + [_flag_name(name) for name in sources]
        columns: dict[str, list[str]] = {term: [] for term in wanted}
        for name, term in zip(self.names, self.terms, strict=True):
            if term in columns:
                columns[term].append(name)
        return [name for names in columns.values() for name in names]

    def values(self, names: Sequence[str]) -> Floats:
        """Write these columns out, unless the levels of their factors would fill the memory."""
        places = [self.names.index(name) for name in names]
        levels = [k for k in places if k >= self.matrix.n_dense]
        if (cells := len(levels) * len(self.matrix)) > _MOST_WRITTEN_OUT:
            terms = listing(dict.fromkeys(self.terms[k] for k in levels))
            raise FormulaError(
                f"Here the {len(levels):,} levels of {terms} would take {cells:,} numbers, and the "
                f"limit is {_MOST_WRITTEN_OUT:,}. Group the levels, or use the factor only as an "
                "ordinary term of the formula."
            )
        return np.column_stack([self.matrix.column(k) for k in places])

    def only(self, chosen: Mask) -> Basis:
        if chosen.all():
            return self
        k, tail = self.matrix.n_dense, self.matrix.sparse
        tail = (
            tail[:, np.flatnonzero(chosen[k:])] if tail is not None and chosen[k:].any() else None
        )
        return Basis(
            Matrix(self.matrix.dense[:, chosen[:k]], tail),
            list(compress(self.names, chosen)),
            list(compress(self.terms, chosen)),
            list(compress(self.roles, chosen)),
        )

    def extended(self, values: Floats, names: list[str], term: str, roles: list[Role]) -> Basis:
        """Add dense columns, after the other dense ones."""
        k = self.matrix.n_dense
        dense = np.ascontiguousarray(np.hstack([self.matrix.dense, values]))
        dense.flags.writeable = False
        return Basis(
            Matrix(dense, self.matrix.sparse),
            [*self.names[:k], *names, *self.names[k:]],
            [*self.terms[:k], *[term] * len(names), *self.terms[k:]],
            [*self.roles[:k], *roles, *self.roles[k:]],
        )

    @property
    def scores(self) -> Floats:
        return self.matrix.dense[:, self.has_role("score")[: self.matrix.n_dense]]

    def with_scores(self, values: Floats) -> Basis:
        dense = self.matrix.dense.copy()
        dense[:, self.has_role("score")[: self.matrix.n_dense]] = values
        dense.flags.writeable = False
        return replace(self, matrix=Matrix(dense, self.matrix.sparse))

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        matrix, k = self.matrix, self.matrix.n_dense
        frame = pd.DataFrame(matrix.dense, index=index, columns=self.names[:k], copy=True)
        if matrix.sparse is None:
            return frame
        zeros = pd.SparseDtype(float, 0.0)
        tail = {
            name: pd.arrays.SparseArray(matrix.column(k + j), dtype=zeros)
            for j, name in enumerate(self.names[k:])
        }
        return pd.concat([frame, pd.DataFrame(tail, index=index)], axis=1)


@dataclass(frozen=True)
class _Numbers:
    """Finite values of shape (n, m), and what each column adds to the expression's name."""

    values: Floats
    suffixes: list[str]


@dataclass(frozen=True)
class _Product:
    """A term: its factors crossed into `levels`, and its numeric parts."""

    term: str
    levels: Levels | None
    numbers: list[Floats]
    names: list[str]

    @property
    def is_sparse(self) -> bool:
        return self.levels is not None and len(self.levels.labels) > _MOST_DENSE_LEVELS

    def numeric(self, rows: slice, n: int) -> Floats:
        values = self.numbers[0][rows] if self.numbers else np.ones((n, 1))
        for other in self.numbers[1:]:
            values = (values[:, :, None] * other[rows, None, :]).reshape(n, -1)
        return values

    def dense(self, rows: slice, n: int) -> Floats:
        values = self.numeric(rows, n)
        if self.levels is None:
            return values
        member = self.levels.codes[rows, None] == np.arange(len(self.levels.labels))
        return (values[:, :, None] * member[:, None, :]).reshape(n, -1)


def build_basis(
    terms: Sequence[Term], evaluate: Evaluator, rows: Mask, is_whole: bool = True
) -> Basis:
    """Evaluate the terms in `rows`, and multiply them out.

    Where values are missing, a factor gets a level for them. A number is filled with its median,
    and gets a further column that flags them. Factors are checked only if the data `is_whole`.
    A part of it, or a very large whole, is stored by column.
    """
    values: dict[str, _Numbers | Levels] = {}
    flagged: dict[str, Mask] = {}
    n, cells = int(rows.sum()), 0
    if not terms:
        return Basis(Matrix(np.ones((n, 1))), [_CONSTANT], ["1"], ["term"])
    for factor in factors_of(terms):
        value = evaluate(factor, rows)
        if isinstance(value.column, pd.Categorical):
            if factor.is_column and is_whole:
                _check_text(value, factor.name)
            levels = values[factor.name] = with_missing_level(value.column, value.gap)
            if is_whole:
                check_levels(
                    [each for each in levels.labels if each != MISSING_LEVEL], n, factor.name
                )
            continue
        numbers = value.column.reshape(n, -1)
        cells += numbers.size
        check_size(0, cells, factor.name)
        if value.gap.any():
            if factor.name not in evaluate.fillers:
                evaluate.fillers[factor.name] = middling(numbers[~value.gap])
            numbers = np.where(np.isnan(numbers), evaluate.fillers[factor.name], numbers)
            flagged |= {
                name: gap[rows] for name, gap in evaluate.gaps(factor).items() if gap[rows].any()
            }
        values[factor.name] = _Numbers(numbers, value.suffixes)

    n_columns = cells = 0
    for term in terms:
        parts = [values[factor.name] for factor in term.factors]
        n_levels = math.prod(len(part.labels) for part in parts if isinstance(part, Levels))
        width = math.prod(len(part.suffixes) for part in parts if isinstance(part, _Numbers))
        n_columns += n_levels * width
        cells += n * width * (n_levels if n_levels <= _MOST_DENSE_LEVELS else 1)
        check_size(n_columns, cells, term.name)
    products = [_product(term, values) for term in terms]
    for name, gap in flagged.items():
        flag = _flag_name(name)
        products.append(_Product(flag, None, [gap[:, None].astype(np.float64)], [flag]))
    products.sort(key=lambda product: product.is_sparse)
    is_very_large = n >= _matrix.VERY_LARGE
    if is_very_large:
        values.clear()
        evaluate.forget_transforms()
    return _assemble(products, n, by_column=is_very_large or not is_whole)


def _flag_name(variable: str) -> str:
    return f"{variable}[{MISSING_LEVEL}]"


def with_missing_level(column: pd.Categorical, gap: Mask) -> Levels:
    factor = Levels.of(column[~gap] if gap.any() else column)
    if not gap.any():
        return factor
    codes = np.full(len(gap), len(factor.labels))
    codes[~gap] = factor.codes
    return Levels(codes, [*factor.labels, MISSING_LEVEL])


def _check_text(value: Value, name: str) -> None:
    """Check a column that becomes a factor without the formula saying so."""
    levels = pd.Categorical(value.column)
    declared = isinstance(getattr(value.original, "dtype", None), pd.CategoricalDtype)
    if not declared or len(levels.categories) > max(len(levels) / 5, 20):
        refuse_disguised_numbers(levels, name)
    if declared:
        warn_of_labelled_numbers(levels, name)


def check_size(n_columns: int, cells: int, term: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise FormulaError(
            f"With {term} the basis would have {n_columns:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. Group the factors' levels, or leave out the interaction."
        )
    if cells > MAX_CELLS:
        raise FormulaError(
            f"With {term} the basis would hold {cells:,} numbers, and the limit is {MAX_CELLS:,}. "
            "Use fewer terms or fewer rows."
        )


def _product(term: Term, values: Mapping[str, _Numbers | Levels]) -> _Product:
    factors, numbers = [], []
    choices: list[dict[str, str]] = [{}]
    for factor in term.factors:
        name, value = factor.name, values[factor.name]
        if isinstance(value, Levels):
            factors.append(Levels(value.codes, [f"{name}[{level}]" for level in value.labels]))
        else:
            numbers.append(value.values)
            choices = [{**c, name: name + suffix} for c in choices for suffix in value.suffixes]
    levels = Levels.crossed(factors, "\0") if factors else None
    names = []
    for chosen in choices:
        for combination in levels.labels if levels else [""]:
            pending = iter(combination.split("\0"))
            names.append(":".join(chosen.get(f.name) or next(pending) for f in term.factors))
    return _Product(term.name, levels, numbers, names)


def _assemble(products: list[_Product], n: int, by_column: bool) -> Basis:
    narrow = [product for product in products if not product.is_sparse]
    dense = np.empty(
        (n, sum(len(product.names) for product in narrow)), order="F" if by_column else "C"
    )

    def fill(rows: slice) -> None:
        # Stacking columns and then transposing the block is quicker than writing them in place.
        size = len(dense[rows])
        dense[rows] = np.concatenate([product.dense(rows, size).T for product in narrow]).T

    if by_column:
        stop = 0
        for product in narrow:
            start, stop = stop, stop + len(product.names)
            dense[:, start:stop] = product.dense(slice(None), n)
            product.numbers.clear()
    elif narrow:
        each_block(fill, *dense.shape)
    wide = [
        indicators(product.levels.codes, len(product.levels.labels), column)
        for product in products
        if product.is_sparse and product.levels
        for column in product.numeric(slice(None), n).T
    ]
    tail = sparse.csr_array(sparse.hstack(wide, format="csr")) if wide else None
    names = [name for product in products for name in product.names]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two basis columns would both be called {twice!r}. Rename one.")
    dense.flags.writeable = False
    terms = [product.term for product in products for _ in product.names]
    return Basis(Matrix(dense, tail), names, terms, ["term"] * len(names))
