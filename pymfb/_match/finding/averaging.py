"""One whole match from the average of several, each on the scores of its own split into folds.

Averaged counts meet every constraint that the matches share. They do not balance the averaged
scores as closely as each match did its own, so a soft column's tolerance is again what it attains.
"""

from dataclasses import replace

import numpy as np

from pymfb._base.monitor import Monitor
from pymfb._base.options import SPREADING
from pymfb._match.finding.overlap import firmly_tilted
from pymfb._match.finding.soft import rounded_shares
from pymfb._match.problem.match import Match, Problem, Repeat


def can_average(problem: Problem) -> bool:
    """Say if the match is free to spread its weight, and holds no score to a given tolerance."""
    is_score = problem.study.basis.has_role("score")
    return problem.plan.ratio in SPREADING and bool(problem.penalty[is_score].all())


def average(problem: Problem, repeats: list[Repeat], monitor: Monitor) -> Match | None:
    """Try to make the repeats' mean counts whole, on the `problem` of their mean scores."""
    problem = replace(problem, tol=np.max([each.tol for each in repeats], axis=0))
    shares = np.mean([each.counts / each.size for each in repeats], axis=0)
    if problem.method.estimand == "ATO":  # Each split had an overlap population of its own.
        shares = firmly_tilted(problem, shares, monitor)
    match = rounded_shares(problem, shares, monitor)
    return match and replace(match, repeats=repeats)
