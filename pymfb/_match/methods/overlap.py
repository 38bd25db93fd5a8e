"""The ATO: every arm is balanced to the overlap population, in which each arm has its like."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.words import Words, say
from pymfb._match.methods.base import Choices, Pool, Promise, Size, Weighting

_NO_SETS = "it has no focal units, and so forms no matched sets"
_FOR_SEVERAL_ARMS = {
    "Li and Li 2019": (
        "Li, F. and Li, F. (2019). Propensity score weighting for causal inference with multiple "
        "treatments. Annals of Applied Statistics 13, 2389-2415."
    )
}


class Overlap(Weighting):
    """The counts are overlap weights made whole. The size is each arm's total count."""

    name = "balance"
    title = "Matching for balance"
    sources: ClassVar = {
        "Wang and Zubizarreta 2023": (
            "Wang, Y. and Zubizarreta, J. R. (2023). Large sample properties of matching for "
            "balance. Statistica Sinica 33, 1789-1808."
        ),
        "Li, Morgan and Zaslavsky 2018": (
            "Li, F., Morgan, K. L. and Zaslavsky, A. M. (2018). Balancing covariates via "
            "propensity score weighting. Journal of the American Statistical Association 113, "
            "390-400."
        ),
    }
    maximises = False

    @classmethod
    def refusal(cls, option: str, why: str) -> OptionError:
        return OptionError(f"{option}= does not apply to estimand='ATO': {why}.")

    @classmethod
    def settle(cls, given: Choices) -> Choices:
        if given.target:
            raise cls.refusal("target", "its target is the overlap population")
        if given.ratio == "entropy":
            raise cls.refusal("ratio", "its logit has already chosen the weights")
        if given.closeness or given.ratio not in (None, "efficient"):
            raise cls.refusal(given.closeness or "ratio", _NO_SETS)
        if given.groupings:
            raise cls.refusal(given.groupings[0], f"{_NO_SETS}. Put the column in the formula")
        if given.replace is False:
            raise cls.refusal("replace", "units that are used once cannot carry unequal weights")
        return replace(given, ratio="efficient", replace=True)

    def _check_study(self) -> None:
        super()._check_study()
        if self.plan.solver != "auto":
            raise self.refusal("solver", "no size is maximised, so there is nothing to check")

    @cached_property
    def pools(self) -> list[Pool]:
        return [Pool(arm, "overlap", reused=True) for arm in self.treatment.all_arms]

    def usable(self, pool: Pool) -> Mask:
        return super().usable(pool) & (self.study.propensity.overlap_weights > 0)

    def promise(self, counts: Ints) -> Promise:
        population = self.study.propensity.overlap_weights
        arms = [counts * (self.treatment.codes == arm) for arm in self.treatment.all_arms]
        balanced = [(own, population) for own in arms]
        return Promise(int(arms[0].sum()), balanced, reusable=population > 0)

    @property
    def estimand(self) -> str:
        return "ATO"

    def population(self, counts: Ints) -> Floats:
        return self.study.propensity.overlap_weights

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        """Scale the counts to the overlap weights' total in an average arm."""
        codes, sampled = self.treatment.codes, self.study.unit_weights
        total = sampled @ self.population(counts) / len(self.pools)
        return counts * (total / np.bincount(codes, counts * sampled))[codes]

    def remedies(self, blocked: list[int]) -> list[str]:
        return []

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        return [
            ("Population", Words.of("weighted for overlap, by ", self._model)),
            (
                "Matching",
                say("with replacement, {n:,} counts in each arm; no pairs", n=size.objective),
            ),
        ]

    def sentence(self, size: Size) -> Words:
        return say(
            "The overlap population was defined by the propensity score from {model}. Its "
            "weights were made whole numbers, and the standard error allows for estimating them.",
            model=self._model,
        )

    def references(self, spreading: str | None) -> dict[str, str]:
        return self.sources | (_FOR_SEVERAL_ARMS if len(self.pools) > 2 else {})

    @property
    def _model(self) -> str:
        basis = self.study.basis
        logit = "multinomial logit" if len(self.pools) > 2 else "logit"
        if self.study.learning:
            return f"a {logit} on the learned propensity score and the covariates"
        if basis.has_role("term").all():
            return f"an unpenalised {logit} on the terms"
        return f"a {logit} on the basis, with a ridge penalty on the expansion"
