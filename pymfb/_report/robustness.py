"""The robustness of a result to a missed confounder, as users see it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb._estimate.hidden_bias.partial_r2 import bias
from pymfb._report.cells import Interval, Number, Table, alike, brief, confidence_level, fixed
from pymfb._report.formats import Printed, Summary
from pymfb._report.labels import Keys, Labels, blocks, label_of, listed, shortening
from pymfb._report.plots import GREY, INK, axes, line_look, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["estimate", "conf_low", "conf_high"]
_STRENGTHS = ["r2_treatment", "r2_outcome"]
_LABEL: dict[str, Any] = {"size": "small", "zorder": 3.5, "bbox": {"color": "white", "pad": 0.5}}


@dataclass(frozen=True, repr=False, eq=False)
class Robustness(Printed):
    """What a missed confounder could do to an effect, from `Results.robustness`.

    Imputations, subgroups and several arms each add a level to the index of `table`, and make
    `value` and `limit` into series.

    Attributes
    ----------
    outcome : str
    benchmark : list of str
    alpha : float
    value : float
        The robustness value: the share, from 0 to 1, of the residual variance of both treatment and
        outcome that a confounder must explain to bring the estimate to zero.
    limit : float
        The share that brings the interval to zero; 0 if it already includes zero.
    table : pandas.DataFrame
        For each multiple of the benchmark, the confounder's shares (``r2_treatment``,
        ``r2_outcome``), and the ``estimate``, ``conf_low`` and ``conf_high`` that remain if it
        works against the effect. A row is NaN if no confounder can be that strong.
    """

    outcome: str
    benchmark: list[str]
    alpha: float
    value: Any
    limit: Any
    table: pd.DataFrame
    _effects: pd.DataFrame
    _has_scores: bool
    _keys: Keys

    def summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Return the bounds, and the robustness value in a sentence, to print or export.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.robustness(benchmark="x2").summary().to_frame()["Effect"].round(1).tolist()
        [2.1, 1.8, 1.7, 1.6]
        """
        outcome, level = label_of(self.outcome, labels), confidence_level(self.alpha)
        header = ["Share of\ntreatment (%)", "Share of\noutcome (%)", "Effect", f"{level} CI"]
        grids, notes = [], []
        for title, effect, bounds, value, limit in self._each(labels):
            lines = [(0.0, 0.0, 0.0, *effect[_LIMITS]), *bounds[_STRENGTHS + _LIMITS].itertuples()]
            cells = iter(alike([figure for line in lines for figure in line[3:]], 4))
            rows: list[list[str]] = []
            for times, *shares in (line[:3] for line in lines):
                estimate, low, high = next(cells), next(cells), next(cells)
                rows.append([Number(f"{times:g}", times), *(fixed(100 * x, 1) for x in shares)])
                rows[-1] += [estimate, Interval.of(low, high)]
            grids.append(Table([f"{title}\nMultiple".lstrip(), *header], rows, part=title))
            reach = f"{limit:.1%} to make the {level} interval reach zero"
            notes.append(
                f"{f'For {title}, the' if title else 'The'} robustness value is {value:.1%}: a "
                "missed confounder must explain that share of the residual "
                "variance of both treatment and outcome to bring the effect to zero, and "
                f"{reach if limit else f'the {level} interval includes zero already'}."
            )
        notes.append("The method is Cinelli and Hazlett's (2020).")
        if self.benchmark:
            notes.append(
                f"Each row supposes a confounder so many times as strong as {self._named(labels)}, "
                "working against the effect. The intervals keep the original standard error. "
                "The row for 1 is no guarantee against a confounder just like that: a strong one "
                "masks part of the benchmark's own strength, so the row may understate its bias."
            )
        if self.table["estimate"].isna().any():
            notes.append(
                "A row is blank where no confounder could be so strong: "
                "it would explain over 100% of the treatment's variance."
            )
        if (self.table["r2_outcome"] == 1).any():
            notes.append("A share of the outcome that would pass 100% is held at 100%.")
        if self._has_scores:
            notes.append("The shares are measured beside the covariates, not the learned scores.")
        return Summary(f"Robustness of the effect on {outcome} to a confounder", grids, notes)

    def plot(self, ax: Axes | None = None, *, labels: Mapping[str, str] | None = None) -> Axes:
        """Draw the effect's contours over a confounder's two strengths, and return the axes.

        Of several effects it draws only the lines on which they reach zero, each with a hollow
        mark at its robustness value.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.robustness(benchmark="x2").plot().get_xlabel()
        "Confounder's share of the treatment's residual variance (%)"
        """
        outcome, each = plain(label_of(self.outcome, labels)), list(self._each(labels))
        ax = axes(ax, height=5.2)
        farthest = np.fmax(self.table[_STRENGTHS].max().to_numpy(float), np.max(self.value))
        right, top = np.clip(1.3 * farthest, 1e-3, [0.999, 1])
        x, y = np.linspace(0, 1, 201) ** 2 * [[right], [top]]
        for k, (title, effect, bounds, value, _) in enumerate(each):
            estimate, look = effect["estimate"], line_look(k)
            effects = estimate - np.copysign(bias(effect["scale"], x, y[:, None]), estimate)
            if title:
                look["label"] = plain(title)
                ax.plot(100 * value, 100 * value, look["marker"], color=INK, mfc="white", zorder=4)
            else:
                look |= {"linestyle": "none", "label": f"Multiples of {plain(self._named(labels))}"}
                _contours(ax, 100 * x, 100 * y, effects)
                name = f"Robustness value ({value:.1%})"
                ax.plot(100 * value, 100 * value, "D", color=INK, mfc="white", label=name, zorder=4)
                ax.plot([], [], color=INK, linewidth=1.6, label="No effect")
            dash = line_look(k)["linestyle"]
            ax.contour(100 * x, 100 * y, effects, [0], colors=INK, linewidths=1.6, linestyles=dash)
            if title or self.benchmark:
                ax.plot([], [], color=INK, **look)
            for times, *shares, left in bounds[[*_STRENGTHS, "estimate"]].dropna().itertuples():
                point = 100 * shares[0], 100 * shares[1]
                ax.plot(*point, look["marker"], color=INK, markersize=5, clip_on=False)
                text = f"{times:g}\N{MULTIPLICATION SIGN}" + ("" if title else f" ({brief(left)})")
                ax.annotate(text, point, (7, -3), textcoords="offset points", **_LABEL)
        ax.set(xlim=(0, 100 * right), ylim=(0, 100 * top))
        ax.set_xlabel("Confounder's share of the treatment's residual variance (%)")
        ax.set_ylabel(f"Its share of the residual variance of {outcome} (%)")
        ax.legend(
            frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small"
        )
        return ax

    def _named(self, labels: Labels) -> str:
        if not self.benchmark:
            return ""
        labels = shortening(labels, self._keys.numerals)
        return listed(labels, self.benchmark) + " together" * (len(self.benchmark) > 1)

    def _each(self, labels: Labels) -> Iterator[tuple[str, pd.Series, pd.DataFrame, float, float]]:
        """Give each effect's title, its own figures, its bounds, its value and its limit."""
        bounds, effects = (
            blocks(each, self._keys, labels, " = ") for each in (self.table, self._effects)
        )
        values = np.column_stack([self.value, self.limit])
        for (title, effect), own in zip(effects.items(), values, strict=True):
            yield title, effect.iloc[0], bounds.get(title, self.table), own[0], own[1]


def _contours(ax: Axes, x: Any, y: Any, effects: Any) -> None:
    """Draw round values of the effect, other than zero, as far as the plot's middle needs them."""
    from matplotlib.ticker import MaxNLocator

    near, far = effects[0, 0], effects[-len(y) // 12, -len(x) // 12]
    levels = np.array(MaxNLocator(8).tick_values(min(near, far), max(near, far)))
    levels = levels[np.abs(levels) > 1e-9 * abs(near - far)]
    lines = ax.contour(x, y, effects, levels, colors=GREY, linewidths=0.7, linestyles="-")
    ax.clabel(lines, fmt=brief, fontsize="x-small")
