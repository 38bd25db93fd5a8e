"""The result of an estimation, as a statsmodels results object."""

from __future__ import annotations

import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, NoReturn

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper

from pymfb._analysis import checks, tables
from pymfb._analysis.hidden_bias import bound_effect
from pymfb._analysis.omitted_terms import check_basis
from pymfb._analysis.record import Analysis, Variance
from pymfb._errors import OptionError
from pymfb._estimates import REFUSED, Estimates
from pymfb._matching.tuning import default_grid
from pymfb._options import column_names, fraction, numbers, read_digits
from pymfb._report import plots
from pymfb._report.formats import Summary
from pymfb._report.labels import position
from pymfb._report.methods import methods_paragraph
from pymfb._report.sensitivity import Sensitivity
from pymfb._report.summaries import results_summary
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.outcomes import Outcomes
from pymfb._views import BalanceViews

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from typing_extensions import TypeVar

    # It stands for Design, which imports this module in order to estimate.
    DesignT = TypeVar("DesignT", default=Any)
else:
    DesignT = typing.TypeVar("DesignT")


class Results(BalanceViews, LikelihoodResultsWrapper, Generic[DesignT]):  # type: ignore[misc]
    """A treatment effect estimated on a design. Get one from `mfb` or `Design.estimate`.

    It is a statsmodels results object: ``params``, ``bse``, ``tvalues``, ``pvalues``, ``nobs``,
    ``cov_type``, ``conf_int()``, ``cov_params()``, ``t_test()``, ``f_test()`` and ``wald_test()``
    work as they do for a regression. The row of ``params`` is named after the treatment; with
    several outcomes the rows are ``"outcome:treatment"``.
    """

    def __init__(self, design: DesignT, analysis: Analysis) -> None:
        self._results = Estimates(
            analysis.effects, len(analysis.match.counts), analysis.variance.cov_type
        )
        self._design, self._analysis = design, analysis
        self._match = analysis.match

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self._design, self._analysis)

    def __dir__(self) -> list[str]:
        inherited = {name for name in dir(self._results) if not name.startswith("_")}
        return sorted({*inherited, *dir(type(self))} - {"llf", *REFUSED})

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def design(self) -> DesignT:
        """The match on which the effect was estimated."""
        return self._design

    @property
    def estimand(self) -> str:
        """One of "ATE", "ATT", "ATC", "matched sample" and "target population"."""
        return self._typical.method.estimand

    @property
    def bias(self) -> pd.Series:
        """The bias that the remaining imbalance is estimated to leave in the unadjusted effect."""
        analysis = self._analysis
        return pd.Series(analysis.estimate.bias, analysis.effects.names, name="bias", copy=True)

    @property
    def adjust(self) -> bool:
        """Whether the effect is regression-adjusted."""
        return self._inputs[1].adjust

    @property
    def conditional(self) -> bool:
        """Whether the interval is for the effect in these very units, not in their population."""
        return self._inputs[1].conditional

    @property
    def outcomes(self) -> pd.DataFrame:
        """The outcomes of the rows used."""
        outcomes, index = self._inputs[0], self._study.data.index
        return pd.DataFrame(outcomes.values, index, outcomes.names, copy=True)

    @property
    def groups(self) -> pd.Series | None:
        """The number of each row's cluster, or None without clusters."""
        variance, index = self._inputs[1], self._study.data.index
        if variance.clusters is None:
            return None
        return pd.Series(variance.clusters, index, name=variance.groups, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each effect's confidence limits, in the columns 0 and 1."""
        return pd.DataFrame(self._results.conf_int(alpha), self.params.index)

    def summary(
        self, *, alpha: float = 0.05, digits: int = 4, labels: Mapping[str, str] | None = None
    ) -> Summary:
        """Summarise the design and the effect.

        Parameters
        ----------
        alpha : float
            One less the interval's confidence level.
        digits : int
            Significant digits.
        labels : dict, optional
            Names to show in place of variables, terms or basis columns.

        Returns
        -------
        Summary
            Print it, or call ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv`` or ``as_text``.
        """
        digits = read_digits(digits)
        return results_summary(self._analysis, fraction("alpha", alpha), digits, labels)

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each outcome, with the effect and the main facts of the match.

        Rows of different results stack with ``pandas.concat``.
        """
        return tables.tidy(self._analysis, fraction("alpha", alpha))

    def methods_text(self, *, labels: Mapping[str, str] | None = None) -> str:
        """Return a methods paragraph that describes this fit, followed by its citation."""
        return methods_paragraph(self._analysis, labels)

    def potential_outcomes(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean outcome under treatment and under control, each with its interval."""
        return self._each_analysis(
            partial(tables.potential_outcomes, alpha=fraction("alpha", alpha))
        )

    def risk_ratio(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the risk ratio of a 0/1 outcome, with an interval formed on the log scale."""
        return self._each_analysis(
            partial(tables.ratio_table, odds=False, alpha=fraction("alpha", alpha))
        )

    def odds_ratio(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the marginal odds ratio of a 0/1 outcome, with an interval on the log scale."""
        return self._each_analysis(
            partial(tables.ratio_table, odds=True, alpha=fraction("alpha", alpha))
        )

    def check_basis(
        self, covariates: str | Sequence[str] | None = None, *, outcome: str | None = None
    ) -> pd.DataFrame:
        """Find the terms that the formula leaves out and that bias the effect, and warn of them.

        Parameters
        ----------
        covariates : str or list of str, optional
            The columns to search. By default the formula's own, and then every other that a
            formula could use as it is. ``attrs["searched"]`` of the table lists them.
        outcome : str, optional
            Which outcome, if there are several.

        Returns
        -------
        pandas.DataFrame
            Empty if nothing matters. Otherwise a row for each term, spelt for the formula, with
            its remaining ``imbalance`` in sample SDs and the ``bias`` that it implies, also in
            standard errors as ``bias_in_se``. ``new_variable`` marks a term in a column that the
            formula lacks: add it only if the treatment cannot have changed that column.
        """
        names = None if covariates is None else column_names("covariates", covariates)
        return check_basis(self._one(outcome), names, self._analysis.outcomes.names)

    def holdout(self, share: float = 0.25) -> pd.DataFrame:
        """Check how well the basis predicts the outcome in rows held out from a regression.

        Parameters
        ----------
        share : float
            The share of each arm to hold out. The design's seed picks the rows.

        Returns
        -------
        pandas.DataFrame
            For each outcome, the holdout ``rmse`` of a regression on basis and treatment, the
            ``rmse_without_basis``, and ``r_squared``, the share of squared error that the basis
            removes.
        """
        return self._each_analysis(partial(checks.holdout, share=fraction("share", share)))

    def tolerance_path(
        self,
        tols: Iterable[float] | None = None,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Match and estimate again at each of several tolerances.

        Parameters
        ----------
        tols : sequence of float, optional
            Each is used for every column. By default, the automatic one and 0.001 to 0.2.
        outcome : str, optional
            Which outcome, if there are several.
        alpha : float

        Returns
        -------
        pandas.DataFrame
            For each tolerance: ``status`` ("infeasible" where no match exists), M as ``ratio``,
            effective sizes, largest imbalance, effect, interval and estimated bias.
        """
        analysis = self._one(outcome)
        grid = default_grid(analysis.match.problem) if tols is None else numbers("tols", tols, 0)
        return checks.tolerance_path(analysis, grid, fraction("alpha", alpha))

    def plot_tolerance_path(
        self,
        tols: Iterable[float] | None = None,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `tolerance_path`, on `ax` or a new figure, and return the axes."""
        path = self.tolerance_path(tols, outcome=outcome, alpha=alpha)
        name = self._one(outcome).outcomes.names[0]
        return plots.tolerance_path(self._analysis.match, path, name, ax)

    def sensitivity(
        self,
        gammas: Iterable[float] | None = None,
        *,
        model: str | None = None,
        outcome: str | None = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Bound the effect under hidden bias, and find the strength at which it breaks down.

        Parameters
        ----------
        gammas : sequence of float, optional
            Strengths of at least 1. By default, eleven that reach past the breakdown.
        model : {"rosenbaum", "marginal"}, optional
            By default Rosenbaum's where the matched sets are disjoint. It uses the pairs of
            `Design.rematch`, and makes them if the design has none.
        outcome : str, optional
            Which outcome, if there are several.
        alpha : float

        Returns
        -------
        Sensitivity
            With ``table``, ``breakdown``, ``summary()`` and ``plot()``.
        """
        grid = None if gammas is None else numbers("gammas", gammas, 1)
        analysis, alpha = self._one(outcome), fraction("alpha", alpha)
        found = bound_effect(analysis, grid, model, alpha)
        name = analysis.outcomes.names[0]
        return Sensitivity(found.model, name, found.table, found.breakdown, alpha, found.note)

    def save(self, path: PathLike) -> None:
        """Write the result, its design and the rows used to a file that `pymfb.load` opens."""
        records.save(self._analysis, path)

    @classmethod
    def load(cls, path: PathLike) -> NoReturn:
        """Refuse statsmodels' own loader, which unpickles. Use `pymfb.load`."""
        raise OptionError(f"Open a saved result with pymfb.load({str(path)!r}).")

    @property
    def _inputs(self) -> tuple[Outcomes, Variance]:
        return self._analysis.outcomes, self._analysis.variance

    def _each_analysis(self, get: Callable[[Analysis], Any]) -> Any:
        return get(self._analysis)

    def _one(self, outcome: str | None) -> Analysis:
        """Narrow the analysis to a single outcome."""
        return self._analysis.of_outcome(self._position_of(outcome))

    def _position_of(self, outcome: str | None) -> int:
        names = self._inputs[0].names
        if outcome is None and len(names) > 1:
            raise OptionError(f"There are several outcomes. Choose one, as outcome={names[0]!r}.")
        return 0 if outcome is None else position(outcome, names, "outcome")
