"""The matches behind a result, one for each subgroup and imputation, and how to ask them all."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymfb._base.cautions import Caution, words_of
from pymfb._base.errors import PymfbError
from pymfb._base.words import Words, merged

type Key = tuple[Hashable, ...]


@dataclass(frozen=True)
class Parts[T]:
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

    def map[R](self, get: Callable[[T], R]) -> Parts[R]:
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


def across_copies[Said: (Words, Caution)](copies: Parts[list[Said]]) -> list[Said]:
    """Say once what several versions of one study each say, and how many do so if not all."""
    if len(copies.items) == 1:
        return copies.first
    alike: dict[Hashable, list[Said]] = defaultdict(list)
    for own in copies.items.values():
        seen = Counter[Hashable]()  # What one copy says twice is said twice.
        for said in own:
            kind = said.code if isinstance(said, Caution) else None, words_of(said).form
            seen[kind] += 1
            alike[kind, seen[kind]].append(said)
    once = []
    for group in alike.values():
        words = merged([words_of(said) for said in group])
        if len(group) < len(copies.items):
            words += f" (In {len(group)} of {len(copies.items)} {copies.outer[-1]}s.)"
        once.append(_reworded(group[0], words))
    return once


def across_subgroups[Said: (Words, Caution)](by_name: Mapping[Words, Sequence[Said]]) -> list[Said]:
    """Say once what every subgroup says, and put its name before what only some do."""
    first, *others = by_name.values()
    shared = [said for said in first if all(said in other for other in others)]
    return shared + [
        _reworded(said, "In " + name + ": " + words_of(said), *name.variables)
        for name, own in by_name.items()
        for said in own
        if said not in shared
    ]


def _reworded(said: Caution | Words, words: Words, *names: str) -> Any:
    if isinstance(said, Caution):
        return Caution(said.code, words, said.advice, (*said.variables, *names))
    return words
