"""Ridge regression on every column, for outcomes that are a sum of many small effects.

Selection and trees pass over such effects, as those of a factor with a hundred levels. A second
fit shrinks less where the first found large slopes, so that a few of those do no harm.
"""

import numpy as np

from pymfb._base.matrix import Floats, blocks
from pymfb._learning.selection import MOST_ROWS
from pymfb._learning.spread import unit_of

_ROUNDS = 2  # The first fit shrinks all slopes alike, and the second spares the large ones.
_TAIL = 0.002  # the share clipped at each end of a covariate, so that outliers set no slope
_PENALTIES = np.logspace(-8, 0, 33)  # as shares of the greatest eigenvalue
_ARM_SCALE = 30.0  # so large that the arms' own levels are hardly shrunk
_MOST_PRODUCTS = 500  # of a covariate and an arm. The fit's time grows as the cube of its columns.


def least_gcv(
    values: Floats, along: Floats, total: float, n: int, shares: Floats, caution: float
) -> tuple[Floats, float]:
    """Give a ridge fit's slopes on its principal axes, and its generalised cross-validated error.

    `values` are the axes' eigenvalues, `along` their products with the outcome, and `total` its sum
    of squares. The penalty is the best of these `shares` of the greatest eigenvalue. Plain GCV
    undersmooths, so each degree of freedom is counted `caution` times.
    """
    values = np.maximum(values, 0)
    penalties = max(values.max(), 1e-12) * shares[:, None]
    explained = along**2 * (values + 2 * penalties) / (values + penalties) ** 2
    freedom = n - 1 - caution * (values / (values + penalties)).sum(axis=1)
    errors = np.abs(total - explained.sum(axis=1)) / np.maximum(freedom, 1e-9) ** 2
    best = int(np.where(freedom > 0, errors, np.inf).argmin())
    return along / (values + penalties[best]), float(errors[best])


class Ridge:
    """A regressor whose last `n_arms` inputs mark the arms, in each of which slopes may differ."""

    def __init__(self, n_arms: int) -> None:
        self.n_arms = n_arms

    def fit(self, inputs: Floats, y: Floats, weights: Floats | None = None) -> Ridge:
        weights = np.ones(len(y)) if weights is None else weights
        sample = inputs[:MOST_ROWS]
        low, high = np.quantile(sample, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
        is_rare = (low == high) | ((sample == 0) | (sample == 1)).all(axis=0)
        self._limits = np.where(is_rare, inputs.min(0), low), np.where(is_rare, inputs.max(0), high)
        clipped = np.clip(inputs, *self._limits)
        self._mean, self._unit = clipped.mean(axis=0), unit_of(clipped)
        self._unit[inputs.shape[1] - self.n_arms :] = 1

        self._level = np.average(y, weights=weights)
        width = self._columns(inputs[:1]).shape[1]
        gram = np.zeros((width, width))
        pull = np.zeros(width)
        sums = np.zeros(width)
        for rows in blocks(len(y), width):
            columns = self._columns(inputs[rows])
            weighted = columns.T * weights[rows]
            gram = gram + weighted @ columns
            sums = sums + weighted.sum(axis=1)
            pull += weighted @ (y[rows] - self._level)
        means = sums / weights.sum()
        gram -= np.outer(sums, means)
        total = float(weights @ (y - self._level) ** 2)
        scale = np.ones(len(means))
        for _ in range(_ROUNDS):
            values, axes = np.linalg.eigh(gram * np.outer(scale, scale))
            along = least_gcv(values, axes.T @ (pull * scale), total, len(y), _PENALTIES, 1.1)[0]
            self._slopes = axes @ along * scale
            scale = self._scales(inputs.shape[1] - self.n_arms)
        self._level -= means @ self._slopes
        return self

    def predict(self, inputs: Floats) -> Floats:
        runs = blocks(len(inputs), len(self._slopes))
        return self._level + np.concatenate([self._columns(inputs[r]) @ self._slopes for r in runs])

    def _columns(self, inputs: Floats) -> Floats:
        """Give the covariates, the arms, and unless they are too many, their products."""
        z = (np.clip(inputs, *self._limits) - self._mean) / self._unit
        z, arms = np.hsplit(z, [z.shape[1] - self.n_arms])
        if z.shape[1] * self.n_arms > _MOST_PRODUCTS:
            return np.hstack([z, _ARM_SCALE * arms])
        return np.hstack([z, _ARM_SCALE * arms, *(z * arm[:, None] / 2 for arm in arms.T)])

    def _scales(self, k: int) -> Floats:
        """Expect of each column in part what it has shown, and in part what its kind has."""
        squares = self._slopes**2
        # The covariates' own slopes can all be zero, as where they are constant.
        squares /= max(squares[:k].mean(), 1e-12 * squares.max(), 1e-300)
        main, products = squares[:k], squares[k + self.n_arms :]
        if products.size:
            products = 2 * (products + products.mean()) + 0.02 * np.tile(main, self.n_arms)
        return np.sqrt(np.concatenate([main + 0.5, np.ones(self.n_arms), products]))
