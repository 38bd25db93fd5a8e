"""Arithmetic, comparisons and logic on columns: pandas' own, less its traps.

Left alone, small integers overflow, adding two comparisons means "or", and comparing with a missing
value, or text with a number, is quietly False. Where pandas has no meaning for an operation, as for
the logarithm of a date or of a categorical of numbers, it is made on the column's numbers.
"""

import datetime as dt
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import listing
from pymfb._base.matrix import Mask
from pymfb._formula import dates
from pymfb._formula.columns import clean, is_missing, label
from pymfb._formula.text import refuse_disguised_numbers


def gaps_of(value: Any) -> Mask:
    """Mark the rows that lack a value. Blank text is none."""
    if np.ndim(value) == 2:
        return np.asarray(pd.isna(np.asarray(value)).any(axis=1))
    series = value if isinstance(value, pd.Series) else pd.Series(value, copy=False)
    if series.dtype.kind == "f":
        return np.isnan(series.to_numpy(dtype=np.float64, na_value=np.nan))
    if pd.api.types.infer_dtype(series) in ("string", "categorical"):
        return is_missing(clean(series, "text"))
    return series.isna().to_numpy()


def as_numbers(value: Any) -> Any:
    """Give dates, durations and numbers of any type as float64. Anything else stays as it is."""
    if not isinstance(value, pd.Series):
        if dates.kind_of(value):
            return dates.days(value)
        return value.astype(np.float64) if _kind(value) in "biu" else value
    if value.dtype == np.float64:
        return value
    numbers = clean(value, str(value.name))
    if isinstance(numbers, pd.Categorical):
        levels = clean(pd.Series(numbers.categories), str(value.name))
        if isinstance(levels, pd.Categorical):
            return value
        numbers = np.append(levels, np.nan)[numbers.codes]
    return pd.Series(numbers, value.index, name=value.name)


def safely(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """Apply a function as pandas would. If that fails or overflows, apply it to numbers."""
    arguments = [_widened(argument) for argument in arguments]

    def on_numbers() -> Any:
        try:
            numbers = [as_numbers(argument) for argument in arguments]
            changed = any(new is not old for new, old in zip(numbers, arguments, strict=True))
            return function(*numbers) if changed else None
        except Exception:
            return None

    try:
        result = function(*arguments)
    except Exception:
        if (result := on_numbers()) is None:
            raise
        return result
    if _kind(result) in "iu":
        wide = on_numbers()
        overflowed = _kind(wide) == "f" and np.any(np.abs(wide) >= 2.0**63)
        return wide if overflowed else result
    if _is_spoilt(result, arguments) and (wide := on_numbers()) is not None:
        return wide
    return result


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """Apply the operator that the `operator` module calls `name`."""
    texts = [side for side in (left, right) if _is_text(side)]
    if texts and name != "add":
        raise TypeError(f"it does arithmetic on text, such as {_examples(texts[0])}")
    if name == "sub" and dates.kind_of(left) == dates.kind_of(right) == "period":
        left, right = as_numbers(left), as_numbers(right)  # pandas would give offset objects.
    if name in ("floordiv", "mod") and dates.kind_of(left) and not dates.kind_of(right):
        left = as_numbers(left)  # pandas would round to its unit of time, not to a whole number.
    return safely(getattr(operator, name), [_counted(left), _counted(right)])


def compare(name: str, left: Any, right: Any, has_dates: bool) -> Any:
    """Compare, giving NA where either side is missing. `has_dates` lets numbers stand for days."""
    unknown = [gaps_of(side) for side in (left, right) if np.ndim(side) == 1]
    if any(isinstance(side, str) and not side.strip() for side in (left, right)):
        unknown = [np.asarray(pd.isna(side)) for side in (left, right) if np.ndim(side) == 1]
    left, right = _comparable(left, right, has_dates), _comparable(right, left, has_dates)
    has_time = dates.kind_of(left) or dates.kind_of(right)
    if has_time and str not in (type(left), type(right)) and not dates.are_alike(left, right):
        left, right = as_numbers(left), as_numbers(right)
    try:
        result = getattr(operator, name)(left, right)
    except TypeError, NotImplementedError:
        result = getattr(operator, name)(as_numbers(left), as_numbers(right))
    return _unknown_at(result, np.any(unknown, axis=0)) if unknown else result


def is_in(values: Any, wanted: Any, has_dates: bool) -> Any:
    """Test membership, giving NA for a missing value unless the list has one."""
    is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    wanted = list(wanted) if is_list else [wanted]
    if dates.kind_of(values) and wanted:
        matches = [compare("eq", values, each, has_dates) for each in wanted if not pd.isna(each)]
        found = reduce(operator.or_, matches, values.isna() & False).fillna(False)
        found |= values.isna() & any(map(pd.isna, wanted))
    else:
        found = pd.Series(values).isin(wanted)
    has_gap = any(pd.isna(each) or each == "" for each in wanted)
    return _unknown_at(found, gaps_of(values) & (not has_gap))


def truth(value: Any) -> Any:
    """Check that a value is true or false. ``&``, ``|`` and ``~`` then carry NA as R does."""
    if _kind(value) == "b" or isinstance(value, bool):
        return value
    numbers = as_numbers(value)
    if _is_text(numbers) or not np.all((numbers == 0) | (numbers == 1) | pd.isna(numbers)):
        raise ValueError("&, | and ~ need true or false values, such as (a > 0)")
    return _unknown_at(numbers == 1, gaps_of(numbers)) if np.ndim(numbers) else np.bool_(numbers)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """Do as ``np.where`` does, giving a missing value where the condition is unknown."""
    unknown = gaps_of(condition)
    known = pd.Series(condition).astype(object).mask(unknown, False).to_numpy(dtype=bool)
    sides = [side if np.ndim(side) else [side] * len(known) for side in (yes, no)]
    yes, no = (pd.Series(_counted(side)).reset_index(drop=True) for side in sides)
    if (dates.kind_of(yes) is None) != (dates.kind_of(no) is None):
        yes, no = as_numbers(yes), as_numbers(no)
    both = pd.concat([yes, no], ignore_index=True)
    picks = np.where(unknown, -1, np.arange(len(known)) + len(known) * ~known)
    return pd.Series(both.array.take(picks, allow_fill=True), getattr(condition, "index", None))


def _comparable(value: Any, other: Any, has_dates: bool) -> Any:
    """Give one side of a comparison the type that it needs, or refuse a mismatch of types."""
    other_is_number = isinstance(other, Real) or _kind(other) in "iuf"
    if _is_text(value) and other_is_number:
        if np.ndim(other) or other not in set(value.dropna().unique()):
            refuse_disguised_numbers(pd.Categorical(clean(value, "text")), value.name)
            raise ValueError(f"it compares a number with text, such as {_examples(value)}")
    elif np.ndim(other) and other_is_number and isinstance(value, str | dt.date | np.datetime64):
        if not has_dates:
            raise ValueError(f"it compares numbers with {value!r}")
        return pd.Timestamp(value)
    return dates.like(value, other)


def _unknown_at(result: Any, unknown: Mask) -> Any:
    if np.ndim(result) != 1:
        return result
    values = pd.Series(result).to_numpy(dtype=bool, na_value=False)
    answer = pd.arrays.BooleanArray(values, unknown) if unknown.any() else values
    return pd.Series(answer, getattr(result, "index", None))


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _is_text(value: Any) -> bool:
    return isinstance(value, pd.Series) and _kind(value) in "OU" and as_numbers(value) is value


def _examples(text: pd.Series) -> str:
    return listing(map(label, text.dropna().unique()[:4]), 3)


def _counted(value: Any) -> Any:
    """Count true as 1 and false as 0."""
    if _kind(value) != "b":
        return value
    return value.astype("Int64" if np.any(pd.isna(value)) else np.int64)


def _widened(value: Any) -> Any:
    """Give integers 64 bits and a sign, and numbers without gaps a plain NumPy type."""
    if isinstance(value, list):
        return [_widened(each) for each in value] if "b" in map(_kind, value) else value
    kind = _kind(value)
    if kind not in "biuf" or not np.ndim(value) or (kind == "u" and value.max() >= 2**63):
        return value
    if isinstance(value.dtype, np.dtype):
        return value.astype(np.int64) if kind in "iu" and value.dtype != np.int64 else value
    if value.isna().any():
        return value.astype("Int64") if kind in "iu" else value
    return value.astype(np.int64 if kind in "iu" else value.dtype.numpy_dtype)


def _is_spoilt(result: Any, arguments: Sequence[Any]) -> bool:
    """Spot a short float that overflowed or that NumPy made of bools, and dates among numbers."""
    if _kind(result) == "f" and result.dtype.itemsize < 8:
        return result.dtype.itemsize == 2 or bool(np.any(np.isinf(result)))
    if _kind(result) == "O" and np.ndim(result) == 1 and any(map(dates.kind_of, arguments)):
        return pd.api.types.infer_dtype(result) in ("mixed", "mixed-integer")
    return False
