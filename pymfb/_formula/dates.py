"""Dates, periods and durations: as pandas types, as days, and as labels."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")


def kind_of(value: Any) -> str | None:
    """Say if a column or a single value is a "date", a "period" or a "duration"."""
    dtype = getattr(value, "dtype", None)
    letter = getattr(dtype, "kind", "")
    if isinstance(dtype, pd.PeriodDtype) or isinstance(value, pd.Period):
        return "period"
    if letter == "M" or isinstance(value, dt.date):
        return "date"
    return "duration" if letter == "m" or isinstance(value, dt.timedelta) else None


def from_objects(values: list[Any]) -> pd.Index | None:
    """Give Python's dates or durations a pandas type, in microseconds so that any year fits."""
    if all(isinstance(value, dt.timedelta) for value in values):
        return pd.TimedeltaIndex(np.array(values, dtype="m8[us]"))
    if not all(isinstance(value, dt.date) for value in values):
        return None
    moments = [pd.Timestamp(value).as_unit("us") for value in values]
    dates = pd.DatetimeIndex(np.array([moment.asm8 for moment in moments], dtype="M8[us]"))
    zones = {moment.tz for moment in moments}
    if zones == {None}:
        return dates
    return dates.tz_localize("UTC").tz_convert(zones.pop() if len(zones) == 1 else "UTC")


def days(value: Any) -> Any:
    """Count a duration's days, or a date's since 1970 in UTC. A period counts from its start."""
    if np.ndim(value) == 0:
        if isinstance(value, dt.date):
            value = pd.Timestamp(value)
        return float(days(pd.Series([value]))[0])
    if kind_of(value) == "duration":
        return pd.TimedeltaIndex(value).to_numpy() / _DAY
    if kind_of(value) == "period":
        return _period_days(pd.PeriodIndex(value))
    moments = pd.DatetimeIndex(value)
    return ((moments.tz_convert(None) if moments.tz else moments).to_numpy() - _EPOCH) / _DAY


def _period_days(periods: pd.PeriodIndex) -> Floats:
    # A period's ordinal counts from 1970 and, unlike a timestamp, has no last year.
    return np.where(periods.isna(), np.nan, periods.asfreq("s", how="start").asi8 / 86_400)


def like(value: Any, column: Any) -> Any:
    """Read one date as a column of dates would: a date without a zone is in the column's."""
    if kind_of(column) != "date" or np.ndim(value) or not np.ndim(column):
        return value
    if not isinstance(value, str) and kind_of(value) != "date":
        return value
    moment, zone = pd.Timestamp(value), getattr(column.dtype, "tz", None)
    return moment.tz_localize(zone) if zone and not moment.tz else moment


def are_alike(left: Any, right: Any) -> bool:
    """Say if pandas can compare two values of time. Otherwise their days are compared."""
    if kind_of(left) != kind_of(right):
        return False
    types = [getattr(value, "dtype", value) for value in (left, right)]
    if kind_of(left) == "period":
        return types[0].freq == types[1].freq
    return (getattr(types[0], "tz", None) is None) == (getattr(types[1], "tz", None) is None)


def date_label(moment: pd.Timestamp | pd.Period) -> str:
    if isinstance(moment, pd.Timestamp) and moment.tz is None:
        return str(moment).removesuffix(" 00:00:00")
    return str(moment)
