"""Risks that rest on few events.

An arm with no events has no residuals, and so seems to have no error. Its variance is therefore
raised by that of three more events and three more non-events, after the rule of three, and by the
factor 1 + 3/n for an arm of few units. The three fade to none at 40 events, where the plain
interval misses on its weak side less than 5% of the time.

`sizes` are the effective numbers of units behind the risks. They are NaN for a mean that is no
risk, and infinite for a risk that is known without error.

For an arm of effective size n and risk p, counting non-events where they are fewer:

    a = 3 * (1 - effective events / 40)          q = (n p + a) / (n + 2a)
    added variance = [q (1 - q) (1 + a / n) - p (1 - p)] / n

A risk's limits come from a beta distribution. They are Clopper and Pearson's with no events, and
approach Jeffreys' as events grow.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymfb._base.matrix import Floats

_ADDED_EVENTS, _ENOUGH_EVENTS = 3.0, 40.0
_SCORES = np.linspace(-8, 8, 161)  # normal scores at which a beta distribution is integrated
_DENSITY = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_NO_MASS = 1e-12  # A beta distribution with such a parameter is all at one end.
_WIDEST_LOG = 60.0


def effective_events(risks: Floats, sizes: Floats) -> Floats:
    """Count the events or the non-events, whichever are fewer."""
    rarer = np.clip(np.minimum(risks, 1 - risks), 0, None)
    return np.multiply(rarer, sizes, out=np.full(risks.shape, np.inf), where=np.isfinite(sizes))


def scarcity(risks: Floats, sizes: Floats) -> Floats:
    """Give 1 where there are no events, falling to 0 where there are enough."""
    return np.maximum(1 - effective_events(risks, sizes) / _ENOUGH_EVENTS, 0)


def added_variance(risks: Floats, sizes: Floats) -> Floats:
    added, seen = _ADDED_EVENTS * scarcity(risks, sizes), np.clip(risks, 0, 1)
    n = np.where(added > 0, sizes, 1)
    padded = (n * seen + added) / (n + 2 * added)
    return (padded * (1 - padded) * (1 + added / n) - seen * (1 - seen)) / n


@dataclass(frozen=True)
class Risk:
    """A weighted risk, as the share `value` of `trials` equal units that has the same variance."""

    value: float
    trials: float
    scarcity: float

    @classmethod
    def of(cls, risk: float, variance: float, size: float) -> Risk:
        """Describe a risk whose `variance` already includes the `added_variance`."""
        risks, sizes = np.clip([risk], 0, 1), np.array([size])
        if variance == 0:
            return cls(risks[0], size, scarcity(risks, sizes)[0])
        per_trial = risks * (1 - risks) + size * added_variance(risks, sizes)
        return cls(risks[0], per_trial[0] / variance, scarcity(risks, sizes)[0])

    def beta(self, side: int) -> Floats:
        """Give the beta distribution of the lower limits, for a `side` of -1, or of the upper.

        With no events it is Clopper and Pearson's, and as they grow it becomes Jeffreys'.
        """
        counts = self.trials * np.array([self.value, 1 - self.value])
        return np.maximum(counts + (1 + side * self.scarcity * np.array([1, -1])) / 2, _NO_MASS)

    def limits(self, tail: float) -> tuple[float, float]:
        low = 0.0 if self.value == 0 else special.betaincinv(*self.beta(-1), tail)
        high = 1.0 if self.value == 1 else special.betaincinv(*self.beta(1), 1 - tail)
        return low, high


class LeastRatio:
    """The lower limits of a ratio of two risks, or of their odds.

    They are quantiles of the ratio of two beta variables, as in Fay, Proschan and Brittain (2015).
    The upper limits are the reciprocals of those with the risks swapped.
    """

    def __init__(self, top: Risk, bottom: Risk, odds: bool) -> None:
        self._odds, self._may_be_zero = odds, top.value == 0 or (odds and bottom.value == 1)
        betas = [top.beta(-1), bottom.beta(1)]
        # The integrand is smooth if the integral runs over the narrower of the two.
        self._over_top = self._log_variance(*betas[0]) < self._log_variance(*betas[1])
        narrow, self._wide = betas if self._over_top else betas[::-1]
        self._points = special.betaincinv(*narrow, special.ndtr(_SCORES))

    def _log_variance(self, a: float, b: float) -> float:
        other = special.polygamma(1, b) if self._odds else -special.polygamma(1, a + b)
        return special.polygamma(1, a) + other

    def tail(self, log_ratio: float) -> float:
        """Give the one-sided p-value of this ratio, against a greater one."""
        if self._may_be_zero:
            return 1.0
        shift = -log_ratio if self._over_top else log_ratio
        if self._odds:
            other = special.expit(shift + special.logit(self._points))
        else:
            other = np.minimum(np.exp(shift) * self._points, 1)
        a, b = self._wide
        chances = (
            special.betainc(b, a, 1 - other) if self._over_top else special.betainc(a, b, other)
        )
        return float(_DENSITY @ chances)

    def limit(self, tail: float) -> float:
        if self.tail(-_WIDEST_LOG) >= tail:
            return 0.0
        return np.exp(optimize.brentq(lambda x: self.tail(x) - tail, -_WIDEST_LOG, _WIDEST_LOG))
