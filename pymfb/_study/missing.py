"""Missing values: which rows go, and what is said about them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pymfb._cautions import Caution, warn
from pymfb._errors import DataError
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression
from pymfb._matrix import Mask


def find_gaps(expressions: Iterable[Expression], evaluate: Evaluator) -> dict[str, Mask]:
    """Mark the missing values of each column, or expression, that has any."""
    gaps = {name: gap for each in expressions for name, gap in evaluate.gaps(each).items()}
    for name, gap in gaps.items():
        if gap.all():
            raise DataError(f"Column {name!r} of the data has no values at all. Leave it out.")
    return gaps


def any_gap(gaps: Iterable[Mask], n: int) -> Mask:
    return np.any([np.zeros(n, dtype=bool), *gaps], axis=0)


def settle_rows(
    frame: pd.DataFrame,
    gaps: Mapping[str, Mask],
    essential: Mapping[str, Mask],
    arms: Mapping[str, Mask],
    eligible: Mask,
    policy: str,
) -> tuple[Mask, list[str]]:
    """Apply the policy on missing values to the `eligible` rows, and say what it did."""
    n, notes = len(frame), []
    empty = empty_rows(frame, ~any_gap(arms.values(), n))
    if empty.any():
        notes.append(f"Skipped {empty.sum():,} wholly empty rows.")
    lost = any_gap((essential if policy == "indicator" else gaps).values(), n) & ~empty & eligible
    if lost.any():
        by_arm = ", ".join(f"{(lost & members).sum():,} {arm}" for arm, members in arms.items())
        detail = _describe(gaps, lost, arms)
        what = f"{lost.sum():,} of {(eligible & ~empty).sum():,} rows"
        if policy == "raise":
            raise DataError(
                f"There are missing values in {what}: {detail}. Fill them in, or pass "
                "missing='drop' or missing='indicator'."
            )
        emptied = [arm for arm in arms if not (arms[arm] & ~lost).any()]
        if emptied:
            raise DataError(
                f"Every {emptied[0]} unit has a missing value: {detail}. Leave out the column at "
                "fault, or pass missing='indicator' if it is a covariate."
            )
        finding = f"Dropped {what} ({by_arm}) for missing values. Missing in {detail}."
        advice = "missing='indicator' keeps rows that lack only covariates."
        warn(Caution("dropped_rows", finding, advice, tuple(gaps)))
    kept = eligible & ~(lost | empty)
    if filled := _describe(gaps, kept, arms):
        notes.append(f"Kept rows with missing covariates, and balanced the missingness: {filled}.")
    return kept, notes


def empty_rows(frame: pd.DataFrame, suspects: Mask) -> Mask:
    """Find which of the suspect rows hold nothing in any column, as a spreadsheet's last do."""
    rows = np.flatnonzero(suspects)
    cells = frame.iloc[rows].astype(object)
    blank = cells.isna() | cells.map(lambda value: isinstance(value, str) and not value.strip())
    empty = np.zeros(len(frame), dtype=bool)
    empty[rows] = blank.to_numpy(dtype=bool).all(axis=1)
    return empty


def _describe(gaps: Mapping[str, Mask], rows: Mask, arms: Mapping[str, Mask]) -> str:
    """Count the missing values among `rows`, by column and arm."""
    parts = []
    for name, gap in gaps.items():
        if total := int((gap & rows).sum()):
            counts = {arm: int((gap & rows & members).sum()) for arm, members in arms.items()}
            shown = [f"{count:,} {arm}" for arm, count in counts.items()]
            if unknown := total - sum(counts.values()):
                shown.append(f"{unknown:,} of unknown arm")
            parts.append(f"{name}: {total:,} ({', '.join(shown)})")
    return "; ".join(parts)
