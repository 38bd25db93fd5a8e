"""Kernel ridge regression that learns which directions matter.

Trees and hinges work along the axes. This learner is smooth, and serves where they do badly: on
ridges and bumps that involve several covariates at once. After each fit, the covariates are
stretched along the directions in which the fit varies most, as in the recursive feature machines
of Radhakrishnan, Beaglehole, Pandit and Belkin (2024). Generalised cross-validation picks the
ridge penalty and the round.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymfb._learning.ridge import least_gcv
from pymfb._learning.selection import MOST_ROWS
from pymfb._matrix import Floats, blocks

_ROUNDS = 4
# The fit is a sum of kernels at a third of the rows, but within these numbers of them.
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 80, 200
_WORTH_A_ROUND = 0.98  # of the error before it
_LENGTH = 2.0  # of the kernel, where the root mean square distance from the centre is one
_FARTHEST = 4.0  # in standard deviations
_PENALTIES = np.logspace(-9, 1, 31)  # as shares of the greatest eigenvalue
_CAUTION = 1.4


@dataclass(frozen=True)
class _Fit:
    """``intercept + kernel(z @ stretch, landmarks) @ slopes``, and its cross-validated error."""

    stretch: Floats
    landmarks: Floats
    slopes: Floats
    intercept: float
    error: float


class KernelRidge:
    """A regressor in the manner of scikit-learn. The rows must come in random order."""

    def fit(self, covariates: Floats, y: Floats, weights: Floats | None = None) -> KernelRidge:
        covariates, y = covariates[:MOST_ROWS], y[:MOST_ROWS]
        weights = np.ones(len(y)) if weights is None else weights[:MOST_ROWS]
        self._limits = y.min(), y.max()
        sd = covariates.std(axis=0)
        self._mean, self._sd = covariates.mean(axis=0), np.where(sd > 0, sd, np.inf)
        z = self._standardised(covariates)
        self._best, gradients = _fit(z, y, weights, np.eye(z.shape[1]))
        for _ in range(_ROUNDS - 1):
            strengths, directions = np.linalg.eigh(gradients.T @ gradients)
            kept = strengths > 1e-8 * strengths.max()
            if not kept.any():
                break
            stretch = directions[:, kept] * np.sqrt(strengths[kept] / strengths.max())
            fit, gradients = _fit(z, y, weights, stretch)
            if fit.error > _WORTH_A_ROUND * self._best.error:
                break
            self._best = fit
        return self

    def predict(self, covariates: Floats) -> Floats:
        best = self._best
        points = self._standardised(covariates) @ best.stretch
        runs = blocks(len(points), len(best.landmarks))
        parts = [_matern(points[rows], best.landmarks)[0] @ best.slopes for rows in runs]
        return np.clip(best.intercept + np.concatenate(parts), *self._limits)

    def _standardised(self, covariates: Floats) -> Floats:
        return np.clip((covariates - self._mean) / self._sd, -_FARTHEST, _FARTHEST)


def _fit(z: Floats, y: Floats, weights: Floats, stretch: Floats) -> tuple[_Fit, Floats]:
    """Fit in one metric. Also give the fit's gradient at each row, up to a common factor."""
    spread = float(np.sqrt((z @ stretch).var(axis=0).sum()))
    stretch = stretch / (_LENGTH * (spread or 1))
    points = z @ stretch
    landmarks = points[: np.clip(len(y) // 3, _FEWEST_LANDMARKS, _MOST_LANDMARKS)]
    kernel, decay = _matern(points, landmarks)
    roughness = kernel[: len(landmarks)] + 1e-8 * np.eye(len(landmarks))
    means, level = weights @ kernel / weights.sum(), np.average(y, weights=weights)
    kernel -= means
    kernel *= np.sqrt(weights)[:, None]
    centred = (y - level) * np.sqrt(weights)

    # One decomposition gives the residual sum of squares at every penalty.
    values, vectors = linalg.eigh(kernel.T @ kernel, roughness, check_finite=False)
    along, total = vectors.T @ (centred @ kernel), float(centred @ centred)
    along, error = least_gcv(values, along, total, len(y), _PENALTIES, _CAUTION)
    slopes = vectors @ along

    decay *= slopes
    gradients = (decay @ landmarks - decay.sum(axis=1)[:, None] * points) @ stretch.T
    intercept = float(level - means @ slopes)
    return _Fit(stretch, landmarks, slopes, intercept, error), gradients


def _matern(points: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Give the kernel ``(1 + d) exp(-d)`` at each distance d, and ``exp(-d)`` for its gradient."""
    squared = points @ (-2 * landmarks.T)
    squared += np.square(points).sum(axis=1)[:, None]
    squared += np.square(landmarks).sum(axis=1)
    distance = np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
    decay = np.exp(-distance)
    return (1 + distance) * decay, decay
