"""Decide which of the treatment's two values is the treated one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymfb._errors import DataError, FormulaError, listing
from pymfb._formula.columns import Levels, categories, label
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression
from pymfb._formula.syntax import spelling
from pymfb._matrix import Mask

_PLAIN = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "treated", "treatment", "treat"], True),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "control", "untreated"], False),
}


@dataclass(frozen=True)
class Treatment:
    """Who is treated, and how the data spells each arm."""

    name: str
    is_treated: Mask
    treated_level: str
    control_level: str


def code_treatment(
    expression: Expression, evaluate: Evaluator, rows: Mask, treated: object
) -> Treatment:
    name, original = expression.name, evaluate(expression, rows).original
    if original is None:
        raise FormulaError(f"The treatment {name} gives several columns. It must give one.")
    value = Levels.of(categories(original))
    labels = value.labels
    if expression.is_column and original.dtype.kind == "b":
        labels = [str(level == "1") for level in labels]
    keys = [_key(level) for level in labels]
    if len(labels) == 2 and keys[0] == keys[1] and keys[0] not in _PLAIN:
        keys = list(labels)
    spelt = {key: level.strip() for key, level in zip(keys[::-1], labels[::-1], strict=True)}
    if len(spelt) != 2:
        remedy = (
            "Matching needs both treated and control units; check any filter on the data."
            if len(spelt) < 2
            else f"Keep two of them, or define the treated with I({name} == ...) or I({name} > 0)."
        )
        raise DataError(
            f"The treatment {name!r} must have two values, and has {len(spelt):,}: "
            f"{listing(labels)}. {remedy}"
        )
    both = listing(reversed(spelt.values()))
    if treated is None:
        if {_PLAIN.get(key) for key in spelt} != {True, False}:
            raise DataError(
                f"The treatment {name!r} has the values {both}, and it is not plain which is the "
                "treated one. Say so with treated=..."
            )
        chosen = next(key for key in spelt if _PLAIN[key])
    else:
        wanted = label(pd.Timestamp(treated) if isinstance(treated, np.datetime64) else treated)
        same = {"1": "true", "true": "1", "0": "false", "false": "0"}.get(_key(wanted))
        chosen = next((key for key in (wanted, _key(wanted), same) if key in spelt), "")
        if not chosen:  # A date can be written in several ways.
            alike = (key for key in spelt if spelling(f"[{spelt[key]}]") == spelling(f"[{wanted}]"))
            chosen = next(alike, "")
        if not chosen:
            raise DataError(f"treated={treated!r} is not a value of {name!r}. Use one of {both}.")
    is_treated = np.array([key == chosen for key in keys])[value.codes]
    return Treatment(name, is_treated, spelt.pop(chosen), spelt.popitem()[1])


def check_arms(treatment: Treatment) -> None:
    n_treated = int(treatment.is_treated.sum())
    for arm, n in (("treated", n_treated), ("control", len(treatment.is_treated) - n_treated)):
        if n < 2:
            raise DataError(
                f"The {arm} arm of {treatment.name!r} has only one unit, which gives no variance "
                "and no standard error. Each arm needs at least two."
            )


def _key(level: str) -> str:
    return level.strip().casefold()
