"""The default method where it forms no matched sets: for an outside target, or without terms."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats, Ints
from pymfb._base.options import SPREADING
from pymfb._base.words import Words, say
from pymfb._match.methods.balance import OBJECTIVES, Balance
from pymfb._match.methods.base import Choices, Pool, Promise, Size, Weighting

_NO_SETS = "the arms are weighted to the target, and form no matched sets"


class Targeted(Weighting):
    """Every arm is a pool, and keeps each unit that helps it to reach the target's means."""

    name, title, sources = Balance.name, Balance.title, Balance.sources

    @classmethod
    def refusal(cls, option: str, why: str) -> OptionError:
        return OptionError(f"{option}= does not apply to method='balance' with target=: {why}.")

    @classmethod
    def settle(cls, given: Choices) -> Choices:
        if given.estimand:
            raise cls.refusal("estimand", "the target is the population")
        if given.closeness or given.ratio not in (None, *SPREADING):
            other = "Leave it out, or for matched sets use method='cardinality'"
            raise cls.refusal(given.closeness or "ratio", f"{_NO_SETS}. {other}")
        if given.groupings:
            raise cls.refusal(given.groupings[0], f"{_NO_SETS}. Put the column in the formula")
        if given.replace is False:
            raise cls.refusal("replace", "for units that are used once, use method='profile'")
        return replace(given, ratio=given.ratio or "efficient", replace=True)

    @cached_property
    def pools(self) -> list[Pool]:
        return [Pool(arm, "outside", reused=True) for arm in self.treatment.all_arms]

    def promise(self, counts: Ints) -> Promise:
        arms = [counts * (self.treatment.codes == arm) for arm in self.treatment.all_arms]
        return Promise(int(arms[0].sum()), [(own, None) for own in arms], reusable=True)

    @property
    def estimand(self) -> str:
        return "target population"

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        """Give each arm the whole sample's weight, as for the ATE."""
        codes, sampled = self.treatment.codes, self.study.unit_weights
        return counts * (sampled.sum() / np.bincount(codes, counts * sampled))[codes]

    def remedies(self, blocked: list[int]) -> list[str]:
        return ["tol='soft', or a target without the kinds of unit that the study lacks"]

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        counts = say("with replacement, {n:,} counts in each arm; no pairs", n=size.objective)
        return [("Weights", Words.of(self._objective(size))), ("Matching", counts)]

    def sentence(self, size: Size) -> Words:
        return say(
            "Each arm was given the balanced weights {objective}, made whole numbers.",
            objective=self._objective(size),
        )

    @staticmethod
    def _objective(size: Size) -> str:
        return f"of {OBJECTIVES[str(size.spreading)]}"


class Unadjusted(Balance):
    """With nothing to balance, every unit of a pool counts once."""

    title = "Unadjusted comparison"
    maximises = False

    @cached_property
    def pools(self) -> list[Pool]:
        group = self.treatment.group_of(self.estimand)
        return [Pool(arm, group) for arm in self.treatment.all_arms if (arm,) != group]

    def promise(self, counts: Ints) -> Promise:
        arms = [self.treatment.codes == pool.arm for pool in self.pools]
        size = int(np.sum(arms)) if counts[np.any(arms, axis=0)].all() else 0
        return Promise(size, [(counts * own, own) for own in arms])

    def ratio_at(self, size: int) -> None:  # type: ignore[override]
        return None

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        """Give each arm the weight of the estimand's group."""
        codes, sampled = self.treatment.codes, self.study.unit_weights
        return (sampled @ self.own_weight / np.bincount(codes, sampled))[codes]

    def footnotes(self, size: Size) -> list[Words]:
        return []

    def references(self, spreading: str | None) -> dict[str, str]:
        return {}

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        return [("Matching", Words.of("none: the formula has no terms, so all units count alike"))]

    def sentence(self, size: Size) -> Words:
        return say("No covariate was balanced, so the estimate is a plain difference in means.")
