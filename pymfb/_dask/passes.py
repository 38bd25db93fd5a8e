"""One pass: a job on every chunk of rows, on whichever scheduler is active, and the sum of them."""

import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import pandas as pd

from pymfb._base.errors import PymfbError
from pymfb._base.monitor import Monitor
from pymfb._base.threads import one_thread
from pymfb._dask.memory import reusing_memory
from pymfb._dask.partitions import partitions_of
from pymfb._match.finding.passes.blocks import add

_CHUNK_ROWS = 100_000  # A partition is worked in such chunks, which bounds a job's own memory.
_FAN_IN = 8


class Chunk(NamedTuple):
    """Some rows of a partition, from its row `start`."""

    rows: pd.DataFrame
    partition: int
    start: int


def chunks_of(rows: pd.DataFrame, partition: int) -> Iterator[Chunk]:
    for start in range(0, len(rows), _CHUNK_ROWS):
        yield Chunk(rows.iloc[start : start + _CHUNK_ROWS], partition, start)


class FramePasses:
    """The passes over one frame. A lost task is run again, so a job must be a pure function."""

    def __init__(self, frame: Any, monitor: Monitor) -> None:
        self.frame, self.monitor, self.count = frame, monitor, 0
        self._parts = partitions_of(frame)

    def n_rows(self) -> int:
        """Count the rows. Dask's own count can use a file's footer, but may read every column."""
        import dask

        if not self.frame.simplify().expr.dependencies():
            return len(self.frame)
        return sum(dask.compute(*map(dask.delayed(len), self._parts)))

    def total(self, stage: str, job: Callable[[Chunk], Any]) -> Any:
        import dask

        self.monitor.check()
        self.count += 1
        self.monitor.prefix, self.monitor.stage = f"pass {self.count}, ", stage
        shared = dask.delayed(_Shared(job), traverse=False)
        parts = self._parts
        tasks = [dask.delayed(_of_partition)(shared, part, k) for k, part in enumerate(parts)]
        while len(tasks) > 1:
            groups = (tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN))
            tasks = [dask.delayed(_of_several)(*group) for group in groups]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return tasks[0].compute()


class _Shared:
    """Keeps Dask from looking inside a job, or taking it for a task."""

    def __init__(self, job: Callable[[Chunk], Any]) -> None:
        self.job = job


def _of_partition(shared: _Shared, rows: pd.DataFrame, partition: int) -> Any:
    try:
        with one_thread(), reusing_memory():
            return reduce(add, map(shared.job, chunks_of(rows, partition)), None)
    except PymfbError as error:
        error.args = (f"In partition {partition}: {error}",)
        raise


def _of_several(*results: Any) -> Any:
    return reduce(add, results)
