"""Every option, checked once. One that does not apply is an error, never ignored."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd

from pymfb._errors import OptionError, suggestion


class InferenceKeywords(TypedDict, total=False):
    adjust: bool
    cov_type: Literal["HC3", "HC0", "HC1", "HC2", "cluster"]
    groups: Any
    cov_kwds: Mapping[str, Any]
    conditional: bool


class DesignKeywords(TypedDict, total=False):
    estimand: str
    method: Literal["balance", "cardinality", "profile"]
    tol: float | Mapping[str, float] | Literal["auto", "tune", "soft"]
    scale: Literal["sample", "pooled", "treated", "control", "raw"]
    ratio: int | Literal["max", "efficient"]
    replace: bool
    fine: str | Sequence[str]
    exact: str | Sequence[str]
    target: Any
    learner: Any
    treated: Any
    missing: Literal["drop", "raise", "indicator"]
    engine: Literal["formulaic", "patsy"]
    solver: Any
    time_limit: float | None
    seed: int
    progress: bool | None


class Keywords(DesignKeywords, InferenceKeywords, total=False):
    pass


@dataclass(frozen=True)
class Reading:
    """How to read the data."""

    treated: Any
    missing: str
    engine: str
    fine: list[str]
    exact: list[str]
    target: Any


@dataclass(frozen=True)
class Plan:
    """Which match to find, and how. `target` is None, "sample" or "outside"."""

    method: str
    estimand: str | None
    target: str | None
    tol: str | float | dict[str, float]
    scale: str
    ratio: str | int | None
    replace: bool
    solver: Any
    time_limit: float | None
    seed: int
    progress: bool | None

    @property
    def fixed_size(self) -> int | None:
        """M, if the paper's method was given one. Otherwise the size is searched for."""
        return self.ratio if self.method == "balance" and isinstance(self.ratio, int) else None


@dataclass(frozen=True)
class Inference:
    """How to estimate."""

    adjust: bool
    cov_type: str
    groups: Any
    conditional: bool


INFERENCE_NAMES = list(InferenceKeywords.__annotations__)
DESIGN_NAMES = list(DesignKeywords.__annotations__)
# What other programs call our options and their values.
_FOREIGN = {
    "focal": "Name the treated level with treated=.",
    "tols": "Write tol=.",
    "cluster": "Write cov_type='cluster' and groups=.",
    "subset": "Select the rows of the data first.",
}
_SYNONYMS = {"ATET": "ATT", "ATU": "ATC", "ATEU": "ATC", "ATENT": "ATC"}
_SLIP = 0.8  # A name less like an option than this is more likely to mean something else.


def check_names(given: Mapping[str, Any], valid: Sequence[str], elsewhere: str = "") -> None:
    for name in given:
        if name not in valid:
            advice = _FOREIGN.get(name) or suggestion(name, valid, _SLIP)
            if name in DESIGN_NAMES + INFERENCE_NAMES:
                advice = elsewhere
            raise OptionError(f"There is no option {name!r} here. {advice}")


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Check a value against the choices, whatever its case."""
    by_capitals = {each.upper(): each for each in choices}
    key = _SYNONYMS.get(value.upper(), value.upper()) if isinstance(value, str) else None
    if key not in by_capitals:
        raise OptionError(f"{name}={value!r} is not valid. {suggestion(value, choices, _SLIP)}")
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


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def tolerance(value: Any, name: str = "tol") -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) >= 0:
        raise OptionError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def read_reading(given: Mapping[str, Any]) -> Reading:
    return Reading(
        treated=given.get("treated"),
        missing=_pick(given, "missing", "drop", "raise", "indicator"),
        engine=_pick(given, "engine", "formulaic", "patsy"),
        fine=column_names("fine", given.get("fine")),
        exact=column_names("exact", given.get("exact")),
        target=given.get("target"),
    )


def read_plan(given: Mapping[str, Any], has_bundles: bool = False) -> Plan:
    """Check the options of the match. A formula with ``learned`` or ``flexible`` `has_bundles`."""
    given = {name: value for name, value in given.items() if value is not None or name == "tol"}
    method = _pick(given, "method", "balance", "cardinality", "profile")
    estimand: str | None = _pick(given, "estimand", "ATE", "ATT", "ATC")
    replace = _flag(given, "replace", method == "balance")
    tol = _tol(given.get("tol", "auto"))
    # Soft balance is a bargain with the variance, which the largest M would throw away.
    usual = "efficient" if replace and (has_bundles or tol == "soft") else "max"
    ratio = given.get("ratio", {"balance": usual, "cardinality": 1, "profile": None}[method])
    if isinstance(ratio, str):
        ratio = choice("ratio", ratio, ["max", "efficient"])
    elif ratio is not None:
        ratio = whole_number("ratio", ratio, 1)
    target = given.get("target")
    if target is not None:
        target = choice("target", target, ["sample"]) if isinstance(target, str) else "outside"

    def refuse(name: str, applies: bool, why: str) -> None:
        if name in given and not applies:
            raise OptionError(f"{name}= does not apply to method={method!r}: {why}.")

    refuse("replace", method == "balance" or not replace, "it never uses a unit twice")
    refuse("target", method != "balance", "use estimand=, or method='profile'")
    refuse("estimand", method != "cardinality", "it estimates the effect in the matched sample")
    refuse("estimand", target is None or (target, estimand) == ("sample", "ATE"), "target= sets it")
    refuse("ratio", method != "profile", "it forms no matched sets")
    refuse("ratio", method != "cardinality" or isinstance(ratio, int), "give a whole number")
    refuse(
        "ratio", replace or ratio != "efficient", "without replacement 'max' is the efficient one"
    )
    for name in ("fine", "exact"):
        refuse(
            name,
            method != "profile" or not column_names(name, given.get(name)),
            "put it in the formula",
        )
    if method == "cardinality" or target == "outside":
        estimand = None
    elif target == "sample":
        target = None

    solver = given.get("solver", "auto")
    if isinstance(solver, str) or not hasattr(solver, "actualSolve"):
        solver = choice("solver", solver, ["auto", "highs", "cbc"])
    limit = given.get("time_limit")
    if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
        raise OptionError(f"time_limit must be a positive number of seconds, not {limit!r}.")
    return Plan(
        method=method,
        estimand=estimand,
        target=target,
        tol=tol,
        scale=_pick(given, "scale", "sample", "pooled", "treated", "control", "raw"),
        ratio=ratio,
        replace=replace,
        solver=solver,
        time_limit=None if limit is None else float(limit),
        seed=whole_number("seed", given.get("seed", 0), 0),
        progress=_flag(given, "progress", False) if "progress" in given else None,
    )


def read_inference(given: Mapping[str, Any]) -> Inference:
    cov_type = _pick(given, "cov_type", "HC3", "HC0", "HC1", "HC2", "cluster")
    groups, keywords = given.get("groups"), given.get("cov_kwds")
    if keywords is not None:
        if not isinstance(keywords, Mapping) or set(keywords) - {"groups"}:
            raise OptionError("cov_kwds takes one entry, as in cov_kwds={'groups': 'school'}.")
        if groups is not None and keywords:
            raise OptionError("groups= and cov_kwds= both give the clusters. Pass one of them.")
        groups = keywords.get("groups", groups)
    if (cov_type == "cluster") != (groups is not None):
        raise OptionError(
            "cov_type='cluster' and groups= go together. Pass both for clustered standard errors, "
            "or neither."
        )
    return Inference(
        _flag(given, "adjust", False), cov_type, groups, _flag(given, "conditional", False)
    )


def _pick(given: Mapping[str, Any], name: str, *choices: str) -> str:
    return choice(name, given.get(name, choices[0]), choices)


def _flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    value = given.get(name, default)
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


def _tol(value: Any) -> str | float | dict[str, float]:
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
