"""Lend NumPy's global random state to learners that draw from it, and give it back unchanged."""

import pickle
import threading
from collections.abc import Callable

import numpy as np


class _Loan:
    """The threads of a process share one state. The first job seeds it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._started = 0

    def __call__[R](self, job: Callable[[], R], seed: int) -> tuple[R, bool]:
        """Run a job, and say if it is repeatable: either it ran alone, or nothing was drawn."""
        with self._lock:
            if not self._running:
                self._own, self._started = _state(), 0
                np.random.seed(seed)  # noqa: NPY002
                self._seeded = _state()
            self._running += 1
            self._started += 1
        try:
            return job(), self._started == 1 or _state() == self._seeded
        finally:
            with self._lock:
                self._running -= 1
                if not self._running:
                    np.random.set_state(pickle.loads(self._own))  # noqa: NPY002


def _state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


with_global_seed = _Loan()
