"""Outcomes that the match has itself balanced, wholly or in part. Their values decide."""

from __future__ import annotations

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import say, variable
from pymfb._learning.regression import ArmFit
from pymfb._match.problem.match import Match
from pymfb._study.study import Study

_NOTHING_LEFT = 1e-5  # of an outcome's SD: what float32 leaves of an exact sum
_TRIAL_ROWS = 200  # and four more for each column. Nearly every outcome is cleared on so few.
_TELLING_ROWS = 10  # So many rows do not follow a covariate, or a fit, by chance.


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
