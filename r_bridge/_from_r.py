"""The Python side of mfb.R. Only plain lists cross, since reticulate garbles NA in others."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import pymfb

_COUNTS = ("fine", "ratio", "repeats", "seed")  # the options that take whole numbers


def r_script() -> str:
    """Return the path of the R file that defines ``mfb()``, for R's ``source``.

    Notes
    -----
    ``Date``, ``POSIXct``, ``POSIXlt`` and ``difftime`` columns arrive as dates, times and
    durations, so ``I(day > "2020-03-01")`` works. Times keep their zone, or take the R session's if
    they have none. In a zone that ``OlsonNames()`` lacks they arrive as clock times. An infinite
    date counts as missing.

    Examples
    --------
    >>> from r_bridge import r_script
    >>> r_script().endswith(".R")
    True
    """
    return str(Path(__file__).with_name("mfb.R"))


def fit(formula: str, table: dict[str, Any], options: dict[str, Any] | list[Any]) -> dict[str, Any]:
    given = {name: _option(name, value) for name, value in dict(options).items()}
    frame = _frame(table)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pymfb.PymfbWarning)
        try:
            res = pymfb.mfb(formula, frame, **given)
        except pymfb.PymfbError as error:
            return {"error": str(error), "kind": type(error).__name__}
    design = res.design
    return {
        "warnings": [str(w.message) for w in caught if w.category is pymfb.PymfbWarning],
        "names": res.params.index.tolist(),
        "coef": res.params.tolist(),
        "vcov": res.cov_params().to_numpy().ravel().tolist(),
        "df": res.tidy()["df"].tolist() if res.use_t else float("inf"),
        "rows": (design.weights.index + 1).tolist(),
        "weights": design.weights.tolist(),
        "estimand": res.estimand,
        "status": design.status,
        "objective": np.asarray(design.objective).tolist(),
        "nobs": int(res.nobs),
        "imbalance": float(res.balance_table()["std_diff_after"].abs().max()),
        "cautions": {
            part: [getattr(caution, part) for caution in res.cautions]
            for part in ("code", "finding", "advice")
        },
        "methods": res.methods_text(),
        "summary": res.summary().as_text(),
        "balance": res.balance_summary().as_text(),
    }


def _frame(table: dict[str, Any]) -> pd.DataFrame:
    columns = []
    for column in table["columns"]:
        values = pd.Series(column["values"], dtype=object)
        if column["kind"] == "factor":
            values = values.astype(pd.CategoricalDtype(column["levels"], column["ordered"]))
        elif column["kind"] in ("time", "duration"):
            values = _timed(values.to_numpy(dtype=float), column["kind"], column["zone"])
        elif column["kind"] != "character":
            values = values.astype("boolean" if column["kind"] == "logical" else float)
        columns.append(values.rename(column["name"]))
    return pd.concat(columns, axis=1)


def _timed(seconds: NDArray[np.float64], kind: str, zone: str) -> pd.Series:
    """Count in microseconds, which reach far past the year 9999. R's infinite dates are missing."""
    known = np.abs(seconds) < 9e12
    fraction, whole = np.modf(np.where(known, seconds, 0))
    ticks = whole.astype(np.int64) * 10**6 + np.rint(fraction * 1e6).astype(np.int64)
    dtype = "timedelta64[us]" if kind == "duration" else "datetime64[us]"
    values = pd.Series(ticks.astype(dtype)).where(known)
    return values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values


def _option(name: str, value: Any) -> Any:
    if isinstance(value, dict) and value.get("is_frame") is True:
        return _frame(value)
    return _whole(value) if name in _COUNTS else value


def _whole(value: Any) -> Any:
    """R writes 2 as a double. Anything that is not whole is left for pymfb to refuse."""
    if isinstance(value, dict):
        return {key: _whole(each) for key, each in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value
