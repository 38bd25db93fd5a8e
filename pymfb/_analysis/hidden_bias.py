"""Choose and apply a model of hidden bias for an analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymfb._analysis.record import Analysis, estimator_of
from pymfb._errors import DataError, OptionError
from pymfb._inference import sensitivity as bounds
from pymfb._matching.pairs import all_pairs
from pymfb._matching.rematch import rematch
from pymfb._monitor import Monitor
from pymfb._options import choice

MODELS = {"rosenbaum": "Rosenbaum's bounds", "marginal": "marginal sensitivity model"}


class Bounded(NamedTuple):
    model: str
    table: pd.DataFrame
    breakdown: float
    note: str


def bound_effect(
    analysis: Analysis, gammas: Sequence[float] | None, model: str | None, alpha: float
) -> Bounded:
    """Bound the effect on an analysis's one outcome."""
    analysis.require_two_arms("sensitivity()")
    if analysis.variance.adjust:
        raise OptionError(
            "The sensitivity bounds apply to the plain matching estimate. Estimate again without "
            "adjust=True, with a tolerance small enough not to need it."
        )
    if not analysis.errors[0] > 0:
        raise DataError("The effect has no standard error, so its sensitivity cannot be judged.")
    has_sets = analysis.match.method.has_disjoint_sets and analysis.variance.clusters is None
    has_sets &= not analysis.match.study.is_weighted
    model = choice("model", model or ("rosenbaum" if has_sets else "marginal"), list(MODELS))
    if model == "rosenbaum" and not has_sets:
        raise OptionError(
            "Rosenbaum's bounds need disjoint, independent matched sets: method='cardinality', or "
            "an ATT or ATC with replace=False, and no clusters or sampling_weights. Use "
            " model='marginal'."
        )
    worst, note = _rosenbaum(analysis) if model == "rosenbaum" else _marginal(analysis)
    breakdown = bounds.breakdown(worst, alpha)
    if gammas is None:
        reach = 1.25 * breakdown if np.isfinite(breakdown) else 10
        step = next((s for s in (0.1, 0.25, 0.5, 1, 2, 5) if 1 + 10 * s >= reach), reach // 10)
        gammas = (1 + step * np.arange(11)).round(2).tolist()
    rows = [
        [
            *(worst.estimate(gamma, sign) for sign in (1, -1)),
            *(worst.limit(gamma, sign, alpha) for sign in (1, -1)),
            bounds.p_value(worst, gamma),
        ]
        for gamma in gammas
    ]
    columns = ["effect_low", "effect_high", "conf_low", "conf_high", "p_value"]
    table = pd.DataFrame(rows, pd.Index(gammas, name="gamma", dtype=float), columns)
    return Bounded(model, table, breakdown, note)


def _rosenbaum(analysis: Analysis) -> tuple[bounds.Bounds, str]:
    match, y = analysis.match, analysis.outcomes.values[:, 0]
    if match.pairing is None:
        basis = match.study.basis
        match, _ = rematch(match, basis.only(basis.shown), "mahalanobis", Monitor())
    assert match.pairing and match.ratio
    focal, matched = all_pairs(match)
    sets = np.column_stack([y[focal[:: match.ratio]], y[matched].reshape(-1, match.ratio)])
    note = (
        "Gamma bounds the ratio of two matched units' odds of treatment. The test is the "
        f"permutation test of a constant effect, within sets of {match.pairing.note}."
    )
    return bounds.Rosenbaum(-sets if match.method.estimand == "ATC" else sets), note


def _marginal(analysis: Analysis) -> tuple[bounds.Bounds, str]:
    match = analysis.match
    weights = match.method.weights(match.counts, match.ratio)
    odds_share = 1 - match.method.certain_weight() / np.where(weights > 0, weights, 1)
    estimator = estimator_of(match, analysis.variance)
    note = (
        "Gamma bounds the factor by which a unit's true odds of treatment differ from those used."
    )
    return bounds.Marginal(estimator, analysis.outcomes.values[:, 0], odds_share, analysis.df), note
