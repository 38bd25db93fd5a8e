"""Solve by the route that the tolerance calls for, and name an option that alone prevents it."""

from __future__ import annotations

from dataclasses import replace

from pymfb._errors import InfeasibleError, SolverError, warn
from pymfb._matching.find import find_automatic, find_match, with_remarks
from pymfb._matching.match import Match, Problem
from pymfb._matching.soft import find_soft, overlap_warning
from pymfb._matching.tuning import tune
from pymfb._monitor import Monitor
from pymfb._options import Plan
from pymfb._study.study import Study


def find_design(study: Study, plan: Plan, monitor: Monitor) -> Match:
    start = monitor.elapsed
    try:
        found = _solve(Problem.of(study, plan), monitor)
    except InfeasibleError as error:
        if obstacle := _obstacle(study, plan, monitor):
            error.args = (f"{obstacle}\n{error}",)
        raise
    if warning := overlap_warning(found):
        warn(warning)
    return replace(with_remarks(found), seconds=monitor.elapsed - start)


def _solve(problem: Problem, monitor: Monitor) -> Match:
    tol = problem.plan.tol
    if tol == "tune":
        return tune(problem, monitor)
    if problem.penalty.any():
        return find_soft(problem, monitor, widen=tol == "auto")
    return find_automatic(problem, monitor) if tol == "auto" else find_match(problem, monitor)


def _obstacle(study: Study, plan: Plan, monitor: Monitor) -> str | None:
    """See if a match exists with a free ratio, with replacement, or with both."""
    plan = replace(plan, solver="auto", time_limit=None)
    free = "max" if plan.method == "balance" else 1
    ratio = (f"ratio={plan.ratio}", f"ratio={free!r}", replace(plan, ratio=free))
    reuse = ("replace=False", "replace=True", replace(plan, replace=True))
    trials = []
    if isinstance(plan.ratio, int) and plan.ratio != free:
        trials.append(ratio)
    if plan.method == "balance" and not plan.replace:
        trials.append(reuse)
    if len(trials) == 2:
        both = replace(plan, ratio=free, replace=True)
        trials.append((f"{reuse[0]} with {ratio[0]}", f"{reuse[1]} and {ratio[1]}", both))
    for given, remedy, other in trials:
        try:
            _solve(Problem.of(study, other), monitor)
        except (InfeasibleError, SolverError):
            continue
        return f"Only {given} makes a match impossible: with {remedy} there is one."
    return None
