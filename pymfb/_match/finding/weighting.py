"""Programs for units that have sampling weights.

A weight may depend on the outcome. If the choice of units then depended on their weights, given
their covariates, the matched outcomes would no longer be the population's. Counting units would do
just that, since light ones hardly disturb the balance. So a first program, in fractions, measures
each pool by its total weight, and chooses on the covariates alone. The program in whole units then
holds each pool's chosen units to the mean weight that they had there. Where the weight itself
is what the method maximises, a last step frees the number of units and adds what weight it can.
With exact strata, `strata` writes the programs.

For the paper's method and cardinality matching, ``objective`` and ``bound`` count matches or units
under the constraint on the mean weight, which is held to the automatic tolerance.

Every variance is sum w (x - mean)^2 / (1 - sum w^2), for weights w that sum to one, as in MatchIt
and R's ``cov.wt``. So whole-number weights give the means, shares and distribution functions of
repeated rows, but a slightly larger standard deviation. The knots of splines, the cuts of
``quantiles()`` and the distances of ``rematch()`` come from the rows without their weights, since
any choice of them gives a valid match.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._base.options import SPREADING
from pymfb._match.finding.programs import Builder, Side, Weighing, weight_band
from pymfb._match.finding.strata import Guess, StrataBuilder
from pymfb._match.methods.base import WEIGHT_ROUND_OFF
from pymfb._match.problem.match import Match, Problem
from pymfb._solve.relaxed.relaxation import Relaxation, Spread
from pymfb._solve.whole.heaviest import heaviest

type Fractions = Callable[[Side, Relaxation, float], Spread]

_MOST_PASSES = 4  # at a mean weight that may not settle, each of which costs a relaxation
_NEAR_LIMIT = 1 - 1e-5  # The tie-break needs a little spare size.
_SETTLED = 0.1  # over the root of n: a relative change that is lost in the standard error
_NOTHING = 1e-3  # A bound below this means that the arms cannot be balanced at all.


def sides_of(problem: Problem, monitor: Monitor, soft: Fractions | None = None) -> list[Side]:
    """Give the programs in whole units, or those in weight if even they show that none can work.

    `soft` gives the fractions under soft balance, for which the sides have no limits yet.
    """
    if problem.method.rescales_strata:
        return _sides_in_strata(problem, monitor, soft)
    study, builder = problem.study, Builder(problem, monitor)
    if not study.is_weighted:
        return builder.sides()
    weighing = _first_weighing(problem)
    # Only where the pools are in one program does the ratio of their weights change the answer.
    for _ in range(_MOST_PASSES if problem.method.solved == "joint" else 1):
        sides = builder.sides(weighing)
        counts = _fractions(problem, sides, monitor, soft)
        if counts is None:
            return sides
        before, weighing = weighing.means, _weighing_of(problem, counts, weighing)
        assert weighing.band is not None
        if (np.abs(weighing.means / before - 1) <= weighing.band).all():
            break
    return builder.sides(weighing)


def _sides_in_strata(problem: Problem, monitor: Monitor, soft: Fractions | None) -> list[Side]:
    """Take the same two steps, with a mean weight for each stratum."""
    builder = StrataBuilder(problem, monitor)
    guess = builder.guess
    for _ in range(_MOST_PASSES):
        sides = builder.sides_at(guess, counted=False)
        counts = _fractions(problem, sides, monitor, soft)
        if counts is None:
            return sides
        before, guess = guess, Guess.at(problem, counts)
        change = np.average(np.abs(guess.weight - before.weight), weights=guess.counts)
        if change < _SETTLED / len(counts) ** 0.5:
            break
    return builder.sides_at(guess, counted=True)


def sides_near(problem: Problem, counts: Floats, monitor: Monitor) -> list[Side]:
    """Give the programs in whole units for fractional counts that are already known."""
    if problem.method.rescales_strata:
        return StrataBuilder(problem, monitor).sides_at(Guess.at(problem, counts), counted=True)
    weighing = _weighing_of(problem, counts, _first_weighing(problem))
    return Builder(problem, monitor).sides(weighing if problem.study.is_weighted else None)


def sides_in_weight(problem: Problem, monitor: Monitor) -> list[Side]:
    """Give the programs whose size is the weight chosen, in average units of the pool."""
    return Builder(problem, monitor).sides(_first_weighing(problem))


def with_most_weight(match: Match, monitor: Monitor) -> Match:
    """Where the method maximises weight, go on from the match that counting units has found."""
    if not match.method.maximises_weight:
        return match
    problem, counts, bound = match.problem, match.counts.copy(), 0
    sides, monitor.stage = sides_in_weight(problem, monitor), "adding weight"
    for done, side in enumerate(sides):
        relaxation, merged = Relaxation(side.program, monitor), side.merged
        with monitor.portion(1 / (len(sides) - done)):
            found = heaviest(relaxation, merged.gather(counts), bool(problem.plan.time_limit))
        counts[merged.units] = merged.share(found)
        bound += int(relaxation.bound + WEIGHT_ROUND_OFF)
    return replace(match, counts=counts, objective=match.method.promise(counts).size, bound=bound)


def _first_weighing(problem: Problem) -> Weighing:
    treatment = problem.study.treatment
    totals = np.bincount(treatment.codes, problem.study.unit_weights)
    return Weighing(totals / treatment.sizes, problem.moments.mean, band=None)


def _fractions(
    problem: Problem, sides: list[Side], monitor: Monitor, soft: Fractions | None
) -> Floats | None:
    """Give each unit's fractional count in the programs in weight, at the size that is wanted."""
    method, n = problem.method, len(problem.study.data)
    pools = [_WeighedPool(side, monitor, soft) for side in sides]
    if soft is None and min(monitor.map(lambda pool: pool.limit, pools, n)) < _NOTHING:
        return None
    is_largest = soft is None and not method.fixed_size and problem.plan.ratio not in SPREADING
    first_weight = math.inf if is_largest else float(method.fixed_size or 1)
    monitor.map(lambda pool: pool.solve(first_weight), pools, n)
    common = method.fixed_size
    if is_largest and method.solved == "shared":
        common = max(1, int(min(pool.size for pool in pools)))
    if common:
        monitor.map(lambda pool: pool.move_to(common, _SETTLED / n**0.5), pools, n)
    counts = np.sum([pool.side.by_unit(pool.counts, n) for pool in pools], axis=0)
    return counts if np.isfinite(counts).all() else None


class _WeighedPool:
    """A program in weight, and its latest fractional `counts`.

    Their total is `weight` as the program measures it, and `size` when the units are counted.
    """

    def __init__(self, side: Side, monitor: Monitor, soft: Fractions | None) -> None:
        self.side, self._soft = side, soft
        self._relaxation = Relaxation(side.program, monitor)
        self.counts, self.weight, self.size = np.zeros(len(side.program.rows)), 0.0, 0.0

    @property
    def limit(self) -> float:
        return _NEAR_LIMIT * self._relaxation.bound

    def solve(self, weight: float) -> None:
        """Find the counts of this weight, or of the most that the firm limits allow."""
        if self._soft:
            self.weight, spread = weight, self._soft(self.side, self._relaxation, weight)
        else:
            self.weight = min(weight, self.limit)
            spread = self._relaxation.spread(self.weight)
        self.counts = spread.counts
        self.size = float(self.counts.sum()) / self.side.program.per_size

    def move_to(self, size: int, precision: float) -> None:
        """Approach a size, until the units' mean weight has less than `precision` left to move."""
        if self.limit < _NOTHING or not self.size > 0:  # The firm limits cannot be met at all.
            return
        sensitivity = 1.0  # of the mean weight to the total weight, both as logarithms
        for _ in range(_MOST_PASSES):
            weight, mean = self.weight, self.weight / self.size
            wanted = min(size * mean, self.limit)
            step = abs(math.log(wanted / weight))
            if sensitivity * step < precision:
                break
            self.solve(wanted)
            sensitivity = min(1.0, abs(math.log(self.weight / self.size / mean)) / step)


def _weighing_of(problem: Problem, counts: Floats, last: Weighing) -> Weighing:
    study, means, band = problem.study, last.means.copy(), np.zeros(len(last.means))
    for pool in problem.method.pools:
        members = study.treatment.members(pool.arm)
        weights, own = study.unit_weights[members], counts[members]
        if own.sum() <= 0:
            continue
        means[pool.arm] = own @ weights / own.sum()
        band[pool.arm] = weight_band(problem, weights.std(), means[pool.arm], own.sum())
    heavy = counts * study.unit_weights
    origin = study.basis.matrix.total(heavy / heavy.sum()) if heavy.any() else last.origin
    return replace(last, means=means, origin=origin, band=band)
