"""The forest plot of subgroups' effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._report.labels import Labels, relabel
from pymfb._report.plots import GREY, INK, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(own: pd.DataFrame, overall: pd.DataFrame, labels: Labels, ax: Axes | None) -> Axes:
    """Draw two tables of effects on one outcome: the subgroups', and beneath them the overall."""
    names = relabel(own["term"], labels)
    totals = [f"{name}, overall" for name in relabel(overall["term"], labels)]
    if len(overall) == 1:
        names = relabel(
            [term.removeprefix(overall["term"].iloc[0] + ":") for term in own["term"]], labels
        )
        totals = ["Overall"]
    ax = axes(ax, height=max(2.4, 1.1 + 0.32 * (len(own) + len(overall))))
    rows = -np.append(np.arange(len(own)), len(own) + 0.5 + np.arange(len(overall)))
    for table, heights, marker in ((own, rows[: len(own)], "s"), (overall, rows[len(own) :], "D")):
        ax.hlines(heights, table["conf_low"], table["conf_high"], color=INK, linewidth=1.2)
        ax.plot(table["estimate"], heights, marker, color=INK, markersize=6)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(rows, [plain(name) for name in names + totals])
    ax.set_ylim(rows[-1] - 0.7, 0.7)
    ax.set_xlabel(f"Effect on {plain(relabel(own['outcome'][:1], labels)[0])}")
    return ax
