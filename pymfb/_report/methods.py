"""A methods paragraph for a paper, written from the fit."""

from __future__ import annotations

from importlib import metadata
from itertools import compress

import numpy as np

from pymfb._analysis import Analysis
from pymfb._matching.balance import standardised_differences
from pymfb._matching.match import Match
from pymfb._matching.soft import overlap_warning
from pymfb._report.cells import brief
from pymfb._report.labels import relabel
from pymfb._report.summaries import (
    ESTIMANDS,
    METHODS,
    Labels,
    expansion_words,
    fit_words,
    kept_units,
    tolerance_words,
)

_SOURCES = {
    "balance": (
        "Wang and Zubizarreta 2023",
        "Wang, Y. and Zubizarreta, J. R. (2023). Large sample properties of matching for balance. "
        "Statistica Sinica 33, 1789-1808.",
    ),
    "cardinality": (
        "Zubizarreta, Paredes and Rosenbaum 2014",
        "Zubizarreta, J. R., Paredes, R. D. and Rosenbaum, P. R. (2014). Matching for balance, "
        "pairing for heterogeneity in an observational study of the effectiveness of for-profit "
        "and not-for-profit high schools in Chile. Annals of Applied Statistics 8, 204-231.",
    ),
    "profile": (
        "Cohn and Zubizarreta 2022",
        "Cohn, E. R. and Zubizarreta, J. R. (2022). Profile matching for the generalization and "
        "personalization of causal inferences. Epidemiology 33, 678-688.",
    ),
}


def methods_paragraph(analysis: Analysis, labels: Labels) -> str:
    match, variance = analysis.match, analysis.variance
    problem = match.problem
    study, plan = problem.study, problem.plan

    def listed(names: list[str]) -> str:
        *first, last = relabel(names, labels)
        return f"{', '.join(first)} and {last}" if first else last

    cited, reference = _SOURCES[plan.method]
    (_, n_treated), (_, n_control) = kept_units(match)
    before, after = (brief(np.abs(d).max(), 2) for d in standardised_differences(match))
    between = "between the arms" if problem.target_means is None else "to the target's"
    sentences = [
        f"We studied the effect of {listed([study.treatment.name])} "
        f"({study.treatment.treated_level} against {study.treatment.control_level}) on "
        f"{listed(analysis.outcomes.names)}. We estimated the {ESTIMANDS[match.estimand]} by "
        f"{METHODS[plan.method].lower()} ({cited}), as "
        f"implemented in pymfb {metadata.version('pymfb')}, from {n_treated:,} treated and "
        f"{n_control:,} control units.",
        *study.notes,
    ]
    if study.learning:
        sentences.append(
            f"The design used the outcome. In {study.learning.folds.max() + 1}-fold cross-fitting, "
            "so that no unit's outcome entered its own score, we predicted it from the covariates "
            f"by {listed(study.learning.learners)}, and estimated the propensity score. The "
            f"out-of-fold R-squared was, for {'; for '.join(fit_words(study.learning, labels))}."
        )
    is_score, firm = study.basis.has_role("score"), problem.penalty == 0
    tuned = ", a tolerance chosen by bootstrap balance" if plan.tol == "tune" else ""
    softly = ", the closest that was worth its cost in variance"
    for columns, manner in ((firm, tuned), (~firm & (study.basis.shown | is_score), softly)):
        terms = list(dict.fromkeys(compress(study.basis.terms, columns & ~is_score)))
        if (columns & is_score).any():
            terms.insert(0, "the learned scores")
        if terms:
            sentences.append(
                f"The means of {listed(terms)} were balanced {between} within "
                f"{tolerance_words(match, columns)}{manner}."
            )
    if added := expansion_words(match):
        sentences.append(
            f"We also balanced {added} of the covariates, chosen without any outcome, as closely "
            "as was worth the cost in variance."
        )
    if overlap_warning(match):
        sentences.append(
            "The arms overlapped too little to be balanced, so the estimate extrapolates."
        )
    if study.fine:
        sentences.append(f"The distribution of {listed(list(study.fine))} was balanced exactly.")
    if study.exact:
        sentences.append(f"Units were matched only within strata of {listed(study.exact)}.")
    treated, control = match.effective_sizes
    sentences += [
        _size_sentence(match),
        f"The largest absolute {'raw' if plan.scale == 'raw' else 'standardised'} difference went "
        f"from {before} to {after}, and the effective sample sizes were {treated:,.0f} treated and "
        f"{control:,.0f} controls.",
    ]
    estimator = "regression-adjusted " * variance.adjust + "difference in weighted means"
    errors = f"clustered by {variance.groups}" if variance.groups else variance.cov_type
    sentences.append(
        f"The estimate is the {estimator}, with an influence-function standard error ({errors})."
    )
    if variance.conditional:
        sentences.append(
            "Inference is conditional on the covariates: it concerns the effect in these units, "
            "not in a population from which they were drawn."
        )
    return " ".join(sentences) + "\n\n" + reference


def _size_sentence(match: Match) -> str:
    plan = match.problem.plan
    proof = f", of at most {match.bound:,} possible."
    if match.status == "optimal":
        proof = ", the most possible." if plan.method != "balance" or plan.ratio == "max" else "."
    if plan.method != "balance":
        (treated, _), (control, _) = kept_units(match)
        if plan.method == "profile":
            return f"The match kept {treated:,} treated and {control:,} control units, with " + (
                f"{match.objective:,} units chosen{proof}"
            )
        return f"Matching 1:{match.ratio} without replacement kept {treated:,} treated units{proof}"
    who = {"ATT": "treated unit", "ATC": "control unit"}.get(match.estimand, "unit")
    how = "With replacement" if plan.replace else "Without replacement"
    how += " in the larger arm" if not plan.replace and plan.estimand == "ATE" else ""
    return f"{how}, each {who} was matched to {match.ratio:,} of the other arm{proof}"
