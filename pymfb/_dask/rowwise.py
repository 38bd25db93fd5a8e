"""Which expressions give the same value in a partition as in the whole frame."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymfb._base.errors import FormulaError
from pymfb._formula.parse import Expression
from pymfb._formula.syntax import IN

TRANSFORMS = ("poly", "bs", "ns", "quantiles", "center", "scale", "standardize")
_FUNCTIONS = {
    *"I C factor ifelse log log2 log10 log1p exp exp10 sqrt abs floor ceiling round".split(),
    *"pmin pmax c cut interaction _span_ _is_na_".split(),
}
_NUMPY = {"where", "clip", "round", "isin", "nan_to_num", "pi", "inf", "nan", "e"}
_METHODS = {
    *"fillna isna notna isnull notnull clip abs round between isin where mask str dt".split(),
    *"lower upper strip startswith endswith contains len slice".split(),
    *"year quarter month day hour dayofweek days total_seconds".split(),
}


def transform_of(expression: Expression) -> ast.Call | None:
    """Give the call, if the expression is a transform that must be fitted to all the rows."""
    tree = ast.parse(expression.code, mode="eval").body
    is_fitted = isinstance(tree, ast.Call) and tree.args and ast.unparse(tree.func) in TRANSFORMS
    return tree if is_fitted and isinstance(tree, ast.Call) else None


def argument_of(expression: Expression) -> Expression:
    """Give what a transform is applied to. Any other expression is its own argument."""
    call = transform_of(expression)
    if call is None:
        return expression
    code = ast.unparse(call.args[0])
    used = {alias: name for alias, name in expression.columns.items() if alias in code}
    name = re.sub(r"_c\d+_", lambda found: used[found[0]], code)
    return replace(expression, name=name, code=code, columns=used)


def check_rowwise(expression: Expression, caller: Mapping[str, Any], may_fit: bool) -> None:
    """Refuse whatever might look along the rows, but for one transform on the outside."""
    tree = ast.parse(expression.code, mode="eval").body
    fitted = transform_of(expression) if may_fit else None
    for node in ast.walk(tree):
        is_outer = fitted is not None and node is tree
        if culprit := _culprit(node, caller, is_outer):
            raise FormulaError(
                f"{expression.name} cannot be computed on a Dask frame, since {culprit} might give "
                "another value in each partition. Make it a column of the frame first, with "
                "assign(). A covariate can also be centred by center(x)."
            )


def _culprit(node: ast.AST, caller: Mapping[str, Any], is_outer: bool) -> str | None:
    if isinstance(node, ast.Lambda | ast.comprehension | ast.Subscript):
        return "a loop, a lambda or a subscript"
    if isinstance(node, ast.MatMult):
        return "a matrix product"
    if any(map(_has_column, _sets_in(node))):
        return "a column that is used as a list of values"
    if isinstance(node, ast.Attribute):
        if ast.unparse(node.value) == "np":
            is_safe = node.attr in _NUMPY or _is_elementwise(getattr(np, node.attr, None))
            return None if is_safe else f"np.{node.attr}"
        return None if node.attr in _METHODS else f".{node.attr}"
    if not isinstance(node, ast.Call):
        return None
    if any(keyword.arg in ("method", "limit") for keyword in node.keywords):
        return "filling from other rows"
    if not isinstance(node.func, ast.Name):
        return None
    name, own = node.func.id, caller.get(node.func.id)
    if callable(own) and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
        return None if _is_elementwise(own) else f"your function {name}"
    if name == "cut":
        breaks = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "breaks")]
        return (
            None
            if all(len(_items(each)) > 1 for each in breaks)
            else "cut without a list of breaks"
        )
    return None if name in _FUNCTIONS or is_outer else f"{name}()"


def _is_elementwise(function: object) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None


def _has_column(node: ast.expr) -> bool:
    return bool(re.search(r"_c\d+_", ast.unparse(node)))


def _items(node: ast.AST) -> list[ast.expr]:
    """Give the items of a list, or the ends of a span, in Python's or R's spelling."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("c", "_span_"):
        return node.args
    return node.elts if isinstance(node, ast.List | ast.Tuple | ast.Set) else []


def _sets_in(node: ast.AST) -> list[ast.expr]:
    """Give the parts of an operation that it reads whole, and not row by row."""
    if isinstance(node, ast.Compare):
        pairs = zip(node.ops, node.comparators, strict=True)
        return [right for sign, right in pairs if isinstance(sign, ast.In | ast.NotIn)]
    if isinstance(node, ast.BinOp) and ast.unparse(node.left).endswith(f"% {IN}"):
        return [node.right]
    if isinstance(node, ast.Call):
        name, named = ast.unparse(node.func), [keyword.value for keyword in node.keywords]
        if name in ("np.isin", "C", "factor", "cut", *TRANSFORMS):
            return [*node.args[1:], *named]
        if name.endswith(".isin"):
            return [*node.args, *named]
    return _items(node)
