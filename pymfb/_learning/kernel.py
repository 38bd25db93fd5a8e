"""Kernel ridge regression that learns which directions matter.

Trees and hinges work along the axes. This learner is smooth, and serves where they do badly: on
ridges and bumps that involve several covariates at once. After each fit, the covariates are
stretched along the directions in which the fit varies most, as in the recursive feature machines
of Radhakrishnan, Beaglehole, Pandit and Belkin (2024). Generalised cross-validation picks the
ridge penalty and the round.

Each arm has a fit of its own, since their outcomes may differ in shape. But they find the
directions together, so a small arm borrows them from a large one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymfb._base.matrix import Floats, Ints, blocks
from pymfb._learning.ridge import least_gcv
from pymfb._learning.selection import MOST_ROWS
from pymfb._learning.spread import unit_of

_ROUNDS = 4  # the most metrics that are tried, each of which costs a fit in every arm
# The fit is a sum of kernels at a third of the rows, but within these numbers of them.
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 80, 150
_WORTH_A_ROUND = 0.98  # of the error before it. A smaller gain may be chance, and is not kept.
# The kernel's length, over the root mean square distance from the centre (found by trial).
_LENGTH = 2.0
_FARTHEST = 4.0  # standard deviations, at which values are clipped so that outliers set no scale
_PENALTIES = np.logspace(-9, 1, 31)  # as shares of the greatest eigenvalue
_CAUTION = 1.4  # Each degree of freedom counts this often, since plain GCV undersmooths.


@dataclass(frozen=True)
class _Fit:
    """``intercept + kernel(z @ stretch, landmarks) @ slopes``, and its cross-validated error."""

    stretch: Floats
    landmarks: Floats
    slopes: Floats
    intercept: float
    error: float

    def predict(self, z: Floats) -> Floats:
        points, out = z @ self.stretch, np.empty(len(z))
        for rows in blocks(len(points), len(self.landmarks)):
            out[rows] = _matern(points[rows], self.landmarks)[0] @ self.slopes
        return out + self.intercept


class KernelRidge:
    """A regressor whose last `n_arms` inputs mark the arms. The rows must come in random order."""

    def __init__(self, n_arms: int) -> None:
        self.n_arms = n_arms

    def fit(self, inputs: Floats, y: Floats, weights: Floats | None = None) -> KernelRidge:
        weights = np.ones(len(y)) if weights is None else weights
        covariates, members = self._parted(inputs)
        members = [rows[:MOST_ROWS] for rows in members]
        self._limits = [(y[rows].min(), y[rows].max()) for rows in members]
        used = covariates[np.concatenate(members)]
        self._mean, self._sd = used.mean(axis=0), unit_of(used)
        arms = [(self._standardised(covariates[rows]), y[rows], weights[rows]) for rows in members]

        fits, variations = zip(*(_fit(*arm, np.eye(len(self._sd))) for arm in arms), strict=True)
        self._best: list[_Fit] = list(fits)
        for _ in range(_ROUNDS - 1):
            strengths, directions = np.linalg.eigh(sum(variation() for variation in variations))
            kept = strengths > 1e-8 * strengths.max()
            if not kept.any():
                break
            stretch = directions[:, kept] * np.sqrt(strengths[kept] / strengths.max())
            fits, variations = zip(*(_fit(*arm, stretch) for arm in arms), strict=True)
            better = [k for k, fit in enumerate(fits) if _gains(fit, self._best[k])]
            if not better:
                break
            for k in better:
                self._best[k] = fits[k]
        return self

    def predict(self, inputs: Floats) -> Floats:
        covariates, members = self._parted(inputs)
        out = np.empty(len(inputs))
        for rows, best, limits in zip(members, self._best, self._limits, strict=True):
            out[rows] = np.clip(best.predict(self._standardised(covariates[rows])), *limits)
        return out

    def _standardised(self, covariates: Floats) -> Floats:
        return np.clip((covariates - self._mean) / self._sd, -_FARTHEST, _FARTHEST)

    def _parted(self, inputs: Floats) -> tuple[Floats, list[Ints]]:
        """Give the covariates and each arm's rows. The inputs leave the last arm unmarked."""
        covariates, marks = np.hsplit(inputs, [inputs.shape[1] - self.n_arms])
        return covariates, [np.flatnonzero(mark) for mark in (*marks.T, ~marks.any(axis=1))]


def _gains(fit: _Fit, best: _Fit) -> bool:
    return fit.error < _WORTH_A_ROUND * best.error


def _fit(
    z: Floats, y: Floats, weights: Floats, stretch: Floats
) -> tuple[_Fit, Callable[[], Floats]]:
    """Fit in one metric. The function given too sums the outer products of the rows' gradients."""
    points = z @ stretch
    length = _LENGTH * (float(np.sqrt(points.var(axis=0).sum())) or 1)
    points, stretch = points / length, stretch / length
    landmarks = points[: np.clip(len(y) // 3, _FEWEST_LANDMARKS, _MOST_LANDMARKS)]
    kernel, decay = _matern(points, landmarks)
    roughness = kernel[: len(landmarks)] + 1e-8 * np.eye(len(landmarks))
    means = weights @ kernel / weights.sum()
    level = np.average(y, weights=weights)
    kernel -= means
    kernel *= np.sqrt(weights)[:, None]
    centred = (y - level) * np.sqrt(weights)

    # One decomposition gives the residual sum of squares at every penalty.
    values, vectors = linalg.eigh(kernel.T @ kernel, roughness, check_finite=False)
    along = vectors.T @ (centred @ kernel)
    total = float(centred @ centred)
    cautious, error = least_gcv(values, along, total, len(y), _PENALTIES, _CAUTION)
    slopes = vectors @ cautious

    def variation() -> Floats:
        # A cautious fit in a poor metric is nearly flat, so a bolder one points to the next metric.
        bold = vectors @ least_gcv(values, along, total, len(y), _PENALTIES, caution=1)[0]
        gradients = decay @ (bold[:, None] * landmarks) - (decay @ bold)[:, None] * points
        return stretch @ (gradients.T @ gradients) @ stretch.T

    return _Fit(stretch, landmarks, slopes, float(level - means @ slopes), error), variation


def _matern(points: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Give the kernel ``(1 + d) exp(-d)`` at each distance d, and ``exp(-d)`` for its gradient."""
    squared = points @ (-2 * landmarks.T)
    squared += np.square(points).sum(axis=1)[:, None]
    squared += np.square(landmarks).sum(axis=1)
    distance = np.sqrt(np.maximum(squared, 0, out=squared), out=squared)
    decay = np.negative(distance)
    np.exp(decay, out=decay)
    distance += 1
    distance *= decay
    return distance, decay
