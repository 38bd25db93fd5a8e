"""Outcomes and cluster labels for the rows of a study."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, FormulaError, OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.options import Inference
from pymfb._base.words import Words, say, variable
from pymfb._formula import dates
from pymfb._formula.columns import Levels, categories, clean, find, is_missing, label, native
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import (
    Expression,
    Formula,
    check_any_unbalanced,
    check_apart,
    parse_outcomes,
)
from pymfb._formula.syntax import has_dot, quote
from pymfb._formula.text import refuse_disguised_numbers
from pymfb._study import missing
from pymfb._study.coding import Coded, Role, suspicions
from pymfb._study.followup import Followup
from pymfb._study.matrices import as_frame
from pymfb._study.study import Study
from pymfb._study.ties import without_round_off

_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


@dataclass(frozen=True)
class Outcomes:
    """Values of shape (n, m), NaN where unknown. A censored outcome also has a follow-up.

    The outcomes `in_days` are durations that were counted so. The `cautions` concern their coding.
    """

    names: list[str]
    values: Floats
    followups: dict[str, Followup] = field(default_factory=dict)
    in_days: list[str] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)

    @property
    def censored(self) -> dict[int, str]:
        return {self.names.index(name): name for name in self.followups}

    def only(self, rows: Mask | slice) -> Outcomes:
        followups = {name: each.only(rows) for name, each in self.followups.items()}
        return replace(self, values=self.values[rows], followups=followups)

    def one(self, k: int) -> Outcomes:
        own = {name: each for name, each in self.followups.items() if name == self.names[k]}
        return replace(self, names=[self.names[k]], values=self.values[:, [k]], followups=own)

    def planned(self, study: Study, inference: Inference) -> Outcomes:
        """Give the censored outcomes their horizon and their model of censoring."""
        given = {"horizon": inference.horizon, "censoring": inference.censoring}
        for option, value in given.items():
            if value is not None and not self.followups:
                raise OptionError(
                    f"{option}= applies to a censored outcome, and there is none. Write it as "
                    "Surv(time, event)."
                )
        followups = {name: each.planned(study, **given) for name, each in self.followups.items()}
        in_days = self.in_days
        if dates.kind_of(inference.horizon):  # The times are then taken to be days too.
            in_days = list(dict.fromkeys([*in_days, *followups]))
        return replace(self, followups=followups, in_days=in_days)

    def with_horizons(self, study: Study, rows: Mask) -> Outcomes:
        """Choose the horizons that were not given, from these rows alone."""
        followups = {name: each.with_horizon(study, rows) for name, each in self.followups.items()}
        return replace(self, followups=followups)

    def time_words(self, name: str, time: float) -> str:
        """Write a time of a censored outcome, with its unit if that is known."""
        unit = " day" if time == 1 else " days"
        return f"{time:g}{unit if name in self.in_days else ''}"


def evaluate_outcomes(
    expressions: list[Expression], evaluate: Evaluator, rows: Mask, role: Role | None = None
) -> Outcomes:
    """Read the outcomes in `rows`, or columns that have another `role` and are checked for it."""
    missing.find_gaps(expressions, evaluate)
    values = np.empty((int(rows.sum()), len(expressions)))
    followups, in_days, cautions = {}, [], []
    for k, outcome in enumerate(expressions):
        if outcome.parts:
            followups[outcome.name], found = _followup(outcome, evaluate, rows)
            values[:, k] = followups[outcome.name].time
        else:
            values[:, k] = outcome_column(outcome, evaluate, rows)
            found = suspicions(_coded(outcome, evaluate, rows, role), role) if role else []
        cautions += found
        if _is_in_days(outcome.parts[0] if outcome.parts else outcome, evaluate, rows):
            in_days.append(outcome.name)
    return Outcomes([each.name for each in expressions], values, followups, in_days, cautions)


def outcome_column(
    outcome: Expression, evaluate: Evaluator, rows: Mask, is_event: bool = False
) -> Floats:
    value = evaluate(outcome, rows)
    if len(value.suffixes) > 1:
        raise FormulaError(f"The outcome {outcome.name} gives several columns. Join with '+'.")
    numbers = value.column
    if isinstance(numbers, pd.Categorical):
        numbers = _numbers(numbers, outcome.name, is_event)
    return np.where(value.gap, np.nan, numbers.ravel())


def _followup(
    outcome: Expression, evaluate: Evaluator, rows: Mask
) -> tuple[Followup, list[Caution]]:
    time = _coded(outcome.parts[0], evaluate, rows, "length of time")
    event = _coded(outcome.parts[1], evaluate, rows, "event")
    times = without_round_off(time.values, time.sources.values())
    followup = Followup.of(outcome, times, event.values).only(rows)
    return followup, suspicions(time, "length of time") + suspicions(event, "event")


def _coded(expression: Expression, evaluate: Evaluator, rows: Mask, role: Role) -> Coded:
    """Read a column for its role. An event is read in all rows, since any may show its coding."""
    read = np.ones(len(rows), dtype=bool) if role == "event" else rows
    kind = dates.kind_of(evaluate(expression, rows).original)
    if role == "length of time" and kind in ("date", "period"):
        raise DataError(
            f"{expression.name} is a date, and must be a length of time. Take the start from it, "
            "as in Surv(end - start, event) or rate_ratio('I(end - start)')."
        )
    values = np.full(len(rows), np.nan)
    values[read] = outcome_column(expression, evaluate, read, is_event=role == "event")
    sources = {}
    for name in expression.variables:
        with suppress(DataError):  # A column of lists or of text is no source of numbers.
            sources[name] = outcome_column(Expression.of_column(name), evaluate, read)
    for name, known in sources.items():
        sources[name] = np.full(len(rows), np.nan)
        sources[name][read] = known
    return Coded(expression.name, values, rows, sources)


def _is_in_days(expression: Expression, evaluate: Evaluator, rows: Mask) -> bool:
    """Say if it is a duration that we counted in days. One that the user has scaled is not."""
    is_duration = dates.kind_of(evaluate(expression, rows).original) == "duration"
    if re.fullmatch(r"(I\()?\w+ - \w+\)?", expression.code):  # Periods are subtracted as days.
        ends = (native(find(evaluate.frame, name)) for name in expression.variables)
        is_duration |= all(dates.kind_of(end) == "period" for end in ends)
    return is_duration and not re.search("[*/]", expression.code)


def _numbers(column: pd.Categorical, name: str, is_event: bool) -> Floats:
    """Read categories that are numbers, or that are yes and no."""
    column = column.remove_unused_categories()
    levels = clean(pd.Series(column.categories.astype(object)), name)
    if isinstance(levels, pd.Categorical):
        labels = [label(level) for level in column.categories]
        levels = np.array([_ANSWERS.get(text.strip().casefold(), np.nan) for text in labels])
        if np.isnan(levels).any():
            refuse_disguised_numbers(column, name, may_be_factor=False)
            remedy = "Clean its values, and recode them as numbers."
            if len(labels) == 2:
                one, other = (f"I({quote(name)} == {text!r})" for text in labels)
                meant = "marks the event" if is_event else "is to count as 1"
                remedy = f"Write {one} or {other}, whichever {meant}."
            raise DataError(
                f"The {'event' if is_event else 'outcome'} {name!r} is text "
                f"({listing(labels, 5)}), and must be a number. {remedy}"
            )
    if np.isinf(levels).any():
        raise DataError(f"The outcome {name!r} is infinite in some rows. Correct or remove them.")
    return np.append(levels, np.nan)[column.codes]


def read_outcomes(outcome: Any, study: Study, role: Role | None = None) -> Outcomes:
    """Read outcomes from text, a list of texts, or values; or a column with a `role` beside one."""
    texts = [outcome] if isinstance(outcome, str) else outcome
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        frame = study.data
        named = [part for text in texts for part in parse_outcomes(text, frame)]
        expressions = list({part.name: part for part in named}.values())
    else:
        frame = aligned(outcome, study, "outcome", "y")
        expressions = [Expression.of_column(str(name)) for name in frame.columns]
        named = expressions if isinstance(outcome, pd.Series | pd.DataFrame) else []
    if role != "length of time":  # An exposure may well be a covariate.
        refuse_balanced(named, study)
    everyone = np.ones(len(frame), dtype=bool)
    return evaluate_outcomes(expressions, Evaluator(study.engine, frame), everyone, role)


def refuse_balanced(outcomes: list[Expression], study: Study) -> None:
    """Refuse the treatment as an outcome, and outcomes that are all balanced just as they are."""
    check_apart(outcomes, [study.treatment.name], "outcome")
    check_any_unbalanced(outcomes, study.plain_columns)


def require_known(outcomes: Outcomes, matched: Mask, arms: Ints) -> None:
    for name, values in zip(outcomes.names, outcomes.values.T, strict=True):
        is_unknown = np.isnan(values) & matched
        if not is_unknown.any():
            continue
        remedy = (
            "Drop those rows and match again; mfb() does so when the outcome is in its formula."
        )
        if name in outcomes.followups:
            remedy = (
                "If they were censored, give them the time at which they were last seen, and 0 as "
                f"their event. Otherwise {remedy[0].lower()}{remedy[1:]}"
            )
        elif set(arms[matched]) - set(arms[matched & ~is_unknown]):
            remedy = (
                "They include a whole arm. If a blank means none, as when controls were not asked "
                f"about take-up, write {name}.fillna(0)."
            )
        raise DataError(
            f"{name!r} is missing for {is_unknown.sum():,} matched units, and leaving them out "
            f"would break the balance. {remedy}"
        )


def group_columns(groups: Any, frame: pd.DataFrame) -> list[str]:
    """Name the columns that `groups` crosses, as in "stratum:psu". Values name none."""
    if not isinstance(groups, str):
        return []
    is_one = groups in [*map(str, frame.columns), *frame.index.names]
    return [groups] if is_one else [name.strip(" `") for name in groups.split(":")]


def mind_clusters(formula: Formula, groups: list[str], study: Study) -> list[Words]:
    """Warn of cluster columns that a bundle's ``.`` passed over, or if it is harmless, note it."""
    dotted = [bundle.name for bundle in formula.bundles if has_dot(bundle.name)]
    notes = []
    for name in groups:
        removed = re.compile(rf"-\s*`?{re.escape(name)}(?!\w)")
        if name in study.variables or all(map(removed.search, dotted)):
            continue
        finding = say("The cluster column {name} was not among the covariates", name=variable(name))
        clusters = read_groups(name, study).codes
        if pd.Series(study.treatment.codes).groupby(clusters).nunique().max() == 1:
            notes.append(finding + ", and each of its clusters lies in one arm.")
            continue
        advice = (
            f"If it could confound, add C({quote(name)}) to the formula. If not, write "
            f"'. - {quote(name)}' inside the brackets."
        )
        finding += ", so differences between its clusters were not balanced."
        warn(Caution("clusters_left_out", finding, advice))
    return notes


def read_groups(groups: Any, study: Study) -> Levels:
    """Code the clusters, given by name or as values."""
    columns = [find(study.data, name) for name in group_columns(groups, study.data)]
    if not columns:
        frame = aligned(groups, study, "groups", "groups")
        if frame.shape[1] != 1:
            raise DataError("groups must be one column. To cross two, name them as 'stratum:psu'.")
        columns = [frame.iloc[:, 0]]
    factors = []
    for series in columns:
        labels = categories(series) if dates.kind_of(series) else clean(series, "groups")
        if n := int(is_missing(labels).sum()):
            raise DataError(
                f"The cluster column {series.name!r} is missing in {n:,} of the rows used. Give "
                "each a cluster, or drop those rows before matching."
            )
        factors.append(Levels.of(labels))
    return Levels.crossed(factors, ":")


def aligned(values: Any, study: Study, what: str, name: str) -> pd.DataFrame:
    """Line values up with the rows used: by label if they have labels, else by position."""
    index = study.data.index
    frame = as_frame(values, name)
    if not frame.shape[1]:
        raise DataError(f"The {what} has no columns. Give it at least one.")
    if isinstance(values, pd.Series | pd.DataFrame):
        if frame.index.equals(index):
            return frame
        if frame.index.is_unique and index.isin(frame.index).all():
            return frame.reindex(index)
        if len(frame) == len(study.used) and frame.index[study.used].equals(index):
            return frame[study.used]
    elif len(frame) in (len(index), len(study.used)):
        return (frame if len(frame) == len(index) else frame[study.used]).set_axis(index)
    raise DataError(
        f"The {what} must be a column's name, or have one value for each of the {len(index):,} "
        "rows used, in their order or under their index labels."
    )
