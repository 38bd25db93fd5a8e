"""Say why no match exists, and what would give one."""

import math

import numpy as np
import pandas as pd

from pymfb._base.errors import InfeasibleError, listing
from pymfb._base.matrix import Floats, Mask
from pymfb._base.monitor import Monitor
from pymfb._match.finding.programs import Side
from pymfb._match.methods.base import WIDEST_AUTOMATIC, Pool
from pymfb._match.problem.match import Problem
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._solve.whole.exhaustive import least_whole_imbalance

_ANY_IMBALANCE = 1e4  # in standard deviations: no mean of up to 10**8 rows is further off
# Branch and bound on more would delay a refusal only to advise a tolerance.
_MOST_ROWS_FOR_WHOLE = 200
# Each size that is tried for that advice costs a search of every program.
_MOST_SIZES_FOR_WHOLE = 12


def never_vary(names: list[str], chosen: Mask) -> str:
    return f"{listing(np.array(names)[chosen])} never {'varies' if chosen.sum() == 1 else 'vary'}"


def check_counts(problem: Problem) -> None:
    """Refuse at once what counting alone rules out: too small a pool, level or stratum."""
    study = problem.study
    if study.target:
        gap = np.abs(study.target.means - problem.moments.mean) / problem.scale
        stuck = (problem.moments.sd == 0) & (gap > problem.tol + 1e-12)
        if stuck.any():
            raise InfeasibleError(
                f"{never_vary(study.basis.names, stuck)} in the study, and "
                "the target's mean differs from it. Drop the term, or change the target.",
                float(gap[stuck].max()),
                np.array(study.basis.terms)[stuck].tolist(),
            )
    for pool in problem.method.pools:
        if pool.focal:
            _check_pool(problem, pool)


def _check_pool(problem: Problem, pool: Pool) -> None:
    plan, study, treatment = problem.plan, problem.study, problem.study.treatment
    members, focal = treatment.members(pool.arm), treatment.members(*pool.focal)
    arm, ratio = treatment.arm_words[pool.arm], plan.ratio if isinstance(plan.ratio, int) else 1
    keeps_all = problem.method.keeps_every_focal_unit
    each_once = keeps_all and not pool.reused
    needed = ratio * int(focal.sum()) if each_once else ratio
    if members.sum() < needed:
        remedy = "Lower ratio" if ratio > 1 else "Use method='cardinality'"
        if each_once:
            remedy += ", or allow replacement"
        raise InfeasibleError(
            f"A ratio of {ratio:,} needs {needed:,} different {arm} units, and the pool has "
            f"{members.sum():,}. {remedy}.",
            pool=treatment.arms[pool.arm],
        )
    for name, factor in study.groupings.items():
        have = np.bincount(factor.codes[members], minlength=len(factor.labels))
        want = np.bincount(factor.codes[focal], minlength=len(factor.labels))
        distinct = ratio if factor is study.strata or not plan.replace else 1
        enough = ratio * want if each_once else np.where(want > 0, distinct, 0)
        short = have < enough
        if short.any() and (keeps_all or short[want > 0].all()):
            whose = " and ".join(treatment.arm_words[other] for other in pool.focal)
            raise InfeasibleError(
                f"There are too few {arm} units to match the {whose} ones in "
                f"{listing(np.array(factor.labels)[short])}, which hold {want[short].sum():,} of "
                f"the {want.sum():,}. Merge levels of {name}, drop those rows, or use "
                "method='cardinality', which leaves them out.",
                terms=[name],
                pool=treatment.arms[pool.arm],
            )


def explain(
    problem: Problem, sides: list[Side], relaxed: list[Relaxation], is_final: bool
) -> InfeasibleError:
    """Find the least common tolerance, and the direction in which the arms are too far apart.

    The tolerance that whole units need is dear to find, so it is sought only if `is_final`.
    """
    plan, near = problem.plan, problem.study.deviations
    if near:  # Their limits do not grow with the tolerance, as the search below would have them.
        shared = ""
        if problem.method.share_of_deviation < 1:
            shared = ", of which each arm's matches may use half"
        return InfeasibleError(
            f"No match is within {_tolerance_words(problem)} and fine={near!r}{shared}. Allow the "
            "counts to differ by more, merge levels, or use a larger tol.",
            math.nan,
            list(near),
        )
    size = problem.method.fixed_size or 1
    closest = [
        r.least_imbalance(size, side.per_tol) for side, r in zip(sides, relaxed, strict=True)
    ]
    needs = [point.t if point.converged else math.inf for point in closest]
    worst = int(np.argmax(needs))
    smallest = needs[worst]
    if math.isinf(smallest):
        return _no_tolerance_error(problem, sides[worst], size, relaxed[worst].monitor)
    blocked = [i for i, r in enumerate(relaxed) if r.bound < size]
    if not blocked:
        reached = _whole_tolerance(problem, sides, relaxed[0].monitor) if is_final else math.inf
        return _whole_counts_error(problem, smallest, reached)

    prices = closest[worst].prices
    if smallest <= problem.tol.max():  # Some columns' own tolerances are the obstacle.
        worst = blocked[0]
        prices = relaxed[worst].cut.prices
    certificate, pool = _certificate(problem, sides[worst], prices)
    basis = problem.study.basis
    strength = np.abs(certificate) * problem.moments.sd / problem.scale
    order = np.argsort(-strength, kind="stable")[: np.count_nonzero(certificate)]
    treatment = problem.study.treatment
    arm = treatment.arm_words[pool.arm]
    absent = absent_from(problem, pool)
    terms = list(dict.fromkeys(basis.terms[k] for k in [*np.flatnonzero(absent), *order]))

    what = f"with ratio={size:,} " if size > 1 else ""
    lines = [
        f"No match {what}balances the {arm} units to {_goal_words(problem, pool)} within "
        f"{_tolerance_words(problem)}.",
        f"Whichever {arm} units are chosen, their means stay further away than that.",
        f"The smallest tolerance that could work is {_round_up(smallest):g} "
        f"(scale={plan.scale!r}), rounded up to leave room for whole units.",
        f"Terms in conflict: {listing(terms)}.",
    ]
    if len(treatment.arms) > 2 and (n := treatment.sizes[pool.arm]) <= 2 * len(basis.names):
        lines.append(f"That arm has only {n:,} units. Drop its rows, or merge it with another.")
    if absent.any():
        lines.append(
            f"{never_vary(basis.names, absent)} among the {arm} units, as "
            "when a level is found in one arm only. Merge that level, drop its rows, or leave the "
            "term out."
        )
        if not _matches_without(problem, sides, absent, relaxed[0].monitor):
            lines[-1] += " That may not be enough, since the other terms conflict without it."
    remedies = problem.method.remedies([int(sides[k].arm[-1]) for k in blocked])
    if not problem.penalty.any():
        remedies.append("tol='soft', which balances each term as closely as the data allows")
    if (smallest <= WIDEST_AUTOMATIC * problem.one_sd).all() or problem.plan.target == "outside":
        remedies.append(f"tol={_round_up(smallest):g} or more, at the price of some bias")
    largest = int(min(r.bound for r in relaxed))
    if size > 1 and largest:
        remedies.insert(0, f"ratio='max', which can be at most {largest:,}")
    remedies.append("a basis without those terms")
    lines += ["What to try:", *(f"  - {remedy}" for remedy in remedies)]
    direction = pd.Series(certificate, index=basis.names, name="certificate")
    return InfeasibleError("\n".join(lines), smallest, terms, direction, treatment.arms[pool.arm])


def _matches_without(problem: Problem, sides: list[Side], columns: Mask, monitor: Monitor) -> bool:
    """Say whether fractional counts could balance all but the terms of these columns."""
    terms, size = np.array(problem.study.basis.terms), problem.method.fixed_size or 1
    tol = np.where(np.isin(terms, terms[columns]), _ANY_IMBALANCE * problem.one_sd, problem.tol)
    return all(Relaxation(side.at(tol).program, monitor).bound >= size for side in sides)


def _no_tolerance_error(
    problem: Problem, side: Side, size: int, monitor: Monitor
) -> InfeasibleError:
    """Explain why no least tolerance was found. That none exists is said only if it is proved."""
    names = list(problem.study.groupings)
    unbalanced = side.at(_ANY_IMBALANCE * problem.moments.unit("sample") / problem.scale).program
    if names and Relaxation(unbalanced, monitor).bound < size:
        return InfeasibleError(
            f"No match gives both arms the same distribution of {listing(names)} at once, whatever "
            "the tolerance. Balance fewer columns exactly, merge their levels, or lower ratio.",
            terms=names,
        )
    return InfeasibleError(
        f"No match is within {_tolerance_words(problem)}, and the smallest tolerance that could "
        "work was not found. Try a larger tol, tol='soft', or fewer terms.",
        math.nan,
        dict.fromkeys(problem.study.basis.terms),
    )


def _certificate(problem: Problem, side: Side, prices: Floats) -> tuple[Floats, Pool]:
    """Turn a program's prices into a direction in the scaled basis, of unit absolute sum."""
    direction = -prices * side.per_tol
    arm = side.arm[np.abs(direction).argmax()]
    pool = next(pool for pool in problem.method.pools if pool.arm == arm)
    own = (side.arm == arm) & (np.abs(direction) > 1e-6 * np.abs(direction).max())
    certificate = np.zeros(len(problem.tol))
    certificate[side.source[own]] = direction[own]
    return certificate / max(np.abs(certificate).sum(), 1e-300), pool


def absent_from(problem: Problem, pool: Pool) -> Mask:
    """Mark the columns that never vary in the pool, and lie too far from its goal."""
    moments, goal = problem.moments, problem.goal(pool)
    if goal is None:
        return np.zeros(len(problem.tol), dtype=bool)
    far = np.abs(moments.arm_means[pool.arm] - goal) > (problem.tol + 1e-12) * problem.scale
    return (moments.arm_sds[pool.arm] == 0) & far


def _whole_tolerance(problem: Problem, sides: list[Side], monitor: Monitor) -> float:
    """Find a tolerance that whole units can meet, by a short search of a small problem."""
    if max(len(side.program.rows) for side in sides) > _MOST_ROWS_FOR_WHOLE:
        return math.inf
    most = min(int(s.program.capacity.sum()) // s.program.per_size for s in sides)
    fixed = problem.method.fixed_size
    sizes = [fixed] if fixed else range(1, min(most, _MOST_SIZES_FOR_WHOLE) + 1)
    reached = np.array(
        [
            [least_whole_imbalance(s.program, size, s.per_tol, monitor) for s in sides]
            for size in sizes
        ]
    )
    apart = problem.method.solved == "apart"
    return float(reached.min(axis=0).max() if apart else reached.max(axis=1).min())


def _whole_counts_error(problem: Problem, floor: float, reached: float) -> InfeasibleError:
    """Explain a problem that fractional weights could solve, but whole units cannot."""
    found = math.isfinite(reached)
    remedy = f"tol={_round_up(reached):g}, which has a match" if found else "a larger tol"
    return InfeasibleError(
        f"No match of whole units is within {_tolerance_words(problem)}, although fractional "
        f"weights would be: the sample is too coarse for it. Try {remedy}, tol='soft', or "
        "fewer terms.",
        reached if found else max(floor, float(problem.tol.min())),
        dict.fromkeys(problem.study.basis.terms),
    )


def _goal_words(problem: Problem, pool: Pool) -> str:
    treatment = problem.study.treatment
    goal = pool.goal or pool.focal
    if isinstance(goal, str):
        return "the target"
    if len(goal) > 1:
        return "the whole sample" if goal == treatment.all_arms else "the other arms"
    arm = treatment.arm_words[goal[0]]
    return {"treated": "the treated", "control": "the controls"}.get(arm, f"the {arm} units")


def _tolerance_words(problem: Problem) -> str:
    common = problem.tol.min() == problem.tol.max()
    return f"tol={problem.tol[0]:.3g}" if common else "the terms' tolerances"


def _round_up(value: float) -> float:
    """Round up to two digits, leaving a little room for whole counts."""
    step = 10.0 ** (math.floor(math.log10(max(value, 1e-12))) - 1)
    return float(math.ceil(1.02 * value / step) * step)
