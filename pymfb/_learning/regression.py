"""Weighted least squares of outcomes on the basis, within one arm."""

from __future__ import annotations

import numpy as np

from pymfb._base.lazy import lazy
from pymfb._base.matrix import Floats, Ints, Matrix

HIGH_LEVERAGE = 0.99
_RANK_CUTOFF = 1e-11
_BATCH_CELLS = 2_000_000


def whitening(covariance: Floats, sd: Floats, ridge: Floats) -> tuple[Floats, int]:
    """Give a root of the penalised covariance's inverse, and the fit's number of parameters."""
    per_sd = 1 / np.where(sd > 0, sd, np.inf)
    variances, axes = np.linalg.eigh(covariance * np.outer(per_sd, per_sd) + np.diag(ridge))
    kept = variances > _RANK_CUTOFF * max(variances.max(), 1e-3)
    shrunk = ridge @ np.square(axes[:, kept]) @ (1 / variances[kept])
    return per_sd[:, None] * axes[:, kept] / np.sqrt(variances[kept]), 1 + round(
        kept.sum() - shrunk
    )


class ArmFit:
    """The fit on an intercept and the basis, for the units of positive weight.

    The weights sum to one. Collinear columns are handled by a pseudo-inverse in standardised
    units, so no result depends on a reference level or on a column's scale.

    `penalty` makes it a ridge regression, with each standardised column's slope shrunk as it would
    be by that penalty in an unweighted fit of the same effective size.
    """

    def __init__(self, basis: Matrix, sd: Floats, weights: Floats, penalty: Floats) -> None:
        self.units = np.flatnonzero(weights > 0)
        self.weights = weights[self.units]
        # Only dense columns can be centred, and `_offset` makes up for the others.
        self._rows, self.means = basis.centred(self.units, self.weights)
        self._offset = self._rows.total(self.weights)
        covariance = self._rows.gram(self.weights) - np.outer(self._offset, self._offset)
        ridge = penalty * (self.weights @ self.weights)
        self._whiten, self.n_parameters = whitening(covariance, sd, ridge)
        self._inverse = self._whiten @ self._whiten.T

    def regress(self, y: Floats) -> tuple[Floats, Floats]:
        """Give the slopes and the residuals of `y`, which has one value for each of `units`."""
        centred = y - self.weights @ y
        slopes = self._inverse @ self._rows.total(self.weights * centred)
        centred -= self._centred_dot(slopes)
        return slopes, centred

    def weights_at(self, means: Floats) -> Floats:
        """Give the weights by which the fit's prediction at `means` is linear in the outcomes."""
        return self.weights * (1 + self._centred_dot(self._inverse @ (means - self.means)))

    def slope_weights(self, column: int) -> Floats:
        """Give the weights by which one slope is linear in the outcomes."""
        return self.weights * self._centred_dot(self._inverse[column])

    @lazy
    def leverage(self) -> Floats:
        distance = self._rows.quadratic(self._inverse)
        if self._rows.sparse is not None:
            pull = self._inverse @ self._offset
            distance += self._offset @ pull - 2 * self._rows.dot(pull)
        return self.weights * (1 + distance)

    def inflate(self, residuals: Floats, power: float) -> Floats:
        """Divide residuals by ``(1 - leverage) ** power``.

        A unit that the fit passes through, such as the only one of its level, has no residual to
        speak of. It takes the others' root mean square instead.
        """
        if not power:
            return residuals
        sound = self.leverage < HIGH_LEVERAGE
        inflated = np.subtract(1, self.leverage, out=np.ones(len(sound)), where=sound)
        inflated **= power
        np.divide(residuals, inflated, out=inflated)
        if not sound.all():
            inflated[~sound] = np.sqrt(np.mean(inflated[sound] ** 2)) if sound.any() else np.nan
        return inflated

    def leave_cluster_out(self, residuals: Floats, clusters: Ints) -> Floats:
        """Give each unit's residual from the fit that leaves out its whole cluster."""
        root = np.sqrt(self.weights)
        out = residuals * root
        order = np.argsort(clusters, kind="stable")
        sizes = np.bincount(clusters)[clusters[order]]
        for size in np.unique(sizes):
            same = order[sizes == size].reshape(-1, size)
            n_batches = min(len(same), 1 + same.size * len(self.means) // _BATCH_CELLS)
            for batch in np.array_split(same, n_batches):
                rows = self._rows.take(batch.ravel()).to_array() - self._offset
                design = np.column_stack([np.ones(batch.size), rows @ self._whiten])
                design = (design * root[batch.ravel(), None]).reshape(*batch.shape, -1)
                axes, singular, _ = np.linalg.svd(design, full_matrices=False)
                hat = singular**2
                gain = np.where(hat < HIGH_LEVERAGE, hat / (1 - np.minimum(hat, HIGH_LEVERAGE)), 0)
                along = gain * np.einsum("gsr,gs->gr", axes, out[batch])
                out[batch] += np.einsum("gsr,gr->gs", axes, along)
        return out / root

    def _centred_dot(self, slopes: Floats) -> Floats:
        values = self._rows.dot(slopes)
        values -= self._offset @ slopes
        return values
