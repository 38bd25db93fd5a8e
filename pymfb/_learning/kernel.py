"""Kernel ridge regression that learns which directions matter.

Trees and hinges work along the axes. This learner is smooth, and serves where they do badly: on
ridges and bumps that involve several covariates at once. After each fit, the covariates are
stretched along the directions in which the fit varies most, as in the recursive feature machines
of Radhakrishnan, Beaglehole, Pandit and Belkin (2024). Generalised cross-validation picks the
ridge penalty and the round.

All arms are fitted at once, so that each helps to find the directions. Each has its own level, and
the arm is one more direction, which counts for as much as the effect varies.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymfb._learning.ridge import least_gcv
from pymfb._learning.selection import MOST_ROWS
from pymfb._matrix import Floats, Ints, blocks

_ROUNDS = 4
# The fit is a sum of kernels at a third of the rows, but within these numbers of them.
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 80, 200
_WORTH_A_ROUND = 0.98  # of the error before it
_LENGTH = 2.0  # of the kernel, where the root mean square distance from the centre is one
_FARTHEST = 4.0  # in standard deviations
_PENALTIES = np.logspace(-9, 1, 31)  # as shares of the greatest eigenvalue
_CAUTION = 1.4
_ARM_DISTANCE = 3.0  # in standard deviations of a covariate, before any stretching


@dataclass(frozen=True)
class _Fit:
    """``levels[arm] + kernel(z @ stretch, landmarks) @ slopes``, and its cross-validated error."""

    stretch: Floats
    landmarks: Floats
    slopes: Floats
    levels: Floats
    error: float


class KernelRidge:
    """A regressor whose last `n_arms` inputs mark the arms. The rows must come in random order."""

    def __init__(self, n_arms: int) -> None:
        self.n_arms = n_arms

    def fit(self, inputs: Floats, y: Floats, weights: Floats | None = None) -> KernelRidge:
        weights = np.ones(len(y)) if weights is None else weights
        rows = _in_turn(self._arms(inputs))[:MOST_ROWS]
        inputs, y, weights = inputs[rows], y[rows], weights[rows]
        self._limits = y.min(), y.max()
        sd = inputs.std(axis=0)
        self._mean, self._sd = inputs.mean(axis=0), np.where(sd > 0, sd, np.inf)
        self._sd[len(sd) - self.n_arms :] = 1 / _ARM_DISTANCE
        z, arms = self._standardised(inputs), self._arms(inputs)
        self._best, gradients = _fit(z, arms, y, weights, np.eye(z.shape[1]))
        for _ in range(_ROUNDS - 1):
            strengths, directions = np.linalg.eigh(gradients.T @ gradients)
            kept = strengths > 1e-8 * strengths.max()
            if not kept.any():
                break
            stretch = directions[:, kept] * np.sqrt(strengths[kept] / strengths.max())
            fit, gradients = _fit(z, arms, y, weights, stretch)
            if fit.error > _WORTH_A_ROUND * self._best.error:
                break
            self._best = fit
        return self

    def predict(self, inputs: Floats) -> Floats:
        best = self._best
        points = self._standardised(inputs) @ best.stretch
        runs = blocks(len(points), len(best.landmarks))
        parts = [_matern(points[rows], best.landmarks)[0] @ best.slopes for rows in runs]
        return np.clip(self._arms(inputs) @ best.levels + np.concatenate(parts), *self._limits)

    def _standardised(self, inputs: Floats) -> Floats:
        return np.clip((inputs - self._mean) / self._sd, -_FARTHEST, _FARTHEST)

    def _arms(self, inputs: Floats) -> Floats:
        """Give a 0/1 column for every arm, including the last, which the inputs leave unmarked."""
        marks = inputs[:, inputs.shape[1] - self.n_arms :]
        return np.column_stack([marks, 1 - marks.sum(axis=1)])


def _in_turn(arms: Floats) -> Ints:
    """Order the rows by taking one from each arm in turn, so that a rare arm has its share."""
    place_in_arm = (arms * arms.cumsum(axis=0)).sum(axis=1)
    return np.argsort(place_in_arm, kind="stable")


def _fit(
    z: Floats, arms: Floats, y: Floats, weights: Floats, stretch: Floats
) -> tuple[_Fit, Floats]:
    """Fit in one metric. Also give a gradient at each row, up to a common factor."""
    spread = float(np.sqrt((z @ stretch).var(axis=0).sum()))
    stretch = stretch / (_LENGTH * (spread or 1))
    points = z @ stretch
    landmarks = points[: np.clip(len(y) // 3, _FEWEST_LANDMARKS, _MOST_LANDMARKS)]
    kernel, decay = _matern(points, landmarks)
    roughness = kernel[: len(landmarks)] + 1e-8 * np.eye(len(landmarks))
    shares = arms.T * weights / np.maximum(weights @ arms, 1e-300)[:, None]
    means, levels = shares @ kernel, shares @ y
    kernel -= arms @ means
    kernel *= np.sqrt(weights)[:, None]
    centred = (y - arms @ levels) * np.sqrt(weights)

    # One decomposition gives the residual sum of squares at every penalty.
    values, vectors = linalg.eigh(kernel.T @ kernel, roughness, check_finite=False)
    along, total = vectors.T @ (centred @ kernel), float(centred @ centred)
    cautious, error = least_gcv(values, along, total, len(y), _PENALTIES, _CAUTION)
    slopes = vectors @ cautious

    # A cautious fit in a poor metric is nearly flat, so a bolder one points to the next metric.
    decay *= vectors @ least_gcv(values, along, total, len(y), _PENALTIES, caution=1)[0]
    gradients = (decay @ landmarks - decay.sum(axis=1)[:, None] * points) @ stretch.T
    return _Fit(stretch, landmarks, slopes, levels - means @ slopes, error), gradients


def _matern(points: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Give the kernel ``(1 + d) exp(-d)`` at each distance d, and ``exp(-d)`` for its gradient."""
    squared = points @ (-2 * landmarks.T)
    squared += np.square(points).sum(axis=1)[:, None]
    squared += np.square(landmarks).sum(axis=1)
    distance = np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
    decay = np.exp(-distance)
    distance += 1
    distance *= decay
    return distance, decay
