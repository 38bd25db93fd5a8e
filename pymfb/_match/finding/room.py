"""How much of a tolerance is only room for rounding."""

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._match.methods.base import WIDEST_AUTOMATIC
from pymfb._match.problem.match import Problem
from pymfb._match.problem.scales import automatic_tolerances


def usual_room(problem: Problem) -> Floats:
    """Give the room that a soft column gets beyond what it attains."""
    # Many columns need more room than few, since all their rounding errors must fit at once.
    crowding = max(1.0, np.count_nonzero(problem.penalty) ** 0.5 / 2)
    room = automatic_tolerances(problem.method, problem.moments)
    room *= np.where(problem.study.basis.has_role("score"), 1, crowding)
    return np.minimum(room, WIDEST_AUTOMATIC * problem.one_sd)


def entropy_aims(problem: Problem) -> list[Floats]:
    """List the tolerances within which to seek the greatest entropy, in the order to try them.

    An automatic tolerance limits only the rounding, unless exact balance is out of reach. A soft
    column keeps half of its room for the rounding.
    """
    is_soft = problem.penalty > 0
    within = problem.tol - np.where(is_soft, usual_room(problem) / 2, 0)
    is_automatic = ~is_soft & (problem.tol == automatic_tolerances(problem.method, problem.moments))
    if isinstance(problem.plan.tol, float) or not is_automatic.any():
        return [within]
    return [np.where(is_automatic, 0, within), within]
