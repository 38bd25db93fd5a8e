"""One whole match from the average of several, each on the scores of its own split into folds.

Averaged counts meet every constraint that the matches share. They do not balance the averaged
scores as closely as each match did its own, so a soft column's tolerance is again what it attains.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymfb._matching.programs import Side
from pymfb._matching.soft import rounded_within_room
from pymfb._matching.weighting import sides_near
from pymfb._matrix import Floats
from pymfb._monitor import Monitor
from pymfb._problem.match import Match, Problem, Repeat
from pymfb._solve.program import Cut
from pymfb._solve.relaxed.relaxation import Spread


def can_average(problem: Problem) -> bool:
    """Say if the match is free to spread its weight, and holds no score to a given tolerance."""
    is_score = problem.study.basis.has_role("score")
    return problem.plan.ratio == "efficient" and bool(problem.penalty[is_score].all())


def average(problem: Problem, repeats: list[Repeat], monitor: Monitor) -> Match | None:
    """Try to make the repeats' mean counts whole, on the `problem` of their mean scores."""
    problem = replace(problem, tol=np.max([each.tol for each in repeats], axis=0))
    shares = np.mean([each.counts / each.ratio for each in repeats], axis=0)
    sides = sides_near(problem, shares, monitor)
    match = rounded_within_room(problem, sides, [_spread(side, shares) for side in sides], monitor)
    return match and replace(match, repeats=repeats)


def _spread(side: Side, shares: Floats) -> Spread:
    merged = side.merged
    counts = np.add.reduceat(shares[merged.units], np.cumsum(merged.copies) - merged.copies)
    no_proof = Cut(np.zeros(len(side.program.centre)), 0.0)
    return Spread(counts, counts / merged.copies, no_proof, converged=True)
