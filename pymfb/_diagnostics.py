"""Tables derived from an analysis: means, ratios, the tolerance path and the holdout check."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymfb._analysis import Analysis, analyse
from pymfb._errors import DataError, InfeasibleError
from pymfb._inference.holdout import holdout_errors
from pymfb._matching import tuning
from pymfb._matching.match import ARMS, Match
from pymfb._matching.verify import imbalances
from pymfb._matrix import Floats
from pymfb._monitor import Monitor


def interval_columns(
    analysis: Analysis, values: Floats, errors: Floats, alpha: float
) -> dict[str, Floats]:
    reach = analysis.critical_value(alpha) * errors
    return {
        "estimate": values,
        "std_error": errors,
        "conf_low": values - reach,
        "conf_high": values + reach,
    }


def effect_columns(analysis: Analysis, alpha: float) -> dict[str, Floats]:
    effects, errors = analysis.estimate.effects, analysis.errors
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = effects / errors
    tests = {"statistic": ratios, "p_value": analysis.p_values(ratios)}
    return interval_columns(analysis, effects, errors, alpha) | tests


def tidy(analysis: Analysis, alpha: float) -> pd.DataFrame:
    match = analysis.match
    problem = match.problem
    table = pd.DataFrame(effect_columns(analysis, alpha))
    table.insert(0, "outcome", analysis.outcomes.names)
    table.insert(1, "term", problem.study.treatment.name)
    table.insert(2, "estimand", match.estimand)
    facts: dict[str, Any] = {
        "bias": analysis.estimate.bias,
        "method": problem.plan.method,
        "cov_type": analysis.variance.cov_type,
        "adjust": analysis.variance.adjust,
        "nobs": len(match.counts),
    }
    return table.assign(**facts, **_match_facts(match))


def potential_outcomes(analysis: Analysis, alpha: float) -> pd.DataFrame:
    estimate, names = analysis.estimate, analysis.outcomes.names
    errors = np.sqrt(np.diag(estimate.covariance))
    index = pd.MultiIndex.from_product([ARMS, names], names=["arm", "outcome"])
    table = pd.DataFrame(interval_columns(analysis, estimate.means.ravel(), errors, alpha), index)
    return table.droplevel("outcome") if len(names) == 1 else table


def ratio_table(analysis: Analysis, odds: bool, alpha: float) -> pd.DataFrame:
    """Give risk or odds ratios, with delta-method intervals on the log scale."""
    means, matched = analysis.estimate.means, analysis.match.weights > 0
    what = "An odds ratio" if odds else "A risk ratio"
    for k, name in enumerate(analysis.outcomes.names):
        if not np.isin(analysis.outcomes.values[matched, k], (0, 1)).all():
            raise DataError(
                f"{what} needs a 0/1 outcome, and {name!r} is not one. Estimate a 0/1 outcome "
                f"alone, such as I({name} > 0)."
            )
        if means[:, k].min() <= 1e-12 or (odds and means[:, k].max() >= 1 - 1e-12):
            raise DataError(
                f"{what} is undefined: the arms' risks of {name!r} are {means[0, k]:.3g} and "
                f"{means[1, k]:.3g}. Report the risk difference."
            )
    logs = np.log(means / (1 - means) if odds else means)
    slopes = 1 / (means * (1 - means) if odds else means)
    gradient = np.hstack([np.diag(slopes[0]), -np.diag(slopes[1])])
    errors = np.sqrt(np.diag(gradient @ analysis.estimate.covariance @ gradient.T))
    columns = interval_columns(analysis, logs[0] - logs[1], errors, alpha)
    table = pd.DataFrame({k: np.exp(v) for k, v in columns.items() if k != "std_error"})
    table = table.assign(
        log_std_error=errors, p_value=analysis.p_values((logs[0] - logs[1]) / errors)
    )
    return table.set_axis(pd.Index(analysis.outcomes.names, name="outcome"))


def tolerance_path(analysis: Analysis, grid: Sequence[float], alpha: float) -> pd.DataFrame:
    problem = analysis.match.problem
    rows: list[dict[str, Any]] = []
    with Monitor(problem.plan.time_limit, problem.plan.progress) as monitor:
        for result in tuning.along(problem, grid, monitor):
            row: dict[str, Any] = {"status": tuning.status_of(result)}
            if isinstance(result, Match):
                found = analyse(result, analysis.outcomes, analysis.variance, quiet=True)
                row |= _match_facts(result) | {"bias": found.estimate.bias[0]}
                row |= {name: values[0] for name, values in effect_columns(found, alpha).items()}
            elif isinstance(result, InfeasibleError):
                row["smallest_tol"] = result.smallest_tol
            rows.append(row)
    columns = ["status", "ratio", "objective", "ess_treated", "ess_control", "imbalance"]
    columns += ["estimate", "std_error", "conf_low", "conf_high", "bias", "smallest_tol"]
    return pd.DataFrame(rows, pd.Index(grid, name="tol")).reindex(columns=columns)


def holdout(analysis: Analysis, share: float) -> pd.DataFrame:
    problem = analysis.match.problem
    treated, sd = problem.members("treated"), problem.moments.sd["sample"]
    rows = []
    for y in analysis.outcomes.values.T:
        held = np.zeros(len(y), dtype=bool)
        for arm in ARMS:
            units = np.flatnonzero(problem.members(arm) & ~np.isnan(y))
            n_held = min(max(1, round(share * len(units))), len(units) - 1)
            held[units[np.argsort(problem.lottery(units))[:n_held]]] = True
        error, baseline = holdout_errors(
            problem.study.basis.matrix, sd, problem.penalty, treated, y, held
        )
        explained = 1 - (error / baseline) ** 2 if baseline else np.nan
        rows.append((explained, error, baseline, int(held.sum())))
    columns = ["r_squared", "rmse", "rmse_without_basis", "n_holdout"]
    return pd.DataFrame(rows, pd.Index(analysis.outcomes.names, name="outcome"), columns)


def _match_facts(match: Match) -> dict[str, Any]:
    treated, control = match.effective_sizes
    problem, shown = match.problem, match.problem.study.basis.shown
    return {
        "status": match.status,
        "ratio": np.nan if match.ratio is None else match.ratio,
        "objective": match.objective,
        "ess_treated": treated,
        "ess_control": control,
        "tol": problem.tol[shown].max(),
        "imbalance": np.abs(imbalances(problem, match.counts) / problem.scale)[:, shown].max(),
    }
