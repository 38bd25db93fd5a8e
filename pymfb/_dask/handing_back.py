"""A match's counts, weights and matched rows, as lazy series and frames."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats
from pymfb._dask.partitions import assembled, partitions_of
from pymfb._dask.passes import Chunk
from pymfb._dask.reading import Reader, changed_rows
from pymfb._dask.tables import Weigher


class Weighed:
    """Gives the "counts" or the "weights" of rows whose place in the frame is known."""

    def __init__(self, reader: Reader, weigher: Weigher, name: str) -> None:
        self.reader, self.weigher, self.name = reader, weigher, name
        self.dtype = np.int64 if name == "counts" else np.float64
        self.runs = sorted(reader.stamps)
        stamps = [reader.stamps[run] for run in self.runs]
        self.starts = np.cumsum([0, *(stamp.length for stamp in stamps)])
        self.start_of = {stamp.first: int(self.starts[k]) for k, stamp in enumerate(stamps)}

    def column_by_label(self, frame: Any) -> Any:
        """Give a series with the divisions of the frame that the passes read."""
        return self._mapped(frame, self._column, self._meta(frame))

    def column_by_place(self, frame: Any) -> Any:
        """Give a series that Dask knows to lie row by row beside `frame`.

        Without divisions it would align any other by shuffling labels, which may repeat. It is
        free to join partitions here, so each is known by its first row. If two runs begin alike,
        a running count of the rows tells where each starts.
        """
        # Unless Dask sees every column asked for by name, it may read the frame twice, in
        # partitions that do not line up. It would drop a selection in the frame's own order.
        frame = frame[list(frame.columns[::-1])]
        plain = {"enforce_metadata": False, "transform_divisions": False}
        if len(self.start_of) == len(self.runs):
            return frame.map_partitions(self._column_found, meta=self._meta(frame), **plain)
        lengths = frame.map_partitions(_length, meta=(None, np.int64), **plain)
        starts = lengths.cumsum() - lengths
        return frame.map_partitions(self._column_at, starts, meta=self._meta(frame), **plain)

    def matched_rows(self, frame: Any, added: str) -> Any:
        return self._mapped(frame, self._matched, frame._meta.assign(**{added: 0.0}), added)

    def _meta(self, frame: Any) -> pd.Series:
        return pd.Series(index=frame._meta.index, dtype=self.dtype, name=self.name)

    def _mapped(self, frame: Any, job: Callable[..., Any], meta: Any, *more: str) -> Any:
        import dask

        shared, parts = dask.delayed(job, traverse=False), partitions_of(frame)
        starts = self.starts[np.searchsorted([k for k, _ in self.runs], range(len(parts)))]
        pairs = zip(parts, starts.tolist(), strict=True)
        return assembled([shared(rows, start, *more) for rows, start in pairs], meta, frame)

    def _values(self, rows: pd.DataFrame, start: int) -> Floats:
        """Give each row's value, or NaN if it was dropped. `start` rows come before these."""
        values = np.full(len(rows), np.nan)
        first, last = np.searchsorted(self.starts, [start, start + len(rows)])
        if len(rows) and not np.isin([start, start + len(rows)], self.starts).all():
            raise changed_rows()
        for k in range(first, last):
            own = slice(self.starts[k] - start, self.starts[k + 1] - start)
            part = self.reader(Chunk(rows.iloc[own], *self.runs[k]))
            if part.n:
                values[own][part.kept] = self.weigher(part.block)[self.name == "weights"]
        return values

    def _column(self, rows: pd.DataFrame, start: int) -> pd.Series:
        column = pd.Series(self._values(rows, start), rows.index, name=self.name)
        if column.hasnans and not rows.index.is_unique:
            return column  # Labels that repeat could not tell which rows were left out.
        return column.dropna().astype(self.dtype)

    def _column_found(self, rows: pd.DataFrame) -> pd.Series:
        start = self.start_of.get(self.reader.stamp(rows.iloc[:1]).first) if len(rows) else 0
        if start is None:
            raise changed_rows()
        return self._column(rows, start)

    def _column_at(self, rows: pd.DataFrame, start: pd.Series) -> pd.Series:
        return self._column(rows, int(start.iloc[0]))

    def _matched(self, rows: pd.DataFrame, start: int, added: str) -> pd.DataFrame:
        values = self._values(rows, start)
        return rows[values > 0].assign(**{added: values[values > 0]})


def _length(rows: pd.DataFrame) -> pd.Series:
    return pd.Series([len(rows)])
