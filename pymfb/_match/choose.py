"""Solve by the route that the tolerance calls for, and if there is no match find a way out."""

from dataclasses import replace

from pymfb._base.errors import InfeasibleError, SolverError
from pymfb._base.monitor import Monitor
from pymfb._base.options import Plan
from pymfb._base.threads import one_thread
from pymfb._match.balance.counterparts import next_step, without_counterparts
from pymfb._match.finding.overlap import is_separated
from pymfb._match.finding.soft import penalties
from pymfb._match.methods import method_of, read_plan
from pymfb._match.pairs.closeness import find_closest
from pymfb._match.pairs.geometry import calipers_of
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.scales import Moments, tolerances
from pymfb._match.tuning import tune
from pymfb._study.study import Study


@one_thread()
def find_design(study: Study, plan: Plan, monitor: Monitor) -> Match:
    start = monitor.elapsed
    try:
        found = solve(problem_of(study, plan), monitor)
    except InfeasibleError as error:
        if obstacle := _obstacle(study, plan, monitor):
            error.args = (f"{obstacle}\n{error}",)
        elif error.certificate is not None and plan.target != "outside":
            error.args = (_with_way_out(str(error), study, plan, monitor),)
        raise
    return replace(found, seconds=monitor.elapsed - start)


def problem_of(study: Study, plan: Plan) -> Problem:
    moments = Moments.of(study.basis.matrix, study)
    tol = tolerances(method_of(study, plan), moments)
    return Problem(study, plan, moments, tol, penalties(plan, study), calipers_of(study, plan))


def solve(problem: Problem, monitor: Monitor) -> Match:
    if problem.plan.tol == "tune":
        return tune(problem, monitor)
    return find_closest(problem, monitor, widen=problem.plan.tol == "auto")


def _with_way_out(refusal: str, study: Study, plan: Plan, monitor: Monitor) -> str:
    """Say which units lack counterparts, and advise the ATO if it does have a match."""
    method, tol = method_of(study, plan), "soft" if plan.tol == "soft" else "auto"
    freed = replace(study, fine={}, deviations={}, exact=[], strata=None)
    overlap = read_plan({"estimand": "ATO", "tol": tol, "scale": plan.scale, "seed": plan.seed})
    try:
        solve(problem_of(freed, overlap), monitor)
    except (InfeasibleError, SolverError) as error:
        # No other method or tolerance helps arms that are wholly separated.
        kept = refusal.partition("\nWhat to try:")[0] if is_separated(freed) else refusal
        return f"{kept}\nThe ATO has no match either. {error}"
    reason, _, others = refusal.partition("\nWhat to try:")
    lines = [reason, str(without_counterparts(method)[0]), f"What to try: {next_step(method)}"]
    return "\n".join(filter(None, lines)) + f"\nOr, to ask another question or accept bias:{others}"


def _obstacle(study: Study, plan: Plan, monitor: Monitor) -> str | None:
    """See if a match exists with a free ratio, with replacement, or with both."""
    if plan.caliper is not None:
        return None
    plan = replace(plan, solver="auto", time_limit=None)
    for change in method_of(study, plan).freer_options():
        try:
            solve(problem_of(study, replace(plan, distance=None, **change)), monitor)
        except InfeasibleError, SolverError:
            continue
        given = " with ".join(f"{name}={getattr(plan, name)!r}" for name in change)
        remedy = " and ".join(f"{name}={value!r}" for name, value in change.items())
        return f"Only {given} makes a match impossible: with {remedy} there is one."
    return None
