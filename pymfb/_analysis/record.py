"""A match joined with outcomes: the estimate, and what should be said about it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymfb._analysis.effects import Effects
from pymfb._errors import OptionError, listing, warn
from pymfb._inference.effect import Estimate, Estimator, Sample
from pymfb._inference.unseen import shows_correlation
from pymfb._lazy import lazy
from pymfb._matching.match import Match
from pymfb._matrix import Floats, Ints
from pymfb._options import Inference
from pymfb._study.outcomes import Outcomes, read_groups, require_known
from pymfb._study.study import Study
from pymfb._threads import one_thread

_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 10
_FEW_UNITS = 10


@dataclass(frozen=True)
class Variance:
    """How to estimate: `clusters` numbers each row's cluster, of the column `groups`."""

    adjust: bool
    cov_type: str
    groups: str | None
    clusters: Ints | None
    conditional: bool

    @classmethod
    def of(cls, inference: Inference, study: Study) -> Variance:
        groups, name, clusters = inference.groups, None, None
        if groups is not None:
            name = groups if isinstance(groups, str) else getattr(groups, "name", None) or "groups"
            name, clusters = str(name), read_groups(groups, study)
        return cls(inference.adjust, inference.cov_type, name, clusters, inference.conditional)


@dataclass(frozen=True)
class Analysis:
    """Everything that a result is made of. `cautions` were also given as warnings."""

    match: Match
    outcomes: Outcomes
    variance: Variance
    estimate: Estimate
    cautions: list[str]

    @lazy
    def effects(self) -> Effects:
        treatment, values = self.match.study.treatment, self.estimate.effects
        terms = [treatment.name]
        if len(treatment.levels) > 2:
            terms = [f"{treatment.name}[{level}]" for level in treatment.levels[:-1]]
        df = np.full(len(values), self.df)
        return Effects(self.outcomes.names, terms, values, self.estimate.effect_covariance, df)

    @property
    def errors(self) -> Floats:
        return self.effects.errors

    @property
    def df(self) -> float:
        """The degrees of freedom of the reference t distribution; infinite for the normal."""
        clusters = self.variance.clusters
        if clusters is None:
            return np.inf
        return max(1, int(np.count_nonzero(np.bincount(clusters, self.match.weights))) - 1)

    def require_two_arms(self, what: str) -> None:
        if len(self.match.study.treatment.levels) > 2:
            raise OptionError(
                f"{what} does not work with several arms. Keep one arm and the control, and fit "
                "those rows."
            )

    def of_outcome(self, k: int) -> Analysis:
        outcome = Outcomes([self.outcomes.names[k]], self.outcomes.values[:, [k]])
        return replace(self, outcomes=outcome, estimate=self.estimate.of_outcome(k))


def sample_of(match: Match) -> Sample:
    problem, study = match.problem, match.study
    members, shares = match.method.population(match.counts), None
    if members is not None:
        shares = study.unit_weights * members / (study.unit_weights @ members)
    sample = Sample(
        study.basis.matrix, problem.moments.sd, problem.penalty, match.arm_weights, shares
    )
    if study.target is None:
        return sample
    return replace(sample, means=study.target.means, covariance=study.target.covariance)


def estimator_of(match: Match, variance: Variance) -> Estimator:
    return Estimator(
        sample_of(match),
        variance.cov_type,
        variance.clusters,
        variance.adjust,
        variance.conditional,
    )


@one_thread()
def analyse(match: Match, outcomes: Outcomes, variance: Variance, quiet: bool = False) -> Analysis:
    require_known(outcomes, match.weights > 0)
    estimator = estimator_of(match, variance)
    estimate = estimator(outcomes.values)
    cautions = _learning_cautions(match, outcomes, variance) + _size_cautions(match, estimator)
    errors = np.sqrt(np.diag(estimate.effect_covariance))
    n_contrasts = len(estimate.means) - 1
    noise = np.repeat(1e-12 * np.abs(estimate.means).max(axis=0), n_contrasts)
    names = np.repeat(outcomes.names, n_contrasts)
    for name, bias, error, floor in zip(names, estimate.bias, errors, noise, strict=True):
        if error <= floor:
            cautions.append(f"{name} has a standard error of zero. Check that it varies.")
        elif not variance.adjust and abs(bias) > error / 2:
            cautions.append(
                f"The remaining imbalance may bias the effect on {name} by {bias:.3g}, which is "
                f"{abs(bias) / error:.1f} standard errors, so the interval may not cover. Use a "
                "smaller tol, or adjust=True."
            )
    cautions = list(dict.fromkeys(cautions))
    if not quiet:
        for caution in cautions:
            warn(caution)
    return Analysis(match, outcomes, variance, estimate, cautions)


def _learning_cautions(match: Match, outcomes: Outcomes, variance: Variance) -> list[str]:
    learning = match.study.learning
    if learning is None:
        return []
    cautions = []
    pairs = zip(outcomes.names, outcomes.values.T, strict=True)
    if others := [name for name, y in pairs if not learning.has_read(y)]:
        cautions.append(
            f"This design's scores were learned for {listing(learning.outcomes)}, and may miss "
            f"what confounds {listing(others)}. Put every outcome in the formula and fit again."
        )
    if variance.clusters is not None and learning.splits(variance.clusters):
        cautions.append(
            "The scores were learned in folds that split these clusters, so the standard error "
            "may be too small. Pass groups= to mfb(), which keeps each cluster in one fold."
        )
    return cautions


def _size_cautions(match: Match, estimator: Estimator) -> list[str]:
    cautions = []
    for arm, size, fit, weights in zip(
        match.study.treatment.arms,
        match.effective_sizes,
        estimator.fits,
        estimator.sample.weights,
        strict=True,
    ):
        parameters = fit.n_parameters if fit else 1
        lacking = np.count_nonzero(weights) <= parameters
        if lacking or size < max(_FEW_UNITS, 2 * parameters):
            fitted = f" for {parameters} fitted parameters" if fit else ""
            upshot = "there is no standard error" if lacking else "the standard error is unreliable"
            cautions.append(
                f"The {arm} arm has too few effective units, {size:.1f}{fitted}, so {upshot}. Use "
                "fewer terms, a larger tol, or more data."
            )
    if estimator.clusters is not None:
        mass = np.array([np.bincount(estimator.clusters, w) for w in estimator.sample.weights])
        total, by_arm = np.count_nonzero(mass.sum(axis=0)), (mass > 0).sum(axis=1)
        if total < _FEW_CLUSTERS or by_arm.min() < _FEW_CLUSTERS_IN_ARM:
            cautions.append(
                f"There are few clusters: {total} in the match, and by arm "
                f"{match.study.treatment.tally(by_arm)}. The standard error is unreliable with "
                f"fewer than {_FEW_CLUSTERS}, or {_FEW_CLUSTERS_IN_ARM} in an arm, and undefined "
                "with one."
            )
        fitted = [w for w, fit in zip(estimator.sample.weights, estimator.fits, strict=True) if fit]
        is_judged = all(shows_correlation(weights, estimator.clusters) for weights in fitted)
        if estimator.conditional and None in estimator.fits and not is_judged:
            cautions.append(
                "Too few clusters hold several matches to show how alike their outcomes are, so "
                "the conditional interval allows for the worst case."
            )
    return cautions
