"""The tables and plots of balance, which a design and its results share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymfb._base import options
from pymfb._base.errors import OptionError
from pymfb._base.parts import Parts
from pymfb._match.balance import balance
from pymfb._match.balance.describe import describe
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._match.problem.totals import needing_rows, rows_needed
from pymfb._report import overlap, plots
from pymfb._report.facts import SCALES
from pymfb._report.formats import Printed, Summary
from pymfb._report.labels import Keys
from pymfb._report.table_one import (
    check_medians,
    read_columns,
    table_one,
    without_first_of_two,
    without_most_strata,
)
from pymfb._study.variables import extra_variables, other_terms, own_variables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@needing_rows("plot_distribution", "plot_weights", "plot_overlap")
class BalanceViews(Printed):
    """A subclass gives its `_matches`, and the `_splits` that hold them."""

    __slots__ = ()

    @property
    @abstractmethod
    def _matches(self) -> Parts[Match]: ...

    @property
    @abstractmethod
    def _splits(self) -> list[Split]: ...

    @property
    def estimand(self) -> str:
        """One of "ATE", "ATT", "ATC", "ATO", "matched sample" and "target population"."""
        return self._matches.first.method.estimand

    def balance_table(
        self, extra: str | Sequence[str] | None = None, *, average: bool = False
    ) -> pd.DataFrame:
        """Compare the arms before and after matching.

        Parameters
        ----------
        extra : str or list of str, optional
            Further terms that were not matched on, such as ``"I(age^2) + age:educ"``.
        average : bool
            After `pool`, average over the imputations, as `balance_summary` does.

        Returns
        -------
        pandas.DataFrame
            A row for each basis column, but not those that ``learned`` or ``flexible`` adds.
            ``mean_treated``, ``mean_control``, ``std_diff``,
            ``var_ratio`` and ``ks`` each come with ``_before`` and ``_after``; then ``tol``, and
            ``mean_target`` if there is a target. Several arms, subgroups or imputations each add
            a level to the index; an arm's rows compare it, as the treated, with the control.
            Under ``missing="indicator"`` a column's gaps hold its median, as in the match.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.balance_table("x3").filter(like="diff").abs().round(2)
                std_diff_before  std_diff_after
        column
        x1                 0.53            0.00
        x2                 0.35            0.00
        x3                 0.07            0.07
        """
        has_extra = extra is not None and np.size(extra) > 0

        def table(match: Match) -> pd.DataFrame:
            if has_extra and match.totals:
                raise rows_needed("extra=")
            more = match.study.extra_basis(extra) if extra is not None and has_extra else None
            return balance.balance_table(match, more)

        stacked = self._matches.stack(table)
        found = self._averaged(stacked)[0] if options.flag("average", average) else stacked
        return found.drop(columns=balance.SD_COLUMNS, errors="ignore")

    def balance_summary(
        self,
        extra: str | Sequence[str] | None = None,
        *,
        digits: int = 4,
        labels: Mapping[str, str] | None = None,
        columns: str | Sequence[str] | None = None,
        scale: str | None = None,
        terms: bool = False,
        median: str | Sequence[str] | None = None,
    ) -> Summary:
        """Compare the arms in your own variables, as the first table of a paper does.

        Parameters
        ----------
        extra : str or list of str, optional
            Further variables or terms. They may have missing values.
        digits : int
            Each one more adds a decimal.
        labels : dict, optional
            Names to show for variables, or for levels, as in ``{"educ[1]": "Primary"}``.
        columns : list of str, optional
            Any of "mean", "sd", "std_diff", "var_ratio" and "ks", each alone or with "_before" or
            "_after". By default ``["mean", "std_diff", "var_ratio_after"]``. Variance ratios are
            not printed if all the variables are factors or 0/1.
        scale : {"sample", "pooled", "treated", "control", "raw"}, optional
            The SD of the standardised differences. By default the match's, which is not changed.
        terms : bool
            Also show the formula's powers, interactions and other expressions.
        median : str or list of str, optional
            Variables to show by their median and quartiles, in place of their mean.

        Returns
        -------
        Summary

        Notes
        -----
        A factor is a heading with its levels in per cent. A 0/1 variable is one row, and so is a
        factor of two levels, which shows the second. A variable with missing values gets a row for
        their share, and its statistics are of the known values. A date, or text that the formula
        only searches, gives way to its terms. A dagger marks what is not in the formula, and an
        asterisk a variance ratio outside 0.5 to 2. A ``fine`` or ``exact`` column of more than 24
        levels shows only the least balanced, before and after.

        Medians and quartiles use the same weights as the means. Where exactly half of the weight
        lies at or below a value, the median is halfway to the next value, and likewise for the
        quartiles. The standardised difference in a median's row is still that of the means, which
        are what the match balances.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> table = design.balance_summary(median=["x2"], labels={"x1": "Age"})
        >>> round(float(table.to_frame().loc["Age", "Std diff before"]), 2)
        0.53
        """
        digits, chosen = options.read_digits(digits), read_columns(columns)
        ranked = options.column_names("median", median)
        table, scale = self._described(extra, scale, terms, ranked)
        check_medians(ranked, table, chosen)
        table, notes = self._averaged(table)
        first = self._matches.first
        return table_one(first, self._keys, table, chosen, scale, digits, labels, notes)

    def plot_balance(
        self,
        extra: str | Sequence[str] | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
        statistic: str = "std_diff",
        scale: str | None = None,
        terms: bool = False,
    ) -> Axes:
        """Draw a Love plot of `balance_summary`, on `ax` or a new figure, and return the axes.

        `statistic` is "std_diff" or "ks". The other options are those of `balance_summary`.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.plot_balance("x3", labels={"x1": "Age"}).get_xlabel()
        'Absolute difference in means (sample SDs)'
        """
        statistic = options.choice("statistic", statistic, ["std_diff", "ks"])
        table, scale = self._described(extra, scale, terms)
        return plots.love(self._matches.first, table, statistic, scale, labels, ax)

    def plot_distribution(
        self, covariate: str, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw one covariate's distribution in both arms, before and after, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.plot_distribution("x1", labels={"x1": "Age"}).get_xlabel()
        'Age'
        """
        return plots.distribution(self._splits, covariate, labels, ax)

    def plot_weights(
        self, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the weights of the units used, on `ax` or a new figure, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500))
        >>> design.plot_weights().get_xlabel()
        'Weight'
        """
        return plots.weights(self._splits, labels, ax)

    def plot_overlap(
        self, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the arms' propensity scores, before and after matching, and return the axes.

        The score comes from a logit on the basis. An `InfeasibleError` has this method too.

        Examples
        --------
        >>> from pymfb import datasets, match
        >>> design = match("~ treat | x1 + x2", datasets.simulate(500), estimand="ATO")
        >>> design.plot_overlap().get_xlabel()
        'Propensity score for treat'
        """
        return overlap.of_matches(self._splits, labels, ax)

    @property
    def _keys(self) -> Keys:
        return replace(Keys.of(self._splits[0].study), by=self._matches.by)

    def _averaged(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """Merge a table over any imputations, and give the notes that say so."""
        notes = [f"Each entry is an average over the {level}s." for level in self._matches.outer]
        return self._matches.average(table), notes

    def _described(
        self,
        extra: str | Sequence[str] | None,
        scale: str | None,
        terms: bool,
        median: Sequence[str] = (),
    ) -> tuple[pd.DataFrame, str]:
        typical = self._matches.first
        unit = options.choice("scale", scale or typical.problem.plan.scale, list(SCALES))
        if unit == "treated" and typical.study.treatment.treated is None:
            raise OptionError("With several arms, scale='treated' needs a match with treated=.")
        options.flag("terms", terms)

        def table(match: Match) -> pd.DataFrame:
            if match.totals:
                given = {"extra=": extra is not None, "terms=": terms, "median=": median}
                given["scale="] = unit != match.problem.plan.scale
                for option in (option for option, value in given.items() if value):
                    raise rows_needed(option)
                return match.totals.described
            parts = [own_variables(match.study)]
            if terms:
                parts.append(other_terms(match.study))
            if extra is not None and np.size(extra):
                parts.append(extra_variables(match.study, extra))
            return describe(match, chain(*parts), unit, median)

        whole = without_first_of_two(self._matches.stack(table))
        return without_most_strata(whole, self._matches.first), unit
