"""When an outside solver's word is proof: only if nothing could have cut its search short.

PuLP's statuses do not tell. CBC says "infeasible" when time runs out in its preprocessing and
"optimal" within any gap, and other solvers read settings from files that cannot be seen here. So
only HiGHS and CBC are believed, and only under settings that are known to be harmless.
"""

from typing import Any

_GAPS = {"gapRel", "gapAbs", "mip_rel_gap", "mip_abs_gap"}
_HARMLESS = set(
    """
    threads parallel presolve cuts strong warmStart randomSeed random_seed timeMode time_limit
    logPath log_file log_to_console output_flag
    """.split()
)
_DEFAULT_RELATIVE_GAP = 1e-4  # HiGHS's own, assumed when none is given


def claim(solver: Any, problem: Any, returned: Any, seconds: float) -> str | None:
    """Give "Optimal" or "Infeasible" if a solve that took `seconds` can be believed to say so."""
    import pulp

    if not solver.mip or solver.options or set(solver.optionsDict) - _HARMLESS - _GAPS:
        return None
    if type(solver) is pulp.HiGHS:
        said = {"kOptimal": "Optimal", "kInfeasible": "Infeasible"}
        return said.get(problem.solverModel.getModelStatus().name)
    if type(solver) is not pulp.COIN_CMD:
        return None
    # CBC's clock may add up its threads, and it gives up a stage a little ahead of the limit.
    threads = max(1, int(solver.optionsDict.get("threads", 1)))
    if solver.timeLimit is not None and 2 * threads * seconds >= solver.timeLimit:
        return None
    return returned.status.name if returned.status.name in ("Optimal", "Infeasible") else None


def allows_no_gap(solver: Any, size: int) -> bool:
    """Check that the solver's gap is less than one unit of size."""

    def setting(default: float, *names: str) -> float:
        given = (getattr(solver, name, solver.optionsDict.get(name)) for name in names)
        return max((float(value) for value in given if value is not None), default=default)

    relative = setting(_DEFAULT_RELATIVE_GAP, "gapRel", "mip_rel_gap")
    return relative * (size + 1) < 1 and setting(0, "gapAbs", "mip_abs_gap") < 1
