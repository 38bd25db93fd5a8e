"""Soft balance: each column as closely as the data allows, at a fair price in variance.

Suppose that the outcome's slope on standardised column k is random, with a variance of ``1 /
penalty[k]`` times the noise's. Weights w that sum to one then have a mean squared error
proportional to ``sum(w**2) + sum(imbalance**2 / penalty)``. What each column attains under the
weights that minimise this becomes its tolerance, with room for rounding. From there on it is a
match like any other.

A column's penalty is the number of columns of its kind over that kind's signal, which is how many
times the noise's variance they are supposed to explain together. The signals are:

- Terms under ``tol="soft"``, covariates of ``flexible``, and its hinges and steps: 10 each.
- Products of ``flexible``: 3.
- Scores of ``learned``: 100, times the learner's merit.
- Covariates of ``learned``: 0.2.

``sum(w**2)`` shrinks as 1/n, so the imbalance does too, faster than the standard error. The
regression behind the standard error has the same ridge penalties. Subsets and ``ratio="max"`` are
maximised within the tolerances.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from pymfb._base.errors import OptionError, SolverError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.monitor import Monitor
from pymfb._base.options import Plan
from pymfb._match.finding.find import find_match, find_widening, relax
from pymfb._match.finding.programs import Side
from pymfb._match.finding.room import usual_room
from pymfb._match.finding.weighting import sides_near
from pymfb._match.methods.base import WIDEST_AUTOMATIC
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.scales import tolerances_by_name
from pymfb._match.problem.verify import fault
from pymfb._solve.program import Cut
from pymfb._solve.relaxed.relaxation import Relaxation, Spread
from pymfb._solve.whole.attempts import make_whole
from pymfb._solve.whole.swaps import polish
from pymfb._study.basis import Basis
from pymfb._study.study import Study

_WIDEST_ROOM = 1.0  # in standard deviations. Widening stops here, where little balance is left.
_ROOM_TRIED = (1, 2, 4, 8, 16)  # multiples of the usual room, before a full search
_ROUNDING_STEPS = 200  # swaps at each room. It is short, since more room is the next resort.
# The variance of the outcome that soft balance expects from all columns of a role together, as a
# multiple of the noise's. Scores are expected to explain nearly everything, so they come out tight.
_SIGNAL = {"term": 10.0, "covariate": 10.0, "bend": 10.0, "product": 3.0, "score": 100.0}
_SIGNAL_BESIDE_SCORES = 0.2  # Little is left for the covariates of learned() to explain.
_LEAST_MERIT = 1e-3  # A penalty is divided by a merit, which for a poor learner is all but zero.


def penalties(plan: Plan, study: Study) -> Floats:
    """Give each soft column its penalty, and zero to the columns that are held to a tolerance."""
    basis = study.basis
    firm = ~np.isnan(tolerances_by_name(plan, basis))
    if isinstance(plan.tol, float) or plan.tol == "tune":
        firm = common_columns(basis, f"tol={plan.tol!r}")
    elif plan.tol != "soft":
        firm |= basis.has_role("term")
    sizes, signal = Counter(basis.roles), _SIGNAL
    if sizes["score"] and not sizes["bend"]:
        signal = signal | {"covariate": _SIGNAL_BESIDE_SCORES}
    penalty = np.array([sizes[role] / signal[role] for role in basis.roles])
    if study.learning:  # A learner that predicts worse than the best is held less tightly.
        merits = study.learning.merit_of_scores(len(study.treatment.levels))
        penalty[basis.has_role("score")] /= np.maximum(merits, _LEAST_MERIT)
    return np.where(firm, 0.0, penalty)


def common_columns(basis: Basis, what: str) -> Mask:
    """Mark the columns that one common tolerance holds."""
    held = basis.has_role("term", "score")
    if not held.any():
        raise OptionError(
            f"{what} does not apply to flexible() alone, which is balanced softly. To hold some "
            "terms to a tolerance, write them beside it, as in 'age + flexible(.)'."
        )
    return held


def find_soft(problem: Problem, monitor: Monitor, widen: bool) -> Match:
    """Settle the soft columns' tolerances, and solve. The others keep theirs, unless `widen`."""
    plan, soft = problem.plan, problem.penalty > 0
    sides, spreads = _best_fractions(problem, monitor)
    if plan.solver == "auto" and (problem.method.fixed_size or plan.ratio == "efficient"):
        match = _rounded_within_room(problem, sides, spreads, monitor)
        if match:
            return match
    tol = np.where(soft, _attained(problem, sides, spreads) + usual_room(problem), problem.tol)
    room = np.where(soft, usual_room(problem), problem.tol if widen else 0)
    widest = np.where(soft, _WIDEST_ROOM, WIDEST_AUTOMATIC) * problem.one_sd
    return find_widening(replace(problem, tol=tol), room, widest, monitor)


def rounded_shares(problem: Problem, shares: Floats, monitor: Monitor) -> Match | None:
    """Make whole the counts of size 1 that were found elsewhere, at the largest size that fits."""
    # Under sampling weights, larger counts leave less room for the mean weight to move.
    sides, spreads = sides_near(problem, shares * len(shares), monitor), []
    for side in sides:
        counts = side.merged.gather(shares)
        no_proof = Cut(np.zeros(len(side.program.centre)), 0.0)
        spreads.append(Spread(counts, counts / side.merged.copies, no_proof, converged=True))
    return _rounded_within_room(problem, sides, spreads, monitor)


def _rounded_within_room(
    problem: Problem, sides: list[Side], spreads: list[Spread], monitor: Monitor
) -> Match | None:
    """Make fractions whole, with as little room as serves beyond what each soft column attains."""
    attained, room = _attained(problem, sides, spreads), usual_room(problem)
    for growth in _ROOM_TRIED if problem.penalty.any() else [1]:
        tol = np.where(problem.penalty > 0, attained + growth * room, problem.tol)
        if match := rounded(replace(problem, tol=tol), sides, spreads, monitor):
            return match
    return None


def _attained(problem: Problem, sides: list[Side], spreads: list[Spread]) -> Floats:
    n = len(problem.study.data)
    shares = [side.by_unit(spread.counts, n) for side, spread in zip(sides, spreads, strict=True)]
    return np.abs(problem.imbalances(np.sum(shares, axis=0))).max(axis=0) / problem.scale


def _best_fractions(problem: Problem, monitor: Monitor) -> tuple[list[Side], list[Spread]]:
    """Find the fractional counts of least penalised variance, at the fixed size or else at 1."""
    soft, size = problem.penalty > 0, problem.method.fixed_size or 1
    # Of two columns that are twins the program keeps the tighter. This makes it the firmer.
    loose = replace(problem, tol=np.where(soft, 1e12 * (1 + problem.penalty), problem.tol))
    per_sd = problem.moments.unit("sample") / problem.scale

    def penalised(side: Side, relaxation: Relaxation, size: float) -> Spread:
        # A counting column has no width per tolerance, and so no penalty.
        penalty = problem.penalty[side.source] * (side.per_tol * per_sd[side.source]) ** 2
        return relaxation.penalised(size, penalty)

    sides, relaxed = relax(loose, monitor, penalised)
    monitor.stage = "weighing balance against variance"
    spreads = [penalised(side, each, size) for side, each in zip(sides, relaxed, strict=True)]
    if not all(spread.converged for spread in spreads):
        # Only the firm constraints can be at fault, and solving for them alone says how.
        find_match(replace(problem, tol=np.where(soft, np.inf, problem.tol)), monitor)
        raise SolverError(
            "The soft weights could not be found, since the firm constraints leave almost no "
            "freedom. Give those terms a larger tol, or lower ratio."
        )
    return sides, spreads


def rounded(
    problem: Problem, sides: list[Side], spreads: list[Spread], monitor: Monitor
) -> Match | None:
    """Make the fractions whole, if that keeps within the tolerances.

    They already have the least variance for the balance that they attain. So where M is not
    maximised there is nothing to search for, and the efficient M is the largest that fits the caps.
    """
    monitor.stage = "finding whole counts"
    size = problem.method.fixed_size
    stretch = 1
    if size is None:
        fullest = max(
            (s.counts / np.maximum(side.program.capacity, 1)).max()
            for side, s in zip(sides, spreads, strict=True)
        )
        size = stretch = max(1, int((1 + 1e-6) / fullest))

    def whole(pair: tuple[Side, Spread]) -> Ints | None:
        (side, spread), rng = pair, np.random.default_rng(problem.plan.seed)
        program = side.at(problem.tol).program
        fractions = np.minimum(stretch * spread.counts, program.capacity)
        scaled = replace(spread, counts=fractions, wanted=stretch * spread.wanted)
        found = make_whole(program, size, scaled, _ROUNDING_STEPS, rng, monitor)
        if found is None or problem.penalty.any() or not problem.method.maximises:
            return found
        return polish(program, size, found, scaled, rng)

    counts = np.zeros(len(problem.study.data), dtype=np.int64)
    each = monitor.map(whole, list(zip(sides, spreads, strict=True)), len(counts))
    for side, found in zip(sides, each, strict=True):
        if found is None:
            return None
        counts[side.merged.units] = side.merged.share(found)
    match = Match(problem, counts, problem.method.ratio_at(size), size, size, [])
    return None if fault(match) else match
