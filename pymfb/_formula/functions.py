"""Learn from what a user's function does which of its answers for rows with gaps are meant.

An answer is not meant if it changes when a comparison with the gap comes out the other way. Where
the gap could not be watched, it is not meant if a value outside the data gets the same answer, as
under ``np.asarray(x) > 1``.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymfb._formula.operators import gaps_of
from pymfb._formula.watched import Trial, plain
from pymfb._matrix import Mask

_MOST_COMPARISONS = 12
_FAR = 1e100


def try_on_gaps(call: Callable[[list[Any]], Any], columns: list[Any]) -> tuple[Any, Mask, Mask]:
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
    incomplete = np.any(gaps, axis=0)

    def attempt(given: list[Any]) -> Any:
        try:
            return plain(call(given))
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
    for contrary in _reversals(first.n_comparisons):
        missing |= ~_agree(result, watched(Trial(contrary)), incomplete)
        if missing[incomplete].all():
            break
    minded = first.minded - first.escaped
    for k, gap in enumerate(gaps):
        if k not in minded and not missing[gap].all():
            for stand_in in _stand_ins(columns[k], gap):
                other = attempt([*columns[:k], stand_in, *columns[k + 1 :]])
                same = _agree(result, other, gap)
                # Where a new level changes other rows' answers, they are codes, and so is the gap's.
                is_code = columns[k].dtype.kind in "OU" and not same[~incomplete].all()
                missing |= gap if other is None or is_code else gap & same
    # A gap that spoils other rows, as through a mean, is kept from the function. A lag may move it.
    spoils = missing[incomplete].all() and (missing & ~incomplete).any()
    if missing.all() or (spoils and not first.looks_along):
        return None, incomplete, incomplete & ~empty
    return result, missing, missing & ~empty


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
        for value in (-_FAR, _FAR) if column.dtype.kind == "f" else ("!?", "~?"):
            changed = np.array(column, dtype=np.float64 if value in (-_FAR, _FAR) else object)
            changed[gap] = value
            yield changed
    elif column.dtype.kind == "f":
        yield from (column.astype(np.float64).mask(gap, value) for value in (-_FAR, _FAR))
    elif column.dtype.kind in "bMm":
        yield from (column.mask(gap, value) for value in (column.min(), column.max()))
    else:
        yield from (column.astype(object).mask(gap, value) for value in ("!?", "~?"))


def _agree(result: Any, other: Any, at_stake: Mask) -> Mask:
    """Mark the rows in which two results are equal. A failed call spares all but `at_stake`."""
    if other is None or np.shape(other) != np.shape(result):
        return ~at_stake
    one, two = np.asarray(result), np.asarray(other)
    if one.dtype.kind == "O" or two.dtype.kind == "O":
        one, two = (np.where(pd.isna(each), None, each.astype(object)) for each in (one, two))
    same = (one == two) | (pd.isna(one) & pd.isna(two))
    return np.asarray(same.reshape(len(one), -1).all(axis=1))
