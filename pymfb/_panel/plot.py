"""The event-study plot. A marker's fill and shape say what its period is evidence of."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb._estimate.simultaneous import with_bands
from pymfb._panel.events import EventFit
from pymfb._panel.tables import averaged_by
from pymfb._report.bands import draw_points, spread_out
from pymfb._report.labels import Labels, label_of, level_label
from pymfb._report.plots import GREY, INK, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHAPES = "os^DvP<*"  # one for each subgroup
_MARKER: dict[str, Any] = {"color": INK, "linestyle": "", "markersize": 5.5}
_LOOKS: dict[str, dict[str, Any]] = {
    "effect": {"label": "After adoption"},
    "evidence": {"label": "Before adoption", "markerfacecolor": "white"},
    "anticipated": {"label": "Anticipated", "markerfacecolor": GREY},
    "balanced": {"label": "Balanced, so no evidence", "marker": "x"},
    "base": {"label": "Base period", "marker": "+"},
}


def plot_events(fit: EventFit, outcome: str, alpha: float, labels: Labels, ax: Axes | None) -> Axes:
    estimate, ax = averaged_by(fit, "event"), axes(ax)
    keys = pd.MultiIndex.from_tuples(list(estimate.keys))
    whole = with_bands(estimate, keys, alpha)
    for place, subgroup in enumerate(fit.subgroups):
        table = whole[
            (keys.get_level_values(0) == subgroup) & (keys.get_level_values(1) == outcome)
        ]
        events = table.index.get_level_values(2).to_numpy()
        x, shape = spread_out(events, place, len(fit.subgroups)), _SHAPES[place % len(_SHAPES)]
        draw_points(ax, x, table, alpha, is_first=not place)
        roles = np.array([fit.role(event) for event in events])
        for role in _LOOKS:
            look: dict[str, Any] = {**_MARKER, "marker": shape, **_LOOKS[role]}
            if fit.by and role == "effect":
                look["label"] = plain(
                    f"{label_of(fit.by, labels)} {level_label(fit.by, subgroup, labels)}"
                )
            elif place or (fit.by and role == "evidence"):
                look["label"] = None
            if (own := roles == role).any():
                ax.plot(x[own], table["estimate"].to_numpy()[own], **look)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.axvline(-0.5, color=GREY, linestyle=":", linewidth=1, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Periods since adoption", ylabel=f"Effect on {plain(label_of(outcome, labels))}")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax
