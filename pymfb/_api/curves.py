"""Curves, as users call and hold them: the response to a dose, and an effect along a covariate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from pymfb._api.hypotheses import Figures
from pymfb._base.cautions import Caution, listening, warn
from pymfb._base.keywords import DoseKeywords, taking
from pymfb._base.options import flag, fraction, read_digits
from pymfb._curve import plot, report
from pymfb._curve.checks import curve_cautions, slope_cautions
from pymfb._curve.curves import CurveFit
from pymfb._curve.finding import fit_curve
from pymfb._curve.reading import read_points, units_of_dose
from pymfb._curve.units import CurveUnits
from pymfb._report.formats import Summary
from pymfb._report.labels import outcome_position
from pymfb._report.latex import paragraphs
from pymfb._storage import records
from pymfb._storage.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@taking(DoseKeywords, "It does not apply to a dose, which has no arms and forms no matched sets.")
def dose_response(
    formula: str,
    data: Any,
    *,
    at: Iterable[float] | float | None = None,
    bandwidth: float | None = None,
    **options: Unpack[DoseKeywords],
) -> DoseResponse:
    """Estimate what the mean outcome would be if every unit had one dose, at each of some doses.

    At each dose, the units near it are matched to the whole sample. It assumes that, among units
    alike in the terms, the dose is as good as random. Where no balanced match exists the curve is
    blank, unless ``tol="soft"``.

    Parameters
    ----------
    formula : str
        ``"outcome ~ dose | terms"``. The dose is a number with at least three values.
    data : pandas, polars or pyarrow table, or dict of columns
    at : float or sequence of float, optional
        The doses. By default they are round numbers over the middle 90% of the data's. A mass at
        zero is a point of its own, and so is each value of a dose that has five or fewer others.
    bandwidth : float, optional
        How far from a dose its units may be. By default it is four standard deviations times
        ``n ** -0.2``, and wider where doses are sparse.
    **options

    Returns
    -------
    DoseResponse

    Examples
    --------
    >>> from pymfb import datasets, dose_response
    >>> data = datasets.simulate_dose()  # The mean is dose + dose ** 2 / 2.
    >>> res = dose_response("y ~ dose | x1 + x2", data, at=[-1, 0, 1])
    >>> res.params.round(1).to_dict()
    {'dose[-1]': -0.4, 'dose[0]': -0.1, 'dose[1]': 1.5}
    """
    return made(DoseResponse, lambda: units_of_dose(formula, data, options), at, bandwidth)


def made[C: Curve](kind: type[C], read: Callable[[], CurveUnits], at: Any, bandwidth: Any) -> C:
    """Read the units, match them along the curve, and give any cautions."""
    points, width = read_points(at, bandwidth)
    with listening() as heard:
        units = read()
    result = kind(fit_curve(units, points, width, heard))
    warn(*result.cautions[len(heard) :])
    return result


class Curve(Figures):
    """An effect at each value of a covariate. Get one from `Results.effect_along`.

    It is a statsmodels results object, whose ``params`` has a row for each point, so that
    ``t_test()`` compares points.
    """

    def __init__(self, fit: CurveFit) -> None:
        units, cov_type = fit.units, "cluster" if fit.units.groups else "HC3"
        super().__init__(
            fit.levels, units.outcomes, report.row_names(fit), len(units.places), cov_type
        )
        self._fit, self._cautions = fit, curve_cautions(fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fit,)

    @property
    def cautions(self) -> list[Caution]:
        """What to look at before publishing: each has a ``code``, a ``finding`` and ``advice``."""
        return list(self._cautions)

    @property
    def support(self) -> pd.DataFrame:
        """By point: the ``bandwidth``, ``n_units``, ``effective_size`` and ``worst_std_diff``.

        With several arms, the sizes are the least of theirs.
        """
        return report.support_table(self._fit)

    def curve(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve, which is NaN where there is no match.

        Returns
        -------
        pandas.DataFrame
            By point: ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``; and ``band_low``
            and ``band_high``, which hold for all its rows at once.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> res.curve().index.tolist()
        [-1.0, 0.0, 1.0]
        """
        return report.line_table(self._fit, self._fit.levels, fraction("alpha", alpha))

    def flatness_test(self) -> pd.Series | pd.DataFrame:
        """Test that the curve is the same at all its points.

        Returns
        -------
        pandas.Series
            The ``statistic``, which is the largest t statistic of a point less the mean of all, and
            the ``p_value``. With several outcomes or arms it is a data frame, with a row for each.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> bool(res.flatness_test().p_value < 0.001)
        True
        """
        tests = [self._fit.flatness(k) for k in range(len(self._fit.lines))]
        table = pd.DataFrame(
            tests, report.indexed(self._fit, by_point=False), ["statistic", "p_value"]
        )
        return table.iloc[0].rename("flatness_test") if len(table) == 1 else table

    def plot(
        self,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the curve above a histogram of the data, on `ax` or a new figure. Return the axes.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> res.plot().get_ylabel()
        'Mean of y'
        """
        outcomes = self._fit.units.outcomes
        chosen = outcomes[outcome_position(outcome, outcomes)]
        return plot.plot_curve(self._fit, chosen, fraction("alpha", alpha), labels, ax)

    def balance_table(self) -> pd.DataFrame:
        """Return each column's largest standardised difference from the goal, and where that is.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> res.balance_table().columns.tolist()
        ['std_diff_before', 'at_before', 'std_diff_after', 'at_after']
        """
        return report.balance_table(self._fit)

    def balance_summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Lay out `balance_table` for a paper.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> latex = res.balance_summary().as_latex()
        """
        return report.balance_summary(self._fit, labels)

    def plot_balance(
        self, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw `balance_table`, or its 40 worst columns, and return the axes.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> ax = res.plot_balance()
        """
        return plot.plot_balance(self._fit, labels, ax)

    def summary(
        self, *, alpha: float = 0.05, digits: int = 4, labels: Mapping[str, str] | None = None
    ) -> Summary:
        """Summarise the curve and its matches. The options are those of `Results`.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> "Bandwidth" in res.summary().as_text()
        True
        """
        alpha, digits = fraction("alpha", alpha), read_digits(digits)
        return report.curve_summary(self._fit, self._cautions, alpha, digits, labels)

    def methods_text(self, *, labels: Mapping[str, str] | None = None, latex: bool = False) -> str:
        """Return a methods paragraph. `latex` escapes it for LaTeX.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> "whole sample" in res.methods_text()
        True
        """
        text = report.curve_methods(self._fit, self._cautions, labels)
        return paragraphs(text) if flag("latex", latex) else text

    def save(self, path: PathLike) -> None:
        """Write the result, with each row's terms and outcomes, to a file that `pymfb.load` opens.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> res.save("curve.mfb")
        """
        records.save(self._fit, path)


class DoseResponse(Curve):
    """The mean outcome at each dose. Get one from `dose_response`. It is a `Curve` with a slope."""

    def slope(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the curve's derivative, in the columns of `curve`. A mass at zero has none.

        Examples
        --------
        >>> from pymfb import datasets, dose_response
        >>> res = dose_response("y ~ dose | x1 + x2", datasets.simulate_dose(), at=[-1, 0, 1])
        >>> res.slope()["estimate"].round().tolist()
        [0.0, 1.0, 2.0]
        """
        warn(*slope_cautions(self._fit))
        return report.line_table(self._fit, self._fit.slopes, fraction("alpha", alpha))
