"""The units of a curve, and their places along it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._study.basis import Basis
from pymfb._study.treatment import Treatment


@dataclass(frozen=True)
class CurveUnits:
    """All that a curve needs of n units.

    Attributes
    ----------
    along : str
        The name of the dose, or of the covariate along which an effect is sought.
    places : array, shape (n,)
        Its values.
    tol, penalty : array, shape (K,)
        The imbalance that a column of the basis may keep, in standard deviations; or if it has a
        penalty, what soft balance charges for it.
    treatment, estimand
        They are None for a dose, which has a single pool of units and is about all of them.
    clusters : array, shape (n,), or None
        Each unit's cluster of the column `groups`, numbered without gaps.
    """

    along: str
    places: Floats
    basis: Basis
    tol: Floats
    penalty: Floats
    outcomes: list[str]
    values: Floats
    weights: Floats
    weights_name: str | None
    groups: str | None
    clusters: Ints | None
    treatment: Treatment | None = None
    estimand: str | None = None

    @cached_property
    def pools(self) -> list[Mask]:
        """The units that are matched apart: each arm's, with the control's last."""
        if self.treatment is None:
            return [np.ones(len(self.places), dtype=bool)]
        return [self.treatment.members(arm) for arm in self.treatment.all_arms]

    @cached_property
    def population(self) -> Floats:
        """The weight of each unit among those that the curve is about."""
        if self.treatment is None or self.estimand is None:
            return self.weights
        return self.weights * np.isin(self.treatment.codes, self.treatment.group_of(self.estimand))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The columns' means and standard deviations. That of a constant is infinite."""
        (mean,), (variance,) = self.basis.matrix.moments(self.weights[None] / self.weights.sum())
        sd = np.sqrt(np.maximum(variance, 0))
        return mean, np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)

    def standardised(self, rows: Ints) -> Floats:
        mean, sd = self.moments
        return (self.basis.matrix.take(rows).to_array() - mean) / sd

    @cached_property
    def is_binary(self) -> list[bool]:
        return [bool(np.isin(column, (0, 1)).all()) for column in self.values.T]
