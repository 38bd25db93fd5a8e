"""Risk ratios and odds ratios, as tables for a paper."""

from __future__ import annotations

from pymfb._analysis.fits import Fit
from pymfb._errors import DataError
from pymfb._estimate.ratios import ratios
from pymfb._options import fraction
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
    table = ratios(estimate, alpha, odds=kind == "odds")
    rare = ", or from beta distributions where events are few" * has_few_events(estimate)
    method = (
        f"The {kind} ratio is marginal: it compares the arms' weighted risks. Its "
        f"{confidence_level(alpha)} interval comes from the delta method on the log scale{rare}."
    )
    return Reported.of(table, f"{kind.capitalize()} ratio", method, fit)
