"""A result as one row for each effect, with the main facts of its match."""

import numpy as np
import pandas as pd

from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.fits import Analysis, Fit


def tidy(fit: Fit, alpha: float) -> pd.DataFrame:
    estimate, parts = fit.estimate, fit.parts
    levels = [estimate.outcomes, estimate.arms[:-1], estimate.subgroups]
    index = pd.MultiIndex.from_product(levels, names=["outcome", "arm", "subgroup"])
    table = effect_rows(estimate, alpha)
    facts = parts.average(parts.stack(match_facts), status="min", tol="max", imbalance="max")
    rows = index.get_level_values("arm")
    if estimate.by:
        rows = pd.MultiIndex.from_arrays([index.get_level_values("subgroup"), rows])
    table = table.join(facts.loc[rows].reset_index(drop=True))
    table["nobs"] = table["nobs"].round().astype(int)
    return table.assign(subgroup=list(index.get_level_values("subgroup"))) if estimate.by else table


def effect_rows(estimate: ArmMeans, alpha: float) -> pd.DataFrame:
    table = estimate.effects.table(alpha)
    table.insert(0, "outcome", [name for name in estimate.outcomes for _ in estimate.terms])
    table.insert(1, "term", estimate.terms * len(estimate.outcomes))
    table.insert(2, "estimand", estimate.estimand)
    if np.isfinite(estimate.effects.df).any() or estimate.joint.imputations:
        table["df"] = estimate.effects.df
    if estimate.joint.imputations:
        table["missing_information"] = estimate.effects.missing_information
        table["imputations"] = len(estimate.joint.imputations)
    table["bias"] = estimate.differences(estimate.bias)
    return table


def match_facts(analysis: Analysis) -> pd.DataFrame:
    """Describe the match, in a row for each arm but the control."""
    match, variance = analysis.match, analysis.variance
    shown = match.study.basis.shown
    facts = {
        "method": match.method.name,
        "cov_type": variance.cov_type,
        "adjust": variance.adjust,
        "nobs": match.n_units,
        "status": match.status,
        "ratio": np.nan if match.ratio is None else match.ratio,
        "objective": match.objective,
        "ess_treated": match.effective_sizes[:-1],
        "ess_control": match.effective_sizes[-1],
        "tol": match.problem.tol[shown].max(),
        "imbalance": match.imbalances[:, shown].max(),
    }
    return pd.DataFrame(facts, analysis.estimate.arms[:-1])
