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
            raise DataError(
                f"The outcome {outcome.name!r} is text ({listing(value.labels, 3)}), and must be "
                f"a number. For a yes-or-no outcome write I({outcome.name} == "
                f"{value.labels[-1]!r})."
            )
        if value.values.shape[1] > 1:
            raise FormulaError(f"The outcome {outcome.name} gives several columns. Join with '+'.")
        values[known, k] = value.values[:, 0]
    return Outcomes([outcome.name for outcome in expressions], values)


def read_outcomes(outcome: Any, study: Study) -> Outcomes:
    """Read outcomes given as text, as a list of texts, or as values."""
    texts = [outcome] if isinstance(outcome, str) else outcome
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        expressions = [part for text in texts for part in parse_outcomes(text, study.data)]
        check_apart(expressions, [*study.variables, study.treatment.name], "outcome")
        return evaluate_outcomes(expressions, study.data, study.engine)
    frame = aligned(outcome, study, "outcome", "y")
    expressions = [Expression.of_column(str(name)) for name in frame.columns]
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
    """Number the clusters, given as a column's name or as values."""
    if isinstance(groups, str):
        series = find(study.data, groups)
    else:
        frame = aligned(groups, study, "groups", "groups")
        if frame.shape[1] != 1:
            raise DataError("groups must be one column. Combine the columns into one label.")
        series = frame.iloc[:, 0]
    if n := int(is_missing(clean(series, "groups")).sum()):
        raise DataError(
            f"The cluster column {series.name!r} is missing in {n:,} of the rows used. Give each "
            "a cluster, or drop those rows before matching."
        )
    return pd.factorize(series)[0].astype(np.int64)


def _numeric_if_possible(series: pd.Series, name: str) -> Floats | pd.Categorical:
    is_factor = isinstance(series.dtype, pd.CategoricalDtype)
    return clean(series.astype(object) if is_factor else series, name)


def aligned(values: Any, study: Study, what: str, name: str) -> pd.DataFrame:
    """Line values up with the rows used: by label if they have labels, else by position."""
    index = study.data.index
    if isinstance(values, pd.Series):
        values = values.to_frame(name if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        if values.index.equals(index):
            return values
        if values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        if len(values) == len(study.used) and values.index[study.used].equals(index):
            return values[study.used]
    elif np.ndim(values) in (1, 2) and len(values) in (len(index), len(study.used)):
        array = np.asarray(values)
        frame = pd.DataFrame(array if len(array) == len(index) else array[study.used], index=index)
        m = frame.shape[1]
        return frame.set_axis([name] if m == 1 else [f"{name}{k + 1}" for k in range(m)], axis=1)
    raise DataError(
        f"The {what} must be a column's name, or have one value for each of the {len(index):,} "
        "rows used, in their order or under their index labels."
    )
