"""Effects on quantiles."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints
from pymfb._base.options import fraction, numbers
from pymfb._base.words import Phrase, say, variable
from pymfb._estimate.estimate import FOUR_COLUMNS
from pymfb._estimate.fits import Analysis, Fit
from pymfb._estimate.linearised import Linearised
from pymfb._match.problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import SIDES, Reported, along, cautions_of, outcome_of
from pymfb._study.outcomes import Outcomes

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_Z = 1.96
_FEW_BEYOND = 5  # With fewer, the whole tail may lie short of the true quantile.


def quantile_effects(
    fit: Fit,
    q: Iterable[float] | float = DECILES,
    *,
    outcome: str | None = None,
    alpha: float = 0.05,
) -> Reported:
    """Return each arm's quantiles of the outcome, and their differences with intervals.

    A difference compares two distributions. It is not the effect on the units at that quantile.

    Parameters
    ----------
    q : float or sequence of float
        Shares between 0 and 1. By default, the deciles.
    outcome : str, optional
        Which outcome, if there are several.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        By quantile: ``treated``, ``control``, ``estimate``, ``std_error``, ``conf_low`` and
        ``conf_high``. It also has ``cautions``, and ``summary()`` for a paper.

    Notes
    -----
    The standard error takes the slope of the quantile function over Hall and Sheather's window.
    Where outcomes are tied, as at a mass of zeros, the window widens until it holds two values, and
    the interval reaches at least as far as Woodruff's. A quantile with fewer than five effective
    units or clusters beyond it, in any arm, gets the caution ``tail_quantile``.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("y ~ treat | flexible(x1, x2)", datasets.simulate(500))
    >>> res.quantile_effects([0.25, 0.75])["estimate"].round(1).tolist()
    [2.0, 2.7]
    """
    k, alpha = outcome_of(fit, outcome, False, "quantile_effects"), fraction("alpha", alpha)
    shares = [fraction("q", share) for share in numbers("q", q, 0)]
    table, cautions = along(fit, k, "quantile", shares, lambda some: partial(_at, some), alpha)
    if thin := cautions_of(fit, partial(_thin_tails, k, shares)):
        # In a thin tail every unit is influential, whatever its outcome.
        cautions = [each for each in cautions if each.code != "influential_unit"] + thin
    method = say(
        "Each quantile is that of an arm's weighted distribution. The standard errors come from "
        "its influence function, and allow for the match. "
        "Intervals are at {level}.",
        level=confidence_level(alpha),
    )
    if fit.estimate.outcomes[k] in fit.studies.first.outcomes.in_days:
        method += " Durations are in days."
    title = "Effects on the quantiles of " + variable(fit.estimate.outcomes[k])
    return Reported.of(table[SIDES + FOUR_COLUMNS], title, method, fit, cautions)


def _at(shares: list[float], outcomes: Outcomes, match: Match) -> Linearised:
    y = outcomes.values[:, 0]
    values = np.full((len(y), len(shares)), np.nan)
    added, exact = np.zeros((2, len(match.arm_weights), len(shares)))
    for arm, weights in enumerate(match.arm_weights):
        units = np.flatnonzero(match.study.treatment.members(arm) & ~np.isnan(y))
        units = units[np.argsort(y[units])]
        for k, share in enumerate(shares):
            values[units, k], added[arm, k] = _linearised(y[units], weights[units], share)
        exact[arm] = _quantile(y[units], np.cumsum(weights[units]), np.array(shares))
    name = variable(outcomes.names[0])
    names: list[str] = [Phrase.of(f"the {share:.12g} quantile of ", name) for share in shares]
    return Linearised(Outcomes(names, values), added, tuple(names), risks=(), exact=exact)


def _quantile(y: Floats, reached: Floats, share: Any) -> Any:
    """Take outcomes in order, with the running sum of their weights."""
    return y[np.searchsorted(reached, np.clip(share - 1e-12, 1e-300, reached[-1]))]


def _linearised(y: Floats, weights: Floats, share: float) -> tuple[Floats, float]:
    """Take an arm's outcomes in order. Also give the variance that ties add."""
    reached, size = np.cumsum(weights), 1 / float(weights @ weights)
    quantile = partial(_quantile, y, reached)

    # The slope of the quantile function, over Hall and Sheather's window. Ties widen it.
    value, z = quantile(share), stats.norm.ppf(share)
    window = (1.5 * _Z**2 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / size) ** (1 / 3)
    while quantile(share - window) == quantile(share + window) and window < 1:
        window *= 1.5
    low, high = max(share - window, 0), min(share + window, 1)
    slope = (quantile(high) - quantile(low)) / (high - low)

    # The units at the quantile count as partly below it, so that exactly the share is.
    below, tied = y < value, y == value
    influence = slope * (share - below - tied * (share - weights @ below) / (weights @ tied))
    if np.count_nonzero(weights[tied]) == 1:
        return value + influence, 0.0
    # Among ties a quantile moves by jumps. The interval must reach as far as Woodruff's does.
    error = (share * (1 - share) / size) ** 0.5
    jump = max(quantile(share + _Z * error) - value, value - quantile(share - _Z * error))
    wanted = max(jump / _Z, slope * error) ** 2
    return value + influence, max(wanted - np.square(weights * influence).sum(), 0)


def _thin_tails(k: int, shares: list[float], part: Analysis) -> list[Caution]:
    """Name, in each tail, the quantile nearest the median that has too little beyond it."""
    y, name, clusters = part.outcomes.values[:, k], part.outcomes.names[k], part.variance.clusters
    arms, cautions = part.match.study.treatment.arm_words, []
    tails = {
        "below": sorted((share for share in shares if share < 0.5), reverse=True),
        "above": sorted(share for share in shares if share >= 0.5),
    }
    for side, own in tails.items():
        beyond = np.array([_beyond(y, w, clusters, own) for w in part.match.arm_weights])
        is_thin = beyond < _FEW_BEYOND - 1e-9
        if not is_thin.any():
            continue
        first = int(is_thin.any(axis=0).argmax())
        thin = " and the ".join(np.array(arms)[is_thin[:, first]])
        further = " or further out" if is_thin[:, first + 1 :].any() else ""
        finding = say(
            "In the {thin} arm, fewer than {few} effective "
            "{units} lie {side} the "
            "{share:.12g} quantile of {name}, so an estimate there{further} may be biased "
            "and its interval too short.",
            thin=thin,
            few=_FEW_BEYOND,
            units="units" if clusters is None else "units or clusters",
            side=side,
            share=own[first],
            name=variable(name),
            further=further,
        )
        advice = "Ask for quantiles nearer the median, or use more data."
        cautions.append(Caution("tail_quantile", finding, advice))
    return cautions


def _beyond(y: Floats, weights: Floats, clusters: Ints | None, shares: list[float]) -> list[float]:
    """Count an arm's effective units from each quantile outwards.

    That is the lesser of how many its size leads one to expect, and how many are there. Units
    that are heaped on the outcome's floor or ceiling, as costs are on zero, all count.
    """
    floor, ceiling = np.nanmin(y), np.nanmax(y)
    units = np.flatnonzero(weights > 0)
    units = units[np.argsort(y[units])]
    y, weights, counts = y[units], weights[units], []
    for share, value in zip(
        shares, _quantile(y, np.cumsum(weights), np.array(shares)), strict=True
    ):
        in_tail, end = (y <= value, floor) if share < 0.5 else (y >= value, ceiling)
        mass = weights[in_tail]
        if clusters is not None:
            mass = np.bincount(clusters[units[in_tail]], mass).astype(np.float64)
        seen, expected = (
            mass.sum() ** 2 / (mass @ mass),
            min(share, 1 - share) / (weights @ weights),
        )
        counts.append(float(seen if value == end else min(seen, expected)))
    return counts
