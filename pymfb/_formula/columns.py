"""Any table to a DataFrame, and any column to float64 numbers or to categories."""

import numbers
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymfb._base.errors import DataError, FormulaError, suggestion
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._formula import dates
from pymfb._formula.foreign import as_meant, as_text
from pymfb._formula.ownership import snapshot

type Column = Floats | pd.Categorical


@dataclass(frozen=True)
class Levels:
    """A factor: each row's position in `labels`. Every label is used."""

    codes: Ints
    labels: list[str]

    @classmethod
    def of(cls, column: Column) -> Levels:
        codes, levels = pd.factorize(column, sort=True)
        return cls(codes.astype(np.int64), [label(level) for level in levels])

    def only(self, rows: Mask) -> Levels:
        seen, codes = np.unique(self.codes[rows], return_inverse=True)
        return Levels(codes.astype(np.int64), [self.labels[code] for code in seen])

    @classmethod
    def crossed(cls, factors: list[Levels], separator: str) -> Levels:
        """Make a factor of the combinations that occur."""
        joint = factors[0]
        for other in factors[1:]:
            n = len(other.labels)
            codes, seen = pd.factorize(joint.codes * n + other.codes, sort=True)
            labels = [f"{joint.labels[c // n]}{separator}{other.labels[c % n]}" for c in seen]
            joint = cls(codes.astype(np.int64), labels)
        return joint


def to_frame(data: Any, what: str = "data", needed: str | None = None) -> pd.DataFrame:
    """Take a private copy of a pandas, polars or pyarrow table, or of a mapping of columns.

    Of a lazy query, only the columns that the text `needed` names are collected.
    """
    package = type(data).__module__.partition(".")[0]
    if package == "pyspark":
        raise DataError(
            f"The {what} is a Spark frame. Write it with data.write.parquet(path), and pass "
            "dask.dataframe.read_parquet(path) to mfb() or match()."
        )
    if package.startswith("dask"):
        raise DataError(
            f"Here the {what} cannot be a Dask object. Pass a Dask frame as the data of mfb() or "
            "match(), or call its compute()."
        )
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):
        data = _collected(data, what, needed)
    if isinstance(data, pd.DataFrame):
        frame = snapshot(data)
    elif isinstance(data, Mapping):
        check_aligned([v for v in data.values() if isinstance(v, pd.Series)])
        try:
            foreign = {k: to_series(v).array for k, v in data.items() if _is_polars_column(v)}
            frame = pd.DataFrame(dict(data) | foreign, copy=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"The {what} must hold columns of one length: {error}.") from error
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        frame = _converted(data, what)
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


def _is_polars_column(value: Any) -> bool:
    return hasattr(type(value), "to_pandas") and hasattr(type(value), "to_list")


def _collected(query: Any, what: str, needed: str | None) -> Any:
    try:
        names = query.collect_schema().names()
        used = [n for n in names if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", needed or "")]
        return query.select(used or names).collect()
    except Exception as error:
        raise DataError(
            f"The {what} is a lazy query that fails: {first_line(error)}. Correct the query, so "
            "that its collect() works."
        ) from error


def _converted(table: Any, what: str) -> pd.DataFrame:
    """Convert a polars or pyarrow table, by way of Python's values where pandas lacks a type."""
    with suppress(Exception):
        return snapshot(table.to_pandas())
    names, columns = getattr(table, "column_names", table.columns), []
    for name, column in zip(
        names, getattr(table, "get_columns", lambda: table.columns)(), strict=True
    ):
        try:
            columns.append(to_series(column).rename(name))
        except Exception as error:
            raise DataError(
                f"Column {name!r} of the {what} cannot be read: {first_line(error)}. Cast it to "
                "numbers, text or dates, or drop it."
            ) from error
    return pd.concat(columns, axis=1)


def to_series(column: Any) -> pd.Series:
    """Convert one polars or pyarrow column. polars' own conversion needs pyarrow."""
    with suppress(Exception):
        return column.to_pandas().copy()
    values = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
    series = pd.Series(values, dtype=object, name=getattr(column, "name", None))
    # pandas would round long integers to floats beside a gap, and they may be codes.
    return series.infer_objects() if series.notna().all() else native(series)


def first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0].rstrip(".")


def check_aligned(labelled: list[Any]) -> None:
    """Refuse to set side by side pandas objects whose rows are labelled differently."""
    if any(not part.index.equals(labelled[0].index) for part in labelled[1:]):
        raise DataError(
            "The inputs have different indexes, so their rows may not be the same units. Put them "
            "in one data frame, or reindex them alike."
        )


def find(frame: pd.DataFrame, name: object, what: str = "data") -> pd.Series:
    """Look up a column, or else a level of the index, by its name as text."""
    labels = frame.columns.tolist()
    names = [str(label) for label in labels]
    if str(name) not in names and list(frame.index.names).count(name) == 1:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    if str(name) not in names:
        raise FormulaError(f"The {what} has no column {name!r}. {suggestion(name, names)}")
    if names.count(str(name)) > 1:
        raise DataError(f"The {what} has several columns called {name!r}. Rename or drop some.")
    if isinstance(name, str) and frame.columns.nlevels == 1 and name in labels:
        return frame[name]  # It is twice as quick.
    return frame.iloc[:, names.index(str(name))]


def first_numbers(frame: pd.DataFrame, n_rows: int) -> tuple[Ints, Floats]:
    """Give the places of the columns of numbers, and their values in the first rows."""
    places = np.flatnonzero([dtype.kind in "iuf" for dtype in frame.dtypes.tolist()])
    head = frame.iloc[:n_rows] if len(places) == frame.shape[1] else frame.iloc[:n_rows, places]
    return places, head.to_numpy(dtype=float, na_value=np.nan)


def with_name(series: pd.Series, name: str) -> pd.Series:
    return series if isinstance(series.name, str) and series.name == name else series.rename(name)


def native(series: pd.Series) -> pd.Series:
    """Give a column the usual pandas type of its values, where it is stored in some other way.

    That is so of Python's dates and numbers, Arrow's dates and dictionaries, sparse columns, and
    some columns of SAS and Stata files.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return native(series.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "OMmS":
        is_dictionary = str(dtype).startswith("dictionary")
        if is_dictionary and dtype.pyarrow_dtype.ordered:
            return pd.Series(series.array.__arrow_array__().to_pandas().array, series.index)
        if not str(dtype).startswith(("list", "large_list", "struct")):
            series = series.astype(object)
    series = as_meant(series)
    if series.dtype != object or types.infer_dtype(series) == "string":
        return series
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # It holds lists, which an expression may yet take apart.
        return series
    values = _typed(list(distinct))
    if values is None:
        return series
    return pd.Series(values.array.take(codes, allow_fill=True), series.index, name=series.name)


def _typed(distinct: list[Any]) -> pd.Index | None:
    if not all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in distinct):
        return dates.from_objects(distinct)
    if len(set(map(float, distinct))) < len(distinct):  # Such long numbers are codes.
        return None
    return pd.Index(np.array(distinct, dtype=np.float64))


def clean(series: pd.Series, name: str) -> Column:
    """Convert to float64, with dates and durations in days, or else to categories.

    Blank text is missing.
    """
    series = native(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _without_blanks(pd.Categorical(series))
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Pass its real part instead.")
    if dates.kind_of(series):
        return dates.days(series)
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
    labels, recode = np.unique(np.array([label(v) for v in distinct]), return_inverse=True)
    levels = pd.Index(labels.tolist(), dtype=object)
    return _without_blanks(pd.Categorical.from_codes(np.append(recode, -1)[codes], levels))


def categories(series: pd.Series) -> pd.Categorical:
    """Take any column's values for levels. Dates are labelled as dates."""
    series = native(series)
    if dates.kind_of(series) in ("date", "period"):
        return pd.Categorical(series).rename_categories(dates.date_label)
    return pd.Categorical(clean(series, str(series.name)))


def middling(values: Floats) -> Floats:
    """Give an observed value in the middle of each column."""
    if not len(values):
        raise DataError("A covariate is missing in every row that is left. Leave it out.")
    return np.quantile(values, 0.5, axis=0, method="lower")


def _merges_as_float(integers: pd.Series) -> bool:
    rounded = integers.to_numpy(dtype=np.float64, na_value=0)
    if np.abs(rounded).max(initial=0) < 2**53:
        return False
    return bool(pd.Series(rounded[integers.notna()]).nunique() < integers.nunique())


def _without_blanks(values: pd.Categorical) -> pd.Categorical:
    blank = [level for level in values.categories if isinstance(level, str) and not level.strip()]
    return values.remove_categories(blank) if blank else values


def label(value: object) -> str:
    """Write a level as people would: 3, not 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(as_text(value))


def is_missing(column: Column) -> Mask:
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)
