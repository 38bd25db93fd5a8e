"""Comparisons and logic inside a formula, with the meaning that a researcher expects.

Left to NumPy, comparing with NaN, with a misspelt level or with a date is quietly False, adding two
comparisons means "or", and ``&`` binds tighter than ``>``.
"""

from __future__ import annotations

import ast
import datetime
import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._errors import listing, warn
from pymfb._study.columns import clean, label, refuse_disguised_numbers, warn_of_respellings

_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


class Rewriter(ast.NodeTransformer):
    """Routes an expression's operators through the functions of `helpers`."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1 or any(map(_is_logic, [node.left, *node.comparators])):
            raise ValueError("put each comparison in brackets, as in (a > 0) & (b > 0)")
        self.generic_visit(node)
        if name := _COMPARISONS.get(type(node.ops[0])):
            return _call("_compare", ast.Constant(name), node.left, node.comparators[0])
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if _is_logic(node):
            node.left, node.right = _call("_truth", node.left), _call("_truth", node.right)
        elif isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = _call("_truth", node.operand)
        return node


def helpers(expression: str, has_dates: Callable[[], bool]) -> dict[str, Callable[..., Any]]:
    def compare(name: str, left: Any, right: Any) -> Any:
        left, right = _checked(left, right, has_dates), _checked(right, left, has_dates)
        result = getattr(operator, name)(left, right)
        if np.ndim(result) and np.ptp(np.asarray(result, dtype=int)) == 0:
            warn(f"A comparison in {expression} is {np.asarray(result).flat[0]} in every row.")
        return result

    return {"_compare": compare, "_truth": _truth}


def _checked(value: Any, other: Any, has_dates: Callable[[], bool]) -> Any:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        factor = pd.Categorical(value)
        if factor.categories.dtype.kind in "iuf" and isinstance(other, Real):
            return value.astype(float)
        if isinstance(other, Real):
            refuse_disguised_numbers(factor, value.name)
            raise ValueError(
                f"it compares a number with text, such as {listing(factor.categories, 3)}"
            )
        warn_of_respellings([label(level) for level in factor.categories], value.name)
    elif isinstance(value, str | datetime.date | np.datetime64) and _is_numeric(other):
        if not has_dates():
            raise ValueError(f"it compares numbers with {value!r}")
        return clean(pd.Series([pd.Timestamp(value)]), "date")[0]
    elif _is_numeric(value) and (n := int(np.isnan(np.asarray(value, dtype=float)).sum())):
        raise ValueError(f"it compares a value that is undefined in {n:,} rows, as log(-1) is")
    return value


def _truth(value: Any) -> Any:
    if not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ need true or false values, such as (a > 0)")
    return value == 1


def _is_numeric(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("f", "i")


def _is_logic(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
