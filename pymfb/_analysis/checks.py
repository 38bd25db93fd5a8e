"""Checks of a result: other tolerances, and how well the basis predicts the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymfb._analysis.record import Analysis, analyse
from pymfb._analysis.tables import match_facts
from pymfb._errors import InfeasibleError
from pymfb._inference.holdout import holdout_errors
from pymfb._matching import tuning
from pymfb._matching.match import Match
from pymfb._monitor import Monitor


def tolerance_path(analysis: Analysis, grid: Sequence[float], alpha: float) -> pd.DataFrame:
    analysis.require_two_arms("tolerance_path()")
    problem = analysis.match.problem
    rows: list[dict[str, Any]] = []
    with Monitor(problem.plan.time_limit, problem.plan.progress) as monitor:
        for result in tuning.along(problem, grid, monitor):
            row: dict[str, Any] = {"status": tuning.status_of(result)}
            if isinstance(result, Match):
                found = analyse(result, analysis.outcomes, analysis.variance, quiet=True)
                row |= match_facts(result) | {"bias": found.estimate.bias[0]}
                row |= {name: values[0] for name, values in found.effects.columns(alpha).items()}
            elif isinstance(result, InfeasibleError):
                row["smallest_tol"] = result.smallest_tol
            rows.append(row)
    columns = ["status", "ratio", "objective", "ess_treated", "ess_control", "imbalance"]
    columns += ["estimate", "std_error", "conf_low", "conf_high", "bias", "smallest_tol"]
    return pd.DataFrame(rows, pd.Index(grid, name="tol")).reindex(columns=columns)


def holdout(analysis: Analysis, share: float) -> pd.DataFrame:
    problem = analysis.match.problem
    treatment, sd = problem.study.treatment, problem.moments.sd
    arms = np.column_stack([treatment.members(arm) for arm in treatment.all_arms[:-1]]).astype(
        float
    )
    rows = []
    for y in analysis.outcomes.values.T:
        held = np.zeros(len(y), dtype=bool)
        for arm in treatment.all_arms:
            units = np.flatnonzero(treatment.members(arm) & ~np.isnan(y))
            n_held = min(max(1, round(share * len(units))), len(units) - 1)
            held[units[np.argsort(problem.lottery(units))[:n_held]]] = True
        error, baseline = holdout_errors(
            problem.study.basis.matrix,
            sd,
            problem.penalty,
            arms,
            y,
            problem.study.unit_weights,
            held,
        )
        explained = 1 - (error / baseline) ** 2 if baseline else np.nan
        rows.append((explained, error, baseline, int(held.sum())))
    columns = ["r_squared", "rmse", "rmse_without_basis", "n_holdout"]
    return pd.DataFrame(rows, pd.Index(analysis.outcomes.names, name="outcome"), columns)
