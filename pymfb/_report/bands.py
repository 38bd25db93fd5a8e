"""A curve of estimates with intervals and a simultaneous band, as a table and as a plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats
from pymfb._estimate.estimate import FOUR_COLUMNS
from pymfb._report.cells import Interval, Number, Table, alike, confidence_level
from pymfb._report.plots import GREY, INK, PALE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = [*FOUR_COLUMNS, "band_low", "band_high"]


def curve_grid(
    table: pd.DataFrame, heads: tuple[str, str], names: Sequence[str], alpha: float, digits: int
) -> Table:
    """Lay out a curve's rows. `heads` name the points and the estimates."""
    level, figures = confidence_level(alpha), table[_COLUMNS].to_numpy()
    errors = figures[:, 1]
    cells = alike(figures.ravel().tolist(), digits - 1, min(errors[errors > 0], default=0))
    rows: list[list[str]] = []
    for k, name in enumerate(names):
        estimate, error, low, high, band_low, band_high = cells[6 * k : 6 * k + 6]
        rest = [error, Interval.of(low, high), Interval.of(band_low, band_high)]
        estimate = Number("") if np.isnan(figures[k, 0]) else estimate
        rows.append([name, estimate, *(rest if errors[k] > 0 else [Number("")] * 3)])
    return Table([*heads, "Std error", f"{level} CI", f"{level} band"], rows)


def draw_points(ax: Axes, x: Floats, table: pd.DataFrame, alpha: float, is_first: bool) -> None:
    """Draw intervals at separate points, inside their band. Only the first curve gets a legend."""
    band, interval = _legend(alpha, is_first)
    ax.vlines(x, table["band_low"], table["band_high"], color=PALE, linewidth=6, label=band)
    ax.vlines(x, table["conf_low"], table["conf_high"], color=INK, linewidth=1.2, label=interval)


def draw_line(ax: Axes, x: Floats, table: pd.DataFrame, alpha: float, is_first: bool) -> None:
    """Shade a smooth curve's intervals, inside their band."""
    band, interval = _legend(alpha, is_first)
    low, high = table["band_low"], table["band_high"]
    ax.fill_between(x, low, high, color=PALE, lw=0, label=band, zorder=0.5)  # under every interval
    low, high = table["conf_low"], table["conf_high"]
    ax.fill_between(x, low, high, color=GREY, alpha=0.45, lw=0, label=interval)


def _legend(alpha: float, is_first: bool) -> tuple[str, str]:
    level = confidence_level(alpha)
    return (f"{level} band for all", f"{level} interval") if is_first else ("", "")


def spread_out(x: Floats, place: int, n_curves: int) -> Floats:
    """Move one of several curves aside, so that their intervals do not hide one another."""
    return np.asarray(x, dtype=np.float64) + 0.6 * (place - (n_curves - 1) / 2) / n_curves
