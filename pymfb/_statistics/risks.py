"""Risk ratios and odds ratios, as tables for a paper."""

import numpy as np

from pymfb._base.errors import DataError
from pymfb._base.options import fraction
from pymfb._base.words import Words, say
from pymfb._estimate.fits import Fit
from pymfb._estimate.tables.ratios import ratios
from pymfb._report.cells import confidence_level
from pymfb._report.labels import outcome_position
from pymfb._report.summaries import has_few_events
from pymfb._statistics.common import Reported


def risk_ratio(fit: Fit, *, outcome: str | None = None, alpha: float = 0.05) -> Reported:
    """Return the risk ratio of a 0/1 outcome, with its interval and p-value.

    `outcome` chooses one of several. With no events in an arm, the ratio and one of its limits are
    0 or infinite. The data frame also has ``cautions``, and ``summary()`` for a paper.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("I(y > 1) ~ treat | x1 + x2", datasets.simulate(500))
    >>> res.risk_ratio()["estimate"].round(2).tolist()
    [2.04]
    """
    return _reported(fit, outcome, fraction("alpha", alpha), "risk")


def odds_ratio(fit: Fit, *, outcome: str | None = None, alpha: float = 0.05) -> Reported:
    """Return the marginal odds ratio of a 0/1 outcome, as `risk_ratio` does.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("I(y > 1) ~ treat | x1 + x2", datasets.simulate(500))
    >>> res.odds_ratio()["estimate"].round(1).tolist()
    [6.2]
    """
    return _reported(fit, outcome, fraction("alpha", alpha), "odds")


def _reported(fit: Fit, outcome: str | None, alpha: float, kind: str) -> Reported:
    estimate, followups = fit.estimate, fit.studies.first.outcomes.followups
    if outcome is not None:
        estimate = estimate.of_outcome(outcome_position(outcome, estimate.outcomes))
    if censored := [name for name in estimate.outcomes if name in followups]:
        raise DataError(
            f"{kind}_ratio() needs a 0/1 outcome, and {censored[0]!r} is a time to an event. "
            "Use hazard_ratio(), or survival() for the risks at a chosen time."
        )
    is_other = np.isnan(estimate.sizes).any(axis=(0, 1))
    if is_other.any():
        name = estimate.outcomes[is_other.argmax()]
        remedy = _recoding(fit, name)
        if not is_other.all():
            remedy = f"Choose one that is, as outcome={estimate.outcomes[is_other.argmin()]!r}."
        raise DataError(
            f"{'An odds' if kind == 'odds' else 'A risk'} ratio needs a 0/1 outcome, and {name!r} "
            f"is not one. {remedy}"
        )
    table = ratios(estimate, alpha, odds=kind == "odds")
    rare = ", or from beta distributions where events are few" * has_few_events(estimate)
    method = say(
        "The {kind} ratio is marginal: it compares the arms' weighted risks. Its "
        "{level} interval comes from the delta method on the log scale{rare}.",
        kind=kind,
        level=confidence_level(alpha),
        rare=rare,
    )
    return Reported.of(table, Words.of(kind.capitalize(), " ratio"), method, fit)


def _recoding(fit: Fit, name: str) -> str:
    """Advise a 0/1 outcome that varies. Which of two codes is the event, only the user knows."""
    part = fit.parts.first
    is_odd_column = name in part.match.study.data and not name.isidentifier()
    term = f"`{name}`" if is_odd_column else name
    if part.match.totals:  # The rows are elsewhere.
        return f"Estimate a comparison of {term}, inside I(), that is true for an event."
    k = part.outcomes.names.index(name)
    values = np.concatenate(
        [each.outcomes.values[each.match.weights > 0, k] for each in fit.parts.items.values()]
    )
    distinct = np.unique(values)
    if len(distinct) == 1:
        return "It is the same for every matched unit. Check that it varies."
    if len(distinct) == 2:
        low, high = map(_typed, distinct)
        return (
            f"Estimate I({term} == {high}) if {high} marks the event, or I({term} == {low}) if "
            f"{low} does."
        )
    cut = 0.0
    if not distinct[0] <= 0 < distinct[-1]:
        cut = min(np.quantile(values, 0.5, method="lower"), distinct[-2])
    return f"Estimate a 0/1 outcome, such as I({term} > {_typed(cut)}) if high values are events."


def _typed(value: float) -> str:
    """Write a number that reads back exactly."""
    return repr(float(value)).removesuffix(".0")
