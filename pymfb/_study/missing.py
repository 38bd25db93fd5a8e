"""Missing values: which rows go, what is said about them, and how the rest are filled."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymfb._errors import DataError
from pymfb._matrix import Mask
from pymfb._study.columns import Column, is_missing


def find_gaps(columns: Mapping[str, Column], what: str = "data") -> dict[str, Mask]:
    """Mark the missing values of each column that has any."""
    gaps = {name: gap for name, column in columns.items() if (gap := is_missing(column)).any()}
    for name, gap in gaps.items():
        if gap.all():
            raise DataError(f"Column {name!r} of the {what} has no values at all. Leave it out.")
    return gaps


def any_gap(gaps: Mapping[str, Mask], names: list[str], n: int) -> Mask:
    return np.any([np.zeros(n, dtype=bool), *(gaps[name] for name in names if name in gaps)], 0)


def empty_rows(frame: pd.DataFrame, suspects: Mask) -> Mask:
    """Find which of the suspect rows hold nothing in any column, as a spreadsheet's last do."""
    rows = np.flatnonzero(suspects)
    cells = frame.iloc[rows].astype(object)
    blank = cells.isna() | cells.map(lambda value: isinstance(value, str) and not value.strip())
    empty = np.zeros(len(frame), dtype=bool)
    empty[rows] = blank.to_numpy(dtype=bool).all(axis=1)
    return empty


def describe(gaps: Mapping[str, Mask], rows: Mask, arms: Mapping[str, Mask]) -> str:
    """Count the missing values among `rows`, by column and arm."""
    parts = []
    for name, gap in gaps.items():
        counts = [(int((gap & rows & members).sum()), arm) for arm, members in arms.items()]
        if total := sum(count for count, _ in counts):
            shown = [f"{c:,} {arm}" for i, (c, arm) in enumerate(counts) if c or i < 2]
            parts.append(f"{name}: {total:,} ({', '.join(shown)})")
    return "; ".join(parts)


def fill(column: Column, gap: Mask) -> Column:
    """Put a middling observed value in the gaps, so that every transform stays defined."""
    if gap.all():
        raise DataError("A covariate is missing in every row that is left. Leave it out.")
    filled = column.copy()
    if isinstance(column, pd.Categorical):
        filled[gap] = column.categories[np.bincount(column.codes[~gap]).argmax()]
    else:
        filled[gap] = np.quantile(column[~gap], 0.5, method="lower")
    return filled
