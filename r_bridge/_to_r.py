"""The matched data as an R data frame, built column by column so that no type is guessed."""

import datetime as dt
import os
from typing import Any

import numpy as np
import pandas as pd

from pymfb import DataError, Design, Results
from r_bridge import _setup

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def design_of(result: Results | Design) -> Design:
    if not isinstance(result, Results | Design):
        raise DataError(f"Pass what mfb() or match() returned, not a {type(result).__name__}.")
    return result.design if isinstance(result, Results) else result


def to_r(result: Results | Design, *, weights: str = "weights", sets: str = "matched_set") -> Any:
    """Return `Design.matched_data` as an R data frame, in this process's embedded R.

    Categories become factors and missing values NA. A unique index of one level becomes the row
    names; any other index becomes columns.

    Parameters
    ----------
    result : Results or Design
    weights, sets : str
        Names for the added columns.

    Returns
    -------
    rpy2.robjects.DataFrame

    Notes
    -----
    Integers past 2**31 become doubles, and past 2**53 text. Dates, times and durations become
    ``Date``, ``POSIXct`` and ``difftime``. A named time zone is kept; other times are shown in UTC.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> from r_bridge import to_r
    >>> res = mfb("y ~ treat | x1", datasets.simulate(100), method="cardinality", tol=0.1)
    >>> "weights" in list(to_r(res).names)
    True
    """
    frame = design_of(result).matched_data(weights=weights, sets=sets)
    if frame.index.nlevels > 1 or not frame.index.map(str).is_unique:
        frame = frame.reset_index(allow_duplicates=True)
    robjects = _embedded_r()
    with robjects.default_converter.context():
        columns = [_vector(robjects, column) for _, column in frame.items()]
        names = {"names": frame.columns, "row.names": frame.index, "class": ["data.frame"]}
        attributes = {key: robjects.StrVector(list(map(str, text))) for key, text in names.items()}
        base = robjects.baseenv
        return base["structure"](base["list"](*columns), **attributes)


def write_rds(
    result: Results | Design,
    path: str | os.PathLike[str],
    *,
    weights: str = "weights",
    sets: str = "matched_set",
) -> None:
    """Write the data frame of `to_r` to a file that R's ``readRDS`` opens.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> from r_bridge import write_rds
    >>> res = mfb("y ~ treat | x1", datasets.simulate(100), method="cardinality", tol=0.1)
    >>> write_rds(res, "matched.rds")
    """
    if not os.path.isdir(os.path.dirname(os.path.abspath(path))) or os.path.isdir(path):
        raise DataError(f"Cannot save to {str(path)!r}. Name a file in a folder that exists.")
    frame, robjects = to_r(result, weights=weights, sets=sets), _embedded_r()
    with robjects.default_converter.context():
        robjects.baseenv["saveRDS"](frame, os.path.abspath(path))


def _embedded_r() -> Any:
    _setup.require_rpy2()
    before = os.environ.get(_setup.LIBRARY_PATH)
    try:
        from rpy2 import robjects
    except Exception as error:  # Without a fitting R, rpy2 raises all manner of things.
        raise _setup.import_failure(f"{type(error).__name__}: {error}") from error
    finally:
        os.environ.pop(_setup.LIBRARY_PATH, None)
        os.environ.update({} if before is None else {_setup.LIBRARY_PATH: before})
    return robjects


def _vector(robjects: Any, column: pd.Series) -> Any:
    def filled(values: Any, missing: Any) -> list[Any]:
        return [missing if gap else v for v, gap in zip(values, column.isna(), strict=True)]

    def classed(vector: Any, *classes: str, **attributes: Any) -> Any:
        attributes["class"] = robjects.StrVector(classes)
        return robjects.baseenv["structure"](vector, **attributes)

    def doubles(values: pd.Series) -> Any:
        numbers = values.to_numpy(dtype=float, na_value=np.nan).tolist()
        return robjects.baseenv["replace"](
            robjects.FloatVector(numbers),
            robjects.BoolVector(column.isna().tolist()),
            robjects.NA_Logical,
        )

    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = robjects.IntVector(filled([c + 1 for c in column.cat.codes], robjects.NA_Integer))
        levels = robjects.StrVector([str(level) for level in column.cat.categories])
        return classed(codes, *["ordered"] * column.cat.ordered, "factor", levels=levels)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return robjects.BoolVector(filled(column.tolist(), robjects.NA_Logical))
    if kind == "integer":
        largest = max((abs(int(value)) for value in column.dropna()), default=0)
        if largest < 2**31:
            return robjects.IntVector(filled(column.tolist(), robjects.NA_Integer))
        if largest <= 2**53:  # Beyond that a double would change the value, and text keeps it.
            return doubles(column)
    elif kind in ("floating", "mixed-integer-float", "decimal"):
        return doubles(column)
    elif kind in ("datetime64", "datetime", "date"):
        seconds = _seconds(column, pd.Timestamp)
        if kind == "date":
            return classed(doubles(seconds / 86_400), "Date")
        return classed(doubles(seconds), "POSIXct", "POSIXt", tzone=_zone(column))
    elif kind in ("timedelta64", "timedelta"):
        return classed(doubles(_seconds(column, pd.Timedelta)), "difftime", units="secs")
    return robjects.StrVector(filled(map(str, column.tolist()), robjects.NA_Character))


def _seconds(column: pd.Series, scalar: type[pd.Timestamp | pd.Timedelta]) -> pd.Series:
    """Count seconds, from 1970 for dates. Nanoseconds, pandas' usual unit, end in the year 2262."""

    def count(value: Any) -> float:
        if type(value) is dt.timedelta:
            return value.total_seconds()
        exact = scalar(value)
        return int(exact.asm8.view(np.int64)) / _PER_SECOND[exact.unit]

    gaps = column.isna()
    return pd.Series([np.nan if gap else count(v) for v, gap in zip(column, gaps, strict=True)])


def _zone(column: pd.Series) -> str:
    """Name the column's time zone, or UTC if it has none with a name."""
    zone = None if column.dtype == object else column.dt.tz
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"
