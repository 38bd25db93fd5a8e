"""Figures on matplotlib. Shape and line style carry the meaning, so they read in greyscale."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError, PymfbError
from pymfb._base.numerals import short_numerals
from pymfb._formula.columns import Levels
from pymfb._match.balance.describe import borrowed_rows
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._report.cells import rounded_up
from pymfb._report.facts import SCALES
from pymfb._report.labels import (
    Keys,
    Labels,
    blocks,
    label_of,
    level_label,
    readable,
    shortening,
    shown,
)
from pymfb._report.table_one import numerals_of, row_name
from pymfb._study.basis import with_missing_level
from pymfb._study.study import Study
from pymfb._study.variables import Variable, one_variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, GREY, PALE = "black", "0.55", "0.87"
_HATCHES = ["////", "....", "xxxx", "||||", "oo"]
_DASHES = ["-", ":", "-."]
_MARKERS = "os^DvP<*"
_MOST_LOVE_ROWS = 70
_CUSTOMARY = 0.1
_LONGEST_TICK = 38


def love(
    match: Match, table: pd.DataFrame, statistic: str, scale: str, labels: Labels, ax: Axes | None
) -> Axes:
    labels = shortening(labels, match.study.numerals, numerals_of(table))
    parts, table = table.index.names[:-1], table[table["kind"] != "size"]
    if table.empty:
        raise OptionError("The formula has no terms, so name the variables to draw, in extra=.")
    keys = table.index.get_level_values(-1)
    names = {
        k: row_name(row, labels) for k, row in zip(keys, table.to_dict("records"), strict=True)
    }
    kinds = [statistic]
    if statistic == "std_diff" and "from_target_before" in table:
        kinds.append("from_target")
    columns = [f"{kind}_{when}" for kind in kinds for when in ("before", "after")]
    sizes = table[columns].abs().groupby(keys, sort=False).max().dropna(how="all")
    before, after, *from_target = sizes.to_numpy().T
    worst = np.argsort(-sizes.max(axis=1).to_numpy(), kind="stable")[:_MOST_LOVE_ROWS]
    drawn = worst[np.argsort(before[worst], kind="stable")]
    rows = np.arange(len(drawn))
    ax = axes(ax, height=max(2.6, 1.1 + 0.21 * len(drawn)))
    ax.hlines(rows, after[drawn], before[drawn], color=PALE, linewidth=1, zorder=1)
    ax.plot(before[drawn], rows, "o", color=INK, markerfacecolor="white", label="Before")
    ax.plot(after[drawn], rows, "o", color=INK, markersize=4.5, label="After", clip_on=False)
    if from_target:  # The further arm's distance from it.
        far, near = (each[drawn] for each in from_target)
        ax.plot(
            far, rows, "D", color=GREY, markerfacecolor="white", label="From the target, before"
        )
        ax.plot(near, rows, "D", color=GREY, markersize=3, label="From the target, after")

    tol = np.unique(match.problem.tol[match.study.basis.shown])
    is_common = len(tol) == 1 and np.isfinite(tol[0]) and not parts
    if statistic == "std_diff" and is_common and scale == match.problem.plan.scale:
        # Two arms that are each within the tolerance of a target may be twice that apart.
        paired = match.problem.target_means is not None
        name, limit = ("Twice the tolerance", 2 * tol[0]) if paired else ("Tolerance", tol[0])
        ax.axvline(limit, color=GREY, linestyle="--", label=f"{name} ({rounded_up(limit)})")
    if statistic == "ks" or scale != "raw":
        ax.axvline(_CUSTOMARY, color=INK, linestyle=":", linewidth=1, label="Customary limit (0.1)")
    ax.set_yticks(rows, [plain(names[key]) for key in sizes.index[drawn]])
    ax.set_ylim(-0.7, len(rows) - 0.3)
    ax.set_xlim(left=-0.03 * ax.get_xlim()[1])
    unit = SCALES[scale]
    if not borrowed_rows(match, table, scale).empty:
        unit += ",\nor sample SDs where those are zero"
    ax.set_xlabel(f"Absolute difference in means ({unit})")
    if statistic == "ks":
        ax.set_xlabel("Kolmogorov-Smirnov distance")
    if parts:
        ax.set_title(f"The worst of any {' and '.join(parts)}", fontsize="medium")
    if len(drawn) < len(sizes):
        ax.set_title(f"The {len(drawn)} least balanced of {len(sizes):,} rows", fontsize="medium")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    return ax


def distribution(splits: list[Split], covariate: str, labels: Labels, ax: Axes | None) -> Axes:
    """Draw a number's distribution functions, or the shares of a factor or a 0/1 variable.

    Subgroups count as they do in the overall effect, and the splits count equally.
    """
    variable = Variable.stacked([one_variable(split.study, covariate) for split in splits])
    study, values = splits[0].study, variable.values
    weights = np.hstack(
        [
            np.vstack([each.study.by_arm(each.study.unit_weights), each.arm_weights])
            for each in splits
        ]
    ) / len(splits)
    cases = [(when, arm) for when in ("before", "after") for arm in study.treatment.all_arms]
    arms = _arm_names(study, labels)
    names = [plain(f"{arms[arm]}, {when}") for when, arm in cases]
    title = plain(readable(variable.name, variable.power, labels))
    if not isinstance(values, Levels) and (variable.is_binary or np.isnan(values).all()):
        values = with_missing_level(pd.Categorical(values), np.isnan(values))
    if isinstance(values, Levels):
        labels = shortening(labels, short_numerals(values.labels))
        places, width = np.arange(len(values.labels)), 0.8 / len(cases)
        ax = axes(ax, height=min(1.6 + 0.15 * len(cases) * len(places), 16))
        for k, (when, arm) in enumerate(cases):
            look = _bar(arm, study.treatment.control, filled=when == "after")
            shares = 100 * np.bincount(values.codes, weights[k], len(places))
            ax.barh(
                places + width * (k - (len(cases) - 1) / 2), shares, width, label=names[k], **look
            )
        ax.set_yticks(places, [plain(level_label(variable.name, x, labels)) for x in values.labels])
        ax.set(xlabel="Per cent of the arm", ylabel=title, ylim=(len(places) - 0.5, -0.5))
    else:
        ax, order = axes(ax), np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
        x = np.append(values[order[0]], values[order])
        for k, (when, arm) in enumerate(cases):
            colour, width = (GREY, 2.6) if when == "before" else (INK, 1.2)
            dash = "--" if arm == study.treatment.control else _DASHES[arm % len(_DASHES)]
            share = np.append(0, np.cumsum(weights[k][order]))
            share /= share[-1] or 1
            ax.step(x, share, where="post", color=colour, ls=dash, lw=width, label=names[k])
        ax.set(xlabel=title, ylabel="Cumulative share of the arm")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def weights(splits: list[Split], labels: Labels, ax: Axes | None) -> Axes:
    """Draw each arm's weights. With several splits, the counts are averages."""
    ax, treatment, share = axes(ax), splits[0].study.treatment, 1 / len(splits)
    everyone = np.concatenate([split.gathered(lambda match: match.weights) for split in splits])
    codes = np.concatenate([split.study.treatment.codes for split in splits])
    effective = np.mean([1 / np.square(split.arm_weights).sum(axis=1) for split in splits], axis=0)
    edges = np.linspace(0, 1.04 * everyone.max(), 41).tolist()
    for arm, name in enumerate(_arm_names(splits[0].study, labels)):
        own = everyone[codes == arm]
        used = own[own > 0]
        label = f"{plain(name)}: {share * len(used):,.0f} of {share * len(own):,.0f} "
        label += f"used, effective size {effective[arm]:,.0f}"
        look = _bar(arm, treatment.control, filled=arm == treatment.control)
        look["zorder"] = 2 if arm == treatment.control else 3
        ax.hist(used, edges, weights=np.full(len(used), share), label=label, **look)
    ax.set(xlabel="Weight", ylabel="Units")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _bar(arm: int, control: int, filled: bool) -> dict[str, Any]:
    hatch = "" if arm == control else _HATCHES[arm % len(_HATCHES)]
    return {
        "facecolor": "0.7" if filled else "none",
        "hatch": hatch,
        "edgecolor": INK,
        "linewidth": 0.6,
    }


def line_look(k: int) -> dict[str, Any]:
    return {"marker": _MARKERS[k % len(_MARKERS)], "linestyle": _DASHES[k % len(_DASHES)]}


def _arm_names(study: Study, labels: Labels) -> list[str]:
    """Name each arm by the label of its level, as in ``treat[1]``, or else by its role.

    A label for the role itself counts too, unless it is meant for a column of that name.
    """
    treatment, labels, names = study.treatment, shortening(labels, study.numerals), []
    columns = {treatment.name, *study.variables, *study.data.columns}
    for arm, level in zip(treatment.arms, treatment.levels, strict=True):
        usual = shown(arm, labels)
        if labels and arm not in columns:
            usual = str(labels.get(arm, usual))
        own = level_label(treatment.name, level, labels)
        names.append(usual[:1].upper() + usual[1:] if own == shown(level, labels) else own)
    return names


def tolerance_path(
    match: Match, paths: pd.DataFrame, keys: Keys, outcome: str, labels: Labels, ax: Axes | None
) -> Axes:
    outcome = label_of(outcome, labels)
    ax, each = axes(ax), blocks(paths, keys, labels)
    for k, (title, path) in enumerate(each.items()):
        found = path[path["estimate"].notna()].sort_index()
        tols = found.index * 1.3 ** ((k - (len(each) - 1) / 2) / len(each))  # Side by side.
        ax.errorbar(
            tols, found["estimate"], (found["conf_high"] - found["estimate"]).to_numpy(),
            color=INK, ecolor=GREY, capsize=3, linewidth=1, markersize=4.5,
            label=plain(title) or "Effect and interval", **line_look(k),
        )  # fmt: skip
    if len(each) == 1:
        for tol, size, top in zip(tols, found["objective"], found["conf_high"], strict=True):
            ax.annotate(
                f"{match.method.size_symbol}={size:,.0f}", (tol, top), (0, 5), rotation=90,
                textcoords="offset points", ha="center", va="bottom", fontsize="x-small",
            )  # fmt: skip
    tried = paths.index.get_level_values(-1)
    lacking = tried[paths["estimate"].isna()].unique()
    if len(lacking):
        height, label = np.full(len(lacking), 0.04), "No match" + " in some" * (len(each) > 1)
        ax.plot(lacking, height, "x", color=INK, transform=ax.get_xaxis_transform(), label=label)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    if tried.min() > 0:
        ax.set_xscale("log")
    ax.margins(x=0.07, y=0.1)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.2 * (top - bottom))  # Room for the sizes.
    ax.set_xlabel(f"Tolerance ({SCALES[match.problem.plan.scale]})")
    ax.set_ylabel(f"Effect on {plain(outcome)}")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def sensitivity(
    tables: pd.DataFrame, keys: Keys, breakdown: Any, outcome: str, labels: Labels, ax: Axes | None
) -> Axes:
    """Draw one effect's range and limits, or the limits alone of several."""
    outcome = label_of(outcome, labels)
    ax, each = axes(ax), blocks(tables, keys, labels)
    for k, (title, table) in enumerate(each.items()):
        table = table.sort_index()
        look: dict[str, Any] = line_look(k) if title else {"linestyle": "--"}
        look |= {"color": INK, "linewidth": 1, "markersize": 4}
        ax.plot(table["conf_low"], label=plain(title) or "Confidence limits", **look)
        ax.plot(table["conf_high"], **look)
    if len(each) == 1:
        gamma, low, high = table.index, table["effect_low"], table["effect_high"]
        ax.fill_between(gamma, low, high, color=PALE, edgecolor=INK, label="Range of the estimate")
        if 1 < (point := np.max(breakdown)) <= gamma.max():
            ax.axvline(point, color=INK, linestyle=":", label=f"Breakdown ({point:.2f})")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel=r"Strength of hidden bias, $\Gamma$", ylabel=f"Effect on {plain(outcome)}")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    return ax


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise PymfbError("Plots need matplotlib. Run: pip install matplotlib") from error
    _, new = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(text: str) -> str:
    """Shorten a long name, and keep matplotlib from reading $ as mathematics."""
    half = _LONGEST_TICK // 2
    short = text if len(text) <= _LONGEST_TICK else f"{text[:half]}…{text[-half:]}"
    return short.replace("$", r"\$")
