"""The figures that a comparison shows for each answer."""

import threading
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymfb
from pymfb import Design, Results
from r_bridge._peers import Answer, Floats, Mask
from r_bridge._to_r import design_of

_ROWS = ["size", "bound", "treated", "controls", "imbalance", "effect", "std_error"]
_ROWS += ["in_common", "seconds"]
# Threads that overlap inside catch_warnings would leave its filter in place for good.
_FILTERS = threading.Lock()


def tables(
    design: Design, columns: dict[str, dict[str, Any]], weights: dict[str, Floats]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the table of the answers, and that of their standardised differences."""
    weights = {"before": np.ones(len(design.counts)), **weights}
    differences = {name: _differences(design, w) for name, w in weights.items()}
    for name, column in columns.items():
        column["imbalance"] = differences[name].abs().max() if name in differences else np.nan
    more = [row for row in columns["pymfb"] if row not in _ROWS]
    table = pd.DataFrame(columns, index=_ROWS + more, dtype=float)
    return table, pd.DataFrame({"tol": design.tol, **differences})


def own_column(design: Design | None, result: Results | Design, other: Mask) -> dict[str, Any]:
    if design is None:
        return {"size": 0}
    kept = design.weights.to_numpy() > 0
    column = {"size": design.objective, "bound": design.bound, "seconds": design.seconds}
    column |= {"in_common": (kept & other).sum()}
    return column | arm_sizes(design, kept) | _effect(design, result)


def r_column(
    like: Design | None, result: Results | Design, answer: Answer, size: int, kept: Mask
) -> dict[str, Any]:
    column: dict[str, Any] = {"size": size, "seconds": answer.seconds}
    # R's size is a bound only if its search ended with a valid match, and no larger one is known.
    is_bound = answer.is_match and not answer.timed_out and size >= (like.objective if like else 0)
    column |= arm_sizes(design_of(result), kept) | {"bound": size if is_bound else None}
    if like and answer.is_match:
        column |= _effect(like.with_counts(answer.kept), result)
    return column


def arm_sizes(design: Design, kept: Mask) -> dict[str, int]:
    treated = design.treatment.to_numpy()
    return {"treated": int((kept & treated).sum()), "controls": int((kept & ~treated).sum())}


def _effect(design: Design, result: Results | Design) -> dict[str, float]:
    """Estimate the first outcome's effect as `result` did."""
    if not isinstance(result, Results):
        return {}
    outcome = result.outcomes.iloc[:, 0]
    if outcome[design.weights.to_numpy() > 0].isna().any():
        return {}
    with _FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", pymfb.PymfbWarning)
        fit = design.estimate(
            outcome,
            adjust=result.adjust,
            cov_type=result.cov_type,
            groups=result.groups,
            conditional=result.conditional,
        )
    return {"effect": fit.params.iloc[0], "std_error": fit.bse.iloc[0]}


def _differences(design: Design, weights: Floats) -> pd.Series:
    basis, treated = design.basis.to_numpy(dtype=float), design.treatment.to_numpy()
    arms = np.array([weights * treated, weights * ~treated])
    if not arms.any(axis=1).all():
        return design.scale * np.nan
    means = arms @ basis / arms.sum(axis=1, keepdims=True)
    return (means[0] - means[1]) / design.scale
