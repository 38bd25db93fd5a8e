"""A censored outcome: how long each unit was followed, and whether that ended in the event."""

import datetime
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pymfb._base.errors import DataError, OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._formula import dates
from pymfb._formula.parse import Expression, factors_of, parse_terms, variables_of
from pymfb._study.coding import means_no_event
from pymfb._study.study import Study

_WELL_OBSERVED_SHARE, _WELL_OBSERVED_UNITS = 0.1, 10
_SAME_TIME = 2e-7  # as a share of a time: what float32 makes of a twelfth or a third


@dataclass(frozen=True)
class Followup:
    """`time` is NaN where either part is unknown, and `variables` are the columns behind them.

    A `horizon` that was not given `is_chosen`. `covariates` are the values of the terms
    `censoring`.
    """

    time: Floats
    event: Mask
    variables: list[str]
    horizon: float = math.inf
    is_chosen: bool = True
    censoring: list[str] | None = None
    covariates: Floats | None = None

    @classmethod
    def of(cls, outcome: Expression, time: Floats, codes: Floats) -> Followup:
        """Read a whole column of times, and decide its events' coding."""
        if n := np.count_nonzero(time < 0):
            raise DataError(
                f"The time of {outcome.name} is negative in {n:,} rows. Correct them, or if that "
                "is a code for a missing value, replace it by NaN."
            )
        seen = set(np.unique(codes[~np.isnan(codes)]).tolist())
        if not (seen <= {0, 1} or seen <= {1, 2}):
            length, event = (part.name for part in outcome.parts)
            any_event = f"{event} != k), where k is the code of the censored units"
            if means_no_event(event):
                any_event = f"{event} == 0), if 0 marks the event"
            elif min(seen) == 0:
                any_event = f"{event} > 0), if 0 marks the censored units"
            raise DataError(
                f"The event of {outcome.name} has the values "
                f"{listing(f'{v:g}' for v in sorted(seen))}. It must be 0 and 1, False and True, "
                "or R's 1 and 2, with the second for the event. Competing risks are not "
                f"supported. To study the time to any event, write Surv({length}, {any_event}."
            )
        known = np.where(np.isnan(codes), np.nan, time)
        return cls(known, codes == (2 if 2 in seen else 1), outcome.variables)

    def recorded(self, time: float) -> float:
        """Give the unit's time that differs from this one by round-off alone, or else this one."""
        near = self.time[np.abs(self.time - time) <= _SAME_TIME * time]
        return float(near.max()) if len(near) else time

    def only(self, rows: Mask | slice) -> Followup:
        covariates = None if self.covariates is None else self.covariates[rows]
        return replace(self, time=self.time[rows], event=self.event[rows], covariates=covariates)

    def planned(self, study: Study, horizon: Any, censoring: Any) -> Followup:
        """Take the user's ``horizon=`` and ``censoring=``."""
        planned = self
        if horizon is not None:
            given = self.recorded(read_times("horizon", [horizon])[0])
            planned = replace(self, horizon=positive(given), is_chosen=False)
        if censoring is None:
            return planned
        terms = parse_terms(censoring, study.data, study.engine, study.variables)
        if own := [name for name in variables_of(factors_of(terms)) if name in self.variables]:
            raise OptionError(
                f"censoring= names {listing(own)}, which is part of the outcome. Give it "
                "covariates that were known at the start."
            )
        basis = study.basis_of(terms)
        covariates = basis.values(basis.names)
        return replace(planned, censoring=[term.name for term in terms], covariates=covariates)

    def with_horizon(self, study: Study, rows: Mask) -> Followup:
        """Choose the horizon from these rows alone, unless it was given."""
        if not self.is_chosen:
            return self
        return replace(self, horizon=_well_observed(self.time[rows], _cells(study)[rows]))


def positive(horizon: float) -> float:
    if not horizon > 0:
        raise OptionError(
            "The horizon must be later than 0. Give horizon= a time up to which every arm was "
            "followed."
        )
    return horizon


def read_times(name: str, values: Any) -> list[float]:
    """Read times as numbers. Durations are counted in days, as a column of them is."""
    times = []
    for value in values if np.ndim(values) else [values]:
        is_duration = isinstance(value, datetime.timedelta | np.timedelta64)
        time = dates.days(value) if is_duration else value
        if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= float(time) < math.inf:
            raise OptionError(
                f"{name} must be a number of at least 0 or a duration, not {value!r}."
            )
        times.append(float(time))
    if not times:
        raise OptionError(f"{name} is empty. Give at least one time.")
    return times


def _cells(study: Study) -> Ints:
    subgroups = 0 if study.subgroups is None else study.subgroups.codes
    return study.treatment.codes + len(study.treatment.arms) * subgroups


def _well_observed(time: Floats, cells: Ints) -> float:
    """Find the last time at which a tenth of each cell, and at least ten units, are at risk."""
    ends = []
    for cell in np.flatnonzero(np.bincount(cells)):
        own = time[(cells == cell) & ~np.isnan(time)]
        if len(own) > 1:  # A smaller arm has no match.
            fewest = min(_WELL_OBSERVED_UNITS, (len(own) + 1) // 2)
            place = len(own) - max(math.ceil(_WELL_OBSERVED_SHARE * len(own)), fewest)
            ends.append(float(np.partition(own, place)[place]))
    return min(ends, default=math.inf)
