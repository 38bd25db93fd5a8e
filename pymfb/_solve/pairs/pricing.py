"""Column generation: add the pairs that the prices call for, and prove what the prices prove."""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Floats, Ints
from pymfb._solve.pairs.master import Master, Optimum
from pymfb._solve.pairs.neighbours import Edges
from pymfb._solve.pairs.pairwise import Pairwise
from pymfb._solve.pairs.warming import warm_up
from pymfb._solve.program import Cut

# These values are empirical, and bear only on speed.
_MOST_ROUNDS = 60  # of adding pairs: a backstop, in case each round gains almost nothing
_MANY_PAIRS = 600  # from which a first-order method goes first
_NEAR_ENOUGH = 1e-3  # the relative gap to the bound at which generation stops
_PENALTY, _PENALTY_GROWTH, _PENALTY_RISES = 5.0, 20, 3  # in typical distances, for a broken limit


@dataclass(frozen=True)
class Priced:
    """An optimum over all pairs, a bound, and what it would cost to change each count by one."""

    optimum: Optimum
    bound: float
    duals: Floats
    cost_of_change: Floats


class Pricing:
    """Solve the linear relaxation of a `Pairwise` program, keeping the pairs from call to call."""

    def __init__(self, problem: Pairwise) -> None:
        self.problem, space = problem, problem.space
        self.master = Master(problem)
        spread = np.sqrt(2 * max(space.pool.points.var(axis=0).sum(), 1e-6))
        self._set_penalty(_PENALTY * spread)

    def solve(self, low: Floats, high: Floats) -> tuple[Priced, Cut | None]:
        """Solve within limits. If they cannot be met, also give the cut that the prices make."""
        bound = -np.inf if len(self.master.edges.focal) else self._start(low, high)
        self.master.fix_counts(None)
        self.master.set_limits(low, high)
        for rise in range(_PENALTY_RISES + 1):
            priced = self._generate(low, high, bound)
            if not priced.optimum.is_strained:
                return priced, None
            cut = self._cut(priced)
            if cut.excludes(low, high) or rise == _PENALTY_RISES:
                break
            self._set_penalty(_PENALTY_GROWTH * self._penalty)
        return priced, cut

    def pairs_for(self, counts: Ints, last: Optimum) -> Edges | None:
        """Find the closest pairs that use whole counts, if the calipers allow any."""
        master, used = self.master, counts > 0
        master.set_limits(*np.outer([-np.inf, np.inf], np.ones(len(master.unit))))
        master.fix_counts(counts, moved=np.abs(counts - last.counts) > 1e-7)
        # No path through the pairs costs more, so a unit lacks a pair only if it must.
        master.set_penalty(self._penalty * max(1, min(self.problem.n_focal, 1000)))
        optimum = master.solve()
        for _ in range(_MOST_ROUNDS):
            edges = self.problem.cheapest(np.where(used, optimum.duals, -np.inf), beyond=-1e-6)
            if not master.add_edges(edges):
                break
            optimum = master.solve(after_new_edges=True)
        master.set_penalty(self._penalty)
        is_whole = np.abs(optimum.flows - np.rint(optimum.flows)).max(initial=0) < 1e-6
        if optimum.is_strained or not is_whole:
            return None
        return master.edges.take(np.flatnonzero(optimum.flows > 0.5))

    def _start(self, low: Floats, high: Floats) -> float:
        """Give the master its first pairs. A large one also gets a first bound."""
        problem = self.problem
        if problem.n_focal * problem.degree <= _MANY_PAIRS:
            self.master.add_edges(problem.nearest())
            return -np.inf
        edges, prices, bound = warm_up(problem, (low, high))
        self.master.add_edges(edges)
        dearest = float(np.abs(prices * self.master.unit).max())
        self._set_penalty(np.clip(_PENALTY * dearest, self._penalty, 1000 * self._penalty))
        return bound

    def _generate(self, low: Floats, high: Floats, bound: float) -> Priced:
        problem, optimum = self.problem, self.master.solve()
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            # A unit is worth what the limits pay for it, or less if it is used to the full.
            duals = np.fmin(optimum.duals, problem.rows.dot(optimum.prices) / problem.degrees)
            proof = problem.prove(duals, optimum.prices, (low, high))
            # A bound from other prices says nothing of how good a cut these would make.
            bound = proof.bound if optimum.is_strained else max(bound, proof.bound)
            if optimum.value - bound <= _NEAR_ENOUGH * optimum.value + 1e-9 or not rounds_left:
                break
            gainful = proof.edges.take(problem.reduced(proof.edges, duals) < -1e-7)
            if not self.master.add_edges(gainful):
                break
            optimum = self.master.solve(after_new_edges=True)
        return Priced(optimum, bound, duals, self._cost_of_change(optimum, duals, proof.margin))

    def _cost_of_change(self, optimum: Optimum, duals: Floats, margin: Floats) -> Floats:
        """Estimate it by the unit's margin if it is used, and else by its cheapest pair."""
        edges, cost = self.master.edges, np.full(len(duals), self._penalty)
        reduced = np.maximum(self.problem.reduced(edges, duals), 0)
        for end in (edges.focal, self.problem.n_focal + edges.pool):
            np.minimum.at(cost, end, reduced)
        return np.where(optimum.counts > 1e-6, np.abs(margin), cost)

    def _cut(self, priced: Priced) -> Cut:
        """Bound what any allowed pairs can supply at these prices, whatever their distances."""
        problem, prices = self.problem, priced.optimum.prices
        worth, duals = problem.rows.dot(prices), priced.duals[problem.n_focal :]
        gains = np.append(problem.space.dearest_partners(duals, problem.degree), -duals) + worth
        return Cut(prices, float(problem.cap @ np.maximum(gains, 0)))

    def _set_penalty(self, penalty: float) -> None:
        self._penalty = penalty
        self.master.set_penalty(penalty)
