"""Arrow columns as the nearest plain pandas column and a type, so that loading needs no pyarrow."""

import importlib
import re
from typing import Any

import pandas as pd

from pymfb._storage.kinds import require
from pymfb._storage.objects import decode_zone, is_zone

# pandas' own nullable type for each Arrow type that has one.
NULLABLE = {f"int{bits}": f"Int{bits}" for bits in (8, 16, 32, 64)}
NULLABLE |= {f"uint{bits}": f"UInt{bits}" for bits in (8, 16, 32, 64)}
NULLABLE |= {"halffloat": "Float32", "float": "Float32", "double": "Float64", "bool": "boolean"}
NULLABLE |= dict.fromkeys(("string", "large_string", "string_view"), "string[python]")

_DECIMALS = ("decimal32", "decimal64", "decimal128", "decimal256")
_MOST_EMPTY_SLOTS = 2**24
_SPELT = re.compile(r"(?:(\w+(?:\[\w+\])?)|timestamp\[(\w+), tz=(.+)\])\[pyarrow\]")


def to_plain(series: pd.Series) -> pd.Series:
    """Give an Arrow column's values in a type that pandas has without pyarrow."""
    pa = importlib.import_module("pyarrow")
    kind, array = series.dtype.pyarrow_dtype, series.array.__arrow_array__()
    if pa.types.is_dictionary(kind):
        every_level = pa.chunked_array([part.dictionary for part in array.chunks], kind.value_type)
        levels = to_plain(_column(every_level)).dropna().drop_duplicates()
        values = to_plain(_column(array.cast(kind.value_type)))
        return values.astype(
            pd.CategoricalDtype(pd.Index(levels, dtype=levels.dtype), kind.ordered)
        )
    if pa.types.is_timestamp(kind) and kind.tz:
        return pd.Series(array.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(decode_zone(kind.tz))
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return pd.Series(array.to_numpy())
    return pd.Series(array.to_pylist(), dtype=NULLABLE.get(str(kind), object))


def from_plain(plain: pd.Series, described: list[Any]) -> pd.Series:
    """Undo `to_plain`. It raises if pyarrow is absent or lacks the type."""
    pa = importlib.import_module("pyarrow")
    kind = _build(pa, described)
    if pa.types.is_dictionary(kind):
        codes = plain.cat.codes.to_numpy()
        levels = from_plain(pd.Series(plain.cat.categories), described[2])
        array = pa.DictionaryArray.from_arrays(
            pa.array(codes, mask=codes < 0).cast(kind.index_type),
            levels.array.__arrow_array__().combine_chunks(),
            ordered=kind.ordered,
        )
    elif plain.dtype == object:
        # A missing value of a type of fixed size takes all of that size, which the file only names.
        slots = _slots(kind)
        require(slots < 64 or slots * _gaps(plain.tolist()) < _MOST_EMPTY_SLOTS, "it is too wide")
        array = pa.array(plain.tolist(), kind)
    else:
        require(_slots(kind) == 1, "the type does not fit the values")
        array = pa.array(plain).cast(kind)
    return _column(array)


def is_plain_type(spelt: str) -> bool:
    """Say if pandas' name for an Arrow type is a bare word, or a time in a known zone."""
    found = _SPELT.fullmatch(spelt)
    return found is not None and (found[3] is None or is_zone(found[3]))


def describe(kind: Any) -> list[Any]:
    """Spell out an Arrow type in JSON. pyarrow's own format could name a class to import."""
    name = str(kind).replace("[", "<").replace("(", "<").split("<")[0]
    if name == "dictionary":
        return [name, describe(kind.index_type), describe(kind.value_type), kind.ordered]
    if name == "timestamp":
        return [name, kind.unit, kind.tz]
    if name in _DECIMALS:
        return [name, kind.precision, kind.scale]
    if name == "fixed_size_binary":
        return [name, kind.byte_width]
    if name in ("list", "large_list", "fixed_size_list"):
        return [name, describe(kind.value_type), getattr(kind, "list_size", -1)]
    if name == "map":
        return [name, describe(kind.key_type), describe(kind.item_type)]
    if name == "struct":
        return [name, *([field.name, describe(field.type)] for field in kind)]
    return [str(kind)]


def _build(pa: Any, described: list[Any]) -> Any:
    name, *parts = described
    if name == "dictionary":
        return pa.dictionary(_build(pa, parts[0]), _build(pa, parts[1]), parts[2])
    if name == "timestamp":
        require(parts[1] is None or is_zone(parts[1]), "the time zone is unknown")
    if name == "timestamp" or name in _DECIMALS:
        return getattr(pa, name)(*parts)
    if name == "fixed_size_binary":
        return pa.binary(*parts)
    if name in ("list", "fixed_size_list"):
        return pa.list_(_build(pa, parts[0]), parts[1])
    if name == "large_list":
        return pa.large_list(_build(pa, parts[0]))
    if name == "map":
        return pa.map_(_build(pa, parts[0]), _build(pa, parts[1]))
    if name == "struct":
        return pa.struct([(field, _build(pa, kind)) for field, kind in parts])
    return pa.type_for_alias(name)


def _slots(kind: Any) -> int:
    """Bound the number of places that one value of a type takes, if it is missing."""
    inner = sum(_slots(kind.field(k).type) for k in range(kind.num_fields))
    if kind.num_fields:
        return inner * getattr(kind, "list_size", 1)
    return kind.byte_width if str(kind).startswith("fixed_size_binary") else 1


def _gaps(value: Any) -> int:
    """Bound the number of missing values inside a value. A dict may lack fields."""
    if isinstance(value, dict):
        return 1 + _gaps(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_gaps, value))
    return value is None


def _column(array: Any) -> pd.Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(array))
