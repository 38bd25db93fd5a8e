"""Recognise a panel: rows that follow the same units through time.

Two columns, or levels of the index, are a panel's keys if they tell the rows apart where chance
would not have. They are also the keys of repeated cross-sections, such as a state and a year, if
they say who is treated and the treatment stays on.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, permutations

import numpy as np
import pandas as pd

from pymfb._base.matrix import Ints, Mask
from pymfb._formula import dates
from pymfb._formula.columns import first_numbers
from pymfb._study.treatment import Treatment

_TIME = re.compile(
    r"(?i)(^|[_. ]|cal|f)(t|time|year|yr|month|quarter|qtr|week|day|date|wave|period|round|visit"
    r"|yq|ym)([_. ]?(id|num|no))?$|^(post|after|[mqw]date)$"
)
_TEXT_DATE = re.compile(r"(?i)(18|19|20)\d\d[-/ ]?[-/qmw]\d\d?(\D.*)?")
_UNITS = "unit|entity|firm|state|county|country|person|subject|patient"
_GROUPS = f"{_UNITS}|hh|household|family|school|class|village|district|hospital|plant|worker|zip"
_ID = re.compile(  # One letter may come before "id", unless that spells a word.
    r"(?i)(^|[_. ])((?!aid|bid|kid|lid|mid).?id|code)$|^id[_. ]|fips?$|(?-i:[a-z]I[dD])$"
    rf"|^({_GROUPS})(id|code)$"
)
_UNIT = re.compile(rf"(?i)i$|{_UNITS}|(gvkey|perm(no|co)|cusip|cik|iso[23]c?|ccode|idcode)$")
_FIRST_ROWS = 50  # A column with a fraction among these is no key, unless it holds years.
_TRIAL_ROWS = 2_000  # Most pairs of columns fail on so many, and need not be read whole.
_TRIAL_UNITS = 50
_FEWEST_UNITS = 5
_FULL = 0.8  # of the grid of units and periods. Households and their members fill less of it.
_UNNAMED = "index level"
_TELLING = 10  # repeated unit-periods that chance would give. It gives none in 1 of 20,000 tries.
_TELLING_BY_NAME = 4  # where the names too are those of a unit and a time
_STRAY = 0.02  # the share of those that a real panel may have, and likewise of reversals


@dataclass(frozen=True)
class Panel:
    """The names of the two keys, each row's `units` and ordered `periods`, and who is `treated`."""

    unit: str
    time: str
    units: Ints
    periods: Ints
    treated: Mask

    @cached_property
    def _steps(self) -> tuple[Mask, Mask]:
        """Whether each row was treated, and whether the next of its unit was."""
        order = np.lexsort((self.periods, self.units))
        treated, same = self.treated[order], np.diff(self.units[order]) == 0
        return treated[:-1][same], treated[1:][same]

    @property
    def switches(self) -> bool:
        return bool(np.not_equal(*self._steps).any())

    @property
    def stays_on(self) -> bool:
        """Whether some units take up the treatment, and hardly any leave it."""
        before, after = self._steps
        n_started = (after & ~before).sum()
        return bool(n_started and (before & ~after).sum() <= _STRAY * n_started)

    @property
    def is_staggered(self) -> bool:
        """Whether some period has both treated and untreated rows."""
        return bool(len(pd.unique(2 * self.periods + self.treated)) > self.periods.max() + 1)

    @property
    def is_lasting(self) -> bool:
        """Whether it changes within units, but far more rarely than if it were drawn afresh."""
        share = self.treated.mean()
        is_rare = np.not_equal(*self._steps).mean() < share * (1 - share)
        return self.stays_on or bool(self.switches and is_rare)


def is_named_as_id(name: str) -> bool:
    return bool(_ID.search(name))


def named_as_keys(names: list[str]) -> list[str]:
    """Pick the columns that a panel's keys may be, by their names, if there are both kinds."""
    units, times = list(filter(_is_named_as_unit, names)), list(filter(_TIME.search, names))
    return units + times if units and times else []


def _is_named_as_unit(name: str) -> bool:
    return bool(_ID.search(name) or _UNIT.match(name))


def find_panel(data: pd.DataFrame, variables: list[str], treatment: Treatment) -> Panel | None:
    """Look first at the index and the formula's `variables`, and then at the other columns."""
    if not len(data):  # The rows are elsewhere.
        return None
    keys = _possible_keys(data, treatment.name)
    named = [name for name in keys if name in variables or name not in data.columns]
    times = [name for name, key in keys.items() if _is_like_time(name, key)]
    pairs = [(unit, time) for time in times for unit in keys if unit != time]
    pairs += [pair for pair in permutations(named, 2) if pair[1] not in times]
    ids = list(filter(_is_named_as_unit, keys))
    # Beside an id, by its name or by its groups of one size, a time of any name will do, if the
    # treatment starts and stays on as it passes.
    even = [name for name, key in keys.items() if name in ids or _is_even(key)]
    guessed = {(unit, time) for unit in even for time in _filling(unit, keys)} - set(pairs)
    pairs += sorted(guessed)
    pairs.sort(
        key=lambda pair: (
            pair in guessed,
            pair[0] in times,
            pair[0] in data.columns and pair[0] not in ids,
            pair[0] not in named,
            pair[1] not in named,
        )
    )
    treated = treatment.codes != treatment.control
    for unit, time in _promising(pairs, keys, treated):
        units, periods = (_codes(keys[name]) for name in (unit, time))
        panel = Panel(unit, time, units, periods, treated)
        telling = _TELLING_BY_NAME if time in times and unit in ids else _TELLING
        if not _holds(panel, time in times, unit in named or unit in ids, telling):
            continue
        if (unit, time) in guessed and not (panel.stays_on and panel.is_staggered):
            continue
        # pandas.concat numbers the rows of each part, and only the treatment shows them as units.
        is_steady = panel.is_staggered and (panel.is_lasting or not panel.switches)
        if is_steady or not (unit.startswith(_UNNAMED) and _numbers_rows(panel)):
            return panel
    return None


def _is_even(key: pd.Series | pd.Index) -> bool:
    """Say if most of a few values are equally frequent, as the units of a panel tend to be."""
    # Rows at equal steps could all be of the same few units.
    tried = key.take(np.random.default_rng(0).integers(len(key), size=_TRIAL_UNITS))
    try:
        values = tried.dropna().unique()
        if len(values) < 2 * _FEWEST_UNITS:
            return False
        if isinstance(key.dtype, np.dtype) and key.dtype.kind in "iuf":  # Most fail far sooner so.
            column = key.to_numpy()
            if len({np.count_nonzero(column == value) for value in values[:4]}) == 4:
                return False
        sizes = np.bincount(pd.factorize(key[key.isin(values)], use_na_sentinel=False)[0])
    except TypeError, NotImplementedError:  # It is a column of lists.
        return False
    return bool(2 * np.bincount(sizes[sizes > 2]).max(initial=0) > len(values))


def _filling(unit: str, keys: dict[str, pd.Series | pd.Index]) -> list[str]:
    """Name the keys whose values each of the first units takes once, as it does a panel's times."""
    units = _codes(keys[unit])
    rows = np.flatnonzero(units < _TRIAL_UNITS)
    units, found = units[rows], []
    length = len(rows) / (units.max() + 1)
    if not 2 < length <= _TRIAL_ROWS:
        return []
    for name, key in keys.items():
        times = _codes(key.take(rows))
        n_cells = len(pd.unique(times * _TRIAL_UNITS + units))
        if _FULL * (times.max() + 1) <= length and n_cells >= (1 - _STRAY) * len(rows):
            found.append(name)
    return found


def _numbers_rows(panel: Panel) -> bool:
    """Say if the periods come one after another, and the units count the rows of each."""
    steps, is_new = np.diff(panel.units), np.diff(panel.periods) != 0
    return bool((steps[~is_new] == 1).all() and not panel.units[1:][is_new].any())


def _possible_keys(data: pd.DataFrame, treatment: str) -> dict[str, pd.Series | pd.Index]:
    keys: dict[str, pd.Series | pd.Index] = {}
    for k, name in enumerate(data.index.names):
        if name is not None or data.index.nlevels > 1:
            keys[f"{_UNNAMED} {k}" if name is None else str(name)] = data.index.get_level_values(k)
    places, first = first_numbers(data, _FIRST_ROWS)
    first = np.where(np.isnan(first), 0, first)
    amounts = set(places[(first != np.floor(first)).any(axis=0) & ~_are_years(first)].tolist())
    for k, name in enumerate(data.columns.tolist()):
        if k not in amounts and isinstance(name, str) and name != treatment:
            keys[name] = data.iloc[:, k]
    return keys


def _is_like_time(name: str, key: pd.Series | pd.Index) -> bool:
    if _TIME.search(name) or dates.kind_of(key) in ("date", "period"):
        return True
    first = np.asarray(key[:_FIRST_ROWS] if isinstance(key, pd.Index) else key.iloc[:_FIRST_ROWS])
    if first.dtype.kind in "iuf":
        return bool(_are_years(first))
    return all(isinstance(value, str) and _TEXT_DATE.fullmatch(value) for value in first)


def _are_years(columns: np.ndarray) -> Mask:
    return np.asarray(((columns >= 1800) & (columns <= 2100)).all(axis=0))


def _codes(key: pd.Series | pd.Index) -> Ints:
    """Code a key's values in their order. A column of lists has one value throughout."""
    try:
        return pd.factorize(key, sort=True, use_na_sentinel=False)[0].astype(np.int64)
    except TypeError, NotImplementedError:
        return np.zeros(len(key), dtype=np.int64)


def _promising(
    pairs: list[tuple[str, str]], keys: dict[str, pd.Series | pd.Index], treated: Mask
) -> Iterator[tuple[str, str]]:
    """Keep the pairs of keys that fix the treatment, and that repeat, in a trial of the rows."""
    if not pairs:
        return
    n, half = len(treated), _TRIAL_ROWS // 2
    rows = np.union1d(np.arange(min(n, half)), np.arange(0, n, 1 + n // half))
    codes = {name: _codes(keys[name].take(rows)) for name in set(chain(*pairs))}
    sizes, is_treated = {name: each.max() + 1 for name, each in codes.items()}, treated[rows]
    for unit, time in pairs:
        if sizes[unit] >= _FEWEST_UNITS and 2 <= sizes[time] < len(rows):
            cells = codes[unit] * sizes[time] + codes[time]
            n_mixed = len(np.intersect1d(cells[is_treated], cells[~is_treated]))
            if n_mixed <= _STRAY * len(rows) / 10:
                yield unit, time


def _holds(panel: Panel, is_time: bool, is_unit: bool, telling: float) -> bool:
    n, by_unit, by_time = len(panel.units), np.bincount(panel.units), np.bincount(panel.periods)
    if 1.5 * max(len(by_unit), len(by_time)) > n:  # Both keys must repeat.
        return False
    cells = panel.units * len(by_time) + panel.periods
    n_cells = len(pd.unique(cells))
    by_chance = (by_unit @ (by_unit - 1.0) / 2) * (by_time @ (by_time - 1.0)) / (n * (n - 1))
    if by_chance < telling:
        return False
    if n - n_cells <= _STRAY * min(float(by_chance), n):
        return is_time or panel.stays_on or not panel.switches
    is_fixed = len(pd.unique(2 * cells + panel.treated)) == n_cells
    return is_time and is_unit and is_fixed and panel.is_staggered and panel.stays_on
