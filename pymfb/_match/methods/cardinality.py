"""Cardinality matching: as many focal units as balance allows, each with k of every other arm."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import Words, quoted, say
from pymfb._match.methods.base import Choices, Method, Pool, Promise, Size


class Cardinality(Method):
    """The focal arm is the treated one, or where several arms name none, the control."""

    name = "cardinality"
    title = "Cardinality matching"
    sources: ClassVar = {
        "Zubizarreta, Paredes and Rosenbaum 2014": (
            "Zubizarreta, J. R., Paredes, R. D. and Rosenbaum, P. R. (2014). Matching for balance, "
            "pairing for heterogeneity in an observational study of the effectiveness of "
            "for-profit and not-for-profit high schools in Chile. Annals of Applied Statistics 8, "
            "204-231."
        )
    }
    solved = "joint"
    keeps_every_focal_unit = False

    @classmethod
    def settle(cls, given: Choices) -> Choices:
        if given.replace:
            raise cls.refusal("replace", "it never uses a unit twice")
        if given.estimand:
            raise cls.refusal("estimand", "it estimates the effect in the matched sample")
        if isinstance(given.ratio, str):
            raise cls.refusal("ratio", "give a whole number")
        return replace(given, ratio=given.ratio or 1, replace=False)

    @property
    def _focal(self) -> int:
        return self.treatment.control if self.treatment.treated is None else self.treatment.treated

    @cached_property
    def pools(self) -> list[Pool]:
        focal, k = self._focal, self.ratio_at(1)
        goal: Any = self.treatment.all_arms if self.plan.target == "sample" else self.plan.target
        others = [arm for arm in self.treatment.all_arms if arm != focal]
        return [Pool(focal, goal), *(Pool(arm, goal, k, (focal,)) for arm in others)]

    def promise(self, counts: Ints) -> Promise:
        kept = [counts * (self.treatment.codes == arm) for arm in self.treatment.all_arms]
        focal = kept.pop(self._focal)
        sets = [(matches, focal) for matches in kept]
        scaled = self.rescaled(counts)
        others = [scaled * (matches != 0) for matches in kept]
        if self.plan.target is None:
            return Promise(int(focal.sum()), [(arm, focal) for arm in others], sets)
        everyone = np.ones_like(counts) if self.plan.target == "sample" else None
        return Promise(int(focal.sum()), [(arm, everyone) for arm in [focal, *others]], sets)

    def ratio_at(self, size: int) -> int:
        assert isinstance(self.plan.ratio, int)
        return self.plan.ratio

    @property
    def estimand(self) -> str:
        return "matched sample"

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        shares = self.rescaled(counts) / (ratio or 1)
        return np.where(self.treatment.members(self._focal), counts, shares)

    def population(self, counts: Ints) -> Mask | Floats | None:
        if self.plan.target:
            return super().population(counts)
        return self.treatment.members(self._focal) & (counts > 0)

    def certain_weight(self) -> Mask:
        return self.own_weight if self.plan.target else self.treatment.members(self._focal)

    @property
    def has_disjoint_sets(self) -> bool:
        return True

    def remedies(self, blocked: list[int]) -> list[str]:
        return []

    def freer_options(self) -> list[dict[str, Any]]:
        return [] if self.plan.ratio == 1 else [{"ratio": 1}]

    def cautions(self) -> list[Caution]:
        cautions = super().cautions()
        for factor in self.study.groupings.values():
            lone = np.zeros(len(factor.labels), dtype=bool)
            for pool in self.pools:
                members = self.treatment.members(pool.arm)
                lone |= np.bincount(factor.codes, members, len(lone)) < pool.per_size
            if lone.any():
                finding = say(
                    "We left out {levels}, where one arm has "
                    "too few units to match. That cost {lost:,} of the "
                    "{n:,} units.",
                    levels=quoted(np.array(factor.labels)[lone], 3, self.study.shown),
                    lost=lone[factor.codes].sum(),
                    n=len(factor.codes),
                )
                cautions.append(Caution("units_left_out", finding, "Merge levels to keep them."))
        return cautions

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        title = "Treated kept" if len(size.kept) == 2 else "Sets kept"
        return [
            (
                title,
                say(
                    "{n:,} at {shape}, {proof}", n=size.objective, shape=self._shape(), proof=proof
                ),
            )
        ]

    def footnotes(self, size: Size) -> list[Words]:
        arm, n = self.treatment.arm_words[self._focal], self.treatment.sizes[self._focal]
        note = say(
            "{lost:,} of {n:,} {arm} units were left out. ", lost=n - size.objective, n=n, arm=arm
        )
        note += "The effect is the matched sample's"
        if size.objective < n:
            note += f", which may differ from the effect on all the {arm}"
        return [note + "."]

    def sentence(self, size: Size) -> Words:
        kept = say("{n:,} {arm} units", n=size.objective, arm=self.treatment.arm_words[self._focal])
        return (
            f"Matching {self._shape()} without replacement kept " + kept + self.how_near_best(size)
        )

    def _shape(self) -> str:
        shape = ":".join(str(pool.per_size) for pool in self.pools)
        if len(self.pools) == 2:
            return shape
        return f"{shape} ({':'.join(self.treatment.arm_words[pool.arm] for pool in self.pools)})"
