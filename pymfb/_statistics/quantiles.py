"""Effects on quantiles."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import stats

from pymfb._analysis.fits import Fit
from pymfb._analysis.linearised import Linearised
from pymfb._matrix import Floats
from pymfb._options import fraction, numbers
from pymfb._problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._statistics.common import INTERVAL, SIDES, Reported, along, outcome_of
from pymfb._study.outcomes import Outcomes

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_Z = 1.96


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
    the interval reaches at least as far as Woodruff's.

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
    method = (
        "Each quantile is that of an arm's weighted distribution. The standard errors come from "
        "its influence function, and allow for the match. "
        f"Intervals are at {confidence_level(alpha)}."
    )
    title = f"Effects on the quantiles of {fit.estimate.outcomes[k]}"
    return Reported.of(table[SIDES + INTERVAL], title, method, fit, cautions)


def _at(shares: list[float], outcomes: Outcomes, match: Match) -> Linearised:
    y = outcomes.values[:, 0]
    values = np.full((len(y), len(shares)), np.nan)
    added = np.zeros((len(match.arm_weights), len(shares)))
    for arm, weights in enumerate(match.arm_weights):
        units = np.flatnonzero(match.study.treatment.members(arm) & ~np.isnan(y))
        units = units[np.argsort(y[units])]
        for k, share in enumerate(shares):
            values[units, k], added[arm, k] = _linearised(y[units], weights[units], share)
    names = [f"the {share:.12g} quantile of {outcomes.names[0]}" for share in shares]
    return Linearised(Outcomes(names, values), added, tuple(names), risks=())


def _linearised(y: Floats, weights: Floats, share: float) -> tuple[Floats, float]:
    """Take an arm's outcomes in order. Also give the variance that ties add."""
    reached, size = np.cumsum(weights), 1 / float(weights @ weights)

    def quantile(p: float) -> float:
        return y[np.searchsorted(reached, np.clip(p - 1e-12, 1e-300, reached[-1]))]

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
