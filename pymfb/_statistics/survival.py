"""Survival at chosen times."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.options import fraction
from pymfb._base.words import Phrase, say, variable
from pymfb._estimate.censored.followed import Followed, last_followed, refuse_beyond
from pymfb._estimate.estimate import FOUR_COLUMNS
from pymfb._estimate.fits import Fit
from pymfb._estimate.linearised import Linearised
from pymfb._match.problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import SIDES, Reported, along, outcome_of
from pymfb._study.followup import read_times
from pymfb._study.outcomes import Outcomes


def survival(
    fit: Fit, times: Iterable[Any] | Any = None, *, outcome: str | None = None, alpha: float = 0.05
) -> Reported:
    """Return each arm's survival at some times, and their difference with its interval.

    Parameters
    ----------
    times : number, duration, or a sequence of them, optional
        By default, the horizon.
    outcome : str, optional
        Which censored outcome, if there are several.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        By time: ``treated``, ``control``, ``estimate``, ``std_error``, ``conf_low`` and
        ``conf_high``. It also has ``cautions``, and ``summary()`` for a paper.

    Notes
    -----
    An arm with few events gets the wider variance of a rare risk for its survival, and for its
    restricted mean that variance times a third of the squared horizon.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("time = exp(y / 4)").eval("died = x3 < 1")
    >>> res = mfb("Surv(time, died) ~ treat | x1 + x2", data, horizon=2)
    >>> res.survival([1, 2])["estimate"].round(2).tolist()
    [0.28, 0.24]
    """
    k = outcome_of(fit, outcome, True, "survival")
    name = fit.estimate.outcomes[k]
    horizon = fit.studies.first.outcomes.followups[name].horizon
    points = read_times("times", horizon if times is None else times)
    table, cautions = curves(fit, k, points, fraction("alpha", alpha))
    table = table[SIDES + FOUR_COLUMNS].copy()
    table[["conf_low", "conf_high"]] = table[["conf_low", "conf_high"]].clip(-1, 1)
    method = say(
        "Survival is each arm's weighted Kaplan-Meier estimate. The standard errors come from its "
        "influence function, and allow for the match. "
        "Intervals are at {level}.",
        level=confidence_level(alpha),
    )
    if name in fit.studies.first.outcomes.in_days:
        method += " Times are in days."
    return Reported.of(table, "Survival in " + variable(name), method, fit, cautions)


def curves(
    fit: Fit, k: int, times: list[float], alpha: float
) -> tuple[pd.DataFrame, list[Caution]]:
    name = fit.estimate.outcomes[k]
    last, arm = min(
        (last_followed(part.outcomes.followups[name], weights), arm)
        for part in fit.parts.items.values()
        for arm, weights in zip(
            part.match.study.treatment.arm_words, part.match.arm_weights, strict=True
        )
    )
    refuse_beyond("times", max(times), last, arm)
    return along(fit, k, "time", times, lambda some: partial(_at, some, max(times)), alpha)


def _at(times: list[float], latest: float, outcomes: Outcomes, match: Match) -> Linearised:
    ((name, followup),) = outcomes.followups.items()
    latest = followup.recorded(latest)
    values = np.full((len(followup.time), len(times)), np.nan)
    added, exact = np.zeros((2, len(match.arm_weights), len(times)))
    for arm, weights in enumerate(match.arm_weights):
        followed = Followed(followup, weights, max(followup.horizon, latest))
        for k, time in enumerate(map(followup.recorded, times)):
            exact[arm, k], derivatives = followed.curve.at(time)
            values[followed.units, k] = followed.linearised(exact[arm, k], derivatives)
            added[arm, k] = followed.for_few_events(time)
    names: list[str] = [Phrase.of(f"survival at {time:.12g} in ", variable(name)) for time in times]
    return Linearised(Outcomes(names, values), added, tuple(names), risks=(), exact=exact)
