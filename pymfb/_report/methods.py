"""A methods paragraph for a paper, written from the fit."""

from __future__ import annotations

from importlib import metadata
from itertools import compress

from pymfb._analysis.record import Analysis, Variance
from pymfb._matching.balance import largest_differences
from pymfb._matching.match import Match
from pymfb._matching.soft import overlap_warning
from pymfb._report.cells import brief
from pymfb._report.labels import Labels, relabel
from pymfb._report.summaries import (
    ESTIMANDS,
    caliper_words,
    closeness_words,
    expansion_words,
    fit_words,
    tolerance_words,
)
from pymfb._study.study import Study


def methods_paragraph(analysis: Analysis, labels: Labels) -> str:
    match = analysis.match
    sentences = opening(analysis, match.study, labels) + design_sentences(match, labels)
    return with_citation(sentences + estimate_sentences(analysis.variance), match)


def with_citation(sentences: list[str], match: Match) -> str:
    return " ".join(sentences) + "\n\n" + match.method.citation


def opening(analysis: Analysis, study: Study, labels: Labels) -> list[str]:
    method, treatment = analysis.match.method, study.treatment
    sentences = [
        f"We studied the effect of {_listed(labels, [treatment.name])} "
        f"({', '.join(treatment.levels[:-1])} against {treatment.levels[-1]}) on "
        f"{_listed(labels, analysis.outcomes.names)}. We estimated the "
        f"{ESTIMANDS[method.estimand]} by {method.title.lower()} ({method.cited_as}), as "
        f"implemented in pymfb {metadata.version('pymfb')}, from "
        f"{treatment.tally(treatment.sizes, ' and ')} units.",
        *study.notes,
    ]
    if study.weights_name:
        sentences.append(
            "Means, balance and the estimate use the product of the sampling weights "
            f"({_listed(labels, [study.weights_name])}) and the matching weights, and the standard "
            "error treats the former as probability weights."
        )
    return sentences


def design_sentences(match: Match, labels: Labels) -> list[str]:
    problem, study, method = match.problem, match.study, match.method
    plan, treatment, sentences = problem.plan, study.treatment, []
    before, after = (brief(gaps.max(), 2) for gaps in largest_differences(match))
    between = "between the arms" if problem.target_means is None else "to the target's"
    if study.learning:
        fits = "; for ".join(fit_words(study.learning, labels))
        sentences.append(
            f"The design used the outcome. In {study.learning.folds.max() + 1}-fold cross-fitting, "
            "so that no unit's outcome entered its own score, we predicted it from the covariates "
            f"by {_listed(None, study.learning.learners)}, and estimated the propensity score. "
            f"The out-of-fold R-squared was, for {fits}."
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
                f"The means of {_listed(labels, terms)} were balanced {between} within "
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
    if fine := [name for name in study.fine if name not in study.deviations]:
        sentences.append(f"The distribution of {_listed(labels, fine)} was balanced exactly.")
    for name, most in study.deviations.items():
        sentences.append(
            f"In each level of {_listed(labels, [name])}, the arms' counts were within {most:,}."
        )
    if (pairing := match.pairing) and pairing.bound is not None:
        within = _listed(None, caliper_words(pairing, labels)) if pairing.calipers else ""
        sentences.append(
            f"Among the largest such matches{within and f' with every pair within {within}'}, we "
            f"sought that of {pairing.note}; its total was {closeness_words(pairing, 4)}."
        )
    if study.exact:
        sentences.append(
            f"Units were matched only within strata of {_listed(labels, study.exact)}."
        )
    sizes = treatment.tally(match.effective_sizes, " and ", ",.0f")
    sizes += "s" if sizes.endswith(" control") else ""
    sentences += [
        method.sentence(match.size),
        f"The largest absolute {'raw' if plan.scale == 'raw' else 'standardised'} difference went "
        f"from {before} to {after}, and the effective sample sizes were {sizes}.",
    ]
    return sentences


def estimate_sentences(variance: Variance) -> list[str]:
    sentences = []
    estimator = "difference in weighted means"
    if variance.adjust:
        estimator = f"regression-adjusted {estimator}"
    errors = f"clustered by {variance.groups}" if variance.groups else variance.cov_type
    sentences.append(
        f"The estimate is the {estimator}, with an influence-function standard error ({errors})."
    )
    if variance.conditional:
        sentences.append(
            "Inference is conditional on the covariates: it concerns the effect in these units, "
            "not in a population from which they were drawn."
        )
    return sentences


def _listed(labels: Labels, names: list[str]) -> str:
    *first, last = relabel(names, labels)
    return f"{', '.join(first)} and {last}" if first else last
