"""Solve one pool's convex problem on a core of its rows, with all the others as sums.

This is the solver's screening, for rows too many to copy. A pass at some prices gives the exact
sums, and the rows in a band around a bound. If the band holds too many, it gives a sample of them,
whose error at these prices is taken out. So each pass can narrow the band many times over.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats, Ints, Mask, Matrix
from pymfb._base.monitor import Monitor
from pymfb._match.finding.passes.blocks import (
    Block,
    Distinct,
    Greatest,
    Keys,
    content_keys,
    uniform,
)
from pymfb._solve.relaxed.convex import FINEST_PRECISION, Convex
from pymfb._solve.relaxed.dual import weights_of
from pymfb._solve.relaxed.interior import Point, solve_interior

CORE_ROWS = 60_000  # about what a pass fetches of a pool, which bounds a solve's memory and time
_TRACE = 1e-7  # of curvature in the largest size, as in the solver
# A pass divides the band's rows by at most the first, since rough prices would miss a narrower
# band. A miss multiplies its width by the second. Both were found by trial.
_NARROWING, _WIDENING = 16, 8
TIED = 1e-5  # Scores nearer to a bound than this differ only by the trace of curvature.
_MANY_TIED = 0.01  # of a pool. By chance alone, about a share of TIED are.


@dataclass(frozen=True)
class PoolRows:
    """One arm's rows, as a 1 and then the `columns`' gaps from their `goal` in SDs.

    `gram` is their mean product, `whiten` the root of its inverse, and `heavy` the keys of rows
    that have many copies. `weight` is the arm's total sampling weight.
    """

    arm: int
    n: int
    weight: float
    columns: Mask
    goal: Floats
    sd: Floats
    gram: Floats
    whiten: Floats
    heavy: Keys

    def rows(self, block: Block) -> tuple[Ints, Floats]:
        """Give the block's members and their rows."""
        members = block.members[self.arm]
        rows = block.design(self.goal, members, self.columns)
        rows[:, 1:] *= 1 / self.sd
        return members, rows

    def lengths(self, rows: Floats) -> Floats:
        """Say how unusual each row is, which is about 1 on average."""
        whitened = self.whiten.T @ rows.T
        return np.sqrt(np.einsum("ji,ji->i", whitened, whitened) / len(self.gram))

    def within(self, band: float, distances: Floats, rows: Floats) -> Mask:
        """Mark the rows whose distance is at most `band` lengths. A rough length rules most out."""
        if np.isinf(band):
            return np.ones(len(rows), dtype=bool)
        stretch = np.square(self.whiten).sum(axis=0).max() / len(self.gram)
        near = distances <= band * np.sqrt(stretch * np.einsum("ji,ji->i", rows.T, rows.T))
        if 4 * near.sum() > len(near):  # Picking so many out would cost more than it saves.
            return distances <= band * self.lengths(rows)
        near[near] = distances[near] <= band * self.lengths(rows[near])
        return near


@dataclass(frozen=True)
class Question:
    """The largest size, or else the counts of least variance or of greatest entropy."""

    width: Floats
    is_largest: bool
    cap: float = 1.0
    ridge: Floats | None = None
    is_entropy: bool = False

    @property
    def curvature(self) -> float:
        return _TRACE if self.is_largest else 1.0

    def y(self, scores: Floats) -> Floats:
        if self.is_entropy:
            return weights_of(scores, is_entropy=True)
        return np.clip(scores / self.curvature, 0, self.cap)

    def distance(self, scores: Floats) -> Floats:
        return np.minimum(np.abs(scores), np.abs(scores - self.cap * self.curvature))


@dataclass(frozen=True)
class Request:
    """What a pass gathers: the distinct rows within `band` of a bound, at about this `rate`.

    Where one part of a pool limits the largest size, such as a factor's level, the other rows are
    all tied. They would crowd that part out of the core, so they are drawn at a `tied_rate`.
    """

    pool: PoolRows
    question: Question
    prices: Floats
    band: float
    rate: float
    tied_rate: float | None = None

    def gather(self, block: Block) -> dict[str, Any]:
        pool, question = self.pool, self.question
        members, rows = pool.rows(block)
        scores = rows @ self.prices
        mass = block.weights[members] / pool.weight
        y, distances = question.y(scores), question.distance(scores)
        near = pool.within(self.band, distances, rows)
        free = ~near & (y > 0) & (y < question.cap)
        chosen = slice(None) if near.all() else near
        keys = block.keys[members] if near.all() else content_keys(block.basis[members[near]])
        lengths = pool.lengths(rows[chosen])
        rate = np.where(distances[chosen] < TIED * lengths, self.tied_rate or self.rate, self.rate)
        chance = np.minimum(rate * (1 + lengths**2) / 2, 1)
        chance[np.isin(keys, pool.heavy)] = 1
        drawn = uniform(keys, 0) < chance
        taken = np.flatnonzero(near)[drawn]
        hessian = (rows.T * (mass * free)) @ rows if free.any() else np.zeros_like(pool.gram)
        amounts = np.column_stack([np.ones(len(taken)), mass[taken]])
        return {
            "rows": Distinct(
                [(keys[drawn], amounts, np.column_stack([chance[drawn], rows[taken]]))]
            ),
            "total": (mass * y) @ rows,
            "hessian": hessian / question.curvature,
            "units": y.sum(),
            "n_free": int(free.sum()),
            "supply": mass @ np.maximum(scores, 0),
            "top": Greatest(scores.max(initial=0)),
        }


class Core:
    """What a pass found. Its rows are in the order of their `keys`, however they were stored."""

    def __init__(self, request: Request, found: dict[str, Any]) -> None:
        self.request, self.pool, self.question = request, request.pool, request.question
        self.keys, amounts, values = found["rows"].merged()
        self.chance, self.rows = values[:, 0], np.ascontiguousarray(values[:, 1:])
        self.copies, mass = amounts.T
        self.mass = mass / self.chance
        self.hessian = found["hessian"]
        self.y = self.question.y(self.rows @ request.prices)
        self.outside = found["total"] - (self.mass * self.y) @ self.rows
        self.units = found["units"]
        self.n_free = found["n_free"]
        self.top = found["top"].value
        prices = request.prices
        demand = prices[0] - np.abs(prices) @ self.question.width
        self.bound = min(found["supply"] / demand * (1 + 1e-11), 1.0) if demand > 0 else 1.0

    def solve(self, monitor: Monitor, question: Question | None = None) -> Point:
        """Solve the pass's own question, or another, for which the rows outside stay at a bound."""
        is_own = question is None
        question = question or self.question
        outside = self.outside
        if not is_own:
            outside = outside * question.cap / self.question.cap
        # The first column sums y. That sum is t for the largest size, and otherwise is held at 1.
        first = np.eye(len(self.pool.gram))[0]
        zeros = np.zeros(len(first))
        if question.is_largest:
            goal, slope, cost = zeros, first, -1.0
        else:
            goal, slope, cost = first, zeros, 0.0
        precision = 0 if self.request.tied_rate else min(1e-9, 1e-4 / self.pool.n) * self.mass.sum()
        problem = Convex(
            rows=Matrix(self.rows),
            mass=self.mass,
            cap=np.full(len(self.mass), question.cap),
            curvature=question.curvature,
            base=goal - outside,
            slope=slope,
            width=question.width,
            cost=cost,
            magnitude=np.sqrt(np.diag(self.pool.gram)).clip(1e-3),
            precision=max(precision, FINEST_PRECISION),
            ridge=question.ridge,
        )
        if is_own and self.request.prices.any():
            hessian = self.hessian if self.hessian.any() else None
            problem = replace(problem, start=self.request.prices, hessian=hessian)
        return solve_interior(problem, monitor)

    @property
    def is_complete(self) -> bool:
        """Whether it has every row of its band, but for the tied ones."""
        is_tied = self.distances(self.question, self.request.prices) < TIED
        return bool(((self.chance == 1) | (is_tied & bool(self.request.tied_rate))).all())

    def distances(self, question: Question, prices: Floats) -> Floats:
        return question.distance(self.rows @ prices) / self.pool.lengths(self.rows)

    def narrowed(self, question: Question, prices: Floats, least_band: float = 0) -> Request:
        """Ask next for the rows nearest to a bound at these prices."""
        distances, counts = self.distances(question, prices), 1 / self.chance
        n_tied = counts[distances < TIED].sum()
        tied_rate = None
        if question.is_largest and n_tied > _MANY_TIED * self.pool.n:
            distances, counts = distances[distances >= TIED], counts[distances >= TIED]
            tied_rate = CORE_ROWS / n_tied
        band = width_holding(distances, counts, max(counts.sum() / _NARROWING, CORE_ROWS / 2))
        if np.isinf(band) and question.is_largest == self.question.is_largest:
            band = self.request.band
        band = max(band, least_band)
        rate = CORE_ROWS / max(counts[distances <= band].sum(), 1)
        return Request(self.pool, question, prices, band, rate, tied_rate)

    def widened(self, prices: Floats) -> Request:
        request = self.request
        n = max((1 / self.chance).sum(), 1)
        rate = CORE_ROWS / min(_WIDENING * n, self.pool.n)
        return replace(request, prices=prices, band=_WIDENING * request.band, rate=rate)


def width_holding(distances: Floats, counts: Floats, wanted: float) -> float:
    order = np.argsort(distances)
    place = np.searchsorted(np.cumsum(counts[order]), wanted)
    return float(distances[order[place]]) if place < len(order) else np.inf
