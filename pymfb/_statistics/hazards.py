"""The marginal hazard ratio."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats
from pymfb._base.options import fraction
from pymfb._base.words import Phrase, say, variable
from pymfb._estimate.censored.cox import log_hazard_ratios, runaway_logs
from pymfb._estimate.censored.followed import Followed
from pymfb._estimate.fits import Analysis, Fit
from pymfb._estimate.linearised import Linearised
from pymfb._match.problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import Reported, cautions_of, outcome_of, restated
from pymfb._statistics.rates import ANY_EVENT, ratio_table
from pymfb._study.followup import Followup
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
    Ties follow Efron's rule. Where an arm has under ten effective units with an event while the
    other is still followed, the interval is widened to hold the exact one for two Poisson counts.
    With none, the likelihood has no maximum: the ratio is 0 or infinite, with the caution
    ``no_finite_ratio``. It is NaN if that is so in only some imputations, or of both arms.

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
    logs = estimate.joint.linear(np.eye(estimate.means.size)[places].sum(axis=1))
    # By imputation, subgroup and arm. The statistics run by arm first.
    limits = np.reshape(
        [_limits_of(name, part) for part in fit.parts.items.values()],
        (len(fit.studies.items), len(estimate.subgroups), -1),
    )
    is_finite = (limits == 0).all(axis=0)
    logs = replace(logs, values=np.where(is_finite.T.ravel(), logs.values, np.nan))
    table, scarce = ratio_table(estimate, logs, name, alpha)
    if not is_finite.all():
        table = _at_limits(table, limits.reshape(len(limits), -1))
        scarce = cautions_of(fit, partial(_without_maximum, name)) + scarce
    method = say(
        "The hazard ratio is from a weighted Cox regression on the arm alone, with Efron's rule "
        "for ties. {period} Its {level} interval comes from "
        "the influence function, and allows for the match.",
        period=period_words(fit, name),
        level=confidence_level(alpha),
    )
    if scarce:
        method += " An arm's effective events are those while another arm was still followed."
    own = [each for each in cautions if each.code != "no_variation"]
    return Reported.of(table, "Hazard ratio of " + variable(name), method, fit, own + scarce)


def period_words(fit: Fit, name: str) -> str:
    """Say over what time the hazards are compared, which need not end at the horizon."""
    outcomes, parts = fit.studies.first.outcomes, fit.parts.items.values()
    if (followup := outcomes.followups[name]).censoring:
        horizon = outcomes.time_words(name, followup.horizon)
        return f"The hazards are compared up to the horizon, {horizon}."
    last = max(part.outcomes.followups[name].time[part.match.weights > 0].max() for part in parts)
    return (
        "The hazards are compared over all of the follow-up, which lasts until "
        f"{outcomes.time_words(name, last)}."
    )


def _followed(followup: Followup, match: Match) -> list[Followed]:
    return [Followed(followup, weights, followup.horizon) for weights in match.arm_weights]


def _last_times(each: list[Followed]) -> Floats:
    return np.array([own.time[own.weights > 0].max(initial=0) for own in each])


def _limits(each: list[Followed]) -> Floats:
    first_events = np.array([own.time[own.event].min(initial=np.inf) for own in each])
    return runaway_logs(first_events, _last_times(each))


def _limits_of(name: str, part: Analysis) -> Floats:
    return _limits(_followed(part.outcomes.followups[name], part.match))[:-1]


def _at_limits(table: pd.DataFrame, limits: Floats) -> pd.DataFrame:
    """Put in the ratios that are not finite, given their logs' `limits` in each imputation.

    The exact interval for the counts of events stays, unless those counts tell another story.
    """
    table = table.copy()
    for row in np.flatnonzero((limits != 0).any(axis=0)):
        place, own = table.index[row], np.unique(np.exp(limits[:, row]))
        ratio, (counted, low, *_) = own[0] if len(own) == 1 else np.nan, table.iloc[row]
        if np.isnan(low) or (len(own) == 1 and counted != ratio):
            table.loc[place, ["conf_low", "conf_high", "p_value"]] = 0, np.inf, 1
        table.loc[place, ["estimate", "log_std_error"]] = ratio, np.inf
    return table


def _without_maximum(name: str, part: Analysis) -> list[Caution]:
    *arms, control = part.match.study.treatment.arm_words
    cautions = []
    for arm, limit in zip(arms, _limits_of(name, part), strict=True):
        if limit == 0:
            continue
        without, other = (arm, control) if limit < 0 else (control, arm)
        cause = f"no {without} unit had an event while {other} units were still followed"
        if np.isnan(limit):
            cause = f"neither the {arm} nor the {control} arm had an event while both were followed"
        finding = say(
            "Cox's likelihood for the hazard ratio of {name} has no maximum, since {cause}.",
            name=variable(name),
            cause=cause,
        )
        advice = "Report the interval alone, or compare the arms with survival()."
        cautions.append(Caution("no_finite_ratio", finding, advice))
    return cautions


def _cox(outcomes: Outcomes, match: Match) -> Linearised:
    ((name, followup),) = outcomes.followups.items()
    arms = match.study.treatment.shown_levels
    each = _followed(followup, match)
    totals = np.bincount(match.study.treatment.codes, match.weights)
    values = np.full((len(followup.time), _FIRST + len(arms) - 1), np.nan)
    # An arm whose ratio is zero or infinite has no bearing on the others'.
    fitted, last = np.flatnonzero(_limits(each) == 0).tolist(), _last_times(each)
    for arm, own in enumerate(each):
        # Events tell of a ratio only while an arm that they are compared with is still followed.
        rivals = [other for other in fitted if other != arm] or list(range(len(arms) - 1))
        until = last[rivals].max()
        counted = own.event & (own.time <= until)
        values[own.units] = 0
        values[own.units, :_FIRST] = np.column_stack([counted, own.time.clip(max=until), counted])

    if len(fitted) > 1:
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
    ratio = "the log hazard ratio of " + variable(name)
    ratios = [Phrase.of(ratio, f" for {arm}" * (len(arms) > 2)) for arm in arms[:-1]]
    names: list[str] = [*map(Phrase.of, ["events", "time at risk", "any event"]), *ratios]
    return Linearised(
        Outcomes(names, values), None, tuple(ratios), (names[ANY_EVENT],), tuple(names[:_FIRST])
    )
