"""Columns that may not mean what they seem to: the one list of checks, by the role of a column.

What has only one meaning is simply read rightly, as in `_formula/foreign.py`. These could be
meant as they stand, so the call goes on with a caution.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations
from typing import Literal

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Mask
from pymfb._base.words import figure, say, variable
from pymfb._formula.syntax import quote

type Role = Literal["event", "length of time", "yes or no"]

# Not "censor" or "cens", by which textbooks often mean the event.
_MEANS_NO_EVENT = re.compile(
    r"(?i)cnsr|censored|alive|survived|ongoing|(?<![a-z])no[_. ]?event|event[_. ]?free"
)
# The opposite, or another event: "uncensored", "death_censored_failure", "discharged_alive".
_MEANS_AN_EVENT = re.compile(
    r"(?i)(not|non|un|never|death)[_. ]?(cnsr|censored|alive|survived)|discharge|born"
    r"|ongoing[_. ]?pregnan"
)
_EQUALS_TEXT = re.compile(r"""(?:I\()?([\w.]+|`[^`]+`) == ('[^']*'|"[^"]*")\)?""")
_NAMES_A_DATE = re.compile(r"(?i)date|(^|_)dt$|^[a-z]{1,5}dt$")
_NEARLY_ALL = 0.9
_BY_CHANCE = 1e-6  # Rows dropped at random are this seldom all of one kind.
_NO_ANSWER = (-99, -9, -8, -7, -1, 7, 8, 9, 77, 88, 97, 98, 99, 999)  # as surveys code it
_NO_TIME = (999, 9999, 99999, 999999)
_FEWEST_VALUES = 5  # Fewer could look like dates by chance.
_FEWEST_GAPS = 30  # So many lengths of time miss the days 31 to 69 of each 100 once in 10^6.
_TEN_YEARS = 3650  # in days. Dates that a program counts from 1900, 1960 or 1970 lie beyond it.
_CONVERT = (
    "Convert each date with pandas.to_datetime(column.astype('Int64').astype('string'), "
    "format='%Y%m%d'), or '%Y%m' for months."
)


@dataclass(frozen=True)
class Coded:
    """An expression's `values` in all the rows given, of which some are `used`.

    `sources` are the columns of numbers from which it was computed. Gaps are NaN.
    """

    name: str
    values: Floats
    used: Mask
    sources: dict[str, Floats]

    @property
    def seen(self) -> Floats:
        return self.values[self.used & ~np.isnan(self.values)]


def suspicions(column: Coded, role: Role) -> list[Caution]:
    return [caution for check in _CHECKS[role] if (caution := check(column))]


def means_no_event(name: str) -> bool:
    return bool(_MEANS_NO_EVENT.search(name) and not _MEANS_AN_EVENT.search(name))


def _censoring_flag(event: Coded) -> Caution | None:
    if (event.values == 2).any():  # Then 1 is read as censored, and the next checks say so.
        return None
    known = ~np.isnan(event.values)
    for name, flag in event.sources.items():
        if means_no_event(name) and np.array_equal(event.values[known] == 1, flag[known] == 1):
            finding = say(
                "A 1 in {name} was read as the event, although the name suggests censoring.",
                name=variable(name),
            )
            advice = f"If 1 means that no event was seen, write Surv(time, {quote(name)} == 0)."
            return Caution("event_coding", finding, advice)
    return None


def _censoring_label(event: Coded) -> Caution | None:
    """Notice an event such as ``status == 'Censored'``."""
    equals = _EQUALS_TEXT.fullmatch(event.name)
    if not equals or not means_no_event(equals[2]):
        return None
    finding = say(
        "{name} was read as the event, although the label suggests censoring.",
        name=variable(event.name),
    )
    advice = f"If it means that no event was seen, write Surv(time, {equals[1]} != {equals[2]})."
    return Caution("event_coding", finding, advice)


def _one_is_censored(event: Coded) -> Caution | None:
    if not (event.values == 2).any():
        return None
    finding = say(
        "The events of {name} were coded 1 and 2, and 1 was read as censored.",
        name=variable(event.name),
    )
    advice = f"If 1 marks the event, write Surv(time, {event.name} == 1)."
    return Caution("event_coding", finding, advice)


def _one_kind_dropped(event: Coded) -> Caution | None:
    """Notice a time or an event that is blank for the censored, or for those with the event."""
    is_event = event.values == (2 if (event.values == 2).any() else 1)
    is_unknown, dropped = np.isnan(event.values), ~event.used
    # A unit whose event is blank may be of either kind.
    kinds = {
        ("were censored", "been"): ~is_event,
        ("had the event", "had it"): is_event | is_unknown,
    }
    for (words, too), rows in kinds.items():
        n_dropped, n_left = (rows & dropped).sum(), (rows & event.used).sum()
        n_others = dropped[~rows].sum()
        are_most = n_dropped > _NEARLY_ALL * (n_dropped + n_left) and n_others < n_dropped
        # Only some may be blank, as when one arm or one site was recorded in that way.
        chance = rows.mean() ** (rows & dropped & ~is_unknown).sum()
        if are_most or (not n_others and chance < _BY_CHANCE):
            finding = say(
                "Of the units that are left, {left:,} {kind}, and {dropped:,} others that "
                "were left out may have {too}. That biases survival, if {name} or its time is "
                "recorded for only one kind of unit.",
                left=n_left,
                kind=words,
                too=too,
                dropped=n_dropped,
                name=variable(event.name),
            )
            advice = (
                "Give every censored unit the time at which it was last seen, and 0 as its event, "
                "as in Surv(days_to_death.fillna(days_followed), cause.fillna(0) > 0)."
            )
            return Caution("event_coding", finding, advice)
    return None


def _calendar_digits(time: Coded) -> Caution | None:
    """Notice a difference of two dates that are written as digits, such as 20150131."""
    known = time.used & ~np.isnan(time.values)
    digits = {name: each[known] for name, each in time.sources.items()}
    digits = {name: each for name, each in digits.items() if _are_digits_of_dates(each)}
    for (end, later), (start, earlier) in permutations(digits.items(), 2):
        if np.ptp(later - earlier) and np.corrcoef(later - earlier, time.seen)[0, 1] > 1 - 1e-9:
            finding = say(
                "{end} and {start} look like dates written as digits, whose difference is no "
                "length of time.",
                end=variable(end),
                start=variable(start),
            )
            return Caution("coding", finding, _CONVERT)
    if not _are_gaps_of_digits(time.seen) or _are_digits_of_dates(time.seen):
        return None
    finding = say(
        "{name} looks like a difference of dates written as digits, such as 20150131, which is no "
        "length of time.",
        name=variable(time.name),
    )
    return Caution("coding", finding, _CONVERT)


def _are_gaps_of_digits(values: Floats) -> bool:
    """Say if numbers jump at each hundred, as differences of yyyymmdd or of yyyymm do.

    Days of the month differ by at most 30, so no such difference ends in 31 to 69.
    """
    if (values % 1).any() or (np.abs(values % 100 - 50) < 20).any():
        return False
    distinct = np.unique(values)
    # Times that are heaped, as on multiples of 100, or that span little, could pass by chance.
    n_endings, n_hundreds = len(np.unique(distinct % 100)), len(np.unique((distinct + 50) // 100))
    return len(distinct) >= _FEWEST_GAPS and n_endings >= 12 and n_hundreds >= 4


def _date_as_length(time: Coded) -> Caution | None:
    values = time.seen
    if len(np.unique(values)) < _FEWEST_VALUES:
        return None
    are_years = values.min() >= 1900 and values.max() <= 2100
    are_day_numbers = _NAMES_A_DATE.search(time.name) and values.min() > _TEN_YEARS
    if not (are_years or are_day_numbers or _are_digits_of_dates(values)):
        return None
    finding = say(
        "{name} runs from {low:.0f} to {high:.0f} and looks like a date, "
        "but was used as a length of time.",
        name=variable(time.name),
        low=values.min(),
        high=values.max(),
    )
    advice = "If it is one, convert it to a date and subtract the start, as in end - start."
    return Caution("coding", finding, advice)


def _are_digits_of_dates(values: Floats) -> bool:
    """Say if numbers all read as yyyymmdd, or all as yyyymm."""
    if not len(values) or np.isnan(values).any() or (values % 1).any():
        return False
    if values.min() > 1e7 and np.isin(values % 100, range(1, 32)).all():
        values = values // 100
    are_months = np.isin(values % 100, range(1, 13)).all()
    return bool(are_months and values.min() > 180_000 and values.max() < 220_000)


def _code_as_length(time: Coded) -> Caution | None:
    """Notice a heap at 999 or the like, far beyond every other time."""
    values = time.seen
    code = values.max(initial=0)
    others = values[values < code]
    if code not in _NO_TIME or not len(others) or 2 * others.max() > code:
        return None
    finding = say(
        "{name} is {code:.0f} for some units, and at most {most:g} for the others. That looks like "
        "a code, but was used as a length of time.",
        name=variable(time.name),
        code=code,
        most=others.max(),
    )
    advice = "Give each of those units the time for which it was followed, or else NaN."
    return Caution("coding", finding, advice)


def _code_for_no_answer(answer: Coded) -> Caution | None:
    values = np.unique(answer.seen)
    is_code = np.isin(values, _NO_ANSWER)
    if not is_code.any() or values[~is_code].tolist() not in ([0, 1], [1, 2]):
        return None
    finding = say(
        "{name} has only the values {values}, and was read as an amount and not as no, yes and "
        "codes for no answer.",
        name=variable(answer.name),
        values=", ".join(f"{value:g}" for value in values),
    )
    advice = "If it is a yes or a no, recode it as 1 and 0, with NaN for no answer."
    return Caution("coding", finding, advice)


def _two_other_values(answer: Coded) -> Caution | None:
    values = np.unique(answer.seen)
    if len(values) != 2 or values.tolist() == [0, 1]:
        return None
    low, high = (f"{value:g}" for value in values)
    finding = say(
        "{name} has only the values {low} and {high}, and was read as an amount and not "
        "as no and yes.",
        name=variable(answer.name),
        low=figure(low),
        high=figure(high),
    )
    advice = (
        f"If it is a yes or a no, write I({answer.name} == {high}) or I({answer.name} == {low}), "
        "whichever value means yes."
    )
    return Caution("coding", finding, advice)


_CHECKS: dict[Role, list[Callable[[Coded], Caution | None]]] = {
    "event": [_censoring_flag, _censoring_label, _one_is_censored, _one_kind_dropped],
    "length of time": [_calendar_digits, _date_as_length, _code_as_length],
    "yes or no": [_two_other_values, _code_for_no_answer],
}
