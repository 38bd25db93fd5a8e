"""The functions that a formula may call: its engine's, and those that R users expect."""

import builtins
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymfb._base.errors import listing
from pymfb._formula import transforms
from pymfb._formula.columns import Levels, categories, label
from pymfb._formula.operators import as_numbers, gaps_of

_LONGEST_SPAN = 1_000_000


def vocabulary(engine: str) -> dict[str, Any]:
    if engine == "formulaic":
        return _FORMULAIC
    import patsy.builtins

    return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | _COMMON


def is_known(function: Any) -> bool:
    """Say if this very object is NumPy's, pandas' or the vocabulary's, whatever it is called."""
    name = str(getattr(function, "__name__", ""))
    listed = [vars(module).get(name) for module in (np, pd, builtins)]
    if patsy := sys.modules.get("patsy.builtins"):
        listed.append(vars(patsy).get(name))
    return any(function is each for each in [*listed, *_FORMULAIC.values(), *R_FUNCTIONS.values()])


def _factor(values: Any, *_contrast: Any, levels: Any = None, **_coding: Any) -> pd.Series:
    """Mark values as categories. Every level is balanced, so a contrast changes nothing."""
    series = pd.Series(values)
    # The levels of a condition are False and True, and those of a column of the data 0 and 1.
    is_condition = series.dtype.kind == "b" and series.name is None
    factor = pd.Categorical(series) if is_condition else categories(series)
    if levels is not None:
        listed = [*levels, *map(label, levels)]
        used = zip(factor.unique(), series.unique(), strict=True)
        if unlisted := [level for level, raw in used if level not in listed and raw not in listed]:
            raise ValueError(f"its levels leave out {listing(unlisted)}")
    return pd.Series(factor, series.index)


def _relevel(values: Any, ref: Any) -> pd.Series:
    """Do as `_factor` does, since no level is a reference."""
    factor = _factor(values)
    if label(ref) not in map(label, factor.cat.categories):
        raise ValueError(f"{ref!r} is not among its levels, {listing(factor.cat.categories)}")
    return factor


def _interaction(*factors: Any, sep: str = ".", drop: bool = True) -> pd.Categorical:
    joint = Levels.crossed([Levels.of(_factor(factor).array) for factor in factors], sep)
    if len(set(joint.labels)) < len(joint.labels):
        raise ValueError("two of its combinations have one name. Give it another sep=")
    return pd.Categorical.from_codes(joint.codes, joint.labels)


def _as_numeric(values: Any) -> Any:
    """Give numbers as they are, the numbers that text spells, and a factor's codes from 1."""
    numbers = as_numbers(pd.Series(values))
    if isinstance(numbers.dtype, pd.CategoricalDtype):
        return numbers.cat.codes + 1.0
    return pd.to_numeric(numbers)


def _combine(*values: Any) -> list[Any]:
    return [each for value in values for each in (value if np.ndim(value) else [value])]


def _span(first: int, last: int) -> list[int]:
    """Give R's ``first:last``, which includes both ends and may run downward."""
    if abs(last - first) > _LONGEST_SPAN:
        raise ValueError(f"{first}:{last} is too long a sequence. Write x.between(a, b)")
    step = 1 if last >= first else -1
    return list(range(first, last + step, step))


def is_na(values: Any) -> Any:
    return pd.Series(gaps_of(values), getattr(values, "index", None))


def _round(x: Any, digits: int = 0, ndigits: int = 0) -> Any:
    """Round, with R's name for the argument or Python's."""
    return np.round(x if np.asarray(x).dtype.kind == "f" else as_numbers(x), digits or ndigits)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _of_one(name: str) -> Callable[[Any], Any]:
    """Wrap a NumPy function, which would take a second argument as the place for its output."""
    return lambda x: getattr(np, name)(x)


_COMMON: dict[str, Any] = {
    "np": np,
    "C": _factor,
    "factor": _factor,
    "TRUE": True,
    "FALSE": False,
    "ifelse": np.where,
    "exp10": lambda x: 10.0**x,
    "log": _log,
    **{name: _of_one(name) for name in ("sqrt", "log2", "log10", "log1p", "exp", "abs")},
}
_FORMULAIC: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "lag")},
    **{name: transforms.limited(name) for name in ("bs", "cr", "cs", "cc")},
    "poly": transforms.poly,
    **_COMMON,
}
# These are common names for variables too, so they mean this only where they are called.
R_FUNCTIONS: dict[str, Any] = {
    "c": _combine,
    "ns": transforms.natural_spline,
    "cut": transforms.cut,
    "quantiles": transforms.quantiles,
    "relevel": _relevel,
    "interaction": _interaction,
    "pmin": lambda *values, na_rm=False: reduce(np.fmin if na_rm else np.minimum, values),
    "pmax": lambda *values, na_rm=False: reduce(np.fmax if na_rm else np.maximum, values),
    "floor": _of_one("floor"),
    "ceiling": _of_one("ceil"),
    "round": _round,
    "_span_": _span,
    "_is_na_": is_na,
    "_as_numeric_": _as_numeric,
    "_as_integer_": lambda values: np.trunc(_as_numeric(values)),
}
# And these only where a setting stands, if the caller has no variable of the name.
R_CONSTANTS: dict[str, Any] = {"T": True, "F": False, "Inf": np.inf, "NA": np.nan}
