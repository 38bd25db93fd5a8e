"""Any table to a DataFrame, and any column to float64 numbers or to categories."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pymfb._errors import DataError, FormulaError, listing, suggestion, warn
from pymfb._matrix import Floats, Mask

Column: TypeAlias = Floats | pd.Categorical

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMBER = re.compile(r"[(+\-\u2212$€£¥\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£¥)-]*")
_QUANTITY = re.compile(_NUMBER.pattern + r"[^\W\d]{1,6}\.?\s*")
_DATE = re.compile(
    r"\s*\d{1,4}([-/.]\d{1,2}[-/.]|[-/. ]?[A-Za-z]{3,9}[-/. ]?)\d{1,4}([ T][\d:.+Z-]+)?\s*"
)
_FEW_LEVELS = 12


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame so that neither copy sees later changes to the other."""
    return frame.copy(deep=not _COPY_ON_WRITE)


def to_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Take a private copy of a pandas, polars or pyarrow table, or of a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        frame = snapshot(pd.DataFrame(data))
    elif isinstance(data, Mapping):
        check_aligned([v for v in data.values() if isinstance(v, pd.Series)])
        try:
            frame = pd.DataFrame(dict(data), copy=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"The {what} must hold columns of one length: {error}.") from error
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            frame = snapshot(data.to_pandas())
        except ImportError:  # polars needs pyarrow for that
            frame = pd.DataFrame(data.to_dict(as_series=False))
    else:
        raise DataError(
            f"The {what} must be a pandas, polars or pyarrow table, or a dict of columns, not "
            f"{type(data).__name__}. Read a file first, with pandas.read_csv for example."
        )
    if not len(frame):
        raise DataError(f"The {what} has no rows. Check any filter that you applied to it.")
    if frame.shape[1] == 1 and re.search(r"\w[;\t|].*[;\t|]", str(frame.columns[0])):
        raise DataError(f"The {what} has one column, {frame.columns[0]!r}. Pass read_csv its sep=.")
    return frame


def check_aligned(labelled: list[Any]) -> None:
    """Refuse to set side by side pandas objects whose rows are labelled differently."""
    if any(not part.index.equals(labelled[0].index) for part in labelled[1:]):
        raise DataError(
            "The inputs have different indexes, so their rows may not be the same units. Put them "
            "in one data frame, or reindex them alike."
        )


def find(frame: pd.DataFrame, name: object, what: str = "data") -> pd.Series:
    """Look up a column by its name as text."""
    names = [str(label) for label in frame.columns.tolist()]
    if str(name) not in names:
        raise FormulaError(f"The {what} has no column {name!r}. {suggestion(name, names)}")
    if names.count(str(name)) > 1:
        raise DataError(f"The {what} has several columns called {name!r}. Rename or drop some.")
    return frame.iloc[:, names.index(str(name))]


def clean(series: pd.Series, name: str) -> Column:
    """Convert to float64, with dates and durations in days, or else to categories.

    Small integer types would overflow in ``age ** 2``, so none is kept. Blank text is missing.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _without_blanks(pd.Categorical(series))
    if isinstance(dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Pass its real part instead.")
    if series.dtype.kind == "M":
        moments = pd.DatetimeIndex(series)
        plain = moments.tz_convert(None) if moments.tz else moments
        return (plain.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if dtype.kind == "m":
        return pd.TimedeltaIndex(series).to_numpy() / np.timedelta64(1, "D")
    if dtype.kind in "iu" and _merges_as_float(series):  # Such long integers are codes.
        return pd.Categorical(series)
    if dtype.kind in "biuf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists or other compound values. Give each row one value."
        ) from error
    return _from_distinct(codes, list(distinct), name)


def _merges_as_float(integers: pd.Series) -> bool:
    rounded = integers.to_numpy(dtype=np.float64, na_value=0)
    if np.abs(rounded).max(initial=0) < 2**53:
        return False
    return bool(pd.Series(rounded[integers.notna()]).nunique() < integers.nunique())


def _from_distinct(codes: Any, distinct: list[Any], name: str) -> Column:
    is_number = all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in distinct)
    if is_number and len(set(map(float, distinct))) == len(distinct):
        values: Any = np.array(distinct, dtype=np.float64)
    elif all(isinstance(value, datetime.date) for value in distinct):
        values = clean(pd.Series(pd.to_datetime(distinct, utc=True)), name)
    elif all(isinstance(value, datetime.timedelta) for value in distinct):
        values = clean(pd.Series(pd.to_timedelta(distinct)), name)
    else:
        labels, recode = np.unique(np.array([label(v) for v in distinct]), return_inverse=True)
        categories = pd.Index(labels.tolist(), dtype=object)
        return _without_blanks(pd.Categorical.from_codes(np.append(recode, -1)[codes], categories))
    return np.append(values, np.nan)[codes]


def _without_blanks(values: pd.Categorical) -> pd.Categorical:
    blank = [level for level in values.categories if isinstance(level, str) and not level.strip()]
    return values.remove_categories(blank) if blank else values


def label(value: object) -> str:
    """Write a level as people would: 3, not 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def is_missing(column: Column) -> Mask:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def refuse_disguised_numbers(values: pd.Categorical, name: str) -> None:
    """Refuse text that is mostly numbers or dates, which would be taken for a factor."""
    levels = [label(level) for level in values.categories]
    rows = np.bincount(values.codes[values.codes >= 0], minlength=len(levels))
    for pattern, kind, remedy in (
        (_DATE, "dates", "pandas.to_datetime"),
        (_NUMBER, "numbers", "pandas.to_numeric, or read_csv's thousands, decimal and na_values"),
        *[(_QUANTITY, "numbers", "pandas.to_numeric, without the unit")]
        * (len(levels) > _FEW_LEVELS),
    ):
        like = np.array([bool(pattern.fullmatch(level)) for level in levels]) & (rows > 0)
        if 2 * rows[like].sum() > rows.sum() or 2 * like.sum() > (rows > 0).sum():
            used = [level for level, n in zip(levels, rows, strict=True) if n]
            odd = [level for level in used if not re.fullmatch(r"-?\d*\.?\d+", level)]
            raise DataError(
                f"Column {name!r} holds {kind} stored as text, such as {listing(odd or used, 3)}. "
                f"Convert it with {remedy}; or write C({name}) if the values are categories."
            )


def check_levels(levels: list[str], n_rows: int, name: str) -> None:
    """Refuse an id or free text, and warn of levels that look like one level spelt twice."""
    n = len(levels)
    if (n >= 10 and n_rows < 2 * n) or (n > 100 and n_rows < 5 * n):
        raise DataError(
            f"{name!r} has {n:,} different values in {n_rows:,} rows ({listing(levels, 3)}), so it "
            "is an id or free text, not a factor that can be balanced. Leave it out, group its "
            "values, or convert it to numbers."
        )
    warn_of_respellings(levels, name)


def warn_of_respellings(levels: list[str], name: str) -> None:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault("".join(level.split()).casefold(), []).append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    if alike:
        warn(
            f"Levels of {name!r} differ only by case or spaces ({listing(alike)}), and are kept "
            "apart. If they are the same, clean them with .str.strip().str.lower()."
        )
