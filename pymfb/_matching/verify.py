"""The one check that every match passes, made on the basis itself and not on any program."""

from __future__ import annotations

import numpy as np

from pymfb._matching.match import OTHER, Match, Problem
from pymfb._matching.programs import groupings
from pymfb._matrix import Floats, Ints

RELATIVE_SLACK = 1e-9


def imbalances(problem: Problem, counts: Ints | Floats) -> Floats:
    """Give, for each pool, its matched means less the means it must reach, in raw units."""
    shares = np.array([counts * problem.members(pool) for pool in problem.pools], float)
    means, _ = problem.study.basis.matrix.moments(shares / shares.sum(axis=1, keepdims=True))
    goals = [problem.goal(pool) for pool in problem.pools]
    return means - (means[::-1] if goals[0] is None else np.array(goals))


def fault(match: Match) -> str | None:
    """Describe the first way in which the match breaks its problem's rules, if any."""
    beyond = (
        f"its size passes the bound, {match.bound:,}" if match.objective > match.bound else None
    )
    return _counting_fault(match) or _balance_fault(match) or _pairing_fault(match) or beyond


def objective_of(match: Match) -> int:
    """Read the objective off the counts."""
    problem = match.problem
    if problem.plan.method == "profile":
        return int(match.counts.sum())
    members = problem.members(problem.pools[0])
    total = int(match.counts[members].sum())
    return total if problem.plan.method == "cardinality" else total // int((~members).sum())


def _counting_fault(match: Match) -> str | None:
    problem, counts = match.problem, match.counts
    method, strata = problem.plan.method, problem.strata
    cap = np.zeros(len(counts), dtype=np.int64)
    for pool in problem.pools:
        members = problem.members(pool)
        per_stratum = np.bincount(strata[~members], minlength=strata.max() + 1)
        np.copyto(cap, per_stratum[strata] if problem.reuses(pool) else 1, where=members)
        if not (counts * members).any():
            return f"it uses no {pool} unit"
    if (counts < 0).any() or (counts > cap).any():
        return "it uses a unit more often than the design allows"
    if match.objective != objective_of(match):
        return f"its size is {objective_of(match):,}, not {match.objective:,}"
    if match.ratio is None:
        return None

    levels = {"the arms": np.zeros(len(counts), dtype=np.int64)}
    levels |= {name: factor.codes for name, factor in groupings(problem.study).items()}
    for pool in problem.pools if method == "balance" else ["control"]:
        focal = problem.members(OTHER[pool]) * (1 if method == "balance" else counts)
        surplus = counts * problem.members(pool) - match.ratio * focal
        for name, codes in levels.items():
            if np.bincount(codes, surplus).any():
                return f"the matches are not {match.ratio} to 1 in {name}"
    return None


def _balance_fault(match: Match) -> str | None:
    problem = match.problem
    mean, sd = problem.moments.mean["sample"], problem.moments.sd["sample"]
    round_off = 1e-12 * sd + np.where(sd > 0, 2e-15, 1e-13) * np.abs(mean)
    gap = np.abs(imbalances(match.problem, match.counts)).max(axis=0)
    within = gap <= problem.tol * problem.scale * (1 + RELATIVE_SLACK) + round_off
    if within.all():
        return None
    k = int(np.argmin(within))
    return (
        f"{problem.study.basis.names[k]} is out of balance by {gap[k] / problem.scale[k]:.4g}, "
        f"and its tolerance is {problem.tol[k]:.4g}"
    )


def _pairing_fault(match: Match) -> str | None:
    pairs, problem, n = match.pairing, match.problem, len(match.counts)
    if pairs is None:
        return None
    treated, strata = problem.members("treated"), problem.strata
    if problem.plan.method == "cardinality":
        focal, used = match.counts * treated, match.counts * ~treated
    else:
        focal, used = match.own_weight.astype(np.int64), match.counts
    valid = (
        np.array_equal(np.bincount(pairs.match, minlength=n), used)
        and np.array_equal(np.bincount(pairs.focal, minlength=n), focal * (match.ratio or 0))
        and (treated[pairs.focal] != treated[pairs.match]).all()
        and (strata[pairs.focal] == strata[pairs.match]).all()
        and len(np.unique(pairs.focal * n + pairs.match)) == len(pairs.focal)
    )
    return None if valid else "its pairs do not agree with its counts"
