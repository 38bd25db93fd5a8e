"""Ctrl-C stops a fit and its solver, wherever and whenever it lands."""

import os
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pandas as pd
import pulp
import pytest

from pymfb import match
from pymfb._base import monitor as _monitor
from pymfb._base import threads as _threads
from pymfb._base.monitor import Monitor

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
PATIENCE = 120  # Only a failing test waits this long.
MANY_ROWS = 10**6


@pytest.fixture(autouse=True)
def usual_handler():
    """A shell's background job ignores SIGINT, and its children would too."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.001)
    return condition()


HARD = """
import numpy as np, pandas as pd, pymfb
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=({n}, 25))).add_prefix("x").assign(t=rng.random({n}) < 0.4)
model = pymfb.MatchingForBalance.from_formula("~ t | .", data, tol=1e-9, time_limit=3600)
model.match(progress=True, {options})
"""


@pytest.mark.parametrize(
    ("n", "options"),
    [(60_000, "ratio=1"), (300, "method='profile'"), (300, "method='profile', solver='highs'")],
)
def test_ctrl_c_stops_an_endless_solve(n, options):
    code = HARD.format(n=n, options=options)
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as child:
        try:
            seen = b""
            while b", bound" not in seen and child.poll() is None:
                seen += child.stderr.read(1)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=PATIENCE)[1]
        finally:
            child.kill()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_that_a_finaliser_swallows_still_stops_the_fit():
    with pytest.raises(KeyboardInterrupt), Monitor() as monitor:
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        assert monitor.stopped
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_signal_that_lands_on_a_worker_stops_the_workers():
    told = []

    def job(first):
        if first:
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        told.append(until(lambda: monitor.stopped))

    with pytest.raises(KeyboardInterrupt), Monitor() as monitor:
        monitor.map(job, [False, True], MANY_ROWS)
    assert told == [True, True]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "work",
    [lambda m: m.map(time.sleep, [1e-3] * 2, MANY_ROWS), lambda m: m.wait_for(time.time)],
    ids=["map", "wait_for"],
)
def test_an_interrupt_at_any_step_of_waiting_is_raised(work):
    """Send the signal at each call and return in turn, which is where Python runs handlers."""
    with _threads.one_thread():  # Its first use searches the libraries, in thousands of steps.
        pass
    for step in range(10_000):
        left, raised = step, False

        def count_down(_frame, event, _argument):
            nonlocal left
            if event in ("call", "c_return") and (left := left - 1) == -1:
                signal.raise_signal(signal.SIGINT)

        try:
            with Monitor() as monitor:
                sys.setprofile(count_down)
                try:
                    work(monitor)
                finally:
                    sys.setprofile(None)
        except KeyboardInterrupt:
            raised = True
        assert raised == (left < 0), step
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert not _monitor._CORES.locked()
        if not raised:
            break
    assert step > 20


def test_the_users_own_handler_decides():
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    with Monitor() as monitor:
        monitor.wait_for(lambda: os.kill(os.getpid(), signal.SIGINT))
        assert until(lambda: heard)
        assert not monitor.stopped


class Library(pulp.LpSolver):
    """A solver like Gurobi's, which runs until its model is told to terminate."""

    def available(self):
        return True

    def actualSolve(self, lp, **_):
        self.told = False
        lp.solverModel = self
        until(lambda: self.told)
        raise pulp.PulpSolverError("stopped")

    def terminate(self):
        self.told = True


@pytest.mark.parametrize("moment", ["before", "during"])
@pytest.mark.parametrize("solver", ["highs", "cbc", "object", "library"])
def test_an_interrupt_stops_an_outside_solver(solver, moment, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 25))).add_prefix("x").assign(t=rng.random(300) < 0.4)
    solve, start, threads, children = pulp.LpProblem.solve, subprocess.Popen.__init__, [], []
    interrupt = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT])

    def watched_solve(*arguments):
        threads.append(threading.current_thread())
        interrupt.start()
        if moment == "before":
            interrupt.join()
            time.sleep(1)
        return solve(*arguments)

    def watched_start(child, *arguments, **settings):
        start(child, *arguments, **settings)
        children.append(child)

    monkeypatch.setattr(pulp.LpProblem, "solve", watched_solve)
    monkeypatch.setattr(subprocess.Popen, "__init__", watched_start)
    for name in ("TMP", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    chosen = {"object": pulp.HiGHS(msg=False), "library": Library()}.get(solver, solver)
    try:
        with pytest.raises(KeyboardInterrupt):
            match("~ t | .", data, method="profile", tol=1e-3, solver=chosen)
        threads[0].join(PATIENCE / 2)
        assert not threads[0].is_alive()
        assert (-signal.SIGKILL in [child.poll() for child in children]) == (solver == "cbc")
        assert not list(tmp_path.iterdir())
    finally:
        for child in children:
            child.kill()
