"""The clock, the progress line and the interrupts of one fit."""

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from types import FrameType
from typing import Any

from pymfb._base import matrix as _matrix
from pymfb._base.threads import one_thread

QUIET_SECONDS = 2.0
_PARALLEL_ROWS = 80_000  # With fewer, two threads mostly wait for each other at the interpreter.
_CORES = threading.Lock()
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.5


class Monitor:
    """Keeps the time limit, and shows the stage, best size and bound once a fit runs long.

    `progress` is True to report to any stream, False for silence, and None to report only in a
    terminal or a notebook. `elapsed` is the time that earlier stages took.
    """

    def __init__(
        self, time_limit: float | None = None, progress: bool | None = False, elapsed: float = 0.0
    ) -> None:
        self.time_limit = time_limit
        self.prefix, self.stage = "", "reading the data"
        self.best: int | None = None
        self.bound: int | None = None
        self._start = time.monotonic() - elapsed
        self._deadline = self._end_of_portion = math.inf
        self._stopped = threading.Event()
        self._interrupted = False  # Not an Event, since a signal handler must take no lock.
        shown = _is_interactive() if progress is None else progress
        self._painter = threading.Thread(target=self._paint, daemon=True) if shown else None

    def __enter__(self) -> Monitor:
        with ExitStack() as stack:
            stack.enter_context(self._noting_interrupts(defer=False))
            stack.callback(self._finish)
            if self._painter:
                with self._noting_interrupts(defer=True):
                    self._painter.start()
            self._exits = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.__exit__(*error)

    def _finish(self) -> None:
        with self._noting_interrupts(defer=True) if self._painter else nullcontext():
            self._stopped.set()
            if self._painter and self._painter.is_alive():
                self._painter.join()

    @contextmanager
    def _noting_interrupts(self, defer: bool) -> Iterator[None]:
        """Keep a record of Ctrl-C, since the exception alone can go astray.

        Python raises KeyboardInterrupt wherever the main thread happens to be. In a finaliser or a
        weak reference's callback it is discarded, so `check` raises it again. Inside `threading`
        it can leave a lock held for good, so with `defer` the first one waits for a `check` or for
        the end of the block. A handler of the user's own still decides what the signal means.
        """
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return
        noted = False

        def note(number: int, frame: FrameType | None) -> None:
            nonlocal noted
            try:
                previous(number, frame)
            except KeyboardInterrupt:
                is_first, noted, self._interrupted = not noted, True, True
                if not (defer and is_first):
                    raise

        try:
            signal.signal(signal.SIGINT, note)
            yield
        except Exception:
            if not noted:  # Otherwise it is the interrupt's doing, as when a solver dies of it.
                raise
        finally:
            signal.signal(signal.SIGINT, previous)
        if noted:
            raise KeyboardInterrupt

    def start_solve(self) -> None:
        """Give a new solve the whole time limit, or what is left of the portion that it is in."""
        self._deadline = min(time.monotonic() + (self.time_limit or math.inf), self._end_of_portion)

    @contextmanager
    def portion(self, share: float) -> Iterator[None]:
        """Give one search its share of the time that is left."""
        before = self._deadline, self._end_of_portion
        self._deadline = self._end_of_portion = time.monotonic() + share * self.seconds_left
        self.best = self.bound = None
        try:
            yield
        finally:
            self._deadline, self._end_of_portion = before

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        self.check()
        return self.seconds_left <= 0

    @property
    def stopped(self) -> bool:
        return self._interrupted or self._stopped.is_set()

    def check(self) -> None:
        """End the job of any thread once the fit has been interrupted."""
        if self.stopped:
            raise KeyboardInterrupt

    def map[T, R](self, job: Callable[[T], R], items: Sequence[T], n_rows: int | None) -> list[R]:
        """Run independent jobs side by side, unless `n_rows` are too few to repay threads."""
        if len(items) < 2 or (n_rows is not None and n_rows < _PARALLEL_ROWS):
            return [job(item) for item in items]
        with self._noting_interrupts(defer=True):
            if _CORES.acquire(blocking=False):
                try:
                    return self._side_by_side(job, items)
                finally:
                    _CORES.release()
        return [job(item) for item in items]  # Another fit in this process has the cores.

    def map_lean[T, R](self, job: Callable[[T], R], items: Sequence[T], n_rows: int) -> list[R]:
        """Do as `map` does, but take jobs in turn where each would hold very long arrays."""
        return self.map(job, items, n_rows if n_rows < _matrix.VERY_LARGE else 0)

    def _side_by_side[T, R](self, job: Callable[[T], R], items: Sequence[T]) -> list[R]:
        # BLAS's own threads would fight ours for the cores.
        with one_thread(), ThreadPoolExecutor(2) as pool:
            outcomes = [pool.submit(one_thread()(job), item) for item in items]
            try:
                self._await(outcomes)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
            return [outcome.result() for outcome in outcomes]

    def wait_for[R](
        self, job: Callable[[], R], stop: Callable[[threading.Thread], None] | None = None
    ) -> R:
        """Run compiled code on another thread, since Python cannot heed Ctrl-C while inside it.

        After an interrupt the job is abandoned, and can tell so from `stopped`. `stop` is then
        called with its thread, again and again until it ends.
        """
        outcome: Future[R] = Future()

        def run() -> None:
            try:
                outcome.set_result(job())
            except BaseException as error:
                outcome.set_exception(error)

        def insist() -> None:
            while stop and thread.is_alive():
                stop(thread)
                thread.join(_POLL_SECONDS / 5)

        with self._noting_interrupts(defer=True):
            thread = threading.Thread(target=run, daemon=True)
            thread.start()
            try:
                self._await([outcome])
            except BaseException:
                threading.Thread(target=insist, daemon=True).start()
                thread.join(_GRACE_SECONDS)
                raise
            return outcome.result()

    def _await[R](self, outcomes: Sequence[Future[R]]) -> None:
        """Wait in short spells: a signal that lands on another thread does not wake this one."""
        try:
            while wait(outcomes, timeout=_POLL_SECONDS).not_done:
                self.check()
        except BaseException:
            self._stopped.set()
            raise

    def _paint(self) -> None:
        width, pause = 0, max(0.05, QUIET_SECONDS - self.elapsed)
        while not self._stopped.wait(pause):
            parts = [f"pymfb: {self.prefix}{self.stage}"]
            if self.bound is not None:
                parts += [f"best {self.best:,}" if self.best else "no match yet"]
                parts += [f"bound {self.bound:,}"]
            line = ", ".join(parts) + f" [{self.elapsed:.0f} s]"
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width, pause = len(line), 0.25
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)


def _is_interactive() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
