"""The one convex problem behind every relaxation. _solve/README.md gives its symbols."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Ints, Matrix

FINEST_PRECISION = 1e-13  # what doubles can reach


@dataclass(frozen=True)
class Convex:
    """Minimise ``cost * t + mass @ (curvature * y**2) / 2`` over ``0 <= y <= cap`` and ``t``, with

        |rows.T @ (mass * y) - base - t * slope| <= t * width.

    The multipliers of these K constraints are the prices. At the optimum,
    ``y = clip(rows @ prices / curvature, 0, cap)``.

    Attributes
    ----------
    rows : Matrix, shape (n, K)
    mass, cap : arrays, shape (n,)
        The masses of a whole problem sum to one.
    curvature : float or array, shape (n,)
        Positive: one value for all rows, or one for each.
    base, slope, width : arrays, shape (K,)
    cost : float
        -1 maximises ``t``, 1 minimises it, and 0 holds it at 1.
    magnitude : array, shape (K,)
        The typical size of each column, by which residuals are judged.
    precision : float
        The gap and residual at which to stop.
    start : array, shape (K,), optional
        The prices to start from. Screening sets it when the rows are only a core.
    hessian : array, shape (K, K), optional
        The dual's Hessian over the rows outside the core, which add ``hessian @ (prices - start)``
        to the sums.
    ridge : array, shape (K,), optional
        Softens the constraints. A column may pass its limit by any amount d, at a cost of
        ``d**2 / (2 * ridge)``. That adds ``ridge * prices`` to the sums.
    """

    rows: Matrix
    mass: Floats
    cap: Floats
    curvature: float | Floats
    base: Floats
    slope: Floats
    width: Floats
    cost: float
    magnitude: Floats
    precision: float
    start: Floats | None = None
    hessian: Floats | None = None
    ridge: Floats | None = None

    @cached_property
    def mean_mass(self) -> float:
        """The mass of each column's two inequalities, which puts them on a par with a row's."""
        return float(self.mass.mean())

    @cached_property
    def capacity(self) -> Floats:
        """The most that each row's ``mass * y`` can be."""
        return self.mass * self.cap

    def greatest_t(self, prices: Floats, scores: Floats) -> float:
        """Give the bound that prices and their scores put on ``t``, where `base` is zero."""
        demand = prices @ self.slope - np.abs(prices) @ self.width
        return float(self.capacity @ np.maximum(scores, 0) / demand) if demand > 0 else np.inf

    def curvature_of(self, rows: Ints) -> float | Floats:
        if isinstance(self.curvature, np.ndarray):
            return self.curvature[rows]
        return self.curvature

    def price_norm(self, prices: Floats) -> float:
        """Measure prices in a way that does not depend on the columns' units."""
        return float(np.abs(prices) @ self.magnitude)
