"""The program with one variable for each pair, and the bound that any prices give for it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Floats, Matrix
from pymfb._solve.pairs.neighbours import Edges, Space, ranks
from pymfb._solve.program import Program

_SPARE_PAIRS = 5  # that a focal unit gains in a round, beyond the number that it needs (empirical)
_PAIRS_BACK = 3  # that a pool unit gains


@dataclass(frozen=True)
class Proof:
    """The cheapest pairs at some prices, each unit's cost of one more count, and the bound."""

    edges: Edges
    margin: Floats
    bound: float


class Pairwise:
    """A `Program` whose rows are single units, in which each matched focal unit has `degree` pairs.

    The program's rows are the pool's, after the focal units' if these are chosen too. Here units
    are always numbered with the focal ones first, of which `n_fixed` are not chosen but all kept.
    `proved` lists the bounds proved so far, each for the limits that it was given.
    """

    def __init__(self, program: Program, space: Space, degree: int, seed: int) -> None:
        self.program, self.space, self.degree = program, space, degree
        self.rng = np.random.default_rng(seed)
        self.n_focal, n_pool = len(space.focal.strata), len(space.pool.strata)
        self.n_fixed = self.n_focal + n_pool - len(program.rows)
        self.rows = _with_zero_rows(program.rows, self.n_fixed)
        self.cap = np.append(np.ones(self.n_fixed, dtype=np.int64), program.cap)
        self.degrees = np.repeat([degree, 1], [self.n_focal, n_pool])
        self.proved: list[tuple[tuple[Floats, Floats], float]] = []

    def nearest(self) -> Edges:
        is_focal = np.arange(len(self.cap)) < self.n_focal
        return self.cheapest(np.where(is_focal, np.inf, 0))

    def cheapest(self, duals: Floats, beyond: float = 0) -> Edges:
        """Find each focal unit's pairs of least reduced cost, up to `beyond`."""
        n = self.n_focal
        return self.space.cheapest(
            duals[:n] + beyond, duals[n:], self.degree + _SPARE_PAIRS, self.rng
        )

    def cheapest_back(self, duals: Floats, beyond: float) -> Edges:
        """Do the same for each pool unit."""
        n, space = self.n_focal, self.space
        swapped = replace(space, focal=space.pool, pool=space.focal)
        edges = swapped.cheapest(duals[n:] + beyond, duals[:n], _PAIRS_BACK, self.rng)
        return Edges(edges.pool, edges.focal, edges.distance)

    def reduced(self, edges: Edges, duals: Floats) -> Floats:
        return edges.distance - duals[edges.focal] - duals[self.n_focal + edges.pool]

    def prove(
        self, duals: Floats, prices: Floats, limits: tuple[Floats, Floats], beyond: float = 0
    ) -> Proof:
        """Bound the total distance of any pairs within the limits. See the package's docstring."""
        edges, n = self.cheapest(duals, beyond), self.n_focal
        best = edges.take(ranks(edges.focal) < self.degree)
        margin = self.degrees * duals - self.rows.dot(prices)
        margin[:n] += np.bincount(best.focal, np.minimum(self.reduced(best, duals), 0), n)
        demand = np.minimum(prices * limits[0], prices * limits[1]).sum()
        bound = float(demand + self.cap @ np.minimum(margin, 0))
        self.proved.append((limits, bound))
        return Proof(edges, margin, bound)

    def best_bound(self, limits: tuple[Floats, Floats]) -> float:
        """Give the best bound that has been proved for these limits."""
        return max([0.0, *(bound for own, bound in self.proved if np.array_equal(own, limits))])


def _with_zero_rows(rows: Matrix, n: int) -> Matrix:
    if not n:
        return rows
    dense, tail = np.vstack([np.zeros((n, rows.n_dense)), rows.dense]), rows.sparse
    if tail is not None:
        tail = sparse.csr_array(sparse.vstack([sparse.csr_array((n, tail.shape[1])), tail]))
    return Matrix(dense, tail)
