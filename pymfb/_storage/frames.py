"""Data frames as JSON and plain arrays, with their types and labels intact."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError
from pymfb._storage import arrow
from pymfb._storage.kinds import require
from pymfb._storage.objects import decode_each, decode_zone, encode_each, encode_zone

_MASKED = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
_MASKED |= dict.fromkeys("iu", pd.arrays.IntegerArray)
_UNREADABLE = (ValueError, OverflowError, NotImplementedError, RecursionError)
_LONGEST_RANGE = 2**20  # of levels, which unlike one of rows has no array to vouch for its length
# pandas reads a type's name as a small language, in which a time zone can be a file's path.
_NAMED_TYPES = {"str", "string", *arrow.NULLABLE.values()}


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
    columns = [_decode_values(column) for column in entry["columns"]]
    index, names = _decode_index(entry["index"]), _decode_index(entry["names"])
    require({len(column) for column in columns} == {len(index)}, "the columns differ in length")
    require(len(names) == len(columns), "the names do not fit the columns")
    return pd.concat(columns, axis=1).set_axis(index).set_axis(names, axis=1)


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
        require(all(type(k) is int and abs(k) < 2**63 for k in entry["range"]), "it is no range")
        return pd.RangeIndex(start, stop, step, name=names[0])
    levels = [_decode_values(level) for level in entry["levels"]]
    for level in levels:
        if level.dtype == object:
            hash(tuple(level))  # A label cannot be a list.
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
        codes, labels = series.cat.codes.to_numpy(), dtype.categories
        if isinstance(labels, pd.RangeIndex) and len(labels) > _LONGEST_RANGE:
            labels = pd.Index(labels.to_numpy(), name=labels.name)
        levels = _encode_index(labels)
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
    for key in ("values", "missing", "codes", "utc", "starts"):
        if key in entry and kind != "objects":
            is_column = isinstance(entry[key], np.ndarray) and entry[key].ndim == 1
            require(is_column and entry[key].dtype.kind != "V", f"the {key} are no column")
    if kind == "arrow":
        plain = _decode_values(entry["plain"])
        return _first_possible(lambda: arrow.from_plain(plain, entry["type"]), otherwise=plain)
    if kind == "masked":
        return pd.Series(_MASKED[entry["values"].dtype.kind](entry["values"], entry["missing"]))
    if kind == "category":
        codes, levels = entry["codes"], _decode_index(entry["levels"])
        if isinstance(levels, pd.RangeIndex) and len(levels) > max(_LONGEST_RANGE, len(codes)):
            used = np.unique(codes[codes != -1])
            require((used >= 0).all(), "a code is negative")
            codes, levels = np.where(codes < 0, -1, np.searchsorted(used, codes)), levels[used]
        return pd.Series(pd.Categorical.from_codes(codes, levels, entry["ordered"]))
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
    require(kind == "objects", "a column is of no known kind")
    return _with_type(pd.Series(decode_each(entry["values"]), dtype=object), entry["dtype"])


def _with_type(values: pd.Series, dtype: str) -> pd.Series:
    if dtype == "object":
        return values
    # Version 1 wrote Arrow columns as objects too.
    nullable = arrow.NULLABLE.get(dtype.removesuffix("[pyarrow]"))
    is_known = dtype in _NAMED_TYPES or arrow.is_plain_type(dtype)
    return _first_possible(
        *([lambda: values.astype(dtype)] if is_known else []),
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
        except Exception:  # Each library has its own errors for a type that it cannot make.
            continue
    return otherwise
