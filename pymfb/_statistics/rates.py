"""Ratios of rates: counts over person-time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymfb._base.cautions import Caution
from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats
from pymfb._base.options import fraction
from pymfb._base.words import Phrase, say, variable
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.fits import Fit
from pymfb._estimate.linearised import Linearised
from pymfb._match.problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import Reported, outcome_of, restated, with_column
from pymfb._study.outcomes import Outcomes

_FEW_EVENTS = 10
# The columns with which the outcomes of any ratio of rates begin.
COUNT, EXPOSURE, ANY_EVENT = range(3)


def rate_ratio(
    fit: Fit, exposure: Any, *, outcome: str | None = None, alpha: float = 0.05
) -> Reported:
    """Return the ratio of the arms' rates, each its weighted count over its weighted exposure.

    Parameters
    ----------
    exposure : str or array-like
        Each unit's time at risk.
    outcome : str, optional
        Which outcome holds the counts, if there are several.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        As `risk_ratio` gives. It also has ``cautions``, and ``summary()`` for a paper.

    Notes
    -----
    The interval does not assume Poisson counts. But where an arm has under ten effective units with
    an event, it is widened to hold the exact one for two Poisson counts. With no events in an arm,
    the ratio is 0 or infinite.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("visits = abs(y) // 1").eval("years = 1 + abs(x3)")
    >>> res = mfb("visits ~ treat | x1 + x2", data)
    >>> res.rate_ratio("years")["estimate"].round(1).tolist()
    [2.1]
    """
    k, alpha = outcome_of(fit, outcome, False, "rate_ratio"), fraction("alpha", alpha)
    estimate, cautions = restated(
        fit, lambda own: with_column(own, k, exposure, "exposure", "length of time"), _totals
    )
    name, means = fit.estimate.outcomes[k], estimate.means
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(means[..., COUNT] / means[..., EXPOSURE])
        slopes = np.nan_to_num(np.array([1, -1, 0]) / means, posinf=0)
        found = between_arms(estimate, logs, slopes)
    table, scarce = ratio_table(estimate, found, name, alpha)
    time = estimate.outcomes[EXPOSURE]
    method = say(
        "A rate is an arm's weighted total of {name} over that of {time}. "
        "The {level} interval comes from the delta method on the log scale.",
        name=variable(name),
        time=variable(time),
        level=confidence_level(alpha),
    )
    own = [each for each in cautions if each.code != "no_variation"]
    return Reported.of(table, "Rate ratio of " + variable(name), method, fit, own + scarce)


def _totals(outcomes: Outcomes, match: Match) -> Linearised:
    counts, exposure = outcomes.values[match.weights > 0].T
    if (counts < 0).any() or (exposure < 0).any() or (counts[exposure == 0] > 0).any():
        raise DataError(
            f"A rate needs counts ({outcomes.names[0]}) and an exposure ({outcomes.names[1]}) that "
            "are not negative, and some exposure for every count above 0. Correct those rows."
        )
    if not (match.arm_weights @ np.nan_to_num(outcomes.values[:, EXPOSURE]) > 0).all():
        raise DataError(f"{outcomes.names[1]} is 0 throughout an arm, which then has no rate.")
    values = np.column_stack([outcomes.values, outcomes.values[:, COUNT] > 0])
    names = [*outcomes.names, Phrase.of("any ", variable(outcomes.names[0]))]
    return Linearised(
        Outcomes(names, values), None, (names[0],), (names[ANY_EVENT],), tuple(names[1:])
    )


def between_arms(estimate: ArmMeans, values: Floats, slopes: Floats) -> Estimate:
    """Compare the arms in a function of all of each one's means, whose derivatives are `slopes`."""
    arms, controls = estimate.of_outcome(0).places
    by_arm = linalg.block_diag(*slopes.reshape(-1, len(estimate.outcomes)))
    gaps = values.flat[arms] - values.flat[controls]
    return estimate.joint.function(gaps, by_arm[arms] - by_arm[controls])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def ratio_table(
    estimate: ArmMeans, logs: Estimate, name: str, alpha: float
) -> tuple[pd.DataFrame, list[Caution]]:
    """Tabulate ratios. With few events, an interval holds the exact one for two Poisson counts.

    An arm then counts as its effective number of units with an event.
    """
    plain, single = logs.table(alpha), replace(estimate.of_outcome(0), outcomes=[name])
    table = np.exp(plain[["estimate", "conf_low", "conf_high"]])
    table = table.assign(log_std_error=plain["std_error"], p_value=plain["p_value"])
    count, exposure, share = (estimate.means[..., k].ravel() for k in (COUNT, EXPOSURE, ANY_EVENT))
    count, share = np.maximum(count, 0), np.maximum(share, 0)
    # A conditional interval takes one arm's mean as known, but its events are still few.
    sizes, is_scarce = estimate.sizes[..., ANY_EVENT], False
    sizes = np.where(np.isinf(sizes), sizes.min(axis=1, keepdims=True), sizes).ravel()
    events = sizes * share
    for row, pair in enumerate(np.column_stack(single.places)):
        if events[pair].min() >= _FEW_EVENTS:
            continue
        is_scarce, (own, other) = True, events[pair]
        per_event = np.where(share[pair] > 0, count[pair] / share[pair], np.nan)
        per_event = np.where(np.isnan(per_event), np.nan_to_num(per_event[::-1], nan=1), per_event)
        times = sizes[pair] * exposure[pair] / per_event
        lower = special.betaincinv(own, other + 1, alpha / 2) if own else np.float64(0)
        upper = special.betaincinv(own + 1, other, 1 - alpha / 2) if other else np.float64(1)
        low, high = (times[1] / times[0] * end / (1 - end) for end in (lower, upper))
        even = times[0] / times.sum()
        tails = [
            special.betainc(own, other + 1, even) if own else 1,
            special.betainc(other, own + 1, 1 - even) if other else 1,
        ]
        p = min(1, 2 * min(tails))
        if own and other:
            _, wald_low, wald_high, _, wald_p = table.loc[row]
            low, high, p = np.fmin(low, wald_low), np.fmax(high, wald_high), np.fmax(p, wald_p)
        else:
            table.loc[row, ["estimate", "log_std_error"]] = np.divide(own, other), np.inf
        table.loc[row, ["conf_low", "conf_high", "p_value"]] = low, high, p
    few = Caution(
        "few_events",
        say(
            "An arm has fewer than {few} effective events of {name}, so the ratio's interval "
            "was widened to hold the exact one for two Poisson counts.",
            few=_FEW_EVENTS,
            name=variable(name),
        ),
        "Report the interval, and do not read a large p-value as no effect.",
    )
    return single.by_effect(table), [few] if is_scarce else []
