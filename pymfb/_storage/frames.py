"""Data frames as JSON and plain arrays, with their types and labels intact."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymfb._errors import DataError
from pymfb._storage import arrow
from pymfb._storage.objects import decode_each, decode_zone, encode_each, encode_zone

_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
_MASKED |= dict.fromkeys("iu", pd.arrays.IntegerArray)
_UNREADABLE = (ValueError, OverflowError, NotImplementedError)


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
        except _UNREADABLE as error:
            raise DataError(
                f"Column {name!r}, of type {frame.dtypes.iloc[k]}, cannot be saved ({error}). "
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
        names = encode_each(index.names)
        if isinstance(index, pd.RangeIndex):
            return {"names": names, "range": [index.start, index.stop, index.step]}
        unnamed = index.set_names([None] * index.nlevels)  # A name could be taken for a position.
        levels = [unnamed.get_level_values(k) for k in range(index.nlevels)]
        return {
            "names": names,
            "levels": [_encode_values(pd.Series(level, dtype=level.dtype)) for level in levels],
            "multi": isinstance(index, pd.MultiIndex),
        }
    except TypeError as error:
        raise DataError(
            f"The data's labels hold {error}, which cannot be saved. Convert them to text."
        ) from error
    except _UNREADABLE as error:
        raise DataError(
            f"The data's labels cannot be saved ({error}). Convert them to text."
        ) from error


def _decode_index(entry: dict[str, Any]) -> pd.Index:
    names = decode_each(entry["names"])
    if "range" in entry:
        start, stop, step = entry["range"]
        return pd.RangeIndex(start, stop, step, name=names[0])
    levels = [_decode_values(level) for level in entry["levels"]]
    if len(levels) > 1 or entry.get("multi"):
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype).rename(names[0])


def _encode_values(series: pd.Series) -> dict[str, Any]:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _encode_values(series.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype):
        plain = _encode_values(arrow.to_plain(series))
        return {"kind": "arrow", "type": arrow.describe(dtype.pyarrow_dtype), "plain": plain}
    if isinstance(series.array, tuple(_MASKED.values())):
        values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0))
        return {"kind": "masked", "values": values, "missing": series.isna().to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.cat.codes.to_numpy(), _encode_index(dtype.categories)
        return {"kind": "category", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = series.dt.tz_convert(None).to_numpy()
        return {"kind": "zoned", "utc": utc, "zone": encode_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(series)
        return {"kind": "ordinals", "values": periods.asi8, "frequency": periods.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        spans = pd.IntervalIndex(series)
        ends = [_encode_values(pd.Series(end)) for end in (spans.left, spans.right)]
        return {"kind": "interval", "ends": ends, "closed": spans.closed}
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"kind": "array", "values": series.to_numpy()}
    return {"kind": "objects", "dtype": str(dtype), "values": encode_each(series.tolist())}


def _decode_values(entry: dict[str, Any]) -> pd.Series:
    kind = entry["kind"]
    if kind == "arrow":
        plain = _decode_values(entry["plain"])
        return _first_possible(lambda: arrow.from_plain(plain, entry["type"]), otherwise=plain)
    if kind == "masked":
        return pd.Series(_MASKED[entry["values"].dtype.kind](entry["values"], entry["missing"]))
    if kind == "category":
        levels = _decode_index(entry["levels"])
        return pd.Series(pd.Categorical.from_codes(entry["codes"], levels, entry["ordered"]))
    if kind == "zoned":
        utc = pd.DatetimeIndex(entry["utc"], tz="UTC")
        return pd.Series(utc.tz_convert(decode_zone(entry["zone"])))
    if kind == "ordinals":
        return pd.Series(pd.PeriodIndex.from_ordinals(entry["values"], freq=entry["frequency"]))
    if kind == "period":  # Version 1 wrote each period's start.
        return pd.Series(pd.DatetimeIndex(entry["starts"]).to_period(entry["frequency"]))
    if kind == "interval":
        left, right = (_decode_values(end) for end in entry["ends"])
        return pd.Series(pd.IntervalIndex.from_arrays(left, right, entry["closed"]))
    if kind == "array":
        return pd.Series(entry["values"])
    return _with_type(pd.Series(decode_each(entry["values"]), dtype=object), entry["dtype"])


def _with_type(values: pd.Series, dtype: str) -> pd.Series:
    # pandas 2 would read "str" as a request to turn NaN into text.
    lacks_str = not isinstance(pd.Series([""]).dtype, pd.StringDtype)
    if dtype == "object" or (dtype == "str" and lacks_str):
        return values
    # Version 1 wrote Arrow columns as objects too.
    nullable = arrow.NULLABLE.get(dtype.removesuffix("[pyarrow]"))
    return _first_possible(
        lambda: values.astype(dtype),
        lambda: values.astype(nullable) if nullable else values.mask(values.isna()).infer_objects(),
        otherwise=values,
    )


def _first_possible(*conversions: Callable[[], pd.Series], otherwise: pd.Series) -> pd.Series:
    """Restore a column's type if its library is here. The values are all there either way."""
    for convert in conversions:
        try:
            return convert()
        except MemoryError:
            raise
        except Exception:  # Without pyarrow, pandas 2.2 raises even NameError.
            continue
    return otherwise
