"""Survival curves and effects on quantiles, with their bands."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pymfb._base.matrix import Floats
from pymfb._base.options import fraction
from pymfb._estimate.fits import Fit
from pymfb._report.labels import Labels, label_of, level_label, shown
from pymfb._report.plots import GREY, INK, axes, plain
from pymfb._report.summaries import labels_for
from pymfb._statistics.common import outcome_of
from pymfb._statistics.quantiles import DECILES, quantile_effects
from pymfb._statistics.survival import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 100
_DASHES = ["-", "--", ":", "-."]
_SHADES = [INK, "tab:blue", "tab:orange", "tab:green", "tab:red", "tab:purple"]


def plot_survival(
    fit: Fit,
    *,
    outcome: str | None = None,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's survival up to the horizon, with pointwise bands and the numbers at risk.

    Those are numbers of matched units, without their weights. It returns the axes.

    Notes
    -----
    The curves step at every event time if there are at most 100, and otherwise at 100 equal
    intervals.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("time = exp(y / 4)").eval("died = x3 < 1")
    >>> res = mfb("Surv(time, died) ~ treat | x1 + x2", data, horizon=2)
    >>> res.plot_survival().get_ylabel()
    'Share without the event'
    """
    k, alpha = outcome_of(fit, outcome, True, "plot_survival"), fraction("alpha", alpha)
    estimate, name = fit.estimate, fit.estimate.outcomes[k]
    followup = fit.studies.first.outcomes.followups[name]
    steps = np.unique(followup.time[followup.event & (followup.time <= followup.horizon)])
    if len(steps) > _MOST_STEPS:
        steps = np.linspace(0, followup.horizon, _MOST_STEPS + 1)
    times = np.unique([0, *steps, followup.horizon])
    table, _ = curves(fit, k, times.tolist(), alpha)
    shape = len(estimate.subgroups), len(times), len(estimate.arms) - 1
    ax, names = axes(ax, 3.9 + 0.2 * len(estimate.arms) * shape[0]), []
    for group, arm in np.ndindex(shape[0], len(estimate.arms)):
        side, place = ("treated", arm) if arm < shape[2] else ("control", 0)
        value, error = (
            table[column].to_numpy().reshape(shape)[group, :, place]
            for column in (side, f"{side}_error")
        )
        names.append(_name(fit, group, arm, labels))
        colour, reach = _SHADES[group % len(_SHADES)], -special.ndtri(alpha / 2) * error
        low, high = np.clip([value - reach, value + reach], 0, 1)
        ax.fill_between(times, low, high, step="post", color=colour, alpha=0.13, linewidth=0)
        dash = _DASHES[arm % len(_DASHES)]
        ax.step(times, value, where="post", color=colour, linestyle=dash, label=names[-1])
    ax.set(xlim=(0, followup.horizon), ylabel="Share without the event")
    is_in_days = name in fit.studies.first.outcomes.in_days
    ax.set_xlabel(plain(label_of(followup.variables[0], labels)) + " (days)" * is_in_days)
    ticks = np.array([t for t in ax.get_xticks() if 0 <= t <= followup.horizon])
    rows = [("At risk", [""] * len(ticks))]
    rows += [
        (title, [f"{n:,.0f}" for n in row])
        for title, row in zip(names, _at_risk(fit, name, ticks), strict=True)
    ]
    for line, (title, cells) in enumerate(rows):
        look: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        look |= {"fontsize": "small", "annotation_clip": False}
        ax.annotate(title, (0, 0), (-26, -44 - 12 * line), ha="right", **look)
        for tick, cell in zip(ticks, cells, strict=True):
            ax.annotate(cell, (tick, 0), (0, -44 - 12 * line), ha="center", **look)
    ax.legend(frameon=False, ncols=min(len(names), 3), loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _name(fit: Fit, group: int, arm: int, labels: Labels) -> str:
    estimate, treatment = fit.estimate, fit.studies.first.split.study.treatment
    name, level, labels = estimate.arms[arm], treatment.levels[arm], labels_for(fit, labels)
    own = level_label(treatment.name, level, labels)
    name = name.capitalize() if level != name and own == shown(level, labels) else own
    if estimate.by:
        level = level_label(estimate.by, estimate.subgroups[group], labels)
        name += f", {label_of(estimate.by, labels)} {level}"
    return plain(name)


def _at_risk(fit: Fit, name: str, times: Floats) -> Floats:
    """Count by subgroup and arm, averaging over any imputations."""
    counts = [
        [(part.outcomes.followups[name].time[weights > 0] >= time).sum() for time in times]
        for part in fit.parts.items.values()
        for weights in part.match.arm_weights
    ]
    return np.reshape(counts, (len(fit.studies.items), -1, len(times))).mean(axis=0)


def plot_quantile_effects(
    fit: Fit,
    q: Iterable[float] = DECILES,
    *,
    outcome: str | None = None,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `quantile_effects` with pointwise bands, beside the mean effect, and return the axes.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("y ~ treat | flexible(x1, x2)", datasets.simulate(500))
    >>> res.plot_quantile_effects([0.25, 0.5, 0.75]).get_ylabel()
    'Effect on y'
    """
    k = outcome_of(fit, outcome, False, "plot_quantile_effects")
    table = quantile_effects(fit, q, outcome=outcome, alpha=alpha)
    estimate, ax = fit.estimate.of_outcome(k), axes(ax)
    shape = len(estimate.subgroups), -1, len(estimate.arms) - 1
    shares = table.index.get_level_values(int(bool(estimate.by))).to_numpy().reshape(shape)[0, :, 0]
    order, values = np.argsort(shares), table.to_numpy().reshape(*shape, table.shape[1])
    for line, (group, arm) in enumerate(np.ndindex(shape[0], shape[2])):
        *_, effect, _, low, high = values[group, order, arm].T
        colour, dash = _SHADES[line % len(_SHADES)], _DASHES[line % len(_DASHES)]
        name = _name(fit, group, arm, labels) if len(estimate.terms) > 1 else "Effect and interval"
        ax.fill_between(shares[order], low, high, color=colour, alpha=0.13, linewidth=0)
        ax.plot(shares[order], effect, "o", color=colour, linestyle=dash, ms=4, label=name)
    if len(estimate.terms) == 1:
        ax.axhline(estimate.effects.values[0], color=INK, linestyle=":", label="Effect on the mean")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="Quantile", ylabel=f"Effect on {plain(label_of(estimate.outcomes[0], labels))}")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
