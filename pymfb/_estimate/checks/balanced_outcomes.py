"""Outcomes that the match has itself balanced, wholly or in part. Their values decide."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import say, variable
from pymfb._formula.syntax import quote
from pymfb._learning.regression import ArmFit
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study

_NOTHING_LEFT = 1e-5  # of an outcome's SD: what float32 leaves of an exact sum
_TRIAL_ROWS = 200  # and four more for each column. Nearly every outcome is cleared on so few.
_TELLING_ROWS = 10  # So many rows do not follow a covariate, or a fit, by chance.
_COMPARED_ROWS = 12


def spanned(match: Match, outcomes: Floats) -> Mask:
    """Mark the outcomes that are, in all arms, one linear function of what was balanced."""
    study, rows = match.study, np.flatnonzero(match.weights)
    trial = rows[:: 1 + len(rows) // (_TRIAL_ROWS + 4 * len(study.basis.names))]
    found = _are_fitted(match, outcomes, trial)
    if found.any():
        found &= _are_fitted(match, outcomes, rows)
    for factor in study.groupings.values():
        codes, of_level = factor.codes[rows], np.zeros((len(factor.labels), len(found)))
        of_level[codes] = outcomes[rows]
        found |= (of_level[codes] == outcomes[rows]).all(axis=0) & (np.ptp(of_level[codes], 0) > 0)
    return found


def _are_fitted(match: Match, outcomes: Floats, rows: Ints) -> Mask:
    basis = match.study.basis
    sd = match.problem.moments.sd * ~basis.has_role("score")  # A score may predict perfectly.
    fit = ArmFit(basis.matrix.take(rows), sd, np.full(len(rows), 1 / len(rows)), np.zeros(len(sd)))
    is_telling = len(rows) >= fit.n_parameters + _TELLING_ROWS
    left = [fit.regress(y)[1].std() < _NOTHING_LEFT * y.std() for y in outcomes[rows].T]
    return np.array(left) & is_telling & (np.ptp(outcomes[rows], axis=0) > 0)


def zero_by_construction(name: str) -> Caution:
    finding = say(
        "{name} is a combination of terms that the match balanced, so the effect on it is zero "
        "by construction. It has no p-value, and is no evidence for the design.",
        name=variable(name),
    )
    advice = "To test it, leave those terms out of the formula."
    return Caution("outcome_balanced", finding, advice)


def follows_a_term(study: Study, name: str, y: Floats) -> Caution | None:
    """Look for a balanced column that rises or falls with the outcome in every row."""
    basis, known = study.basis, np.flatnonzero(~np.isnan(y))
    trial = known[:: 1 + len(known) // _TRIAL_ROWS]
    columns = np.flatnonzero(basis.shown[: basis.matrix.n_dense])
    for k in columns[_are_in_step(y[trial], basis.matrix.dense[trial][:, columns])]:
        pair = y[known], basis.matrix.dense[known, k]
        is_telling = all(np.count_nonzero(v != np.median(v)) >= _TELLING_ROWS for v in pair)
        if is_telling and _are_in_step(pair[0], pair[1][:, None])[0]:
            term = basis.terms[k]
            finding = say(
                "The outcome {name} and the term {term}, which the match balanced, are functions "
                "of one another, so the match removes part or all of the effect.",
                name=variable(name),
                term=variable(term),
            )
            advice = (
                "Unless this is a placebo test, take it out of the covariates and match again; "
                f"with '.', write '. - {term}'."
            )
            return Caution("outcome_balanced", finding, advice)
    return None


def _are_in_step(y: Floats, columns: Floats) -> Mask:
    return follows(y, columns) | _are_monotone(columns, y)


def follows(y: Floats, columns: Floats) -> Mask:
    """Mark the columns of which `y` is a monotone function."""
    order = np.argsort(columns, axis=0)
    return _are_steady(np.diff(y[order], axis=0), np.diff(np.sort(columns, axis=0), axis=0) == 0)


def _are_monotone(columns: Floats, y: Floats) -> Mask:
    """Mark the columns that are monotone functions of `y`."""
    order = np.argsort(y)
    return _are_steady(np.diff(columns[order], axis=0), np.diff(y[order])[:, None] == 0)


def _are_steady(steps: Floats, tied: Mask) -> Mask:
    is_monotone = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    return is_monotone & ~(tied & (steps != 0)).any(axis=0)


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
                "For a difference in differences, balance earlier changes and not levels. If the "
                "two answers differ, report both."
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
        for term in terms:
            is_change = re.search(r"- *[^\d\s]|/ *[^\d\s]", term)
            if not is_change and any(_mentions(term, level) for level in levels):
                return term
    return None


def _ends_by_value(study: Study, y: Floats) -> list[tuple[str, str]]:
    """Find the columns, or the column and the term, of which `y` is the change or the growth."""
    rows = np.flatnonzero(~np.isnan(y[:10_000]) & (y[:10_000] != 0))[:_COMPARED_ROWS]
    if len(np.unique(y[rows])) < _COMPARED_ROWS / 3:
        return []
    numbers = np.array([dtype.kind in "iuf" for dtype in study.data.dtypes], dtype=bool)
    names = [str(name) for name in study.data.columns[numbers]]
    ends = study.data.iloc[: rows[-1] + 1, numbers].to_numpy(dtype=float, na_value=np.nan)[rows]
    basis, change = study.basis, y[rows, None]
    starts = np.hstack([basis.matrix.dense[rows], ends])
    names_of_starts = [*basis.terms[: basis.matrix.n_dense], *names]
    with np.errstate(all="ignore"):
        implied = [starts + change, starts * np.exp(change), np.exp(starts + change)]
        implied.append(starts * (1 + change))
    pairs = []
    for each in implied:
        # One row narrows the search, and the others confirm it.
        for start, end in np.argwhere(np.isclose(each[0, :, None], ends[0], 1e-5, 0)):
            if np.ptp(starts[:, start]) and np.allclose(each[:, start], ends[:, end], 1e-5, 1e-6):
                pairs.append((names[end], names_of_starts[start]))
    return [pair for pair in pairs if _stem(pair[0]) in pair[1] or _is_earlier(pair[1])]


def _ends_by_name(study: Study, name: str) -> list[tuple[str, str]]:
    """Read a change that has more than two ends, such as ``I(y3 - (y1 + y2) / 2)``."""
    later, _, earlier = name.partition(" - ")
    columns = [str(column) for column in study.data.columns] if earlier else []
    ends, starts = ([c for c in columns if _mentions(part, c)] for part in (later, earlier))
    return [(end, start) for end in ends for start in starts if _stem(end) == _stem(start)]


def _is_earlier(name: str) -> bool:
    return bool(re.search(r"(?i)pre|before|base|lag|prior|initial|start", name))


def _stem(name: str) -> str:
    """Give a name without its date or its word for before or after."""
    return re.sub(r"(?i)[\d_. ]|pre|post|before|after|baseline|base|endline|followup", "", name)


def _mentions(term: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(quote(name))}(?![\w(])", term))
