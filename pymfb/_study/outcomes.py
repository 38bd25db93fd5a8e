"""Outcomes and cluster labels, read only after the match is made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymfb._errors import DataError, FormulaError, listing
from pymfb._matrix import Floats, Ints, Mask
from pymfb._study import missing
from pymfb._study.columns import clean, find, is_missing, refuse_disguised_numbers
from pymfb._study.evaluate import Evaluator, Levels
from pymfb._study.formula import Expression, check_apart, parse_outcomes
from pymfb._study.matrices import as_frame
from pymfb._study.study import Study


@dataclass(frozen=True)
class Outcomes:
    """Values of shape (n, m), NaN where unknown."""

    names: list[str]
    values: Floats


def evaluate_outcomes(expressions: list[Expression], frame: pd.DataFrame, engine: str) -> Outcomes:
    evaluate = Evaluator(engine, frame)
    values = np.full((len(frame), len(expressions)), np.nan)
    for k, outcome in enumerate(expressions):
        columns = {
            name: _numeric_if_possible(find(frame, name), name) for name in outcome.variables
        }
        known = ~missing.any_gap(missing.find_gaps(columns), outcome.variables, len(frame))
        value = evaluate(outcome, {name: column[known] for name, column in columns.items()})
        if isinstance(value, Levels):
            text = pd.Categorical.from_codes(value.codes, pd.Index(value.labels))
            refuse_disguised_numbers(text, outcome.name)
            remedy = "Clean its values, and recode them as numbers."
            if len(value.labels) == 2:
                remedy = f"For a 0/1 outcome write I({outcome.name} == {value.labels[1]!r})."
            raise DataError(
                f"The outcome {outcome.name!r} is text ({listing(value.labels, 5)}), and must be "
                f"a number. {remedy}"
            )
        if value.values.shape[1] > 1:
            raise FormulaError(f"The outcome {outcome.name} gives several columns. Join with '+'.")
        values[known, k] = value.values[:, 0]
    return Outcomes([outcome.name for outcome in expressions], values)


def read_outcomes(outcome: Any, study: Study) -> Outcomes:
    """Read outcomes given as text, as a list of texts, or as values."""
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
    check_apart(named, taken, "outcome")
    return evaluate_outcomes(expressions, frame, study.engine)


def require_known(outcomes: Outcomes, matched: Mask) -> None:
    for name, values in zip(outcomes.names, outcomes.values.T, strict=True):
        if n := int(np.isnan(values[matched]).sum()):
            raise DataError(
                f"The outcome {name!r} is missing for {n:,} matched units, and leaving them out "
                "would break the balance. Drop those rows and match again; mfb() does so when "
                "the outcome is in its formula."
            )


def read_groups(groups: Any, study: Study) -> Ints:
    """Code the clusters, given as a column's name or as values."""
    if isinstance(groups, str):
        series = find(study.data, groups)
    else:
        frame = aligned(groups, study, "groups", "groups")
        if frame.shape[1] != 1:
            raise DataError("groups must be one column. Combine the columns into one label.")
        series = frame.iloc[:, 0]
    labels = clean(series, "groups")
    if n := int(is_missing(labels).sum()):
        raise DataError(
            f"The cluster column {series.name!r} is missing in {n:,} of the rows used. Give each "
            "a cluster, or drop those rows before matching."
        )
    return Levels.of(labels).codes


def _numeric_if_possible(series: pd.Series, name: str) -> Floats | pd.Categorical:
    is_factor = isinstance(series.dtype, pd.CategoricalDtype)
    return clean(series.astype(object) if is_factor else series, name)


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
