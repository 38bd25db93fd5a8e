"""Sentences that remember their variables and figures, and are worded last.

`say` fills a template, as `logging` does, but keeps each value apart from our own words. Labels
then replace only variables, and sentences that differ only in their figures merge into ranges.
Nothing reads a finished sentence, and only templates in our source are ever parsed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from string import Formatter
from typing import SupportsFloat

type Label = Callable[[str], str]


@dataclass(frozen=True)
class Mention:
    """The `name` of a variable, term or subgroup, and how it is `shown` if it has no label."""

    name: str
    shown: str

    def text(self, label: Label | None) -> str:
        own = label(self.name) if label else self.name
        return self.shown if own == self.name else own


@dataclass(frozen=True)
class Figure:
    """A range of numbers, as they are printed. The ends of a single number are the same."""

    low: str
    high: str

    def text(self, label: Label | None) -> str:
        if self.low == self.high:
            return self.low
        return self.low + (" to " if "-" in self.low else "\N{EN DASH}") + self.high


type Piece = str | Mention | Figure


@dataclass(frozen=True)
class Words:
    """Fixed text, variables and figures, in order. Add them to one another, or to plain text."""

    pieces: tuple[Piece, ...] = ()

    @classmethod
    def of(cls, *parts: Words | Piece) -> Words:
        """Put parts end to end. Text is joined up, so that equal sentences have equal pieces."""
        pieces: list[Piece] = []
        for part in parts:
            for piece in part.pieces if isinstance(part, Words) else (part,):
                if isinstance(piece, str) and pieces and isinstance(pieces[-1], str):
                    pieces[-1] += piece
                elif piece:
                    pieces.append(str(piece) if isinstance(piece, str) else piece)
        return cls(tuple(pieces))

    def text(self, label: Label | None = None) -> str:
        return "".join(each if isinstance(each, str) else each.text(label) for each in self.pieces)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.name for each in self.pieces if isinstance(each, Mention)))

    @property
    def form(self) -> tuple[Piece | None, ...]:
        """Everything but the figures. Words of one form can be `merged`."""
        return tuple(None if isinstance(each, Figure) else each for each in self.pieces)

    def __str__(self) -> str:
        return self.text()

    def __bool__(self) -> bool:
        return bool(self.pieces)

    def __add__(self, other: Words | str) -> Words:
        return Words.of(self, other)

    def __radd__(self, other: str) -> Words:
        return Words.of(other, self)


class Phrase(str):
    """A name that we made for a column, as "the median of y" is. Only its `words` take labels."""

    words: Words

    @classmethod
    def of(cls, *parts: Words | str) -> Phrase:
        made = cls(words := Words.of(*parts))
        made.words = words
        return made


def say(template: str, /, **values: Words | str | SupportsFloat) -> Words:
    """Fill a template, which must be a literal: all that comes from a user goes in the values.

    A number becomes a figure, in the format that its place gives. Text stays as it is.

    >>> said = say("{name} has {n:,} gaps.", name=variable("age"), n=1200)
    >>> said.text(str.upper)
    'AGE has 1,200 gaps.'
    """
    parts: list[Words | str] = []
    for text, key, style in _parsed(template):
        parts.append(text)
        if key is not None:
            value = values[key]
            parts.append(value if isinstance(value, Words | str) else figure(format(value, style)))
    return Words.of(*parts)


@lru_cache(maxsize=1024)
def _parsed(template: str) -> list[tuple[str, str | None, str]]:
    return [(text, key, style or "") for text, key, style, _ in Formatter().parse(template)]


def variable(name: str, shown: str | None = None) -> Words:
    """Mark a name that a label may replace."""
    if isinstance(name, Phrase):
        return name.words
    return Words((Mention(str(name), str(name) if shown is None else shown),))


def figure(printed: str) -> Words:
    """Mark a number that is already printed. A range has its per cent sign once, at the end."""
    number = str(printed).removesuffix("%")
    return Words.of(Figure(number, number) if number else "", printed[len(number) :])


def joined(items: Iterable[Words | str], between: str = ", ", last: str | None = None) -> Words:
    parts = [part for item in items for part in (between, item)][1:]
    if last is not None and len(parts) > 1:
        parts[-2] = last
    return Words.of(*parts)


def quoted(names: Iterable[str], most: int = 8, show: Label = str) -> Words:
    """List the first few variables, in quotation marks unless they have labels."""
    each = [
        "'" + x.words + "'" if isinstance(x, Phrase) else variable(x, repr(show(str(x))))
        for x in names
    ]
    more = say(" and {n:,} more", n=len(each) - most) if len(each) > most else ""
    return joined(each[:most]) + more


def merged(versions: Sequence[Words]) -> Words:
    """Write words of one `form` as one, with a range wherever their figures differ."""
    pieces: list[Piece] = []
    for alike in zip(*(words.pieces for words in versions), strict=True):
        ends = [end for each in alike if isinstance(each, Figure) for end in (each.low, each.high)]
        ends.sort(key=value_of)
        pieces.append(Figure(ends[0], ends[-1]) if ends else alike[0])
    return Words(tuple(pieces))


def value_of(printed: str) -> float:
    return float(printed.replace(",", ""))
