"""The sensitivity of a result to hidden bias, as users see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._analysis.hidden_bias import MODELS
from pymfb._inference.sensitivity import MAX_GAMMA
from pymfb._report import plots
from pymfb._report.cells import Table, alike, fixed, p_value
from pymfb._report.formats import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """Bounds on an effect under hidden bias, from `Results.sensitivity`.

    Attributes
    ----------
    model : {"rosenbaum", "marginal"}
    outcome : str
    table : pandas.DataFrame
        For each gamma, the range of the estimate (``effect_low``, ``effect_high``), the interval
        (``conf_low``, ``conf_high``) and an upper bound on the two-sided ``p_value``.
    breakdown : float
        The least gamma at which the interval reaches zero; 1 if it always does.
    alpha : float
    """

    model: str
    outcome: str
    table: pd.DataFrame
    breakdown: float
    alpha: float
    _note: str

    def summary(self) -> Summary:
        """Return the bounds and the breakdown point as a table to print or export."""
        level = f"{100 * (1 - self.alpha):g}%"
        limits = self.table.drop(columns="p_value").to_numpy()
        cells = np.array(alike(limits.ravel().tolist(), 4), dtype=object).reshape(limits.shape)
        rows = [
            [fixed(gamma, 2), *row, p_value(p, 3)]
            for gamma, row, p in zip(self.table.index, cells, self.table["p_value"], strict=True)
        ]
        header = ["Gamma", "Effect\nfrom", "Effect\nto", f"{level} CI\nfrom", f"{level} CI\nto"]
        verdict = f"The {level} interval reaches zero at gamma = {self.breakdown:.2f}."
        if self.breakdown == 1:
            verdict = f"The {level} interval includes zero even with no hidden bias."
        elif np.isinf(self.breakdown):
            verdict = f"The {level} interval excludes zero up to gamma = {MAX_GAMMA:,.0f}."
        title = f"Sensitivity of the effect on {self.outcome}: {MODELS[self.model]}"
        return Summary(title, [Table([*header, "p-value\nat most"], rows)], [verdict, self._note])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the bounds against gamma, on `ax` or a new figure, and return the axes."""
        return plots.sensitivity(self.table, self.breakdown, self.outcome, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
