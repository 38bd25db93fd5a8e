"""Look for terms that a basis leaves out, and that bias the effect."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymfb._base.cautions import warn
from pymfb._base.errors import DataError, listing
from pymfb._base.matrix import Floats, Ints, Mask, Matrix
from pymfb._base.parts import Parts, by_arm
from pymfb._base.threads import one_thread
from pymfb._estimate.checks.balanced_outcomes import follows
from pymfb._estimate.fits import Analysis
from pymfb._estimate.sample import Sample
from pymfb._estimate.specification.omitted_bias import omitted_bias, sure_columns
from pymfb._learning.pieces import Product, evaluate
from pymfb._learning.selection import MOST_ROWS, select
from pymfb._study.candidates import Candidates, unused_columns

_MATTERS = 0.25  # in standard errors


@one_thread()
def check_basis(
    parts: Parts[Analysis], covariates: Sequence[str] | None, outcomes: Sequence[str]
) -> pd.DataFrame:
    """List the terms that analyses of one outcome omit, with each effect's largest bias first.

    `outcomes` names all of the result's, none of which is a covariate.
    """
    searched: list[str] = []

    def of_part(analysis: Analysis) -> pd.DataFrame:
        candidates, arms = _candidates(analysis, covariates, outcomes), analysis.estimate.arms
        searched.extend(candidates.variables)
        return by_arm([_of_effect(analysis, k, candidates) for k in range(len(arms) - 1)], arms)

    table = parts.stack(of_part)
    table.attrs["searched"] = list(dict.fromkeys(searched))
    if len(table):
        _warn(table)
    return table


def _candidates(
    analysis: Analysis, covariates: Sequence[str] | None, outcomes: Sequence[str]
) -> Candidates:
    study = analysis.match.study
    if covariates is None:
        taken = [study.treatment.name, *outcomes, study.weights_name]
        taken += (analysis.variance.groups or "").split(":")
        others = unused_columns(study, [name for name in taken if name])
        return Candidates.of(study, study.variables + others, strict=False)
    return Candidates.of(study, covariates, strict=True)


def _of_effect(analysis: Analysis, arm: int, candidates: Candidates) -> pd.DataFrame:
    study, y = analysis.match.study, analysis.outcomes.values[:, 0]
    if not analysis.estimate.effects.errors[arm] > 0:
        raise DataError("The effect has no standard error, so no bias can be judged beside it.")
    is_new = np.array([name not in study.variables for name in candidates.variables], dtype=bool)
    # A recoding of the outcome is no covariate, nor is the treatment's dose.
    known = np.flatnonzero(~np.isnan(y))
    known = known[:: 1 + len(known) // MOST_ROWS]
    copies = [follows(column[known], y[known, None])[0] for column in candidates.values.T]
    arms = (study.treatment.members(each) for each in (arm, study.treatment.control))
    usable = ~np.array(copies, dtype=bool) & ~_are_doses(candidates.values, *arms)

    # The formula's own variables go first and alone. Any other column may be a consequence of
    # the treatment, which would explain the outcome well and hide what the basis really lacks.
    own = _omitted(analysis, arm, candidates, np.flatnonzero(usable & ~is_new), [])
    tables = [_table(analysis, arm, candidates, own, 0)]
    if (usable & is_new).any():
        new = _omitted(analysis, arm, candidates, np.flatnonzero(usable), own)
        new = [term for term in new if any(is_new[piece.column] for piece in term)]
        tables.append(_table(analysis, arm, candidates, own + new, len(own)))
    table = pd.concat([each.assign(new_variable=bool(k)) for k, each in enumerate(tables)])
    table = table[table["bias_in_se"].abs() > _MATTERS]
    return table.sort_values("bias", key=np.abs, ascending=False)


def _are_doses(values: Floats, treated: Mask, controls: Mask) -> Mask:
    """Mark the columns in which every control has one value, and no treated unit has it."""
    none = values[controls.argmax()]
    return np.all(values[controls] == none, axis=0) & np.all(values[treated] != none, axis=0)


def _fitted_arms(analysis: Analysis, arm: int) -> list[int]:
    """List an effect's arms whose outcomes stand in for unseen ones: any but the population."""
    sample, control = Sample.of(analysis.match), analysis.match.study.treatment.control
    return [each for each in (arm, control) if sample.is_fitted[each]]


def _omitted(
    analysis: Analysis, arm: int, candidates: Candidates, columns: Ints, known: list[Product]
) -> list[Product]:
    """Select terms in `columns` that predict the outcome beyond the basis and `known`."""
    match, y = analysis.match, analysis.outcomes.values[:, 0]
    found: list[Product] = []
    for each in (fitted := _fitted_arms(analysis, arm)):
        rows = np.flatnonzero(match.arm_weights[each])
        rows = rows[np.argsort(match.problem.lottery(rows))[:MOST_ROWS]]
        values = candidates.values[rows]
        basis = match.study.basis.matrix.take(rows).to_array()
        given = np.hstack([basis, evaluate(known, values)])
        values[:, np.setdiff1d(np.arange(values.shape[1]), columns)] = 0
        found += map(candidates.rounded, select(values, y[rows], given, plain_first=True))
    found = list(dict.fromkeys(found))
    extra, clusters = evaluate(known + found, candidates.values), analysis.variance.clusters
    sure = sure_columns(Sample.of(analysis.match), y, extra, fitted, clusters)
    return [found[k - len(known)] for k in sure if k >= len(known)]


def _table(
    analysis: Analysis, arm: int, candidates: Candidates, terms: list[Product], first: int
) -> pd.DataFrame:
    """Fit the terms together, and report those from number `first` on."""
    extra = evaluate(terms, candidates.values)
    sample = Sample.of(analysis.match)
    bias = omitted_bias(sample, analysis.outcomes.values[:, 0], extra, _fitted_arms(analysis, arm))
    weights = analysis.match.study.unit_weights
    sd = np.sqrt(Matrix(extra).moments(weights[None] / weights.sum())[1][0])
    gaps: Floats = (sample.weights[arm] - sample.weights[-1]) @ extra / np.where(sd > 0, sd, np.inf)
    rows = pd.DataFrame({"imbalance": gaps, "bias": bias})
    rows.index = pd.Index([candidates.spell(term) for term in terms], name="term", dtype=str)
    # A factor's levels, and the two arms' versions of one term, make one row.
    by_term = rows[first:].sort_values("imbalance", key=np.abs).groupby("term")
    table = by_term.agg({"imbalance": "last", "bias": "sum"})
    return table.assign(bias_in_se=table["bias"] / analysis.estimate.effects.errors[arm])


def _warn(table: pd.DataFrame) -> None:
    terms = table.index.get_level_values(-1)
    advice = "Add the terms to the formula, or use learned()."
    if len(new := terms[table["new_variable"]].unique()):
        advice = (
            f"Add {listing(new, 4)} only if the treatment cannot have changed it. To leave other "
            "outcomes out of the search, name the columns to search with covariates=."
        )
        advice += " Add the others, or use learned()." * (len(new) < terms.nunique())
    if any("*" in term for term in terms):
        advice += " Interactions can be too many to balance exactly, so add them with tol='soft'."
    effects = table.index.droplevel(-1) if table.index.nlevels > 1 else np.zeros(len(table))
    sums = table[["bias", "bias_in_se"]].groupby(pd.factorize(effects)[0]).sum()
    bias, in_errors = sums.loc[sums["bias_in_se"].abs().idxmax()]
    together = "together " * (terms.nunique() > 1)
    warn(
        f"The basis leaves out {listing(terms.unique(), 4)}, which {together}may bias "
        f"{'an' if table.index.nlevels > 1 else 'the'} effect by {bias:.3g} ({abs(in_errors):.1f} "
        f"standard errors). {advice}"
    )
