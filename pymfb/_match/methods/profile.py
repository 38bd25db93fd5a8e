"""Profile matching: the largest subset of each pool whose means are near a population's."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymfb._base.matrix import Floats, Ints
from pymfb._base.words import Words, say
from pymfb._match.methods.base import WEIGHT_ROUND_OFF, Choices, Method, Pool, Promise, Size


class Profile(Method):
    """The population is the estimand's group or an outside target. No matched sets are formed."""

    name = "profile"
    title = "Profile matching"
    sources: ClassVar = {
        "Cohn and Zubizarreta 2022": (
            "Cohn, E. R. and Zubizarreta, J. R. (2022). Profile matching for the generalization "
            "and personalization of causal inferences. Epidemiology 33, 678-688."
        )
    }
    solved = "apart"

    @classmethod
    def settle(cls, given: Choices) -> Choices:
        if given.replace:
            raise cls.refusal("replace", "it never uses a unit twice")
        if given.estimand == "ATO":
            raise cls.refusal("estimand", "equally weighted subsets keep too few units for the ATO")
        if given.estimand and given.target and (given.target, given.estimand) != ("sample", "ATE"):
            raise cls.refusal("estimand", "target= sets it")
        if given.ratio or given.closeness:
            raise cls.refusal(given.closeness or "ratio", "it forms no matched sets")
        if given.groupings:
            raise cls.refusal(given.groupings[0], "put it in the formula")
        if given.target == "outside":
            return replace(given, replace=False)
        return replace(given, estimand=given.estimand or "ATE", target=None, replace=False)

    @cached_property
    def pools(self) -> list[Pool]:
        arms = self.treatment.all_arms
        if self.plan.target:
            return [Pool(arm, "outside") for arm in arms]
        group = self.treatment.group_of(self.estimand)
        return [Pool(arm, group) for arm in arms if (arm,) != group]

    def promise(self, counts: Ints) -> Promise:
        codes, group = self.treatment.codes, None
        if self.plan.target is None:
            group = np.isin(codes, self.treatment.group_of(self.estimand))
        arms = [codes == arm for arm in self.treatment.all_arms]
        pools = [arm for arm in arms if group is None or (arm != group).any()]
        size = int(counts.sum())
        if self.maximises_weight:
            weights = self.study.unit_weights
            sizes = [counts[pool] @ weights[pool] / weights[pool].mean() for pool in pools]
            size = sum(int(each + WEIGHT_ROUND_OFF) for each in sizes)
        return Promise(size, [(counts * pool, group) for pool in pools])

    @property
    def maximises_weight(self) -> bool:
        return self.study.is_weighted

    def ratio_at(self, size: int) -> None:
        return None

    @property
    def estimand(self) -> str:
        return self.plan.estimand or "target population"

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        return counts.astype(np.float64) + self.own_weight

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        if self.maximises_weight:
            return [
                ("Pool weight kept", say("that of {n:,} average units, ", n=size.objective) + proof)
            ]
        return [("Pool units kept", say("{n:,}, ", n=size.objective) + proof)]

    def sentence(self, size: Size) -> Words:
        kept = self.treatment.tally(size.kept, " and ")
        chosen = say("{n:,} units chosen", n=size.objective)
        if self.maximises_weight:
            chosen = say("the sampling weight of {n:,} average units chosen", n=size.objective)
        return "The match kept " + kept + " units, with " + chosen + self.how_near_best(size)
