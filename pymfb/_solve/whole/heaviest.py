"""Raise the size of a program whose size is a total weight, and so need not be whole.

Its first column holds the weights. Near the bound only rows of small score can differ from the
relaxation's solution, so branch and bound runs on those alone.
"""

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.highs import PLAIN_SEARCH, minimise
from pymfb._solve.program import Program
from pymfb._solve.relaxed.relaxation import Relaxation

# These values are empirical. They trade time against the gap that may be left.
_ROWS, _NODES = 30, 500  # the rows and nodes of the branch and bound that always runs
_SMALL_ROWS, _SMALL_NODES = 200, 2_000  # where one unit is much of the weight, all rows get a turn
_TIMED_ROWS, _TIMED_NODES = 2_000, 10**9  # under a time limit, the clock ends it and not the nodes
_DECIMALS = 8  # so that the round-off of rescaled weights cannot send the search another way
_NARROWING = 1e-6  # of each width, so that what HiGHS accepts `Program.accepts` does too


def heaviest(relaxation: Relaxation, counts: Ints, persist: bool) -> Ints:
    """Improve valid counts. With `persist`, use the time that is left."""
    program, monitor = relaxation.program, relaxation.monitor
    counts = _improved(relaxation, counts, _ROWS, _NODES, np.inf)
    if _ROWS < len(counts) <= _SMALL_ROWS:
        counts = _improved(relaxation, counts, _SMALL_ROWS, _SMALL_NODES, np.inf)
    if persist and _size(program, counts) < int(relaxation.bound) and not monitor.expired:
        counts = _improved(relaxation, counts, _TIMED_ROWS, _TIMED_NODES, monitor.seconds_left)
    return counts


def _size(program: Program, counts: Ints) -> float:
    return float(program.rows.total(counts)[0])


def _improved(
    relaxation: Relaxation, counts: Ints, n_rows: int, nodes: int, seconds: float
) -> Ints:
    program, cut = relaxation.program, relaxation.cut
    size, scores = _size(program, counts), program.rows.dot(cut.prices)
    if (counts == program.capacity).all():
        return counts
    # Each count that goes against its score's sign costs that score, out of the spare supply.
    is_open = np.abs(scores) <= cut.spare(*program.limits(size)) * (1 + _NARROWING)
    is_against = counts != np.where(scores > 0, program.capacity, 0)
    doubt = np.where(is_against, 0, np.abs(scores) / program.row_length)
    candidates = np.flatnonzero(is_open | is_against)
    rows = candidates[np.argsort(doubt[candidates], kind="stable")[:n_rows]]

    better = _branch(program, counts, rows, nodes, seconds, relaxation.monitor)
    if better is None:
        return counts
    new_size = _size(program, better)
    return better if new_size > size and program.accepts(better, new_size) else counts


def _branch(
    program: Program, start: Ints, rows: Ints, nodes: int, seconds: float, monitor: Monitor
) -> Ints | None:
    """Change the counts of `rows`, to add the most weight."""
    values, sums = program.rows.take(rows).to_sparse().T, program.rows.total(start)
    weights, width = values[[0]], program.width * (1 - _NARROWING)
    # A limit is ``sign * (sums - size * centre) <= size * width``, and the size is sums[0].
    constraints, room = [], []
    for sign in (1, -1):
        per_size = sign * program.centre + width
        constraints.append(sign * values - sparse.csr_array(per_size[:, None]) @ weights)
        room.append(sums[0] * per_size - sign * sums)
    matrix = sparse.csr_array(sparse.vstack(constraints))
    matrix.data = matrix.data.round(_DECIMALS)
    outcome = minimise(
        -weights.toarray().ravel().round(_DECIMALS),
        matrix,
        (np.full(2 * len(width), -np.inf), np.concatenate(room).round(_DECIMALS)),
        (-start[rows], program.capacity[rows] - start[rows]),
        monitor,
        whole=np.ones(len(rows), dtype=bool),
        mip_max_nodes=nodes,
        mip_feasibility_tolerance=1e-8,
        time_limit=seconds,
        **PLAIN_SEARCH,
    )
    if outcome.x is None:
        return None
    counts = start.copy()
    counts[rows] += np.rint(outcome.x).astype(np.int64)
    return counts
