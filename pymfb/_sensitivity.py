"""The sensitivity of a result to hidden bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._analysis import Analysis, estimator_of
from pymfb._errors import DataError, OptionError
from pymfb._inference import sensitivity as bounds
from pymfb._matching.pairs import all_pairs
from pymfb._matching.rematch import rematch
from pymfb._monitor import Monitor
from pymfb._options import choice
from pymfb._report import plots
from pymfb._report.cells import Table, alike, fixed, p_value
from pymfb._report.formats import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODELS = {"rosenbaum": "Rosenbaum's bounds", "marginal": "marginal sensitivity model"}


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Bounds on an effect under hidden bias, from `Results.sensitivity`.

    Attributes
    ----------
    model : {"rosenbaum", "marginal"}
    outcome : str
    table : pandas.DataFrame
        For each gamma, the range of the estimate (``effect_low``, ``effect_high``), the interval
        (``conf_low``, ``conf_high``) and an upper bound on the two-sided ``p_value``.
    breakdown : float
        The least gamma at which the interval reaches zero; 1 if it always does.
    alpha : float
    """

    model: str
    outcome: str
    table: pd.DataFrame
    breakdown: float
    alpha: float
    _note: str

    def summary(self) -> Summary:
        """Return the bounds and the breakdown point as a table to print or export."""
        level = f"{100 * (1 - self.alpha):g}%"
        limits = self.table.drop(columns="p_value").to_numpy()
        cells = np.array(alike(limits.ravel().tolist(), 4), dtype=object).reshape(limits.shape)
        rows = [
            [fixed(gamma, 2), *row, p_value(p, 3)]
            for gamma, row, p in zip(self.table.index, cells, self.table["p_value"], strict=True)
        ]
        header = ["Gamma", "Effect\nfrom", "Effect\nto", f"{level} CI\nfrom", f"{level} CI\nto"]
        verdict = f"The {level} interval reaches zero at gamma = {self.breakdown:.2f}."
        if self.breakdown == 1:
            verdict = f"The {level} interval includes zero even with no hidden bias."
        elif np.isinf(self.breakdown):
            verdict = f"The {level} interval excludes zero up to gamma = {bounds.MAX_GAMMA:,.0f}."
        title = f"Sensitivity of the effect on {self.outcome}: {_MODELS[self.model]}"
        return Summary(title, [Table([*header, "p-value\nat most"], rows)], [verdict, self._note])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the bounds against gamma, on `ax` or a new figure, and return the axes."""
        return plots.sensitivity(self.table, self.breakdown, self.outcome, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def sensitivity(
    analysis: Analysis, gammas: Sequence[float] | None, model: str | None, alpha: float
) -> Sensitivity:
    """Bound the effect on an analysis's one outcome."""
    if analysis.variance.adjust:
        raise OptionError(
            "The sensitivity bounds apply to the plain matching estimate. Estimate again without "
            "adjust=True, with a tolerance small enough not to need it."
        )
    if not analysis.errors[0] > 0:
        raise DataError("The effect has no standard error, so its sensitivity cannot be judged.")
    has_sets = analysis.match.has_disjoint_sets and analysis.variance.clusters is None
    model = choice("model", model or ("rosenbaum" if has_sets else "marginal"), list(_MODELS))
    if model == "rosenbaum" and not has_sets:
        raise OptionError(
            "Rosenbaum's bounds need disjoint, independent matched sets: method='cardinality', or "
            "an ATT or ATC with replace=False, and no clusters. Use model='marginal'."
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
    return Sensitivity(model, analysis.outcomes.names[0], table, breakdown, alpha, note)


def _rosenbaum(analysis: Analysis) -> tuple[bounds.Bounds, str]:
    match, y = analysis.match, analysis.outcomes.values[:, 0]
    if match.pairing is None:
        basis = match.problem.study.basis
        match, _ = rematch(match, basis.only(basis.shown), "mahalanobis", Monitor())
    assert match.pairing and match.ratio
    focal, matched = all_pairs(match)
    sets = np.column_stack([y[focal[:: match.ratio]], y[matched].reshape(-1, match.ratio)])
    note = (
        "Gamma bounds the ratio of two matched units' odds of treatment. The test is the "
        f"permutation test of a constant effect, within sets of {match.pairing.note}."
    )
    return bounds.Rosenbaum(-sets if match.estimand == "ATC" else sets), note


def _marginal(analysis: Analysis) -> tuple[bounds.Bounds, str]:
    match = analysis.match
    known = match.own_weight
    if match.problem.plan.method == "cardinality" and not match.problem.plan.target:
        known = match.problem.members("treated")
    odds_share = 1 - known / np.where(match.weights > 0, match.weights, 1)
    estimator = estimator_of(match, analysis.variance)
    note = (
        "Gamma bounds the factor by which a unit's true odds of treatment differ from those used."
    )
    return bounds.Marginal(estimator, analysis.outcomes.values[:, 0], odds_share, analysis.df), note
