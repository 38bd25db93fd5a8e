"""The forest plot: effects and their intervals, one to a line."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._base.numerals import short_numerals
from pymfb._estimate.arm_means import ArmMeans
from pymfb._report.labels import Labels, label_of, relabel, shortening
from pymfb._report.plots import GREY, INK, axes, plain
from pymfb._report.summaries import effect_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def lines(estimate: ArmMeans, alpha: float, labels: Labels) -> pd.DataFrame:
    """Give a named row for each effect on one outcome, and mark the overall ones."""
    labels = shortening(labels, short_numerals(estimate.arms, estimate.subgroups))
    names = effect_names(estimate, labels)
    if estimate.by and len(estimate.arms) == 2:
        names = [*relabel([f"{estimate.by}[{k}]" for k in estimate.subgroups], labels), "Overall"]
    if lost := sum(caution.code == "no_match" for caution in estimate.cautions):
        n = len(estimate.terms)
        names[n:] = [f"{name}, without {lost} unmatched" for name in names[n:]]
    table = estimate.with_overall(alpha).set_axis(names)
    return table.assign(
        outcome=label_of(estimate.outcomes[0], labels),
        is_overall=np.arange(len(table)) >= len(estimate.terms),
    )


def forest(groups: list[pd.DataFrame], ax: Axes | None) -> Axes:
    """Draw groups of `lines`, with a little room between them."""
    table = pd.concat(groups)
    room = 0.5 * (len(table) > len(groups))
    heights = -np.arange(len(table)) - room * np.repeat(range(len(groups)), list(map(len, groups)))
    ax = axes(ax, height=max(2.4, 1.1 + 0.32 * len(table)))
    ax.hlines(heights, table["conf_low"], table["conf_high"], color=INK, linewidth=1.2)
    for marker, rows in (("s", ~table["is_overall"]), ("D", table["is_overall"])):
        ax.plot(table["estimate"][rows.to_numpy()], heights[rows], marker, color=INK, markersize=6)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(heights, [plain(name) for name in table.index])
    ax.set_ylim(heights[-1] - 0.7, 0.7)
    outcomes = table["outcome"].unique()
    ax.set_xlabel(f"Effect on {plain(outcomes[0])}" if len(outcomes) == 1 else "Effect")
    return ax
