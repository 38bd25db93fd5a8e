"""Search all pairs of a focal unit and a pool unit, a block at a time, and never hold them all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Floats, Ints, Mask, indicators
from pymfb._base.monitor import Monitor

_BLOCK_PAIRS = 1 << 20  # 8 MB of distances
_SAMPLE = 3_000  # pool units from which to judge how near a focal unit's nearest are
_SLACK = 1e-12  # of a caliper's variable, so that 0.3 - 0.1 is within 0.2
_ROUND_OFF = 1e-7  # in a distance that is found from its square


def check_time(monitor: Monitor) -> None:
    """End the search for pairs once its time is up. `Closest` keeps any that it has by then."""
    if monitor.expired:
        raise SolverError(
            f"No pairs within the caliper were found in time_limit={monitor.time_limit:g}, though "
            "none are ruled out. Use a longer time_limit or none, or a wider caliper."
        )


@dataclass(frozen=True)
class Units:
    """Points, whose Euclidean distances count; strata; and the variables that have calipers."""

    points: Floats
    strata: Ints
    gauges: Floats


@dataclass(frozen=True)
class Edges:
    """Pairs, as positions among the focal units and in the pool, with their distances."""

    focal: Ints
    pool: Ints
    distance: Floats

    def take(self, chosen: Ints | Mask) -> Edges:
        return Edges(self.focal[chosen], self.pool[chosen], self.distance[chosen])

    def without(self, others: Edges) -> Edges:
        """Leave out repeated pairs, and those among the `others`."""
        keys, first = np.unique((self.focal << 32) + self.pool, return_index=True)
        return self.take(first[~np.isin(keys, (others.focal << 32) + others.pool)])

    def incidence(self, n_focal: int) -> tuple[Ints, sparse.csr_array]:
        """List the units that have pairs, focal ones first, and give each pair a row of its two."""
        units, ends = np.unique(np.append(self.focal, n_focal + self.pool), return_inverse=True)
        first, second = ends.reshape(2, -1)
        return units, indicators(first, len(units)) + indicators(second, len(units))

    @classmethod
    def joined(cls, parts: list[Edges]) -> Edges:
        none = np.zeros(0, dtype=np.int64)
        return cls(
            np.concatenate([none, *(part.focal for part in parts)]),
            np.concatenate([none, *(part.pool for part in parts)]),
            np.concatenate([np.zeros(0), *(part.distance for part in parts)]),
        )


@dataclass(frozen=True)
class Space:
    """A pair is allowed if it is within one stratum, and within each of the `calipers`."""

    focal: Units
    pool: Units
    calipers: Floats
    monitor: Monitor

    def edges(self, focal: Ints, pool: Ints) -> Edges:
        gaps = self.focal.points[focal] - self.pool.points[pool]
        return Edges(focal, pool, np.sqrt(np.einsum("ij,ij->i", gaps, gaps)))

    def blocks(self, focal: Ints, pool: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Cut the pairs within strata into blocks, keeping the order of each side."""
        for stratum in np.unique(self.focal.strata[focal]):
            rows = focal[self.focal.strata[focal] == stratum]
            columns = pool[self.pool.strata[pool] == stratum]
            step = max(1, _BLOCK_PAIRS // max(len(columns), 1))
            for start in range(0, len(rows), step):
                check_time(self.monitor)
                yield rows[start : start + step], columns

    def all_blocks(self) -> Iterator[tuple[Ints, Ints]]:
        return self.blocks(np.arange(len(self.focal.strata)), np.arange(len(self.pool.strata)))

    def allowed(self, rows: Ints, columns: Ints) -> Mask:
        within = np.ones((len(rows), len(columns)), dtype=bool)
        for k, caliper in enumerate(self.calipers):
            own, other = self.focal.gauges[rows, k, None], self.pool.gauges[columns, k]
            reach = caliper + _SLACK * (np.abs(own) + caliper)
            within &= (other >= own - reach) & (other <= own + reach)
        return within

    def cheapest(
        self, ceiling: Floats, prices: Floats, most: int, rng: np.random.Generator
    ) -> Edges:
        """Find each focal unit's `most` pairs of least distance less price, up to its `ceiling`.

        A ceiling or a price of minus infinity leaves that unit out. `rng` settles ties.
        """
        focal, pool = np.flatnonzero(ceiling > -np.inf), np.flatnonzero(prices > -np.inf)
        ceiling = np.minimum(ceiling, self._sampled_ceiling(focal, pool, prices, most)) + _ROUND_OFF
        # distance <= ceiling + price, squared, is one product of these two matrices. With both
        # sides in falling order, a block can skip the units for which that sum is negative.
        left = _lifted(self.focal.points, ceiling, first=True)
        right = _lifted(self.pool.points, prices, first=False)
        focal, pool = focal[np.argsort(-ceiling[focal])], pool[np.argsort(-prices[pool])]
        found = []
        last = None
        gathered = right
        for rows, columns in self.blocks(focal, pool):
            if columns is not last:
                last, gathered = columns, right[columns]
            columns = columns[: np.searchsorted(-prices[columns], ceiling[rows[0]], "right")]
            near = left[rows] @ gathered[: len(columns)].T <= 0
            if len(self.calipers):
                near &= self.allowed(rows, columns)
            i, j = np.divmod(np.flatnonzero(near), max(len(columns), 1))
            edges = self.edges(rows[i], columns[j])
            cost = edges.distance - prices[edges.pool]
            order = np.lexsort((cost + _SLACK * rng.random(len(cost)), i))
            order = order[cost[order] <= ceiling[edges.focal[order]]]
            found.append(edges.take(order[ranks(i[order]) < most]))
        return Edges.joined(found)

    def dearest_partners(self, prices: Floats, count: int) -> Floats:
        """Sum the `count` highest prices among each focal unit's partners, if it has that many."""
        totals = np.full(len(self.focal.strata), -np.inf)
        for rows, columns in self.all_blocks():
            if len(columns) >= count:
                values = np.where(self.allowed(rows, columns), -prices[columns], np.inf)
                totals[rows] = -np.partition(values, count - 1)[:, :count].sum(axis=1)
        return totals

    def _sampled_ceiling(self, focal: Ints, pool: Ints, prices: Floats, most: int) -> Floats:
        """Bound each focal unit's `most`-th least cost from above, by that in a sample."""
        farthest = 2 * max(np.linalg.norm(u.points, axis=1).max() for u in (self.focal, self.pool))
        ceiling = np.full(len(self.focal.strata), farthest - prices[pool].min(initial=0))
        for rows, columns in self.blocks(focal, pool[:: 1 + len(pool) // _SAMPLE]):
            if len(columns) >= most:
                own, other = self.focal.points[rows], self.pool.points[columns]
                squares = own @ (-2 * other.T)
                squares += np.square(other).sum(axis=1)
                squares += np.square(own).sum(axis=1)[:, None]
                cost = np.sqrt(np.maximum(squares, 0, out=squares), out=squares) - prices[columns]
                if len(self.calipers):
                    cost[~self.allowed(rows, columns)] = np.inf
                ceiling[rows] = np.minimum(ceiling[rows], np.partition(cost, most - 1)[:, most - 1])
        return ceiling


def ranks(groups: Ints) -> Ints:
    """Give each item its place, from 0, in its run of equal values."""
    places = np.arange(len(groups))
    return places - np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) != 0, places, 0))


def _lifted(points: Floats, reach: Floats, first: bool) -> Floats:
    """Give rows whose products are ``|p - q|**2 - (reach_p + reach_q)**2``, less any round-off."""
    reach = np.where(np.isfinite(reach), reach, 0)
    lengths = np.square(points).sum(axis=1)
    own = lengths - reach**2 - _SLACK * (lengths + reach**2)
    if first:
        return np.column_stack([-2 * points, -2 * reach, own, np.ones(len(own))])
    return np.column_stack([points, reach, np.ones(len(own)), own])
