"""An estimate: the arms' means and their joint covariance, however they were made."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymfb._base.cautions import Caution
from pymfb._base.lazy import lazy
from pymfb._base.matrix import Floats, Ints


@dataclass(frozen=True)
class Estimate:
    """Functions of an estimate's means, with all that their intervals and tests need.

    `df` is infinite for the normal distribution. `missing_information` is the share of each one's
    information that missing values cost.
    """

    values: Floats
    covariance: Floats
    df: Floats
    missing_information: Floats

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def table(self, alpha: float) -> pd.DataFrame:
        reach = -special.stdtrit(self.df, alpha / 2) * self.errors
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.values / self.errors
        columns = {
            "estimate": self.values,
            "std_error": self.errors,
            "conf_low": self.values - reach,
            "conf_high": self.values + reach,
            "statistic": ratios,
            "p_value": 2 * special.stdtr(self.df, -np.abs(ratios)),
        }
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class ArmMeans:
    """The mean of each of m outcomes under each of A arms, in each of G subgroups.

    An effect is an arm's mean less the control's. Effects are listed by outcome, then by arm, then
    by subgroup.

    Attributes
    ----------
    outcomes : list of str
    treatment, estimand : str
    arms : list of str
        What the arms are called. The control is last.
    means : array, shape (G, A, m)
    covariance : array, shape (G A m, G A m)
        Of ``means.ravel()``. A mean that has no standard error has NaN on the diagonal.
    df : array, shape (G,)
        The degrees of freedom that complete data would have.
    bias : array, shape (G, A, m)
        The plain mean less the regression-adjusted one.
    sizes : array, shape (G, A, m)
        The effective number of units behind each risk; NaN unless the outcome is 0/1.
    cautions : list of Caution
    by, subgroups : str or None, and list of str
        The subgroups' column and its levels. Without `by` there is one, whose name is empty.
    together : ArmMeans or None
        That of all the subgroups together.
    between, imputations : array or None, and int
        The part of `covariance` that lies between imputations, and how many there are.
    """

    outcomes: list[str]
    treatment: str
    estimand: str
    arms: list[str]
    means: Floats
    covariance: Floats
    df: Floats
    bias: Floats
    sizes: Floats
    cautions: list[Caution]
    by: str | None = None
    subgroups: list[str] = field(default_factory=lambda: [""])
    together: ArmMeans | None = None
    between: Floats | None = None
    imputations: int = 1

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

    @lazy
    def places(self) -> tuple[Ints, Ints]:
        """Where each effect's arm, and its control, stand in ``means.ravel()``."""
        places = np.arange(self.means.size).reshape(self.means.shape).T
        arms, controls = np.broadcast_arrays(places[:, :-1], places[:, -1:])
        return arms.ravel(), controls.ravel()

    @lazy
    def effects(self) -> Estimate:
        return self.contrasts(self.means, np.ones_like(self.means))

    def with_overall(self, alpha: float) -> pd.DataFrame:
        """Tabulate the effects, and after them any overall ones."""
        tables = [each.effects.table(alpha) for each in (self, self.together) if each]
        return pd.concat(tables, ignore_index=True)

    def differences(self, values: Floats) -> Floats:
        """Take the control's from each other arm's, of values that are shaped as the means."""
        arms, controls = self.places
        return values.flat[arms] - values.flat[controls]

    def contrasts(self, values: Floats, slopes: Floats) -> Estimate:
        """Compare the arms in a function of each mean, which has these values and derivatives."""
        places = np.column_stack(self.places)
        entries = (slopes.flat[places] * [1, -1]).ravel()
        starts = np.arange(0, places.size + 1, 2)
        rows = sparse.csr_array((entries, places.ravel(), starts), (len(places), slopes.size))
        rows.eliminate_zeros()  # Zero times a variance that is NaN would be NaN.
        df = self.df[self.places[0] // self.means[0].size]
        return self.statistics(self.differences(values), rows, df)

    def statistics(self, values: Floats, slopes: sparse.csr_array, df: Floats) -> Estimate:
        """Apply the delta method to any functions of the means, which have a row of `slopes` each.

        They are sparse, so that a mean with no standard error spoils only the functions of it.
        """
        covariance = slopes @ (slopes @ self.covariance).T
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
        if self.between is None:
            return Estimate(values, covariance, df, np.zeros(len(values)))
        total, between = np.diag(covariance), np.diag(slopes @ (slopes @ self.between).T)
        share = np.clip(between / np.where(total > 0, total, np.inf), 0, 1)
        # Barnard and Rubin's (1999) two degrees of freedom, whose reciprocals add.
        with np.errstate(divide="ignore"):
            observed = (1 - 2 / (df + 3)) * df * np.maximum(1 - share, 1e-12)
            df = 1 / (share**2 / (self.imputations - 1) + 1 / observed)
        return Estimate(values, covariance, df, share + (1 - share) * 2 / (df + 3))

    def by_effect(self, table: pd.DataFrame) -> pd.DataFrame:
        """Index a row for each effect by subgroup, outcome and arm, where there are several."""
        index = pd.MultiIndex.from_product([self.outcomes, self.arms[:-1], self.subgroups])
        table = table.set_axis(index.reorder_levels([2, 0, 1]))
        table = table.rename_axis([self.by, "outcome", "arm"])
        table = table.iloc[np.arange(len(table)).reshape(-1, len(self.subgroups)).T.ravel()]
        return table.droplevel([0] * (not self.by) + [2] * (len(self.arms) == 2))

    def of_outcome(self, k: int) -> ArmMeans:
        own = np.ix_(*[np.arange(k, self.means.size, len(self.outcomes))] * 2)
        return replace(
            self,
            outcomes=[self.outcomes[k]],
            means=self.means[..., [k]],
            covariance=self.covariance[own],
            bias=self.bias[..., [k]],
            sizes=self.sizes[..., [k]],
            together=self.together and self.together.of_outcome(k),
            between=None if self.between is None else self.between[own],
        )
