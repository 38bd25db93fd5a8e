"""The text of a formula: its parts, its column names, and the habits that it brings from R."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import pandas as pd

from pymfb._base.errors import FormulaError
from pymfb._formula import dates

IN = "_in_"  # R's "a %in% b" is parsed as "a % _in_ % b".
_R_NAMES = {"is.na": "_is_na_", "as.numeric": "_as_numeric_", "as.integer": "_as_integer_"}
_STRING = r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    r"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<q>["'])(?P<quoted>.*?)(?P=q)\s*\)|"""
    + _STRING
    + r"|(?P<sign>\^|%in%|!(?!=)|\b(?:splines|stats|base|survival)::)"
    + r"|(?<![\w.])(?P<span>(?P<first>-?\d+) *: *(?P<last>-?\d+))(?![\w.])"
    + r"|(?<![\w.])(?P<name>[^\W\d]\w*(?:\.\w+)*)"
)
_R_SIGNS = {"^": "**", "%in%": f"% {IN} %", "!": "~"}
_SPAN = re.compile(r"_span_\((-?\d+), (-?\d+)\)")
_DATE_LEVEL = re.compile(r"\[(\d{4}(?:-\d\d|Q\d)[-\d:.+ ]*)\]")
_ALIAS = re.compile(r"\b_c(\d+)_\b")
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")
_MOST_EXPANDED = 300_000


class Aliases:
    """Stands a plain identifier in for each column, so that no name can trouble a parser."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.n_columns = len(self.names)
        self._position = {name: i for i, name in enumerate(self.names)}

    def alias(self, name: str) -> str:
        if name not in self._position:
            self._position[name] = len(self.names)
            self.names.append(name)
        return f"_c{self._position[name]}_"

    def hide(self, text: str) -> str:
        """Replace columns by aliases, and R's signs and names by ones that Python can parse."""
        return _TOKEN.sub(self._hide_token, " ".join(text.splitlines()))

    def used(self, code: str) -> dict[str, str]:
        """Map the aliases in `code` to their columns."""
        return {found[0]: self.names[int(found[1])] for found in _ALIAS.finditer(code)}

    def reveal(self, code: str) -> str:
        if _ALIAS.fullmatch(code):
            return self.used(code)[code]
        for name, hidden in (_R_NAMES | {"%in%": _R_SIGNS["%in%"]}).items():
            code = code.replace(hidden, name)
        code = _SPAN.sub(r"\1:\2", code)
        return _ALIAS.sub(lambda found: quote(self.names[int(found[1])]), code)

    def _hide_token(self, found: re.Match[str]) -> str:
        if found["sign"] == "!":
            before = without_strings(found.string[: found.start()])
            if before.count("(") == before.count(")"):
                raise FormulaError("Put '!' and what it negates inside I(), as in I(!is.na(x)).")
        if found["sign"]:
            return _R_SIGNS.get(found["sign"], "")
        if found["span"] and _takes_a_vector(found.string[: found.start()]):
            return f"_span_({found['first']}, {found['last']})"
        if found["string"] or found["span"]:
            return found[0]
        if not found["name"]:
            return self.alias(found["quoted"] if found["ticked"] is None else found["ticked"])
        parts, rest = found["name"].split("."), found.string[found.end() :].lstrip()
        if rest.startswith("=") and not rest.startswith("=="):
            return found[0].replace(".", "_")
        if found.string.startswith(("'", '"'), found.end()):  # a prefix, as in b"text"
            return found[0]
        called = rest.startswith("(")
        if called and (parts[0] == "np" or found[0] in _R_NAMES):
            return _R_NAMES.get(found[0], found[0])
        for end in range(len(parts) - called, 0, -1):
            if (name := ".".join(parts[:end])) in self._position:
                return ".".join([self.alias(name), *parts[end:]])
        return "factor" if found[0] == "as.factor" else found[0]


def _takes_a_vector(before: str) -> bool:
    """Say if ``1:5`` after this text is R's sequence, and not a slice or a dict's entry."""
    before = without_strings(before).rstrip()
    opened = []
    for char in before:
        if char in "([{":
            opened.append(char)
        elif char in ")]}" and opened:
            opened.pop()
    is_argument = opened[-1:] == ["("] and before.endswith(("(", ",", "="))
    return is_argument or before.endswith("%in%")


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def spelling(name: object) -> str:
    """Reduce a term's name to what matters, so that spacing and quoting make no difference.

    A level that is a date is reduced to its number of days, so that it can be named either way.
    """
    text = _DATE_LEVEL.sub(_as_days, str(name))
    return re.sub(r"[\s`]", "", text).replace("^", "**").replace('"', "'")


def _as_days(level: re.Match[str]) -> str:
    try:
        return f"[{dates.days(pd.Timestamp(level[1]))}]".replace(".0]", "]")
    except ValueError:
        return level[0]


def without_strings(code: str) -> str:
    return re.sub(_STRING, lambda found: "s" * len(found[0]), code)


def has_dot(code: str) -> bool:
    return bool(_DOT.search(without_strings(code)))


def is_one_call(code: str) -> bool:
    """Say if the code is a name and its arguments, with nothing after them."""
    return code.endswith(")") and bool(re.fullmatch(r"\w+\s*", _without_arguments(code, " ")))


def _operators(code: str) -> Iterator[tuple[int, int]]:
    """Yield the position and bracket depth of each character outside strings and calls."""
    masked = without_strings(code)
    opened: list[bool] = []
    for at, char in enumerate(masked):
        if char in "([{":
            opened.append(char != "(" or bool(re.search(r"\w\s*$", masked[max(0, at - 9) : at])))
        if not any(opened):
            yield at, len(opened)
        if char in ")]}":
            if not opened:
                raise FormulaError("The formula closes a bracket that it never opened.")
            opened.pop()
    if opened:
        raise FormulaError("The formula opens a bracket that it never closes.")


def split(code: str, separators: str) -> list[str]:
    """Split at any of the separators that stands outside all brackets. A power is none."""
    cuts = [at for at, char in enumerate(skeleton(code).replace("**", "^^")) if char in separators]
    return [code[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(code)], strict=True)]


def expand_dot(code: str, others: Sequence[str]) -> str:
    """Replace ``.`` by the sum of `others`."""
    dots = [at for at, _ in _operators(code) if _DOT.match(code, at)]
    for at in reversed(dots):
        code = f"{code[:at]}({' + '.join(others) or '1'}){code[at + 1 :]}"
    return code


@lru_cache(maxsize=64)  # One formula is asked this many times.
def _without_arguments(code: str, filler: str) -> str:
    skeleton = [filler] * len(code)
    for at, _ in _operators(code):
        skeleton[at] = code[at]
    return "".join(skeleton)


@lru_cache(maxsize=64)
def skeleton(code: str) -> str:
    """Blank out all that is inside brackets, and the brackets too."""
    outside = [" "] * len(code)
    for at, depth in _operators(code):
        if not depth:
            outside[at] = code[at]
    return "".join(outside)


def wrap_memberships(code: str) -> str:
    """Put ``a %in% b`` inside ``I()`` where it stands as a term."""
    operand = r"[\w.]+\0*"
    found = re.finditer(f"{operand} *% {IN} % *{operand}", _without_arguments(code, "\0"))
    for each in reversed(list(found)):
        code = f"{code[: each.start()]}I({code[each.start() : each.end()]}){code[each.end() :]}"
    return code


def chains(code: str) -> list[tuple[int, int]]:
    """Find the start and end of each term such as ``x.groupby(id).shift(1)`` or ``day.dt.year``."""
    found = re.finditer(
        r"(?<![\w.])[^\W\d]\w*\0*(?:\.[^\W\d]\w*\0*)+", _without_arguments(code, "\0")
    )
    return [each.span() for each in found]


def bare_names(code: str) -> list[str]:
    """List the names that stand alone as terms: not called, and not inside a call."""
    return re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*\0)", _without_arguments(code, "\0"))


def check_expansion(code: str, aliases: Aliases) -> None:
    """Refuse a bare power, which a parser drops in silence, and products too large to expand."""
    bare = _without_arguments(code, " ")
    for power in re.finditer(r"\*\*\s*(\d*)", bare):
        before = bare[: power.start()].rstrip()
        start, depth = len(before), 0
        while start and (depth or before[start - 1] not in "+-*:/("):
            start -= 1
            depth += (before[start] == ")") - (before[start] == "(")
        if not re.search(r"[+*/]", before[start:]):
            base = aliases.reveal(code[start : power.start()].strip())
            if not power[1]:
                raise FormulaError(
                    f"Among terms, '^' takes a whole number. To cross {base} with another "
                    "variable, join them with ':'. For a power, put it inside I()."
                )
            raise FormulaError(
                f"In a formula {base}^{power[1]} means {base} crossed with itself, which is just "
                f"{base}. Write I({base}^{power[1]}) for the power, or poly({base}, {power[1]})."
            )
        if (before[start:].count("+") + 1) ** min(int(power[1] or 1), 50) > _MOST_EXPANDED:
            raise FormulaError(_TOO_MANY)
    if any(piece.replace("**", "").count("*") > 11 for piece in split(bare, "+")):
        raise FormulaError(_TOO_MANY)


_TOO_MANY = (
    "The formula crosses so many terms that it would pass the limit on basis columns. Use a lower "
    "power, or name the interactions that matter."
)
