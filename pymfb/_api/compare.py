"""Several results side by side, as a paper shows its specifications."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymfb._api.results import Results, fit_of
from pymfb._base.errors import OptionError
from pymfb._base.options import fraction, read_digits
from pymfb._estimate.fits import Fit
from pymfb._match.balance.balance import largest_differences
from pymfb._match.balance.remarks import tie_notes
from pymfb._report import forest
from pymfb._report.cells import (
    Advised,
    Indented,
    Interval,
    Number,
    Table,
    Wrapped,
    confidence_level,
    fixed,
    significant,
)
from pymfb._report.facts import SCALES, uncounted_words
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, outcome_position, relabel, shown, worded
from pymfb._report.summaries import effect_names, effects_grid, has_few_events, labels_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADING_WIDTH = 16


def compare(
    results: Mapping[str, Results[Any]],
    *,
    alpha: float = 0.05,
    digits: int = 4,
    labels: Mapping[str, str] | None = None,
) -> Summary:
    """Put several results side by side, in a column each.

    Parameters
    ----------
    results : dict from name to Results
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
        labels = labels_for(fit, labels)
    outcomes = [relabel(fit.estimate.outcomes, labels) for fit in fits.values()]
    with_outcome = any(len(own) > 1 for own in outcomes)
    share_one = len({name for fit in fits.values() for name in fit.estimate.outcomes}) == 1
    divided = [name for name, fit in fits.items() if fit.estimate.by]
    is_mixed = 0 < len(divided) < len(fits)
    effects = [
        _effects(fit, alpha, digits, labels, with_outcome, is_mixed) for fit in fits.values()
    ]
    rows: list[list[str]] = []
    if not (with_outcome or share_one):
        rows.append(["Outcome", *(own[0] for own in outcomes)])
    for name in dict.fromkeys(name for own in effects for name in own):
        titles = [name, Indented("Std error"), Indented(f"{confidence_level(alpha)} CI")]
        cells = [own.get(name, [Number("")] * 3) for own in effects]
        rows += map(list, zip(titles, *cells, strict=True))
    for facts in zip(*(_facts(fit, digits, labels) for fit in fits.values()), strict=True):
        for name in dict.fromkeys(name for own in facts for name in own):
            row = [own.get(name, "") for own in facts]
            rows += [[name, *row]] if any(row) else []
    header = ["", *(Wrapped.of(name, _HEADING_WIDTH) for name in fits)]
    title = f"Effects on {outcomes[0][0]}" if share_one else "Effects"
    overall = f"{'; '.join(divided)}: An effect that names no subgroup is the overall one."
    return Summary(title, [Table(header, rows)], [overall] * is_mixed + _notes(fits, labels))


def plot_effects(
    results: Mapping[str, Results[Any]],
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


def _fits(results: Any) -> dict[str, Fit]:
    is_valid = isinstance(results, Mapping) and all(
        isinstance(r, Results) for r in results.values()
    )
    if not is_valid or not results or len(set(map(str, results))) < len(results):
        raise OptionError(
            "Give the results as a dict with a name for each, as in {'Linear': first, 'Learned': "
            "second}. Each must be a result of pymfb's. To show one beside a regression, use "
            "statsmodels' summary_col."
        )
    return {str(name): fit_of(result) for name, result in results.items()}


def _effects(
    fit: Fit, alpha: float, digits: int, labels: Labels, with_outcome: bool, is_mixed: bool
) -> dict[str, list[str]]:
    """Among results with and without subgroups, an overall effect is named as a plain one."""
    names = effect_names(fit.estimate, labels, with_outcome)
    if is_mixed and fit.estimate.together:
        names[len(fit.estimate.names) :] = effect_names(fit.estimate.together, labels, with_outcome)
    rows = effects_grid(fit.estimate, alpha, digits, labels).rows
    return {
        name: [effect, error, Interval.of(low, high)]
        for name, (_, effect, error, _, _, low, high) in zip(names, rows, strict=True)
    }


def _facts(fit: Fit, digits: int, labels: Labels) -> list[dict[str, str]]:
    """Describe a result's match, in groups of rows that every result has in the same order.

    Sizes are over all subgroups, and averaged over imputations.
    """
    studies, first = fit.studies.items.values(), fit.parts.first
    variance, sizes_of = first.variance, [study.split.sizes for study in studies]
    facts = [{"Estimand": fit.estimate.estimand, "Method": first.match.method.name}]
    followups = fit.studies.first.outcomes.followups.values()
    outcomes = fit.studies.first.outcomes
    horizons = (
        outcomes.time_words(name, each.horizon) for name, each in outcomes.followups.items()
    )
    facts.append({"Mean survival up to": ", ".join(horizons)})
    facts.append({"Censoring weights": "yes" * any(each.censoring for each in followups)})
    facts.append({"Units": fixed(fit.n_units, 0)})
    for what, sizes in zip(("Matched", "Effective size"), np.mean(sizes_of, axis=0), strict=True):
        by_arm = zip(fit.estimate.arms, sizes, strict=True)
        facts.append({f"{what}, {shown(arm, labels)}": fixed(size, 0) for arm, size in by_arm})
    worst = max(largest_differences(part.match)[1].max() for part in fit.parts.items.values())
    unit = SCALES[first.match.problem.plan.scale]
    facts.append({f"Worst imbalance ({unit})": significant(round(worst, 10), max(digits - 2, 1))})
    facts.append({"Standard errors": "clustered" if variance.groups else variance.cov_type})
    options = {
        "Widened for few events": has_few_events(fit.estimate),
        "Conditional": variance.conditional,
        "Regression-adjusted": variance.adjust,
        "Sampling weights": first.match.study.weights_name,
        "Fine balance": first.match.study.fine,
        "Exact strata": first.match.study.exact,
    }
    facts.append({name: "yes" if is_used else "" for name, is_used in options.items()})
    facts.append({f"{x.capitalize()}s": fixed(len(studies), 0) for x in fit.studies.outer[:1]})
    return [*facts, {"Cautions": fixed(len(fit.estimate.cautions), 0)}]


def _notes(fits: dict[str, Fit], labels: Labels) -> list[str]:
    """Give each caution or note once, after the names of the results that have it."""
    holders: dict[tuple[str, str], list[str]] = {}
    for name, fit in fits.items():
        match = fit.parts.first.match
        own = [(worded(caution, labels), caution.advice) for caution in fit.estimate.cautions]
        own += [(worded(note, labels), "") for note in tie_notes(match)]
        if uncounted := uncounted_words(match):
            own.append((f"The worst imbalance does not count {uncounted}.", ""))
        for note in own:
            holders.setdefault(note, []).append(name)
    return [
        Advised(f"{'; '.join(names)}: {finding}", advice)
        for (finding, advice), names in holders.items()
    ]
