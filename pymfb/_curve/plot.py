"""A curve with its band over the data's histogram, and its balance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymfb._curve.curves import CurveFit
from pymfb._curve.report import balance_table, line_table
from pymfb._report.bands import draw_line, draw_points
from pymfb._report.labels import Labels, label_of
from pymfb._report.plots import GREY, INK, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", "-.", ":")  # one for each arm
_MOST_COLUMNS = 40  # in the plot of balance, which takes those that differed most
_BARS = 0.12  # of the plot's height


def plot_curve(fit: CurveFit, outcome: str, alpha: float, labels: Labels, ax: Axes | None) -> Axes:
    units, ax, at = fit.units, axes(ax), np.array(fit.at)
    whole = line_table(fit, fit.levels, alpha)
    is_alone = np.array([not point.window.bandwidth for point in fit.points])
    lines = [(k, arm) for k, (own, arm) in enumerate(fit.lines) if own == outcome]
    for place, (k, arm) in enumerate(lines):
        table = whole.iloc[k * len(at) : (k + 1) * len(at)]
        # A line needs a neighbour. Any other point is drawn on its own.
        is_joined = np.pad(table["estimate"].notna() & ~is_alone, 1)
        is_joined = is_joined[1:-1] & (is_joined[:-2] | is_joined[2:])
        is_first, estimates = not place, table["estimate"].to_numpy()
        if is_joined.any():
            draw_line(ax, at, table.mul(np.where(is_joined, 1, np.nan), axis=0), alpha, is_first)
        draw_points(ax, at[~is_joined], table[~is_joined], alpha, is_first and not is_joined.any())
        name = plain(label_of(arm, labels)) if len(lines) > 1 else None
        style = _STYLES[place % len(_STYLES)]
        ax.plot(at, np.where(is_joined, estimates, np.nan), style, color=INK, label=name)
        ax.plot(at[~is_joined], estimates[~is_joined], "o", color=INK, markersize=5)
    if units.treatment:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    _draw_data(ax, fit)
    start = "Effect on" if units.treatment else "Mean of"
    ax.set(
        xlabel=plain(label_of(units.along, labels)),
        ylabel=f"{start} {plain(label_of(outcome, labels))}",
    )
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def _draw_data(ax: Axes, fit: CurveFit) -> None:
    """Put a histogram along the foot, in room of its own. A mass at zero may be cut short."""
    units, reach = fit.units, 0.08 * (np.ptp(fit.at) or np.ptp(fit.units.places))
    ends = fit.at[0] - reach, fit.at[-1] + reach
    edges = np.linspace(*ends, 61)
    if not (units.places % 1).any():  # Each bar takes as many whole numbers as the next.
        step = np.ceil(edges[1] - edges[0])
        edges = np.floor(ends[0]) - 0.5 + step * np.arange(62)
    counts = np.histogram(units.places, edges, weights=units.population)[0]
    tallest = np.sort(counts)[-2 if fit.points[0].window.is_apart else -1] or counts.max() or 1
    heights = _BARS * np.minimum(counts / tallest, 1.25)
    low, high = ax.get_ylim()
    place = ax.get_xaxis_transform()
    ax.stairs(heights, edges, fill=True, color=GREY, transform=place, label="Where the data lie")
    ax.set(xlim=ends, ylim=(low - 1.5 * _BARS * (high - low), high))


def plot_balance(fit: CurveFit, labels: Labels, ax: Axes | None) -> Axes:
    table = balance_table(fit).abs().nlargest(_MOST_COLUMNS, "std_diff_before")[::-1]
    ax, rows = axes(ax, 1.4 + 0.22 * len(table)), np.arange(len(table))
    ax.plot(table["std_diff_before"], rows, "o", color=INK, markerfacecolor="white", label="Before")
    ax.plot(table["std_diff_after"], rows, "o", color=INK, label="After")
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(rows, [plain(label_of(name, labels)) for name in table.index])
    ax.set(xlabel="Largest standardised difference at any point", ylim=(-0.6, len(table) - 0.4))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax
