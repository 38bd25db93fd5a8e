"""Evaluate one expression of a formula to numbers or to levels."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from pymfb._errors import DataError, FormulaError, PymfbError, PymfbWarning, suggestion
from pymfb._matrix import Floats, Ints
from pymfb._study.columns import Column, clean, find, label, refuse_disguised_numbers
from pymfb._study.formula import Expression
from pymfb._study.operators import Rewriter, helpers
from pymfb._study.vocabulary import caller_names, vocabulary


@dataclass(frozen=True)
class Numbers:
    """Finite values of shape (n, m), and what each column adds to the expression's name."""

    values: Floats
    suffixes: list[str]


@dataclass(frozen=True)
class Levels:
    """A factor: each row's position in `labels`. Every label is used."""

    codes: Ints
    labels: list[str]

    @classmethod
    def of(cls, column: Column) -> Levels:
        codes, levels = pd.factorize(column, sort=True)
        return cls(codes.astype(np.int64), [label(level) for level in levels])

    @classmethod
    def crossed(cls, factors: list[Levels], separator: str) -> Levels:
        """Make a factor of the combinations that occur."""
        joint = factors[0]
        for other in factors[1:]:
            n = len(other.labels)
            codes, seen = pd.factorize(joint.codes * n + other.codes, sort=True)
            labels = [f"{joint.labels[c // n]}{separator}{other.labels[c % n]}" for c in seen]
            joint = cls(codes.astype(np.int64), labels)
        return joint


class Evaluator:
    """Runs expressions in the chosen engine. A transform keeps what it learnt on first use."""

    def __init__(self, engine: str, frame: pd.DataFrame) -> None:
        self.engine = engine
        self._frame = frame
        self._caller = caller_names()
        self._states: dict[str, dict[str, Any]] = {}

    def forget(self) -> None:
        self._states.clear()

    def __call__(self, expression: Expression, columns: Mapping[str, Column]) -> Numbers | Levels:
        suffixes = None
        if expression.is_column:
            result: Any = columns[expression.variables[0]]
        else:
            result, suffixes = self._run(expression, columns)
        if result.ndim == 1 and not isinstance(result, pd.Categorical) and result.dtype != float:
            result = clean(pd.Series(result), expression.name)
        if isinstance(result, pd.Categorical):
            _refuse_undefined(expression, int((result.codes < 0).sum()))
            return Levels.of(result)
        values = result.reshape(len(result), -1)
        if not np.abs(values).max() < 1e150:
            _refuse_undefined(expression, int((~(np.abs(values) < 1e150)).any(axis=1).sum()))
        if values.shape[1] == 1 and not suffixes:
            return Numbers(values, [""])
        return Numbers(values, [f"[{s}]" for s in suffixes or range(values.shape[1])])

    def _run(self, expression: Expression, columns: Mapping[str, Column]) -> tuple[Any, Any]:
        try:
            tree = ast.parse(expression.code, mode="eval")
        except SyntaxError as error:
            raise FormulaError(f"{expression.name} is not valid Python. Check it.") from error

        def has_dates() -> bool:
            return any(find(self._frame, name).dtype.kind == "M" for name in expression.variables)

        names = self._resolve(expression, tree) | helpers(expression.name, has_dates)
        for alias, name in expression.columns.items():
            names[alias] = pd.Series(columns[name], name=name, copy=True)
        state = self._states.setdefault(expression.name, {})
        try:
            code = ast.unparse(Rewriter().visit(tree))
            with np.errstate(all="ignore"):
                if self.engine == "patsy":
                    result = _patsy_eval(code, names, state)
                else:
                    result = stateful_eval(code, names, None, state, None)
            result, suffixes = _unwrap(result)
        except (PymfbError, PymfbWarning):
            raise
        except Exception as error:
            for name in expression.variables:
                text = columns[name]
                if isinstance(text, pd.Categorical) and text.categories.dtype.kind not in "iuf":
                    refuse_disguised_numbers(text, name)
            hint = " In a formula a date is a number of days; add its year or month as a column."
            reason = str(error).strip().split("\n")[0].rstrip(".")
            raise FormulaError(
                f"{expression.name} cannot be computed: {reason}.{hint * has_dates()}"
            ) from error
        if result.ndim not in (1, 2) or len(result) != len(columns[expression.variables[0]]):
            raise FormulaError(
                f"{expression.name} does not give one value for each row. Use a function that does."
            )
        return result, suffixes

    def _resolve(self, expression: Expression, tree: ast.AST) -> dict[str, Any]:
        """Look up the names that are not columns. None of them may stand in for a column."""
        known = vocabulary(self.engine)
        nodes = list(ast.walk(tree))
        called = {n.func.id for n in nodes if isinstance(n, ast.Call) and type(n.func) is ast.Name}
        bound = {n.arg for n in nodes if isinstance(n, ast.arg)} | set(expression.columns)
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
        names: dict[str, Any] = {}
        for name in [n.id for n in nodes if isinstance(n, ast.Name) and n.id not in bound]:
            own = self._caller.get(name)
            is_code = callable(own) or isinstance(own, ModuleType)
            if is_code and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
                names[name] = own
            elif name in known or (name in called and hasattr(builtins, name)):
                names[name] = known.get(name, getattr(builtins, name, None))
            elif name in called:
                raise FormulaError(
                    f"{expression.name} calls {name!r}, which is not a known function under "
                    f"engine={self.engine!r}. Define it, or use np. {suggestion(name, known)}"
                )
            elif (
                name in self._caller and name not in _in_place_of_data(tree) and self._is_short(own)
            ):
                names[name] = own
            elif name in ("int", "float", "str", "bool"):
                names[name] = getattr(builtins, name)
            else:
                yours = " Your own variable is not used in its place: add it to the data."
                advice = suggestion(name, self._frame.columns) + yours * (name in self._caller)
                raise FormulaError(f"The data has no column {name!r}. {advice}")
        if not expression.columns:
            raise FormulaError(f"{expression.name} uses no column of the data. Take it out.")
        return names

    def _is_short(self, value: Any) -> bool:
        """Tell a degree, a cut-off or some knots from a column's worth of values."""
        is_long = np.ndim(value) > 0 and isinstance(value, Sized) and len(value) >= len(self._frame)
        return not is_long and not isinstance(value, pd.Series | pd.DataFrame)


def _in_place_of_data(tree: ast.AST) -> set[str]:
    """Find the names that stand where a column could: not a later argument, power or cut-off."""
    settings: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            is_method = isinstance(node.func, ast.Attribute) and "_c" in ast.unparse(node.func)
            settings += [*node.args[0 if is_method else 1 :], *node.keywords]
        elif isinstance(node, ast.Compare):
            settings += node.comparators
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            settings.append(node.right)
    inside = {node for setting in settings for node in ast.walk(setting)}
    return {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in inside}


def _patsy_eval(code: str, names: dict[str, Any], state: dict[str, Any]) -> Any:
    import patsy

    factor = patsy.EvalFactor(code)
    if not state:
        for step in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([names]))):
            factor.memorize_chunk(state, step, names)
            factor.memorize_finish(state, step)
    return factor.eval(state, names)


def _unwrap(result: Any) -> tuple[Any, Any]:
    """Reduce what a transform returns to an array or a Categorical, and its column names."""
    suffixes = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = pd.DataFrame({key: np.asarray(value) for key, value in result.items()})
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.is_monotonic_increasing:
        raise ValueError("it changes the order of the rows")
    if isinstance(result, pd.DataFrame):
        return result.to_numpy(dtype=np.float64), list(result.columns)
    if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(result), None
    result = np.asarray(result)
    return (result.astype(np.float64, copy=False) if result.ndim == 2 else result), suffixes


def _refuse_undefined(expression: Expression, n_rows: int) -> None:
    if n_rows:
        raise DataError(
            f"{expression.name} is infinite or undefined in {n_rows:,} of the rows, as log(0) or a "
            "division by zero would be. Correct or remove those rows, or use a transform that is "
            "defined for them, such as log1p."
        )
