"""Outcomes and cluster labels for the rows of a study."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymfb._cautions import Caution, warn
from pymfb._errors import DataError, FormulaError, OptionError, listing
from pymfb._formula import dates
from pymfb._formula.columns import Levels, clean, find, is_missing, label
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression, Formula, check_apart, parse_outcomes
from pymfb._formula.syntax import has_dot, quote
from pymfb._formula.text import refuse_disguised_numbers
from pymfb._matrix import Floats, Ints, Mask
from pymfb._options import Inference
from pymfb._study import missing
from pymfb._study.followup import Followup
from pymfb._study.matrices import as_frame
from pymfb._study.study import Study

_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


@dataclass(frozen=True)
class Outcomes:
    """Values of shape (n, m), NaN where unknown. A censored outcome also has a follow-up."""

    names: list[str]
    values: Floats
    followups: dict[str, Followup] = field(default_factory=dict)

    @property
    def censored(self) -> dict[int, str]:
        return {self.names.index(name): name for name in self.followups}

    def only(self, rows: Mask | slice) -> Outcomes:
        followups = {name: each.only(rows) for name, each in self.followups.items()}
        return Outcomes(self.names, self.values[rows], followups)

    def one(self, k: int) -> Outcomes:
        own = {name: each for name, each in self.followups.items() if name == self.names[k]}
        return Outcomes([self.names[k]], self.values[:, [k]], own)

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
        return replace(self, followups=followups)


def evaluate_outcomes(expressions: list[Expression], evaluate: Evaluator, rows: Mask) -> Outcomes:
    missing.find_gaps(expressions, evaluate)
    values, followups = np.empty((int(rows.sum()), len(expressions))), {}
    for k, outcome in enumerate(expressions):
        if outcome.parts:
            followups[outcome.name] = _followup(outcome, evaluate, rows)
            values[:, k] = followups[outcome.name].time
        else:
            values[:, k] = outcome_column(outcome, evaluate, rows)
    return Outcomes([outcome.name for outcome in expressions], values, followups)


def outcome_column(outcome: Expression, evaluate: Evaluator, rows: Mask) -> Floats:
    value = evaluate(outcome, rows)
    if len(value.suffixes) > 1:
        raise FormulaError(f"The outcome {outcome.name} gives several columns. Join with '+'.")
    column = value.column
    numbers = _numbers(column, outcome.name) if isinstance(column, pd.Categorical) else column
    return np.where(value.gap, np.nan, numbers.ravel())


def _followup(outcome: Expression, evaluate: Evaluator, rows: Mask) -> Followup:
    time, event = outcome.parts
    if dates.kind_of(evaluate(time, rows).original) in ("date", "period"):
        raise DataError(
            f"The time of {outcome.name} is a date, and must be a length of time. Take the start "
            "from it, as in Surv(end - start, event)."
        )
    times = np.full(len(rows), np.nan)
    times[rows] = outcome_column(time, evaluate, rows)
    codes = outcome_column(event, evaluate, np.ones(len(rows), dtype=bool))
    return Followup.of(outcome.name, times, codes, outcome.variables).only(rows)


def _numbers(column: pd.Categorical, name: str) -> Floats:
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
                remedy = f"For a 0/1 outcome write I({name} == {labels[1]!r})."
            raise DataError(
                f"The outcome {name!r} is text ({listing(labels, 5)}), and must be a number. "
                f"{remedy}"
            )
    if np.isinf(levels).any():
        raise DataError(f"The outcome {name!r} is infinite in some rows. Correct or remove them.")
    return np.append(levels, np.nan)[column.codes]


def read_outcomes(outcome: Any, study: Study, apart: bool = True) -> Outcomes:
    """Read outcomes from text, a list of texts, or values. If `apart`, none is a covariate."""
    texts = [outcome] if isinstance(outcome, str) else outcome
    taken = [*study.variables, study.treatment.name]
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        frame = study.data
        named = [part for text in texts for part in parse_outcomes(text, frame)]
        expressions = list({part.name: part for part in named}.values())
    else:
        frame = aligned(outcome, study, "outcome", "y")
        expressions = [Expression.of_column(str(name)) for name in frame.columns]
        named = expressions if isinstance(outcome, pd.Series | pd.DataFrame) else []
    check_apart(named if apart else [], taken, "outcome")
    return evaluate_outcomes(
        expressions, Evaluator(study.engine, frame), np.ones(len(frame), dtype=bool)
    )


def require_known(outcomes: Outcomes, matched: Mask) -> None:
    for name, values in zip(outcomes.names, outcomes.values.T, strict=True):
        if n := int(np.isnan(values[matched]).sum()):
            raise DataError(
                f"The outcome {name!r} is missing for {n:,} matched units, and leaving them out "
                "would break the balance. Drop those rows and match again; mfb() does so when "
                "the outcome is in its formula."
            )


def group_columns(groups: Any, frame: pd.DataFrame) -> list[str]:
    """Name the columns that `groups` crosses, as in "stratum:psu". Values name none."""
    if not isinstance(groups, str):
        return []
    is_one = groups in [*map(str, frame.columns), *frame.index.names]
    return [groups] if is_one else [name.strip(" `") for name in groups.split(":")]


def mind_clusters(formula: Formula, groups: list[str], study: Study) -> list[str]:
    """Warn of cluster columns that a bundle's ``.`` passed over, or if it is harmless, note it."""
    dotted = [bundle.name for bundle in formula.bundles if has_dot(bundle.name)]
    notes = []
    for name in groups:
        removed = re.compile(rf"-\s*`?{re.escape(name)}(?!\w)")
        if name in study.variables or all(map(removed.search, dotted)):
            continue
        finding = f"The cluster column {name} was not among the covariates"
        clusters = read_groups(name, study)
        if pd.Series(study.treatment.codes).groupby(clusters).nunique().max() == 1:
            notes.append(f"{finding}, and each of its clusters lies in one arm.")
            continue
        advice = (
            f"If it could confound, add C({quote(name)}) to the formula. If not, write "
            f"'. - {quote(name)}' inside the brackets."
        )
        finding += ", so differences between its clusters were not balanced."
        warn(Caution("clusters_left_out", finding, advice, (name,)))
    return notes


def read_groups(groups: Any, study: Study) -> Ints:
    """Code the clusters, given by name or as values."""
    columns = [find(study.data, name) for name in group_columns(groups, study.data)]
    if not columns:
        frame = aligned(groups, study, "groups", "groups")
        if frame.shape[1] != 1:
            raise DataError("groups must be one column. To cross two, name them as 'stratum:psu'.")
        columns = [frame.iloc[:, 0]]
    factors = []
    for series in columns:
        labels = clean(series, "groups")
        if n := int(is_missing(labels).sum()):
            raise DataError(
                f"The cluster column {series.name!r} is missing in {n:,} of the rows used. Give "
                "each a cluster, or drop those rows before matching."
            )
        factors.append(Levels.of(labels))
    return Levels.crossed(factors, ":").codes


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
