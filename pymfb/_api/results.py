"""The result of an estimation, as a statsmodels results object."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate

import pandas as pd

from pymfb._api.curves import Curve, made
from pymfb._api.hypotheses import Effects, reader
from pymfb._api.views import BalanceViews
from pymfb._base.cautions import Caution
from pymfb._base.errors import OptionError
from pymfb._base.options import column_names, flag, fraction, numbers, read_digits
from pymfb._base.parts import Parts
from pymfb._curve.reading import units_of_effect
from pymfb._estimate.fits import Analysis, Combined, Fit, StudyFit
from pymfb._estimate.hidden_bias.benchmarks import confounding
from pymfb._estimate.hidden_bias.sensitivity import bound_effects
from pymfb._estimate.specification import refits as checks
from pymfb._estimate.specification.omitted_terms import check_basis
from pymfb._estimate.tables import means
from pymfb._estimate.tables import tidy as tables
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._match.problem.totals import needing_rows
from pymfb._report import forest, plots
from pymfb._report.formats import Summary
from pymfb._report.labels import outcome_position
from pymfb._report.latex import paragraphs
from pymfb._report.methods import methods_paragraph
from pymfb._report.note import table_note
from pymfb._report.robustness import Robustness
from pymfb._report.sensitivity import Sensitivity
from pymfb._report.summaries import results_summary
from pymfb._statistics import (
    compliers,
    curves,
    e_values,
    hazards,
    quantiles,
    rates,
    risks,
    survival,
)
from pymfb._storage import records
from pymfb._storage.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _statistic[**P, R](find: Callable[Concatenate[Fit, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Make a function of a fit into a method of every result."""

    @wraps(find)
    def method(results: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return find(results._fit, *args, **kwargs)

    return method


def fit_of(results: Results[Any]) -> Fit:
    return results._fit


@needing_rows(
    *"outcomes groups check_basis holdout tolerance_path plot_tolerance_path sensitivity".split(),
    *"robustness e_value survival hazard_ratio rate_ratio quantile_effects complier_effect".split(),
    *"plot_survival plot_quantile_effects effect_along".split(),
)
# DesignT stands for Design, which imports this module in order to estimate.
class Results[DesignT = Any](BalanceViews, Effects):
    """A treatment effect estimated on a design. Get one from `mfb` or `Design.estimate`.

    It is a statsmodels results object: ``params``, ``bse``, ``tvalues``, ``pvalues``, ``nobs``,
    ``cov_type``, ``conf_int()``, ``cov_params()``, ``t_test()``, ``f_test()`` and ``wald_test()``
    work as they do for a regression. The row of ``params`` is named after the treatment; with
    several outcomes the rows are ``"outcome:treatment"``. Checks that need the units, such as
    `sensitivity`, are made in each subgroup, imputation and arm, and indexed by those.
    """

    # The tables that need nothing but the estimate.
    potential_outcomes = reader(means.potential_outcomes)

    # The statistics that also read the matches.
    risk_ratio = _statistic(risks.risk_ratio)
    odds_ratio = _statistic(risks.odds_ratio)
    survival = _statistic(survival.survival)
    hazard_ratio = _statistic(hazards.hazard_ratio)
    rate_ratio = _statistic(rates.rate_ratio)
    quantile_effects = _statistic(quantiles.quantile_effects)
    complier_effect = _statistic(compliers.complier_effect)
    e_value = _statistic(e_values.e_value)
    plot_survival = _statistic(curves.plot_survival)
    plot_quantile_effects = _statistic(curves.plot_quantile_effects)

    def __init__(
        self, fit: Fit, make_design: Callable[[Split], DesignT], design: DesignT | None = None
    ) -> None:
        super().__init__(fit.estimate, fit.n_units, fit.studies.first.variance.cov_type)
        self._fit, self._make_design = fit, make_design
        self._design = design or (make_design(fit.split) if isinstance(fit, StudyFit) else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Results, (self._fit, self._make_design)

    def __dir__(self) -> list[str]:
        absent = {"imputations", "missing_information"} if self._design else {"design"}
        return sorted(set(super().__dir__()) - absent)

    @property
    def design(self) -> DesignT:
        """The match on which the effect was estimated."""
        if self._design is None:
            raise OptionError(
                "After pool() each imputation has a design of its own. Use .imputations[0].design."
            )
        return self._design

    @property
    def cautions(self) -> list[Caution]:
        """What to look at before publishing: each has a ``code``, a ``finding`` and ``advice``."""
        return list(self._fit.estimate.cautions)

    @property
    def bias(self) -> pd.Series:
        """The bias that the remaining imbalance is estimated to leave in the unadjusted effect."""
        estimate = self._fit.estimate
        return pd.Series(estimate.differences(estimate.bias), estimate.names, name="bias")

    @property
    def adjust(self) -> bool:
        """Whether the effect is regression-adjusted."""
        return self._fit.studies.first.variance.adjust

    @property
    def conditional(self) -> bool:
        """Whether the interval is for the effect in these very units, not in their population."""
        return self._fit.studies.first.variance.conditional

    @property
    def outcomes(self) -> pd.DataFrame:
        """The outcomes of the rows used. A censored one has two columns: times and events."""

        def table(fit: StudyFit) -> pd.DataFrame:
            index = fit.split.study.data.index
            frame = pd.DataFrame(fit.outcomes.values, index, fit.outcomes.names, copy=True)
            for name, followup in fit.outcomes.followups.items():
                frame[name], frame[f"{name}[event]"] = followup.time, followup.event
            return frame

        return self._fit.studies.stack(table)

    @property
    def groups(self) -> pd.Series | None:
        """The number of each row's cluster, or None without clusters."""

        def column(fit: StudyFit) -> pd.Series | None:
            if fit.variance.clusters is None:
                return None
            index = fit.split.study.data.index
            return pd.Series(fit.variance.clusters, index, name=fit.variance.groups, copy=True)

        return self._fit.studies.stack(column)

    @property
    def subgroups(self) -> dict[str, Results[DesignT]]:
        """With ``by=``, the result of each subgroup that was matched."""
        levels = self._by_subgroup().estimate.subgroups
        return {level: Results(self._fit.subgroup(level), self._make_design) for level in levels}

    @property
    def unmatched(self) -> dict[str, str]:
        """With ``by=``, the reason why each other subgroup has no match."""
        return dict(self._by_subgroup().studies.first.split.unmatched)

    @property
    def imputations(self) -> list[Results[DesignT]]:
        """After `pool`, the result of each imputed data set."""
        return [Results(member, self._make_design) for member in self._combined().members.values()]

    @property
    def missing_information(self) -> pd.Series:
        """After `pool`, the share of the information about each effect that missing values cost."""
        estimate = self._combined().estimate
        shares = estimate.effects.missing_information
        return pd.Series(shares, estimate.names, name="missing_information", copy=True)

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

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.summary().to_frame().iloc[0, :2].astype(float).round(2).tolist()
        [2.12, 0.11]
        """
        digits = read_digits(digits)
        # The note is written only if compact() is called, when the user's dict may have changed.
        note = partial(
            table_note, self._fit, digits, dict(labels) if isinstance(labels, Mapping) else labels
        )
        return results_summary(self._fit, fraction("alpha", alpha), digits, labels, note)

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each effect, with the main facts of its match.

        Rows of different results stack with ``pandas.concat``. ``imbalance`` is the figure that
        ``tol`` limits: the largest standardised gap between matches and the units or target that
        they stand for. For the ATE or a target, the summary's gap between the arms is another.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.tidy()[["term", "estimate", "std_error"]].round(2)
            term  estimate  std_error
        0  treat      2.12       0.11
        """
        return tables.tidy(self._fit, fraction("alpha", alpha))

    def methods_text(self, *, labels: Mapping[str, str] | None = None, latex: bool = False) -> str:
        """Return a methods paragraph that describes this fit, followed by its citation.

        Pass ``latex=True`` to have signs such as ``_`` and ``%`` escaped for LaTeX.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> text = res.methods_text(labels={"treat": "training", "y": "earnings"})
        >>> "training" in text, "Wang and Zubizarreta 2023" in text
        (True, True)
        """
        text = methods_paragraph(self._fit, labels)
        return paragraphs(text) if flag("latex", latex) else text

    def plot_forest(
        self,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the effects, and any overall one, with their intervals, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> data = datasets.simulate(500).eval("older = x3 > 0")
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", data, by="older")
        >>> res.plot_forest().get_xlabel()
        'Effect on y'
        """
        estimate = self._fit.estimate
        estimate = estimate.of_outcome(outcome_position(outcome, estimate.outcomes))
        lines = forest.lines(estimate, fraction("alpha", alpha), labels)
        return forest.forest([group for _, group in lines.groupby("is_overall")], ax)

    def effect_along(
        self,
        column: str,
        *,
        at: Iterable[float] | float | None = None,
        bandwidth: float | None = None,
        tol: float | Mapping[str, float] | str | None = None,
    ) -> Curve:
        """Estimate the effect at each value of a covariate, by matching anew near each.

        Parameters
        ----------
        column : str
            A numeric column of the data, which need not be in the formula.
        at, bandwidth
            As for `dose_response`.
        tol : optional
            Balance is exact, or soft if the result's was. ``"soft"`` fills in the blank points.

        Returns
        -------
        Curve
            The effect among the estimand's units with each value: everyone, the treated or the
            controls. Its intervals are for the population, and use the result's clusters.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(4000))
        >>> res.effect_along("x1", at=[-1, 1]).params.round(1).to_dict()  # It is 2 + x1 / 2.
        {'treat:x1[-1]': 1.7, 'treat:x1[1]': 2.5}
        """
        return made(Curve, lambda: units_of_effect(self._fit, column, tol), at, bandwidth)

    def check_basis(
        self, covariates: str | Sequence[str] | None = None, *, outcome: str | None = None
    ) -> pd.DataFrame:
        """Find the terms that the formula leaves out and that bias the effect, and warn of them.

        Parameters
        ----------
        covariates : str or list of str, optional
            The columns to search. By default the formula's own, and then every other that a
            formula could use as it is, but for ids. ``attrs["searched"]`` of the table lists them.
        outcome : str, optional
            Which outcome, if there are several.

        Returns
        -------
        pandas.DataFrame
            Empty if nothing matters. Otherwise a row for each term, spelt for the formula, with
            its remaining ``imbalance`` in sample SDs and the ``bias`` that it implies, also in
            standard errors as ``bias_in_se``. ``new_variable`` marks a term in a column that the
            formula lacks: add it only if the treatment cannot have changed that column.

        Notes
        -----
        It runs a forward selection on what the basis leaves of the outcome, among the matched
        units: first in the formula's variables, then in the data's other columns. A term is listed
        if its robust t ratio passes 3.3 and its bias passes a quarter of a standard error. The bias
        is its slope times its remaining imbalance, before any ``adjust``. Columns with missing
        values are searched only under ``missing="indicator"``. A monotone function of the outcome
        is never listed, nor a dose: a column with one value in all controls and in no other unit.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | x2", datasets.simulate(500))  # This leaves out x1.
        >>> res.check_basis()["bias"].head(1).round(1).to_dict()
        {'x1': 0.6}
        """
        names = None if covariates is None else column_names("covariates", covariates)
        return check_basis(self._one(outcome), names, self._fit.estimate.outcomes)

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

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.holdout()["r_squared"].round(2).tolist()
        [0.68]
        """
        return self._fit.parts.stack(partial(checks.holdout, share=fraction("share", share)))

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

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.tolerance_path([0.01, 0.1])["estimate"].round(2).to_dict()
        {0.01: 2.13, 0.1: 2.34}
        """
        grid, alpha = None if tols is None else numbers("tols", tols, 0), fraction("alpha", alpha)
        return self._one(outcome).stack(partial(checks.tolerance_path, tols=grid, alpha=alpha))

    def plot_tolerance_path(
        self,
        tols: Iterable[float] | None = None,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `tolerance_path`, on `ax` or a new figure, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.plot_tolerance_path([0.01, 0.1]).get_ylabel()
        'Effect on y'
        """
        path = self.tolerance_path(tols, outcome=outcome, alpha=alpha)
        name = self._one(outcome).first.outcomes.names[0]
        return plots.tolerance_path(self._matches.first, path, self._keys, name, labels, ax)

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

        Notes
        -----
        Rosenbaum's model is for disjoint sets without clusters. Its gamma bounds the ratio of two
        matched units' odds of treatment. It uses the permutation test of the mean difference under
        a constant effect, by the separable normal approximation. At gamma = 1 that is the paired
        test, whose interval differs a little from the summary's.

        The marginal model's gamma bounds the factor by which a unit's odds differ from those in its
        weight. It finds the exact extremes of each arm's weighted mean, with the usual standard
        error at those extremes. The perturbed weights need not stay balanced, so the bounds are
        conservative. Where both arms are balanced to a target, the whole weight is perturbed, which
        is conservative again.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> round(float(res.sensitivity().breakdown), 1)
        3.3
        """
        grid = None if gammas is None else numbers("gammas", gammas, 1)
        parts, alpha = self._one(outcome), fraction("alpha", alpha)
        found, name = bound_effects(parts, grid, model, alpha), parts.first.outcomes.names[0]
        return Sensitivity(
            found.model, name, found.table, found.breakdown, alpha, found.note, self._keys
        )

    def robustness(
        self,
        benchmark: str | Sequence[str] | None = None,
        times: Iterable[float] = (1, 2, 3),
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
    ) -> Robustness:
        """Find how much variance a missed confounder must explain to remove the effect.

        Parameters
        ----------
        benchmark : str or list of str, optional
            A covariate or a term of the formula, or a ``fine`` or ``exact`` column, with which to
            compare the confounder. A list is one group. The study is matched again without it.
        times : sequence of float
            How many times as strong as the benchmark the confounder is.
        outcome : str, optional
            Which outcome, if there are several.
        alpha : float

        Returns
        -------
        Robustness
            With ``value``, ``limit``, ``table``, ``summary()`` and ``plot()``.

        Notes
        -----
        This is the analysis of Cinelli and Hazlett (2020), applied to weights as by Wainstein and
        Hazlett (arXiv 2508.02954). The shares are partial R^2 in a weighted regression of the
        outcome on the treatment, the basis and any ``fine`` or ``exact`` levels. Each arm's weights
        sum to its effective size. Given a confounder's true shares, the bias is exactly the change
        in the treatment's coefficient when the confounder joins that regression. It is subtracted
        from your own estimate, which equals the coefficient when balance is exact. The intervals
        are moved by the same amount. They keep your standard error, with any clustering, and do not
        allow for error in the benchmark's measured strength. The confounder's share of the
        outcome's variance is held to at most 1.

        A covariate as the benchmark stands for every term that uses it, with its powers,
        interactions and calipers. A term such as ``"I(age^2)"`` stands for itself alone. A ``fine``
        or ``exact`` column stands for its levels and any terms that use it.

        A balanced covariate is unrelated to the treatment under the final weights, so there it
        would seem harmless. pymfb therefore matches again without the benchmark, by the same method
        and tolerances, and measures its relation to the treatment under those weights. So it costs
        one more match. If nothing is left to match on, the sampling weights or equal weights serve.

        The scores of ``learned()`` are made from all the covariates, so both the regression and the
        second match leave them out. A benchmark then counts only through its own columns, and a
        covariate that acts mainly through a curve will seem weaker than it is. With subgroups,
        several arms or imputations, each effect is judged apart, and the results are indexed by
        those.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> found = res.robustness(benchmark="x2")
        >>> round(float(found.value), 2)
        0.61
        >>> found.table["estimate"].round(1).tolist()
        [1.8, 1.7, 1.6]
        """
        names, multiples = column_names("benchmark", benchmark), numbers("times", times, 0)
        parts, alpha = self._one(outcome), fraction("alpha", alpha)
        found = confounding(parts, names, multiples, alpha)
        return Robustness(parts.first.outcomes.names[0], names, alpha, *found, self._keys)

    def save(self, path: PathLike) -> None:
        """Write the result, its design and the rows used to a file that `pymfb.load` opens.

        Examples
        --------
        >>> from pymfb import datasets, load, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.save("study.mfb")
        >>> load("study.mfb").params.round(2).to_dict()
        {'treat': 2.12}
        """
        records.save(self._fit, path)

    @property
    def _matches(self) -> Parts[Match]:
        return self._fit.parts.map(lambda part: part.match)

    @property
    def _splits(self) -> list[Split]:
        return [study.split for study in self._fit.studies.items.values()]

    def _by_subgroup(self) -> Fit:
        if not self._fit.estimate.by:
            raise AttributeError("Only a result with by= has subgroups.")
        return self._fit

    def _combined(self) -> Combined:
        if not isinstance(self._fit, Combined):
            raise AttributeError("Only the result of pool() has imputations.")
        return self._fit

    def _one(self, outcome: str | None) -> Parts[Analysis]:
        """Narrow each part to a single outcome."""
        k = outcome_position(outcome, self._fit.estimate.outcomes)
        return self._fit.parts.map(lambda part: part.of_outcome(k))
