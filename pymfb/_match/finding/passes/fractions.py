"""Refine all pools' prices together, one pass at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._match.finding.passes import cores
from pymfb._match.finding.passes.blocks import (
    Block,
    Passes,
)
from pymfb._match.finding.passes.cores import Core, PoolRows, Question, Request
from pymfb._solve.relaxed.interior import Point

_MOST_PASSES = 12  # Each reads all the rows, so prices that do not settle must not go on for ever.
_SETTLED_STEP = 1e-6  # of a mean count. A shorter step of the prices is not worth another pass.
_SETTLED_SIZE = 0.02  # of one match for each focal unit. So small a gap seldom changes the whole M.
# A pool that offers this many times the least size will not limit it, even at rough prices (found
# by trial).
_PLAINLY_MORE = 1.1
# A core with a greater share of free rows is too narrow to start a tie-break from, since rows
# outside it would move too (found by trial).
_MOSTLY_FIXED = 0.3


@dataclass
class Refinement:
    """One question's way to its answer, which is `point`, on the last of the `cores`.

    `bound` is the least that any pass has proved of the largest size, as a share of the pool.
    `cap_at` gives the cap from the sum of y over the units, on which under weights it depends.
    """

    request: Request | None
    cap_at: Callable[[float], float] | None = None
    cores: list[Core] = field(default_factory=list)
    point: Point | None = None
    bound: float = 1.0
    settled_step: float = _SETTLED_STEP
    least_band: float = 0.0
    has_missed: bool = False

    @classmethod
    def afresh(cls, pool: PoolRows, question: Question) -> Refinement:
        return cls(
            Request(pool, question, np.zeros(len(pool.gram)), np.inf, cores.CORE_ROWS / pool.n)
        )

    @classmethod
    def after(cls, largest: Refinement, question: Question, monitor: Monitor) -> Refinement:
        """Start from the narrowest of the largest size's cores that leaves this question room."""
        for core in reversed(largest.cores):
            point = core.solve(monitor, question)
            is_free = (point.y > 1e-3 * question.cap) & (point.y < (1 - 1e-3) * question.cap)
            has_room = core.mass @ is_free < _MOSTLY_FIXED * core.mass.sum()
            if point.converged and (has_room or core is largest.cores[0]):
                return cls(core.narrowed(question, point.prices))
        return cls(None)

    @property
    def core(self) -> Core:
        return self.cores[-1]

    @property
    def units(self) -> float:
        """The sum of y over the pool's units, whatever their sampling weights."""
        assert self.point
        core = self.core
        return float(core.units + (core.copies / core.chance) @ (self.point.y - core.y))

    def take(self, core: Core, monitor: Monitor) -> None:
        """Solve on a new core, and decide what the next pass should fetch, if anything."""
        request, question = core.request, core.question
        is_first = not request.prices.any()
        self.bound = min(self.bound, core.bound)
        point = core.solve(monitor) if len(core.mass) else None
        # A largest size always exists, and the first prices need only be near it.
        if point is None or not (point.converged or (is_first and question.is_largest)):
            return self._widen(core, request.prices)
        step = point.prices - request.prices
        move = float(np.sqrt(max(float(step @ core.pool.gram @ step), 0)))
        if move > request.band / 2:  # Rows outside the band have changed sides.
            return self._widen(core, request.prices + step * min(1, request.band / move))
        self.cores.append(core)
        self.point = point
        if question.is_largest:
            is_settled = (self.bound - point.t) * core.pool.n < _SETTLED_SIZE
            is_settled &= core.is_complete or move < 1e-12 or request.band == self.least_band
        else:
            typical_score = float(np.sqrt(point.prices @ core.pool.gram @ point.prices))
            is_settled = move < self.settled_step * max(1, typical_score)
            if self.cap_at and not is_first:
                cap = self.cap_at(self.units)
                is_cap_steady = abs(cap / question.cap - 1) < 1e-5
                is_cap_unreached = core.top < min(cap, question.cap)
                is_settled &= is_cap_steady or is_cap_unreached
                question = replace(question, cap=cap)
        if is_settled and not is_first:
            self.request = None
        else:
            self.request = core.narrowed(question, point.prices, self.least_band)

    def _widen(self, core: Core, prices: Floats) -> None:
        """Ask again with a wider band. The largest size keeps its last answer meanwhile.

        One miss may be the first sample's. After two the band stays wide: where a spline's tail
        limits the size, a narrow band holds none of that tail's rows.
        """
        self.request = None if np.isinf(core.request.band) else core.widened(prices)
        if not core.question.is_largest:
            self.point = None
        elif self.request and self.has_missed:
            self.least_band = self.request.band
        self.has_missed = True


def refine(passes: Passes, stage: str, each: list[Refinement], shared: bool = False) -> None:
    """Go on until every question is answered or given up. All that are open share each pass.

    Of pools that have a `shared` size, one that plainly does not limit it is left unfinished.
    """
    for done in range(_MOST_PASSES):
        open_ones = [(own, own.request) for own in each if own.request]
        if not open_ones:
            return
        requests = [request for _, request in open_ones]
        found = passes.total(stage, partial(_gather, requests))
        new = [
            (own, Core(asked, sums)) for (own, asked), sums in zip(open_ones, found, strict=True)
        ]
        passes.monitor.map(lambda pair: pair[0].take(pair[1], passes.monitor), new, None)
        if shared and done and all(own.point for own in each):
            least = min(own.units for own in each)
            for own in each:
                if own.units > _PLAINLY_MORE * least:
                    own.request = None


def _gather(requests: list[Request], block: Block) -> tuple[Any, ...]:
    return tuple(request.gather(block) for request in requests)
