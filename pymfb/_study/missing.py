"""Missing values: which rows go, and what is said about them."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError
from pymfb._base.matrix import Mask
from pymfb._base.words import Words, joined, say, variable
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression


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
) -> tuple[Mask, list[Words]]:
    """Apply the policy on missing values to the `eligible` rows, and say what it did."""
    n, notes = len(frame), []
    unknown = ~any_gap(arms.values(), n)
    empty = empty_rows(frame, unknown)
    if empty.any():
        notes.append(say("We skipped {n:,} wholly empty rows.", n=empty.sum()))

    def by_arm(rows: Mask) -> dict[str, int]:
        return {arm: int((rows & own).sum()) for arm, own in {**arms, "": unknown}.items()}

    def described(rows: Mask) -> Words:
        return describe_counts({name: by_arm(gap & rows) for name, gap in gaps.items()})

    lost = any_gap((essential if policy == "indicator" else gaps).values(), n) & ~empty & eligible
    if lost.any():
        emptied = [arm for arm in arms if not (arms[arm] & ~lost).any()]
        if emptied and policy != "raise":
            raise DataError(
                f"Every {emptied[0]} unit has a missing value: {described(lost)}. Leave out the "
                "column at fault, or pass missing='indicator' if it is a covariate."
            )
        n_given = int((eligible & ~empty).sum())
        report_lost(
            by_arm(lost), n_given, described(lost), tuple(gaps), policy, list(essential), frame
        )
    kept = eligible & ~(lost | empty)
    return kept, notes + filled_notes(described(kept))


def report_weightless(weightless: int, n: int) -> None:
    if weightless:
        finding = say(
            "We left out {some:,} of {n:,} rows whose sampling weight is zero.",
            some=weightless,
            n=n,
        )
        warn(Caution("zero_weights", finding, "Check that they are meant to have none."))


def report_lost(
    lost: Mapping[str, int],
    n: int,
    detail: Words,
    names: tuple[str, ...],
    policy: str,
    essential: list[str],
    frame: pd.DataFrame | None = None,
) -> None:
    """Warn of the rows `lost` in each arm, of which one without a name is unknown, or refuse."""
    what = say("{lost:,} of {n:,} rows", lost=sum(lost.values()), n=n)
    if policy == "raise":
        raise DataError(
            f"There are missing values in {what}: {detail}. Fill them in, or pass "
            "missing='drop' or missing='indicator'."
        )
    finding = say(
        "We dropped {rows} ({by_arm}) that had missing values", rows=what, by_arm=_by_arm(lost)
    )
    finding += " of " + variable(names[0]) + "." if len(names) == 1 else ": " + detail + "."
    advice = "missing='indicator' keeps rows that lack only covariates."
    if policy == "indicator" or set(names) <= set(essential):
        advice = "They lack an outcome or the treatment, so check if they differ from the rest."
    if frame is not None and _any_is_text(frame, names):
        advice += (
            " If pandas took a level such as 'None' or 'NA' for missing, read the file with "
            "keep_default_na=False, na_values=['']."
        )
    warn(Caution("dropped_rows", finding, advice, names))


def _any_is_text(frame: pd.DataFrame, names: tuple[str, ...]) -> bool:
    kinds = [kind for name, kind in frame.dtypes.items() if str(name) in names]
    return any(kind.kind == "O" for kind in kinds)


def filled_notes(detail: Words) -> list[Words]:
    note = say(
        "We kept rows with missing values of covariates: {detail}. We filled missing numbers with "
        "the median, and balanced the missingness as a further indicator or level.",
        detail=detail,
    )
    return [note] if detail else []


def empty_rows(frame: pd.DataFrame, suspects: Mask) -> Mask:
    """Find which of the suspect rows hold nothing in any column, as a spreadsheet's last do."""
    rows = np.flatnonzero(suspects)
    cells = frame.iloc[rows].astype(object)
    blank = cells.isna() | cells.map(lambda value: isinstance(value, str) and not value.strip())
    empty = np.zeros(len(frame), dtype=bool)
    empty[rows] = blank.to_numpy(dtype=bool).all(axis=1)
    return empty


def describe_counts(gaps: Mapping[str, Mapping[str, int]]) -> Words:
    """Put into words the numbers of missing values, by column and arm."""
    parts = []
    for name, counts in gaps.items():
        if total := sum(counts.values()):
            parts.append(
                say(
                    "{total:,} in {name} ({by_arm})",
                    total=total,
                    name=variable(name),
                    by_arm=_by_arm(counts),
                )
            )
    return joined(parts, "; ")


def _by_arm(counts: Mapping[str, int]) -> Words:
    if not any(n for arm, n in counts.items() if arm):
        return say("all of unknown arm")
    told = {arm or "of unknown arm": n for arm, n in counts.items() if arm or n}
    return joined(say("{n:,} {arm}", n=n, arm=arm) for arm, n in told.items())
