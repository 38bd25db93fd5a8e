"""Tables as plain cells, and numbers as people read them."""

from __future__ import annotations

import math
from dataclasses import dataclass


class Number(str):
    """A formatted number. Every other string in a table is text, and is escaped as text."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Rows whose first cell is their name. Without a header, each row is a name and a fact.

    A header cell may hold line breaks.
    """

    header: list[str] | None
    rows: list[list[str]]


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
