"""The user's own names for variables, terms and columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pymfb._base.cautions import Caution, words_of
from pymfb._base.errors import OptionError, suggestion
from pymfb._base.numerals import Numerals, shortened, united
from pymfb._base.words import Words
from pymfb._formula.syntax import spelling
from pymfb._report.cells import Wrapped
from pymfb._study.basis import MISSING_LEVEL
from pymfb._study.study import Study

type Labels = Mapping[str, str] | None
_HEADING_WIDTH = 10
_COLON = r":(?![^(\[]*[)\]])"  # between the factors of an interaction
# A name and its level in brackets, which may be an interval with brackets of its own.
_WITH_LEVEL = re.compile(r"([^\[\]]+)(\[(?:[^\[\]]*|[(\[][^\[\]]*[)\]])\])")


class _Shortening(dict[str, str]):
    """The user's labels, if any, and short forms for the `numerals` of levels that have none."""

    numerals: Numerals


def shortening(labels: Labels, *numerals: Numerals) -> Labels:
    """Give labels with which every function here also shortens these numerals."""
    relabel([], labels)  # It refuses what is no mapping.
    if not any(numerals):
        return labels
    made = _Shortening(labels or {})
    made.numerals = united([_numerals(labels), *numerals])
    return made


def shown(name: str, labels: Labels) -> str:
    """Write a level, or a name that holds one, as it appears when it has no label."""
    return shortened(name, _numerals(labels))


def _numerals(labels: Labels) -> Numerals:
    return labels.numerals if isinstance(labels, _Shortening) else {}


@dataclass(frozen=True)
class Keys:
    """What the index of a study's table may hold: arms of the `treatment`, and levels of `by`.

    Its other levels, such as "imputation" and "quantile", have names of ours, and take no label.
    """

    treatment: str
    by: str | None
    numerals: Numerals

    @classmethod
    def of(cls, study: Study) -> Keys:
        return cls(study.treatment.name, study.by, study.numerals)

    def owners(self, levels: Sequence[str]) -> list[str | None]:
        """Name the variable whose values each level holds. Subgroups come before arms."""
        owners: list[str | None] = [self.treatment if x == "arm" else None for x in levels]
        if self.by in levels:
            owners[levels.index(self.by)] = self.by
        return owners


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
        return by_spelling.get(spelling(found[0]), shown(found[0], labels))

    def one(name: str) -> str:
        for key in map(spelling, dict.fromkeys([name, shown(name, labels)])):
            if key in by_spelling:
                return by_spelling[key]
        term, colon, subgroup = name.partition(":")
        if colon and subgroup.endswith("]") and _own_label(subgroup, labels) is not None:
            return f"{one(term)}:{one(subgroup)}"
        if level := _WITH_LEVEL.fullmatch(name):
            return f"{one(level[1])}{shown(level[2], labels)}"
        if len(factors := re.split(_COLON, name)) > 1 and not re.search("[`']", name):
            return ":".join(map(one, factors))
        return re.sub(r"\[[^\]]*\]|`[^`]*`|'[^']*'|[^\W\d][\w.]*+(?!\()", within, name)

    return [one(name) for name in names]


def readable(name: str, power: int, labels: Labels) -> str:
    """Name a variable or a column for a reader: with its label, raised powers, and no ``I()``."""
    relabel([], labels)  # It refuses what is no mapping.
    # A label may have been given to the basis column that stands for this.
    polynomial = re.compile(rf"poly\({re.escape(name)}, *\d+\)\[{power}\]")
    if label := next((v for k, v in (labels or {}).items() if polynomial.fullmatch(str(k))), None):
        return str(label)
    for spelt in (name if power == 1 else f"I({name}^{power})", f"C({name})"):
        if (label := _own_label(spelt, labels)) is not None:
            return label + ("" if power == 1 or spelt[0] == "I" else _raised(power))
    if power > 1 or not re.search(r"[(\[:]", name):
        return label_of(name, labels) + (_raised(power) if power > 1 else "")
    parts = []
    for part in re.split(_COLON, name):
        if inner := re.fullmatch(r"I\((.*)\)", part):
            part = re.sub(r"\s*(?:\^|\*\*)\s*(\d+)(?![.\d])", r"^\1", inner[1]).replace("==", "=")
        part = re.sub(r"^(?:C|factor)\(([^(),]+)\)(?=\[)", r"\1", part)
        if level := re.fullmatch(r"([^(\[]+)\[(.*)\]", part):
            parts.append(
                f"{label_of(level[1], labels)} = {level_label(level[1], level[2], labels)}"
            )
        else:
            parts.append(re.sub(r"\^(\d+)", lambda m: _raised(m[1]), label_of(part, labels)))
    return " \N{MULTIPLICATION SIGN} ".join(parts)


def term_words(term: str, labels: Labels) -> str:
    """Name a term as a sentence in a paper would, such as "a quadratic in age"."""
    if _own_label(term, labels) is not None:
        return label_of(term, labels)
    if term.endswith(flag := f"[{MISSING_LEVEL}]"):
        return f"an indicator that {label_of(term.removesuffix(flag), labels)} is missing"
    call = re.fullmatch(r"(\w+)\(([^(),]+)(?:, *(?:degree *= *)?(\d+)|,[^()]*)?\)", term)
    if call is None:
        return label_of(term, labels)
    function, variable, number = call[1], label_of(call[2], labels), call[3]
    if function == "I":
        if power := re.fullmatch(r"(\w+) *(?:\^|\*\*) *([23])", call[2]):
            return f"the {'square' if power[2] == '2' else 'cube'} of {label_of(power[1], labels)}"
        is_condition = re.search("[<>=]", call[2])
        return ("an indicator that " if is_condition else "") + variable.replace("==", "=")
    polynomial = {"2": "a quadratic", "3": "a cubic"}.get(number, "a polynomial")
    if number not in (None, "2", "3"):
        polynomial += f" of degree {number}"
    words = {"poly": f"{polynomial} in ", "C": "", "factor": "", "log": "the logarithm of "}
    words |= dict.fromkeys(["bs", "cr", "ns"], "a spline in ")
    words["quantiles"] = " ".join(filter(None, ["indicators of", number, "quantile groups of "]))
    return words[function] + variable if function in words else label_of(term, labels)


def product_words(term: str, variables: Sequence[str], labels: Labels) -> str:
    """Name a term that may be an interaction. A colon in a variable's name makes none."""
    has_own_colon = any(":" in name and name in term for name in variables)
    factors = re.split(_COLON, term)
    if has_own_colon or len(factors) == 1 or _own_label(term, labels) is not None:
        return term_words(term, labels)
    return "the interaction of " + " with ".join(term_words(each, labels) for each in factors)


def level_label(name: str, level: str, labels: Labels) -> str:
    spellings = [level, {"0": "False", "1": "True"}.get(level, level)]
    own = (_own_label(f"{t}[{x}]", labels) for x in spellings for t in (name, f"C({name})"))
    return next((label for label in own if label is not None), shown(level, labels))


def subgroup_label(by: str, level: str, labels: Labels) -> str:
    return f"{label_of(by, labels)}: {level_label(by, level, labels)}"


def _own_label(name: str, labels: Labels) -> str | None:
    if not labels:
        return None
    spellings = {spelling(each) for each in {name, shown(name, labels)}}
    return next((str(text) for key, text in labels.items() if spelling(key) in spellings), None)


def _raised(power: int | str) -> str:
    return str(power).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))


def label_of(name: str, labels: Labels) -> str:
    return relabel([name], labels)[0]


def listed(labels: Labels, names: list[str]) -> str:
    *first, last = relabel(names, labels)
    return f"{', '.join(first)} and {last}" if first else last


def worded(said: Words | Caution, labels: Labels) -> str:
    """Finish a note or a caution's finding, with the user's labels for its variables."""
    return words_of(said).text(partial(label_of, labels=labels) if labels else None)


def side_heads(treatment: str, levels: Sequence[str], labels: Labels) -> dict[str, Wrapped]:
    """Give the headings "Treated" and "Control" the labels that two arms may have."""
    relabel([], labels)  # It refuses what is no mapping.
    heads = {}
    for usual, level in zip(["Treated", "Control"], levels, strict=False):
        own = level_label(treatment, level, labels)
        if len(levels) == 2 and own != shown(level, labels):
            heads[usual] = Wrapped.of(own, _HEADING_WIDTH)
    return heads


def blocks(
    table: pd.DataFrame, keys: Keys, labels: Labels, sign: str = " "
) -> dict[str, pd.DataFrame]:
    """Split a table by its imputations, subgroups and arms, and give each part a title."""
    outer = table.index.names[:-1]
    if not outer:
        return {"": table}
    labels = shortening(labels, keys.numerals)

    def title(name: str, owner: str | None, key: object) -> str:
        head = readable(name, 1, labels) if name == owner else name
        return f"{head}{sign}{level_label(owner, str(key), labels) if owner else key}"

    places, owners = list(range(len(outer))), keys.owners(outer)
    groups = table.groupby([table.index.get_level_values(k) for k in places], sort=False)
    return {
        ", ".join(map(title, outer, owners, at, strict=True)): part.droplevel(places)
        for at, part in groups
    }


def row_title(levels: Sequence[str], place: Any, keys: Keys, labels: Labels) -> str:
    """Name a row of a table by its `place` in the index."""
    words, entries = [], place if isinstance(place, tuple) else [place]
    for level, owner, key in zip(levels, keys.owners(levels), entries, strict=True):
        if owner is not None:
            text = level_label(owner, str(key), labels)
            sign = "" if text == shown(str(key), labels) else "= "  # between two labels
            words.append(f"{label_of(level, labels) if level == owner else level} {sign}{text}")
        elif level == "outcome":
            words.append(label_of(key, labels))
        else:
            words.append(f"{level} {key:g}" if isinstance(key, float) else f"{level} {key}")
    return ", ".join(words)


def outcome_position(name: str | None, names: list[str]) -> int:
    """Find an outcome, however it is spaced. It need not be named if there is only one."""
    if name is None and len(names) > 1:
        raise OptionError(f"There are several outcomes. Choose one, as outcome={names[0]!r}.")
    spelt = [spelling(each) for each in names]
    if name is not None and spelling(name) not in spelt:
        raise OptionError(f"There is no outcome {name!r}. {suggestion(name, names)}")
    return 0 if name is None else spelt.index(spelling(name))
