"""Route each operator, call and attribute of an expression through a `Run`, named ``_run``."""

import ast
import itertools
import re
from types import CodeType

from pymfb._formula.foreign import as_text
from pymfb._formula.syntax import IN

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
}
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_LOGIC = {ast.BitAnd: "and_", ast.And: "and_", ast.BitOr: "or_", ast.Or: "or_"}
_COLUMN = re.compile(r"\b_c\d+_\b")
_ACCESSORS = ("cat", "dt", "str")


def rewritten(tree: ast.Expression) -> CodeType:
    return compile(ast.fix_missing_locations(_Rewriter().visit(tree)), "<formula>", "eval")


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._sites = itertools.count()

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        return node  # Code for single values is plain Python.

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return ast.Constant(as_text(node.value))  # A column of bytes has been read as text too.

    def visit_ListComp(self, node: ast.AST) -> ast.AST:
        """Treat a loop over columns as a call of a function of the user's."""
        columns = ", ".join(sorted(set(_COLUMN.findall(code := ast.unparse(node)))))
        if not columns:
            return node
        return self.visit(ast.parse(f"(lambda {columns}: {code})({columns})", mode="eval").body)

    visit_GeneratorExp = visit_DictComp = visit_Lambda

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if len(sides) > 2 or any(isinstance(s, ast.BinOp) and type(s.op) in _LOGIC for s in sides):
            raise ValueError("put each comparison in brackets, as in (a > 0) & (b > 0)")
        self.generic_visit(node)
        left, right, operator = node.left, node.comparators[0], type(node.ops[0])
        if operator in _COMPARISONS:
            return _run("compare", ast.Constant(_COMPARISONS[operator]), left, right)
        if operator in (ast.In, ast.NotIn):
            member = _run("is_in", left, right)
            return member if operator is ast.In else _run("negate", member)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        inner = node.left
        if isinstance(inner, ast.BinOp) and getattr(inner.right, "id", None) == IN:
            values, wanted = inner.left, self.visit(node.right)
            if isinstance(values, ast.UnaryOp) and isinstance(values.op, ast.Invert):
                return _run("negate", _run("is_in", self.visit(values.operand), wanted))
            return _run("is_in", self.visit(values), wanted)
        self.generic_visit(node)
        for method, names in (("logic", _LOGIC), ("arithmetic", _ARITHMETIC)):
            if name := names.get(type(node.op)):
                return _run(method, ast.Constant(name), node.left, node.right)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        joined, *rest = (self.visit(value) for value in node.values)
        for value in rest:
            joined = _run("logic", ast.Constant(_LOGIC[type(node.op)]), joined, value)
        return joined

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert | ast.Not):
            return _run("negate", node.operand)
        if isinstance(node.op, ast.USub):
            return _run("arithmetic", ast.Constant("mul"), ast.Constant(-1), node.operand)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner, path = _split(node)
        return _run("attribute", self.visit(owner), ast.Constant(path))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        owner, path = _split(node.func) if isinstance(node.func, ast.Attribute) else (node.func, "")
        site = ast.Constant(next(self._sites))
        call = _run(
            "call", site, self.visit(owner), ast.Constant(path), *map(self.visit, node.args)
        )
        call.keywords = [self.visit(keyword) for keyword in node.keywords]
        return call


def _split(node: ast.Attribute) -> tuple[ast.expr, str]:
    """Part ``x.dt.year`` into ``x`` and ``"dt.year"``."""
    if isinstance(node.value, ast.Attribute) and node.value.attr in _ACCESSORS:
        return node.value.value, f"{node.value.attr}.{node.attr}"
    return node.value, node.attr


def _run(method: str, *arguments: ast.expr) -> ast.Call:
    function = ast.Attribute(ast.Name("_run", ast.Load()), method, ast.Load())
    return ast.Call(function, list(arguments), [])
