"""Linear and integer programs in HiGHS, repeatable and open to Ctrl-C."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymfb._base.matrix import Floats, Mask
from pymfb._base.monitor import Monitor

# On few rows, many cheap nodes find more than HiGHS's heuristics and strong branching do.
PLAIN_SEARCH: dict[str, Any] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
}


@dataclass(frozen=True)
class Outcome:
    """The best point found, if any, and whether the search ran to its end."""

    x: Floats | None
    complete: bool


def new_solver(monitor: Monitor, **settings: float | str) -> Any:
    import highspy

    # The thread count is left alone: changing it within a process makes HiGHS fail silently.
    solver = highspy.Highs()
    defaults = {"output_flag": False, "time_limit": monitor.seconds_left, "mip_rel_gap": 0.0}
    for name, value in (defaults | settings).items():
        solver.setOptionValue(name, value)
    for event in (solver.cbMipInterrupt, solver.cbSimplexInterrupt, solver.cbIpmInterrupt):
        event.subscribe(lambda asked: asked.interrupt(monitor.stopped))
    return solver


def minimise(
    cost: Floats,
    constraints: sparse.sparray,
    row_limits: tuple[NDArray[Any], NDArray[Any]],
    limits: tuple[NDArray[Any], NDArray[Any]],
    monitor: Monitor,
    whole: Mask | None = None,
    **settings: float | str,
) -> Outcome:
    """Minimise ``cost @ x`` with ``constraints @ x`` in `row_limits` and ``x`` in `limits`."""
    import highspy

    matrix = sparse.csc_array(constraints)
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = cost
    model.col_lower_, model.col_upper_ = (np.asarray(v, dtype=float) for v in limits)
    model.row_lower_, model.row_upper_ = (np.asarray(v, dtype=float) for v in row_limits)
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    if whole is not None:
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[flag] for flag in whole.tolist()]

    solver = new_solver(monitor, **settings)
    solver.passModel(model)
    monitor.wait_for(solver.run)

    ended = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
    found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    x = np.array(solver.getSolution().col_value) if found else None
    return Outcome(x, solver.getModelStatus() in ended)
