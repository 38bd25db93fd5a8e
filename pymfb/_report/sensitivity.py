"""The sensitivity of a result to hidden bias, as users see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb._estimate.hidden_bias.bounds import MAX_GAMMA
from pymfb._estimate.hidden_bias.sensitivity import MODELS
from pymfb._report import plots
from pymfb._report.cells import Table, alike, confidence_level, fixed, p_value
from pymfb._report.formats import Printed, Summary
from pymfb._report.labels import Keys, blocks, label_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Printed):
    """Bounds on an effect under hidden bias, from `Results.sensitivity`.

    Attributes
    ----------
    model : {"rosenbaum", "marginal"}
    outcome : str
    table : pandas.DataFrame
        For each gamma, the range of the estimate (``effect_low``, ``effect_high``), the interval
        (``conf_low``, ``conf_high``) and an upper bound on the two-sided ``p_value``.
        Imputations, subgroups and several arms each add a level to the index.
    breakdown : float
        The least gamma at which the interval reaches zero; 1 if it always does. With those levels
        it is a series, indexed by them.
    alpha : float
    """

    model: str
    outcome: str
    table: pd.DataFrame
    breakdown: Any
    alpha: float
    _note: str
    _keys: Keys

    def summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Return the bounds and the breakdown point as a table to print or export.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.sensitivity([1, 2]).summary().to_frame().iloc[:, 0].round(2).tolist()
        [2.12, 1.05]
        """
        level, grids, verdicts = confidence_level(self.alpha), [], []
        header = ["Effect\nfrom", "Effect\nto", f"{level} CI\nfrom", f"{level} CI\nto"]
        for (title, table), breakdown in zip(
            blocks(self.table, self._keys, labels, " = ").items(),
            np.atleast_1d(self.breakdown),
            strict=True,
        ):
            limits = table.drop(columns="p_value").to_numpy()
            cells = np.array(alike(limits.ravel().tolist(), 4), dtype=object).reshape(limits.shape)
            rows = [
                [fixed(gamma, 2), *row, p_value(p, 3)]
                for gamma, row, p in zip(table.index, cells, table["p_value"], strict=True)
            ]
            corner = f"{title}\nGamma" if title else "Gamma"
            grids.append(Table([corner, *header, "p-value\nat most"], rows, part=title))
            verdict = f"reaches zero at gamma = {breakdown:.2f}"
            if breakdown == 1:
                verdict = "includes zero even with no hidden bias"
            elif np.isinf(breakdown):
                verdict = f"excludes zero up to gamma = {MAX_GAMMA:,.0f}"
            verdicts.append(
                f"{f'For {title}, the' if title else 'The'} {level} interval {verdict}."
            )
        title = (
            f"Sensitivity of the effect on {label_of(self.outcome, labels)}: {MODELS[self.model]}"
        )
        return Summary(title, grids, [*verdicts, self._note])

    def plot(self, ax: Axes | None = None, *, labels: Mapping[str, str] | None = None) -> Axes:
        """Draw the bounds against gamma, on `ax` or a new figure, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.sensitivity([1, 2, 4]).plot().get_ylabel()
        'Effect on y'
        """
        return plots.sensitivity(self.table, self._keys, self.breakdown, self.outcome, labels, ax)
