"""A long table as units by periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import say, variable
from pymfb._formula import dates
from pymfb._formula.columns import Levels, categories, find, label, native
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Formula
from pymfb._panel.calendar import Calendar, read_adoption
from pymfb._study.outcomes import evaluate_outcomes

_MOST_CELLS, _MOST_CELLS_PER_ROW = 20_000_000, 50  # A table emptier than this is no panel.


@dataclass(frozen=True)
class Layout:
    """What an estimate needs of a panel of n `units` over T `periods`.

    Attributes
    ----------
    unit, time, treatment : str
        The names of those columns.
    outcomes : list of str
    values : array, shape (n, T, m)
        The outcomes, which are all NaN where a unit was not seen with all of them.
    adoption : array, shape (n,)
        The place of each unit's first treated period, which is T or more if it has none.
    groups, clusters : str and Levels, or None
        The clusters above the unit.
    """

    unit: str
    time: str
    treatment: str
    units: pd.Index
    periods: pd.Index
    outcomes: list[str]
    values: Floats
    adoption: Ints
    groups: str | None = None
    clusters: Levels | None = None

    @cached_property
    def is_seen(self) -> Mask:
        return ~np.isnan(self.values[:, :, 0])

    @property
    def cluster_codes(self) -> Ints:
        return self.clusters.codes if self.clusters else np.arange(len(self.units))

    @property
    def n_clusters(self) -> int:
        return len(self.clusters.labels if self.clusters else self.units)

    def period_name(self, period: int) -> str:
        own = self.periods[period]
        return dates.date_label(own) if isinstance(own, pd.Timestamp) else label(own)


@dataclass(frozen=True)
class LongTable:
    """The user's table beside its layout. `rows` has each unit-period's place in it, or -1.

    A unit that `is_dated` has a known period of adoption.
    """

    frame: pd.DataFrame
    layout: Layout
    rows: Ints
    is_dated: Mask

    @cached_property
    def unit_of_row(self) -> Ints:
        units = np.full(len(self.frame), -1)
        units[self.rows[self.rows >= 0]] = np.nonzero(self.rows >= 0)[0]
        return units

    def of_units(self, column: pd.Series, option: str) -> Levels:
        """Read a column that must have one value for each unit. Some rows may leave it out."""
        levels, is_placed = categories(column), self.unit_of_row >= 0
        known = np.flatnonzero(is_placed & (levels.codes >= 0))
        units, own = self.unit_of_row[known], np.full(len(self.rows), -1)
        own[units] = levels.codes[known]
        differs = np.zeros(len(own), dtype=bool)
        differs[units[own[units] != levels.codes[known]]] = True
        for wrong, fault in ((differs, "changes within"), (own < 0, "is missing for")):
            if wrong.any():
                raise DataError(
                    f"{option}= needs one value for each unit, and {str(column.name)!r} {fault} "
                    f"{wrong.sum():,}, such as {listing(self.layout.units[wrong][:3])}. Give each "
                    "unit one value, such as its first."
                )
        return Levels.of(pd.Categorical.from_codes(own, levels.categories))


def read_table(
    formula: Formula, evaluate: Evaluator, unit: object, time: object, policy: str
) -> LongTable:
    frame = evaluate.frame
    if not (isinstance(unit, str) and isinstance(time, str)) or unit == time:
        raise OptionError("unit= and time= must name two columns, or levels of the index.")
    units, labels = _units(native(find(frame, unit)))
    times = find(frame, time)
    is_placed = (units >= 0) & times.notna().to_numpy()
    _report_unplaced(int((~is_placed).sum()), len(frame), unit, time, policy)
    if not is_placed.all():
        units[is_placed], seen = pd.factorize(units[is_placed], sort=True)
        labels = labels[seen]
    units, calendar = units[is_placed], Calendar.of(time, times[is_placed])
    rows = _places(units, labels, calendar, unit, np.flatnonzero(is_placed))

    expression, everyone = formula.treatment, np.ones(len(frame), dtype=bool)
    if expression.is_column:  # Infinity for never is no fault here.
        treatment = find(frame, expression.variables[0])
    elif (treatment := evaluate(expression, everyone).original) is None:
        raise DataError(f"The treatment {expression.name} gives several columns. It must give one.")
    adoption = read_adoption(expression.name, treatment[is_placed], units, labels, calendar)

    outcomes = evaluate_outcomes(formula.outcomes, evaluate, everyone)
    values = outcomes.values[rows]
    is_unknown = np.isnan(values).any(axis=2) & (rows >= 0)
    values[is_unknown | (rows < 0)] = np.nan
    _report_unknown(int(is_unknown.sum()), len(frame), outcomes.names, policy)
    names = unit, time, expression.name
    layout = Layout(*names, labels, calendar.periods, outcomes.names, values, adoption.periods)
    return LongTable(frame, layout, rows, adoption.is_dated)


def _units(column: pd.Series) -> tuple[Ints, pd.Index]:
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError as error:
        raise DataError(f"The unit {column.name!r} must hold numbers or text.") from error
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(np.asarray(labels))
    return codes.astype(np.int64), labels.rename(column.name)


def _places(units: Ints, labels: pd.Index, calendar: Calendar, unit: str, rows: Ints) -> Ints:
    n, n_periods, time = len(labels), len(calendar.periods), calendar.name
    if n_periods < 2:
        raise DataError(f"The time {time!r} has one value or none. For a cross-section use mfb().")
    if len(units) == n:
        raise DataError(
            f"No {unit!r} is seen twice, so these are repeated cross-sections and not a panel. "
            "Average the rows by the group that adopts the treatment and by period, and make that "
            "group the unit."
        )
    if n * n_periods > max(_MOST_CELLS, _MOST_CELLS_PER_ROW * len(units)):
        raise DataError(
            f"The time {time!r} has {n_periods:,} values, of which a unit has few. Round it to "
            "periods that the units share, such as months or years."
        )
    places = np.full((n, n_periods), -1)
    places[units, calendar.codes] = rows
    if (is_repeated := places[units, calendar.codes] != rows).any():
        first = int(is_repeated.argmax())
        raise DataError(
            f"{is_repeated.sum():,} rows repeat a unit and period, as {unit} "
            f"{listing(labels[[units[first]]])} does in {time} "
            f"{listing(calendar.periods[[calendar.codes[first]]])}. Drop any duplicates. If the "
            "rows are repeated cross-sections of people, average them by unit and period first."
        )
    return places


def _report_unplaced(n_lost: int, n: int, unit: str, time: str, policy: str) -> None:
    finding = say(
        "We dropped {lost:,} of {n:,} rows that lack {unit} or {time}.",
        lost=n_lost,
        n=n,
        unit=variable(unit),
        time=variable(time),
    )
    _report(n_lost, Caution("dropped_rows", finding, "Check that they are no unit's."), policy)


def _report_unknown(n_lost: int, n: int, outcomes: list[str], policy: str) -> None:
    finding = say(
        "We dropped {lost:,} of {n:,} rows that lack {outcome}. Each cell uses the units that are "
        "seen at both its ends.",
        lost=n_lost,
        n=n,
        outcome=variable(outcomes[0]) if len(outcomes) == 1 else "an outcome",
    )
    advice = "Check if those units differ from the rest."
    _report(n_lost, Caution("dropped_rows", finding, advice), policy)


def _report(n_lost: int, caution: Caution, policy: str) -> None:
    if n_lost and policy == "raise":
        fault = caution.finding.replace("We dropped", "There are").partition(". ")[0].rstrip(".")
        raise DataError(f"{fault}. Fill them in, or pass missing='drop'.")
    if n_lost:
        warn(caution)
