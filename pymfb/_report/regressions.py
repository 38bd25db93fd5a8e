"""The treatment's coefficient in a result of statsmodels, linearmodels or pyfixest.

None of them is imported. Each is known by the names of its result's members.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError, listing

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_KINDS_OF_ERROR = {"nonrobust": "classical", "unadjusted": "classical", "iid": "classical"}
_KINDS_OF_ERROR |= {"cluster": "clustered", "crv": "clustered", "hetero": "robust"}
_NONLINEAR = re.compile("logit|probit|pois|binomial|glm|gee|phreg|ordered", re.IGNORECASE)
_ONE_AND_ZERO = {"True": "1", "1.0": "1", "False": "0", "0.0": "0"}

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
    kinds = [
        ("params", "bse", "model"),
        ("params", "std_errors", "model"),
        ("coef", "se", "confint"),
    ]
    is_ours = type(result).__module__.startswith("pymfb")
    return not is_ours and any(all(hasattr(result, name) for name in kind) for kind in kinds)


def read_regression(
    name: str, result: Any, treatments: Arms, term: str | None, alpha: float
) -> OtherResult:
    """Take the coefficient `term`, or else those of the first of our `treatments` that it has."""
    if hasattr(result, "bse"):
        names, outcome, nobs = result.model.data.param_names, result.model.endog_names, result.nobs
        figures = [result.params, result.bse, result.conf_int(alpha), result.pvalues]
        method, errors = type(result.model).__name__, getattr(result, "cov_type", "")
    elif hasattr(result, "std_errors"):
        dependent = result.model.dependent
        names, nobs = result.params.index, result.nobs
        outcome = (dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0]
        figures = [result.params, result.std_errors, result.conf_int(1 - alpha), result.pvalues]
        method, errors = type(result.model).__name__, result._cov_type
    else:
        names, outcome, nobs = result.coef().index, result._depvar, result._N
        figures = [result.coef(), result.se(), result.confint(alpha), result.pvalue()]
        method, errors = result._method, result._vcov_type
    if np.ndim(figures[0]) != 1:
        raise OptionError(f"{name!r} has several equations. Give a regression with one outcome.")
    table = pd.DataFrame(np.column_stack(figures), list(map(str, names)), _COLUMNS)
    rows = _rows(name, table.index.tolist(), treatments, term)
    chosen = table.loc[list(rows)].rename(index=rows)
    errors = _KINDS_OF_ERROR.get(
        errors.lower(), errors if errors.startswith("H") else errors.lower()
    )
    notes = []
    if any(
        set(re.split(r"(?<!:):(?!:)", each)) & set(rows) for each in table.index.drop(list(rows))
    ):
        notes.append("The treatment is interacted: this is its effect where the other is zero.")
    link = getattr(getattr(getattr(result, "model", None), "family", None), "link", None)
    if _NONLINEAR.search(method) and type(link).__name__.lower() != "identity":
        notes.append("This is on the scale of the model's link, and is no difference in means.")
    mean = _control_mean(result, table.index.get_indexer(list(rows)))
    return OtherResult(str(outcome), chosen, int(nobs), method, errors, mean, notes)


def _rows(name: str, names: list[str], treatments: Arms, term: str | None) -> dict[str, str]:
    """Map the treatment's coefficients to the rows that pymfb would give them."""
    found = {each: _levels(each, names) for each in treatments}
    if term and term in names:  # It stands for our treatment, unless that has another coefficient.
        ours = [each for each, own in found.items() if term in own or not own]
        return {term: ours[0] if ours else term}
    if term:
        found = {term: _levels(term, names)}
    for wanted, levels in found.items():
        if not levels:
            continue
        arms = treatments.get(wanted)
        if arms and _plainly(levels.values()) != _plainly(arms[:-1]):
            raise OptionError(
                f"{name!r} has {listing(levels)}, which is another contrast than "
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


def _plainly(levels: Iterable[str]) -> set[str]:
    return {_ONE_AND_ZERO.get(level, level.removesuffix(".0")) for level in levels}


def _control_mean(result: Any, columns: Any) -> float:
    """Give the mean outcome where 0/1 treatments are all 0, for a result of statsmodels."""
    x = getattr(getattr(result, "model", None), "exog", None)
    if not isinstance(x, np.ndarray) or x.shape[1] <= max(columns):
        return np.nan
    x, y = x[:, columns], result.model.endog
    if y.ndim != 1 or not np.isin(x, (0, 1)).all() or x.any(axis=1).all():
        return np.nan
    weights = np.broadcast_to(getattr(result.model, "weights", 1.0), y.shape)
    return float(np.average(y, weights=weights * ~x.any(axis=1)))
