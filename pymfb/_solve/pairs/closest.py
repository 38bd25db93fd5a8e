"""The whole pairs of least total distance that meet a program, and a bound on that total."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Ints
from pymfb._solve.highs import minimise
from pymfb._solve.pairs.neighbours import Edges, check_time
from pymfb._solve.pairs.pairwise import Pairwise
from pymfb._solve.pairs.pricing import Priced, Pricing
from pymfb._solve.pairs.transport import hasty_pairs
from pymfb._solve.program import Cut
from pymfb._solve.relaxed.relaxation import Spread
from pymfb._solve.whole.attempts import make_whole

# These values are empirical. They trade time against the gap that may be left.
_ALL_PAIRS, _ALL_NODES = 1_500, 20_000  # so few pairs are all given to branch and bound
_CLOSING_PAIRS, _CLOSING_NODES = 1_500, 1_000  # likewise, of those that the prices leave open
_MOST_TO_CLOSE = 200  # pairs in a match for which that is tried
_GOOD_GAP = 0.0075  # the relative gap to the bound at which the search stops
_MARGINS = (0, 1, 3)  # how far inside the limits to round from, in typical rows
_SWAPS = 400  # the most that one repair makes, and the cheap units whose costs set its scale
_MOST_FRACTIONS = 25  # among the counts, for branch and bound to round them
_CORE_PAIRS, _CORE_NODES = 700, 100  # further pairs for a short branch and bound, and its length
_MOST_FOR_CORE = 1_000  # pairs in a match whose gap is worth that
_EXACT_STRIDES = 3  # sizes that are tried one by one, before the stride starts to double


@dataclass(frozen=True)
class Paired:
    """Pairs at one size, or None if none were found. `size_bound` is 0 if none exist.

    `is_cut_short` says that the time ran out before they were proved the closest.
    """

    edges: Edges | None
    size: int
    size_bound: int
    distance_bound: float
    is_cut_short: bool = False


class Closest:
    """The search for pairs at each size, and the sizes that it has ruled out."""

    def __init__(self, problem: Pairwise) -> None:
        self.problem = problem
        self.program = problem.program
        self.monitor = problem.space.monitor
        self.pricing = Pricing(problem)
        self._cuts: list[Cut] = []
        self._impossible: set[int] = set()
        self._in_hand: list[Edges | None] = []  # What has been found at the size being tried.

    def largest(self, most: int, least: int, known: Ints | None) -> Paired:
        """Go down from the size `most` until pairs are found. Any `known` counts meet it."""
        size, failures = self._open_size(most, least), 0
        while size:
            edges, bound = self._in_time(size, known if size == most else None)
            if edges is not None:
                is_cut_short = self.monitor.expired and bound < _total(edges)
                return Paired(edges, size, self._open_size(most, size), bound, is_cut_short)
            if self._open_size(size, size):
                failures += 1
            stride = 2 ** max(failures - _EXACT_STRIDES, 0)
            size = self._open_size(max(size - stride, size // 2), least)
        return Paired(None, 0, self._open_size(most, least), 0)

    def _open_size(self, most: int, least: int) -> int:
        """Find the largest size in a range that is not proved impossible, or 0."""
        for size in range(most, least - 1, -1):
            low, high = self.program.limits(size)
            is_cut = (low > high).any() or any(cut.excludes(low, high) for cut in self._cuts)
            if not is_cut and size not in self._impossible:
                return size
        return 0

    def _in_time(self, size: int, known: Ints | None) -> tuple[Edges | None, float]:
        """Search one size. If the time runs out, settle for the best pairs and bound so far."""
        problem, self._in_hand = self.problem, []
        try:
            edges, bound = self._at(size, known)
            if edges is None and self._open_size(size, size):
                check_time(self.monitor)
        except SolverError:
            if not self.monitor.expired:
                raise
            if known is not None:
                counts, n = np.append(problem.cap[: problem.n_fixed], known), problem.n_focal
                focal = np.flatnonzero(counts[:n])
                self._in_hand.append(hasty_pairs(problem.space, focal, counts[n:], problem.degree))
            edges = min(self._in_hand, key=_total, default=None)
            if edges is None:
                raise
            bound = min(problem.best_bound(self.program.limits(size)), _total(edges))
        return edges, bound

    def _at(self, size: int, known: Ints | None) -> tuple[Edges | None, float]:
        if self._everything is not None:
            edges, is_complete = self._branch(size, self._everything, _ALL_NODES, gap=0)
            if is_complete and edges is not None:
                return edges, _total(edges)
            if is_complete and known is None:
                self._impossible.add(size)
                return None, 0
            self._in_hand.append(edges)
        low, high = self.program.limits(size)
        first, cut = self.pricing.solve(low, high)
        if cut is not None:
            self._cuts.append(cut)
            if known is None:
                return None, 0
        bound, best = max(first.bound, 0), None
        for edges in self._candidates(size, first, known):
            if _total(edges) < _total(best):
                best = edges
                self._in_hand.append(best)
            if _total(best) <= (1 + _GOOD_GAP) * bound + 1e-9:
                break
        if best is None or _total(best) <= bound * (1 + 1e-9) or len(best.focal) > _MOST_TO_CLOSE:
            return best, min(bound, _total(best))
        return self._closed(size, first, best) or (best, bound)

    def _closed(self, size: int, first: Priced, best: Edges) -> tuple[Edges, float] | None:
        """Search all the pairs that a better match could use, if the prices leave only a few."""
        problem, n = self.problem, self.problem.n_focal
        proof = problem.prove(first.duals, first.optimum.prices, self.program.limits(size))
        ceiling = first.duals[:n] + _total(best) - proof.bound + 1e-7
        edges = problem.space.cheapest(ceiling, first.duals[n:], _CLOSING_PAIRS + 1, problem.rng)
        if len(edges.focal) > _CLOSING_PAIRS:
            return None
        better, is_complete = self._branch(size, edges, _CLOSING_NODES, gap=0)
        if better is None:
            return None
        best = min(best, better, key=_total)
        return best, _total(best) if is_complete else max(first.bound, 0)

    def _candidates(self, size: int, first: Priced, known: Ints | None) -> Iterable[Edges | None]:
        """Give whole pairs, by ever dearer means."""
        pricing, fixed = self.pricing, np.ones(self.problem.n_fixed, dtype=np.int64)
        low, high = self.program.limits(size)
        core, priced = self._core(first, _CORE_PAIRS), first
        is_small, has_any = first.optimum.flows.sum() <= _MOST_FOR_CORE, False
        for margin in _MARGINS:
            if margin:
                # A limit that has a high price would make any margin too dear, or impossible.
                cost = np.abs(first.optimum.prices) * self.program.magnitude * len(low)
                depth = np.minimum(
                    margin, _GOOD_GAP * margin * first.bound / np.maximum(cost, 1e-9)
                )
                inset = np.minimum((high - low) / 2, depth * self.program.magnitude)
                priced, _ = pricing.solve(low + inset, high - inset)
            edges, shares = None, priced.optimum.counts
            if np.count_nonzero(np.abs(shares - np.rint(shares)) > 1e-6) <= _MOST_FRACTIONS:
                edges, _ = self._branch(size, self._core(priced, 0), _CORE_NODES, _GOOD_GAP / 4)
            if edges is None and (counts := self._rounded(size, priced)) is not None:
                edges = pricing.pairs_for(np.append(fixed, counts), priced.optimum)
            has_any |= edges is not None
            yield edges
            if is_small and not margin:
                yield self._branch(size, core, _CORE_NODES, _GOOD_GAP / 2)[0]
            if has_any and margin:
                break
        if known is not None:
            priced, _ = pricing.solve(low, high)
            yield pricing.pairs_for(np.append(fixed, known), priced.optimum)

    def _rounded(self, size: int, priced: Priced) -> Ints | None:
        """Round the counts and repair them by swaps, of those units that are cheapest to change."""
        own = slice(self.problem.n_fixed, None)
        counts = np.clip(priced.optimum.counts[own], 0, self.program.cap)
        cost = priced.cost_of_change[own]
        cost = cost / max(float(np.quantile(cost, min(1, _SWAPS / len(cost)))), 1e-9)
        wanted = np.where(counts > 1e-6, counts + cost, -cost)
        spread = Spread(counts, wanted, Cut(priced.optimum.prices, np.inf), converged=True)
        return make_whole(self.program, size, spread, _SWAPS, self.problem.rng, self.monitor)

    def _core(self, priced: Priced, n_more: int) -> Edges:
        """Give the pairs that the optimum uses, and the `n_more` others of least reduced cost."""
        flows, duals = priced.optimum.flows, priced.duals
        edges = self.pricing.master.edges.take(np.arange(len(flows)))
        reduced = self.problem.reduced(edges, duals)
        order = np.argsort(np.where(flows > 1e-7, -np.inf, reduced), kind="stable")
        return edges.take(np.sort(order[: np.count_nonzero(flows > 1e-7) + n_more]))

    def _branch(self, size: int, edges: Edges, nodes: int, gap: float) -> tuple[Edges | None, bool]:
        """Run branch and bound on some pairs. Also say whether it ran to the end."""
        problem, n = self.problem, len(edges.distance)
        if not n:
            return None, True
        check_time(self.monitor)
        units, by_edge = edges.incidence(problem.n_focal)
        unit = np.where(self.program.whole, 1.0, self.program.magnitude)
        sums = sparse.diags_array(1 / unit) @ problem.rows.take(units).to_sparse().T
        low, high = (np.append(side / unit, 0 * units) for side in self.program.limits(size))
        outcome = minimise(
            np.append(edges.distance, 0 * units),
            sparse.block_array(
                [[None, sums], [by_edge.T, sparse.diags_array(-1.0 * problem.degrees[units])]]
            ),
            (low, high),
            (np.zeros(n + len(units)), np.append(np.ones(n), problem.cap[units])),
            self.monitor,
            whole=np.ones(n + len(units), dtype=bool),
            mip_max_nodes=nodes,
            mip_rel_gap=gap,
            mip_abs_gap=1e-9,
            mip_feasibility_tolerance=1e-8,
        )
        if outcome.x is None:
            return None, outcome.complete
        counts = np.zeros(len(problem.cap), dtype=np.int64)
        counts[units] = np.rint(outcome.x[n:])
        if not self.program.accepts(counts[problem.n_fixed :], size):
            return None, False
        return edges.take(outcome.x[:n] > 0.5), outcome.complete

    @cached_property
    def _everything(self) -> Edges | None:
        """All the pairs that are allowed, if they are few."""
        space = self.problem.space
        parts = []
        n = 0
        for rows, columns in space.all_blocks():
            i, j = np.nonzero(space.allowed(rows, columns))
            if (n := n + len(i)) > _ALL_PAIRS:
                return None
            parts.append(space.edges(rows[i], columns[j]))
        return Edges.joined(parts)


def _total(edges: Edges | None) -> float:
    return np.inf if edges is None else float(edges.distance.sum())
