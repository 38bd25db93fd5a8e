"""An event study's effects by event time, cohort, period or cell."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymfb._estimate.estimate import Estimate
from pymfb._estimate.simultaneous import with_bands
from pymfb._estimate.tables.tidy import effect_rows
from pymfb._panel.events import Cell, EventFit
from pymfb._panel.layout import Layout

LEVELS = {
    "event": ["event"],
    "cohort": ["cohort"],
    "period": ["period"],
    "cell": ["cohort", "period"],
}


def averaged_by(fit: EventFit, by: str) -> Estimate:
    """Average the cells. A key is the subgroup, the outcome and then the `LEVELS`, in order.

    A table that has periods before adoption also has the base, whose effect is zero by definition.
    """
    is_whole = by in ("event", "cell")

    def key(cell: Cell) -> tuple[Hashable, ...] | None:
        own = (cell.subgroup, cell.outcome, *(getattr(cell, level) for level in LEVELS[by]))
        return own if is_whole or cell.event >= 0 else None

    found = fit.averages(key)
    places: dict[Any, int | None] = {own: k for k, own in enumerate(found.keys)}
    base, window = -1 - fit.timing.anticipation, fit.timing.window
    if is_whole and (window is None or window[0] <= base):
        places |= {key(cell._replace(period=cell.cohort + base)): None for cell in fit.cells}
    outcomes, subgroups = fit.layout.outcomes, fit.subgroups
    keys = sorted(places, key=lambda k: (subgroups.index(k[0]), outcomes.index(k[1]), *k[2:]))
    slopes = np.zeros((len(keys), len(found.values)))
    for row, own in enumerate(keys):
        if places[own] is not None:
            slopes[row, places[own]] = 1
    return found.linear(slopes, keys)


def effects_table(fit: EventFit, by: str, alpha: float) -> pd.DataFrame:
    estimate = averaged_by(fit, by)
    columns: list[Any] = list(zip(*estimate.keys, strict=True))
    if by != "event":
        columns[2:] = [fit.layout.periods[list(each)] for each in columns[2:]]
    return with_bands(estimate, indexed(fit, columns, LEVELS[by]), alpha)


def indexed(fit: EventFit, columns: list[Any], names: list[str]) -> pd.Index:
    """Index rows by their subgroup and outcome, where there are several, and then by `names`."""
    levels = list(zip([fit.by, "outcome", *names], columns, strict=True))
    if len(fit.layout.outcomes) == 1:
        del levels[1]
    if not fit.by:
        del levels[0]
    if len(levels) == 1:
        return pd.Index(levels[0][1], name=levels[0][0])
    return pd.MultiIndex.from_arrays([own for _, own in levels], names=[x for x, _ in levels])


def tidy(fit: EventFit, alpha: float) -> pd.DataFrame:
    estimate = fit.estimate
    table = effect_rows(estimate, alpha).assign(
        method="event study",
        cov_type=fit.variance.cov_type,
        adjust=fit.variance.adjust,
        nobs=int(fit.is_used.sum()),
    )
    return table.assign(subgroup=fit.subgroups * len(estimate.outcomes)) if fit.by else table


def long_table(layout: Layout) -> pd.DataFrame:
    units, periods = np.nonzero(layout.is_seen)
    adoption = layout.adoption[units]
    adopts = adoption < len(layout.periods)
    cohorts = pd.Series(layout.periods[np.where(adopts, adoption, 0)]).where(adopts)
    columns = {"cohort": cohorts.array, "event": np.where(adopts, periods - adoption, np.nan)}
    if layout.clusters:
        columns["cluster"] = np.array(layout.clusters.labels)[layout.clusters.codes[units]]
    levels, names = [layout.units, layout.periods], [layout.unit, layout.time]
    index = pd.MultiIndex(levels, [units, periods], names=names)
    outcomes = pd.DataFrame(layout.values[units, periods], index, layout.outcomes)
    return pd.concat([pd.DataFrame(columns, index), outcomes], axis=1)
