"""Several results side by side, as a paper shows its specifications."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pymfb._api.event_study import EventStudy, event_fit_of
from pymfb._api.results import Results, fit_of
from pymfb._base.errors import OptionError
from pymfb._base.options import fraction, read_digits
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.fits import Fit
from pymfb._panel.events import EventFit
from pymfb._panel.report import event_column
from pymfb._report import forest
from pymfb._report.cells import (
    Advised,
    Indented,
    Interval,
    Number,
    Table,
    Wrapped,
    confidence_level,
)
from pymfb._report.columns import ResultColumn, column_of
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, outcome_position, relabel, worded
from pymfb._report.summaries import effect_names, effects_grid, labels_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADING_WIDTH = 16


def compare(
    results: Mapping[str, Results[Any] | EventStudy],
    *,
    alpha: float = 0.05,
    digits: int = 4,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """Put several results side by side, in a column each.

    Parameters
    ----------
    results : dict from name to Results or EventStudy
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
    fits, alpha, digits = _fits(results), fraction("alpha", alpha), read_digits(digits)
    for fit in fits.values():
        labels = labels if isinstance(fit, EventFit) else labels_for(fit, labels)
    described = {
        name: event_column(fit, labels) if isinstance(fit, EventFit) else column_of(fit, labels)
        for name, fit in fits.items()
    }
    outcomes = [relabel(fit.estimate.outcomes, labels) for fit in fits.values()]
    with_outcome = any(len(own) > 1 for own in outcomes)
    share_one = len({name for fit in fits.values() for name in fit.estimate.outcomes}) == 1
    divided = [name for name, fit in fits.items() if fit.estimate.by]
    is_mixed = 0 < len(divided) < len(fits)
    effects = [
        _effects(fit.estimate, alpha, digits, labels, with_outcome, is_mixed)
        for fit in fits.values()
    ]
    rows: list[list[str]] = []
    if not (with_outcome or share_one):
        rows.append(["Outcome", *(own[0] for own in outcomes)])
    for name in dict.fromkeys(name for own in effects for name in own):
        titles = [name, Indented("Std error"), Indented(f"{confidence_level(alpha)} CI")]
        cells = [own.get(name, [Number("")] * 3) for own in effects]
        rows += map(list, zip(titles, *cells, strict=True))
    for facts in zip(*(own.facts(digits) for own in described.values()), strict=True):
        for name in dict.fromkeys(name for own in facts for name in own):
            row = [own.get(name, "") for own in facts]
            rows += [[name, *row]] if any(row) else []
    header = ["", *(Wrapped.of(name, _HEADING_WIDTH) for name in fits)]
    title = f"Effects on {outcomes[0][0]}" if share_one else "Effects"
    overall = f"{'; '.join(divided)}: An effect that names no subgroup is the overall one."
    return Summary(title, [Table(header, rows)], [overall] * is_mixed + _notes(described, labels))


def plot_effects(
    results: Mapping[str, Results[Any] | EventStudy],
    *,
    outcome: str | None = None,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several results' effects and intervals as a forest plot, and return the axes.

    `results` is as for `compare`. `outcome` says which, if a result has several.

    Examples
    --------
    >>> from pymfb import datasets, mfb, plot_effects
    >>> data = datasets.simulate(500)
    >>> fits = {e: mfb("y ~ treat | x1 + x2", data, estimand=e) for e in ("ATE", "ATT")}
    >>> plot_effects(fits).get_xlabel()
    'Effect on y'
    """
    estimates = {name: fit.estimate for name, fit in _fits(results).items()}
    groups = []
    for name, estimate in estimates.items():
        own = estimate.of_outcome(outcome_position(outcome, estimate.outcomes))
        lines = forest.lines(own, fraction("alpha", alpha), labels)
        groups.append(lines.set_axis([name] if len(lines) == 1 else f"{name}: " + lines.index))
    return forest.forest(groups, ax)


def _fits(results: Any) -> dict[str, Fit | EventFit]:
    is_valid = isinstance(results, Mapping) and all(
        isinstance(r, Results | EventStudy) for r in results.values()
    )
    if not is_valid or not results or len(set(map(str, results))) < len(results):
        raise OptionError(
            "Give the results as a dict with a name for each, as in {'Linear': first, 'Learned': "
            "second}. Each must be a result of pymfb's. To show one beside a regression, use "
            "statsmodels' summary_col."
        )
    return {
        str(name): event_fit_of(own) if isinstance(own, EventStudy) else fit_of(own)
        for name, own in results.items()
    }


def _effects(
    means: ArmMeans, alpha: float, digits: int, labels: Labels, with_outcome: bool, is_mixed: bool
) -> dict[str, list[str]]:
    """Among results with and without subgroups, an overall effect is named as a plain one."""
    names = effect_names(means, labels, with_outcome)
    if is_mixed and means.together:
        names[len(means.names) :] = effect_names(means.together, labels, with_outcome)
    rows = effects_grid(means, alpha, digits, labels).rows
    return {
        name: [effect, error, Interval.of(low, high)]
        for name, (_, effect, error, _, _, low, high) in zip(names, rows, strict=True)
    }


def _notes(columns: dict[str, ResultColumn], labels: Labels) -> list[str]:
    """Give each caution or note once, after the names of the results that have it."""
    holders: dict[tuple[str, str], list[str]] = {}
    for name, column in columns.items():
        own = [(worded(caution, labels), caution.advice) for caution in column.cautions]
        for note in own + [(note, "") for note in column.notes]:
            holders.setdefault(note, []).append(name)
    return [
        Advised(f"{'; '.join(names)}: {finding}", advice)
        for (finding, advice), names in holders.items()
    ]
