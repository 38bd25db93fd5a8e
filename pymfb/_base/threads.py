"""Keep compiled libraries to one thread, and share long passes between two of our own.

NumPy, SciPy and scikit-learn each have a pool of threads that spin while they wait. On products of
middling size they take the cores from each other, and run several times slower than one. A sum's
round-off also depends on how many threads share it.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context

from threadpoolctl import ThreadpoolController

_PARALLEL_CELLS = 1 << 22  # A pass over fewer numbers is over too soon to repay a thread.


@functools.cache
def _pools(shared: bool, openmp: bool = False) -> ThreadpoolController:
    """Find the pools that the whole process shares, or else those that belong to each thread."""
    found = ThreadpoolController()
    paths = [
        pool["filepath"]
        for pool in found.info()
        if (pool.get("threading_layer") == "pthreads") == shared
        and (openmp or pool["user_api"] == "blas")
    ]
    return found.select(filepath=paths)


class _SharedLimit:
    """The limit on the shared pools. The first to need it sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _pools(shared=True).limit(limits=1)
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                with self._limit:
                    pass


_SHARED_LIMIT = _SharedLimit()


@contextmanager
def one_thread(openmp: bool = False) -> Iterator[None]:
    """Limit BLAS, and if asked OpenMP. Use it both around a group of threads and within each.

    threadpoolctl ignores a limit on OpenBLAS while another thread controls it, and a thread keeps
    that control until it leaves a limit's ``with`` block. So every limit here ends by one.
    """
    with _SHARED_LIMIT, _pools(shared=False, openmp=openmp).limit(limits=1):
        yield


def in_halves[R](job: Callable[[slice], R], n_rows: int, n_columns: int) -> list[R]:
    """Run a job on all rows of a matrix, or if it is large, on its two halves side by side.

    The cut depends only on the shape, so a sum over the parts is the same on any machine.
    """
    if n_rows * n_columns < _PARALLEL_CELLS:
        return [job(slice(0, n_rows))]
    results: list[R] = []
    errors: list[BaseException] = []

    def second_half() -> None:
        try:
            with one_thread():
                results.append(job(slice(n_rows // 2, n_rows)))
        except BaseException as error:
            errors.append(error)

    # An executor would be shorter, but after Ctrl-C it can wait for good on one of its own locks.
    # The context carries NumPy's error state.
    helper = threading.Thread(target=copy_context().run, args=[second_half], daemon=True)
    with one_thread():
        helper.start()
        try:
            first = job(slice(0, n_rows // 2))
        finally:
            helper.join()
    if errors:
        raise errors[0]
    return [first, *results]
