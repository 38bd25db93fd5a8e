"""A panel's periods, and the one in which each unit adopts the treatment."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import say, variable
from pymfb._formula import dates
from pymfb._formula.columns import native

NEVER = 2**31  # the number of a period that never comes
_MONTH = 365.25 / 12  # days
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "treated": 1, "no": 0, "n": 0, "false": 0, "control": 0}
_WORDS_FOR_NEVER = {"", "0", "0.0", "inf", "never", "none", "nan", "na"}


@dataclass(frozen=True)
class Calendar:
    """The `periods` observed, in order and as the data spells them, and each row's among them.

    `moments` are the periods as numbers or dates. A row that has no time has the code -1.
    """

    name: str
    periods: pd.Index
    moments: pd.Series
    codes: Ints

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Calendar:
        column = native(column)
        codes, distinct = pd.factorize(column)
        labels = pd.Series(np.asarray(distinct) if column.dtype == "category" else distinct)
        moments = _as_moments(labels)
        if moments is None and column.dtype == "category" and column.cat.ordered:
            moments = pd.Series(distinct.codes.astype(float))
        if moments is None or not np.isfinite(_numbers(moments)).all():
            raise DataError(
                f"The time {name!r} has values such as {listing(labels[:3])}, whose order is not "
                "plain. Make it numbers, dates or an ordered categorical."
            )
        if moments.duplicated().any():
            raise DataError(
                f"The time {name!r} spells one period in several ways, as "
                f"{listing(labels[moments.duplicated(keep=False)])}. Make it numbers or dates."
            )
        order = np.argsort(_numbers(moments))
        places = np.append(np.argsort(order), -1)[codes]
        return cls(name, pd.Index(labels.iloc[order]), moments.iloc[order], places)

    def places(self, adoptions: pd.Series, treatment: str) -> Ints:
        """Give the first period at or after each date. Later ones go on at the last step."""
        if _as_moments(self.periods.to_series()) is None:  # They are ordered names.
            found = self.periods.get_indexer(adoptions.astype(object))
            if (found < 0).any():
                raise self._unlike(treatment, adoptions[found < 0])
            return found.astype(np.int64)
        moments, ours = _as_moments(adoptions), dates.kind_of(self.moments)
        if moments is None or (dates.kind_of(moments) is None) != (ours is None):
            raise self._unlike(treatment, adoptions)
        if ours == "period" and dates.kind_of(moments) == "date":
            moments = moments.dt.tz_localize(None).dt.to_period(self.moments.dtype.freq)
        elif ours == "period" and dates.kind_of(moments) == "period":
            moments = moments.dt.asfreq(self.moments.dtype.freq, how="start")
        elif ours == "date" and dates.kind_of(moments) == "date":
            moments = dates_in_zone(moments, self.moments.dt.tz)
        times, wanted = _numbers(self.moments), _numbers(moments)
        beyond = _steps_beyond(times, wanted, ours).clip(1, NEVER // 2)
        within = np.searchsorted(times, wanted)
        return np.where(wanted > times[-1], len(times) - 1 + beyond, within).astype(np.int64)

    def _unlike(self, treatment: str, values: pd.Series) -> DataError:
        return DataError(
            f"The treatment {treatment!r} has values such as {listing(values[:2])}, and the time "
            f"{self.name!r} such as {listing(self.periods[:2])}. Give the treatment as 0 and 1, or "
            "as dates of adoption of the same kind as the time."
        )


def _steps_beyond(times: Floats, wanted: Floats, kind: str | None) -> Floats:
    """Count steps like the last from the last time, although months and years differ in length."""
    if kind is None and np.isin(times % 100, range(1, 13)).all() and (times // 10**5 > 0).all():
        times, wanted = (12 * (each // 100) + each % 100 for each in (times, wanted))  # as 201004
    step, ahead = times[-1] - times[-2], wanted - times[-1]
    if kind in ("date", "period") and step >= 28 and abs(step - _MONTH * round(step / _MONTH)) < 3:
        step, ahead = round(step / _MONTH), np.ceil((ahead - 3) / _MONTH)
    return np.ceil(ahead / step)


def dates_in_zone(moments: pd.Series, zone: object) -> pd.Series:
    """Read dates that have no zone as clock times in the panel's, and the other way round."""
    return moments.dt.tz_localize(zone) if (moments.dt.tz is None) != (zone is None) else moments


def _as_moments(values: pd.Series) -> pd.Series | None:
    """Read values as numbers or dates, if they are such."""
    values = native(values.astype(object) if values.dtype == "category" else values)
    if dates.kind_of(values) or values.dtype.kind in "biuf":
        return values
    text = values.astype(str).str.strip()
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        return numbers
    # Only a year in front leaves no doubt of which is the day and which the month.
    text = text.str.replace(r"^(\d{4}) ?[mM](\d\d?)$", r"\1-\2", regex=True)
    if not text.str.match(r"\d{4}\D").all():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return pd.Series([pd.Period(each).start_time for each in text], values.index)
        except ValueError:
            return None


def _numbers(moments: pd.Series) -> Floats:
    return dates.days(moments) if dates.kind_of(moments) else moments.to_numpy(dtype=float)


@dataclass(frozen=True)
class Adoption:
    """Each unit's first treated period, or `NEVER`. Unless it `is_dated`, the earliest possible."""

    periods: Ints
    is_dated: Mask


def read_adoption(
    name: str, column: pd.Series, units: Ints, labels: pd.Index, calendar: Calendar
) -> Adoption:
    """Read a treatment that is 0/1 and stays on, or that is each unit's date of adoption."""
    codes, distinct = pd.factorize(native(column))
    values = pd.Series(np.asarray(distinct) if column.dtype == "category" else distinct)
    spelt = values.astype(str).str.strip().str.lower()
    answers = pd.to_numeric(spelt, errors="coerce").fillna(spelt.map(_ANSWERS))
    if answers.isin([0, 1]).all():
        is_on = np.append(answers.to_numpy(dtype=float), np.nan)[codes]
        return _of_indicator(name, is_on, units, labels, calendar)
    is_never = spelt.isin(_WORDS_FOR_NEVER).to_numpy(copy=True)
    is_zero = (answers == 0).to_numpy()
    if is_zero.any() and calendar.periods[1:].isin([0]).any():
        if (codes < 0).any() or (is_never & ~is_zero).any():  # Never has another code already.
            is_never &= ~is_zero
        else:
            warn(_zero_for_never(name, calendar.name))
    places = np.full(len(values), NEVER)
    if not is_never.all():
        places[~is_never] = calendar.places(values[~is_never].infer_objects(), name)
    # A date may be written in only some of a unit's rows, but there must be just one.
    known, own = np.flatnonzero(codes >= 0), np.full(len(labels), -1)
    kinds = np.where(is_never, -1, np.arange(len(values)))[codes[known]]
    own[units[known]] = kinds
    if (differs := own[units[known]] != kinds).any():
        raise DataError(
            f"The treatment {name!r} is not 0/1, and is no date of adoption either, since it "
            f"varies within units such as {listing(labels[units[known][differs][:1]])}. For a "
            f"share or a dose that stays on, write I({name} > 0)."
        )
    return Adoption(np.append(places, NEVER)[own], np.ones(len(labels), dtype=bool))


def _of_indicator(
    name: str, is_on: Floats, units: Ints, labels: pd.Index, calendar: Calendar
) -> Adoption:
    first_on, last_off = np.full(len(labels), NEVER), np.full(len(labels), -1)
    np.minimum.at(first_on, units[is_on == 1], calendar.codes[is_on == 1])
    np.maximum.at(last_off, units[is_on == 0], calendar.codes[is_on == 0])
    if (reverses := last_off > first_on).any():
        raise DataError(
            f"The treatment {name!r} goes off again in {reverses.sum():,} units, such as "
            f"{listing(labels[reverses][:3])}, and an event study needs one that stays on. For the "
            "effect of first adoption, sort by time and write "
            f"I({name}.groupby(unit).cummax()), with your column of units. Or drop those units."
        )
    is_treated = first_on < NEVER
    if is_treated.any() and (last_off[is_treated] < 0).all():
        raise DataError(
            f"The treatment {name!r} never changes within a unit, so it says who is treated but "
            f"not when. Give each unit's date of adoption, or if they share one, write "
            f"I({name} * ({calendar.name} >= date))."
        )
    # A unit whose treatment is never known may have been treated all along.
    periods = np.where(is_treated | (last_off < 0), last_off + 1, NEVER)
    return Adoption(periods, np.where(is_treated, (first_on == last_off + 1), last_off >= 0))


def _zero_for_never(treatment: str, time: str) -> Caution:
    finding = say(
        "A {treatment} of 0 was read as never treated, although 0 is also a value of {time}.",
        treatment=variable(treatment),
        time=variable(time),
    )
    return Caution("coding", finding, "If it is a date, give the never treated a missing value.")
