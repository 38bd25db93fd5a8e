"""Choose and apply a model of hidden bias for an analysis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError, OptionError
from pymfb._base.matrix import Floats, Matrix
from pymfb._base.monitor import Monitor
from pymfb._base.options import choice
from pymfb._base.parts import Parts, by_arm
from pymfb._estimate.analyse import estimator_of
from pymfb._estimate.fits import Analysis, Fit
from pymfb._estimate.hidden_bias import bounds
from pymfb._match.pairs.pairs import all_pairs
from pymfb._match.pairs.rematch import rematch
from pymfb._match.problem.scales import variance_divisors

MODELS = {"rosenbaum": "Rosenbaum's bounds", "marginal": "marginal sensitivity model"}


class Bounded(NamedTuple):
    model: str
    table: pd.DataFrame
    breakdown: Any
    note: str


def bound_effects(
    parts: Parts[Analysis], gammas: Sequence[float] | None, model: str | None, alpha: float
) -> Bounded:
    """Bound each effect of analyses of one outcome, at the same strengths."""
    model, arms = _model(parts.first, model), parts.first.estimate.arms

    def worst_cases(analysis: Analysis) -> tuple[list[bounds.Bounds], list[float], str]:
        if not (analysis.estimate.effects.errors > 0).all():
            raise DataError(
                "The effect has no standard error, so its sensitivity cannot be judged."
            )
        each, note = _rosenbaum(analysis) if model == "rosenbaum" else _marginal(analysis)
        return each, [bounds.breakdown(worst, alpha) for worst in each], note

    found = parts.map(worst_cases)
    breakdown = found.stack(lambda part: by_arm(part[1], arms))
    grid = _reaching(np.max(breakdown)) if gammas is None else gammas
    table = found.stack(lambda part: by_arm([_table(each, grid, alpha) for each in part[0]], arms))
    return Bounded(model, table, breakdown, found.first[2])


def outcome_variances(fit: Fit) -> Floats:
    """Give each outcome's variance in each matched arm, shaped as the estimate's means."""
    by_subgroup: dict[Any, list[Floats]] = {level: [] for level in fit.estimate.subgroups}
    for key, part in fit.parts.items.items():
        weights = part.match.arm_weights
        used = weights.any(axis=0)
        _, spreads = Matrix(part.outcomes.values[used]).moments(weights[:, used])
        divisors = np.maximum(variance_divisors(weights), 1e-300)
        by_subgroup[key[-1] if fit.parts.by else ""].append(spreads / divisors)
    return np.array([np.mean(each, axis=0) for each in by_subgroup.values()])


def _model(analysis: Analysis, model: str | None) -> str:
    match = analysis.match
    if analysis.outcomes.followups:
        raise OptionError(
            "sensitivity() does not apply to a censored outcome, whose curve is not a weighted "
            "mean of fixed values. Use e_value(), which takes the hazard ratio."
        )
    if analysis.variance.adjust:
        raise OptionError(
            "The sensitivity bounds apply to the plain matching estimate. Estimate again without "
            "adjust=True, with a tolerance small enough not to need it."
        )
    # In each set, one of the two arms that are compared must have a single unit.
    control = match.study.treatment.control
    is_single = match.ratio == 1 or control == 1 or match.method.pools[-1].focal == (control,)
    is_independent = analysis.variance.clusters is None and not match.study.is_weighted
    has_sets = match.method.has_disjoint_sets and is_independent
    has_sets &= is_single and (control == 1 or isinstance(match.problem.plan.ratio, int))
    model = choice("model", model or ("rosenbaum" if has_sets else "marginal"), list(MODELS))
    if model == "rosenbaum" and not has_sets:
        raise OptionError(
            "Rosenbaum's bounds need disjoint, independent matched sets: method='cardinality', or "
            "an ATT or ATC with replace=False, and no clusters or sampling_weights. With several "
            "arms, use ratio=1. Or use model='marginal'."
        )
    return model


def _reaching(breakdown: float) -> list[float]:
    """Give eleven round strengths that reach past the breakdown."""
    reach = 1.25 * breakdown if np.isfinite(breakdown) else 10
    step = next((s for s in (0.1, 0.25, 0.5, 1, 2, 5) if 1 + 10 * s >= reach), reach // 10)
    return [round(1.0 + step * k, 2) for k in range(11)]


def _table(worst: bounds.Bounds, gammas: Sequence[float], alpha: float) -> pd.DataFrame:
    rows = [
        [
            *(worst.estimate(gamma, sign) for sign in (1, -1)),
            *(worst.limit(gamma, sign, alpha) for sign in (1, -1)),
            bounds.p_value(worst, gamma),
        ]
        for gamma in gammas
    ]
    columns = ["effect_low", "effect_high", "conf_low", "conf_high", "p_value"]
    return pd.DataFrame(rows, pd.Index(gammas, name="gamma", dtype=float), columns)


def _rosenbaum(analysis: Analysis) -> tuple[list[bounds.Bounds], str]:
    match, y = analysis.match, analysis.outcomes.values[:, 0]
    if match.pairing is None:
        match, _ = rematch(match, None, "mahalanobis", Monitor())
    assert match.pairing
    (focal, matched), treatment = all_pairs(match), match.study.treatment
    units = np.column_stack([np.unique(focal), matched.reshape(len(np.unique(focal)), -1)])
    *others, control = (
        y[units[treatment.codes[units] == arm]].reshape(len(units), -1)
        for arm in treatment.all_arms
    )
    sets = [np.c_[own, control] if own.shape[1] == 1 else -np.c_[control, own] for own in others]
    note = (
        "In Rosenbaum's (2002) bounds, gamma limits the ratio of two matched units' odds of "
        "treatment. The test is the permutation test of a constant effect, within sets of "
        f"{match.pairing.note}."
    )
    return [bounds.Rosenbaum(own) for own in sets], note


def _marginal(analysis: Analysis) -> tuple[list[bounds.Bounds], str]:
    match, estimate, y = analysis.match, analysis.estimate, analysis.outcomes.values[:, 0]
    weights = match.method.weights(match.counts, match.ratio)
    odds_share = 1 - match.method.certain_weight() / np.where(weights > 0, weights, 1)
    estimator, sizes = estimator_of(match, analysis.variance), estimate.sizes.ravel()
    note = (
        "In the marginal sensitivity model (Tan 2006), gamma limits the factor by which a unit's "
        "true odds of treatment differ from those that its weight implies. The bounds are "
        "conservative."
    )
    shares = analysis.allowed_for("seed") ** 2 + analysis.allowed_for("learners") ** 2
    allowed = shares * estimate.effects.errors**2
    return [
        bounds.Marginal(
            estimator, arm, y, odds_share, estimate.effects.df[arm], sizes[[arm, -1]], allowed[arm]
        )
        for arm in range(len(sizes) - 1)
    ], note
