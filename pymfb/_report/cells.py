"""Tables as plain cells, and numbers as people read them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import groupby


class Number(str):
    """A formatted number. Every other string in a table is text, and is escaped as text."""

    __slots__ = ()


class Indented(str):
    """The name of a row that belongs to the heading above it."""

    __slots__ = ()


class Advised(str):
    """Words fit for a paper, and the `advice` that follows them on the programmer's screen."""

    advice: str

    def __new__(cls, text: str, advice: str = "") -> Advised:
        made = super().__new__(cls, text)
        made.advice = advice
        return made


def advised(text: str) -> str:
    return f"{text} {text.advice}".strip() if isinstance(text, Advised) else text


@dataclass(frozen=True)
class Table:
    """Rows whose first cell is their name. Without a header, each row is a name and a fact.

    A header cell may hold line breaks. `spans` gives each column the title of its group.
    """

    header: list[str] | None
    rows: list[list[str]]
    spans: list[str] = field(default_factory=list)

    def runs(self) -> list[tuple[str, int]]:
        """Give each group's title and its number of columns."""
        return [(title, len(list(run))) for title, run in groupby(self.spans)]

    def only(self, columns: range) -> Table:
        """Keep the names, and these columns."""
        header, spans, *rows = (
            row[:1] + row[columns.start : columns.stop]
            for row in [self.header or [], self.spans, *self.rows]
        )
        return Table(header, rows, spans)

    def flattened(self) -> Table:
        """Put the first word of each column's group into its own header."""
        if not (self.header and self.spans):
            return self
        pairs = zip(self.header, self.spans, strict=True)
        return Table([f"{a}\n{b.split()[0].lower()}" if b else a for a, b in pairs], self.rows)


def fixed(value: float, decimals: int) -> Number:
    if not math.isfinite(value):
        return Number("" if math.isnan(value) else str(value))
    if abs(value) >= 1e10:
        return significant(value, decimals + 1)
    return Number(f"{value:z,.{decimals}f}")


def significant(value: float, digits: int) -> Number:
    """Show `digits` significant digits, and every digit before the point."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, 0)
    if not 1e-4 <= abs(value) < 1e10:
        return Number(f"{value:.{digits - 1}e}")
    return fixed(value, _decimals(value, digits))


def brief(value: float, digits: int = 3) -> str:
    """Like `significant`, without trailing zeros: for a number inside a sentence."""
    return significant(value, digits) if abs(value) >= 10**digits else f"{value:z.{digits}g}"


def alike(values: list[float], digits: int, finest: float = 0.0) -> list[Number]:
    """Format values to common decimals, enough also to show two digits of `finest`."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    if not 1e-4 <= largest < 1e10:
        return [significant(value, digits) for value in values]
    decimals = _decimals(largest, digits)
    if finest > 0:
        decimals = max(decimals, min(_decimals(finest, min(digits, 2)), decimals + 4))
    return [fixed(value, decimals) for value in values]


def p_value(value: float, decimals: int) -> Number:
    least = 10.0**-decimals
    return Number(f"<{least:.{decimals}f}") if value < least else fixed(value, decimals)


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))
