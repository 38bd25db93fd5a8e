"""Weights for censoring that depends on covariates, by a Cox model of one arm's censoring.

A unit whose fate at the horizon is known stands for those like it that were censored before. Its
weight is divided by its chance of being followed that long, and the others get none.
"""

import numpy as np

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Mask, sums_by
from pymfb._estimate.censored.curve import from_the_end

_STEPS, _SETTLED, _LONGEST_STEP = 100, 1e-9, 2.0  # of Newton's method, in standardised slopes
_HALVINGS = 40  # of a step that overshoots, as one can where a covariate has outliers
_ROUND_OFF = 1e-12  # in the log likelihood, whose weights sum to one
_LARGEST_LOG = 200  # of a relative hazard. It keeps sums and products of them finite.
_RIDGE = 0.1  # in censored units: it keeps a slope finite where a level has no censoring


class Censoring:
    """`factors` multiply the units' `weights`, which sum to one. Tied events come first."""

    def __init__(
        self, time: Floats, event: Mask, weights: Floats, covariates: Floats, horizon: float
    ) -> None:
        self._weights, self._lost = weights, ~event & (time < horizon)
        centred = covariates - weights @ covariates
        sd = np.sqrt(weights @ centred**2)
        self._x = centred / np.where(sd > 1e-12 * np.abs(covariates).max(axis=0), sd, np.inf)
        # A unit is at risk at the first `reach` times of censoring, and has outlasted `passed`.
        times = np.unique(time[self._lost])
        self._passed = np.searchsorted(times, time, side="left")
        self._reach, self._n_times = self._passed + self._lost, len(times)
        self._count = sums_by(self._passed, weights * self._lost, len(times) + 1)[:-1]

        self._fit(_RIDGE * float(weights @ weights))

        # Without covariates, this makes the chance of being followed that of Kaplan and Meier.
        self._kept = np.maximum(1 - self._count / self._among(weights, self._reach), 1e-12)
        self._jumps = self._hazard * np.log(self._kept) / np.minimum(self._kept - 1, -1e-300)
        self._exposure = self._risk * _before(self._jumps)[self._passed]
        self.factors = np.where(self._lost, 0, np.exp(np.minimum(self._exposure, 100)))

    def _fit(self, ridge: float) -> None:
        slopes = np.zeros(self._x.shape[1])
        for _ in range(_STEPS):
            self._set(slopes, ridge)
            step = self._inverse @ (self._weights @ self._residuals - ridge * slopes)
            if np.abs(step).max() < _SETTLED * max(1, np.abs(slopes).max()):
                return
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            reached = self._likelihood(slopes, ridge)
            for _ in range(_HALVINGS):
                if self._likelihood(slopes + step, ridge) >= reached - _ROUND_OFF:
                    break
                step /= 2
            slopes += step
        raise DataError(
            "The Cox model of censoring did not converge. That happens when the terms of "
            "censoring= all but fix the time of censoring, as a date of entry does, so that no "
            "unit can stand for the censored ones. Take such terms out of censoring=."
        )

    def _logs(self, slopes: Floats) -> Floats:
        return np.clip(self._x @ slopes, -_LARGEST_LOG, _LARGEST_LOG)

    def _likelihood(self, slopes: Floats, ridge: float) -> float:
        """Give the log of the partial likelihood, less the ridge's penalty."""
        logs, weights = self._logs(slopes), self._weights
        totals = self._among(weights * np.exp(logs), self._reach)
        fit = (weights * self._lost) @ logs - self._count @ np.log(totals)
        return float(fit - ridge / 2 * (slopes @ slopes))

    def _set(self, slopes: Floats, ridge: float) -> None:
        x, weights = self._x, self._weights
        self._risk = np.exp(self._logs(slopes))
        self._total = self._among(weights * self._risk, self._reach)
        self._hazard = self._count / self._total
        sums = [self._among(weights * self._risk * column, self._reach) for column in x.T]
        self._means = np.column_stack(sums) / self._total[:, None]
        expected = self._risk * _before(self._hazard)[self._reach]
        drift = self._risk[:, None] * _before(self._hazard[:, None] * self._means)[self._reach]
        self._residuals = drift - expected[:, None] * x
        self._residuals[self._lost] += x[self._lost] - self._means[self._passed[self._lost]]
        information = (x.T * (weights * expected)) @ x - (self._means.T * self._count) @ self._means
        self._inverse = np.linalg.inv(information + ridge * np.eye(len(slopes)))

    def _among(self, values: Floats, reach: np.ndarray) -> Floats:
        """Sum, for each time of censoring, the values of the units that reach past it."""
        return from_the_end(sums_by(reach, values, self._n_times + 1))[1:]

    def chained(self, derivatives: Floats) -> Floats:
        """Turn derivatives in the final weights into ones in the first, through this model too."""
        direct = self.factors * derivatives
        pulls = self._weights * direct
        by_time = self._among(pulls * self._risk, self._passed)
        per_count = by_time / self._total / self._kept
        through_hazard = self._lost * np.append(per_count, 0)[self._passed]
        through_hazard -= self._risk * _before(per_count * self._hazard)[self._reach]
        by_slope = (pulls * self._exposure) @ self._x - (by_time * self._jumps) @ self._means
        return direct + through_hazard + self._residuals @ (self._inverse @ by_slope)


def _before(values: Floats) -> Floats:
    """Give the sums of the first 0, 1, 2 and so on of some values."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
