"""Branch and bound at one size: on a core of rows to find counts, or on all rows for proof."""

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.highs import PLAIN_SEARCH, minimise
from pymfb._solve.program import Program

_FEASIBILITY = 1e-8  # HiGHS's default of 1e-6 would pass counts that `Program.accepts` refuses
_DIAGNOSIS_NODES = 200  # the answer is only advice, so its search is short (empirical)


def branch(
    program: Program, size: int, start: Ints, rows: Ints, nodes: int, monitor: Monitor
) -> tuple[Ints | None, bool]:
    """Change the counts of `rows` to meet the limits. Also say if that was proved impossible."""
    unit = np.where(program.whole, 1.0, program.magnitude)
    sums = program.rows.total(start)
    low, high = program.limits(size)
    # The variables are the changes from `start`, and the columns are scaled to about 1.
    outcome = minimise(
        np.zeros(len(rows)),
        sparse.diags_array(1 / unit) @ program.rows.take(rows).to_sparse().T,
        ((low - sums) / unit, (high - sums) / unit),
        (-start[rows], program.capacity[rows] - start[rows]),
        monitor,
        whole=np.ones(len(rows), dtype=bool),
        mip_max_nodes=nodes,
        mip_feasibility_tolerance=_FEASIBILITY,
    )
    if outcome.x is None:
        return None, outcome.complete
    counts = start.copy()
    counts[rows] += np.rint(outcome.x).astype(np.int64)
    return (counts if program.accepts(counts, size) else None), False


def least_whole_imbalance(program: Program, size: int, width: Floats, monitor: Monitor) -> float:
    """Find the least multiple of `width` that whole counts reach at `size` in a short search."""
    n = len(program.rows)
    sums = program.rows.to_sparse().T
    # The variables are the counts and t, with sums - t * widths <= centre <= sums + t * widths.
    widths = sparse.csr_array(size * width[:, None])
    centre, unlimited = size * program.centre, np.full(len(width), np.inf)
    outcome = minimise(
        np.append(np.zeros(n), 1.0),
        sparse.block_array([[sums, -widths], [sums, widths]]),
        (np.concatenate([-unlimited, centre]), np.concatenate([centre, unlimited])),
        (np.zeros(n + 1), np.append(program.capacity, np.inf)),
        monitor,
        whole=np.arange(n + 1) < n,
        mip_max_nodes=_DIAGNOSIS_NODES,
        **PLAIN_SEARCH,
    )
    return np.inf if outcome.x is None else float(outcome.x[-1])
