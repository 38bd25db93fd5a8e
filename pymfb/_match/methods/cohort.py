"""The ATT of a panel's cohort, which may be a single unit."""

from functools import cached_property

from pymfb._base.matrix import Floats, Ints
from pymfb._base.words import Words, say
from pymfb._match.methods.balance import OBJECTIVES
from pymfb._match.methods.base import Pool, Promise, Size
from pymfb._match.methods.weighted import Targeted


class Cohort(Targeted):
    """The controls are weighted to the treated's means, and form no matched sets.

    In sets, a control could count only as often as there are treated units, which is too coarse.
    """

    @cached_property
    def pools(self) -> list[Pool]:
        return [Pool(self.treatment.control, (0,), reused=True)]

    def promise(self, counts: Ints) -> Promise:
        treated = self.treatment.codes == 0
        return Promise(int(counts.sum()), [(counts * ~treated, treated)], reusable=~treated)

    @property
    def estimand(self) -> str:
        return "ATT"

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        sampled, treated = self.study.unit_weights, self.own_weight
        return treated + counts * ((sampled @ treated) / (sampled @ counts))

    def remedies(self, blocked: list[int]) -> list[str]:
        return ["tol='soft'"]

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        counts = say("with replacement, {n:,} counts of controls; no pairs", n=size.objective)
        return [
            ("Weights", Words.of("of ", OBJECTIVES[str(self.plan.ratio)])),
            ("Matching", counts),
        ]
