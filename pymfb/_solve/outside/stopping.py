"""Run a PuLP solver so that an interrupt stops it, for which PuLP itself has no means."""

import os
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from signal import SIGTERM
from typing import Any

from pymfb._base.monitor import Monitor

# How the models of Gurobi, SCIP, and Xpress and COPT are told to stop.
_STOP_METHODS = ("terminate", "interruptSolve", "interrupt")


def solve_stoppably(problem: Any, solver: Any, monitor: Monitor) -> Any:
    """Return what ``problem.solve(solver)`` does. `solver` is changed, so pass a copy."""
    import pulp

    if isinstance(solver, pulp.HiGHS):
        _add_interrupt_callback(solver, monitor)

    def solve() -> Any:
        with ExitStack() as stack:
            if isinstance(solver, pulp.LpSolver_CMD) and not solver.keepFiles:
                # PuLP leaves its files behind when the program is killed.
                folder = tempfile.TemporaryDirectory(
                    dir=solver.tmpDir or None, ignore_cleanup_errors=True
                )
                solver.tmpDir = stack.enter_context(folder)
            return problem.solve(solver)

    def stop(thread: threading.Thread) -> None:
        _kill_programs(thread)
        for name in _STOP_METHODS:
            with suppress(Exception):  # There is no such method, or nothing to stop just now.
                getattr(problem.solverModel, name)()

    return monitor.wait_for(solve, stop)


def _add_interrupt_callback(solver: Any, monitor: Monitor) -> None:
    """Have HiGHS ask whether to stop. It takes one callback, so the user's own goes through it."""
    import highspy

    kinds = highspy.cb.HighsCallbackType
    asks = [
        kinds.kCallbackMipInterrupt,
        kinds.kCallbackSimplexInterrupt,
        kinds.kCallbackIpmInterrupt,
    ]
    own, data = solver.callbackTuple or (None, None)
    wanted = list(solver.callbacksToActivate or [])
    own_codes, ask_codes = set(map(int, wanted)), set(map(int, asks))

    def callback(kind: int, message: str, out: Any, reply: Any, data: Any) -> None:
        if own and int(kind) in own_codes:
            own(kind, message, out, reply, data)
        if monitor.stopped and int(kind) in ask_codes:
            reply.user_interrupt = True

    solver.callbackTuple, solver.callbacksToActivate = (callback, data), wanted + asks


def _kill_programs(thread: threading.Thread) -> None:
    """Kill the programs that a thread waits for. PuLP holds them only in local variables."""
    frame = sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        with suppress(OSError):
            if module == "subprocess" and function in ("wait", "communicate"):
                child: subprocess.Popen[Any] = frame.f_locals["self"]
                child.kill()
            elif module == "os" and function == "_spawnvef" and frame.f_locals.get("pid"):
                os.kill(frame.f_locals["pid"], SIGTERM)
        frame = frame.f_back
