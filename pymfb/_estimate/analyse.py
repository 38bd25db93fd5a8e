"""Make an estimate from matches and outcomes: one for each subgroup, and then all as one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Mask
from pymfb._base.threads import one_thread
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.censored.followed import within_followup
from pymfb._estimate.checks.balanced_outcomes import spanned
from pymfb._estimate.checks.evidence import Evidence
from pymfb._estimate.checks.listed import data_cautions, estimate_cautions
from pymfb._estimate.estimator import Estimator, Scored
from pymfb._estimate.events import added_variance
from pymfb._estimate.fits import Analysis, StudyFit, Variance
from pymfb._estimate.learned.averaged import AveragedEstimator
from pymfb._estimate.learned.learners_error import learners_covariance
from pymfb._estimate.linearised import Linearised, Statistic, usual
from pymfb._estimate.sample import Blocks, InMemory, Sample
from pymfb._estimate.subgroups import side_by_side
from pymfb._match.balance.panels import panel_cautions
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._study.outcomes import Outcomes, require_known


def estimator_of(match: Match, variance: Variance) -> Estimator:
    def sample_of(each: Match) -> Sample:
        sample = Sample.of(each)
        if variance.clusters is None:
            return sample
        names = variance.names or range(variance.clusters.max() + 1)
        return replace(sample, clusters=variance.clusters, cluster_names=names)

    options = variance.cov_type, variance.adjust, variance.conditional
    if match.repeats:
        return AveragedEstimator(sample_of(match), *options, [*map(sample_of, match.splits)])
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
    rows = {level: split.rows(level) if study.by else slice(None) for level in split.matches}
    parts = {k: statistic(outcomes.only(rows[k]), match) for k, match in split.matches.items()}
    is_risk = np.all([_is_risk(parts[k], m) for k, m in split.matches.items()], axis=0)
    shared = data_cautions(study, outcomes, variance)
    if not study.by:
        shared[:0] = [*study.cautions, *panel_cautions(study)]
    analyses = {}
    for level, match in split.matches.items():
        own = variance.only(rows[level])
        estimator = estimator_of(match, own)
        blocks = InMemory(estimator.sample, parts[level].outcomes.values)
        analyses[level] = analyse_match(
            match, parts[level], own, estimator, blocks, shared, is_risk
        )
    if not study.by:
        return StudyFit.of(analyses[""])
    return StudyFit(split, outcomes, variance, analyses, side_by_side(split, analyses))


def _is_risk(linearised: Linearised, match: Match) -> Mask:
    outcomes = linearised.outcomes
    if linearised.risks is not None:
        return np.isin(outcomes.names, linearised.risks)
    is_binary = (outcomes.values == 0) | (outcomes.values == 1) | (match.weights == 0)[:, None]
    return is_binary.all(axis=0) & [name not in outcomes.followups for name in outcomes.names]


def analyse_match(
    match: Match,
    linearised: Linearised,
    variance: Variance,
    estimator: Estimator,
    blocks: Blocks,
    said: Sequence[Caution],
    may_be_risk: Mask | bool = True,
) -> Analysis:
    """Estimate on one match, wherever its rows are, and add its cautions to those `said`."""
    outcomes, treatment = linearised.outcomes, match.study.treatment
    found = estimator.over(blocks)
    is_risk, joint = found.fitted.is_binary & may_be_risk, found.estimate
    sizes = np.where(is_risk, estimator.sizes(found), np.nan)
    if linearised.added is not None:
        joint = joint.allowing("statistic", np.diag(linearised.added.ravel()))
    if (of_learners := learners_covariance(match, outcomes, estimator.sample)) is not None:
        joint = joint.allowing("learners", of_learners)
    found = replace(found, estimate=joint)
    is_zero = spanned(match, blocks) & ~np.isin(outcomes.names, linearised.aids)
    is_alike = is_zero | (_is_constant(found) & ~is_risk)
    if is_alike.any():
        found = _alike_in_all_arms(found, is_alike, variance.adjust)
        sizes = np.where(is_zero & is_risk, np.inf, sizes)
    joint = found.estimate.allowing("events", np.diag(added_variance(found.means, sizes).ravel()))
    if linearised.exact is not None:
        joint = replace(joint, values=linearised.exact.ravel())
    estimate = ArmMeans(
        outcomes=outcomes.names,
        treatment=treatment.name,
        estimand=match.method.estimand,
        arms=treatment.arms,
        joint=joint,
        bias=found.bias[None],
        sizes=sizes[None],
        cautions=[],
    )
    if found.fitted.clusters and not found.fitted.can_gather:
        variance = replace(variance, is_piecemeal=True)
    analysis = Analysis(match, outcomes, variance, estimate)
    evidence = Evidence(analysis, linearised, estimator, blocks, found, is_zero)
    cautions = list(dict.fromkeys([*said, *estimate_cautions(evidence)]))
    return replace(analysis, estimate=replace(estimate, cautions=cautions))


def _is_constant(found: Scored) -> Mask:
    """Mark the outcomes whose effects and errors are both mere round-off."""
    round_off = 1e-13 * np.abs(found.means).max(axis=0)
    errors = np.nan_to_num(found.estimate.errors.reshape(found.means.shape), nan=np.inf)
    return (np.ptp(found.means, axis=0) <= round_off) & (errors <= round_off).all(axis=0)


def _alike_in_all_arms(found: Scored, is_zero: Mask, adjust: bool) -> Scored:
    """Give some outcomes the first arm's adjusted mean and its error in every arm."""
    own = np.arange(found.means.size).reshape(found.means.shape)
    plain = found.means + adjust * found.bias
    means = np.where(is_zero, (plain - found.bias)[:1], found.means)
    estimate = found.estimate.take(np.where(is_zero, own[:1], own).ravel())
    bias = np.where(is_zero, plain - means, found.bias)
    return replace(found, estimate=replace(estimate, values=means.ravel()), bias=bias)
