"""Data frames as JSON and plain arrays, with their types and labels intact."""

from __future__ import annotations

import datetime as dt
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymfb._errors import DataError

# Each kind of Python object: its type, and how to write and read it. Subclasses come first.
_OBJECTS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda v: pd.Timedelta(v).isoformat(), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, lambda v: _encode_each(v), lambda v: tuple(_decode_each(v))),
    "list": (list | np.ndarray, lambda v: _encode_each(v), lambda v: _decode_each(v)),
    "dict": (dict, lambda v: _encode_each(v.items()), lambda v: dict(_decode_each(v))),
}


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = []
    for k, name in enumerate(frame.columns):
        try:
            columns.append(_encode_values(frame.iloc[:, k]))
        except TypeError as error:
            raise DataError(
                f"Column {name!r} holds {error}, which cannot be saved without running code. "
                "Drop it or convert it to text before matching."
            ) from error
    return {
        "index": _encode_index(frame.index),
        "names": _encode_index(frame.columns),
        "columns": columns,
    }


def decode_frame(entry: dict[str, Any]) -> pd.DataFrame:
    frame = pd.concat([_decode_values(column) for column in entry["columns"]], axis=1)
    return frame.set_axis(_decode_index(entry["index"])).set_axis(
        _decode_index(entry["names"]), axis=1
    )


def _encode_index(index: pd.Index) -> dict[str, Any]:
    try:
        names = _encode_each(index.names)
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        unnamed = index.set_names([None] * index.nlevels)  # A name could be taken for a position.
        levels = [pd.Series(unnamed.get_level_values(k)) for k in range(index.nlevels)]
        return {"names": names, "levels": [_encode_values(level) for level in levels]}
    except TypeError as error:
        raise DataError(
            f"The data's labels hold {error}, which cannot be saved. Convert them to text."
        ) from error


def _decode_index(entry: dict[str, Any]) -> pd.Index:
    names = _decode_each(entry["names"])
    if "range" in entry:
        start, stop, step = entry["range"]
        return pd.RangeIndex(start, stop, step, name=names[0])
    levels = [_decode_values(level) for level in entry["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype).rename(names[0])


def _encode_values(series: pd.Series) -> dict[str, Any]:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _encode_values(series.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), _encode_index(dtype.categories)
        return {"kind": "category", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = series.dt.tz_convert(None).to_numpy()
        return {"kind": "zoned", "utc": utc, "zone": _zone_name(series)}
    if isinstance(dtype, pd.PeriodDtype):
        starts = series.dt.to_timestamp().to_numpy()
        return {"kind": "period", "starts": starts, "frequency": pd.PeriodIndex(series).freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        spans = pd.IntervalIndex(series)
        ends = [_encode_values(pd.Series(end)) for end in (spans.left, spans.right)]
        return {"kind": "interval", "ends": ends, "closed": spans.closed}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", "values": series.to_numpy()}
    return {"kind": "objects", "dtype": str(dtype), "values": _encode_each(series.tolist())}


def _decode_values(entry: dict[str, Any]) -> pd.Series:
    kind = entry["kind"]
    if kind == "category":
        levels = _decode_index(entry["levels"])
        return pd.Series(pd.Categorical.from_codes(entry["codes"], levels, entry["ordered"]))
    if kind == "zoned":
        return pd.Series(pd.DatetimeIndex(entry["utc"], tz="UTC").tz_convert(entry["zone"]))
    if kind == "period":
        return pd.Series(pd.DatetimeIndex(entry["starts"]).to_period(entry["frequency"]))
    if kind == "interval":
        left, right = (_decode_values(end) for end in entry["ends"])
        return pd.Series(pd.IntervalIndex.from_arrays(left, right, entry["closed"]))
    if kind == "array":
        return pd.Series(entry["values"])
    values = pd.Series(_decode_each(entry["values"]), dtype=object)
    # pandas 2 would read "str" as a request to turn NaN into text.
    if entry["dtype"] == "str" and not isinstance(pd.Series([""]).dtype, pd.StringDtype):
        return values
    try:
        return values.astype(entry["dtype"])
    except (TypeError, ImportError, NotImplementedError):
        return values.infer_objects()  # The type's library is absent; the values are all there.


def _zone_name(series: pd.Series) -> str:
    """Name the time zone, or give UTC for one that has no portable name. The instants are kept."""
    name = str(series.dt.tz).rstrip("')").split("zoneinfo/")[-1]
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def _encode_each(values: Any) -> list[Any]:
    return [_encode_object(value) for value in values]


def _encode_object(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    for kind, (of_type, write, _) in _OBJECTS.items():
        if isinstance(value, of_type):
            return [kind, write(value)]
    raise TypeError(f"objects of type {type(value).__name__}")


def _decode_each(values: list[Any]) -> list[Any]:
    return [_OBJECTS[v[0]][2](v[1]) if isinstance(v, list) else v for v in values]
