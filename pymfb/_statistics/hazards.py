"""The marginal hazard ratio."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pymfb._analysis.fits import Fit
from pymfb._analysis.followed import Followed
from pymfb._analysis.linearised import Linearised
from pymfb._inference.hazards import log_hazard_ratios
from pymfb._options import fraction
from pymfb._problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import Reported, outcome_of, restated
from pymfb._statistics.rates import ANY_EVENT, ratio_table
from pymfb._study.outcomes import Outcomes

_FIRST = ANY_EVENT + 1  # the column of the first arm's log hazard ratio


def hazard_ratio(fit: Fit, *, outcome: str | None = None, alpha: float = 0.05) -> Reported:
    """Return the marginal hazard ratio, from a weighted Cox regression on the arm alone.

    It uses all of the follow-up, or with ``censoring=`` all up to the horizon. If the hazards are
    not proportional, it is an average over time that depends on how long units were followed.

    Returns
    -------
    pandas.DataFrame
        As `risk_ratio` gives. It also has ``cautions``, and ``summary()`` for a paper.

    Notes
    -----
    Ties follow Efron's rule. Where an arm has under ten effective units with an event, the interval
    is widened to hold the exact one for two Poisson counts.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("time = exp(y / 4)").eval("died = x3 < 1")
    >>> res = mfb("Surv(time, died) ~ treat | x1 + x2", data, horizon=2)
    >>> res.hazard_ratio()["estimate"].round(2).tolist()
    [0.39]
    """
    k, alpha = outcome_of(fit, outcome, True, "hazard_ratio"), fraction("alpha", alpha)
    name = fit.estimate.outcomes[k]
    estimate, cautions = restated(fit, lambda own: own.outcomes.one(k), _cox)
    # Every arm moves every ratio, so each is the sum of its column's means over the arms.
    places = np.arange(estimate.means.size).reshape(estimate.means.shape)[..., _FIRST:]
    places = places.transpose(2, 0, 1).reshape(-1, len(estimate.arms))
    unit = sparse.eye_array(estimate.means.size, format="csr")
    slopes = sum(unit[arm] for arm in places.T)
    df = np.tile(estimate.df, len(estimate.arms) - 1)
    logs = estimate.statistics(slopes @ estimate.means.ravel(), slopes, df)
    table, scarce = ratio_table(estimate, logs, name, alpha)
    method = (
        "The hazard ratio is from a weighted Cox regression on the arm alone, with Efron's rule "
        f"for ties. {period_words(fit, name)} Its {confidence_level(alpha)} interval comes from "
        "the influence function, and allows for the match."
    )
    own = [each for each in cautions if each.code != "no_variation"]
    return Reported.of(table, f"Hazard ratio of {name}", method, fit, own + scarce)


def period_words(fit: Fit, name: str) -> str:
    """Say over what time the hazards are compared, which need not end at the horizon."""
    each = [study.outcomes.followups[name] for study in fit.studies.items.values()]
    if each[0].censoring:
        return f"The hazards are compared up to the horizon, {each[0].horizon:g}."
    last = max(np.nanmax(followup.time) for followup in each)
    return f"The hazards are compared over all of the follow-up, which lasts until {last:g}."


def _cox(outcomes: Outcomes, match: Match) -> Linearised:
    ((name, followup),) = outcomes.followups.items()
    arms = match.study.treatment.arms
    each = [Followed(followup, weights, followup.horizon) for weights in match.arm_weights]
    totals = np.bincount(match.study.treatment.codes, match.weights)
    values = np.full((len(followup.time), _FIRST + len(arms) - 1), np.nan)
    for own in each:
        values[own.units] = 0
        values[own.units, :_FIRST] = np.column_stack([own.event, own.time, own.event])

    # An arm with no events has a ratio of zero, at which it has no bearing on the others'.
    fitted = [arm for arm, own in enumerate(each) if own.event.any()]
    if len(fitted) > 1 and fitted[-1] == len(arms) - 1:
        time, event, weights = (
            np.concatenate([getattr(each[arm], part) for arm in fitted])
            for part in ("time", "event", "weights")
        )
        codes = np.repeat(np.arange(len(fitted)), [len(each[arm].units) for arm in fitted])
        scale, known = totals[fitted][codes] / totals.sum(), weights > 0
        derivatives = np.zeros((len(time), len(fitted) - 1))
        logs, derivatives[known] = log_hazard_ratios(
            time[known], event[known], (scale * weights)[known], codes[known]
        )
        for j, log in enumerate(logs):
            for code, arm in enumerate(fitted):
                slopes = (scale * derivatives[:, j])[codes == code]
                own_value = log * (code == j)
                values[each[arm].units, _FIRST + fitted[j]] = each[arm].linearised(
                    own_value, slopes
                )
    ratios = [f"the log hazard ratio of {name}{f' for {a}' * (len(arms) > 2)}" for a in arms[:-1]]
    names = ["events", "time at risk", "any event", *ratios]
    return Linearised(
        Outcomes(names, values), None, tuple(ratios), (names[ANY_EVENT],), tuple(names[:_FIRST])
    )
