"""How far hidden bias of a given strength, gamma, could move an effect."""

import bisect
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import optimize, stats

from pymfb._base.matrix import Floats
from pymfb._estimate.estimator import Estimator
from pymfb._estimate.events import added_variance

MAX_GAMMA = 1e4


class Bounds(Protocol):
    """The worst case in one direction: `sign` is +1 for the least effect, -1 for the greatest."""

    def estimate(self, gamma: float, sign: int) -> float: ...

    def limit(self, gamma: float, sign: int, alpha: float) -> float: ...

    def tail(self, gamma: float, sign: int) -> float:
        """Bound the one-sided p-value of no effect, against an effect of that sign."""

    def margin(self, gamma: float, sign: int, alpha: float) -> float:
        """Give a smooth measure that is positive while that p-value is below `alpha` / 2."""


class Rosenbaum:
    """Rosenbaum's bounds for disjoint matched sets, for the mean difference.

    Within a set, the odds of being the focal unit may differ by a factor of gamma. The worst case
    is found set by set, the separable approximation of Gastwirth, Krieger and Rosenbaum (2000), and
    referred to the normal distribution. `sets` has one row a set, with the focal unit first and the
    outcomes signed so that a larger focal one means a larger effect.
    """

    def __init__(self, sets: Floats) -> None:
        self.sets = sets

    def moments(self, gamma: float, sign: int, effect: float) -> tuple[float, float]:
        """Give the statistic less its largest expectation, and the variance that goes with that."""
        values = sign * self.sets
        values[:, 0] -= sign * effect
        values -= values.mean(axis=1, keepdims=True)
        ordered = -np.sort(-values, axis=1)
        size = values.shape[1]
        mass = size + (gamma - 1) * np.arange(1, size)
        mean = (gamma - 1) * np.cumsum(ordered, axis=1)[:, :-1] / mass
        squares = np.cumsum(ordered**2, axis=1)
        variance = ((gamma - 1) * squares[:, :-1] + squares[:, -1:]) / mass - mean**2
        worst = mean.max(axis=1, keepdims=True)
        tied = mean >= worst - 1e-12 * np.abs(worst)
        return float(values[:, 0].sum() - worst.sum()), float((variance * tied).max(axis=1).sum())

    def deviate(self, gamma: float, sign: int, effect: float) -> float:
        excess, variance = self.moments(gamma, sign, effect)
        return excess / np.sqrt(variance) if variance > 0 else 0.0

    def estimate(self, gamma: float, sign: int) -> float:
        return self._effect_at(0.0, gamma, sign)

    def limit(self, gamma: float, sign: int, alpha: float) -> float:
        return self._effect_at(float(stats.norm.isf(alpha / 2)), gamma, sign)

    def tail(self, gamma: float, sign: int) -> float:
        return float(stats.norm.sf(self.deviate(gamma, sign, 0.0)))

    def margin(self, gamma: float, sign: int, alpha: float) -> float:
        return self.deviate(gamma, sign, 0.0) - float(stats.norm.isf(alpha / 2))

    def _effect_at(self, deviate: float, gamma: float, sign: int) -> float:
        reach = 1e4 * max(float(np.ptp(self.sets)), 1e-300)
        if self.deviate(gamma, sign, -sign * reach) <= deviate:
            return -sign * np.inf  # Too few sets to reject any effect at all.
        return _root(lambda effect: self.deviate(gamma, sign, effect) - deviate, -reach, reach)


class Marginal:
    """The marginal sensitivity model of Tan (2006), applied to the weights.

    The part of a unit's weight that stands for the odds of treatment may be wrong by a factor
    between 1 / gamma and gamma. Each arm's mean is pushed as far as that allows (Zhao, Small and
    Bhattacharya 2019). Its standard error is the estimator's own, with the factors held fixed.
    `odds_share` is that part, as a share of each unit's weight. The effect is that of `arm`, and
    `sizes` are the effective numbers of units behind its risk and the control's, or NaN.
    `allowance` is added to the variance at every gamma.
    """

    def __init__(
        self,
        estimator: Estimator,
        arm: int,
        y: Floats,
        odds_share: Floats,
        df: float,
        sizes: Floats,
        allowance: float = 0.0,
    ) -> None:
        self._allowance = allowance
        self.estimator, self.n, self.sizes, self._pair = estimator, len(y), sizes, [arm, -1]
        self.reference = stats.t(df) if np.isfinite(df) else stats.norm()
        self._ranked = [_Ranked(own, y, odds_share) for own in estimator.sample.weights[self._pair]]
        self._seen: dict[tuple[float, int], tuple[float, float]] = {}

    def estimate(self, gamma: float, sign: int) -> float:
        return self._worst(gamma, sign)[0]

    def limit(self, gamma: float, sign: int, alpha: float) -> float:
        effect, error = self._worst(gamma, sign)
        return effect - sign * float(self.reference.isf(alpha / 2)) * error

    def tail(self, gamma: float, sign: int) -> float:
        effect, error = self._worst(gamma, sign)
        return float(self.reference.sf(sign * effect / max(error, 1e-300)))

    def margin(self, gamma: float, sign: int, alpha: float) -> float:
        return sign * self.limit(gamma, sign, alpha)

    def _worst(self, gamma: float, sign: int) -> tuple[float, float]:
        sign = sign if gamma > 1 else 1
        if (gamma, sign) not in self._seen:
            linearised = np.zeros(self.n)
            for arm, direction in zip(self._ranked, (sign, -sign), strict=True):
                linearised[arm.units] = arm.extreme(gamma, direction)
            found = self.estimator(linearised[:, None])
            means = found.estimate.without("seed").without("learners").take(self._pair)
            means = means.allowing("events", np.diag(added_variance(means.values, self.sizes)))
            effect = means.linear(np.array([[1.0, -1.0]]))
            effect = effect.allowing("learning", np.array([[self._allowance]]))
            self._seen[gamma, sign] = effect.values[0], effect.errors[0]
        return self._seen[gamma, sign]


class _Ranked:
    """One arm's units in the order of their outcomes, with running sums of their odds' weights."""

    def __init__(self, weights: Floats, y: Floats, odds_share: Floats) -> None:
        used = np.flatnonzero(weights)
        self.units = used[np.argsort(y[used])]
        self.y, self.share, weights = y[self.units], odds_share[self.units], weights[self.units]
        self.mean = float(weights @ self.y)
        self.mass = np.append(0, np.cumsum(weights * self.share))
        self.total = np.append(0, np.cumsum(weights * self.share * self.y))

    def extreme(self, gamma: float, direction: int) -> Floats:
        """Give outcomes whose plain mean and scores are those of the least mean, or the greatest.

        A mean is least when the odds of the outcomes below it are boosted and all others damped.
        """
        below, above = (gamma, 1 / gamma)[::direction]

        def at(cut: int) -> tuple[float, float]:
            mass = 1 + (below - above) * self.mass[cut] + (above - 1) * self.mass[-1]
            total = self.mean + (below - above) * self.total[cut] + (above - 1) * self.total[-1]
            return total / mass, mass

        # The cut is at the first outcome that is no less than the mean which cutting there gives.
        cut = bisect.bisect_left(range(len(self.y)), True, key=lambda k: self.y[k] >= at(k)[0])
        mean, mass = at(cut)
        factor = self.share * (above - 1) + 1
        factor[:cut] = self.share[:cut] * (below - 1) + 1
        return mean + factor / mass * (self.y - mean)


def p_value(bounds: Bounds, gamma: float) -> float:
    """Bound the two-sided p-value of no effect."""
    return min(1.0, 2 * bounds.tail(gamma, 1), 2 * bounds.tail(gamma, -1))


def breakdown(bounds: Bounds, alpha: float) -> float:
    """Find the least gamma at which the interval reaches zero."""
    if p_value(bounds, 1.0) >= alpha:
        return 1.0
    sign = 1 if bounds.tail(1.0, 1) < bounds.tail(1.0, -1) else -1
    low, high = 1.0, 2.0
    while bounds.margin(high, sign, alpha) > 0:
        if high == MAX_GAMMA:
            return np.inf
        low, high = high, min(high**2, MAX_GAMMA)
    return float(optimize.brentq(bounds.margin, low, high, (sign, alpha), rtol=1e-8))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(optimize.brentq(function, low, high, xtol=1e-14 * (high - low), maxiter=200))
