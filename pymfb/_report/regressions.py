"""The treatment's coefficient in a result of statsmodels, linearmodels or pyfixest."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError, listing
from pymfb._report.foreign import ForeignFit, reader_of

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_KINDS_OF_ERROR = {"nonrobust": "classical", "unadjusted": "classical", "iid": "classical"}
_KINDS_OF_ERROR |= {"cluster": "clustered", "crv": "clustered", "hetero": "robust"}
_KINDS_OF_ERROR |= {"driscoll-kraay": "Driscoll-Kraay"}
_NONLINEAR = re.compile("logit|probit|pois|binomial|glm|gee|phreg|ordered", re.IGNORECASE)
_LEVEL = re.compile(r"([^:\[]+)(?:\[[^\[\]]*\]|::[^:]*)")  # a factor's name, and one of its levels
_ONE_AND_ZERO = {"True": "1", "1.0": "1", "False": "0", "0.0": "0"}
_INTERACTION = "The treatment is interacted: this is its effect where the other is zero."
_HELD_INTERACTION = "The treatment is interacted, and this holds the interaction fixed."
_ON_THE_LINK = "This is on the scale of the model's link, and is no difference in means."
_QUANTILE = "This is an effect on a quantile, and is no difference in means."
_MARGINS = "This is the model's marginal effect."
_ELASTICITY = "This is an elasticity or a semi-elasticity, and is no difference in means."

type Arms = dict[str, list[str]]  # each of our treatments' levels, with the control last


@dataclass(frozen=True)
class OtherResult:
    """Some `coefficients`, by row, and what a table says beside them."""

    outcome: str
    coefficients: pd.DataFrame
    nobs: int
    method: str
    cov_type: str
    control_mean: float
    notes: list[str]


def is_regression(result: object) -> bool:
    return reader_of(result) is not None


def read_regression(
    name: str, result: Any, treatments: Arms, term: str | None, alpha: float
) -> OtherResult:
    """Take the coefficient `term`, or else those of the first of our `treatments` that it has."""
    read = reader_of(result)
    assert read is not None
    own = read(result, alpha)
    if np.ndim(own.figures[0]) != 1:
        raise OptionError(f"{name!r} has several equations. Give a regression with one outcome.")
    table = pd.DataFrame(np.column_stack(own.figures), list(map(str, own.names)), _COLUMNS)
    rows = _rows(name, table.index.tolist(), treatments, term)
    kind = own.cov_type.lower()
    return OtherResult(
        outcome=str(own.outcome),
        coefficients=table.loc[list(rows)].rename(index=rows),
        nobs=int(own.nobs),
        method=own.method,
        cov_type=_KINDS_OF_ERROR.get(kind, own.cov_type if kind.startswith("h") else kind),
        control_mean=_control_mean(own, list(rows)),
        notes=_notes(own, list(rows)),
    )


def _notes(own: ForeignFit, chosen: list[str]) -> list[str]:
    """Say where a coefficient is not an average effect on the outcome."""
    notes = []
    others = (name for name in map(str, own.names) if name not in chosen)
    if any(set(re.split(r"(?<!:):(?!:)", name)) & set(chosen) for name in others):
        notes.append(_HELD_INTERACTION if own.margins else _INTERACTION)
    if own.margins:
        notes.append(_MARGINS if own.margins == "dydx" else _ELASTICITY)
    elif _NONLINEAR.search(own.method) and own.link.lower() != "identity":
        notes.append(_ON_THE_LINK)
    elif "quantreg" in own.method.lower():
        notes.append(_QUANTILE)
    return notes


def _rows(name: str, names: list[str], treatments: Arms, term: str | None) -> dict[str, str]:
    """Map the treatment's coefficients to the rows that pymfb would give them."""
    found = {each: _levels(each, names) for each in treatments}
    if term and term in names:  # It stands for our treatment, unless that has another coefficient.
        ours = [each for each, own in found.items() if term in own or not own]
        if ours and len(levels := found[ours[0]]) > 1:
            return {term: f"{ours[0]}[{levels[term]}]"}
        return {term: ours[0] if ours else term}
    if term:
        found = {term: _levels(term, names)}
    for wanted, levels in found.items():
        if not levels:
            continue
        arms = treatments.get(wanted)
        is_step = wanted in levels and _is_one_step(arms or [])
        if arms and not is_step and _plainly(levels.values()) != _plainly(arms[:-1]):
            raise OptionError(
                f"{name!r} has {listing(levels)}, which is not the contrast of "
                f"{listing(arms[:-1])} against {arms[-1]!r}. Make {arms[-1]!r} its reference "
                f"level, or to show a coefficient as it is, pass term={{{name!r}: ...}}."
            )
        return {
            each: wanted if len(levels) == 1 else f"{wanted}[{x}]" for each, x in levels.items()
        }
    sought = f"no coefficient of {listing([term] if term else list(treatments))}"
    raise OptionError(
        f"{name!r} has {sought if term or treatments else 'no result of pymfb beside it'}. Name "
        f"the treatment's coefficient, as in term={{{name!r}: ...}}. It has {listing(names)}."
    )


def _levels(treatment: str, names: list[str]) -> dict[str, str]:
    """Give the coefficients of a treatment, each with its level. That of a number is for 1."""
    if treatment in names:
        return {treatment: "1"}
    own = re.escape(treatment)
    level = re.compile(rf"(?:{own}|C\({own}(?:,.*)?\))(?:\[(?:T\.)?([^\[\]]*)\]|::([^:]*))")
    return {each: found[1] or found[2] for each in names if (found := level.fullmatch(each))}


def _is_one_step(arms: list[str]) -> bool:
    """Say if the treated level is one more than the control, so that a slope is their contrast."""
    is_whole = len(arms) == 2 and all(re.fullmatch(r"-?\d+(\.0)?", arm) for arm in arms)
    return is_whole and float(arms[0]) - float(arms[1]) == 1


def _plainly(levels: Iterable[str]) -> set[str]:
    return {_ONE_AND_ZERO.get(level, level.removesuffix(".0")) for level in levels}


def _control_mean(own: ForeignFit, chosen: list[str]) -> float:
    """Give the mean outcome where the treatment is 0, or at its reference level."""
    if own.x is None or not set(chosen) <= set(own.x) or np.size(own.y) != len(own.x):
        return np.nan
    factors = {found[1] for name in chosen if (found := _LEVEL.fullmatch(name))}
    levels = [x for x in own.x if (found := _LEVEL.fullmatch(str(x))) and found[1] in factors]
    x, y = own.x[levels or chosen].to_numpy(float), np.ravel(own.y)
    is_control = ~x.any(axis=1)
    if not np.isin(x, (0, 1)).all() or not is_control.any():
        return np.nan
    weights = 1.0 if own.weights is None else np.ravel(own.weights)
    return float(np.average(y, weights=weights * is_control))
