"""Tables as plain cells, and numbers as people read them."""

import math
import textwrap
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import groupby

FLAG = "*"  # It follows a number that a note remarks on.
_LONGEST_WHOLE_WORD = 18  # in a heading. A longer one is broken.


class Number(str):
    """A formatted number, and its `value` in full. Every other string in a table is text."""

    value: float

    def __new__(cls, text: str, value: float = math.nan) -> Number:
        made = super().__new__(cls, text)
        made.value = float(value)
        return made


class Interval(Number):
    """Two numbers in one cell."""

    ends: tuple[str, str]

    @classmethod
    def of(cls, low: str, high: str) -> Interval:
        made = str.__new__(cls, f"[{low}, {high}]" if low or high else "")
        made.ends = low, high
        return made


class Marked(Number):
    """A number with its stars, or in parentheses."""

    before: str
    after: str

    @classmethod
    def of(cls, number: str, before: str = "", after: str = "") -> Marked:
        made = cls(f"{before}{number}{after}" if number else "", getattr(number, "value", math.nan))
        made.before, made.after = before, after
        return made


class Renamed(str):
    """The name of a row for programs. People read it as `printed`."""

    printed: str


def printed_as(name: str, text: str) -> str:
    made = (_RenamedIndented if isinstance(name, Indented) else Renamed)(name)
    made.printed = Indented(text) if isinstance(name, Indented) else text
    return made


class Wrapped(str):
    """A heading that was broken into lines, and its `whole` text."""

    whole: str

    @classmethod
    def of(cls, text: str, width: int) -> Wrapped:
        longest = min(max(map(len, text.split()), default=0), _LONGEST_WHOLE_WORD)
        made = cls("\n".join(textwrap.wrap(text, max(width, longest))))
        made.whole = text
        return made


class Indented(str):
    """The name of a row that belongs to the heading above it."""

    __slots__ = ()


class _RenamedIndented(Renamed, Indented):
    pass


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

    A header cell may hold line breaks. `spans` gives each column the title of its group. If the
    table is one of several alike, its header starts with the name of its `part`. The columns
    `unprinted` are blank, and are kept only in the formats that programs read.
    """

    header: list[str] | None
    rows: list[list[str]]
    spans: list[str] = field(default_factory=list)
    part: str = ""
    is_main: bool = False
    unprinted: tuple[int, ...] = ()
    is_centred: bool = False

    def printed(self) -> Table:
        named = [[getattr(name, "printed", name), *cells] for name, *cells in self.rows]
        if not (self.header and self.unprinted):
            return replace(self, rows=named)
        header, spans, *rows = (
            [cell for k, cell in enumerate(row) if k not in self.unprinted]
            for row in [self.header, self.spans, *named]
        )
        return replace(self, header=header, rows=rows, spans=spans, unprinted=())

    def runs(self) -> list[tuple[str, int]]:
        """Give each group's title and its number of columns."""
        return [(title, len(list(run))) for title, run in groupby(self.spans)]

    def only(self, columns: range) -> Table:
        """Keep the names and these columns, without the rows that are then blank."""
        header, spans, *rows = (
            row[:1] + row[columns.start : columns.stop]
            for row in [self.header or [], self.spans, *self.rows]
        )
        kept: list[list[str]] = []
        has_rows_below = False
        for row in reversed(rows):
            is_indented = isinstance(row[0], Indented)
            if any(row[1:]) or (has_rows_below and not is_indented):
                kept.append(row)
                has_rows_below = is_indented
        return Table(header, kept[::-1] or rows, spans, is_centred=self.is_centred)

    def flattened(self) -> Table:
        """Put the first word of each column's group into its own header."""
        if not (self.header and self.spans):
            return self
        pairs = zip(self.header, self.spans, strict=True)
        return Table([f"{a}\n{b.split()[0].lower()}" if b else a for a, b in pairs], self.rows)


def fixed(value: float, decimals: int) -> Number:
    if not math.isfinite(value):
        return Number("" if math.isnan(value) else str(value), value)
    if abs(value) >= 1e10:
        return significant(value, decimals + 1)
    return Number(f"{value:z,.{decimals}f}", value)


def significant(value: float, digits: int) -> Number:
    """Show `digits` significant digits, and every digit before the point."""
    if value == 0 or not math.isfinite(value):
        return fixed(value, 0)
    if not 1e-4 <= abs(value) < 1e10:
        return Number(f"{value:.{digits - 1}e}", value)
    return fixed(value, _decimals(value, digits))


def brief(value: float, digits: int = 3) -> str:
    """Like `significant`, without trailing zeros: for a number inside a sentence."""
    return significant(value, digits) if abs(value) >= 10**digits else f"{value:z.{digits}g}"


def rounded_up(limit: float) -> str:
    """Give a limit that holds: as it is if three digits suffice, and else rounded up to two."""
    if math.isclose(float(f"{limit:.3g}"), limit, rel_tol=1e-12):
        return brief(limit)
    step = 10.0 ** (math.floor(math.log10(limit)) - 1)
    return brief(math.ceil(limit / step) * step)


def confidence_level(alpha: float) -> str:
    """Give an interval's level as it was asked for: 99.5% is not 100%."""
    return f"{(100 * _complement(alpha)).normalize():f}%"


def tail_shares(alpha: float) -> tuple[str, str]:
    """Give the shares of a distribution that lie below an interval's two ends."""
    return f"{alpha / 2:g}", f"{_complement(alpha / 2):f}"


def _complement(share: float) -> Decimal:
    """Take from one, to six digits of the smaller part. That hides the round-off in 1 - 0.95."""
    return 1 - Decimal(f"{share:g}") if share < 0.5 else Decimal(f"{1 - share:g}")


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
    return Number(f"<{least:.{decimals}f}", value) if value < least else fixed(value, decimals)


def _decimals(value: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(value))))
