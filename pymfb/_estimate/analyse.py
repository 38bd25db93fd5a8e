"""Make an estimate from matches and outcomes: one for each subgroup, and then all as one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.threads import one_thread
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.censored.followed import within_followup
from pymfb._estimate.checks.balanced_outcomes import (
    spanned,
    zero_by_construction,
)
from pymfb._estimate.checks.baseline import baseline_cautions
from pymfb._estimate.checks.listed import estimate_cautions
from pymfb._estimate.estimator import Estimator, Sample, Scored
from pymfb._estimate.events import added_variance
from pymfb._estimate.fits import Analysis, StudyFit, Variance
from pymfb._estimate.learned.averaged import AveragedEstimator
from pymfb._estimate.learned.learners_error import learners_covariance
from pymfb._estimate.linearised import Linearised, Statistic, usual
from pymfb._match.balance.panels import panel_cautions, unclustered_cautions
from pymfb._match.balance.remarks import match_cautions, split_cautions
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._study.outcomes import Outcomes, require_known


def sample_of(match: Match) -> Sample:
    problem, study = match.problem, match.study
    members, shares = match.method.population(match.counts), None
    if members is not None:
        shares = study.unit_weights * members / (study.unit_weights @ members)
    sample = Sample(
        study.basis.matrix, problem.moments.sd, problem.penalty, match.arm_weights, shares
    )
    if match.method.estimand == "ATO":
        return replace(sample, refitted=study.propensity.refitted)
    if study.target is None:
        return sample
    return replace(sample, means=study.target.means, covariance=study.target.covariance)


def estimator_of(match: Match, variance: Variance) -> Estimator:
    options = variance.cov_type, variance.clusters, variance.adjust, variance.conditional
    if match.repeats:
        return AveragedEstimator(sample_of(match), [*map(sample_of, match.splits)], *options)
    return Estimator(sample_of(match), *options)


@one_thread()
def analyse(
    split: Split, outcomes: Outcomes, variance: Variance, statistic: Statistic = usual
) -> StudyFit:
    study = split.study
    require_known(outcomes, split.gathered(lambda match: match.weights) > 0, study.treatment.codes)
    followups = {name: within_followup(each, split) for name, each in outcomes.followups.items()}
    outcomes = replace(outcomes, followups=followups)
    if followups and variance.conditional:
        variance = replace(variance, conditional=False, declined=True)
    rows = {level: split.rows(level) if split.study.by else slice(None) for level in split.matches}
    parts = {k: statistic(outcomes.only(rows[k]), match) for k, match in split.matches.items()}
    is_risk = np.all([_is_risk(parts[k], m) for k, m in split.matches.items()], axis=0)
    shared = [
        *outcomes.cautions,
        *unclustered_cautions(study, variance.groups, variance.clusters),
        *baseline_cautions(study, outcomes),
    ]
    if not study.by:
        shared[:0] = [*study.cautions, *panel_cautions(study)]
    analyses, arms = {}, []
    for level, match in split.matches.items():
        own = variance.only(rows[level])
        analyses[level], found = _analyse_match(match, parts[level], own, is_risk, shared)
        arms.append(found)
    if not split.study.by:
        return StudyFit.of(analyses[""])
    estimates = {level: analysis.estimate for level, analysis in analyses.items()}
    estimate = _side_by_side(split, variance, estimates, arms)
    return StudyFit(split, outcomes, variance, analyses, estimate)


def _is_risk(linearised: Linearised, match: Match) -> Mask:
    outcomes = linearised.outcomes
    if linearised.risks is not None:
        return np.isin(outcomes.names, linearised.risks)
    is_binary = (outcomes.values == 0) | (outcomes.values == 1) | (match.weights == 0)[:, None]
    return is_binary.all(axis=0) & [name not in outcomes.followups for name in outcomes.names]


def _analyse_match(
    match: Match, linearised: Linearised, variance: Variance, is_risk: Mask, shared: list[Caution]
) -> tuple[Analysis, Scored]:
    of_match = [*shared, *match_cautions(match)]
    estimator, treatment = estimator_of(match, variance), match.study.treatment
    outcomes = linearised.outcomes
    found = estimator(outcomes.values)
    if linearised.added is not None:
        added = {"statistic": np.diag(linearised.added.ravel())}
        found = replace(found, allowances=found.allowances | added)
    if (of_learners := learners_covariance(match, outcomes, estimator)) is not None:
        of_learners += found.allowances.get("learners", 0)
        found = replace(found, allowances=found.allowances | {"learners": of_learners})
    sizes = np.where(is_risk, estimator.sizes(found), np.nan)
    is_zero = spanned(match, outcomes.values) & ~np.isin(outcomes.names, linearised.aids)
    if is_zero.any():
        found, sizes = (
            _alike_in_all_arms(found, is_zero, variance.adjust),
            np.where(is_zero & is_risk, np.inf, sizes),
        )
    zeros = [name for name, is_own in zip(outcomes.names, is_zero, strict=True) if is_own]
    of_match += map(zero_by_construction, zeros)
    estimate = ArmMeans(
        outcomes=outcomes.names,
        treatment=treatment.name,
        estimand=match.method.estimand,
        arms=treatment.arms,
        means=(found.means if linearised.exact is None else linearised.exact)[None],
        covariance=found.covariance
        + found.allowance
        + np.diag(added_variance(found.means, sizes).ravel()),
        df=_freedom(variance.clusters, match.weights),
        bias=found.bias[None],
        sizes=sizes[None],
        cautions=of_match,
    )
    analysis = Analysis(match, outcomes, variance, estimate, found.allowances)
    cautions = estimate.cautions + estimate_cautions(
        analysis, estimator, found.scores, linearised.checked, (*linearised.aids, *zeros)
    )
    return replace(analysis, estimate=replace(estimate, cautions=cautions)), found


def _alike_in_all_arms(found: Scored, is_zero: Mask, adjust: bool) -> Scored:
    """Give some outcomes the first arm's adjusted mean and its error in every arm."""
    own = np.arange(found.means.size).reshape(found.means.shape)
    places = np.where(is_zero, own[:1], own).ravel()
    plain = found.means + adjust * found.bias
    means = np.where(is_zero, (plain - found.bias)[:1], found.means)
    allowances = {name: each[np.ix_(places, places)] for name, each in found.allowances.items()}
    bias = np.where(is_zero, plain - means, found.bias)
    covariance = found.covariance[np.ix_(places, places)]
    return Scored(means, bias, covariance, found.scores[places], allowances)


def _freedom(clusters: Ints | None, weights: Floats) -> Floats:
    if clusters is None:
        return np.array([np.inf])
    return np.array([max(1.0, np.count_nonzero(np.bincount(clusters, weights)) - 1.0)])


def _side_by_side(
    split: Split, variance: Variance, estimates: dict[str, ArmMeans], arms: list[Scored]
) -> ArmMeans:
    """Join the subgroups' estimates. They are correlated if clusters span them."""
    each, scores = list(estimates.values()), [found.scores for found in arms]
    values, bias, sizes, df = (
        np.concatenate([getattr(estimate, name) for estimate in each])
        for name in ("means", "bias", "sizes", "df")
    )
    # A mean that has no standard error keeps only the NaN on the diagonal.
    variances = np.concatenate([np.diag(estimate.covariance) for estimate in each])
    if variance.clusters is None:
        covariance = linalg.block_diag(*(np.nan_to_num(e.covariance) for e in each))
    else:
        n = variance.clusters.max() + 1
        stacked = np.vstack([np.pad(own, [(0, 0), (0, n - own.shape[1])]) for own in scores])
        covariance = np.nan_to_num(stacked) @ np.nan_to_num(stacked).T
        covariance += linalg.block_diag(*(found.allowance for found in arms))
    np.fill_diagonal(covariance, variances)
    joined = replace(each[0], means=values, covariance=covariance, df=df, bias=bias, sizes=sizes)
    cautions = split_cautions(split, {level: e.cautions for level, e in estimates.items()})
    together = _together(split, variance, replace(joined, cautions=cautions), arms)
    return replace(
        joined, cautions=cautions, by=split.study.by, subgroups=list(estimates), together=together
    )


def _together(split: Split, variance: Variance, joined: ArmMeans, arms: list[Scored]) -> ArmMeans:
    """Weight the subgroups by their shares of the population, which are estimates too."""
    population, shares = split.population, split.shares
    means = np.tensordot(shares, joined.means, axes=1)
    clusters = np.arange(len(population)) if variance.clusters is None else variance.clusters
    total = np.zeros((means.size, clusters.max() + 1))
    for k, level in enumerate(split.matches):
        rows = np.flatnonzero(split.rows(level))
        places = rows if variance.clusters is None else np.arange(arms[k].scores.shape[1])
        total[:, places] += shares[k] * arms[k].scores
        if not variance.conditional:
            mass = population[rows]
            if variance.clusters is not None:
                mass = np.bincount(clusters[rows], mass, len(places)).astype(np.float64)
            total[:, places] += np.outer(joined.means[k] - means, mass)
    with np.errstate(divide="ignore"):
        sizes = 1 / np.tensordot(shares**2, 1 / joined.sizes, axes=1)
    allowance = np.tensordot(shares**2, [found.allowance for found in arms], axes=1)
    return replace(
        joined,
        means=means[None],
        covariance=total @ total.T + allowance + np.diag(added_variance(means, sizes).ravel()),
        df=_freedom(variance.clusters, split.gathered(lambda match: match.weights)),
        bias=np.tensordot(shares, joined.bias, axes=1)[None],
        sizes=sizes[None],
    )
