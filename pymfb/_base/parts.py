"""The matches behind a result, one for each subgroup and imputation, and how to ask them all."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.errors import PymfbError

T = TypeVar("T")
R = TypeVar("R")
Words = TypeVar("Words", str, Caution)
Key = tuple[Hashable, ...]

# A figure in a sentence. The first three choices pass over the digits in a level, a name or a term.
_FIGURE = re.compile(
    r"\[[^\]]*\]|(?<!\w)'[^']*'|\w\([^)]*\)|(?<![^\s(])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)"
)


@dataclass(frozen=True)
class Parts(Generic[T]):
    """Items under their keys. A plain result has one, whose key is empty.

    A key has an entry for each of the levels `outer`, such as "imputation", over which the estimate
    was merged; and then with `by`, the subgroup.
    """

    items: Mapping[Key, T]
    by: str | None = None
    outer: tuple[str, ...] = ()

    @property
    def levels(self) -> list[str]:
        return [*self.outer, *([self.by] if self.by else [])]

    @property
    def first(self) -> T:
        """One of the items, for what they all have in common."""
        return next(iter(self.items.values()))

    def title(self, key: Key, label: Callable[[str], str] = str) -> str:
        words = [f"{level} {entry}" for level, entry in zip(self.outer, key, strict=False)]
        return ", ".join(words + ([label(f"{self.by}[{key[-1]}]")] if self.by else []))

    def map(self, get: Callable[[T], R]) -> Parts[R]:
        """Ask each item. An error says which of them it concerns."""
        answers = {}
        for key, item in self.items.items():
            try:
                answers[key] = get(item)
            except PymfbError as error:
                if answers:  # What the first one refuses is mostly the call, and not the item.
                    error.args = (f"In {self.title(key)}: {error}",)
                raise
        return Parts(answers, self.by, self.outer)

    def stack(self, get: Callable[[T], Any]) -> Any:
        """Ask each item for a value or a table, and stack the answers under their keys."""
        answers = self.map(get)
        if not self.levels or answers.first is None:
            return answers.first
        keys = [key if len(key) > 1 else key[0] for key in answers.items]
        values = list(answers.items.values())
        if isinstance(answers.first, pd.Series | pd.DataFrame):
            return pd.concat(values, keys=keys, names=self.levels)
        return pd.Series(dict(zip(keys, values, strict=True))).rename_axis(self.levels)

    def average(self, stacked: pd.DataFrame, **rules: str) -> pd.DataFrame:
        """Merge a stacked table over the outer levels: by each column's rule, or else its mean."""
        if not self.outer:
            return stacked
        usual = {
            name: "mean" if dtype.kind in "iuf" else "first"
            for name, dtype in stacked.dtypes.items()
        }
        inner = list(range(len(self.outer), stacked.index.nlevels))
        return stacked.groupby(level=inner, sort=False).agg(usual | rules)


def by_arm(tables: Sequence[Any], arms: Sequence[str]) -> Any:
    """Stack a value or a table for each arm but the control. A single one stands as it is."""
    if len(tables) == 1:
        return tables[0]
    parts = Parts({(arm,): table for arm, table in zip(arms, tables, strict=False)}, by="arm")
    return parts.stack(lambda table: table)


def outline(text: str) -> str:
    """Blank the figures of a text."""
    return _FIGURE.sub(lambda found: "#" if found[1] else found[0], text)


def spanned(texts: Sequence[str]) -> str:
    """Write texts of one `outline` as one, with a range wherever their figures differ."""
    figures = zip(*([each for each in _FIGURE.findall(t) if each] for t in texts), strict=True)

    def span(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        ordered = sorted(next(figures), key=lambda figure: float(figure.replace(",", "")))
        low, high = ordered[0], ordered[-1]
        return low if low == high else low + (" to " if "-" in low else "\N{EN DASH}") + high

    return _FIGURE.sub(span, texts[0])


def across_copies(copies: Parts[list[Words]]) -> list[Words]:
    """Say once what several versions of one study each say, and how many do so if not all."""
    said = copies.items.values()
    alike: dict[tuple[str, int], list[Words]] = defaultdict(list)
    for own in said:
        seen = Counter[str]()
        for words in own:
            shape = outline(_text(words))
            seen[shape] += 1
            alike[shape, seen[shape]].append(words)
    merged = []
    for group in alike.values():
        text = spanned([_text(words) for words in group])
        if len(group) < len(said):
            text += f" (In {len(group)} of {len(said)} {copies.outer[-1]}s.)"
        merged.append(_reworded(group[0], text))
    return merged


def across_subgroups(said: Mapping[str, Sequence[Words]]) -> list[Words]:
    """Say once what every subgroup says, and put its name before what only some do."""
    first, *others = said.values()
    shared = [words for words in first if all(words in other for other in others)]
    return shared + [
        _reworded(words, f"In {name}: {_text(words)}", name)
        for name, own in said.items()
        for words in own
        if words not in shared
    ]


def _text(words: str | Caution) -> str:
    return words if isinstance(words, str) else words.finding


def _reworded(words: Words, text: str, *names: str) -> Words:
    new: Any = text
    if isinstance(words, Caution):
        new = replace(words, finding=text, variables=(*words.variables, *names))
    return new
