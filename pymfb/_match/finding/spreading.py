"""Matches that spread their weight: ``ratio="efficient"`` and ``ratio="entropy"``.

No size is maximised, so their fractional counts are found directly, stretched to the largest M that
the caps allow, and rounded. Whatever that cannot settle goes to the general search. There entropy's
counts serve as an anchor: the counts of least ``sum(count**2 / anchor)`` are the anchor's own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymfb._base.errors import InfeasibleError, SolverError
from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._match.finding.find import find_automatic, find_match, relax
from pymfb._match.finding.passes.held import match_by_passes
from pymfb._match.finding.programs import Side
from pymfb._match.finding.resolution import finest_tolerance, is_worth_widening
from pymfb._match.finding.room import entropy_aims
from pymfb._match.finding.soft import find_soft, rounded
from pymfb._match.problem.match import NOT_ENTROPY, Match, Problem
from pymfb._solve.relaxed.dual import spread_directly
from pymfb._solve.relaxed.relaxation import Spread

_NO_WEIGHT = 1e-6  # of the mean count. Only balance on the hull's edge leaves a unit so little.
_LEAST_ANCHOR = 1e-4  # of the mean count, since the interior-point method divides by it

type Fractional = tuple[list[Side], list[Spread]]


def find_any(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    """Take the quickest route that suits. With `widen`, firm tolerances may grow."""
    if problem.plan.ratio == "entropy":
        return _of_entropy(problem, monitor, widen)
    is_direct = problem.plan.ratio == "efficient" and not problem.penalty.any()
    is_direct &= _can_round(problem) and not problem.study.basis.matrix.is_by_column
    if is_direct and (found := _fractions(problem, problem.tol, monitor)):
        match = rounded(problem, *found, monitor)
        if match and not (widen and _is_coarse(match, found[0])):
            return match
    return _searched(problem, monitor, widen)


def _searched(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    if problem.penalty.any():
        return find_soft(problem, monitor, widen)
    return find_automatic(problem, monitor) if widen else find_match(problem, monitor)


def _can_round(problem: Problem) -> bool:
    """Say if rounding may settle it. An outside solver is asked in order to check a search."""
    return bool(problem.plan.solver == "auto")


def _is_coarse(match: Match, sides: list[Side]) -> bool:
    """Say if whole counts are so coarse that the search may start from a wider tolerance."""
    finest = finest_tolerance(match.problem, sides, [match.objective] * len(sides))
    return is_worth_widening(match.problem, finest)


def _of_entropy(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    """Balance exactly where the tolerance is automatic, or else as closely as "efficient"."""
    if not problem.penalty.any():
        if match := match_by_passes(problem, monitor):
            return match
        if found := _fractions(problem, entropy_aims(problem)[0], monitor):
            with suppress(InfeasibleError, SolverError):
                return _made_whole(problem, found, monitor, widen)
    plan = problem.plan
    efficient = find_any(replace(problem, plan=replace(plan, ratio="efficient")), monitor, widen)
    problem = replace(efficient.problem, plan=plan)
    for aim in entropy_aims(problem):
        if found := _fractions(problem, aim, monitor):
            with suppress(InfeasibleError, SolverError):
                match = _made_whole(problem, found, monitor, widen=False)
                return replace(match, cautions=efficient.cautions)
    return replace(efficient, problem=problem, cautions=[*efficient.cautions, NOT_ENTROPY])


def _fractions(problem: Problem, aim: Floats, monitor: Monitor) -> Fractional | None:
    """Find each pool's fractional counts at size 1, within the tolerances `aim`."""
    is_entropy = problem.plan.ratio == "entropy"

    # The band on the mean sampling weight is room for rounding. To spend it would bend the weights
    # of light units away from entropy's. Within strata that mean is only a guess, and needs it.
    has_band = problem.study.is_weighted and not problem.method.rescales_strata

    def spread(side: Side, *_: object) -> Spread:
        if is_entropy and has_band and (side.offset > 0).any():
            firm = replace(side, offset=np.minimum(side.offset, 0)).at(aim)
            if (found := spread_directly(firm.program, is_entropy, monitor)).converged:
                return found
        return spread_directly(side.at(aim).program, is_entropy, monitor)

    monitor.start_solve()
    sides = relax(problem, monitor, spread)[0]
    monitor.stage = "spreading the weight"
    spreads = monitor.map(spread, sides, len(problem.study.data))
    return (sides, spreads) if all(each.converged for each in spreads) else None


def _made_whole(problem: Problem, found: Fractional, monitor: Monitor, widen: bool) -> Match:
    sides, spreads = found
    if _can_round(problem):
        spared = [_without_weightless(*pair) for pair in zip(sides, spreads, strict=True)]
        if match := rounded(problem, spared, spreads, monitor):
            return match
    anchor = np.ones(len(problem.study.data))
    for side, spread in zip(sides, spreads, strict=True):
        own = side.by_unit(spread.counts, len(anchor))[side.merged.units]
        anchor[side.merged.units] = np.maximum(own / own.mean(), _LEAST_ANCHOR)
    anchored = replace(problem, anchor=anchor)
    match = find_automatic(anchored, monitor) if widen else find_match(anchored, monitor)
    return replace(match, problem=replace(match.problem, anchor=None))


def _without_weightless(side: Side, spread: Spread) -> Side:
    """Keep the rounding from giving a count to a unit that balance leaves no weight."""
    is_weightless = spread.wanted < _NO_WEIGHT * spread.wanted.mean()
    if not is_weightless.any():
        return side
    return replace(side, program=replace(side.program, cap=side.program.cap * ~is_weightless))
