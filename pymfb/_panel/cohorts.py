"""Match each cohort to its comparison units, on terms that are read in its base period.

A cell is a cohort in one period. It uses the units that are seen in that period and in the base, so
one match serves all the periods that have the same units.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.errors import DataError, InfeasibleError, SolverError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.monitor import Monitor
from pymfb._base.options import Plan, Reading
from pymfb._formula.columns import Levels
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression, Formula, Term, covariates_of, factors_of
from pymfb._match.choose import problem_of, solve
from pymfb._match.problem.match import Match
from pymfb._panel.layout import Layout, LongTable
from pymfb._study import missing
from pymfb._study.reading import study_of
from pymfb._study.study import Study
from pymfb._study.treatment import Treatment

# Why a unit is no member of a cohort, why one is left out of a cohort's match, and why a cell is.
REASONS = {
    "start": "units were treated from the start, or too early to have a base period",
    "undated": "units adopted the treatment at an unknown time, during a gap in their rows",
    "unseen": "treated units were not seen in their base period",
    "weightless": "units had no sampling weight in a base period",
    "covariate": "units lacked a term in a base period",
    "subgroup": "units were in a subgroup in which no effect could be estimated",
    "comparison": "cells had fewer than two comparison units or clusters",
    "members": "cells had no unit of their cohort that was seen at both ends",
}


@dataclass(frozen=True)
class Timing:
    """Which periods and units are compared. `window` has the first and last event times."""

    comparison: str
    history: int
    anticipation: int
    window: tuple[int, int] | None

    def base(self, cohort: int) -> int:
        return cohort - 1 - self.anticipation

    def periods(self, cohort: int, n_periods: int) -> list[int]:
        """List the periods of a cohort's cells."""
        first, last = self.window or (-n_periods, n_periods)
        each = range(max(cohort + first, 0), min(cohort + last + 1, n_periods))
        return [period for period in each if period != self.base(cohort)]

    def may_compare(self, layout: Layout, cohort: int, period: int) -> Mask:
        """Mark the other units that stay untreated through a cell, and its anticipation."""
        last = max(period, self.base(cohort)) + self.anticipation
        if self.comparison == "never":
            last = max(last, len(layout.periods) - 1)
        return (layout.adoption > last) & (layout.adoption != cohort)


@dataclass(frozen=True)
class CohortMatch:
    """The `match` of one `cohort` in one `subgroup`, whose rows are these `units` of the layout.

    It serves the cells of these `periods`, and balanced `history` earlier changes.
    """

    subgroup: str
    cohort: int
    periods: list[int]
    history: int
    units: Ints
    match: Match


class Matcher:
    """Makes the matches of one panel, and counts what it leaves out."""

    def __init__(
        self, table: LongTable, formula: Formula, reading: Reading, timing: Timing, weights: Floats
    ) -> None:
        self.table, self.layout, self.formula = table, table.layout, formula
        self.reading, self.timing, self.weights = reading, timing, weights
        self._changes = _earlier_changes(table, timing)
        added = {name: values for each in self._changes for name, values in each.items()}
        if clash := [name for name in added if name in table.frame.columns]:
            raise DataError(f"history= adds the column {clash[0]!r}. Rename the one in the data.")
        self._evaluate = Evaluator(reading.engine, table.frame.assign(**added))
        self._lost: dict[str, Mask] = defaultdict(lambda: np.zeros(len(table.rows), dtype=bool))
        self._lost_cells = Counter[str]()
        self.lacked: dict[str, None] = {}  # the terms that some unit lacked, in order
        self.n_filled = 0

    @property
    def left_out(self) -> dict[str, int]:
        counts = {why: int(lost.sum()) for why, lost in self._lost.items()} | self._lost_cells
        return {why: counts[why] for why in REASONS if counts.get(why)}

    def matches(self, subgroups: Levels, plan: Plan, monitor: Monitor) -> list[CohortMatch]:
        layout, is_dated = self.layout, self.table.is_dated
        adopts = layout.adoption < len(layout.periods)
        is_early = adopts & (layout.adoption <= self.timing.anticipation)
        self._lost["start"], self._lost["undated"] = is_early, adopts & ~is_early & ~is_dated
        is_member = adopts & ~is_early & is_dated
        if not is_member.any():
            raise self._no_cohort(adopts)
        found, refused = [], {}
        for code, level in enumerate(subgroups.labels):
            inside = subgroups.codes == code
            for cohort in np.unique(layout.adoption[is_member & inside]).tolist():
                name = layout.period_name(cohort) + (f" in {level}" if level else "")
                monitor.prefix = f"cohort {name}, "
                members = is_member & inside & (layout.adoption == cohort)
                try:
                    for periods, history, units, study in self._studies(cohort, members, inside):
                        match = solve(problem_of(study, plan), monitor)
                        found.append(CohortMatch(level, cohort, periods, history, units, match))
                except (InfeasibleError, SolverError) as error:
                    refused[name] = error
        if refused:
            raise _outside(refused, plan)
        estimated = {each.subgroup for each in found if max(each.periods) >= each.cohort}
        if not estimated:
            raise self._no_cell()
        self._lost["subgroup"] = ~np.isin(subgroups.labels, list(estimated))[subgroups.codes]
        return found

    def _studies(
        self, cohort: int, members: Mask, inside: Mask
    ) -> Iterator[tuple[list[int], int, Ints, Study]]:
        """Give a study for each set of periods that have the same units."""
        layout, timing, base = self.layout, self.timing, self.timing.base(cohort)
        periods = timing.periods(cohort, len(layout.periods))
        self._lost["unseen"] |= members & ~layout.is_seen[:, base]

        def seen_in(period: int) -> Mask:
            others = inside & timing.may_compare(layout, cohort, period)
            return (members | others) & layout.is_seen[:, period]

        present = seen_in(base)
        rows = self.table.rows[:, base]
        if (unknown := present & np.isnan(self.weights[rows])).any():
            raise DataError(
                f"The sampling weights {self.reading.sampling_weights!r} are missing for "
                f"{unknown.sum():,} units in {layout.period_name(base)}, a base period. Correct "
                "them, or give those rows a weight of 0 to leave them out."
            )
        self._lost["weightless"] |= present & (self.weights[rows] == 0)
        present &= self.weights[rows] > 0
        history = self._history_of(rows[members & present])
        formula = self._with_history(history)
        usable = self._with_terms(formula, present, rows)
        alike: dict[bytes, list[int]] = defaultdict(list)
        for period in periods:
            seen = seen_in(period)
            if why := self._obstacle(present & seen, members):
                self._lost_cells[why] += 1
            elif self._obstacle(usable & seen, members):
                raise self._emptied(cohort, period, present & seen & ~usable)
            else:
                alike[(usable & seen).tobytes()].append(period)
        if not alike:
            return
        each = [np.frombuffer(key, dtype=bool) for key in alike]
        units, study = self._study(formula, np.any(each, axis=0), members, rows)
        for own, periods in zip(each, alike.values(), strict=True):
            kept = own[units]
            yield periods, history, units[kept], study if kept.all() else _narrowed(study, kept)

    def _obstacle(self, units: Mask, members: Mask) -> str | None:
        if not (units & members).any():
            return "members"
        clusters = self.layout.cluster_codes[units & ~members]
        return None if len(clusters) and np.ptp(clusters) else "comparison"

    def _history_of(self, rows: Ints) -> int:
        """Count the earlier changes that some unit of a cohort has."""
        has_all = np.ones(len(rows), dtype=bool)
        for n, changes in enumerate(self._changes):
            has_all &= ~np.isnan(next(iter(changes.values()))[rows])
            if not has_all.any():
                return n
        return len(self._changes)

    def _with_history(self, history: int) -> Formula:
        names = [name for changes in self._changes[:history] for name in changes]
        added = [Term(name, (Expression.of_column(name),)) for name in names]
        return replace(self.formula, terms=[*self.formula.terms, *added])

    def _with_terms(self, formula: Formula, units: Mask, rows: Ints) -> Mask:
        """Apply the policy on missing values to some units, in their `rows` of one period."""
        groupings = map(Expression.of_column, [*self.reading.fine, *self.reading.exact])
        gaps = missing.find_gaps([*factors_of(formula.all_terms), *groupings], self._evaluate)
        gaps = {name: gap[rows] & units for name, gap in gaps.items() if gap[rows][units].any()}
        lacking = missing.any_gap(gaps.values(), len(units))
        self.lacked |= dict.fromkeys(gaps)
        if gaps and self.reading.missing == "raise":
            raise DataError(
                f"{listing(gaps)} is missing for {lacking.sum():,} units in a base period. Fill it "
                "in, or pass missing='drop' or missing='indicator'."
            )
        if self.reading.missing == "indicator":
            self._lost["filled"] |= lacking
            self.n_filled = int(self._lost["filled"].sum())
            # A term that no unit has cannot be filled in.
            return units & (not any((gap == units).all() for gap in gaps.values()))
        self._lost["covariate"] |= lacking
        return units & ~lacking

    def _study(
        self, formula: Formula, chosen: Mask, members: Mask, rows: Ints
    ) -> tuple[Ints, Study]:
        """Read the terms of the `chosen` units, who come in the order of their rows."""
        kept = np.zeros(len(self.weights), dtype=bool)
        kept[rows[chosen]] = True
        units, reading = self.table.unit_of_row[kept], self.reading
        arms = Treatment(self.layout.treatment, (~members[units]).astype(np.int64), ["1", "0"], 0)
        named = [*covariates_of(factors_of(formula.all_terms)), *reading.fine, *reading.exact]
        variables = list(dict.fromkeys(named))
        study = study_of(formula, self._evaluate, replace(reading, by=None), kept, arms, variables)
        return units, replace(
            study,
            data=study.data.set_axis(self.layout.units[units].rename(None)),
            used=np.ones(len(units), dtype=bool),
            unit_weights=self.weights[kept],
            weights_name=reading.sampling_weights,
        )

    def _emptied(self, cohort: int, period: int, lacking: Mask) -> DataError:
        name, base = self.layout.period_name, self.timing.base(cohort)
        units = [str(unit) for unit in self.layout.units[lacking]]
        message = (
            f"Cohort {name(cohort)} cannot be compared in {name(period)}, since too many units "
            f"lack {listing(self.lacked)} in its base period, {name(base)}: {listing(units)}. "
            "Fill it in, as from an earlier period; leave the term out; or drop the rows that "
            "lack it, which leaves those units out of the cohort's match."
        )
        if self.reading.missing != "indicator":
            message += " If some units have it in that period, missing='indicator' keeps them all."
        return DataError(message)

    def _no_cohort(self, adopts: Mask) -> DataError:
        layout = self.layout
        fault = "No unit adopts the treatment" if not adopts.any() else "No treated unit has a base"
        return DataError(
            f"{fault} between {layout.period_name(0)} and {layout.period_name(-1)}. Check that "
            f"{layout.treatment!r} is 0/1 or holds dates like those of {layout.time!r}, and that "
            "some unit is seen before its adoption and any anticipation."
        )

    def _no_cell(self) -> DataError:
        layout, window = self.layout, self.timing.window
        first = layout.adoption[layout.adoption > self.timing.anticipation].min()
        if window and window[0] > (last := len(layout.periods) - 1 - first):
            return DataError(
                f"window= starts at event time {window[0]}, and the panel ends at {last}. Event "
                "time counts the periods since adoption."
            )
        why = "; ".join(f"{n:,} {REASONS[key]}" for key, n in self.left_out.items())
        remedy = "An event study needs units that are still untreated after others have adopted."
        if self.timing.comparison == "never":
            remedy = "If no unit is never treated, pass comparison='not_yet'."
        return DataError(f"No effect after adoption can be estimated: {why}. {remedy}")


def _narrowed(study: Study, kept: Mask) -> Study:
    part = study.only(kept)
    return replace(part, used=np.ones(len(part.data), dtype=bool))


def _earlier_changes(table: LongTable, timing: Timing) -> list[dict[str, Floats]]:
    """Give each row the outcomes' latest change, the one before that, and so on."""
    layout, found = table.layout, []
    changes = np.diff(layout.values, axis=1, prepend=np.nan)
    for lag in range(min(timing.history, len(layout.periods) - 2)):
        by_row = np.full((len(table.frame), len(layout.outcomes)), np.nan)
        rows = table.rows[:, lag:]
        by_row[rows[rows >= 0]] = changes[:, : rows.shape[1]][rows >= 0]
        event = -1 - timing.anticipation - lag
        names = [f"change in {outcome} at event {event}" for outcome in layout.outcomes]
        found.append(dict(zip(names, by_row.T, strict=True)))
    return found


def _outside(refused: dict[str, InfeasibleError | SolverError], plan: Plan) -> InfeasibleError:
    """Name every cohort that has no match, and say why of the first."""
    name, error = next(iter(refused.items()))
    reason = str(error).partition("What to try")[0].strip()
    remedy = "Use tol='soft', which balances as closely as the data allows, or fewer terms"
    if plan.tol == "soft":
        remedy = "Loosen or leave out the constraints that are not soft"
    if "method='cardinality'" in reason or "Lower ratio" in reason:  # No tolerance adds units.
        reason = reason.rpartition(". ")[0] + "."
        remedy = "Merge the levels of any exact= or fine= factor, or lower any whole ratio"
    several = len(refused) > 1
    return InfeasibleError(
        f"Cohort{'s' * several} {listing(refused, most=len(refused))} cannot be matched, since "
        f"{'they lie' if several else 'it lies'} outside the comparison units, or too near their "
        f"edge.\nFor {name}: {reason}\nWhat to try: {remedy}. Or drop the units of "
        f"{'those cohorts' if several else 'that cohort'}.",
        getattr(error, "smallest_tol", np.nan),
        getattr(error, "terms", ()),
    )
