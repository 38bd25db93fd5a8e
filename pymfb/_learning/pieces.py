"""Simple functions of one covariate, from which richer ones are built by sums and products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymfb._base.matrix import Floats

# A knot needs this many rows on each side, or its piece would describe single units.
FEWEST_ROWS = 5


@dataclass(frozen=True)
class Piece:
    """A function of covariate number `column`, here called x.

    ======  ====================
    linear  ``x - knot``
    square  ``(x - knot) ** 2``
    hinge   ``max(x - knot, 0)``
    above   ``x > knot``
    below   ``x <= knot``
    ======  ====================
    """

    column: int
    shape: Literal["linear", "square", "hinge", "above", "below"]
    knot: float = 0.0

    def __call__(self, covariates: Floats) -> Floats:
        x = covariates[:, self.column] - self.knot
        if self.shape == "linear":
            return x
        if self.shape == "square":
            return x**2
        if self.shape == "hinge":
            return np.maximum(x, 0)
        return (x > 0 if self.shape == "above" else x <= 0).astype(np.float64)


type Product = tuple[Piece, ...]


def evaluate(products: Sequence[Product], covariates: Floats) -> Floats:
    """Give one column for each product of pieces."""
    out = np.ones((len(covariates), len(products)), order="F")
    for k, product in enumerate(products):
        for piece in product:
            out[:, k] *= piece(covariates)
    return out


def knots(values: Floats, most: int) -> list[float]:
    """Choose up to `most` observed values that cut a covariate into parts of like size."""
    ordered = np.sort(values)
    places = (np.arange(1, most + 1) * len(ordered)) // (most + 1)
    candidates = np.unique(ordered[places])
    # Where most rows share the greatest value, the cut belongs just below it.
    if candidates[-1] == ordered[-1] and ordered[0] < ordered[-1]:
        candidates = np.union1d(candidates, ordered[ordered < ordered[-1]][-1])
    below = np.searchsorted(ordered, candidates, side="right")
    return candidates[np.minimum(below, len(ordered) - below) >= FEWEST_ROWS].tolist()


def bends(covariates: Floats, column: int, n_knots: int) -> list[Piece]:
    """List a covariate's hinges and steps. One with two values has none."""
    values = covariates[:, column]
    distinct = np.unique(values)
    if len(distinct) <= 2:
        return []
    cuts = knots(values, n_knots)
    # A hinge at the least value is the covariate, and one at the last but one is a step.
    hinges = [Piece(column, "hinge", knot) for knot in cuts if distinct[0] < knot < distinct[-2]]
    return hinges + [Piece(column, "above", knot) for knot in cuts]
