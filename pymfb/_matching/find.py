"""Solve a problem: build its programs, search them, and verify what comes back."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymfb._errors import InfeasibleError, SolverError, listing, warn
from pymfb._matching.infeasible import check_counts, explain
from pymfb._matching.match import Match, Problem
from pymfb._matching.programs import Side, build_sides, groupings
from pymfb._matching.scales import WIDEST_AUTOMATIC
from pymfb._matching.verify import fault
from pymfb._matrix import Floats
from pymfb._monitor import Monitor
from pymfb._solve.general import solve_with_pulp
from pymfb._solve.relaxation import Relaxation
from pymfb._solve.search import Search, Solution

_ACCEPTABLE_SHARE = 0.75


def find_match(problem: Problem, monitor: Monitor) -> Match:
    """Solve at the problem's own tolerances."""
    monitor.start_solve()
    persist = problem.plan.time_limit is not None
    return verified(_search(problem, *relax(problem, monitor), monitor, persist))


def find_automatic(problem: Problem, monitor: Monitor) -> Match:
    """Solve at the automatic tolerance, all of which is room for rounding."""
    one_sd = problem.moments.unit("sample") if problem.plan.scale == "raw" else 1.0
    widest = np.full(len(problem.tol), WIDEST_AUTOMATIC) * one_sd
    return find_widening(problem, problem.tol, widest, monitor)


def find_widening(problem: Problem, room: Floats, widest: Floats, monitor: Monitor) -> Match:
    """Solve, doubling the part `room` of each tolerance while whole units cannot resolve it.

    That is so when fractional counts meet it but whole ones fail to, or fall far short of their
    size. A lack of overlap or of time is never a reason to widen it. The default effort settles
    the tolerance, and only then does a time limit buy more.
    """
    plan, firm = problem.plan, problem.penalty == 0
    size, first = plan.fixed_size, problem.tol[firm].max(initial=0)
    monitor.start_solve()
    while True:
        sides, relaxed = relax(problem, monitor)
        more = np.clip(widest - room, 0, room)
        can_widen = (more > 0.01 * room).any()
        try:
            match = _search(problem, sides, relaxed, monitor, persist=False)
        except (InfeasibleError, SolverError):
            if not can_widen or min(r.bound for r in relaxed) < (size or 1) or monitor.expired:
                raise
        else:
            possible = (sum if plan.method == "profile" else min)(r.bound for r in relaxed)
            is_maximum = size is None and plan.ratio != "efficient"
            falls_short = is_maximum and match.objective + 2 <= _ACCEPTABLE_SHARE * possible
            if not can_widen or not falls_short or monitor.expired:
                break
        problem, room = replace(problem, tol=problem.tol + more), room + more
    if (
        plan.time_limit
        and plan.solver == "auto"
        and match.status != "optimal"
        and not monitor.expired
    ):
        with suppress(SolverError):
            longer = _search(problem, sides, relaxed, monitor, persist=True)
            match = max(longer, match, key=lambda found: found.objective)
    match = verified(match)
    last = problem.tol[firm].max(initial=0)
    if last == first:
        return match
    note = (
        f"The automatic tolerance is {last:.3g}, not the usual {first:.3g}, which is "
        "finer than whole units of this sample can meet. Pass tol= to fix it yourself."
    )
    return replace(match, notes=[note])


def relax(problem: Problem, monitor: Monitor) -> tuple[list[Side], list[Relaxation]]:
    check_counts(problem)
    monitor.stage = "setting up the program"
    sides = build_sides(problem, monitor)
    return sides, [Relaxation(side.program, monitor) for side in sides]


def _search(
    problem: Problem, sides: list[Side], relaxed: list[Relaxation], monitor: Monitor, persist: bool
) -> Match:
    plan = problem.plan
    # The pools of a profile match are solved apart. Those of the paper's method share M.
    groups = [[r] for r in relaxed] if plan.method == "profile" else [relaxed]
    solutions = []
    for done, group in enumerate(groups):
        with monitor.portion(1 / (len(groups) - done)):
            solutions.append(_solve(problem, Search(group, plan.seed, monitor, persist)))
        if not solutions[-1].bound:
            monitor.stage = "finding the smallest tolerance"
            raise explain(problem, sides, relaxed)
    bound = sum(solution.bound for solution in solutions)
    if not all(solution.size for solution in solutions):
        more = "a longer time_limit" if plan.time_limit else "time_limit=60 for a longer search"
        other = "" if plan.solver == "auto" else "solver='auto', "
        raise SolverError(
            f"No match was found, although one of size up to {bound:,} is not ruled out. Try "
            f"{other}a larger tol, or {more}."
        )

    counts = np.zeros(len(problem.study.data), dtype=np.int64)
    for side, found in zip(sides, [c for s in solutions for c in s.counts], strict=True):
        counts[side.merged.units] = side.merged.share(found)
    size = sum(solution.size for solution in solutions)
    ratio = size if plan.method == "balance" else plan.ratio
    assert not isinstance(ratio, str)
    monitor.stage = "verifying the match"
    return Match(problem, counts, ratio, size, bound, [])


def verified(match: Match) -> Match:
    if reason := fault(match):
        raise SolverError(
            f"The solver's match failed verification: {reason}. Nothing is returned rather than a "
            "wrong match. Try a slightly different tol or another solver."
        )
    return match


def with_remarks(match: Match) -> Match:
    """Record, and where it could surprise also warn of, what the design leaves out or changes."""
    problem, notes = match.problem, list(match.notes)
    study, plan = problem.study, problem.plan
    if borrowed := problem.moments.borrowed_scale(plan.scale, study.basis.names):
        notes.append(borrowed)
    treated = problem.members("treated")
    for factor in groupings(study).values() if plan.method == "cardinality" else ():
        n = len(factor.labels)
        lone = np.bincount(factor.codes, treated, n) == 0
        lone |= np.bincount(factor.codes, ~treated, n) < (match.ratio or 1)
        if lone.any():
            notes.append(
                f"Left out {listing(np.array(factor.labels)[lone], 20)}, where one arm has too "
                "few units to match."
            )
    for note in notes:
        warn(note)
    if (constant := problem.moments.sd["sample"] == 0).any():
        notes.append(
            f"Constant in the rows used: {listing(np.array(study.basis.names)[constant])}."
        )
    for pool in problem.pools if study.strata and plan.ratio == "max" and plan.replace else ():
        assert study.strata
        sizes = np.bincount(problem.strata, problem.members(pool))
        limiting = (sizes == match.ratio) & (np.bincount(problem.strata) > sizes)
        if limiting.any():
            names = listing(np.array(study.strata.labels)[limiting])
            notes.append(f"M can be no larger than the number of {pool} units in {names}.")
    return replace(match, notes=notes)


def _solve(problem: Problem, search: Search) -> Solution:
    plan = problem.plan
    size = plan.fixed_size
    ceiling = search.least_variance_size() if plan.ratio == "efficient" else None
    if plan.solver != "auto":
        return solve_with_pulp(search, plan.solver, size, ceiling)
    return search.largest(ceiling) if size is None else search.at(size)
