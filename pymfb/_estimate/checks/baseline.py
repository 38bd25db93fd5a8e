"""An outcome that is a change, beside a balanced term that is its earlier level."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats
from pymfb._base.words import say, variable
from pymfb._formula.columns import first_numbers
from pymfb._formula.syntax import quote
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study

_COMPARED_ROWS = 12  # with a change, and four times as many from all over, as rows may be sorted
_ROUNDING = 0.01  # of the changes' SD: what a file of few decimals, or float32, leaves of them
_CHANGES: list[Callable[[Floats, Floats], Floats]] = [
    lambda end, start: end - start,
    lambda end, start: np.log(end / start),
    lambda end, start: np.log(end) - start,
    lambda end, start: end / start - 1,
]
_CONTRAST = re.compile(r"[-/<>]=? *(?!\d[\d.]*(?![\d.]| *\*))[^\s=]|subtract\(|divide\(")


def baseline_cautions(study: Study, outcomes: Outcomes) -> Iterator[Caution]:
    """Look for an outcome that is a change, beside a term that is its earlier level."""
    for name, y in zip(outcomes.names, outcomes.values.T, strict=True):
        if name not in outcomes.followups and (term := _baseline(study, name, y)):
            finding = say(
                "{name} is a change, and the match balanced its earlier level, {term}. That "
                "abandons parallel trends, and assumes that units at one level would have fared "
                "alike. Regression to the mean can then pass for an effect.",
                name=variable(name),
                term=variable(term),
            )
            advice = (
                "For a difference in differences, balance earlier changes and not levels, as "
                "event_study() does with history=. If the two answers differ, report both."
            )
            yield Caution("baseline_level", finding, advice)


def _baseline(study: Study, name: str, y: Floats) -> str | None:
    """Name a balanced term that is a level of the variable whose change `y` is."""
    terms = dict.fromkeys(np.array(study.basis.terms)[study.basis.shown].tolist())
    for end, start in _ends_by_value(study, y) or _ends_by_name(study, name):
        if start in terms:
            return start
        # y1 is an earlier level of y3 - y2, and re74 of re78 - re75.
        stems = {_stem(end), _stem(start)}
        levels = [v for v in study.variables if v == start or {_stem(v)} == stems]
        # y_2_1 has a date more than y_2, and is itself a change.
        levels = [v for v in levels if _n_dates(v) <= max(_n_dates(start), 1)]
        for term in terms:
            if any(_is_level(study, term, level) for level in levels):
                return term
    return None


def _is_level(study: Study, term: str, level: str) -> bool:
    """Say if a term reads a level, and does not set it against that of another period."""
    if not _mentions(term, level) or re.search(r"\.(diff|pct_change)\(", term):
        return False
    periods = [v for v in study.variables if _stem(v) == _stem(level) and _mentions(term, v)]
    return not ((len(periods) > 1 or ".shift(" in term) and _CONTRAST.search(term))


def _ends_by_value(study: Study, y: Floats) -> list[tuple[str, str]]:
    """Find the columns, or the column and the term, of which `y` is the change or the growth."""
    known = np.flatnonzero(~np.isnan(y[:10_000]))
    changed = known[y[known] != 0][:_COMPARED_ROWS]
    rows = np.union1d(changed, known[:: 1 + len(known) // (4 * _COMPARED_ROWS)])
    if len(changed) < _COMPARED_ROWS or not np.ptp(y[rows]):
        return []
    places, numbers = first_numbers(study.data, int(rows[-1]) + 1)
    labels, ends = study.data.columns.tolist(), numbers[rows]
    names = [str(labels[k]) for k in places]
    starts = np.hstack([study.basis.matrix.dense[rows], ends])
    names_of_starts = [*study.basis.terms[: study.basis.matrix.n_dense], *names]
    pairs = [
        (names[end], names_of_starts[start])
        for change in (y[rows], y[rows] / 100)
        for end, start in _changing_by(change, ends, starts)
        if np.ptp(ends[:, end])
    ]
    return [pair for pair in pairs if _stem(pair[0]) in pair[1] or _is_earlier(pair[1])]


def _changing_by(change: Floats, ends: Floats, starts: Floats) -> list[tuple[int, int]]:
    """Find the pairs of columns that give `change`. Each row narrows the search for the next."""
    first, *others = np.argsort(-np.abs(change))
    error = _ROUNDING * change.std()
    pairs: list[tuple[int, int]] = []
    with np.errstate(all="ignore"):
        for between in _CHANGES:
            found = between(ends[first, :, None], starts[first])
            end, start = np.nonzero(np.abs(found - change[first]) <= error)
            for row in others:
                if not len(end):
                    break
                agree = np.abs(between(ends[row, end], starts[row, start]) - change[row]) <= error
                end, start = end[agree], start[agree]
            if not len(end):
                continue
            # Any outcome is nearly itself less something tiny, so the start must play its part.
            without = between(ends[:, end], starts[first, start]) - change[:, None]
            matters = np.abs(without).max(axis=0) > 10 * error
            pairs += zip(end[matters].tolist(), start[matters].tolist(), strict=True)
    return pairs


def _ends_by_name(study: Study, name: str) -> list[tuple[str, str]]:
    """Read a change that has more than two ends, such as ``I(y3 - (y1 + y2) / 2)``."""
    later, _, earlier = name.partition(" - ")
    columns = [str(column) for column in study.data.columns] if earlier else []
    ends, starts = ([c for c in columns if _mentions(part, c)] for part in (later, earlier))
    return [(end, start) for end in ends for start in starts if _stem(end) == _stem(start)]


def _is_earlier(name: str) -> bool:
    return bool(re.search(r"(?i)pre|before|base|lag|prior|initial|start", name))


def _n_dates(name: str) -> int:
    return len(re.findall(r"\d+", name))


def _stem(name: str) -> str:
    """Give a name without its date or its word for before or after."""
    return re.sub(r"(?i)[\d_. ]|pre|post|before|after|baseline|base|endline|followup", "", name)


def _mentions(term: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(quote(name))}(?![\w(])", term))
