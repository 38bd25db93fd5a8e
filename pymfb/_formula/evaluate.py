"""Evaluate an expression as pandas would on the user's own columns, and convert only its result."""

import ast
import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, Code, warn
from pymfb._base.errors import DataError, FormulaError, PymfbError, PymfbWarning
from pymfb._base.matrix import Floats, Mask
from pymfb._base.words import say, variable
from pymfb._formula import dates
from pymfb._formula.columns import (
    Column,
    clean,
    find,
    first_line,
    is_missing,
    label,
    native,
    with_name,
)
from pymfb._formula.names import caller_names, resolve
from pymfb._formula.operators import gaps_of
from pymfb._formula.parse import Expression
from pymfb._formula.rewrite import rewritten
from pymfb._formula.run import Run
from pymfb._formula.text import refuse_disguised_numbers, warn_of_respellings

_LARGEST = 1e150  # Its square is still finite.


@dataclass(frozen=True)
class Value:
    """What an expression gave.

    Attributes
    ----------
    column : Categorical, or array of shape (n,) or (n, m)
    suffixes : list of str
        What each of its columns adds to the expression's name.
    gap : array, shape (n,)
        The rows that lack a value. A transform may have filled them.
    original : Series or None
        A single column before it was converted, from which dates get their labels.
    """

    column: Column
    suffixes: list[str]
    gap: Mask
    original: pd.Series | None

    def take(self, rows: Mask) -> Value:
        if rows.all():
            return self
        original = None if self.original is None else self.original[rows]
        return replace(self, column=self.column[rows], gap=self.gap[rows], original=original)


@dataclass(frozen=True)
class _Attempt:
    """A value for every row, whether its transforms were fitted, and the error for bad rows."""

    value: Value
    has_transforms: bool
    undefined: Mask
    error: type[PymfbError]


class Evaluator:
    """Runs expressions on all rows of a frame. Only transforms depend on which rows are used."""

    def __init__(self, engine: str, frame: pd.DataFrame) -> None:
        self.engine, self.frame = engine, frame
        self.fillers: dict[str, Floats] = {}  # What stands in each expression's gaps.
        self._caller = caller_names()
        self._states: dict[str, dict[Any, Any]] = {}
        self._first: dict[str, _Attempt] = {}
        self._frozen = False

    def frozen_on(self, frame: pd.DataFrame) -> Evaluator:
        """Give an evaluator for other rows, with the transforms as they were last fitted."""
        other = copy.copy(self)
        other.frame, other._first, other._frozen = frame, {}, True
        return other

    def forget_transforms(self) -> None:
        """Let go of the transforms' values, which are computed again if they are wanted."""
        self._first = {name: own for name, own in self._first.items() if not own.has_transforms}

    def unfitted_on(self, frame: pd.DataFrame) -> Evaluator:
        other = Evaluator(self.engine, frame)
        other._caller = self._caller
        return other

    def portable(self, expressions: list[Expression]) -> Evaluator:
        """Give a frozen evaluator with no rows, and only the caller's names that it will need."""
        trees = [ast.parse(expression.code) for expression in expressions]
        used = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
        other, caller = self.frozen_on(self.frame[:0]), caller_names()
        kept = self._caller if self._frozen else {}
        other._caller = {**{name: caller[name] for name in used if name in caller}, **kept}
        return other

    def constant(self, code: str) -> Any:
        """Evaluate a setting of a transform, such as its degree."""
        tree = ast.parse(f"c(0, {code})", mode="eval")
        names = resolve(code, tree, set(), self.engine, self._caller, self.frame)
        return eval(code, names)

    def state_of(self, expression: Expression) -> dict[Any, Any]:
        """Give what the outermost transform has learned, to be read or changed."""
        return self._states[expression.name].setdefault(0, {})

    def state_on(self, expression: Expression, frame: pd.DataFrame) -> dict[Any, Any]:
        other = self.unfitted_on(frame)
        other(expression, np.ones(len(frame), dtype=bool))
        return other.state_of(expression)

    def fill(self, expression: Expression, value: float, is_argument: bool) -> None:
        """Set what fills the gaps of an expression, or of its outermost transform's argument."""
        if is_argument:
            self._states[expression.name][0, 0] = value
        else:
            self.fillers[expression.name] = np.array([value])

    def gaps(self, expression: Expression) -> dict[str, Mask]:
        """Mark the rows that lack a value, under the names of the columns at fault if any are."""
        if expression.parts:
            return {name: gap for part in expression.parts for name, gap in self.gaps(part).items()}
        gap = self._on_all_rows(expression).value.gap
        if not gap.any():
            return {}
        if expression.is_column:
            return {expression.variables[0]: gap}
        own = {
            name: self.gaps(Expression.of_column(name)).get(name) for name in expression.variables
        }
        blamed = {name: each for name, each in own.items() if each is not None and gap[each].all()}
        is_explained = blamed and np.array_equal(np.any(list(blamed.values()), axis=0), gap)
        return blamed if is_explained else {expression.name: gap}

    def __call__(self, expression: Expression, rows: Mask) -> Value:
        """Give the expression's value in `rows`, with its transforms fitted to them."""
        attempt = self._on_all_rows(expression)
        if attempt.has_transforms and (attempt.value.gap.any() or not rows.all()):
            attempt = self._attempt(expression, rows, fill=True)
        if n := int((attempt.undefined & rows).sum()):
            raise attempt.error(
                f"{expression.name} is infinite or undefined in {n:,} of the rows, as log(0) or a "
                "division by zero would be. Correct or remove those rows, or use a transform that "
                "is defined for them, such as log1p."
            )
        return attempt.value.take(rows)

    def _on_all_rows(self, expression: Expression) -> _Attempt:
        if expression.name not in self._first:
            rows = np.ones(len(self.frame), dtype=bool)
            self._first[expression.name] = self._attempt(expression, rows, fill=False)
        return self._first[expression.name]

    def _attempt(self, expression: Expression, rows: Mask, fill: bool) -> _Attempt:
        columns = {
            alias: with_name(native(find(self.frame, name)), name)
            for alias, name in expression.columns.items()
        }
        if not self._frozen or expression.name not in self._states:
            self._states[expression.name] = {}
        has_dates = any(map(dates.kind_of, columns.values()))
        run = Run(self.frame.index, rows, fill, self._states[expression.name], has_dates)
        if expression.is_column:
            result, suffixes = columns[expression.code], None
        else:
            result, suffixes = self._run(expression, columns, run)
            if not fill and not self._frozen:
                _warn_of_conditions(expression.name, run)
                _warn_of_functions(expression.name, run, result)

        if result.ndim == 1:
            original, column = result, clean(result, expression.name)
        else:
            original, column = None, result
        width = 1 if original is not None else result.shape[1]
        labels = [f"[{s}]" for s in suffixes or range(width)] if suffixes or width > 1 else [""]
        empty, infinite = _empty_and_infinite(column)
        undefined = infinite | (empty & run.undefined)
        value = Value(column, labels, (empty & ~undefined) | run.filled, original)
        error = FormulaError if run.passed_on else DataError
        return _Attempt(value, bool(self._states[expression.name]), undefined, error)

    def _run(
        self, expression: Expression, columns: dict[str, pd.Series], run: Run
    ) -> tuple[Any, Any]:
        try:
            tree = ast.parse(expression.code, mode="eval")
        except SyntaxError as error:
            raise FormulaError(f"{expression.name} is not valid Python. Check it.") from error
        names = resolve(expression.name, tree, set(columns), self.engine, self._caller, self.frame)
        if not columns:
            raise FormulaError(f"{expression.name} uses no column of the data. Take it out.")
        names |= {alias: column.copy() for alias, column in columns.items()}
        try:
            with np.errstate(all="ignore"):
                result, suffixes = _unwrap(
                    run.aligned(eval(rewritten(tree), names | {"_run": run}))
                )
        except PymfbError, PymfbWarning, MemoryError:
            raise
        except Exception as error:
            for column in columns.values():
                text = clean(column, column.name)
                if isinstance(text, pd.Categorical) and text.categories.dtype.kind not in "iuf":
                    refuse_disguised_numbers(text, column.name)
            reason = first_line(error)
            raise FormulaError(f"{expression.name} cannot be computed: {reason}.") from error
        if result.ndim not in (1, 2) or len(result) != len(self.frame):
            raise FormulaError(
                f"{expression.name} does not give one value for each row. Use a function that does."
            )
        return result, suffixes


def _unwrap(result: Any) -> tuple[Any, Any]:
    """Reduce what an expression returns to a Series or a matrix, and its column names."""
    suffixes = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = pd.DataFrame({key: np.asarray(value) for key, value in result.items()})
    if isinstance(result, pd.DataFrame):
        return result.to_numpy(dtype=np.float64, na_value=np.nan), list(result.columns)
    if np.ndim(result) == 1:
        return native(pd.Series(result)), None
    result = np.asarray(result)
    return (result.astype(np.float64, copy=False) if result.ndim == 2 else result), suffixes


def _empty_and_infinite(column: Column) -> tuple[Mask, Mask]:
    none = np.zeros(len(column), dtype=bool)
    if isinstance(column, pd.Categorical):
        return is_missing(column), none
    if column.min() > -_LARGEST and column.max() < _LARGEST:
        return none, none
    values = column.reshape(len(column), -1)
    empty, infinite = np.isnan(values), np.abs(values) >= _LARGEST
    return np.asarray(empty.any(axis=1)), np.asarray(infinite.any(axis=1))


def _warn_of_functions(name: str, run: Run, result: Any) -> None:
    """Report the gaps that a user's function filled or made, where they reach the result."""
    if not (run.supplied | run.refused | run.lost).any():
        return
    gap = gaps_of(result)
    reports: list[tuple[Code, Mask, str, str]] = [
        (
            "filled_rows",
            run.supplied & ~gap,
            "was given a value in {rows} in which an input was missing",
            "Check that your function is meant to fill them, or have it return a missing value.",
        ),
        (
            "formula",
            run.refused & gap,
            "was treated as missing in {rows} in which an input was missing",
            "To keep the value that your function gives there, fill its input first, with fillna.",
        ),
        (
            "formula",
            run.lost & gap,
            "had no value in {rows} in which its inputs were present",
            "Check that your function is meant to return a missing value there.",
        ),
    ]
    for code, rows, what, advice in reports:
        if rows.any():
            counted = say("{some:,} of {n:,} rows", some=rows.sum(), n=len(gap))
            finding = variable(name) + " " + say(what, rows=counted) + "."
            warn(Caution(code, finding, advice))


def _warn_of_conditions(name: str, run: Run) -> None:
    for result, compared in run.conditions:
        if result.nunique() == 1:
            finding = say(
                "A comparison in {name} is {value} in every row.",
                name=variable(name),
                value=str(result.dropna().iloc[0]),
            )
            advice = "Check its values against the column's: their spelling, type and units."
            warn(Caution("formula", finding, advice))
        for side in compared:
            if isinstance(side, pd.Series) and side.dtype.kind in "OU" and side.name:
                warn_of_respellings([label(level) for level in side.dropna().unique()], side.name)
