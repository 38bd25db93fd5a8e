"""The arms' propensity scores, before and after matching."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._match.problem.split import Split
from pymfb._report.labels import Labels, label_of, level_label, shortening, shown
from pymfb._report.plots import GREY, INK, PALE, axes, plain
from pymfb._study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = np.linspace(0, 1, 41)
_DASHES = ["-", "--", ":", "-."]
_SHADES = [GREY, PALE]


def of_matches(splits: list[Split], labels: Labels, ax: Axes | None) -> Axes:
    """Each subgroup has scores of its own, and the splits count equally."""
    before, after = [], []
    for split in splits:
        study, chances = split.study, split.gathered(lambda match: match.study.propensity.score)
        matched = split.gathered(lambda match: np.ones(len(match.counts)))
        before.append(_shares(chances, study.by_arm(study.unit_weights * matched)))
        after.append(_shares(chances, split.arm_weights))
    return _draw(splits[0].study, np.mean(before, axis=0), np.mean(after, axis=0), labels, ax)


def of_study(study: Study, labels: Labels, ax: Axes | None) -> Axes:
    before = _shares(study.propensity.score, study.by_arm(study.unit_weights))
    return _draw(study, before, None, labels, ax)


def _shares(chances: Floats, weights: Floats) -> Floats:
    return np.array([100 * np.histogram(chances, _EDGES, weights=own)[0] for own in weights])


def _draw(
    study: Study, before: Floats, after: Floats | None, labels: Labels, ax: Axes | None
) -> Axes:
    """Draw the control arm downwards, on a root scale so that thin tails show."""
    ax, treatment, labels = axes(ax), study.treatment, shortening(labels, study.numerals)
    for arm, (name, level) in enumerate(zip(treatment.arms, treatment.levels, strict=True)):
        sign, own = (
            -1 if arm == treatment.control else 1,
            level_label(treatment.name, level, labels),
        )
        name = plain(name.capitalize() if level != name and own == shown(level, labels) else own)
        dash = _DASHES[arm % len(_DASHES)]
        look = {"fill": True, "color": _SHADES[sign < 0], "alpha": 0.8}
        if sign > 0 and len(before) > 2:
            look = {"color": GREY, "linestyle": dash, "linewidth": 2.5}
        ax.stairs(sign * before[arm], _EDGES, label=f"{name}, before", **look)  # type: ignore[arg-type]
        if after is not None:
            ax.stairs(
                sign * after[arm], _EDGES, color=INK, ls=dash, label=f"{name}, after", zorder=3
            )
    ax.set_yscale("function", functions=(_signed_power(0.5), _signed_power(2)))
    low, high = ax.get_ylim()
    ticks = [t for t in (-90, -50, -25, -10, -2, 0, 2, 10, 25, 50, 90) if low <= t <= high]
    ax.set_yticks(ticks, [str(abs(tick)) for tick in ticks])
    ax.axhline(0, color=INK, linewidth=0.8)
    what = plain(label_of(treatment.name, labels))
    what += f" other than {plain(treatment.levels[-1])}" if len(before) > 2 else ""
    ax.set(xlim=(0, 1), xlabel=f"Propensity score for {what}")
    ax.set_ylabel("Per cent of the arm (square-root scale)")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _signed_power(power: float) -> Callable[[Floats], Floats]:
    return lambda values: np.sign(values) * np.abs(values) ** power
