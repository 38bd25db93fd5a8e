"""A logistic propensity score, and the overlap weights that follow from it.

With two arms a treated unit's overlap weight is 1 - e and a control's is e, for the propensity
score e (Li, Morgan and Zaslavsky 2018). With more, it is the reciprocal of its own arm's chance,
over the sum of all arms' reciprocals (Li and Li 2019).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._learning.logistic import log_odds

_TRACE = 1e-9  # of a penalty for each row. It keeps the fit finite where a level is in one arm.
_NEGLIGIBLE = 1e-6  # an overlap weight that only this trace keeps from zero


@dataclass(frozen=True)
class Propensity:
    """Each unit's `log_chances` of each arm, from a fit on `columns` with a ridge of 1 on each."""

    columns: Matrix
    arms: Ints
    weights: Floats
    log_chances: Floats

    @classmethod
    def fit(cls, basis: Matrix, arms: Ints, weights: Floats, ridge: Floats) -> Propensity:
        """Fit under sampling `weights`, with `ridge` on each standardised column's slope."""
        weights = weights / weights.mean()
        (mean,), (spread,) = basis.moments(weights[None] / len(weights))
        sd = np.where(spread > np.square(1e-14 * mean), np.sqrt(spread), np.inf)
        factor, k = 1 / (sd * np.sqrt(ridge + _TRACE * len(arms))), basis.n_dense
        dense = basis.dense - mean[:k]
        dense *= factor[:k]
        tail = None if basis.sparse is None else basis.sparse @ sparse.diags_array(factor[k:])
        columns = Matrix(dense, None if tail is None else sparse.csr_array(tail))
        inputs = dense if tail is None else columns.to_sparse()
        logits = log_odds(inputs, arms, 1, weights)
        return cls(columns, arms, weights, special.log_softmax(logits, axis=1))

    @property
    def score(self) -> Floats:
        """Each unit's chance of any arm but the last, which is the control."""
        return 1 - np.exp(self.log_chances[:, -1])

    @cached_property
    def _shares(self) -> Floats:
        """Each arm's share of the sum of the reciprocal chances."""
        return special.softmax(-self.log_chances, axis=1)

    @cached_property
    def overlap_weights(self) -> Floats:
        own = self._shares[np.arange(len(self.arms)), self.arms]
        return np.where(own > _NEGLIGIBLE, own, 0)

    def refitted(self, scores: Floats) -> Floats:
        """Give what estimating this model adds to the scores of a mean under its overlap weights.

        A unit moves the fit by its residual, and the fit moves every unit's weight.
        """
        others = range(1, self.log_chances.shape[1])
        moves = [scores * (self._shares[:, arm] - (self.arms == arm)) for arm in others]
        pull = np.concatenate([np.append(each.sum(), self.columns.total(each)) for each in moves])
        added = np.zeros(len(scores))
        for arm, step in zip(others, (self._inverse @ pull).reshape(len(others), -1), strict=True):
            residual = (self.arms == arm) - np.exp(self.log_chances[:, arm])
            added += self.weights * residual * (step[0] + self.columns.dot(step[1:]))
        return added

    @cached_property
    def _inverse(self) -> Floats:
        """The inverse of the information about each arm's intercept and slopes, but the first's."""
        chances = np.exp(self.log_chances).T[1:]

        def block(a: int, b: int) -> Floats:
            other = 1 - chances[a] if a == b else chances[b]
            weights = self.weights * chances[a] * other
            sums = self.columns.total(weights)[:, None]
            products = np.block([[weights.sum(), sums.T], [sums, self.columns.gram(weights)]])
            if a != b:
                return -products
            products[1:, 1:] += np.eye(len(sums))  # the ridge, which spares the intercept
            return products

        arms = range(len(chances))
        information = np.block([[block(a, b) for b in arms] for a in arms])
        scale = np.diag(information) ** -0.5
        unit = np.outer(scale, scale)
        return np.linalg.pinv(information * unit, 1e-13, hermitian=True) * unit
