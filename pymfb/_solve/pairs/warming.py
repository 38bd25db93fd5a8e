"""Rough prices for a large pairwise program, and the pairs that will matter in it.

The simplex method spends most of its time on pairs that it later drops. Restarted Halpern
primal-dual steps (Lu and Yang 2024) cost one pass over the pairs each, and go first. Nothing rests
on their accuracy, since any prices give a valid bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Floats
from pymfb._solve.pairs.neighbours import Edges, check_time, ranks
from pymfb._solve.pairs.pairwise import Pairwise

_STEP = 0.95  # of the longest that is stable
# These values are empirical, and bear only on speed.
_ROUNDS, _RESTARTS = 40, 2  # the most rounds of adding pairs, and the runs of steps in each
_FEWEST_STEPS, _MOST_STEPS = 15, 150  # in a run. Long ones are wasted while many pairs are lacking.
_GROWTH = 1.7  # of the dual steps, while the prices are too low to meet the limits
_RIDGE = 0.02  # in the prices' metric, since columns may be collinear
_INNER_STEPS, _INNER_PULL = 12, 0.2  # of the prices' inner solve, and its pull to their last values
_SPARE_PAIRS = 2  # that a focal unit keeps although they are unused
_BEYOND = 0.05  # the highest reduced cost of a new pair, in typical distances


class FlowIterate(NamedTuple):
    flows: Floats
    counts: Floats
    duals: Floats
    prices: Floats


def warm_up(problem: Pairwise, limits: tuple[Floats, Floats]) -> tuple[Edges, Floats, float]:
    """Give the pairs to start from, the prices, and the best bound that was proved on the way."""
    edges = problem.nearest()
    n = problem.n_focal
    n_units = len(problem.cap)
    flows = np.zeros(len(edges.focal))
    counts, duals = np.zeros((2, n_units))
    prices = np.zeros(len(limits[0]))
    bound = -np.inf
    steps = _FEWEST_STEPS
    weight = min(float(edges.distance.mean()), 1) + 1e-6
    beyond = _BEYOND * weight
    for _ in range(_ROUNDS):
        method = _FirstOrder(problem, edges, limits)
        at = FlowIterate(flows, counts[method.units], duals[method.units], prices)
        for _ in range(_RESTARTS):
            at = method.run(at, weight, steps)
        prices, counts[method.units] = at.prices, at.counts
        duals = problem.rows.dot(prices) / problem.degrees
        duals[method.units] = np.minimum(duals[method.units], at.duals)
        proof = problem.prove(duals, prices, limits, beyond)
        value = at.flows @ edges.distance
        bound = max(bound, proof.bound)

        order = np.lexsort((problem.reduced(edges, duals), -at.flows, edges.focal))
        is_near = ranks(edges.focal[order]) < problem.degree + _SPARE_PAIRS
        kept = order[is_near | (at.flows[order] > 1e-3)]
        edges, flows = edges.take(kept), at.flows[kept]
        is_met = np.abs(method.lacking(at.flows, at.counts)).sum() < 0.002 * flows.sum()
        if is_met and 0.995 * value - 1e-9 <= bound <= 1.05 * value + 1e-9:
            break

        # A bound far below the value says that many pairs are lacking, so long runs are wasted.
        new = [proof.edges]
        if proof.bound < 0.98 * value:
            new.append(problem.cheapest_back(duals, beyond))
        steps = 2 * steps if proof.bound > 0.9 * value else steps // 2
        steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
        if proof.bound > value:
            weight *= _GROWTH
        added = Edges.joined(new).without(edges)
        # A unit that is new to the program starts at the dual that just pays for its best pair.
        fresh = added.take(~np.isin(n + added.pool, method.units))
        np.minimum.at(duals, n + fresh.pool, fresh.distance - duals[fresh.focal])
        edges, flows = Edges.joined([edges, added]), np.pad(flows, (0, len(added.focal)))
    return edges, prices, bound


class _FirstOrder:
    """The program of `Master` on fixed pairs, and on the `units` that have any."""

    def __init__(self, problem: Pairwise, edges: Edges, limits: tuple[Floats, Floats]) -> None:
        self.units, self.by_edge = edges.incidence(problem.n_focal)
        self.distance = edges.distance
        self.limits = limits
        self.monitor = problem.space.monitor
        self.rows, self.cap = problem.rows.take(self.units), problem.cap[self.units]
        self.degree = 1.0 * problem.degrees[self.units]
        n = len(self.units)
        self.by_unit = sparse.csr_array(self.by_edge.T)
        # Each step is one over the sum of its row or column (Pock and Chambolle 2011).
        self.count_step = 1 / (self.degree + 1)
        self.dual_step = 1 / (self.by_edge.sum(axis=0) + self.degree)
        gram = self.rows.gram(np.ones(n))
        diagonal = np.maximum(np.diag(gram), n * problem.program.magnitude**2)
        self.metric = gram + np.diag(_RIDGE * diagonal)
        self.pull = _INNER_PULL * diagonal
        self.inverse = np.linalg.inv(self.metric + np.diag(self.pull))

    def run(self, start: FlowIterate, weight: float, steps: int) -> FlowIterate:
        """Reflect through each step, and lean back towards the start by less and less."""
        check_time(self.monitor)
        self._aim = np.clip(self.rows.total(start.counts), *self.limits)
        at = step = start
        for k in range(steps):
            step = self._step(at, weight)
            parts = zip(at, step, start, strict=True)
            at = FlowIterate(*(((k + 1) * (2 * b - a) + c) / (k + 2) for a, b, c in parts))
        return step

    def lacking(self, flows: Floats, counts: Floats) -> Floats:
        return self.degree * counts - self.by_unit @ flows

    def _step(self, at: FlowIterate, weight: float) -> FlowIterate:
        down, up = _STEP / weight, _STEP * weight
        flows = np.clip(at.flows - down / 2 * (self.distance - self.by_edge @ at.duals), 0, 1)
        margin = self.degree * at.duals - self.rows.dot(at.prices)
        counts = np.clip(at.counts - down * self.count_step * margin, 0, self.cap)
        ahead = 2 * counts - at.counts
        duals = at.duals + up * self.dual_step * self.lacking(2 * flows - at.flows, ahead)
        return FlowIterate(
            flows, counts, duals, self._prices(at.prices, self.rows.total(ahead), up)
        )

    def _prices(self, prices: Floats, sums: Floats, up: float) -> Floats:
        """Step in the metric of the columns' Gram matrix, by the alternating direction method."""
        right = self.metric @ prices - up * sums
        for _ in range(_INNER_STEPS):
            free = self.inverse @ (right + self.pull * prices + up * self._aim)
            wanted = self.pull * free / up - self._aim
            self._aim = np.minimum(np.maximum(-wanted, self.limits[0]), self.limits[1])
            prices = up * (wanted + self._aim) / self.pull
        return prices
