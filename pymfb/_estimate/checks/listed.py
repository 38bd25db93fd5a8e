"""What could make an estimate or its interval wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import listing
from pymfb._base.matrix import Floats, Ints
from pymfb._base.words import quoted, say, variable
from pymfb._estimate.checks.balanced_outcomes import follows_a_term
from pymfb._estimate.estimator import Estimator
from pymfb._estimate.events import effective_events
from pymfb._estimate.fits import Analysis
from pymfb._estimate.linearised import curvature_bias
from pymfb._estimate.unseen import shows_correlation
from pymfb._match.balance.counterparts import can_tighten, next_step
from pymfb._match.problem.match import Match

_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 10
_FEW_UNITS, _ENOUGH_FOR_FEWER_TERMS = 10, 50  # effective ones
_STRAINED = 0.2  # an effective size, as a share of the arm's units
_SURE = 2.0  # an estimated bias, over its own standard error
_FEW_EVENTS = 5
_LARGE_DISAGREEMENT, _LARGE_SEED_SHARE = 0.5, 0.3  # as shares of the standard error
_ONE_UNITS_SHARE = 0.4  # of the variance. Among 30 like units, one passes it in under 1% of draws.
_EXPLAIN_INFLUENCE = ("few_units", "few_events", "no_variation")  # These already say as much.


def estimate_cautions(
    analysis: Analysis,
    estimator: Estimator,
    scores: Floats,
    checked: Sequence[str],
    aids: Sequence[str],
) -> list[Caution]:
    """Look at everything but the outcomes that are only `aids` to a statistic."""
    wanted = [k for k, name in enumerate(analysis.outcomes.names) if name not in aids]
    found = [
        *_of_followups(analysis),
        *_of_curvature(analysis, estimator, checked),
        *_of_learning(analysis, aids),
        *unit_cautions(
            analysis.match, [fit.n_parameters if fit else None for fit in estimator.fits]
        ),
        *_of_clusters(analysis, estimator),
        *(c for k in wanted for c in outcome_cautions(analysis, k)),
    ]
    if not any(caution.code in _EXPLAIN_INFLUENCE for caution in found):
        found += _of_influence(analysis, scores, aids)
    return list(dict.fromkeys(found))


def _of_influence(analysis: Analysis, scores: Floats, aids: Sequence[str]) -> Iterator[Caution]:
    """Find any unit that supplies much of an effect's variance."""
    if analysis.variance.clusters is not None:
        return
    estimate = analysis.estimate
    by_arm = scores.reshape(len(estimate.arms), len(estimate.outcomes), -1)
    for k, name in enumerate(estimate.outcomes):
        errors = estimate.of_outcome(k).effects.errors
        if name in aids or not (errors > 0).all():
            continue
        sizes = np.abs(by_arm[:-1, k] - by_arm[-1, k])
        sizes /= errors[:, None]
        if (share := sizes.max() ** 2) > _ONE_UNITS_SHARE:
            row = listing([analysis.match.study.data.index[sizes.max(axis=0).argmax()]])
            finding = say(
                "One unit supplies {share:.0%} of the variance of the effect on {name}.",
                share=share,
                name=variable(name),
            )
            advice = (
                f"Look at the row labelled {row}, for an outlying outcome or a rare value of a "
                "covariate. Merging rare values, or a logarithm, may help."
            )
            yield Caution("influential_unit", finding, advice)


def _of_followups(analysis: Analysis) -> Iterator[Caution]:
    match = analysis.match
    if analysis.variance.declined:
        yield Caution(
            "not_conditional",
            "The interval is for the effect in the population, since a conditional one does not "
            "hold under censoring.",
            "Drop conditional=True.",
        )
    for name, followup in analysis.outcomes.followups.items():
        is_event = followup.event & (followup.time <= followup.horizon)
        events = zip(match.study.treatment.arm_words, match.arm_weights @ is_event, strict=True)
        sizes = match.effective_sizes
        if scarce := [
            arm for k, (arm, share) in enumerate(events) if share * sizes[k] < _FEW_EVENTS
        ]:
            yield Caution(
                "few_events",
                say(
                    "{name} has fewer than {few} effective events before the horizon in the "
                    "{arms} arm, so its tests have little power.",
                    name=variable(name),
                    few=_FEW_EVENTS,
                    arms=" and the ".join(scarce),
                ),
                "Report the interval, and do not read a large p-value as no effect.",
            )


def _of_curvature(
    analysis: Analysis, estimator: Estimator, checked: Sequence[str]
) -> Iterator[Caution]:
    biased = {}
    for name in checked:
        own = analysis.of_outcome(analysis.outcomes.names.index(name))
        if np.isfinite(errors := own.estimate.effects.errors).all() and errors.all():
            bias, variance = curvature_bias(analysis.match, estimator, own.outcomes.values[:, 0])
            gaps, noise = np.abs(bias[:-1] - bias[-1]), np.sqrt(variance[:-1] + variance[-1])
            if (sure := (gaps > errors / 2) & (gaps > _SURE * noise)).any():
                biased[name] = (gaps / errors)[sure].max()
    if biased:
        yield Caution(
            "curvature",
            say(
                "The basis does not capture how {names} depends on the covariates, which "
                "may bias the effect by up to {most:.1f} standard errors.",
                names=quoted(biased, 4),
                most=max(biased.values()),
            ),
            "Balance the covariates' whole distributions, by putting them inside flexible().",
            tuple(biased),
        )


def _of_learning(analysis: Analysis, aids: Sequence[str]) -> Iterator[Caution]:
    learning, outcomes = analysis.match.study.learning, analysis.outcomes
    if learning is None:
        return
    for k, name in enumerate(outcomes.names):
        own = analysis.of_outcome(k)
        if (share := own.allowed_for("learners").max()) > _LARGE_DISAGREEMENT:
            yield Caution(
                "learners_disagree",
                say(
                    "The effect on {name} moves with the learner, or with the rows that it is "
                    "trained on, so the outcome may not be fully learned. That makes up "
                    "{share:.0%} of the variance, and some bias may remain.",
                    name=variable(name),
                    share=share**2,
                ),
                "Write beside learned() any terms that you know to matter.",
            )
        if (share := own.allowed_for("seed").max()) > _LARGE_SEED_SHARE:
            yield Caution(
                "seed",
                say(
                    "Another seed would move the effect on {name} by about {share:.2f} standard "
                    "errors, for which the interval allows.",
                    name=variable(name),
                    share=share,
                ),
                f"Average more splits, as with repeats={min(4 * learning.n_splits, 1000)}.",
            )
    read = learning.reads(outcomes.values, outcomes.censored)
    if others := [
        name for k, name in enumerate(outcomes.names) if k not in read and name not in aids
    ]:
        yield Caution(
            "not_learned",
            say(
                "This design's scores were learned for {learned}, and may miss "
                "what confounds {others}.",
                learned=quoted(learning.outcomes),
                others=quoted(others),
            ),
            "Put every outcome in the formula and fit again. For a statistic other than the mean, "
            "add flexible() of the covariates that matter most.",
            (*learning.outcomes, *others),
        )
    if analysis.variance.clusters is not None and learning.splits(analysis.variance.clusters):
        yield Caution(
            "split_clusters",
            "The scores were learned in folds that split these clusters, so the standard error "
            "may be too small.",
            "Pass groups= to mfb(), which keeps each cluster in one fold.",
        )


def unit_cautions(match: Match, fitted_parameters: Sequence[int | None]) -> Iterator[Caution]:
    """Look at each arm. One that is itself the population has no fitted parameters."""
    kept = match.size.kept
    for k, arm in enumerate(match.study.treatment.arm_words):
        fit, size = fitted_parameters[k], match.effective_sizes[k]
        parameters = fit or 1
        lacking = kept[k] <= parameters
        if lacking or size < max(_FEW_UNITS, 2 * parameters):
            fitted = say(" for {n} fitted parameters", n=parameters) if fit else ""
            upshot = "there is no standard error" if lacking else "the standard error is unreliable"
            # The match itself, and not the want of rows, has left so few.
            is_strained = size < _STRAINED * match.study.treatment.sizes[k] and _has_focus(match)
            is_strained &= size < _ENOUGH_FOR_FEWER_TERMS
            yield Caution(
                "few_units",
                say(
                    "The {arm} arm has too few effective units, {size:.1f}{fitted}, so {upshot}.",
                    arm=arm,
                    size=size,
                    fitted=fitted,
                    upshot=upshot,
                ),
                next_step(match.method) if is_strained else "Use fewer terms, or more data.",
            )


def cluster_cautions(match: Match, total: int, by_arm: Ints) -> Iterator[Caution]:
    if total < _FEW_CLUSTERS or by_arm.min() < _FEW_CLUSTERS_IN_ARM:
        yield Caution(
            "few_clusters",
            say(
                "There are few clusters: {total} in the match, and by arm "
                "{by_arm}. The standard error is unreliable "
                "with fewer than {few}, or {few_in_arm} in an arm, and undefined "
                "with one.",
                total=total,
                by_arm=match.study.treatment.tally(by_arm),
                few=_FEW_CLUSTERS,
                few_in_arm=_FEW_CLUSTERS_IN_ARM,
            ),
            "Treat a p-value near your threshold as undecided.",
        )


def _of_clusters(analysis: Analysis, estimator: Estimator) -> Iterator[Caution]:
    clusters, weights = estimator.clusters, estimator.sample.weights
    if clusters is None:
        return
    mass = np.array([np.bincount(clusters, own) for own in weights])
    total, by_arm = np.count_nonzero(mass.sum(axis=0)), (mass > 0).sum(axis=1)
    yield from cluster_cautions(analysis.match, int(total), by_arm)
    fitted = [own for own, fit in zip(weights, estimator.fits, strict=True) if fit]
    if estimator.adds_unseen and not all(shows_correlation(own, clusters) for own in fitted):
        yield Caution(
            "worst_correlation",
            "Too few clusters hold several matches to show how alike their outcomes are, so the "
            "conditional interval allows for the worst case.",
            "Without conditional=True, the interval for the population may be shorter.",
        )


def outcome_cautions(analysis: Analysis, k: int) -> Iterator[Caution]:
    estimate, y = analysis.estimate.of_outcome(k), analysis.outcomes.values[:, k]
    name, errors = estimate.outcomes[0], estimate.effects.errors
    is_risk = not np.isnan(estimate.sizes).any()
    if is_risk and any(np.allclose(estimate.means, end, rtol=0, atol=1e-12) for end in (0, 1)):
        finding = say("{name} is the same for every matched unit.", name=variable(name))
        yield Caution("no_variation", finding, "Check that it varies.")
        return
    if (errors <= 1e-12 * np.abs(estimate.means).max()).any():
        finding = say("{name} has a standard error of zero.", name=variable(name))
        yield Caution("no_variation", finding, "Check that it varies.")
        return
    if len(y) and (caution := follows_a_term(analysis.match.study, name, y)):
        if not any(said.code == caution.code for said in analysis.match.study.cautions):
            yield caution
        return
    events = effective_events(estimate.means, estimate.sizes).ravel()
    if (is_known := np.isinf(estimate.sizes.ravel())).any():
        # Those sizes also allow for a known arm's unseen outcomes, which leave no fewer events.
        effective = analysis.match.effective_sizes
        events = events * (1 + effective / effective[is_known][0])
    arms = analysis.match.study.treatment.arm_words
    if scarce := [arm for arm, n in zip(arms, events, strict=True) if n < _FEW_EVENTS]:
        yield Caution(
            "few_events",
            say(
                "The risk of {name} rests on fewer than {few} effective events or non-events "
                "in the {arms} arm, so its tests have little power.",
                name=variable(name),
                few=_FEW_EVENTS,
                arms=" and the ".join(scarce),
            ),
            "Report the interval, and do not read a large p-value as no effect.",
        )
    for bias, error in zip(estimate.differences(estimate.bias), errors, strict=True):
        if not analysis.variance.adjust and abs(bias) > error / 2:
            yield Caution(
                "bias",
                say(
                    "The remaining imbalance may bias the effect on {name} by {bias:.3g}, which is "
                    "{errors:.1f} standard errors, so the interval may not cover.",
                    name=variable(name),
                    bias=bias,
                    errors=abs(bias) / error,
                ),
                _advice_on_bias(analysis.match),
            )


def _has_focus(match: Match) -> bool:
    """Say if the match must stand for units that may have no counterparts."""
    return match.method.estimand in ("ATE", "ATT", "ATC")


def _advice_on_bias(match: Match) -> str:
    if match.problem.penalty.all():
        return "Use adjust=True."
    if _has_focus(match) and not match.totals and not can_tighten(match):
        return f"The arms overlap too little for closer balance. {next_step(match.method)}"
    return "Use a smaller tol, or adjust=True."
