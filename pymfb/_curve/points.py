"""One point of a curve: its matches, and the regressions that remove the bend within its window.

In each pool the outcome is fitted to the basis and to a quadratic in the distance from the point,
under the match's weights. The fit is read at the point, for the population's means there. A slope
takes a cubic, since a quadratic's would be biased by the third derivative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._curve.matches import DEGREE, LocalMatch, Near, goal_of
from pymfb._curve.units import CurveUnits
from pymfb._curve.windows import Window
from pymfb._learning.regression import ArmFit, Centred, Plane, Products

_DISTANCE = -DEGREE  # the place of the distance among the columns


@dataclass(frozen=True)
class PoolFit:
    """One pool's balance, and its fits for the level and the slope. A fit may be impossible."""

    match: LocalMatch
    total: float
    before: Floats
    after: Floats
    products: Products
    planes: tuple[Plane | None, Plane | None]
    effective_clusters: float
    nearest: float  # of the units to the point, in bandwidths

    @classmethod
    def of(cls, units: CurveUnits, near: Near, goal: Floats, match: LocalMatch) -> PoolFit:
        counts = match.counts(near)
        total = float(counts @ near.sampled)
        centred = Centred(Matrix(near.columns), counts * near.sampled / total)
        products = centred.products(units.values[near.rows])
        n_powers = len(np.unique(units.places[near.rows[counts > 0]])) - 1

        def plane(degree: int) -> Plane | None:
            is_fitted = np.append(
                np.ones(len(units.tol)), np.arange(DEGREE) < min(degree, n_powers)
            )
            found = Plane.of(
                products, is_fitted.astype(np.float64), np.pad(units.penalty, (0, DEGREE))
            )
            return found if products.n > found.n_parameters else None

        planes = plane(2), plane(3) if n_powers and units.treatment is None else None
        gaps = [near.gaps(own, goal)[:-1] for own in (near.kernel, counts)]
        clusters = near.rows if units.clusters is None else units.clusters[near.rows]
        shares = np.bincount(clusters, counts * near.sampled / total)
        n_clusters = 1 / float(shares @ shares)
        nearest = float(np.abs(near.columns[:, _DISTANCE]).min())
        return cls(match, total, gaps[0], gaps[1], products, planes, n_clusters, nearest)

    @property
    def effective_size(self) -> float:
        return 1 / self.products.squares


@dataclass(frozen=True)
class CurvePoint:
    """The `matches` of each pool in one window. If it has none, `lacks` says why."""

    window: Window
    matches: list[LocalMatch]
    lacks: str = ""


class PointFit:
    """A point's figures, by pool and outcome: first the levels, and then the slopes."""

    def __init__(self, units: CurveUnits, point: CurvePoint) -> None:
        self.units, self.window, self.pools = units, point.window, []
        goal = goal_of(units, point.window) if point.matches else None
        for pool, match in zip(units.pools, point.matches, strict=False):
            assert goal is not None
            near = Near.of(units, point.window, np.flatnonzero(pool))
            self.pools.append(PoolFit.of(units, near, goal, match))

    @cached_property
    def _population(self) -> tuple[Floats, Floats]:
        """Give the inverse moments of the population's distances, and the basis's fit on those.

        For a dose that fit is a constant. Along a covariate it is a local quadratic.
        """
        units = self.units
        if units.treatment is None:
            return np.array([[1 / units.population.sum()]]), np.zeros((1, len(units.tol)))
        near = Near.of(units, self.window, np.flatnonzero(units.population))
        n_values = len(np.unique(units.places[near.rows]))
        powers = _powers(near, min(3, n_values))
        weighted = powers.T * (near.kernel * near.sampled)
        inverse = np.linalg.pinv(weighted @ powers).astype(np.float64)
        return inverse, inverse @ weighted @ near.columns[:, :_DISTANCE]

    @property
    def _at(self) -> Floats:
        return np.pad(self._population[1][0], (0, DEGREE))

    @cached_property
    def values(self) -> Floats:
        values = np.full((2, len(self.units.pools), len(self.units.outcomes)), np.nan)
        for k, pool in enumerate(self.pools):
            level, slope = pool.planes
            if level:
                shift = (self._at - level.means) @ level.slopes(pool.products)
                values[0, k] = pool.products.outcomes + shift
            if slope:
                values[1, k] = slope.slopes(pool.products)[_DISTANCE] / self.window.bandwidth
        return values

    def scores(self, block: Ints, standardised: Floats) -> Floats:
        """Give the scores of a block of rows, which holds whole clusters, beside its basis."""
        units = self.units
        scores = np.zeros((*self.values.shape, len(block)))
        for k, pool in enumerate(self.pools):
            near = Near.of(units, self.window, block[units.pools[k][block]])
            weights = pool.match.counts(near) * near.sampled / pool.total
            centred = Centred(Matrix(near.columns), weights) if weights.any() else None
            for figure, plane in enumerate(pool.planes):
                if plane and centred:
                    rows = near.rows[centred.units]
                    own = self._of_residuals(ArmFit(centred, plane), pool, figure, rows)
                    scores[figure, k][:, np.searchsorted(block, rows)] = own
            if level := pool.planes[0]:
                slopes = level.slopes(pool.products)[:_DISTANCE]
                scores[0, k] += self._of_population(block, standardised, slopes)
        return scores

    def _of_residuals(self, fit: ArmFit, pool: PoolFit, figure: int, rows: Ints) -> Floats:
        """Weigh each residual, as it would be if the fit had left out its unit or cluster."""
        plane, clusters = pool.planes[figure], self.units.clusters
        assert plane
        if figure:
            influence = fit.slope_weights(_DISTANCE) / self.window.bandwidth
        else:
            influence = fit.weights_at(self._at)
        scores = []
        each = self.units.values[rows].T, pool.products.outcomes, plane.slopes(pool.products).T
        for y, mean, slopes in zip(*each, strict=True):
            residuals = fit.residuals(y, mean, slopes)
            if clusters is None:
                residuals = fit.inflate(residuals, 1.0)
            else:
                residuals = fit.leave_cluster_out(residuals, clusters[rows], np.arange(len(rows)))
            scores.append(influence * residuals)
        return np.array(scores)

    def _of_population(self, block: Ints, standardised: Floats, slopes: Floats) -> Floats:
        """Give the error that comes from having sampled the population's covariates."""
        units, (inverse, fit) = self.units, self._population
        weights, fitted = units.population[block], standardised @ slopes
        if units.treatment is None:
            return (weights * inverse[0, 0]) * fitted.T
        places = units.places[block]
        powers = np.vander(self.window.distances(places), len(inverse), increasing=True)
        shares = weights * self.window.kernel(places) * (powers @ inverse[0])
        return shares * (fitted - powers @ (fit @ slopes)).T


def _powers(near: Near, n: int) -> Floats:
    return np.vander(near.columns[:, _DISTANCE], n, increasing=True)
