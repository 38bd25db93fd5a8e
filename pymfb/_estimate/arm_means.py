"""The arms' means as one estimate, however they were made, and the effects that follow."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints
from pymfb._estimate.estimate import Estimate


@dataclass(frozen=True)
class ArmMeans:
    """The mean of each of m outcomes under each of A arms, in each of G subgroups.

    An effect is an arm's mean less the control's. Effects are listed by outcome, then by arm, then
    by subgroup, and an effect's key is those three.

    Attributes
    ----------
    outcomes : list of str
    treatment, estimand : str
    arms : list of str
        What the arms are called. The control is last.
    joint : Estimate
        Its rows are ``means.ravel()``.
    bias : array, shape (G, A, m)
        The plain mean less the regression-adjusted one.
    sizes : array, shape (G, A, m)
        The effective number of units behind each risk; NaN unless the outcome is 0/1.
    cautions : list of Caution
    by, subgroups : str or None, and list of str
        The subgroups' column and its levels. Without `by` there is one, whose name is empty.
    together : ArmMeans or None
        That of all the subgroups together.
    """

    outcomes: list[str]
    treatment: str
    estimand: str
    arms: list[str]
    joint: Estimate
    bias: Floats
    sizes: Floats
    cautions: list[Caution]
    by: str | None = None
    subgroups: list[str] = field(default_factory=lambda: [""])
    together: ArmMeans | None = None

    @property
    def means(self) -> Floats:
        return self.joint.values.reshape(self.bias.shape)

    @property
    def overall(self) -> ArmMeans:
        return self.together or self

    @property
    def terms(self) -> list[str]:
        """Name the effects on one outcome."""
        terms = [self.treatment]
        if len(self.arms) > 2:
            terms = [f"{self.treatment}[{arm}]" for arm in self.arms[:-1]]
        ends = [f":{self.by}[{level}]" for level in self.subgroups] if self.by else [""]
        return [term + end for term in terms for end in ends]

    @property
    def names(self) -> list[str]:
        if len(self.outcomes) == 1:
            return self.terms
        return [f"{outcome}:{term}" for outcome in self.outcomes for term in self.terms]

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Where each effect's arm, and its control, stand in ``means.ravel()``."""
        places = np.arange(self.bias.size).reshape(self.bias.shape).T
        arms, controls = np.broadcast_arrays(places[:, :-1], places[:, -1:])
        return arms.ravel(), controls.ravel()

    @cached_property
    def effects(self) -> Estimate:
        return self.contrasts(self.means, np.ones_like(self.means))

    def with_overall(self, alpha: float) -> pd.DataFrame:
        """Tabulate the effects, and after them any overall ones."""
        table = self.effects.table(alpha)
        if self.together is None:
            return table
        return pd.concat([table, self.together.effects.table(alpha)], ignore_index=True)

    def differences(self, values: Floats) -> Floats:
        """Take the control's from each other arm's, of values that are shaped as the means."""
        arms, controls = self.places
        return values.flat[arms] - values.flat[controls]

    def contrasts(self, values: Floats, slopes: Floats) -> Estimate:
        """Compare the arms in a function of each mean, which has these values and derivatives."""
        arms, controls = self.places
        rows, each = np.zeros((len(arms), slopes.size)), np.arange(len(arms))
        rows[each, arms], rows[each, controls] = slopes.flat[arms], -slopes.flat[controls]
        keys = list(product(self.outcomes, self.arms[:-1], self.subgroups))
        return self.joint.function(self.differences(values), rows, keys)

    def by_effect(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a row for each effect by subgroup, outcome and arm, where there are several."""
        index = pd.MultiIndex.from_product([self.outcomes, self.arms[:-1], self.subgroups])
        table = table.set_axis(index.reorder_levels([2, 0, 1]))
        table = table.rename_axis([self.by, "outcome", "arm"])
        table = table.iloc[np.arange(len(table)).reshape(-1, len(self.subgroups)).T.ravel()]
        if len(self.arms) == 2:
            table = table.droplevel(2)
        return table if self.by else table.droplevel(0)

    def of_outcome(self, k: int) -> ArmMeans:
        if len(self.outcomes) == 1:
            return self
        return replace(
            self,
            outcomes=[self.outcomes[k]],
            joint=self.joint.take(np.arange(k, self.bias.size, len(self.outcomes))),
            bias=self.bias[..., [k]],
            sizes=self.sizes[..., [k]],
            together=self.together and self.together.of_outcome(k),
        )
