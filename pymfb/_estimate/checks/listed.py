"""The one list of what could make an estimate or its interval wrong. It runs for every estimate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, sums_by
from pymfb._base.words import Words, quoted, say, variable
from pymfb._estimate.checks.balanced_outcomes import follows_a_term, zero_by_construction
from pymfb._estimate.checks.baseline import baseline_cautions
from pymfb._estimate.checks.curvature import of_curvature
from pymfb._estimate.checks.evidence import Evidence
from pymfb._estimate.checks.influence import of_influence
from pymfb._estimate.events import effective_events
from pymfb._estimate.fits import Variance
from pymfb._estimate.unseen import shows_correlation
from pymfb._match.balance.counterparts import can_tighten, next_step
from pymfb._match.balance.panels import unclustered_cautions
from pymfb._match.balance.remarks import match_cautions
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study

# With fewer clusters than these, even the jackknife's variance is too noisy to rely on.
_FEW_CLUSTERS, _FEW_CLUSTERS_IN_ARM, _FEW_EFFECTIVE_CLUSTERS = 30, 10, 5
_FEW_UNITS, _ENOUGH_FOR_FEWER_TERMS = 10, 50  # effective ones
_STRAINED = 0.2  # an effective size, as a share of the arm's units
_FEW_EVENTS = 5  # the customary least count of a cell, for a normal approximation
_LARGE_DISAGREEMENT, _LARGE_SEED_SHARE = 0.5, 0.3  # as shares of the standard error
_EXPLAIN_INFLUENCE = ("few_events", "no_variation")  # These already say as much of an outcome.


def data_cautions(study: Study, outcomes: Outcomes, variance: Variance) -> list[Caution]:
    """Run the checks that read the data's own columns, once for all subgroups."""
    return [
        *outcomes.cautions,
        *unclustered_cautions(study, variance.groups, variance.clusters),
        *baseline_cautions(study, outcomes),
    ]


def estimate_cautions(evidence: Evidence) -> list[Caution]:
    """Run the checks of one match's estimate."""
    checks = [
        _of_match,
        _of_followups,
        of_curvature,
        _of_learning,
        _of_units,
        _of_clusters,
        _of_outcomes,
    ]
    found = [caution for check in checks for caution in check(evidence)]
    if not any(caution.code == "few_units" for caution in found):
        explained = {x for c in found if c.code in _EXPLAIN_INFLUENCE for x in c.variables}
        found += [c for c in of_influence(evidence) if explained.isdisjoint(c.variables)]
    return found


def _of_match(evidence: Evidence) -> Iterator[Caution]:
    yield from match_cautions(evidence.match, evidence.found.fitted.effective_sizes)
    for k in np.flatnonzero(evidence.is_zero):
        yield zero_by_construction(evidence.analysis.outcomes.names[k])


def _of_followups(evidence: Evidence) -> Iterator[Caution]:
    analysis, match = evidence.analysis, evidence.match
    if analysis.variance.declined:
        yield Caution(
            "not_conditional",
            "The interval is for the effect in the population, since a conditional one does not "
            "hold under censoring.",
            "Drop conditional=True.",
        )
    for name, followup in analysis.outcomes.followups.items():
        is_event = followup.event & (followup.time <= followup.horizon)
        events = (match.arm_weights @ is_event) * match.effective_sizes
        if (clusters := analysis.variance.clusters) is not None:
            holding = [np.count_nonzero(sums_by(clusters, w * is_event)) for w in match.arm_weights]
            events = np.minimum(events, holding)
        finding = say(
            "{name} has fewer than {few} effective events before the horizon",
            name=variable(name),
            few=_FEW_EVENTS,
        )
        yield from _few_events(match, events, finding)


def _of_learning(evidence: Evidence) -> Iterator[Caution]:
    analysis = evidence.analysis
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
    if others := [name for k, name in evidence.outcomes.items() if k not in read]:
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


def _of_units(evidence: Evidence) -> Iterator[Caution]:
    """Look at each arm. One that is itself the population has no fitted parameters."""
    match, sums = evidence.match, evidence.found.fitted
    for k, arm in enumerate(match.study.treatment.arm_words):
        fit, size = sums.planes[k], 1 / sums.squares[k]
        parameters = fit.n_parameters if fit else 1
        lacking = sums.arms[k].n <= parameters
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


def _of_clusters(evidence: Evidence) -> Iterator[Caution]:
    match, fitted, sample = evidence.match, evidence.found.fitted, evidence.estimator.sample
    if fitted.clusters is None:
        return
    holds = fitted.cluster_weights > 0
    total, by_arm = int(holds.any(axis=0).sum()), holds.sum(axis=1)
    undecided = "Treat a p-value near your threshold as undecided."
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
            undecided,
        )
    elif fitted.effective_sizes.min() < _FEW_EFFECTIVE_CLUSTERS:
        finding = say(
            "A few of the {total} clusters hold most of the weight, so by arm they count as only "
            "{sizes} equal ones. The degrees of freedom allow for that.",
            total=total,
            sizes=match.study.treatment.tally(fitted.effective_sizes, style=".1f"),
        )
        yield Caution("few_clusters", finding, undecided)
    if not evidence.estimator.adds_unseen or sample.clusters is None:
        return
    others = sample.weights[list(sample.is_fitted)]
    if not all(shows_correlation(own, sample.clusters) for own in others):
        yield Caution(
            "worst_correlation",
            "Too few clusters hold several matches to show how alike their outcomes are, so the "
            "conditional interval allows for the worst case.",
            "Without conditional=True, the interval for the population may be shorter.",
        )


def _of_outcomes(evidence: Evidence) -> Iterator[Caution]:
    for k in evidence.outcomes:
        yield from _of_outcome(evidence, k)


def _of_outcome(evidence: Evidence, k: int) -> Iterator[Caution]:
    analysis, (rows, y) = evidence.analysis, evidence.blocks.at_hand()
    estimate = analysis.estimate.of_outcome(k)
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
    if caution := follows_a_term(
        replace(analysis.match.study.basis, matrix=rows.basis), name, y[:, k]
    ):
        if not any(said.code == caution.code for said in analysis.match.study.cautions):
            yield caution
        return
    events = effective_events(estimate.means, estimate.sizes).ravel()
    if (is_known := np.isinf(estimate.sizes.ravel())).any():
        # Those sizes also allow for a known arm's unseen outcomes, which leave no fewer events.
        effective = analysis.match.effective_sizes
        events = events * (1 + effective / effective[is_known][0])
    finding = say(
        "The risk of {name} rests on fewer than {few} effective events or non-events",
        name=variable(name),
        few=_FEW_EVENTS,
    )
    yield from _few_events(analysis.match, events, finding)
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


def _few_events(match: Match, events: Floats, finding: Words) -> Iterator[Caution]:
    """Complete the `finding` with the arms that have too few `events`, if any has."""
    arms = match.study.treatment.arm_words
    if scarce := [arm for arm, n in zip(arms, events, strict=True) if n < _FEW_EVENTS]:
        finding += f" in the {' and the '.join(scarce)} arm, so its tests have little power."
        advice = "Report the interval, and do not read a large p-value as no effect."
        yield Caution("few_events", finding, advice)
