"""Figures on matplotlib. Shape and line style carry the meaning, so they read in greyscale."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._errors import PymfbError
from pymfb._matching.match import Match
from pymfb._matrix import Floats
from pymfb._report.cells import brief
from pymfb._report.labels import relabel
from pymfb._report.summaries import SCALES, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _GREY, _PALE = "black", "0.55", "0.87"
_MOST_LOVE_ROWS = 70
_LONGEST_TICK = 38


def love(match: Match, table: pd.DataFrame, labels: Labels, ax: Axes | None) -> Axes:
    before, after = (table[f"std_diff_{when}"].abs().to_numpy() for when in ("before", "after"))
    worst = np.argsort(-np.maximum(before, after), kind="stable")[:_MOST_LOVE_ROWS]
    shown = worst[np.argsort(before[worst], kind="stable")]
    rows = np.arange(len(shown))
    ax = _axes(ax, height=max(2.6, 1.1 + 0.21 * len(shown)))
    ax.hlines(rows, after[shown], before[shown], color=_PALE, linewidth=1, zorder=1)
    ax.plot(before[shown], rows, "o", color=_INK, markerfacecolor="white", label="Before")
    ax.plot(after[shown], rows, "o", color=_INK, markersize=4.5, label="After", clip_on=False)

    # Two arms that are each within the tolerance of a target may be twice that apart.
    paired = match.problem.target_means is not None
    tol = table["tol"].to_numpy()[shown] * (2 if paired else 1)
    name, limits = (
        "Twice the tolerance" if paired else "Tolerance",
        np.unique(tol[np.isfinite(tol)]),
    )
    if len(limits) == 1 and np.isfinite(tol).all():
        ax.axvline(limits[0], color=_GREY, linestyle="--", label=f"{name} ({brief(limits[0], 2)})")
    elif len(limits):
        ax.plot(tol, rows, "|", color=_GREY, markersize=13, markeredgewidth=1.8, label=name)
    ax.set_yticks(rows, [_plain(text) for text in relabel(table.index[shown], labels)])
    ax.set_ylim(-0.7, len(rows) - 0.3)
    ax.set_xlim(left=-0.03 * ax.get_xlim()[1])
    ax.set_xlabel(f"Absolute difference in means ({SCALES[match.problem.plan.scale]})")
    if len(shown) < len(table):
        ax.set_title(
            f"The {len(shown)} least balanced of {len(table):,} columns", fontsize="medium"
        )
    ax.legend(loc="lower right", frameon=False)
    return ax


def distribution(match: Match, columns: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Draw distribution functions of one column, or shares of a factor's columns."""
    ax = _axes(ax)
    weights = [*match.study.by_arm(match.study.unit_weights), *match.arm_weights]
    names = [
        f"{arm.capitalize()}, {when}"
        for when in ("before", "after")
        for arm in match.study.treatment.arms
    ]
    if columns.shape[1] > 1:
        fills = [("white", "///"), ("white", ""), ("0.25", ""), ("0.7", "")]
        places = np.arange(columns.shape[1])
        for k, (w, label, (fill, hatch)) in enumerate(zip(weights, names, fills, strict=True)):
            shares = w @ columns.to_numpy(dtype=float)
            at = places + 0.2 * (k - 1.5)
            ax.bar(at, shares, 0.2, color=fill, hatch=hatch, edgecolor=_INK, label=label)
        ax.set_xticks(places, [_plain(str(level)) for level in columns.columns])
        ax.set_ylabel("Share of the arm")
        ax.margins(y=0.25)
        ax.legend(frameon=False, ncols=2, loc="upper center")
    else:
        values = columns.to_numpy(dtype=float)[:, 0]
        order = np.argsort(values)
        styles = [(_GREY, "-", 3.2), (_GREY, ":", 2.0), (_INK, "-", 1.2), (_INK, "--", 1.2)]
        x = np.append(values[order[0]], values[order])
        for w, label, (colour, dash, width) in zip(weights, names, styles, strict=True):
            share = np.append(0, np.cumsum(w[order]))
            ax.step(x, share, where="post", color=colour, ls=dash, lw=width, label=label)
        ax.set_ylabel("Cumulative share of the arm")
        ax.legend(frameon=False, loc="lower right")
    ax.set_xlabel(_plain(name))
    return ax


def weights(match: Match, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    treatment = match.study.treatment
    used = [match.weights[row > 0] for row in match.arm_weights]
    edges = np.linspace(0, 1.04 * match.weights.max(), 41).tolist()
    looks = [{"facecolor": "none", "hatch": "////", "zorder": 3}, {"facecolor": "0.7"}]
    for arm, n, values, size, look in zip(
        treatment.arms, treatment.sizes, used, match.effective_sizes, looks, strict=True
    ):
        label = f"{arm.capitalize()}: {len(values):,} of {n:,} used, effective size {size:,.0f}"
        ax.hist(values, edges, edgecolor=_INK, linewidth=0.6, label=label, **look)  # type: ignore[arg-type]
    ax.set(xlabel="Weight", ylabel="Units")
    ax.margins(y=0.25)
    ax.legend(frameon=False, loc="upper left")
    return ax


def tolerance_path(match: Match, path: pd.DataFrame, outcome: str, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    found = path[path["estimate"].notna()].sort_index()
    reach = (found["conf_high"] - found["estimate"]).to_numpy()
    ax.errorbar(
        found.index, found["estimate"], reach, fmt="o-", color=_INK, ecolor=_GREY, capsize=3,
        linewidth=1, markersize=4.5, label="Effect and interval",
    )  # fmt: skip
    prefix = f"{match.method.size_symbol}="
    for tol, size, top in zip(found.index, found["objective"], found["conf_high"], strict=True):
        ax.annotate(
            f"{prefix}{size:,.0f}", (tol, top), (0, 5), textcoords="offset points", ha="center",
            fontsize="x-small",
        )  # fmt: skip
    lacking = path.index[path["estimate"].isna()]
    if len(lacking):
        along_axis = ax.get_xaxis_transform()
        height = np.full(len(lacking), 0.04)
        ax.plot(lacking, height, "x", color=_INK, transform=along_axis, label="No match")
    ax.axhline(0, color=_GREY, linewidth=0.8, zorder=0)
    if path.index.min() > 0:
        ax.set_xscale("log")
    ax.margins(x=0.07, y=0.14)
    ax.set_xlabel(f"Tolerance ({SCALES[match.problem.plan.scale]})")
    ax.set_ylabel(f"Effect on {_plain(outcome)}")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def sensitivity(table: pd.DataFrame, breakdown: float, outcome: str, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    table = table.sort_index()
    gamma: Floats = table.index.to_numpy()
    low, high = table["effect_low"], table["effect_high"]
    ax.fill_between(gamma, low, high, color=_PALE, edgecolor=_INK, label="Range of the estimate")
    ax.plot(gamma, table["conf_low"], "--", color=_INK, linewidth=1, label="Confidence limits")
    ax.plot(gamma, table["conf_high"], "--", color=_INK, linewidth=1)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    if 1 < breakdown <= gamma.max():
        ax.axvline(breakdown, color=_INK, linestyle=":", label=f"Breakdown ({breakdown:.2f})")
    ax.set(xlabel=r"Strength of hidden bias, $\Gamma$", ylabel=f"Effect on {_plain(outcome)}")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise PymfbError("Plots need matplotlib. Run: pip install matplotlib") from error
    _, new = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def _plain(text: str) -> str:
    """Shorten a long name, and keep matplotlib from reading $ as mathematics."""
    half = _LONGEST_TICK // 2
    short = text if len(text) <= _LONGEST_TICK else f"{text[:half]}…{text[-half:]}"
    return short.replace("$", r"\$")
