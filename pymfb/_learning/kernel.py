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

from pymfb._learning.selection import MOST_ROWS
from pymfb._matrix import Floats, blocks

_ROUNDS = 4
_LANDMARKS = 200  # The fit is a sum of kernels at this many rows, so its cost is linear in n.
_LENGTH = 2.0  # of the kernel, where the root mean square distance from the centre is one
_FARTHEST = 6.0  # in standard deviations
_PENALTIES = np.logspace(-9, 1, 31)  # as shares of the greatest eigenvalue
_CAUTION = 1.2  # Plain GCV undersmooths, so each degree of freedom is counted a little more.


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

    def fit(self, covariates: Floats, y: Floats) -> KernelRidge:
        covariates, y = covariates[:MOST_ROWS], y[:MOST_ROWS]
        sd = covariates.std(axis=0)
        self._mean, self._sd = covariates.mean(axis=0), np.where(sd > 0, sd, np.inf)
        z = self._standardised(covariates)
        fits, stretch = [], np.eye(z.shape[1])
        for _ in range(_ROUNDS):
            fit, gradients = _fit(z, y, stretch)
            fits.append(fit)
            strengths, directions = np.linalg.eigh(gradients.T @ gradients)
            kept = strengths > 1e-8 * strengths.max()
            if not kept.any():
                break
            stretch = directions[:, kept] * np.sqrt(strengths[kept] / strengths.max())
        self._best = min(fits, key=lambda fit: fit.error)
        return self

    def predict(self, covariates: Floats) -> Floats:
        best = self._best
        points = self._standardised(covariates) @ best.stretch
        runs = blocks(len(points), len(best.landmarks))
        parts = [_matern(points[rows], best.landmarks)[0] @ best.slopes for rows in runs]
        return best.intercept + np.concatenate(parts)

    def _standardised(self, covariates: Floats) -> Floats:
        return np.clip((covariates - self._mean) / self._sd, -_FARTHEST, _FARTHEST)


def _fit(z: Floats, y: Floats, stretch: Floats) -> tuple[_Fit, Floats]:
    """Fit in one metric. Also give the fit's gradient at each row, up to a common factor."""
    spread = float(np.sqrt((z @ stretch).var(axis=0).sum()))
    stretch = stretch / (_LENGTH * (spread or 1))
    points = z @ stretch
    landmarks = points[:_LANDMARKS]
    kernel, decay = _matern(points, landmarks)
    roughness = kernel[:_LANDMARKS] + 1e-8 * np.eye(len(landmarks))
    means, centred = kernel.mean(axis=0), y - y.mean()
    kernel -= means

    # One decomposition gives the residual sum of squares at every penalty.
    values, vectors = linalg.eigh(kernel.T @ kernel, roughness, check_finite=False)
    values, along = np.maximum(values, 0), vectors.T @ (centred @ kernel)
    penalties = max(values.max(), 1e-12) * _PENALTIES[:, None]
    explained = along**2 * (values + 2 * penalties) / (values + penalties) ** 2
    freedom = len(y) - 1 - _CAUTION * (values / (values + penalties)).sum(axis=1)
    errors = np.abs(centred @ centred - explained.sum(axis=1)) / np.maximum(freedom, 1e-9) ** 2
    best = int(np.where(freedom > 0, errors, np.inf).argmin())
    slopes = vectors @ (along / (values + penalties[best]))

    decay *= slopes
    gradients = (decay @ landmarks - decay.sum(axis=1)[:, None] * points) @ stretch.T
    intercept = float(y.mean() - means @ slopes)
    return _Fit(stretch, landmarks, slopes, intercept, float(errors[best])), gradients


def _matern(points: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Give the kernel ``(1 + d) exp(-d)`` at each distance d, and ``exp(-d)`` for its gradient."""
    squared = points @ (-2 * landmarks.T)
    squared += np.square(points).sum(axis=1)[:, None]
    squared += np.square(landmarks).sum(axis=1)
    distance = np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
    decay = np.exp(-distance)
    return (1 + distance) * decay, decay
