"""Outcomes that the match has itself balanced, wholly or in part. Their values decide."""

from functools import partial

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Mask
from pymfb._base.words import say, variable
from pymfb._estimate.sample import Blocks, InMemory, Sample
from pymfb._learning.regression import Centred, Plane, Products
from pymfb._match.problem.match import Match
from pymfb._study.basis import Basis

_NOTHING_LEFT = 1e-5  # of an outcome's SD: what float32 leaves of an exact sum
_TRIAL_ROWS = 200  # and four more for each column. Nearly every outcome is cleared on so few.
_TELLING_ROWS = 10  # So many rows do not follow a covariate, or a fit, by chance.


def spanned(match: Match, blocks: Blocks) -> Mask:
    """Mark the outcomes that are, in all arms, one linear function of what was balanced."""
    study, (sample, outcomes) = match.study, blocks.at_hand()
    rows = np.flatnonzero(sample.is_matched)
    trial = rows[:: 1 + len(rows) // (_TRIAL_ROWS + 4 * len(study.basis.names))]
    sd = sample.sd * ~study.basis.has_role("score")  # A score may predict perfectly.
    found = _are_fitted(InMemory(sample.take(trial), outcomes[trial]), sd)
    if found.any():
        found &= _are_fitted(blocks, sd)
    for factor in study.groupings.values():
        codes, of_level = factor.codes[rows], np.zeros((len(factor.labels), len(found)))
        of_level[codes] = outcomes[rows]
        found |= (of_level[codes] == outcomes[rows]).all(axis=0) & (np.ptp(of_level[codes], 0) > 0)
    return found


def _are_fitted(blocks: Blocks, sd: Floats) -> Mask:
    """Regress the outcomes on the basis in all matched units, and mark those that leave nothing."""
    products = blocks.total("checking the outcomes", _products)
    plane = Plane.of(products, sd, np.zeros(len(sd)))
    job = partial(_squares, plane.means, products.outcomes, plane.slopes(products))
    left, whole = blocks.total("checking the outcomes", job)
    is_telling = products.n >= plane.n_parameters + _TELLING_ROWS
    varies = whole > products.n * np.square(1e-14 * products.outcomes)
    return (left < _NOTHING_LEFT**2 * whole) & is_telling & varies


def _products(block: Sample, y: Floats) -> Products | None:
    weights = block.is_matched.astype(np.float64)
    return Centred(block.basis, weights).products(y) if weights.any() else None


def _squares(centre: Floats, means: Floats, slopes: Floats, block: Sample, y: Floats) -> Floats:
    """Sum the squares of the residuals, and of the outcomes less their means."""
    fitted = np.column_stack([block.basis.dot(own) - centre @ own for own in slopes.T])
    centred = y[block.is_matched] - means
    return np.square([centred - fitted[block.is_matched], centred]).sum(axis=1)


def zero_by_construction(name: str) -> Caution:
    finding = say(
        "{name} is a combination of terms that the match balanced, so the effect on it is zero "
        "by construction. It has no p-value, and is no evidence for the design.",
        name=variable(name),
    )
    advice = "To test it, leave those terms out of the formula."
    return Caution("outcome_balanced", finding, advice)


def follows_a_term(basis: Basis, name: str, y: Floats) -> Caution | None:
    """Look for a balanced column that rises or falls with the outcome in every row."""
    known = np.flatnonzero(~np.isnan(y))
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
