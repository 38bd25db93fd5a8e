"""The record of one match, and the weights and comparisons that follow from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._lazy import lazy
from pymfb._matching.scales import Moments, penalties, tolerances
from pymfb._matrix import Floats, Ints, Mask
from pymfb._options import Plan
from pymfb._study.study import Study

ARMS = ("treated", "control")
OTHER = {"treated": "control", "control": "treated"}


@dataclass(frozen=True)
class Problem:
    """A study, a plan, and the tolerance of each basis column in the plan's scale.

    A column that is balanced softly has a positive `penalty`, and gets its tolerance from that.
    """

    study: Study
    plan: Plan
    moments: Moments
    tol: Floats
    penalty: Floats

    @classmethod
    def of(cls, study: Study, plan: Plan) -> Problem:
        moments = Moments.of(study.basis.matrix, study.treatment.is_treated)
        return cls(study, plan, moments, tolerances(plan, study, moments), penalties(plan, study))

    @property
    def scale(self) -> Floats:
        return self.moments.unit(self.plan.scale)

    @property
    def pools(self) -> tuple[str, ...]:
        """The arms from which units are chosen."""
        return {"ATT": ("control",), "ATC": ("treated",)}.get(self.plan.estimand or "", ARMS)

    def members(self, group: str) -> Mask:
        treated = self.study.treatment.is_treated
        return np.ones_like(treated) if group == "sample" else treated == (group == "treated")

    def reference(self, pool: str) -> str | None:
        """Name what a pool is balanced to: a group, "outside", or None for the other's matches."""
        plan = self.plan
        if plan.method == "cardinality" or plan.target:
            return plan.target
        return "sample" if plan.method == "profile" and plan.estimand == "ATE" else OTHER[pool]

    def goal(self, pool: str) -> Floats | None:
        """Give the means that a pool must reach, if they are known before matching."""
        reference = self.reference(pool)
        if reference in self.moments.mean:
            return self.moments.mean[reference]
        return self.study.target.means if self.study.target else None

    @property
    def target_means(self) -> Floats | None:
        """The means to which both arms are balanced, if there are such."""
        common = self.reference(self.pools[0]) in ("sample", "outside")
        return self.goal(self.pools[0]) if common else None

    def reuses(self, pool: str) -> bool:
        """Say if a pool's units may be used twice. An ATE must reuse those of its smaller arm."""
        if self.plan.method != "balance" or self.plan.estimand != "ATE":
            return self.plan.replace
        treated = self.study.treatment.is_treated
        smaller = "treated" if 2 * treated.sum() <= len(treated) else "control"
        return self.plan.replace or pool == smaller

    @lazy
    def strata(self) -> Ints:
        strata = self.study.strata
        return strata.codes if strata else np.zeros(len(self.study.data), dtype=np.int64)

    def lottery(self, units: Ints) -> NDArray[np.uint64]:
        return self.study.lottery(units, self.plan.seed)


@dataclass(frozen=True)
class Pairing:
    """Pairs chosen for closeness, as row positions. `note` says how."""

    focal: Ints
    match: Ints
    distance: Floats
    note: str


@dataclass(frozen=True)
class Match:
    """How often each unit is used, and what was proved of the objective."""

    problem: Problem
    counts: Ints
    ratio: int | None
    objective: int
    bound: int
    notes: list[str]
    pairing: Pairing | None = None
    tuning: pd.DataFrame | None = None
    seconds: float | None = None

    @property
    def status(self) -> str:
        return "optimal" if self.objective == self.bound else "feasible"

    @property
    def estimand(self) -> str:
        plan = self.problem.plan
        return plan.estimand or ("matched sample" if self.ratio else "target population")

    @property
    def has_disjoint_sets(self) -> bool:
        plan = self.problem.plan
        return self.ratio is not None and not plan.replace and plan.estimand != "ATE"

    @lazy
    def own_weight(self) -> Mask:
        """The units that have a weight of 1 for standing in the estimand's group."""
        problem = self.problem
        if len(problem.pools) == 1:
            return ~problem.members(problem.pools[0])
        return np.full(len(self.counts), problem.plan.method == "balance")

    @lazy
    def weights(self) -> Floats:
        shares = self.counts / (self.ratio or 1)
        if self.problem.plan.method == "cardinality":
            return np.where(self.problem.members("treated"), self.counts, shares)
        return self.own_weight + shares

    @property
    def population(self) -> Mask | None:
        """The units whose mean effect is estimated, or None for an outside target."""
        problem = self.problem
        if problem.plan.target == "outside":
            return None
        if problem.plan.target == "sample" or problem.plan.estimand == "ATE":
            return problem.members("sample")
        if problem.plan.method == "cardinality":
            return problem.members("treated") & (self.counts > 0)
        return self.own_weight

    def arm_weights(self) -> Floats:
        """Give the treated's and the controls' weights as two rows that each sum to one."""
        weights = np.array([self.weights * self.problem.members(arm) for arm in ARMS])
        return weights / weights.sum(axis=1, keepdims=True)

    @property
    def effective_sizes(self) -> Floats:
        return 1 / np.square(self.arm_weights()).sum(axis=1)
