"""Matching for balance: each focal unit gets M matches, and M is as large as balance allows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.options import SPREADING
from pymfb._base.words import Words, figure, joined, quoted, say, variable
from pymfb._match.methods.base import WIDEST_AUTOMATIC, Choices, Method, Pool, Promise, Size

OBJECTIVES = {"efficient": "least variance", "entropy": "greatest entropy"}
_FEW_MATCHES = 2  # With more, rounding to whole counts hardly moves an estimate.


class Balance(Method):
    """The focal units are the estimand's group. For the ATE, each arm matches all other units."""

    name = "balance"
    title = "Matching for balance"
    sources: ClassVar = {
        "Wang and Zubizarreta 2023": (
            "Wang, Y. and Zubizarreta, J. R. (2023). Large sample properties of matching for "
            "balance. Statistica Sinica 33, 1789-1808."
        )
    }
    size_symbol = "M"
    solved = "shared"

    @classmethod
    def settle(cls, given: Choices) -> Choices:
        reuse = given.replace is None or given.replace
        if given.target:
            if given.estimand not in (None, "ATE"):
                raise cls.refusal("estimand", "target='sample' sets it")
            given = replace(given, target=None)
        if given.ratio in SPREADING and not reuse:
            raise cls.refusal("ratio", "units that are used once have equal weights, so use 'max'")
        if given.closeness and not isinstance(given.ratio, int):
            raise OptionError(
                f"{given.closeness}= needs a whole-number ratio, such as ratio=1, since the "
                "largest M pairs nearly every unit with every other. Or use cardinality matching."
            )
        # Soft balance is a bargain with the variance, which the largest M would throw away.
        usual = "efficient" if reuse and given.soft else "max"
        estimand = given.estimand or "ATE"
        return replace(given, estimand=estimand, ratio=given.ratio or usual, replace=reuse)

    def _check_study(self) -> None:
        super()._check_study()
        if len(self.treatment.levels) > 2 and self.estimand == "ATE" and not self.plan.replace:
            raise OptionError(
                "replace=False does not work for the ATE of several arms, since each is smaller "
                "than the rest that it must match. Use method='profile'."
            )

    @cached_property
    def pools(self) -> list[Pool]:
        treatment, pools = self.treatment, []
        group = treatment.group_of(self.estimand)
        for arm in treatment.all_arms:
            if focal := tuple(other for other in group if other != arm):
                n_focal = sum(treatment.sizes[other] for other in focal)
                pools.append(Pool(arm, focal, n_focal, focal, self._reuses(arm)))
        return pools

    def _reuses(self, arm: int) -> bool:
        # An ATE must reuse the units of its smaller arm, which on a tie is the treated.
        if self.plan.replace or self.estimand != "ATE":
            return self.plan.replace
        return arm == int(np.argmin(self.treatment.sizes))

    def promise(self, counts: Ints) -> Promise:
        codes, scaled, sets, balanced = self.treatment.codes, self.rescaled(counts), [], []
        group = np.isin(codes, self.treatment.group_of(self.estimand))
        for arm in self.treatment.all_arms:
            focal = group & (codes != arm)
            if focal.any():
                matches = counts * (codes == arm)
                sets.append((matches, focal))
                balanced.append((matches if scaled is counts else scaled * (codes == arm), focal))
        reusable: Mask | bool = self.plan.replace
        if self.estimand == "ATE" and not self.plan.replace:
            reusable = codes == np.bincount(codes).argmin()
        matches, focal = sets[0]
        return Promise(int(matches.sum() // focal.sum()), balanced, sets, reusable)

    @property
    def fixed_size(self) -> int | None:
        return self.plan.ratio if isinstance(self.plan.ratio, int) else None

    def ratio_at(self, size: int) -> int:
        return size

    def automatic_tolerance(self) -> float:
        if not self.plan.replace:
            return super().automatic_tolerance()
        # Counts move a mean in steps of about one over their total, which a small M makes coarse.
        step = 2 / (self.fixed_size * min(self.treatment.sizes)) if self.fixed_size else 0
        return max(1 / sum(self.treatment.sizes), min(WIDEST_AUTOMATIC, step))

    @property
    def estimand(self) -> str:
        return str(self.plan.estimand)

    @cached_property
    def own_weight(self) -> Mask:
        return self.treatment.members(*self.treatment.group_of(self.estimand))

    def weights(self, counts: Ints, ratio: int | None) -> Floats:
        shares, weights = self.rescaled(counts) / (ratio or 1), self.study.unit_weights
        if self.study.is_weighted and self.estimand == "ATE":
            # An arm's matches stand for the rest of the population, so they get its total weight.
            codes = self.treatment.codes
            rest = weights.sum() - np.bincount(codes, weights)
            shares *= (rest / np.bincount(codes, shares * weights))[codes]
        return self.own_weight + shares

    @property
    def has_disjoint_sets(self) -> bool:
        return not self.plan.replace and self.estimand != "ATE"

    def freer_options(self) -> list[dict[str, Any]]:
        changes: list[dict[str, Any]] = []
        if self.fixed_size and not self.plan.distance:
            changes.append({"ratio": "max"})
        if not self.plan.replace:
            changes.append({"replace": True})
        if len(changes) == 2:
            changes.append({"replace": True, "ratio": "max"})
        return changes

    def footnotes(self, size: Size) -> list[Words]:
        return [
            say(
                "M can be no larger than the number of {arm} units in {strata}.",
                arm=arm,
                strata=quoted(names, show=self.study.shown),
            )
            for arm, names in self._limiting_strata(size).items()
        ]

    def size_cautions(self, size: Size) -> list[Caution]:
        if size.objective > _FEW_MATCHES or not self._limiting_strata(size):
            return []
        exact = tuple(self.study.exact)
        finding = say(
            "The smallest strata of {names} hold the number of matches to "
            "{n} for each unit, so chance decides which units are used, and another "
            "seed would give another estimate.",
            names=joined(map(variable, exact), " and "),
            n=size.objective,
        )
        advice = "Merge small strata, or pass fine= in place of exact=, which has no such limit."
        return [Caution("seed", finding, advice, exact)]

    def _limiting_strata(self, size: Size) -> dict[str, np.ndarray]:
        """Name each pool's strata that have only as many units as each focal unit has matches."""
        strata, found = self.study.strata, {}
        if strata is None or self.fixed_size or not self.plan.replace:
            return {}
        for pool in self.pools:
            sizes = np.bincount(strata.codes, self.treatment.members(pool.arm))
            limiting = (sizes == size.ratio) & (np.bincount(strata.codes) > sizes)
            if limiting.any():
                found[self.treatment.arm_words[pool.arm]] = np.array(strata.labels)[limiting]
        return found

    def facts(self, size: Size, proof: Words) -> list[tuple[str, Words]]:
        if self.plan.ratio != "max" and size.objective == size.bound:
            objective = OBJECTIVES.get(str(size.spreading))
            proof = Words.of(f"chosen for {objective}" if objective else "as requested")
        replacement = "with replacement" if self.plan.replace else "without replacement"
        if not self.plan.replace and self.estimand == "ATE":
            pools = sorted(self.pools, key=lambda pool: pool.reused)
            once, reused = (self.treatment.arm_words[pool.arm] for pool in pools)
            replacement += (
                f" for the larger arm ({once}) only; an ATE must reuse the {reused} units"
            )
        return [
            ("Matches per unit", "M = " + figure(f"{size.ratio:,}") + ", " + proof),
            ("Matching", Words.of(replacement)),
        ]

    def sentence(self, size: Size) -> Words:
        arms, who = self.treatment.arm_words, "unit"
        how = "With replacement" if self.plan.replace else "Without replacement"
        if self.estimand != "ATE":
            who = f"{arms[self.treatment.group_of(self.estimand)[0]]} unit"
        elif not self.plan.replace:
            how += " in the larger arm"
        is_chosen = self.plan.ratio != "max" and size.objective == size.bound
        end: Words | str = "." if is_chosen else self.how_near_best(size)
        if is_chosen and not self.fixed_size:
            end = ", the number that gave the least variance."
        if size.spreading == "entropy":
            end = ", so as to follow the balanced weights of greatest entropy."
        others = "the other arm" if len(arms) == 2 else "each other arm"
        return say(
            "{how}, each {who} was matched to {n} of {others}'s units{end}",
            how=how,
            who=who,
            n=figure(f"{size.ratio:,}"),
            others=others,
            end=end,
        )
