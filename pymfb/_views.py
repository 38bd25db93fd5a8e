"""The tables and plots of balance, which a design and its results share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb import _options as options
from pymfb._errors import OptionError
from pymfb._matching import balance
from pymfb._matching.match import Match
from pymfb._report import plots, summaries
from pymfb._report.formats import Summary
from pymfb._report.labels import relabel
from pymfb._study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BalanceViews:
    """Subclasses that hold several matches replace `_typical`, `_study` and `_each`."""

    __slots__ = ()
    _match: Match

    @property
    def _typical(self) -> Match:
        """A match from which to read the plan."""
        return self._match

    @property
    def _study(self) -> Study:
        return self._match.study

    def _each(self, get: Callable[[Match], Any]) -> Any:
        """Ask each match for a value or a table, and stack the answers if there are several."""
        return get(self._match)

    def balance_table(self, extra: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Compare the arms before and after matching.

        Parameters
        ----------
        extra : str or list of str, optional
            Further terms that were not matched on, such as ``"I(age^2) + age:educ"``.

        Returns
        -------
        pandas.DataFrame
            A row for each basis column, but not those that ``learned`` or ``flexible`` adds.
            ``mean_treated``, ``mean_control``, ``std_diff``,
            ``var_ratio`` and ``ks`` each come with ``_before`` and ``_after``; then ``tol``, and
            ``mean_target`` if there is a target. Several arms, subgroups or imputations each add
            a level to the index; an arm's rows compare it, as the treated, with the control.
        """
        has_extra = extra is not None and np.size(extra) > 0

        def table(match: Match) -> pd.DataFrame:
            more = match.study.extra_basis(extra) if extra is not None and has_extra else None
            return balance.balance_table(match, more)

        return self._each(table)

    def balance_summary(
        self,
        extra: str | Sequence[str] | None = None,
        *,
        digits: int = 4,
        labels: Mapping[str, str] | None = None,
    ) -> Summary:
        """Lay `balance_table` out for print, with the formats and options of `Results.summary`."""
        digits = options.whole_number("digits", digits, 1, 15)
        return summaries.balance_summary(self._typical, self.balance_table(extra), digits, labels)

    def plot_balance(
        self,
        extra: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a Love plot of `balance_table`, on `ax` or a new figure, and return the axes."""
        return plots.love(self._typical, self.balance_table(extra), labels, ax)

    def plot_distribution(
        self, covariate: str, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw one covariate's distribution in both arms, before and after, and return the axes."""
        study = self._match.study
        basis = study.extra_basis(covariate)
        columns = basis.to_frame(study.data.index).loc[:, np.array(basis.terms) == basis.terms[0]]
        is_factor = np.isin(columns, (0, 1)).all()
        if columns.shape[1] > 1 and not is_factor:
            raise OptionError(f"{covariate} has several columns. Plot one variable at a time.")
        levels = [str(name).removeprefix(basis.terms[0]).strip("[]") for name in columns]
        name = relabel(basis.terms[:1], labels)[0]
        return plots.distribution(self._match, columns.set_axis(levels, axis=1), name, ax)

    def plot_weights(self, *, ax: Axes | None = None) -> Axes:
        """Draw the weights of the units used, on `ax` or a new figure, and return the axes."""
        return plots.weights(self._match, ax)
