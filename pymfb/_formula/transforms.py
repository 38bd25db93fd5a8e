"""Transforms: functions that are fitted to the rows used, and then apply alike to a target's."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import interpolate

from pymfb._base.cautions import Caution, warn
from pymfb._base.matrix import MAX_CELLS, MAX_COLUMNS
from pymfb._base.words import say

MOST_PER_TRANSFORM = 200  # the greatest degree, df or number of quantiles
_MOST_BREAKS = 100_000  # Intervals that hold no row make no column, but each needs a label.
_LONGEST_SEQUENCE = 1_000_000  # unless it has a value for each row
# The place and the name of the argument by which a function is told how many values to make.
_COUNTS: list[tuple[Any, int, str]] = [
    (pd.cut, 1, "bins"),
    (pd.qcut, 1, "q"),
    (np.linspace, 2, "num"),
    (np.logspace, 2, "num"),
    (np.geomspace, 2, "num"),
]


def is_transform(function: Any) -> bool:
    marks = ("__is_stateful_transform__", "__patsy_stateful_transform__")
    return any(hasattr(function, mark) for mark in marks)


def fit_transform(
    function: Any, states: dict[Any, Any], key: int, args: Sequence[Any], named: Mapping[str, Any]
) -> Any:
    """Apply one of formulaic's or patsy's transforms, fitting it if `states` lacks the `key`."""
    if not hasattr(function, "__patsy_stateful_transform__"):
        return function(*args, _state=states.setdefault(key, {}), **named)
    if key not in states:
        fitted = function.__patsy_stateful_transform__()
        if (name := type(fitted).__name__.lower()) == "te":
            _check_size(len(args[0]), math.prod(np.shape(each)[-1] for each in args))
        elif name in ("bs", "cr", "cc"):
            _check_spline(name, args, named)
        fitted.memorize_chunk(*args, **named)
        fitted.memorize_finish()
        states[key] = fitted
    return states[key].transform(*args, **named)


def _check_size(n_rows: int, width: float) -> None:
    """Refuse a transform that would be too large, before it takes any memory."""
    if width > MAX_COLUMNS or n_rows * width > MAX_CELLS:
        raise ValueError(
            f"it would give about {width:,.0f} columns of {n_rows:,} rows, and the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} numbers. Use a lower degree or fewer knots"
        )


def _check_spline(name: str, args: Sequence[Any], named: Mapping[str, Any]) -> None:
    """Count about a column for each degree of freedom, knot and degree."""
    parameters = ["x", "df", "knots", *(["degree"] if name == "bs" else [])]
    given = dict(zip(parameters, args, strict=False)) | dict(named)
    width = (given.get("df") or 0) + np.size(given.get("knots", [])) + given.get("degree", 0)
    _check_size(len(given["x"]), width)
    if given.get("degree", 0) > MOST_PER_TRANSFORM:  # The work grows with its square.
        raise ValueError(f"degree may be at most {MOST_PER_TRANSFORM}")


def check_count(function: Any, args: Sequence[Any], named: Mapping[str, Any], n_rows: int) -> None:
    """Refuse a call that would make too many breaks, knots or levels, before it makes them."""
    count: Any = 0
    if function is range or function is np.arange:
        given = [*args[:3], *(named[key] for key in ("start", "stop") if key in named)]
        if given and all(isinstance(each, Real) for each in given):
            start, stop, step = [0, *given, 1] if len(given) == 1 else [*given, 1][:3]
            step = named.get("step", step)
            count = (stop - start) / step if step else 0
    for known, place, key in _COUNTS:
        if function is known:
            count = args[place] if len(args) > place else named.get(key)
    if isinstance(count, Real) and float(count) > (most := max(_LONGEST_SEQUENCE, n_rows + 1)):
        raise ValueError(
            f"{function.__name__} would make {count:,.0f} values, and the limit is {most:,}. "
            "Ask for fewer"
        )


@stateful_transform
def poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if not isinstance(degree, int | np.integer) or not 1 <= degree <= MOST_PER_TRANSFORM:
        raise ValueError(
            f"poly takes one variable and a whole degree from 1 to {MOST_PER_TRANSFORM}"
        )
    _check_size(len(x), degree)
    x = np.asarray(x, dtype=np.float64)
    if not _state and len(np.unique(x[:1000])) <= degree and len(np.unique(x)) <= degree:
        distinct = len(np.unique(x))
        raise ValueError(
            f"a degree of {degree} needs more than {degree} distinct values, and the data has "
            f"{distinct}. Use a degree of at most {max(distinct - 1, 1)}, or the plain variable"
        )
    if raw:
        return TRANSFORMS["poly"](x, degree, raw=True)
    # formulaic's orthogonal polynomials, by the same recurrence, in a fifth of its time.
    rows = np.empty((degree, len(x)))
    before = current = np.full(1, 1 / np.sqrt(_state.setdefault("n", len(x))))
    for k, row in enumerate(rows):
        centre = np.multiply(x, current, out=row) @ current if k else x.mean()
        np.subtract(x, _state.setdefault(("centre", k), centre), out=row)
        row *= current
        if k:
            row -= _state["length", k - 1] * before
        row /= _state.setdefault(("length", k), np.sqrt(row @ row))
        before, current = current, row
    return FactorValues(rows.T, column_names=tuple(str(k + 1) for k in range(degree)))


def limited(name: str) -> Callable[..., Any]:
    """Give one of formulaic's splines a limit on its size."""

    @stateful_transform
    def spline(x: Any, df: int | None = None, *args: Any, _state: Any = None, **named: Any) -> Any:
        _check_df(df)
        _check_spline(name, [x, df, *args], named)
        if name == "bs" and _state and "extrapolation" not in named:
            outside = int(((x < _state["lower_bound"]) | (x > _state["upper_bound"])).sum())
            if outside:
                named["extrapolation"] = "extend"
                finding = say(
                    "{n:,} of the target's rows lie outside the study's range, where a "
                    "spline is extrapolated.",
                    n=outside,
                )
                warn(Caution("formula", finding, "Drop them, or use ns(), which is linear there."))
        return TRANSFORMS[name](x, df, *args, _state=_state, **named)

    return spline


@stateful_transform
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Give R's ``ns``: the cubic B-splines' combinations that have no curvature at either end."""
    _check_df(df)
    _check_spline("ns", [x, df, knots], {})
    x = np.asarray(x, dtype=np.float64)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) + 1 - intercept, 2))[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        knots = np.sort(np.atleast_1d(knots))
        if not (low < high and ((knots > low) & (knots < high)).all()):
            raise ValueError(
                "a knot is not inside the range of the values. Lower df, or give knots"
            )
        _state["knots"] = np.concatenate([[low] * 4, knots, [high] * 4])
    ends = _state["knots"][[0, -1]]
    splines = interpolate.BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4), 3)
    inside, first = np.clip(x, *ends), 0 if intercept else 1
    values = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    straight = np.linalg.qr(splines(ends, 2)[:, first:].T, mode="complete")[0][:, 2:]
    names = tuple(str(k + 1) for k in range(straight.shape[1]))
    return FactorValues(values[:, first:] @ straight, column_names=names)


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    ordered_result: bool = False,
    _state: Any = None,
) -> Any:
    """Give R's ``cut``. A value outside the breaks is missing."""
    if not _state:
        if (np.size(breaks) if np.size(breaks) > 1 else np.ravel(breaks)[0]) > _MOST_BREAKS:
            raise ValueError(f"cut takes at most {_MOST_BREAKS:,} breaks")
        _state["edges"] = sorted(breaks) if np.size(breaks) > 1 else None
        if _state["edges"] is None:
            _state["edges"] = pd.cut(x, int(np.ravel(breaks)[0]), right=right, retbins=True)[1]
    edges = _state["edges"]
    bins = pd.cut(np.asarray(x), edges, right, labels, include_lowest=include_lowest)
    if include_lowest and not right:  # In R it then closes the last interval.
        bins[np.asarray(x) == edges[-1]] = (
            len(edges) - 2 if labels is False else bins.categories[-1]
        )
    return bins + 1 if labels is False else bins


@stateful_transform
def quantiles(x: Any, k: int = 4, _state: Any = None) -> Any:
    """Mark the values up to each point that cuts the rows used into `k` groups of equal size."""
    if not isinstance(k, int | np.integer) or not 2 <= k <= MOST_PER_TRANSFORM:
        raise ValueError(
            f"quantiles takes one variable and a whole number from 2 to {MOST_PER_TRANSFORM}"
        )
    _check_size(len(x), k)
    x = np.asarray(x, dtype=np.float64)
    if not _state:
        shares = np.arange(1, k) / k
        cuts = np.quantile(x, shares, method="inverted_cdf")
        # A cut at the largest value would mark every row, so it moves to the next value down.
        cuts = np.minimum(cuts, x[x < x.max()].max(initial=x.min()))
        _state.update(quantile_cuts(cuts, shares))
    return FactorValues(1.0 * (x[:, None] <= _state["cuts"]), column_names=_state["names"])


def quantile_cuts(cuts: Any, shares: Any) -> dict[str, Any]:
    distinct, first = np.unique(cuts, return_index=True)
    return {"cuts": distinct, "names": tuple(f"{100 * share:.4g}%" for share in shares[first])}


def _check_df(df: int | None) -> None:
    if df is not None and df > MOST_PER_TRANSFORM:
        raise ValueError(f"df may be at most {MOST_PER_TRANSFORM}")
