"""Turn a chunk of rows into arrays, in the same way wherever it lies."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.monitor import Monitor
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.rowwise import argument_of
from pymfb._formula.columns import Levels, categories, find, label
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Formula, factors_of, variables_of
from pymfb._match.finding.passes.blocks import Block
from pymfb._study import missing
from pymfb._study.basis import build_basis
from pymfb._study.sampling import checked_weights

_STAMPED_ROWS = 500


@dataclass(frozen=True)
class Stamp:
    """A chunk's length, and hashes of its `first` row and of `some` spread over it, in order."""

    length: int
    first: int
    some: int


def changed_rows() -> DataError:
    return DataError(
        "The rows are not those that were first read, or not in the same order. Either the data "
        "has changed, or a sample, shuffle or merge deals it anew each time. Write the frame to "
        "Parquet, or persist() it, and match that."
    )


@dataclass(frozen=True)
class Reader:
    """All that a worker needs. The basis columns' `names` and the levels' `arms` come last.

    So do the `stamps` of the chunks, by which a later pass knows that it has the same rows.
    """

    formula: Formula
    evaluator: Evaluator
    weights: str | None
    missing: str
    names: list[str] = field(default_factory=list)
    arms: dict[str, int] = field(default_factory=dict)
    stamps: dict[tuple[int, int], Stamp] = field(default_factory=dict)

    def __call__(self, chunk: Chunk) -> UsedRows:
        if self.stamps and self.stamps.get((chunk.partition, chunk.start)) != self.stamp(
            chunk.rows
        ):
            raise changed_rows()
        return UsedRows(self, chunk)

    @property
    def variables(self) -> list[str]:
        formula = self.formula
        return variables_of([*formula.outcomes, formula.treatment, *factors_of(formula.terms)])

    def stamp(self, rows: pd.DataFrame) -> Stamp:
        variables = self.variables
        names = [name for name in rows.columns if str(name) in variables]
        some = rows.iloc[:: 1 + len(rows) // _STAMPED_ROWS][sorted(names, key=str)]
        hashes = pd.util.hash_pandas_object(some, categorize=False).to_numpy()
        return Stamp(len(rows), int(hashes[0]), zlib.crc32(hashes.tobytes()))


class UsedRows:
    """A chunk's rows that are used, which are `kept` among those given."""

    def __init__(self, reader: Reader, chunk: Chunk) -> None:
        self.reader, self.chunk, formula = reader, chunk, reader.formula
        self.given = reader.evaluator.frozen_on(chunk.rows)
        self.all_weights = np.ones(len(chunk.rows))
        if reader.weights:
            self.all_weights = checked_weights(find(chunk.rows, reader.weights), chunk.rows)
        essential = [*formula.outcomes, formula.treatment]
        covariates = map(argument_of, factors_of(formula.terms))
        needed, others = (
            {name: gap for each in some for name, gap in self.given.gaps(each).items()}
            for some in (essential, covariates)
        )
        self.gaps = needed | others
        lost = (needed if reader.missing == "indicator" else self.gaps).values()
        self.kept: Mask = (self.all_weights > 0) & ~missing.any_gap(lost, len(chunk.rows))
        self.n = int(self.kept.sum())
        self.all = np.ones(self.n, dtype=bool)

    @cached_property
    def evaluate(self) -> Evaluator:
        return self.given if self.kept.all() else self.given.frozen_on(self.chunk.rows[self.kept])

    @cached_property
    def weights(self) -> Floats:
        return self.all_weights[self.kept]

    @cached_property
    def places(self) -> Ints:
        """Each row's position in its partition."""
        return self.chunk.start + np.flatnonzero(self.kept)

    def levels(self, rows: Mask) -> Levels:
        """Give the treatment's values in these of the rows given, as the data spells them."""
        return Levels.of(categories(self.given(self.reader.formula.treatment, rows).original))

    @cached_property
    def arm(self) -> Ints:
        value = self.given(self.reader.formula.treatment, self.kept)
        if (
            value.original is not None
            and value.original.dtype.kind in "biuf"
            and isinstance(value.column, np.ndarray)
        ):
            first = value.column[0]  # Numbers need no labels, but for one.
            arm = self.reader.arms[label(first)]
            return np.where(value.column == first, arm, 1 - arm)
        levels = self.levels(self.kept)
        return np.array([self.reader.arms[label] for label in levels.labels])[levels.codes]

    @cached_property
    def basis(self) -> Floats:
        """A column for each of the reader's names, even of a level that these rows lack."""
        own = build_basis(self.reader.formula.terms, self.evaluate, self.all, is_whole=False)
        values, names = (
            own.matrix.dense if own.matrix.sparse is None else own.matrix.to_array(),
            self.reader.names,
        )
        if own.names == names:
            return values
        if unknown := set(own.names) - set(names):
            raise DataError(
                f"The column {min(unknown)!r} arises in some rows only. Give the column one type "
                "in all partitions, or make the term a column of the frame first."
            )
        whole = np.zeros((self.n, len(names)), order="F")
        whole[:, pd.Index(names).get_indexer(own.names)] = values
        return whole

    @cached_property
    def block(self) -> Block:
        labels = self.evaluate.frame.index
        return Block(self.arm, self.weights, self.basis, labels, self.chunk.partition, self.places)


@dataclass(frozen=True)
class FrameBlocks:
    """A frame as the solver sees it."""

    passes: FramePasses
    reader: Reader

    @property
    def monitor(self) -> Monitor:
        return self.passes.monitor

    def total(self, stage: str, job: Callable[[Block], Any]) -> Any:
        return self.passes.total(stage, partial(_on_block, self.reader, job))


def _on_block(reader: Reader, job: Callable[[Block], Any], chunk: Chunk) -> Any:
    part = reader(chunk)
    return job(part.block) if part.n else None
