"""Single Python values as JSON: themselves if JSON has them, and otherwise ``[kind, value]``."""

import datetime as dt
import functools
import re
import uuid
import zoneinfo
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import warn
from pymfb._storage.kinds import require

_OFFSET = re.compile(r"(UTC)?[+-]\d\d:?\d\d")
_zone_names = functools.cache(zoneinfo.available_timezones)


def encode_zone(zone: dt.tzinfo) -> str | float:
    """Give a zone's name or its fixed offset in seconds; or UTC, for one that has neither."""
    path = str(getattr(zone, "_filename", "")).split("zoneinfo/")[-1]  # dateutil's zones.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or path
    try:
        return zoneinfo.ZoneInfo(name).key
    except KeyError, ValueError, OSError:
        offset = zone.utcoffset(None)
        return offset.total_seconds() if offset else "UTC"


def is_zone(name: str) -> bool:
    """Look a zone up. pandas would take some other names for the path of a file, and open it."""
    listed = name.removeprefix("posix/").removeprefix("right/")
    return name == "UTC" or bool(_OFFSET.fullmatch(name)) or listed in _zone_names()


def decode_zone(zone: str | float) -> dt.tzinfo:
    if not isinstance(zone, str):
        return dt.timezone(dt.timedelta(seconds=zone))
    if is_zone(zone):
        with suppress(KeyError, ValueError, TypeError):
            return pd.DatetimeTZDtype(tz=zone).tz
    warn(
        f"This computer does not know the time zone {zone!r}, so its times are given in UTC. "
        "Install or upgrade the package tzdata."
    )
    return dt.UTC


def _write_instant(value: pd.Timestamp) -> list[Any]:
    zone = None if value.tzinfo is None else encode_zone(value.tzinfo)
    return [int(value.asm8.view(np.int64)), value.unit, zone]


def _read_instant(entry: list[Any]) -> pd.Timestamp:
    ticks, unit, zone = entry
    instant = pd.Timestamp(np.datetime64(ticks, unit))
    return instant if zone is None else instant.tz_localize("UTC").tz_convert(decode_zone(zone))


def _write_span(value: pd.Timedelta) -> list[Any]:
    return [int(value.asm8.view(np.int64)), value.unit]


def _write_timedelta(value: dt.timedelta) -> list[int]:
    return [value.days, value.seconds, value.microseconds]


# Each kind of Python object: its type, and how to write and read it. Subclasses come first.
_KINDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "instant": (pd.Timestamp, _write_instant, _read_instant),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "span": (pd.Timedelta, _write_span, lambda v: pd.Timedelta(np.timedelta64(v[0], v[1]))),
    "timedelta": (dt.timedelta, _write_timedelta, lambda v: dt.timedelta(*v)),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, lambda v: encode_each(v), lambda v: tuple(decode_each(v))),
    "list": (list | np.ndarray, lambda v: encode_each(v), lambda v: decode_each(v)),
    "dict": (dict, lambda v: encode_each(v.items()), lambda v: dict(decode_each(v))),
}
# Version 1 wrote these two as ISO text, which cannot hold all of their values.
_READERS = {"timestamp": pd.Timestamp, "duration": pd.Timedelta}
_READERS |= {kind: read for kind, (_, _, read) in _KINDS.items()}


def encode_each(values: Iterable[Any]) -> list[Any]:
    """Encode values, or raise a TypeError that says what cannot be saved."""
    return [_encode(value) for value in values]


def decode_each(values: list[Any]) -> list[Any]:
    require(type(values) is list, "there should be a list")
    require({dict, np.ndarray}.isdisjoint(map(type, values)), "a value has no type")
    return [_READERS[v[0]](v[1]) if isinstance(v, list) else v for v in values]


def _encode(value: Any) -> Any:
    if isinstance(value, np.datetime64):  # item() would give a bare count of nanoseconds.
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64) and value.dtype == "timedelta64[ns]":
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    for kind, (of_type, write, _) in _KINDS.items():
        if isinstance(value, of_type):
            return [kind, write(value)]
    raise TypeError(f"objects of type {type(value).__name__}")
