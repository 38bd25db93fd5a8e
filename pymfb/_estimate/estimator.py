"""The arms' means and their covariance, from the influence function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._base.monitor import Monitor
from pymfb._estimate.unseen import clustered_growth
from pymfb._learning.regression import ArmFit

LEVERAGE_POWER = {"HC0": 0.0, "HC2": 0.5, "HC3": 1.0}


@dataclass(frozen=True)
class Sample:
    """A weighted sample, and the population that it stands for.

    Attributes
    ----------
    basis : Matrix, shape (n, K)
    sd, penalty : arrays, shape (K,)
        Each column's standard deviation, and its ridge penalty in the fit of the outcome.
    weights : array, shape (A, n)
        A row for each arm, which sums to one. The control's is last.
    population : array, shape (n,), or None
        Each unit's share of the population, summing to one. None for an outside target.
    means, covariance : arrays, shapes (K,) and (K, K), or None
        An outside target's basis means, and their sampling covariance if they have one.
    refitted : function, or None
        Where a fitted model defines the population, what that fit adds to any scores.
    """

    basis: Matrix
    sd: Floats
    penalty: Floats
    weights: Floats
    population: Floats | None
    means: Floats | None = None
    covariance: Floats | None = None
    refitted: Callable[[Floats], Floats] | None = None

    def is_population(self, weights: Floats) -> bool:
        """Say if the arm with these weights is itself the population."""
        return self.population is not None and np.array_equal(weights > 0, self.population > 0)


@dataclass(frozen=True)
class Scored:
    """The potential-outcome means of m outcomes in A arms.

    Attributes
    ----------
    means, bias : arrays, shape (A, m)
        The bias is the plain mean less the regression-adjusted one.
    covariance : array, shape (A m, A m)
        Of ``means.ravel()``.
    scores : array, shape (A m, units or clusters)
        Their products sum to the covariance, apart from an outside target's share of it.
    allowances : dict of arrays, shape (A m, A m)
        What an interval must allow for beyond that covariance, by its source.
    """

    means: Floats
    bias: Floats
    covariance: Floats
    scores: Floats
    allowances: dict[str, Floats] = field(default_factory=dict)

    @property
    def allowance(self) -> Floats:
        return sum(self.allowances.values(), np.zeros_like(self.covariance))


class Estimator:
    """The estimator of one weighted sample, ready for any outcomes.

    An arm's score has two parts: its units' weighted residuals, and the spread of its fitted values
    over the population. An arm that is itself the population needs no fit.

    A `conditional` variance leaves out the spread. If one arm is the population, its outcomes are
    known, and the noise of its unseen ones is added to the other arm's.
    """

    def __init__(
        self,
        sample: Sample,
        cov_type: str,
        clusters: Ints | None,
        adjust: bool,
        conditional: bool = False,
    ) -> None:
        self.sample, self.clusters, self.adjust = sample, clusters, adjust
        self.conditional = conditional
        self._by_count = cov_type == "HC1"
        self._power = LEVERAGE_POWER.get(cov_type, 0.0)
        population = sample.population
        self._share = np.zeros(len(sample.basis)) if population is None else population
        self._means = sample.basis.total(self._share) if sample.means is None else sample.means
        self.fits = Monitor().map(self._fit, list(sample.weights), len(sample.basis))

    def __call__(self, outcomes: Floats) -> Scored:
        """Estimate for outcomes of shape (n, m). Those of units without weight are never read."""
        jobs = [(a, np.ascontiguousarray(y)) for a in range(len(self.fits)) for y in outcomes.T]
        n = len(outcomes) if self.clusters is None else self.clusters.max() + 1
        scores = np.zeros((len(jobs), n))
        arms = Monitor().map_lean(
            lambda k: self._arm(*jobs[k], scores[k]), range(len(jobs)), len(outcomes)
        )
        plain, adjusted, slopes = (np.array(part) for part in zip(*arms, strict=True))
        covariance = scores @ scores.T
        if self.sample.covariance is not None and not self.conditional:
            covariance += slopes @ self.sample.covariance @ slopes.T
        gap = (plain - adjusted).reshape(len(self.fits), -1)
        means = (adjusted if self.adjust else plain).reshape(gap.shape)
        return Scored(means, gap, covariance, scores)

    @property
    def adds_unseen(self) -> bool:
        return self.conditional and None in self.fits

    def sizes(self, risks: Scored) -> Floats:
        """Give the number of equal, independent units that each of some risks is worth.

        An arm with few events cannot show how they cluster, so the arms share one design effect.
        """
        inverse = np.einsum("ai,ai->a", self.sample.weights, self.sample.weights)[:, None]
        if self.adds_unseen:
            is_fitted = np.array([[fit is not None] for fit in self.fits])
            inverse = (inverse + self._share @ self._share) * is_fitted
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.clusters is not None:
                binomial = (inverse * risks.means * (1 - risks.means)).sum(axis=0)
                clustered = np.diag(risks.covariance).reshape(risks.means.shape).sum(axis=0)
                inverse = inverse * np.fmax(1, clustered / np.maximum(binomial, 1e-20))
            return np.broadcast_to(1 / inverse, risks.means.shape)

    def _fit(self, weights: Floats) -> ArmFit | None:
        if self.sample.is_population(weights):
            return None
        fit = ArmFit(self.sample.basis, self.sample.sd, weights, self.sample.penalty)
        if self._power:
            _ = fit.leverage  # Computed here, while the arms are on separate threads.
        return fit

    def _arm(self, arm: int, y: Floats, scores: Floats) -> tuple[float, float, Floats]:
        """Give the plain and adjusted means and the slopes, and fill in the `scores`, all 0."""
        weights, fit = self.sample.weights[arm], self.fits[arm]
        own = scores if self.clusters is None else np.zeros(len(y))
        slopes = np.zeros(len(self._means))
        if fit is None:
            y = np.where(weights > 0, y, 0)
            plain = adjusted = float(weights @ y)
            spread = weights * (y - plain)
        else:
            plain = float(fit.weights @ y[fit.units])
            slopes, residuals = fit.regress(y[fit.units])
            adjusted = plain + float((self._means - fit.means) @ slopes)
            influence = fit.weights_at(self._means) if self.adjust else fit.weights
            if self.adds_unseen:
                influence = self._with_unseen(fit, influence, residuals)
            if self.clusters is None:
                residuals = fit.inflate(residuals, self._power)
            else:
                residuals = fit.leave_cluster_out(residuals, self.clusters[fit.units])
            if self._by_count:
                residuals /= np.sqrt(max(1 - fit.n_parameters / len(fit.units), 1e-12))
            own[fit.units] = np.multiply(residuals, influence, out=residuals)
            del residuals
            spread = self.sample.basis.dot(slopes)
            spread -= self._means @ slopes
            spread *= self._share
        if self.conditional:
            spread = np.zeros(len(y))
        elif self.sample.refitted:
            spread += self.sample.refitted(own + spread)

        too_few = np.count_nonzero(weights) <= (fit.n_parameters if fit else 1)
        if self.clusters is None:
            scores += spread
        else:
            rest = np.maximum(1 - np.bincount(self.clusters, self._share), 1e-12)
            scores[:] = np.bincount(self.clusters, own) + np.bincount(self.clusters, spread) / rest
            too_few |= np.count_nonzero(np.bincount(self.clusters, weights)) < 2
        if too_few:
            scores[:] = np.nan
        return plain, adjusted, slopes

    def _with_unseen(self, fit: ArmFit, influence: Floats, residuals: Floats) -> Floats:
        if self.clusters is None:
            return np.sqrt(influence**2 + fit.weights * (self._share @ self._share))
        noise, weights = np.zeros((2, len(self._share)))
        noise[fit.units], weights[fit.units] = residuals, fit.weights
        return influence * clustered_growth(noise, weights, self._share, self.clusters)
