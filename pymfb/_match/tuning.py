"""Matches along a grid of tolerances, and the bootstrap rule that picks one of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymfb._base.errors import InfeasibleError, OptionError, SolverError
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._match.finding.soft import common_columns
from pymfb._match.pairs.closeness import find_closest
from pymfb._match.problem.match import Match, Problem

_GRID = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
_RESAMPLES = 200


def default_grid(problem: Problem) -> list[float]:
    if problem.plan.scale == "raw":
        raise OptionError(
            "The default grid of tolerances is in standard deviations, so it does not apply to "
            "scale='raw'. Use another scale, or give the tolerances yourself."
        )
    return sorted({problem.method.automatic_tolerance(), *_GRID})


def along(
    problem: Problem, grid: Sequence[float], monitor: Monitor
) -> Iterator[Match | InfeasibleError | SolverError]:
    """Solve at each common tolerance in turn, giving the match or the reason that there is none."""
    common = common_columns(problem.study.basis, "A path of tolerances")
    known: InfeasibleError | None = None
    for tol in grid:
        if known and known.certificate is not None and tol < known.smallest_tol * (1 - 1e-6):
            yield known
            continue
        try:
            held = replace(
                problem,
                tol=np.where(common, tol, problem.tol),
                penalty=np.where(common, 0, problem.penalty),
            )
            yield find_closest(held, monitor, widen=False)
        except InfeasibleError as error:
            known = error
            yield error
        except SolverError as error:
            yield error


def status_of(result: Match | InfeasibleError | SolverError) -> str:
    if isinstance(result, Match):
        return result.status
    return "infeasible" if isinstance(result, InfeasibleError) else "not found"


def tune(problem: Problem, monitor: Monitor) -> Match:
    """Pick the tolerance whose weights stay best balanced over bootstrap resamples.

    The rule is from Wang and Zubizarreta (2020). All tolerances meet the same resamples.
    """
    grid = default_grid(problem)
    results = list(along(problem, grid, monitor))
    matches = [result for result in results if isinstance(result, Match)]
    if not isinstance(results[-1], Match) and not matches:
        raise results[-1]
    monitor.stage = "resampling"
    scores = _bootstrap_imbalance(problem, matches, monitor)
    table = pd.DataFrame({"status": list(map(status_of, results))}, pd.Index(grid, name="tol"))
    found = [isinstance(result, Match) for result in results]
    table.loc[found, "objective"] = [float(match.objective) for match in matches]
    table.loc[found, "bootstrap_imbalance"] = scores
    return replace(matches[int(scores.argmin())], tuning=table)


def _bootstrap_imbalance(problem: Problem, matches: list[Match], monitor: Monitor) -> Floats:
    """Average, over resamples and columns, the weighted arms' absolute standardised difference."""
    basis, treatment = problem.study.basis.matrix, problem.study.treatment
    n, varies = len(basis), problem.moments.sd > 0
    rng = np.random.default_rng(problem.plan.seed)
    order = np.argsort(problem.lottery(np.arange(n)))
    weights = np.array([match.weights for match in matches])
    total, drawn = np.zeros((2, len(matches)))
    for _ in range(_RESAMPLES):
        monitor.check()
        resampled = weights * np.bincount(order[rng.integers(n, size=n)], minlength=n)
        arms = np.vstack([resampled * treatment.members(arm) for arm in treatment.all_arms])
        mass = arms.sum(axis=1, keepdims=True)
        means = basis.means(arms / np.maximum(mass, 1e-300))
        by_arm = means.reshape(len(treatment.levels), len(matches), -1)
        gap = np.abs(by_arm[:-1] - by_arm[-1]).mean(axis=0) / problem.scale
        has_all = (mass.reshape(len(by_arm), -1) > 0).all(axis=0)
        total += np.where(has_all, gap[:, varies].sum(axis=1) / max(int(varies.sum()), 1), 0)
        drawn += has_all
    return total / drawn
