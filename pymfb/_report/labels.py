"""The user's own names for variables, terms and columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from pymfb._errors import OptionError, suggestion
from pymfb._formula.syntax import spelling

Labels = Mapping[str, str] | None


def relabel(names: Iterable[str], labels: Mapping[str, str] | None) -> list[str]:
    """Label a whole name, else its term, else each variable within it.

    A key that fits nothing is passed over, so one mapping can serve every table of a paper.
    """
    if labels is None:
        return list(names)
    if not isinstance(labels, Mapping):
        raise OptionError("labels must be a dict from a variable, term or column to its label.")
    by_spelling = {spelling(key): str(text) for key, text in labels.items()}

    def within(found: re.Match[str]) -> str:
        return by_spelling.get(spelling(found[0]), found[0])

    def one(name: str) -> str:
        if spelling(name) in by_spelling:
            return by_spelling[spelling(name)]
        if level := re.fullmatch(r"([^\[\]]+)(\[[^\[\]]*\])", name):
            return f"{one(level[1])}{level[2]}"
        return re.sub(r"\[[^\]]*\]|`[^`]*`|'[^']*'|[^\W\d][\w.]*+(?!\()", within, name)

    return [one(name) for name in names]


def position(name: str, names: list[str], what: str) -> int:
    """Find a name among others, however it is spaced."""
    spelt = [spelling(each) for each in names]
    if spelling(name) not in spelt:
        raise OptionError(f"There is no {what} {name!r}. {suggestion(name, names)}")
    return spelt.index(spelling(name))
