"""Checks of a result: other tolerances, and how well the basis predicts the outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymfb._base.monitor import Monitor
from pymfb._base.parts import by_arm
from pymfb._estimate.analyse import analyse
from pymfb._estimate.fits import Analysis
from pymfb._estimate.specification.holdout import holdout_errors
from pymfb._estimate.tables.tidy import tidy
from pymfb._match import tuning
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split


def tolerance_path(analysis: Analysis, tols: Sequence[float] | None, alpha: float) -> pd.DataFrame:
    problem, arms = analysis.match.problem, analysis.estimate.arms[:-1]
    grid, tables = tuning.default_grid(problem) if tols is None else tols, []
    with Monitor(problem.plan.time_limit, problem.plan.progress) as monitor:
        for result in tuning.along(problem, grid, monitor):
            if isinstance(result, Match):
                fit = analyse(Split.whole(result), analysis.outcomes, analysis.variance)
                tables.append(tidy(fit, alpha))
            else:
                facts = {"smallest_tol": getattr(result, "smallest_tol", np.nan)}
                tables.append(
                    pd.DataFrame([facts | {"status": tuning.status_of(result)}] * len(arms))
                )
    columns = ["status", "ratio", "objective", "ess_treated", "ess_control", "imbalance"]
    columns += ["estimate", "std_error", "conf_low", "conf_high", "bias", "smallest_tol"]
    rows = pd.concat(tables).reindex(columns=columns)
    return by_arm(
        [rows.loc[[k]].set_axis(pd.Index(grid, name="tol")) for k in range(len(arms))], arms
    )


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
