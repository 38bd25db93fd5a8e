"""Sampling weights: how many of the population each row stands for."""

from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats
from pymfb._formula.columns import find, native
from pymfb._formula.operators import as_numbers
from pymfb._study import missing
from pymfb._study.matrices import as_frame


def read_weights(given: Any, frame: pd.DataFrame, kind: str = "sampling") -> tuple[str, Floats]:
    """Give the weights' name, and one for each row. A wholly empty row gets NaN."""
    where = "data" if kind == "sampling" else kind
    column = (
        find(frame, given, where)
        if isinstance(given, str)
        else lined_up(given, frame, f"{kind}_weights")
    )
    weights = checked_weights(column, frame, kind)
    if not (weights > 0).any():
        raise DataError(f"The {kind} weights {str(column.name)!r} are all zero. Check the column.")
    return str(column.name), weights


def checked_weights(column: pd.Series, frame: pd.DataFrame, kind: str = "sampling") -> Floats:
    name, numbers = str(column.name), as_numbers(native(column))
    if numbers.dtype != np.float64 or column.dtype.kind in "Mm":
        raise DataError(f"The {kind} weights {name!r} are not numbers. Convert them.")
    weights = numbers.to_numpy(copy=True)
    unknown = np.isnan(weights)
    faults = {
        "missing": unknown & ~missing.empty_rows(frame, unknown),
        "infinite": np.isinf(weights),
        "negative": weights < 0,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise DataError(
                f"The {kind} weights {name!r} are {fault} in {rows.sum():,} rows. Correct them, "
                "or give those rows a weight of 0 to leave them out."
            )
    return weights


def lined_up(values: Any, frame: pd.DataFrame, option: str) -> pd.Series:
    try:
        table = as_frame(values, option)
    except DataError:  # It is no array, and that error speaks of outcomes and bases.
        table = pd.DataFrame()
    if isinstance(values, pd.Series | pd.DataFrame) and not table.index.equals(frame.index):
        fits = table.index.is_unique and frame.index.isin(table.index).all()
        table = table.reindex(frame.index) if fits else table[:0]
    if table.shape != (len(frame), 1):
        raise DataError(
            f"{option} must be a column's name, or have one value for each of the "
            f"{len(frame):,} rows, in their order or under their index labels."
        )
    return table.iloc[:, 0]
