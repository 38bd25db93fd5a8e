"""What a matching method must say about itself. The rest of the package only asks it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import OptionError, listing
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.options import Plan
from pymfb._base.words import Words, say
from pymfb._study.study import Study
from pymfb._study.treatment import Arms

_ENTROPY_SOURCE = {
    "Hainmueller 2012": (
        "Hainmueller, J. (2012). Entropy balancing for causal effects: a multivariate "
        "reweighting method to produce balanced samples in observational studies. Political "
        "Analysis 20, 25-46."
    )
}
WIDEST_AUTOMATIC = 0.1  # The customary tolerance, in standard deviations.
WEIGHT_ROUND_OFF = 1e-6  # What a weighted size may lack of a whole number, and count as that.
TRY_CARDINALITY = "method='cardinality', which keeps only the units that overlap"


@dataclass(frozen=True)
class Pool:
    """An arm from which units are chosen.

    Attributes
    ----------
    arm : int
    goal : tuple of int, "outside", "overlap" or None
        Whose means the chosen units must reach: those arms', an outside target's, the overlap
        population's, or with None those of the units chosen from the first pool.
    per_size : int
        How many counts it supplies for each unit of the size.
    focal : tuple of int
        The arms whose units get these as their matches. Empty if no sets are formed with them.
    reused : bool
        Whether a unit may serve every focal unit of its stratum, and not just one.
    """

    arm: int
    goal: Arms | Literal["outside", "overlap"] | None
    per_size: int = 1
    focal: Arms = ()
    reused: bool = False


@dataclass(frozen=True)
class Promise:
    """What a method claims of some counts, as arrays with a value for each unit.

    Attributes
    ----------
    size : int
    balanced : list of pairs
        Counts, and those whose means theirs are near. None stands for an outside target.
    sets : list of pairs
        The counts of matches, and the focal units that each get the ratio's number of them.
    reusable : array or False
        The units that may serve more than one focal unit. Without sets, no others may serve.
    """

    size: int
    balanced: Sequence[tuple[Ints | Floats, Ints | Floats | Mask | None]]
    sets: Sequence[tuple[Ints, Ints | Mask]] = field(default_factory=list)
    reusable: Mask | bool = False


@dataclass(frozen=True)
class Size:
    """How large a match is. `kept` counts each arm's units that have weight.

    `spreading` is "efficient" or "entropy", if the size follows from weights of that kind.
    """

    objective: int
    bound: int
    ratio: int | None
    kept: list[int]
    spreading: str | None


@dataclass(frozen=True)
class Choices:
    """The options whose meaning depends on the method. None means not given, or not applicable.

    `groupings` and `closeness` name the options of those kinds that were given.
    """

    estimand: str | None
    target: str | None
    ratio: str | int | None
    replace: bool | None
    groupings: list[str]
    closeness: str | None
    soft: bool


class Method(ABC):
    """One method, applied to one study under one plan.

    `pools` states its constraints for the solver. `promise` states them again, separately and in
    terms of the counts, for the verifier.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    sources: ClassVar[dict[str, str]]  # Each work as the text cites it, and its reference.
    size_symbol: ClassVar[str] = "n"
    # The pools are solved "joint"ly in one program, one by one at a "shared" size, or "apart".
    solved: ClassVar[Literal["joint", "shared", "apart"]]
    keeps_every_focal_unit: ClassVar[bool] = True
    maximises: ClassVar[bool] = True  # Otherwise the counts are given weights made whole.

    def __init__(self, study: Study, plan: Plan) -> None:
        self.study, self.plan, self.treatment = study, plan, study.treatment
        self._check_study()

    # Options

    @classmethod
    @abstractmethod
    def settle(cls, given: Choices) -> Choices:
        """Refuse the options that do not apply, and fill in the defaults."""

    @classmethod
    def refusal(cls, option: str, why: str) -> OptionError:
        return OptionError(f"{option}= does not apply to method={cls.name!r}: {why}.")

    def _check_study(self) -> None:
        """Refuse the options that do not suit this study."""
        plan, arms = self.plan, listing(self.treatment.levels[:-1])
        if self.treatment.treated is None and (plan.estimand == "ATT" or plan.scale == "treated"):
            option = "estimand='ATT'" if plan.estimand == "ATT" else "scale='treated'"
            raise OptionError(f"With several arms, {option} needs treated=, to name one of {arms}.")
        if plan.distance and (self.study.is_weighted or len(self.treatment.levels) > 2):
            option = "distance" if plan.caliper is None else "caliper"
            if self.study.is_weighted:
                raise OptionError(
                    f"{option}= does not work with sampling_weights=. Match without it, and call "
                    "rematch() for close pairs."
                )
            raise OptionError(
                f"{option}= does not work with several arms. Compare one arm with the control at a "
                "time, or match without it and call rematch()."
            )
        if self.study.is_weighted and self.study.fine:
            raise OptionError(
                "fine= does not work with sampling_weights=, since equal counts of units do not "
                "make equal weighted shares. Use exact=, or put the column in the formula."
            )

    # Constraints

    @property
    @abstractmethod
    def pools(self) -> list[Pool]: ...

    def usable(self, pool: Pool) -> Mask:
        return self.treatment.members(pool.arm)

    @abstractmethod
    def promise(self, counts: Ints) -> Promise: ...

    @property
    def maximises_weight(self) -> bool:
        """Whether the size is the chosen units' sampling weight, in average units of their pool."""
        return False

    @property
    def fixed_size(self) -> int | None:
        """The size, if it was given. Otherwise it is searched for."""
        return None

    @abstractmethod
    def ratio_at(self, size: int) -> int | None:
        """Give the number of matches of each focal unit, or None if no sets are formed."""

    def automatic_tolerance(self) -> float:
        """Shrink with the sample, fast enough that the bias vanishes beside the standard error.

        One unit moves the mean of a subset by about one over its size, so that is the finest.
        """
        # Arms that are each balanced to a target can miss it on opposite sides.
        steps = 1 if self.has_common_target else 2
        return min(WIDEST_AUTOMATIC, steps / min(self.treatment.sizes))

    @property
    def has_common_target(self) -> bool:
        """Whether every pool is balanced to one population."""
        return self.pools[0].goal in (self.treatment.all_arms, "outside", "overlap")

    @property
    def share_of_deviation(self) -> float:
        """How much of a near-fine deviation one pool may use.

        Pools that are solved one by one can miss their goal on opposite sides, so each gets half.
        """
        return 0.5 if self.solved != "joint" and len(self.pools) > 1 else 1.0

    # Weights and population

    @property
    @abstractmethod
    def estimand(self) -> str: ...

    @cached_property
    def own_weight(self) -> Mask:
        """The units that have a weight of 1 for standing in the estimand's group."""
        return ~self.treatment.members(*(pool.arm for pool in self.pools))

    @abstractmethod
    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        """Give the matching weights, which sampling weights then multiply."""

    @property
    def rescales_strata(self) -> bool:
        return self.study.is_weighted and self.study.strata is not None

    def rescaled(self, counts: Ints | Floats) -> Ints | Floats:
        """Scale counts so that in each stratum the matches have their focal units' mean weight.

        Every arm then has the same weighted share of each stratum.
        """
        if not self.rescales_strata:
            return counts
        codes, scaled = self.study.stratum_codes, counts.astype(np.float64)

        def mean_weight(chosen: Ints | Floats | Mask) -> Floats:
            total, n = (np.bincount(codes, chosen * each) for each in (self.study.unit_weights, 1))
            return np.divide(total, n, out=np.ones(len(n)), where=total * n > 0)[codes]

        for pool in self.pools:
            if pool.focal:
                own, focal = self.treatment.members(pool.arm), self.treatment.members(*pool.focal)
                wanted = mean_weight(focal if self.keeps_every_focal_unit else focal * counts)
                scaled[own] *= (wanted / mean_weight(own * counts))[own]
        return scaled

    def population(self, counts: Ints) -> Mask | Floats | None:
        """Mark or weight the units whose mean effect is estimated. None is an outside target."""
        if self.plan.target == "outside":
            return None
        if self.plan.target == "sample" or self.plan.estimand == "ATE":
            return np.ones(len(counts), dtype=bool)
        return self.own_weight

    def certain_weight(self) -> Mask:
        """Mark the units of whose weight 1 does not stand for any odds of treatment."""
        return self.own_weight

    @property
    def has_disjoint_sets(self) -> bool:
        return False

    # Advice when no match exists

    def remedies(self, blocked: list[int]) -> list[str]:
        """Give what else to try, if these pools are at fault."""
        if self.plan.estimand == "ATE" and len(blocked) == 1 and len(self.pools) == 2:
            other = "ATC" if blocked[0] == self.treatment.control else "ATT"
            who = "controls" if other == "ATC" else "treated"
            return [f"estimand={other!r}, since the {who} can be matched", TRY_CARDINALITY]
        return [TRY_CARDINALITY]

    def freer_options(self) -> list[dict[str, Any]]:
        """List changes of the ratio or of replacement that could each make a match possible."""
        return []

    # Words

    def cautions(self) -> list[Caution]:
        treated = self.treatment.treated
        is_used = any((treated,) in (pool.goal, pool.focal) for pool in self.pools)
        if (
            len(self.treatment.levels) == 2
            or treated is None
            or is_used
            or self.plan.scale == "treated"
        ):
            return []
        return [
            Caution(
                "unused_option",
                f"The {self.treatment.shown_levels[treated]} arm was named as the treated one, "
                f"which has no bearing on this estimand ({self.estimand}).",
                "For the effect on that arm's units pass estimand='ATT', or else drop treated=.",
            )
        ]

    def size_cautions(self, size: Size) -> list[Caution]:
        """Give the cautions that depend on the size that was found."""
        return []

    @abstractmethod
    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        """Give the summary's rows on the size. `proof` says if it is optimal."""

    def footnotes(self, size: Size) -> list[Words]:
        return []

    @abstractmethod
    def sentence(self, size: Size) -> Words:
        """Describe the match for a methods paragraph."""

    def references(self, spreading: str | None) -> dict[str, str]:
        """Give the sources that bear on a match whose weight was spread in this way."""
        return self.sources | (_ENTROPY_SOURCE if spreading == "entropy" else {})

    def how_near_best(self, size: Size) -> Words:
        """End a sentence on the size. Name any constraint beyond those that were asked for."""
        under = ""
        if self.study.is_weighted and not self.maximises_weight:
            under = " without favouring units of light or heavy sampling weight"
        elif self.study.deviations and self.share_of_deviation < 1:
            under = " with each arm allowed half of the difference in counts"
        if size.objective == size.bound:
            return say(", the most possible{under}.", under=under)
        return say(", of at most {bound:,} possible{under}.", bound=size.bound, under=under)


class Weighting(Method):
    """A method that weights every arm to one population, and forms no matched sets."""

    solved = "shared"

    def ratio_at(self, size: int) -> None:
        return None

    def automatic_tolerance(self) -> float:
        return min(WIDEST_AUTOMATIC, 1 / len(self.treatment.codes))
