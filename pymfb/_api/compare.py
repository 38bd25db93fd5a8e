"""Several results side by side, as a paper shows its specifications."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pymfb._api.event_study import EventStudy, event_fit_of
from pymfb._api.results import Results, fit_of
from pymfb._base.cautions import warn
from pymfb._base.errors import OptionError, listing
from pymfb._base.options import choice, fraction, read_digits
from pymfb._estimate.fits import Fit
from pymfb._panel.events import EventFit
from pymfb._panel.report import event_column
from pymfb._report import forest
from pymfb._report.columns import column_of
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, label_of, outcome_position, relabel
from pymfb._report.regressions import OtherResult, is_regression, read_regression
from pymfb._report.side_by_side import Source, side_by_side
from pymfb._report.summaries import labels_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_STARS = (0.1, 0.05, 0.01)


def compare(
    results: Mapping[str, Any],
    *,
    style: str = "full",
    stars: bool | Sequence[float] = False,
    term: str | Mapping[str, str] | None = None,
    alpha: float = 0.05,
    digits: int = 4,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """Put several results side by side, in a column each.

    Parameters
    ----------
    results : dict from name to result
        Each comes from `mfb` or `event_study`, or is a regression of statsmodels, linearmodels or
        pyfixest.
    style : {"full", "journal"}
        A journal's table has each effect over its standard error, the control's mean, the
        observations, and only those facts of the design on which the columns differ.
    stars : bool or sequence of float
        The p-values that earn one star, two and so on. True means 0.1, 0.05 and 0.01.
    term : str or dict from name to str, optional
        A regression's coefficient of the treatment, if it is not named as in the other results.
    alpha, digits, labels
        As for `Results.summary`.

    Returns
    -------
    Summary
        Each result's effects and intervals, estimand, sizes, worst imbalance and cautions.

    Notes
    -----
    The results may differ in anything. Effects of the same name share a row, and a result that
    lacks one has a blank there. If each has one outcome and these differ, a first row names them.
    The overall effect of a result with ``by=`` shares the row of the other results' plain effect.
    Sizes are summed over subgroups and averaged over imputations. The table does not test whether
    two columns differ. In text and LaTeX, a table too wide for the page is split into panels, and
    each panel leaves out the rows that are blank in it.

    Examples
    --------
    >>> from pymfb import compare, datasets, mfb
    >>> data = datasets.simulate(500)
    >>> fits = {e: mfb("y ~ treat | x1 + x2", data, estimand=e) for e in ("ATE", "ATT")}
    >>> table = compare(fits)
    >>> round(float(table.to_frame().loc["treat", "ATT"]), 2)
    2.33
    >>> latex = table.as_latex(caption="Two estimands")
    """
    is_journal = choice("style", style, ["full", "journal"]) == "journal"
    alpha, digits, levels = fraction("alpha", alpha), read_digits(digits), _star_levels(stars)
    fits = _fits(results, term, alpha)
    for fit in fits.values():
        labels = labels if isinstance(fit, EventFit | OtherResult) else labels_for(fit, labels)
    sources = {name: _source(fit, labels) for name, fit in fits.items()}
    return side_by_side(sources, is_journal, levels, alpha, digits, labels)


def plot_effects(
    results: Mapping[str, Any],
    *,
    outcome: str | None = None,
    term: str | Mapping[str, str] | None = None,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several results' effects and intervals as a forest plot, and return the axes.

    `results` and `term` are as for `compare`. `outcome` says which, if a result has several.
    Where the results' outcomes differ, each line names its own.

    Examples
    --------
    >>> from pymfb import datasets, mfb, plot_effects
    >>> data = datasets.simulate(500)
    >>> fits = {e: mfb("y ~ treat | x1 + x2", data, estimand=e) for e in ("ATE", "ATT")}
    >>> plot_effects(fits).get_xlabel()
    'Effect on y'
    """
    groups, alpha = [], fraction("alpha", alpha)
    for name, fit in _fits(results, term, alpha).items():
        if isinstance(fit, OtherResult):
            if outcome not in (None, fit.outcome):
                raise OptionError(f"{name!r} is a regression of {fit.outcome!r}. Leave it out.")
            for note in fit.notes:
                warn(f"{name}: {note}")
            lines = fit.coefficients.set_axis(relabel(fit.coefficients.index, labels))
            lines = lines.assign(outcome=label_of(fit.outcome, labels), is_overall=False)
        else:
            own = fit.estimate.of_outcome(outcome_position(outcome, fit.estimate.outcomes))
            lines = forest.lines(own, alpha, labels)
        groups.append(lines.set_axis([name] if len(lines) == 1 else f"{name}: " + lines.index))
    if len({lines["outcome"].iloc[0] for lines in groups}) > 1:
        groups = [own.set_axis(own.index + " (" + own["outcome"] + ")") for own in groups]
    return forest.forest(groups, ax)


def _star_levels(stars: Any) -> list[float]:
    if stars is None or isinstance(stars, bool):
        return list(_USUAL_STARS) if stars else []
    levels = stars if isinstance(stars, list | tuple) else [stars]
    return sorted({fraction("Each of stars", level) for level in levels}, reverse=True)


def _fits(results: Any, term: Any, alpha: float) -> dict[str, Fit | EventFit | OtherResult]:
    if not isinstance(results, Mapping) or not 0 < len(results) == len(set(map(str, results))):
        raise OptionError(
            "Give the results as a dict with a name for each, as in {'Linear': first, 'Learned': "
            "second}."
        )
    for name, own in results.items():
        if not (isinstance(own, Results | EventStudy) or is_regression(own)):
            raise OptionError(f"{name!r} is of type {type(own).__name__}. {_remedy(own)}")
    ours = {
        name: event_fit_of(own) if isinstance(own, EventStudy) else fit_of(own)
        for name, own in results.items()
        if not is_regression(own)
    }
    others = [name for name in results if name not in ours]
    terms = dict(term) if isinstance(term, Mapping) else dict.fromkeys(others, term)
    if (term is not None and not others) or not terms.keys() <= set(others):
        raise OptionError(f"term= is for regressions. Those here are: {listing(others) or 'none'}.")
    if not all(isinstance(own, str | None) for own in terms.values()):
        raise OptionError(f"term must be a coefficient's name, or a dict of them, not {term!r}.")
    treatments = {fit.estimate.treatment: _levels(fit) for fit in ours.values()}
    return {
        str(name): ours[name]
        if name in ours
        else read_regression(str(name), own, treatments, terms.get(name), alpha)
        for name, own in results.items()
    }


def _remedy(given: object) -> str:
    """Say what to give in place of something that is no result."""
    remedies = {
        "fetch_model": "Give each of its models a name, taking them from its to_list().",
        "margeff": "Give average marginal effects, as from get_margeff(at='overall').",
        "flatness_test": "A curve has its own summary() and plot().",
        "fit": "Call its fit(), and give the result.",
    }
    usual = (
        "Give the results as a dict with a name for each. They may come from mfb() or "
        "event_study(), or be fitted regressions of statsmodels, linearmodels or pyfixest."
    )
    return next((text for member, text in remedies.items() if hasattr(given, member)), usual)


def _levels(fit: Fit | EventFit) -> list[str]:
    return (
        ["1", "0"] if isinstance(fit, EventFit) else fit.studies.first.split.study.treatment.levels
    )


def _source(fit: Fit | EventFit | OtherResult, labels: Labels) -> Source:
    if isinstance(fit, OtherResult):
        return fit
    column = event_column(fit, labels) if isinstance(fit, EventFit) else column_of(fit, labels)
    return fit.estimate, column
