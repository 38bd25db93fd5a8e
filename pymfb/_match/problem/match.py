"""The record of one match, and the weights and comparisons that follow from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints
from pymfb._base.options import SPREADING, Plan
from pymfb._match.methods import method_of
from pymfb._match.methods.base import Method, Pool, Size
from pymfb._match.problem.scales import Moments
from pymfb._match.problem.totals import Totals
from pymfb._study.largest_ks import KSDistance, largest_ks
from pymfb._study.study import Study

NOT_ENTROPY = Caution(
    "unused_option",
    "Balance left no room for weights of greatest entropy, so the match is that of least variance.",
    "Use a larger tol, or ratio='efficient'.",
)


@dataclass(frozen=True)
class Caliper:
    """Within a pair, these `values` of the units may differ by at most `width`."""

    name: str
    width: float
    values: Floats


@dataclass(frozen=True)
class Problem:
    """A study, a plan, and the tolerance of each basis column in the plan's scale.

    A column that is balanced softly has a positive `penalty`, and gets its tolerance from that.
    The `calipers` hold the values of the plan's. They are never evaluated again, since the plan
    may have come from a file. With an `anchor`, a search keeps the counts in proportion to it.
    """

    study: Study
    plan: Plan
    moments: Moments
    tol: Floats
    penalty: Floats
    calipers: list[Caliper] = field(default_factory=list)
    anchor: Floats | None = None

    @cached_property
    def method(self) -> Method:
        return method_of(self.study, self.plan)

    @property
    def scale(self) -> Floats:
        return self.moments.unit(self.plan.scale)

    @property
    def one_sd(self) -> Floats:
        """Each column's tolerance of one standard deviation."""
        return self.moments.unit("sample") if self.plan.scale == "raw" else np.ones(len(self.tol))

    def goal(self, pool: Pool) -> Floats | None:
        """Give the means that a pool must reach, if they are known before matching."""
        if isinstance(pool.goal, tuple):
            return self.moments.mean_of(pool.goal)
        if pool.goal == "overlap":
            return self._overlap_means
        return self.study.target.means if self.study.target else None

    @cached_property
    def _overlap_means(self) -> Floats:
        weights = self.study.unit_weights * self.study.propensity.overlap_weights
        return self.study.basis.matrix.means(weights[None] / weights.sum())[0]

    @property
    def target_means(self) -> Floats | None:
        """The means to which every arm is balanced, if there are such."""
        return self.goal(self.method.pools[0]) if self.method.has_common_target else None

    def imbalances(self, counts: Ints | Floats) -> Floats:
        """Give, for each pool, its chosen units' means less their goal, in raw units."""
        study, pools = self.study, self.method.pools
        weights = self.method.rescaled(counts) * study.unit_weights
        shares = study.by_arm(weights, [pool.arm for pool in pools])
        means = study.basis.matrix.means(shares)
        goals = [self.goal(pool) for pool in pools]
        return means[1:] - means[0] if goals[0] is None else means - np.array(goals)

    def lottery(self, units: Ints) -> NDArray[np.uint64]:
        return self.study.lottery(units, self.plan.seed)


@dataclass(frozen=True)
class Pairing:
    """Pairs chosen for closeness, as row positions. `note` says how.

    No balanced match of this size has a total distance below `bound`, if there is one.
    """

    focal: Ints
    match: Ints
    distance: Floats
    note: str
    bound: float | None = None
    calipers: list[Caliper] = field(default_factory=list)


@dataclass(frozen=True)
class Repeat:
    """The learned scores of one split into folds, and the match that balanced them."""

    scores: Floats
    counts: Ints
    size: int
    tol: Floats


@dataclass(frozen=True)
class Match:
    """How often each unit is used, and what was proved of the objective.

    `cautions` are those that only the search could know. `balance/remarks.py` finds the rest.
    The counts are the average of those of `repeats`, if there are any. A match on a Dask frame has
    no counts here, but `totals`, and unless it was loaded the way to its `rows`.
    """

    problem: Problem
    counts: Ints
    ratio: int | None
    objective: int
    bound: int
    cautions: list[Caution]
    pairing: Pairing | None = None
    tuning: pd.DataFrame | None = None
    seconds: float | None = None
    repeats: list[Repeat] = field(default_factory=list)
    totals: Totals | None = None
    rows: Any = None

    @property
    def n_units(self) -> int:
        return sum(self.study.treatment.sizes)

    @property
    def study(self) -> Study:
        return self.problem.study

    @property
    def method(self) -> Method:
        return self.problem.method

    @property
    def status(self) -> str:
        return "optimal" if self.objective == self.bound else "feasible"

    @property
    def spreading(self) -> str | None:
        """Say how the weight was spread, which is not as asked if entropy had no room."""
        if any(caution.finding == NOT_ENTROPY.finding for caution in self.cautions):
            return "efficient"
        return str(self.problem.plan.ratio) if self.problem.plan.ratio in SPREADING else None

    @property
    def references(self) -> dict[str, str]:
        return self.method.references(self.spreading)

    @property
    def size(self) -> Size:
        if self.totals:
            return Size(self.objective, self.bound, self.ratio, self.totals.kept, self.spreading)
        treatment = self.study.treatment
        has_weight = self.weights > 0
        kept = [
            int(np.count_nonzero(has_weight & treatment.members(a))) for a in treatment.all_arms
        ]
        return Size(self.objective, self.bound, self.ratio, kept, self.spreading)

    @cached_property
    def weights(self) -> Floats:
        """Each unit's own weight times its matching weight."""
        return self.study.unit_weights * self.method.weights(self.counts, self.ratio)

    @cached_property
    def arm_weights(self) -> Floats:
        """The weights as one row for each arm, which sums to one."""
        return self.study.by_arm(self.weights)

    @property
    def effective_sizes(self) -> Floats:
        if self.totals:
            return self.totals.effective_sizes
        return 1 / np.einsum("ai,ai->a", self.arm_weights, self.arm_weights)

    @cached_property
    def imbalances(self) -> Floats:
        """Each pool's distance from its goal in each column, in units of the scale."""
        if self.totals:
            return self.totals.imbalances
        return np.abs(self.problem.imbalances(self.counts)) / self.problem.scale

    @cached_property
    def splits(self) -> list[Match]:
        """The matches of which this is the average, each on its own scores; or else itself."""
        matches = []
        for each in self.repeats:
            study = replace(self.study, basis=self.study.basis.with_scores(each.scores))
            moments = Moments.of(study.basis.matrix, study)
            problem = replace(self.problem, study=study, moments=moments, tol=each.tol)
            ratio = problem.method.ratio_at(each.size)
            matches.append(Match(problem, each.counts, ratio, each.size, each.size, []))
        return matches or [self]

    @cached_property
    def largest_ks(self) -> KSDistance:
        return self.totals.largest_ks if self.totals else largest_ks(self.study, self.arm_weights)

    @cached_property
    def arm_means(self) -> Floats:
        return self.totals.means if self.totals else self.study.basis.matrix.means(self.arm_weights)
