"""Learn from what a user's function does which of its answers for rows with gaps are meant.

An answer is not meant if it changes when a comparison with the gap comes out the other way. Where
the gap could not be watched, it is not meant if a value outside the data gets the same answer, as
under ``np.asarray(x) > 1``.
"""

from collections.abc import Callable, Container, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Mask
from pymfb._formula.operators import gaps_of, safely
from pymfb._formula.watched import Trial, plain

_MOST_COMPARISONS = 12
_FAR = 1e100
_UNSEEN = ("!?", "~?")  # Text that sorts before and after letters and digits.


def try_on_gaps(call: Callable[..., Any], columns: list[Any]) -> tuple[Any, Mask, Mask]:
    """Call a function on whole columns. `call` gives a value for each row, or raises.

    Returns
    -------
    result : Series, array or None
        None if the function is to be called on the complete rows instead.
    missing : array, shape (n,)
        The rows in which the result is missing or not meant.
    refused : array, shape (n,)
        The rows in which it is there, but not meant.
    """
    gaps = [gaps_of(column) for column in columns]
    columns = [_with_nan(column, gap) for column, gap in zip(columns, gaps, strict=True)]
    incomplete = np.any(gaps, axis=0)

    def attempt(given: list[Any]) -> Any:
        try:
            return plain(safely(call, given))
        except MemoryError:
            raise
        except Exception:
            return None

    def watched(trial: Trial) -> Any:
        return attempt(
            [trial.watch(c, k) if isinstance(c, pd.Series) else c for k, c in enumerate(columns)]
        )

    result = watched(first := Trial())
    if result is None:
        return None, incomplete, np.zeros_like(incomplete)
    empty = gaps_of(result)
    missing = empty.copy()
    for contrary in _reversals(len(first.comparisons)):
        missing |= ~_agree(result, watched(Trial(contrary)), incomplete)
        if missing[incomplete].all():
            break
    minded = first.minded - first.escaped
    for k, gap in enumerate(gaps):
        if k not in minded and not missing[gap].all():
            for stand_in in _stand_ins(columns[k], gap):
                other = attempt([*columns[:k], stand_in, *columns[k + 1 :]])
                same = _agree(result, other, gap)
                # Answers that a new level changes are codes, and so is the gap's.
                is_code = columns[k].dtype.kind in "OU" and not same[~incomplete].all()
                missing |= gap if other is None or is_code else gap & same
    # A gap that spoils other rows, as through a mean, is kept from the function. A lag may move it.
    spoils = missing[incomplete].all() and (missing & ~incomplete).any()
    if missing.all() or (spoils and not first.looks_along):
        return None, incomplete, incomplete & ~empty
    return result, missing, missing & ~empty


def _with_nan(column: Any, gap: Mask) -> Any:
    """Write the gaps of numbers and text as NaN, so that their storage makes no difference."""
    if not isinstance(column, pd.Series) or not gap.any():
        return column.copy()
    kind = column.dtype.kind
    if getattr(column.dtype, "na_value", None) is pd.NA and kind in "iufOU":
        plain_type = column.dtype.numpy_dtype if kind == "f" else float if kind in "iu" else object
        column = column.astype(plain_type)
    return column.mask(gap, np.nan) if kind in "OU" else column


def _reversals(n: int) -> Iterator[Container[int]]:
    """Reverse all of `n` comparisons, each alone, and all but each: every way, for up to three."""
    if n:
        yield range(n)
    for k in range(min(n, _MOST_COMPARISONS) if n > 1 else 0):
        yield {k}
        if n > 2:
            yield set(range(n)) - {k}


def _stand_ins(column: Any, gap: Mask) -> Iterator[Any]:
    """Put in a column's gaps values that lie beyond its own, at either end."""
    if not isinstance(column, pd.Series):
        parts = np.asarray(column).reshape(len(gap), -1).T
        for filled in zip(*(_stand_ins(pd.Series(part), gap) for part in parts), strict=True):
            yield np.column_stack(filled).reshape(column.shape)
    elif column.dtype == "category":
        levels = [_UNSEEN[0], *column.cat.categories, _UNSEEN[1]]
        yield from (column.cat.set_categories(levels).mask(gap, value) for value in _UNSEEN)
    elif column.dtype.kind == "f":
        yield from (column.astype(np.float64).mask(gap, value) for value in (-_FAR, _FAR))
    elif column.dtype.kind in "bMm":
        yield from (column.mask(gap, value) for value in (column.min(), column.max()))
    else:
        yield from (column.astype(object).mask(gap, value) for value in _UNSEEN)


def _agree(result: Any, other: Any, at_stake: Mask) -> Mask:
    """Mark the rows in which two results are equal. A failed call spares all but `at_stake`."""
    if other is None or np.shape(other) != np.shape(result):
        return ~at_stake
    one, two = np.asarray(result), np.asarray(other)
    if one.dtype.kind == "O" or two.dtype.kind == "O":
        one, two = (np.where(pd.isna(each), np.nan, each.astype(object)) for each in (one, two))
    same = (one == two) | (pd.isna(one) & pd.isna(two))
    return np.asarray(same.reshape(len(one), -1).all(axis=1))
