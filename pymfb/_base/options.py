"""Every option, checked once. One that does not apply is an error, never ignored."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError, suggestion
from pymfb._base.keywords import OPTIONS, SLIP

_SYNONYMS = {"ATET": "ATT", "ATU": "ATC", "ATEU": "ATC", "ATENT": "ATC"}
SPREADING = ("efficient", "entropy")  # the ratios that spread the weight, and maximise no size


@dataclass(frozen=True)
class Reading:
    """How to read the data."""

    treated: Any
    control: Any
    sampling_weights: Any
    by: str | None
    missing: str
    engine: str
    fine: dict[str, int]
    exact: list[str]
    target: Any
    target_weights: Any
    with_calipers: list[str]

    @property
    def reserved(self) -> list[str]:
        """The columns that weight or split the study, and so are no covariates."""
        return [name for name in (self.sampling_weights, self.by) if isinstance(name, str)]


@dataclass(frozen=True)
class Plan:
    """Which match to find, and how. `target` is None, "sample" or "outside".

    Unless it `has_sets`, an ATT's weights are rounded finely, as those of a panel's cohort are.
    """

    method: str
    estimand: str | None
    target: str | None
    tol: str | float | dict[str, float]
    scale: str
    ratio: str | int | None
    replace: bool
    distance: str | None
    caliper: float | dict[str, float] | None
    solver: Any
    time_limit: float | None
    seed: int
    progress: bool | None
    has_sets: bool = True


@dataclass(frozen=True)
class Inference:
    """How to estimate."""

    adjust: bool
    cov_type: str
    groups: Any
    conditional: bool
    horizon: Any
    censoring: Any


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Check a value against the choices, whatever its case."""
    by_capitals = {each.upper(): each for each in choices}
    key = _SYNONYMS.get(value.upper(), value.upper()) if isinstance(value, str) else None
    if key not in by_capitals:
        raise OptionError(f"{name}={value!r} is not valid. {suggestion(value, choices, SLIP)}")
    return by_capitals[key]


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= (most or math.inf):
        span = f"from {least} to {most}" if most else f"of at least {least}"
        raise OptionError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def numbers(name: str, values: Any, least: float) -> list[float]:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed or not all(isinstance(v, Real) and least <= float(v) < math.inf for v in listed):
        raise OptionError(f"{name} must be finite numbers of at least {least}, not {values!r}.")
    return [float(value) for value in listed]


def read_digits(digits: Any) -> int:
    return whole_number("digits", digits, 1, 15)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def tolerance(value: Any, name: str = "tol") -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
        raise OptionError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def read_reading(given: Mapping[str, Any]) -> Reading:
    by = column_names("by", given.get("by"))
    if len(by) > 1:
        raise OptionError("by takes one column. To cross several, join them into one first.")
    if by and not isinstance(given.get("target"), str | None):
        raise OptionError("by= does not work with an outside target=. Fit each subgroup apart.")
    gaps = caliper(given.get("caliper"))
    return Reading(
        with_calipers=list(gaps) if isinstance(gaps, dict) else [],
        treated=given.get("treated"),
        control=given.get("control"),
        sampling_weights=given.get("sampling_weights"),
        by=by[0] if by else None,
        missing=pick(given, "missing"),
        engine=pick(given, "engine"),
        fine=deviations(given.get("fine")),
        exact=column_names("exact", given.get("exact")),
        target=given.get("target"),
        target_weights=given.get("target_weights"),
    )


def ratio(value: Any) -> str | int | None:
    if isinstance(value, str):
        return choice("ratio", value, ["max", *SPREADING])
    return None if value is None else whole_number("ratio", value, 1)


def repeats(given: Mapping[str, Any]) -> int | None:
    """Read ``repeats=``. None stands for "auto"."""
    value = given.get("repeats")
    if isinstance(value, str):
        choice("repeats", value, ["auto"])
    return None if isinstance(value, str | None) else whole_number("repeats", value, 1, 1000)


def deviations(fine: Any) -> dict[str, int]:
    """Read ``fine=`` as how far each column's counts may differ."""
    if not isinstance(fine, Mapping):
        return dict.fromkeys(column_names("fine", fine), 0)
    names = column_names("fine", list(fine))
    return {name: whole_number(f"fine[{name!r}]", fine[name], 0) for name in names}


def caliper(value: Any) -> float | dict[str, float] | None:
    if isinstance(value, Mapping | pd.Series):
        names = column_names("each key of caliper", list(value.keys()))
        return {name: _width(f"caliper[{name!r}]", value[name]) for name in names} or None
    return None if value is None else _width("caliper", value)


def _width(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < math.inf:
        raise OptionError(
            f"{name} must be a finite number of at least 0, not {value!r}. Write caliper=0.2 for "
            "SDs of the propensity score's logit, or caliper={'age': 2} for a variable's own "
            "units, which for a date are days."
        )
    return float(value)


def target_kind(value: Any) -> str | None:
    if isinstance(value, str):
        return choice("target", value, ["sample"])
    return None if value is None else "outside"


def solver(value: Any) -> Any:
    if isinstance(value, str) or not hasattr(value, "actualSolve"):
        return choice("solver", value, ["auto", "highs", "cbc"])
    return value


def seconds(limit: Any) -> float | None:
    if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
        raise OptionError(f"time_limit must be a positive number of seconds, not {limit!r}.")
    return None if limit is None else float(limit)


def read_inference(given: Mapping[str, Any]) -> Inference:
    cov_type = pick(given, "cov_type")
    groups, keywords = given.get("groups"), given.get("cov_kwds")
    if keywords is not None:
        if not isinstance(keywords, Mapping) or set(keywords) - {"groups"}:
            raise OptionError("cov_kwds takes one entry, as in cov_kwds={'groups': 'school'}.")
        if groups is not None and keywords:
            raise OptionError("groups= and cov_kwds= both give the clusters. Pass one of them.")
        groups = keywords.get("groups", groups)
    if groups is not None and "cov_type" not in given:
        cov_type = "cluster"
    if cov_type == "cluster" and groups is None:
        raise OptionError("cov_type='cluster' needs groups=, to name the clusters.")
    if cov_type != "cluster" and groups is not None:
        raise OptionError(
            f"groups= asks for clustered standard errors, and cov_type={cov_type!r} for others. "
            "Leave one of them out."
        )
    adjust, conditional = (
        flag(name, given_or_usual(given, name)) for name in ("adjust", "conditional")
    )
    return Inference(
        adjust, cov_type, groups, conditional, given.get("horizon"), given.get("censoring")
    )


def given_or_usual(given: Mapping[str, Any], name: str) -> Any:
    return given.get(name, OPTIONS[name].default)


def pick(given: Mapping[str, Any], name: str) -> str:
    """Read an option that has a list of choices. If it is not given, the first is taken."""
    choices = OPTIONS[name].values
    return choice(name, given.get(name, choices[0]), choices)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def column_names(name: str, value: Any) -> list[str]:
    if value is None:
        return []
    names = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    if not all(isinstance(column, str) for column in names):
        raise OptionError(f"{name} must be a column's name, or a list of names.")
    return list(dict.fromkeys(names))


def tolerances(value: Any) -> str | float | dict[str, float]:
    if isinstance(value, str):
        if value not in ("auto", "tune", "soft"):
            raise OptionError(
                f"tol={value!r} is not valid. Use 'auto', 'tune', a number, a dict by term, or "
                "'soft'."
            )
        return value
    if isinstance(value, Mapping | pd.Series):
        return {str(key): tolerance(each, f"tol[{key!r}]") for key, each in value.items()}
    return tolerance(value)
