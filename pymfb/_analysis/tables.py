"""An estimate as tables: its effects, the arms' means, and their ratios."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymfb._analysis.effects import Effects, interval_columns, p_values
from pymfb._analysis.record import Analysis
from pymfb._errors import DataError
from pymfb._inference.effect import contrasts
from pymfb._matching.match import Match


def effects_table(effects: Effects, estimand: str, alpha: float) -> pd.DataFrame:
    table = pd.DataFrame(effects.columns(alpha))
    table.insert(0, "outcome", [name for name in effects.outcomes for _ in effects.terms])
    table.insert(1, "term", effects.terms * len(effects.outcomes))
    table.insert(2, "estimand", estimand)
    return table


def tidy(analysis: Analysis, alpha: float) -> pd.DataFrame:
    match = analysis.match
    facts: dict[str, Any] = {
        "bias": analysis.estimate.bias,
        "method": match.method.name,
        "cov_type": analysis.variance.cov_type,
        "adjust": analysis.variance.adjust,
        "nobs": len(match.counts),
    }
    table = effects_table(analysis.effects, match.method.estimand, alpha)
    return table.assign(**facts, **match_facts(match, len(analysis.outcomes.names)))


def potential_outcomes(analysis: Analysis, alpha: float) -> pd.DataFrame:
    estimate, names = analysis.estimate, analysis.outcomes.names
    errors = np.sqrt(np.diag(estimate.covariance))
    arms = analysis.match.study.treatment.arms
    index = pd.MultiIndex.from_product([arms, names], names=["arm", "outcome"])
    table = pd.DataFrame(
        interval_columns(estimate.means.ravel(), errors, analysis.df, alpha), index
    )
    return table.droplevel("outcome") if len(names) == 1 else table


def ratio_table(analysis: Analysis, odds: bool, alpha: float) -> pd.DataFrame:
    """Give risk or odds ratios, with delta-method intervals on the log scale."""
    means, names = analysis.estimate.means, analysis.outcomes.names
    what = "An odds ratio" if odds else "A risk ratio"
    for k, name in enumerate(names):
        if not np.isin(analysis.outcomes.values[analysis.match.weights > 0, k], (0, 1)).all():
            raise DataError(
                f"{what} needs a 0/1 outcome, and {name!r} is not one. Estimate a 0/1 outcome "
                f"alone, such as I({name} > 0)."
            )
        if means[:, k].min() <= 1e-12 or (odds and means[:, k].max() >= 1 - 1e-12):
            risks = " and ".join(f"{risk:.3g}" for risk in means[:, k])
            raise DataError(
                f"{what} is undefined: the arms' risks of {name!r} are {risks}. Report the risk "
                "difference."
            )
    logs = contrasts(np.log(means / (1 - means) if odds else means))
    slopes = 1 / (means * (1 - means) if odds else means)
    errors = np.sqrt(np.diag(analysis.estimate.contrast_covariance(slopes)))
    columns = interval_columns(logs, errors, analysis.df, alpha)
    table = pd.DataFrame({k: np.exp(v) for k, v in columns.items() if k != "std_error"})
    table = table.assign(log_std_error=errors, p_value=p_values(logs / errors, analysis.df))
    arms = analysis.match.study.treatment.arms[:-1]
    index = pd.MultiIndex.from_product([names, arms], names=["outcome", "arm"])
    return table.set_axis(index if len(arms) > 1 else index.droplevel("arm"))


def match_facts(match: Match, n_outcomes: int = 1) -> dict[str, Any]:
    """Describe the match. ``ess_treated`` is that of the arm which each effect is of."""
    *treated, control = match.effective_sizes
    shown = match.study.basis.shown
    return {
        "status": match.status,
        "ratio": np.nan if match.ratio is None else match.ratio,
        "objective": match.objective,
        "ess_treated": treated[0] if len(treated) == 1 else treated * n_outcomes,
        "ess_control": control,
        "tol": match.problem.tol[shown].max(),
        "imbalance": match.imbalances[:, shown].max(),
    }
