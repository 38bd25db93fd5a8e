"""The pairs of least total distance that use each unit as often as given pairs do."""

import numpy as np
from scipy import optimize, sparse, spatial

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Floats, Ints, indicators
from pymfb._base.monitor import Monitor
from pymfb._solve.highs import minimise
from pymfb._solve.pairs.neighbours import Edges, Space

# These values are empirical. They trade time and memory against the total distance.
MAX_ASSIGNMENT = 5_000  # pairs assigned exactly, whose table of distances takes 200 MB
MAX_FLOW_EDGES = 500_000  # possible pairs, each of which is a variable of the exact LP
_BATCH = 2_000  # pairs in one part of a larger assignment, whose time grows as their cube
_HASTY_BATCH = 300  # the same, once the time is up
_SPARE_CANDIDATES = 10  # neighbours that a unit is offered beyond the number that it needs
_NEIGHBOUR_SLACK = 0.5  # a neighbour may be this much further than the true one, for speed


def closest_pairs(
    focal: Floats, pool: Floats, given: tuple[Ints, Ints], monitor: Monitor
) -> tuple[Ints, Ints, bool]:
    """Re-pair points, no two twice. Also say whether every possible pair was considered."""
    ratio = len(given[0]) // len(focal)
    counts = np.bincount(given[1], minlength=len(pool))
    # With one match each, or one use each, no pair can arise twice: it is an assignment.
    is_assignment = ratio == 1 or counts.max() == 1
    if is_assignment and len(given[0]) <= MAX_ASSIGNMENT:
        return given[0], monitor.wait_for(lambda: _assign(focal, pool, *given)), True

    # A unit that every focal unit must use leaves nothing to choose.
    forced = (counts == len(focal))[given[1]]
    free = np.flatnonzero(counts < len(focal))
    i, j = given[0][~forced], np.searchsorted(free, given[1][~forced])
    pool, exact = pool[free], len(focal) * len(free) <= MAX_FLOW_EDGES
    if len(i) and exact:
        i, j = _flow(focal, pool, np.arange(len(focal) * len(pool)), i, j, monitor)
    elif is_assignment:
        j = _assign_in_batches(focal, pool, i, j, monitor)
    elif len(i):
        i, j = _flow(focal, pool, _nearest_candidates(focal, pool, i, j), i, j, monitor)
    return np.append(given[0][forced], i), np.append(given[1][forced], free[j]), exact


def hasty_pairs(space: Space, focal: Ints, counts: Ints, degree: int) -> Edges:
    """Pair these focal units with the pool at given counts, in linear time and without calipers.

    The pool is dealt out in `degree` rounds, and small batches of each round are then reassigned.
    """
    parts = []
    for stratum in np.unique(space.focal.strata[focal]):
        rows = focal[space.focal.strata[focal] == stratum]
        pool = np.flatnonzero(space.pool.strata == stratum)
        dealt = np.repeat(pool, counts[pool]).reshape(degree, len(rows))
        n_batches = 1 + len(rows) // _HASTY_BATCH
        for first in range(n_batches):
            own, hands = rows[first::n_batches], dealt[:, first::n_batches]
            for hand in hands:
                space.monitor.check()
                cost = spatial.distance.cdist(space.focal.points[own], space.pool.points[hand])
                if degree > 1:  # Nobody may get a unit that it has from another round.
                    is_held = (hands[:, :, None] == hand).any(axis=0)
                    cost[is_held & (hand[:, None] != hand)] = np.inf
                hand[:] = hand[optimize.linear_sum_assignment(cost)[1]]
        parts.append(space.edges(np.tile(rows, degree), dealt.ravel()))
    return Edges.joined(parts)


def _assign(focal: Floats, pool: Floats, i: Ints, j: Ints) -> Ints:
    return j[optimize.linear_sum_assignment(spatial.distance.cdist(focal[i], pool[j]))[1]]


def _assign_in_batches(focal: Floats, pool: Floats, i: Ints, j: Ints, monitor: Monitor) -> Ints:
    """Halve both sides along their widest axis until the parts can be assigned exactly."""
    monitor.check()
    if len(i) <= _BATCH:
        return _assign(focal, pool, i, j)
    axis = int(focal[i].var(axis=0).argmax())
    rows = np.argsort(focal[i, axis], kind="stable")
    j = j[np.argsort(pool[j, axis], kind="stable")]
    paired = np.empty_like(j)
    for half in np.array_split(np.arange(len(i)), 2):
        paired[rows[half]] = _assign_in_batches(focal, pool, i[rows[half]], j[half], monitor)
    return paired


def _nearest_candidates(focal: Floats, pool: Floats, i: Ints, j: Ints) -> Ints:
    """Offer each unit its nearest of the other side, and the given pairs, which are feasible."""
    edges = [i * len(pool) + j]
    own, near = _neighbours(focal, pool, len(i))
    edges.append((own * len(pool) + near).ravel())
    own, near = _neighbours(pool, focal, len(i))
    edges.append((near * len(pool) + own).ravel())
    return np.unique(np.concatenate(edges))


def _neighbours(own: Floats, other: Floats, n_pairs: int) -> tuple[Ints, Ints]:
    """Give a column of the positions in `own`, and beside each its nearest points of `other`."""
    k = min(len(other), n_pairs // len(own) + _SPARE_CANDIDATES)
    _, near = spatial.KDTree(other).query(own, k, eps=_NEIGHBOUR_SLACK, workers=-1)
    return np.arange(len(own))[:, None], near.reshape(len(own), -1)


def _flow(
    focal: Floats, pool: Floats, edges: Ints, i: Ints, j: Ints, monitor: Monitor
) -> tuple[Ints, Ints]:
    """Solve the min-cost flow on `edges` as an LP, whose vertices are whole."""
    start, end = np.divmod(edges, len(pool))
    squares = ((focal[start, k] - pool[end, k]) ** 2 for k in range(focal.shape[1]))
    cost = np.sqrt(sum(squares, start=np.zeros(len(edges))))
    degrees = np.append(np.bincount(i, minlength=len(focal)), np.bincount(j, minlength=len(pool)))
    incidence = sparse.hstack([indicators(start, len(focal)), indicators(end, len(pool))]).T
    limits = np.zeros(len(edges)), np.ones(len(edges))
    flow = minimise(cost, incidence, (degrees, degrees), limits, monitor, presolve="off")
    if flow.x is None or not flow.complete:
        raise SolverError(
            "HiGHS could not choose the pairs. Try fewer covariates or a lower ratio."
        )
    return start[flow.x > 0.5], end[flow.x > 0.5]
