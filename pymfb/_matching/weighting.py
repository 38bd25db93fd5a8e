"""Programs for units that have sampling weights.

A weight may depend on the outcome. If the choice of units then depended on their weights, given
their covariates, the matched outcomes would no longer be the population's. Counting units would do
just that, since light ones hardly disturb the balance. So a first program, in fractions, measures
each pool by its total weight, and chooses on the covariates alone. The program in whole units then
holds each pool's chosen units to the mean weight that they had there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymfb._matching.match import Problem
from pymfb._matching.programs import Side, Weighing, build_sides
from pymfb._matrix import Floats
from pymfb._monitor import Monitor
from pymfb._solve.relaxation import Relaxation, Spread

Fractions = Callable[[Side, Relaxation, float], Spread]

_MOST_PASSES = 4
_NEAR_LIMIT = 1 - 1e-5  # The tie-break needs a little spare size.
_NOTHING = 1e-3  # A bound below this means that the arms cannot be balanced at all.


def sides_of(problem: Problem, monitor: Monitor, soft: Fractions | None = None) -> list[Side]:
    """Give the programs in whole units, or those in weight if even they show that none can work.

    `soft` gives the fractions under soft balance, for which the sides have no limits yet.
    """
    study = problem.study
    if not study.is_weighted:
        return build_sides(problem, monitor)
    totals = np.bincount(study.treatment.codes, study.unit_weights)
    weighing = Weighing(totals / study.treatment.sizes, problem.moments.mean, band=None)
    # Only where the pools are in one program does the ratio of their weights change the answer.
    for _ in range(_MOST_PASSES if problem.method.solved == "joint" else 1):
        sides = build_sides(problem, monitor, weighing)
        counts = _fractions(problem, sides, monitor, soft)
        if counts is None:
            return sides
        before, weighing = weighing.means, _weighing_of(problem, counts, weighing)
        assert weighing.band is not None
        if (np.abs(weighing.means / before - 1) <= weighing.band).all():
            break
    return build_sides(problem, monitor, weighing)


def _fractions(
    problem: Problem, sides: list[Side], monitor: Monitor, soft: Fractions | None
) -> Floats | None:
    """Give each unit's fractional count in the programs in weight, at the size that is wanted."""
    method, n = problem.method, len(problem.study.data)
    pairs = [(side, Relaxation(side.program, monitor)) for side in sides]
    solve: Fractions = soft or (lambda _, relaxation, weight: relaxation.spread(weight))
    if soft is None and min(monitor.map(lambda pair: pair[1].bound, pairs, n)) < _NOTHING:
        return None

    def first(pair: tuple[Side, Relaxation]) -> tuple[float, Spread]:
        weight = float(method.fixed_size or 1)
        if soft is None:
            limit = _NEAR_LIMIT * pair[1].bound
            is_chosen = method.fixed_size or problem.plan.ratio == "efficient"
            weight = min(weight, limit) if is_chosen else limit
        return weight, solve(*pair, weight)

    starts = monitor.map(first, pairs, n)
    sizes = [
        s.counts.sum() / side.program.per_size for side, (_, s) in zip(sides, starts, strict=True)
    ]
    common = method.fixed_size
    if method.solved == "shared" and problem.plan.ratio == "max" and soft is None:
        common = max(1, int(min(sizes)))

    def at_common_size(k: int) -> Spread:
        (side, relaxation), (weight, spread) = pairs[k], starts[k]
        for _ in range(_MOST_PASSES if common else 0):
            size = spread.counts.sum() / side.program.per_size
            wanted = min(weight * (common or 1) / size, _NEAR_LIMIT * relaxation.bound)
            if abs(wanted / weight - 1) < 0.3 / n**0.5:  # Nearer than the standard error can tell.
                break
            weight, spread = wanted, solve(side, relaxation, wanted)
        return spread

    counts = np.zeros(n)
    for side, spread in zip(sides, monitor.map(at_common_size, range(len(sides)), n), strict=True):
        counts += side.by_unit(spread.counts, n)
    return counts if np.isfinite(counts).all() else None


def _weighing_of(problem: Problem, counts: Floats, last: Weighing) -> Weighing:
    study, means, band = problem.study, last.means.copy(), np.zeros(len(last.means))
    for pool in problem.method.pools:
        members = study.treatment.members(pool.arm)
        weights, own = study.unit_weights[members], counts[members]
        if own.sum() <= 0:
            continue
        means[pool.arm] = own @ weights / own.sum()
        # The mean weight gets the automatic tolerance, and at least what one swap moves it by.
        spread = weights.std() * max(problem.method.automatic_tolerance(), 1 / max(own.sum(), 10))
        band[pool.arm] = np.clip(spread / means[pool.arm], 1e-12, 0.25)
    heavy = counts * study.unit_weights
    origin = study.basis.matrix.total(heavy / heavy.sum()) if heavy.any() else last.origin
    return replace(last, means=means, origin=origin, band=band)
