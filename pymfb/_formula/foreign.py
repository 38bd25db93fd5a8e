"""What pandas' readers leave behind in the columns of a SAS or Stata file, read as it was meant."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

# pandas.read_sas turns each zero of a transport file into this, the least number of that format.
_SAS_ZERO = 16.0**-65


def as_meant(series: pd.Series) -> pd.Series:
    """Give SAS's zeros as 0, its bytes as text, and Stata's missing-value objects as gaps."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Series(dtype.categories)
        meant = as_meant(levels)
        is_new = meant is not levels and meant.is_unique and meant.notna().all()
        return series.cat.rename_categories(pd.Index(meant)) if is_new else series
    if dtype.kind == "f":
        is_zero = series.to_numpy(dtype=np.float64, na_value=np.nan) == _SAS_ZERO
        return series.mask(is_zero, 0.0) if is_zero.any() else series
    if dtype.kind == "S":
        series = series.astype(object)
    if series.dtype != object:
        return series
    kind = types.infer_dtype(series)
    if kind == "bytes":
        return _decoded(series)
    if kind.startswith("mixed") or kind == "unknown-array":
        is_gap = np.array([type(value).__name__ == "StataMissingValue" for value in series])
        return as_meant(series.mask(is_gap, np.nan).infer_objects()) if is_gap.any() else series
    return series


def _decoded(series: pd.Series) -> pd.Series:
    """Use one encoding for the whole column, so that different bytes stay different."""
    try:
        return series.map(bytes.decode, na_action="ignore")
    except UnicodeDecodeError:
        return series.map(lambda value: value.decode("latin-1"), na_action="ignore")


def as_text(value: Any) -> Any:
    """Decode one value, if it is bytes."""
    return _decoded(pd.Series([value], dtype=object)).iloc[0] if isinstance(value, bytes) else value
