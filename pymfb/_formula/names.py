"""Look up the names in an expression that are not columns. None may stand in for a column."""

import ast
import builtins
import inspect
from collections import ChainMap
from collections.abc import Mapping, Sized
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import FormulaError, suggestion
from pymfb._formula.advice import unknown_function
from pymfb._formula.syntax import IN
from pymfb._formula.vocabulary import R_CONSTANTS, R_FUNCTIONS, vocabulary


def caller_names() -> Mapping[str, Any]:
    """Find the variables of the nearest calling code that is not pymfb's."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymfb."):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def resolve(
    text: str,
    tree: ast.AST,
    columns: set[str],
    engine: str,
    caller: Mapping[str, Any],
    frame: pd.DataFrame,
) -> dict[str, Any]:
    """Give the value of each name in the expression `text`, other than its `columns`."""
    known, nodes = vocabulary(engine), list(ast.walk(tree))
    called = {n.func.id for n in nodes if isinstance(n, ast.Call) and type(n.func) is ast.Name}
    keywords = {getattr(n.value, "id", "") for n in nodes if isinstance(n, ast.keyword)}
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)} | columns | {IN}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
    as_data = _in_place_of_data(tree)
    names: dict[str, Any] = {}
    for name in [n.id for n in nodes if isinstance(n, ast.Name) and n.id not in bound]:
        own = caller.get(name)
        is_code = callable(own) or isinstance(own, ModuleType)
        if is_code and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
            names[name] = own
        elif name in known:
            names[name] = known[name]
        elif name in called:
            names[name] = R_FUNCTIONS.get(name) or getattr(builtins, name, None)
            if names[name] is None:
                raise FormulaError(
                    f"{text} calls {name!r}, which is not a known function under "
                    f"engine={engine!r}. {unknown_function(name, [*known, *R_FUNCTIONS])}"
                )
        elif name in caller and name not in as_data and _is_short(own, len(frame)):
            names[name] = own
        elif (
            name in R_CONSTANTS and name not in as_data and (name in keywords or name not in caller)
        ):
            names[name] = R_CONSTANTS[name]
        elif name in ("int", "float", "str", "bool", "pd"):
            names[name] = getattr(builtins, name, pd)
        else:
            advice = suggestion(name, frame.columns)
            if name in caller:
                advice += " Your own variable is not used in its place: add it to the data."
            raise FormulaError(f"The data has no column {name!r}. {advice}")
    return names


def _is_short(value: Any, n_rows: int) -> bool:
    """Tell a degree, a cut-off or some knots from a column's worth of values."""
    is_long = np.ndim(value) > 0 and isinstance(value, Sized) and len(value) >= n_rows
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
        elif isinstance(node, ast.BinOp):
            after_in = getattr(getattr(node.left, "right", None), "id", None) == IN
            if after_in or isinstance(node.op, ast.Pow):
                settings.append(node.right)
    inside = {node for setting in settings for node in ast.walk(setting)}
    return {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in inside}
