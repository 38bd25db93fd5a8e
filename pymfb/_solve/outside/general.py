"""The same programs handed whole to a general solver, through PuLP."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymfb._base.errors import OptionError, SolverError
from pymfb._base.matrix import Ints
from pymfb._base.monitor import Monitor
from pymfb._solve.outside.proof import allows_no_gap, claim
from pymfb._solve.outside.stopping import solve_stoppably
from pymfb._solve.program import Program
from pymfb._solve.whole.search import Search, Solution


def solve_with_pulp(search: Search, choice: Any, size: int | None, ceiling: int | None) -> Solution:
    """Maximise the common size, or meet a given one, with the chosen PuLP solver.

    The solver's word is taken for a bound only if nothing could have cut its search short. Its
    counts are checked, and give way to the tie-break's at the same size if those can be found.
    """
    monitor, programs = search.monitor, [part.program for part in search.parts]
    ceiling = size or ceiling or search.ceiling
    if not 1 <= ceiling <= search.ceiling:
        return Solution([], 0, 0)
    monitor.stage, monitor.bound = "solving through PuLP", ceiling
    problem, size_variable, variables = _model(programs, size or 0, ceiling)
    solver = _solver(choice, monitor)
    proved = _run(problem, solver, monitor)
    if proved == "Infeasible" and size:
        return Solution([], 0, 0)
    found = round(size_variable.varValue or 0)
    counts = [_values(column) for column in variables]
    if not all(p.accepts(c, found) for p, c in zip(programs, counts, strict=True)):
        return Solution([], 0, ceiling)
    bound = found if proved == "Optimal" and allows_no_gap(solver, found) else ceiling
    if not found:
        return Solution([], 0, bound)
    for part, own in zip(search.parts, counts, strict=True):
        part.attempt(found, effort=0)
        if found not in part.found:
            part.keep(found, own)
    return Solution([part.found[found] for part in search.parts], found, bound)


def _run(problem: Any, solver: Any, monitor: Monitor) -> str | None:
    """Solve, leaving the values in the variables, and say what was proved."""
    start = time.monotonic()
    try:
        returned = solve_stoppably(problem, solver, monitor)
    except MemoryError:
        raise
    except Exception as error:
        raise SolverError(f"{solver.name} failed: {error}. Try solver='auto'.") from error
    return claim(solver, problem, returned, time.monotonic() - start)


def _model(programs: Sequence[Program], least: int, most: int) -> tuple[Any, Any, list[list[Any]]]:
    import pulp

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
        # A solver's tolerances suit numbers near 1. Dividing by a power of two rounds nothing.
        unit = np.exp2(np.rint(np.log2(program.magnitude)))
        unit[program.whole] = np.maximum(unit[program.whole] / 1024, 1)
        columns = program.rows.to_sparse().tocsc()
        limits = zip(program.centre / unit, program.width / unit, program.slack / unit, strict=True)
        for k, (centre, width, slack) in enumerate(limits):
            span = slice(columns.indptr[k], columns.indptr[k + 1])
            values = columns.data[span] / unit[k]
            entries = zip(columns.indices[span].tolist(), values.tolist(), strict=True)
            total = pulp.lpSum(value * counts[row] for row, value in entries)
            if width == slack == 0:
                problem += total - float(centre) * size == 0
            else:
                problem += total - float(centre + width) * size <= float(slack)
                problem += total - float(centre - width) * size >= -float(slack)
    return problem, size, variables


def _solver(choice: Any, monitor: Monitor) -> Any:
    import pulp

    if isinstance(choice, pulp.LpSolver):
        solver = copy.copy(choice)
        solver.optionsDict = dict(choice.optionsDict)
    elif choice == "highs":
        solver = pulp.HiGHS(msg=False, gapRel=0)
    elif choice == "cbc":
        solver = pulp.COIN_CMD(msg=False, gapRel=0)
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
        if "time_limit" in solver.optionsDict:  # HiGHS's own name for it would take precedence.
            solver.timeLimit = min(solver.timeLimit, solver.optionsDict.pop("time_limit"))
    return solver


def _values(variables: Sequence[Any]) -> Ints:
    return np.rint([variable.varValue or 0 for variable in variables]).astype(np.int64)
