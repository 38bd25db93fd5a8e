"""Weighted least squares of outcomes on the basis, within one arm.

The rows may come in blocks. Each block's `Centred` rows give `Products`, which add up. Their sum
gives the `Plane`, and with that each block has its own part of the `ArmFit`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask, Matrix

_HIGH_LEVERAGE = 0.99  # Beyond this a fit passes through a unit, and leaves it no residual.
_RANK_CUTOFF = 1e-11  # A direction with less of the largest variance is round-off.
_BATCH_CELLS = 2_000_000  # of the clusters that are left out at once: 16 MB


@dataclass(frozen=True)
class Products:
    """The weighted means of K columns and m outcomes in `n` units, and their sums of products.

    The weights sum to `mass`, and their squares to `squares`.
    """

    n: int
    mass: float
    squares: float
    means: Floats
    outcomes: Floats
    gram: Floats
    cross: Floats

    def __add__(self, other: Products) -> Products:
        mass = self.mass + other.mass
        share, apart = other.mass / mass, self.mass * other.mass / mass
        gap, outcome_gap = other.means - self.means, other.outcomes - self.outcomes
        return Products(
            self.n + other.n,
            mass,
            self.squares + other.squares,
            self.means + share * gap,
            self.outcomes + share * outcome_gap,
            self.gram + other.gram + apart * np.outer(gap, gap),
            self.cross + other.cross + apart * np.outer(gap, outcome_gap),
        )


@dataclass(frozen=True)
class Plane:
    """What a fit knows of the basis: its means, and a root of its penalised covariance's inverse.

    Collinear columns are handled by a pseudo-inverse in standardised units, so no result depends on
    a reference level or on a column's scale.
    """

    means: Floats
    whiten: Floats
    n_parameters: int

    @classmethod
    def of(cls, products: Products, sd: Floats, penalty: Floats) -> Plane:
        """Shrink each standardised slope as `penalty` would in an unweighted fit of this size."""
        ridge = penalty * products.squares / products.mass**2
        per_sd = 1 / np.where(sd > 0, sd, np.inf)
        correlation = products.gram / products.mass * np.outer(per_sd, per_sd)
        variances, axes = np.linalg.eigh(correlation + np.diag(ridge))
        kept = variances > _RANK_CUTOFF * variances.max(initial=1e-3)
        shrunk = ridge @ np.square(axes[:, kept]) @ (1 / variances[kept])
        whiten = per_sd[:, None] * axes[:, kept] / np.sqrt(variances[kept])
        return cls(products.means, whiten, 1 + round(kept.sum() - shrunk))

    @cached_property
    def inverse(self) -> Floats:
        return self.whiten @ self.whiten.T

    def slopes(self, products: Products) -> Floats:
        """Give a column of slopes for each outcome."""
        return self.inverse @ products.cross / products.mass


class Centred:
    """The `units` of positive weight, with their `rows` of the basis less its `means`.

    Only dense columns can be centred, and the `offset` makes up for the others.
    """

    def __init__(self, basis: Matrix, weights: Floats) -> None:
        self.units = np.flatnonzero(weights > 0)
        self.weights = weights[self.units]
        self.mass = float(self.weights.sum())
        shares = self.weights / self.mass
        self.rows, self.means = basis.centred(self.units, shares)
        self.offset = self.rows.total(shares)
        self._leverage: tuple[Plane, Floats] | None = None

    def products(self, outcomes: Floats | None = None) -> Products:
        """Take outcomes with a row for every unit, of which only those with weight are read."""
        m = 0 if outcomes is None else outcomes.shape[1]
        means, cross = np.empty(m), np.empty((len(self.means), m))
        for k, column in enumerate(() if outcomes is None else outcomes.T):
            y = column[self.units]
            means[k] = self.weights @ y / self.mass
            cross[:, k] = self.rows.total(self.weights * (y - means[k]))
        squares = float(self.weights @ self.weights)
        return Products(len(self.units), self.mass, squares, self.means, means, self._gram, cross)

    @cached_property
    def _gram(self) -> Floats:
        return self.rows.gram(self.weights) - self.mass * np.outer(self.offset, self.offset)

    def leverage(self, plane: Plane) -> Floats:
        """Give each unit's leverage in a fit whose weights sum to one. The last is remembered."""
        if self._leverage is None or self._leverage[0] is not plane:
            distance = self.rows.quadratic(plane.inverse)
            if self.rows.sparse is not None or plane.means is not self.means:
                offset = self.offset + (plane.means - self.means)
                pull = plane.inverse @ offset
                distance += offset @ pull - 2 * self.rows.dot(pull)
            self._leverage = plane, self.weights * (1 + distance)
        return self._leverage[1]


class ArmFit:
    """Some units' part in a fit on an intercept and the basis, whose weights sum to one."""

    def __init__(self, centred: Centred, plane: Plane) -> None:
        self._centred, self._plane = centred, plane
        self.units, self.weights = centred.units, centred.weights
        self.means, self.n_parameters = plane.means, plane.n_parameters
        self._offset = centred.offset + (plane.means - centred.means)

    @classmethod
    def of(cls, basis: Matrix, sd: Floats, weights: Floats, penalty: Floats) -> ArmFit:
        """Fit to the units of positive weight. A `penalty` makes it a ridge regression."""
        centred = Centred(basis, weights)
        return cls(centred, Plane.of(centred.products(), sd, penalty))

    def regress(self, y: Floats) -> tuple[Floats, Floats]:
        """Give the slopes and the residuals of `y`, if these `units` are all that are fitted."""
        mean = float(self.weights @ y)
        slopes = self._plane.inverse @ self._centred.rows.total(self.weights * (y - mean))
        return slopes, self.residuals(y, mean, slopes)

    def residuals(self, y: Floats, mean: float, slopes: Floats) -> Floats:
        left = y - mean
        left -= self._centred_dot(slopes)
        return left

    def weights_at(self, means: Floats) -> Floats:
        """Give the weights by which the fit's prediction at `means` is linear in the outcomes."""
        return self.weights * (1 + self._centred_dot(self._plane.inverse @ (means - self.means)))

    def slope_weights(self, column: int) -> Floats:
        """Give the weights by which one slope is linear in the outcomes."""
        return self.weights * self._centred_dot(self._plane.inverse[column])

    @property
    def leverage(self) -> Floats:
        return self._centred.leverage(self._plane)

    @property
    def is_sound(self) -> Mask:
        """Mark the units that the fit does not pass through."""
        return self.leverage < _HIGH_LEVERAGE

    def inflate(self, residuals: Floats, power: float, typical: float | None = None) -> Floats:
        """Divide residuals by ``(1 - leverage) ** power``.

        A unit that the fit passes through, such as the only one of its level, has no residual to
        speak of. It takes the `typical` one, or else these others' root mean square.
        """
        if not power:
            return residuals
        sound = self.is_sound
        inflated = np.subtract(1, self.leverage, out=np.ones(len(sound)), where=sound)
        inflated **= power
        np.divide(residuals, inflated, out=inflated)
        if not sound.all():
            if typical is None:
                typical = np.sqrt(np.mean(inflated[sound] ** 2)) if sound.any() else np.nan
            inflated[~sound] = typical
        return inflated

    def design(self, among: Ints) -> Floats:
        """Give some units' rows, times their root weights. Those of all units are orthonormal."""
        rows = self._centred.rows.take(among).to_array() - self._offset
        design = np.column_stack([np.ones(len(among)), rows @ self._plane.whiten])
        return design * np.sqrt(self.weights[among, None])

    def leave_cluster_out(self, residuals: Floats, clusters: Ints, among: Ints) -> Floats:
        """Give the units `among` these their residuals from the fit without their whole cluster."""
        root = np.sqrt(self.weights)
        out = residuals * root
        for batch in by_size(clusters, among, len(self.means)):
            design = self.design(batch.ravel()).reshape(*batch.shape, -1)
            out[batch] = left_out(design, out[batch][..., None])[..., 0]
        return out / root

    def _centred_dot(self, slopes: Floats) -> Floats:
        values = self._centred.rows.dot(slopes)
        values -= self._offset @ slopes
        return values


def by_size(clusters: Ints, among: Ints, width: int) -> Iterator[Ints]:
    """Give some units in batches, each with a row for each of several clusters of one size."""
    order = among[np.argsort(clusters[among], kind="stable")]
    sizes = np.bincount(clusters[among])[clusters[order]]
    for size in np.unique(sizes):
        same = order[sizes == size].reshape(-1, size)
        yield from np.array_split(same, min(len(same), 1 + same.size * width // _BATCH_CELLS))


def left_out(design: Floats, residuals: Floats) -> Floats:
    """Give the residuals that each cluster would have if the fit had left it out.

    Both arrays run by cluster, then by unit, and hold the units' root weights as a factor.
    """
    axes, singular, _ = np.linalg.svd(design, full_matrices=False)
    leverage = np.where(singular**2 < _HIGH_LEVERAGE, singular**2, 0)
    along = (leverage / (1 - leverage))[..., None] * (axes.transpose(0, 2, 1) @ residuals)
    return residuals + axes @ along
