"""Each unit's count, as a rule that any worker can apply, and the rows that make it exact."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._base.monitor import Monitor
from pymfb._match.finding.passes import cores
from pymfb._match.finding.passes.blocks import (
    Block,
    Keys,
    Passes,
    uniform,
)
from pymfb._match.finding.passes.cores import PoolRows, Question, width_holding
from pymfb._match.finding.passes.fractions import Refinement
from pymfb._solve.program import Program
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._solve.whole.search import Search

_MARGIN = 1e-6  # of a tolerance, for the round-off in long sums


@dataclass(frozen=True)
class PricedCounts:
    """A pool's counts: `scale` times y, rounded up or down by a draw from each unit's key.

    y follows from the prices, except that the `keys` of rows with many copies are listed with `y`.
    """

    pool: PoolRows
    question: Question
    prices: Floats
    keys: Keys
    y: Floats
    scale: float
    cap: int
    seed: int

    @classmethod
    def of(cls, answer: Refinement, scale: float, cap: int, seed: int) -> PricedCounts:
        assert answer.point
        core, point = answer.core, answer.point
        is_exact = np.isin(core.keys, core.pool.heavy)
        listed = core.keys[is_exact], point.y[is_exact]
        return cls(core.pool, core.question, point.prices, *listed, scale, cap, seed)

    def counts(self, block: Block, members: Ints, scores: Floats) -> tuple[Floats, Ints, Keys]:
        """Give the members' fractional counts, their whole ones, and the keys that round them."""
        y, keys = self.question.y(scores), block.keys[members]
        if len(self.keys):
            places = np.searchsorted(self.keys, keys) % len(self.keys)
            y = np.where(self.keys[places] == keys, self.y[places], y)
        keys = block.labelled_keys()[members] if len(self.pool.heavy) else keys
        wanted = np.minimum(self.scale * y, self.cap)
        return (
            wanted,
            np.minimum(wanted + uniform(keys, 1 + self.seed), self.cap).astype(np.int64),
            keys,
        )


@dataclass(frozen=True)
class Counts:
    """The whole match. `listed` gives, by partition, the places and counts of certain rows.

    Every row of the arms `once` has a count of 1.
    """

    priced: list[PricedCounts] = field(default_factory=list)
    listed: dict[int, tuple[Ints, Ints]] = field(default_factory=dict)
    once: tuple[int, ...] = ()

    def with_listed(self, places: Ints, counts: Ints) -> Counts:
        """List rows by their partition and their place in it."""
        order = np.lexsort(places.T[::-1])
        partitions, starts = np.unique(places[order, 0], return_index=True)
        runs = zip(partitions.tolist(), np.split(order, starts[1:]), strict=True)
        return replace(self, listed={k: (places[rows, 1], counts[rows]) for k, rows in runs})

    def __call__(self, block: Block) -> Ints:
        counts = np.isin(block.arm, self.once).astype(np.int64)
        for own in self.priced:
            members, rows = own.pool.rows(block)
            counts[members] = own.counts(block, members, rows @ own.prices)[1]
        if block.partition in self.listed:
            places, values = self.listed[block.partition]
            at = np.searchsorted(block.places, places) % block.n
            is_here = block.places[at] == places
            counts[at[is_here]] = values[is_here]
        return counts


class Adjustable:
    """Some rows of a pool that are free or nearly so, beside the exact sums of all the others."""

    def __init__(self, priced: PricedCounts, found: dict[str, Any]) -> None:
        keys, places, rows, wanted = map(np.concatenate, zip(*found["rows"], strict=True))
        order = np.argsort(keys, kind="stable")
        self.priced = priced
        self.places = places[order]
        self._rows = rows[order]
        self._wanted = wanted[order]
        self._others = found["sums"]
        self._n_others = found["count"]
        self._weight = found["weight"]
        self._total = found["total"]

    def at(self, total: int, width: Floats, monitor: Monitor) -> Ints | None:
        """Find counts for these rows with which the pool has this total, and is balanced."""
        left, n = total - self._n_others, len(self._rows)
        if not 0 < left <= n * self.priced.cap:
            return None
        # The first column counts the units. The second keeps their mean sampling weight, since the
        # choice must not favour light or heavy units.
        weight = total * self._weight / self._total
        band = 1 / self.priced.pool.n
        rows = np.column_stack([np.ones(n), self._rows])
        centre = np.append(left, -self._others)
        centre[1] += weight
        allowed = weight * np.concatenate([[0, band], width[1:] * (1 - band - _MARGIN)])
        is_weighted = abs(self._weight / self._total - 1) > 1e-12 or np.ptp(self._rows[:, 0]) > 0
        kept = np.flatnonzero((np.arange(len(centre)) != 1) | is_weighted)
        stiffness = self._rows[:, 0] if is_weighted else None
        if self.priced.question.is_entropy:  # The counts then keep in proportion to those wanted.
            stiffness = self._rows[:, 0] / np.maximum(self._wanted, 1e-4 * self._wanted.mean())
        program = Program(
            rows=Matrix(rows[:, kept]),
            copies=np.ones(n, dtype=np.int64),
            cap=np.full(n, self.priced.cap),
            centre=centre[kept],
            width=allowed[kept],
            whole=kept == 0,
            counting=kept == 0,
            cells=np.zeros(n, dtype=np.int64),
            per_size=left,
            weight=stiffness,
        )
        found = Search([Relaxation(program, monitor)], self.priced.seed, monitor, "full").at(1)
        return found.counts[0] if found.size else None


def adjustable_rows(
    passes: Passes, pools: list[tuple[PricedCounts, Refinement | None]]
) -> list[Adjustable]:
    """Fetch rows near a bound of each pool's answer. Without one, as for entropy, all are free."""
    requests = []
    for priced, answer in pools:
        wanted = cores.CORE_ROWS / 2
        if answer is None:
            requests.append((priced, -1.0, wanted / priced.pool.n))
            continue
        core = answer.core
        distances = core.distances(priced.question, priced.prices)
        counts = core.copies / core.chance
        apart = distances >= cores.TIED if core.request.tied_rate else slice(None)
        band = min(width_holding(distances[apart], counts[apart], wanted / 2), core.request.band)
        band = max(band, answer.least_band)
        y = priced.question.y(core.rows @ priced.prices)
        is_candidate = (distances <= band) | ((y > 0) & (y < priced.question.cap))
        requests.append((priced, band, wanted / max(counts @ is_candidate + core.n_free, 1)))
    found = passes.total("finding whole counts", partial(_gather, requests))
    return [Adjustable(priced, own) for (priced, _), own in zip(pools, found, strict=True)]


def _gather(requests: list[tuple[PricedCounts, float, float]], block: Block) -> tuple[Any, ...]:
    found = []
    for priced, band, rate in requests:
        pool = priced.pool
        members, rows = pool.rows(block)
        scores, length = rows @ priced.prices, pool.lengths(rows)
        wanted, counts, keys = priced.counts(block, members, scores)
        is_free = (wanted > 1e-6) & (wanted < priced.cap * (1 - 1e-9))
        chosen = is_free | (priced.question.distance(scores) <= band * length)
        chosen &= uniform(keys, 0) < rate * (1 + length**2) / 2
        rows *= (block.weights[members] * (pool.n / pool.weight))[:, None]
        places = np.column_stack(
            [np.full(chosen.sum(), block.partition), block.places[members][chosen]]
        )
        others = np.where(chosen, 0, counts)
        found.append(
            {
                "rows": [(keys[chosen], places, rows[chosen], wanted[chosen])],
                "sums": others @ rows,
                "count": int(others.sum()),
                "weight": float(counts @ rows[:, 0]),
                "total": float(counts.sum()),
            }
        )
    return tuple(found)
