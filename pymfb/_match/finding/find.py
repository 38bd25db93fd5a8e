"""Solve a problem: build its programs, search them, and verify what comes back."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import InfeasibleError, SolverError, at_least
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._base.options import SPREADING
from pymfb._base.words import figure, say
from pymfb._match.finding.infeasible import check_counts, explain
from pymfb._match.finding.passes.held import match_by_passes
from pymfb._match.finding.programs import Side
from pymfb._match.finding.resolution import finest_tolerance, is_worth_widening
from pymfb._match.finding.strata import Guess, StrataBuilder
from pymfb._match.finding.weighting import Fractions, sides_of, with_most_weight
from pymfb._match.methods.base import WIDEST_AUTOMATIC
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.verify import fault, verified
from pymfb._solve.outside.general import solve_with_pulp
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._solve.whole.search import Patience, Search, Solution
from pymfb._solve.whole.swaps import repair

# A match with less than this share of the fractional size is limited by rounding, not by the data.
# In a very small one a couple of units would be such a share, so that many are always excused.
_ACCEPTABLE_SHARE, _EXCUSED_UNITS = 0.75, 2
_PLAINLY_MORE = 1.25  # A subsample's bound is off by a few per cent.
# The shares of the tolerance at which a tangent's error is mended in turn, and the swaps for each.
_MENDING_SHARES, _MENDING_STEPS = (0.98, 0.95, 0.9, 0.9, 0.8, 0.8, 0.7, 0.7, 0.5, 0.5), 500


def find_match(problem: Problem, monitor: Monitor) -> Match:
    """Solve at the problem's own tolerances."""
    if found := match_by_passes(problem, monitor):
        return found
    monitor.start_solve()
    patience: Patience = "persistent" if _persists(problem) else "full"
    match = _search(_Programs.of(problem, monitor), patience)
    return verified(with_most_weight(match, monitor))


def find_automatic(problem: Problem, monitor: Monitor) -> Match:
    """Solve at the automatic tolerance, or where whole units need more, at what they can reach."""
    if found := match_by_passes(problem, monitor):
        return found
    widest = WIDEST_AUTOMATIC * problem.one_sd
    monitor.start_solve()
    programs = _Programs.of(problem, monitor)
    monitor.stage, n = "bounding the size", len(problem.study.data)
    bounds = monitor.map(lambda r: r.rough_bound or r.bound, programs.relaxed, n)
    sizes = [problem.method.fixed_size or bound for bound in bounds]
    if problem.method.solved == "shared":
        sizes = [min(sizes)] * len(sizes)
    if min(sizes) >= 1:
        finest = finest_tolerance(problem, programs.sides, sizes)
        if is_worth_widening(problem, finest):
            problem = replace(problem, tol=np.maximum(problem.tol, finest))
            programs = _Programs.at(problem, programs.sides, problem.tol, monitor)
    return _widen(programs, problem.tol, widest)


def find_widening(problem: Problem, room: Floats, widest: Floats, monitor: Monitor) -> Match:
    monitor.start_solve()
    return _widen(_Programs.of(problem, monitor), room, widest)


def _widen(programs: _Programs, room: Floats, widest: Floats) -> Match:
    """Solve, doubling the part `room` of each tolerance, up to `widest`, while it is too fine.

    It is too fine when fractional counts meet it but whole ones fail to, or fall far short of their
    size. A lack of overlap or of time is never a reason to widen it. The default effort settles
    the tolerance, and only then does a time limit buy more.
    """
    first, problem, monitor = programs.problem, programs.problem, programs.monitor
    while True:
        more = np.clip(widest - room, 0, room)
        can_widen = (more > 0.01 * room).any()
        try:
            match = _search(programs, "provisional") if can_widen else _last_search(programs)
        except InfeasibleError, SolverError:
            if not (can_widen and programs.have_fractions) or monitor.expired:
                raise
        else:
            if not (can_widen and _falls_short(match, programs.relaxed)) or monitor.expired:
                break
        problem, room = replace(problem, tol=problem.tol + more), room + more
        programs = _Programs.of(problem, monitor)
    if match.status != "optimal" and _has_time_left(problem, monitor):
        with suppress(SolverError):
            longer = _search(programs, "persistent")
            if longer.objective >= match.objective:
                match = longer
    match = with_most_weight(match, monitor)
    return verified(replace(match, cautions=widening_cautions(first, problem)))


def _last_search(programs: _Programs) -> Match:
    """Search at the widest tolerance. If the usual effort finds nothing, use any time left."""
    try:
        return _search(programs, "frugal")
    except SolverError:
        if not _has_time_left(programs.problem, programs.monitor):
            raise
    return _search(programs, "persistent")


def _has_time_left(problem: Problem, monitor: Monitor) -> bool:
    """Say if a time limit asks for more search. An outside solver has already had it."""
    return _persists(problem) and problem.plan.solver == "auto" and not monitor.expired


def _persists(problem: Problem) -> bool:
    """Say if there is a time limit to spend on units. It may be kept for adding weight instead."""
    return problem.plan.time_limit is not None and not problem.method.maximises_weight


def _falls_short(match: Match, relaxed: list[Relaxation]) -> bool:
    if match.method.fixed_size or match.problem.plan.ratio in SPREADING:
        return False
    bounds = [relaxation.bound for relaxation in relaxed]
    possible = sum(bounds) if match.method.solved == "apart" else min(bounds)
    return match.objective + _EXCUSED_UNITS <= _ACCEPTABLE_SHARE * possible


def widening_cautions(first: Problem, last: Problem) -> list[Caution]:
    usual, used = (problem.tol[problem.penalty == 0].max(initial=0) for problem in (first, last))
    if used == usual:
        return []
    finding = say(
        "The automatic tolerance is {used}, not the usual {usual:.3g}, which is finer "
        "than whole units of this sample can meet.",
        used=figure(at_least(used)),
        usual=usual,
    )
    return [Caution("wider_tolerance", finding, "Pass tol= to fix it yourself.")]


def relax(
    problem: Problem, monitor: Monitor, soft: Fractions | None = None
) -> tuple[list[Side], list[Relaxation]]:
    check_counts(problem)
    monitor.stage = "setting up the program"
    sides = sides_of(problem, monitor, soft)
    return sides, [Relaxation(side.program, monitor) for side in sides]


@dataclass(frozen=True)
class _Programs:
    """A problem's programs, and their relaxations, which serve one search after another."""

    problem: Problem
    sides: list[Side]
    relaxed: list[Relaxation]
    monitor: Monitor

    @classmethod
    def of(cls, problem: Problem, monitor: Monitor) -> _Programs:
        return cls(problem, *relax(problem, monitor), monitor)

    @classmethod
    def at(cls, problem: Problem, sides: list[Side], tol: Floats, monitor: Monitor) -> _Programs:
        sides = [side.at(tol) for side in sides]
        return cls(problem, sides, [Relaxation(side.program, monitor) for side in sides], monitor)

    @property
    def have_fractions(self) -> bool:
        """Whether fractional counts can meet them."""
        return min(r.bound for r in self.relaxed) >= (self.problem.method.fixed_size or 1)


def _spare_larger_pools(problem: Problem, relaxed: list[Relaxation], monitor: Monitor) -> None:
    """Bound only roughly a program that plainly does not limit a shared size."""
    if problem.method.solved == "shared" and len(relaxed) > 1:
        n, monitor.stage = len(problem.study.data), "bounding the size"
        rough = monitor.map(lambda relaxation: relaxation.rough_bound or 0, relaxed, n)
        for relaxation, bound in zip(relaxed, rough, strict=True):
            if bound > _PLAINLY_MORE * min(rough) > 0:
                relaxation.settle_for_subsample()


def _search(programs: _Programs, patience: Patience) -> Match:
    if not programs.problem.method.rescales_strata:
        return _search_programs(programs, patience)
    try:
        if match := _mended(_search_programs(programs, patience), programs.monitor):
            return match
    except InfeasibleError:
        # That whole units miss a tangent to the balance proves nothing of the balance itself.
        if not programs.have_fractions:
            raise
    raise SolverError(
        "No match was found that stays balanced once its weights are rescaled in each stratum, "
        "although none is ruled out. Try a larger tol, or merge the smallest strata."
    )


def _mended(first: Match, monitor: Monitor) -> Match | None:
    """Remove the error of a tangent to the balance, by taking new ones at the latest counts."""
    problem, match = first.problem, first
    for share in _MENDING_SHARES:
        if not fault(match):
            break
        guess = Guess.at(problem, match.counts)
        sides = StrataBuilder(problem, monitor).sides_at(guess, counted=True)
        programs = _Programs.at(problem, sides, share * problem.tol, monitor)
        match = _swapped(match, programs) or _search_programs(programs, "provisional")
    return None if fault(match) else replace(match, bound=max(first.bound, match.objective))


def _swapped(match: Match, programs: _Programs) -> Match | None:
    """Bring a match within these programs by a few swaps, at the same size."""
    counts, size = match.counts.copy(), match.objective
    rng = np.random.default_rng(match.problem.plan.seed)
    for side, each in zip(programs.sides, programs.relaxed, strict=True):
        start, spread = side.merged.gather(counts), each.spread(size)
        found = repair(side.program, size, start, spread, _MENDING_STEPS, rng, each.monitor)
        if found is None:
            return None
        counts[side.merged.units] = side.merged.share(found)
    return replace(match, counts=counts)


def _search_programs(programs: _Programs, patience: Patience) -> Match:
    problem, plan, monitor = programs.problem, programs.problem.plan, programs.monitor
    sides, relaxed = programs.sides, programs.relaxed
    _spare_larger_pools(problem, relaxed, monitor)
    groups = [[r] for r in relaxed] if problem.method.solved == "apart" else [relaxed]
    solutions = []
    for done, group in enumerate(groups):
        with monitor.portion(1 / (len(groups) - done)):
            solutions.append(_solve(problem, Search(group, plan.seed, monitor, patience)))
        if not solutions[-1].bound:
            monitor.stage = "finding the smallest tolerance"
            raise explain(problem, sides, relaxed, is_final=patience != "provisional")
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
    monitor.stage = "verifying the match"
    return Match(problem, counts, problem.method.ratio_at(size), size, bound, [])


def _solve(problem: Problem, search: Search) -> Solution:
    plan, size = problem.plan, problem.method.fixed_size
    ceiling = search.least_variance_size() if plan.ratio in SPREADING else None
    if plan.solver != "auto":
        return solve_with_pulp(search, plan.solver, size, ceiling)
    return search.largest(ceiling) if size is None else search.at(size)
