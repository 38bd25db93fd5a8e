"""The same programs handed whole to a general solver, through PuLP 3.3 or 4."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymfb._errors import OptionError, SolverError
from pymfb._matrix import Ints
from pymfb._monitor import Monitor
from pymfb._solve.program import Program
from pymfb._solve.search import Search, Solution


def solve_with_pulp(search: Search, choice: Any, size: int | None, ceiling: int | None) -> Solution:
    """Maximise the common size, or meet a given one, with the chosen PuLP solver.

    The solver's word is taken for a bound only when it ran to the end with no gap allowed. Its
    counts are checked, and give way to the tie-break's at the same size if those can be found.
    """
    import pulp

    monitor, programs = search.monitor, [part.program for part in search.parts]
    ceiling = size or ceiling or search.ceiling
    if not 1 <= ceiling <= search.ceiling:
        return Solution([], 0, 0)
    monitor.stage, monitor.bound = "solving through PuLP", ceiling
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # PuLP 3.3 announces 4's changes.
        problem, size_variable, variables = _model(pulp, programs, size or 0, ceiling)
        solver = _solver(pulp, choice, monitor)
        try:
            returned = monitor.wait_for(lambda: problem.solve(solver))
        except pulp.PulpError as error:
            raise SolverError(f"{solver.name} failed: {error}. Try solver='auto'.") from error

    # PuLP 3.3 calls a time-out "Optimal" in `status`; only `sol_status` tells the truth.
    if isinstance(returned, int):
        finished = problem.sol_status == pulp.LpSolutionOptimal
        refuted = returned == pulp.LpStatusInfeasible and not monitor.expired
    else:
        finished, refuted = (returned.status.name == name for name in ("Optimal", "Infeasible"))
    if refuted and size:
        return Solution([], 0, 0)
    found = round(size_variable.varValue or 0)
    counts = [_values(column) for column in variables]
    if not all(p.accepts(c, found) for p, c in zip(programs, counts, strict=True)):
        return Solution([], 0, ceiling)
    bound = found if finished and _allows_no_gap(solver, found) else ceiling
    if not found:
        return Solution([], 0, bound)
    for part, own in zip(search.parts, counts, strict=True):
        part.attempt(found, effort=0)
        if found not in part.found:
            part.keep(found, own)
    return Solution([part.found[found] for part in search.parts], found, bound)


def _model(
    pulp: Any, programs: Sequence[Program], least: int, most: int
) -> tuple[Any, Any, list[list[Any]]]:
    problem = pulp.LpProblem("matching", pulp.LpMaximize)
    size = problem.add_variable("size", least, most, cat="Integer")
    problem += pulp.lpSum([size])
    variables = []
    for index, program in enumerate(programs):
        counts = [
            problem.add_variable(f"c{index}_{row}", 0, capacity, cat="Integer")
            for row, capacity in enumerate(program.capacity.tolist())
        ]
        variables.append(counts)
        columns = program.rows.to_sparse().tocsc()
        for k, (centre, width) in enumerate(zip(program.centre, program.width, strict=True)):
            span = slice(columns.indptr[k], columns.indptr[k + 1])
            entries = zip(columns.indices[span].tolist(), columns.data[span].tolist(), strict=True)
            total = pulp.lpSum(value * counts[row] for row, value in entries)
            if width == 0:
                problem += total - float(centre) * size == 0
            else:
                problem += total - float(centre + width) * size <= 0
                problem += total - float(centre - width) * size >= 0
    return problem, size, variables


def _solver(pulp: Any, choice: Any, monitor: Monitor) -> Any:
    if isinstance(choice, pulp.LpSolver):
        solver = copy.copy(choice)
    elif choice == "highs":
        import highspy

        def heed_interrupt(_kind: int, _message: str, _out: Any, reply: Any, _data: Any) -> None:
            reply.user_interrupt = monitor.stopped

        solver = pulp.HiGHS(
            msg=False,
            gapRel=0,
            callbackTuple=(heed_interrupt, None),
            callbacksToActivate=[highspy.cb.HighsCallbackType.kCallbackMipInterrupt],
        )
    elif choice == "cbc":
        solver = getattr(pulp, "PULP_CBC_CMD", pulp.COIN_CMD)(msg=False, gapRel=0)
    else:
        raise OptionError(
            f"solver={choice!r} is not a solver. Use 'auto', 'highs', 'cbc' or a PuLP solver "
            "object such as pulp.HiGHS()."
        )
    if not solver.available():
        raise SolverError(
            f"PuLP cannot find its solver {solver.name}. Install it (for CBC, pip install "
            "'pulp[cbc]'), or use solver='auto' or 'highs'."
        )
    if monitor.time_limit is not None:
        solver.timeLimit = min(max(monitor.seconds_left, 1e-3), solver.timeLimit or np.inf)
    return solver


def _allows_no_gap(solver: Any, size: int) -> bool:
    """Check that the solver's gap, by default a relative 1e-4, is less than one unit of size."""

    def setting(default: float, *names: str) -> float:
        given = (getattr(solver, name, solver.optionsDict.get(name)) for name in names)
        return max((float(value) for value in given if value is not None), default=default)

    relative = setting(1e-4, "gapRel", "mip_rel_gap")
    return relative * (size + 1) < 1 and setting(0, "gapAbs", "mip_abs_gap") < 1


def _values(variables: Sequence[Any]) -> Ints:
    return np.rint([variable.varValue or 0 for variable in variables]).astype(np.int64)
