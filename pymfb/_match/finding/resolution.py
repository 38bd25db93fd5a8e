"""Predict how closely whole units can balance, so that the automatic tolerance can start there.

Whole units may be too coarse for the usual automatic tolerance. With K > 2 columns and a pool that
can supply N counts, they reach about 0.7 sqrt(K) / N, and a column of whole numbers, such as a rare
level, needs room for half a unit. Where that is more, up to 0.1, it is the column's automatic
tolerance. Arms that are balanced to a target miss it on opposite sides, so they get only the share
sqrt(K/80) of that room, between a half and all of it.
"""

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._match.finding.programs import Side
from pymfb._match.methods.base import WIDEST_AUTOMATIC
from pymfb._match.problem.match import Problem

# Swapping two units moves each of K standardised sums by about 1.4. The best of many swaps keeps
# lowering their errors until these are about a third of sqrt(K), and a search needs twice that room
# to end near its bound.
_ROOM_PER_ROOT_COLUMN = 0.7
_FEW_COLUMNS = 2  # With so few, a failed search costs little, and doubling ends nearer the finest.
_CROWDED_COLUMNS = 80  # So many need all of that room. A quarter as many can do with half of it.
_WORTH_WIDENING = 1.2  # The prediction is rough, and acting on it costs another relaxation.


def finest_tolerance(problem: Problem, sides: list[Side], sizes: list[float]) -> Floats:
    """Give each column the tolerance that whole counts can be expected to meet at these sizes."""
    finest = np.zeros(len(problem.tol))
    one_sd = problem.moments.unit("sample") / problem.scale
    pools = {pool.arm: pool for pool in problem.method.pools}
    for side, size in zip(sides, sizes, strict=True):
        balancing = side.source >= 0
        source, per_tol = side.source[balancing], side.per_tol[balancing] * max(size, 1)
        totals = np.array([pools[arm].per_size for arm in side.arm[balancing]]) * max(size, 1)
        n_columns = len(np.unique(source))
        if n_columns <= _FEW_COLUMNS:
            continue
        room = _ROOM_PER_ROOT_COLUMN * np.sqrt(n_columns) / totals * one_sd[source]
        # Arms miss a common target on opposite sides, which doubles the bias that room allows.
        if problem.method.has_common_target:
            room *= np.clip(np.sqrt(n_columns / _CROWDED_COLUMNS), 0.5, 1)
        # A column of whole numbers, such as a rare level, can miss its goal by a half.
        is_between = side.program.whole[balancing] & (side.program.centre[balancing] % 1 != 0)
        np.maximum.at(finest, source, np.where(is_between, np.maximum(room, 0.501 / per_tol), room))
    finest = (finest / one_sd)[sides[0].stand_in] * one_sd
    return np.minimum(finest, WIDEST_AUTOMATIC * problem.one_sd)


def is_worth_widening(problem: Problem, finest: Floats) -> bool:
    return bool((finest > _WORTH_WIDENING * problem.tol).any())
