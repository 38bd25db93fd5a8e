"""The basis before matching: its moments, the unit of imbalance, and each column's tolerance."""

from dataclasses import dataclass

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import OptionError, suggestion
from pymfb._base.matrix import Floats, Matrix
from pymfb._base.options import Plan
from pymfb._base.words import Label, quoted, say
from pymfb._formula.syntax import spelling
from pymfb._match.methods.base import Method
from pymfb._study.basis import Basis
from pymfb._study.study import Study
from pymfb._study.treatment import Arms


def variance_divisors(weights: Floats) -> Floats:
    """Give ``1 - sum(w**2)`` for each row of weights that sum to one, as a column.

    It is summed over pairs of units, which loses no digits when one has nearly all the weight.
    """
    return np.array([[2 * row[1:] @ np.cumsum(row[:-1])] for row in weights])


@dataclass(frozen=True)
class Moments:
    """Each column's weighted mean and standard deviation, in the sample and in each arm.

    The divisor is ``1 - sum(w**2)`` for weights that sum to one, which for equal ones amounts to
    n - 1. `masses` are the arms' total weights, and `treated` is the treated arm.
    """

    mean: Floats
    sd: Floats
    arm_means: Floats
    arm_sds: Floats
    masses: Floats
    treated: int | None

    @classmethod
    def of(cls, basis: Matrix, study: Study) -> Moments:
        treatment = study.treatment
        groups = [treatment.all_arms, *((arm,) for arm in treatment.all_arms)]
        weights = study.unit_weights * np.array([treatment.members(*group) for group in groups])
        masses = weights.sum(axis=1)
        weights /= masses[:, None]
        mean, spread = basis.moments(weights)
        if study.is_weighted:
            sd = np.sqrt(spread / np.maximum(variance_divisors(weights), 1e-300))
        else:
            sizes = np.array([len(treatment.codes), *treatment.sizes])[:, None]
            sd = np.sqrt(spread * sizes / np.maximum(sizes - 1, 1))  # A cohort may be one unit.
        sd[sd <= 1e-14 * np.abs(mean)] = 0.0  # All that is left of a constant is round-off.
        return cls(mean[0], sd[0], mean[1:], sd[1:], masses[1:], treatment.treated)

    def mean_of(self, arms: Arms) -> Floats:
        if len(arms) == len(self.masses):
            return self.mean
        if len(arms) == 1:
            return self.arm_means[arms[0]]
        return np.average(self.arm_means[list(arms)], axis=0, weights=self.masses[list(arms)])

    def own_scale(self, scale: str) -> Floats:
        if scale == "raw":
            return np.ones_like(self.sd)
        if scale == "pooled":
            return np.sqrt(np.square(self.arm_sds).mean(axis=0))
        return (
            self.sd
            if scale == "sample"
            else self.arm_sds[-1 if scale == "control" else self.treated]
        )

    def unit(self, scale: str) -> Floats:
        """Give the unit of imbalance. Where it would be zero, the sample SD or else 1 serves."""
        own = self.own_scale(scale)
        return np.where(own > 0, own, np.where(self.sd > 0, self.sd, 1.0))

    def borrowed_scale(self, scale: str, names: list[str], show: Label) -> Caution | None:
        """Say which columns vary, but not on the chosen scale."""
        borrowed = (self.own_scale(scale) == 0) & (self.sd > 0)
        if not borrowed.any():
            return None
        own = np.array(names)[borrowed].tolist()
        return Caution(
            "borrowed_scale",
            say(
                "The {scale} SD of {names} is zero, so the whole sample's SD is the scale there.",
                scale=scale,
                names=quoted(own, show=show),
            ),
            "With scale='sample', every column has one kind of scale.",
            tuple(own),
        )


def automatic_tolerances(method: Method, moments: Moments) -> Floats:
    """Give the automatic tolerance for each column, in units of the scale."""
    tol = np.full(len(moments.sd), method.automatic_tolerance())
    return tol * moments.unit("sample") if method.plan.scale == "raw" else tol


def tolerances(method: Method, moments: Moments) -> Floats:
    """Give each column its tolerance. Those of soft columns are settled later."""
    plan = method.plan
    if isinstance(plan.tol, float):
        return np.full(len(moments.sd), plan.tol)
    given = tolerances_by_name(plan, method.study.basis)
    return np.where(np.isnan(given), automatic_tolerances(method, moments), given)


def tolerances_by_name(plan: Plan, basis: Basis) -> Floats:
    """Read a dict of tolerances, with NaN for the rest. A column's entry overrides its term's."""
    tol = np.full(len(basis.names), np.nan)
    if not isinstance(plan.tol, dict):
        return tol
    terms, columns = (np.array([spelling(s) for s in part]) for part in (basis.terms, basis.names))
    for key in plan.tol:
        if spelling(key) not in terms and spelling(key) not in columns:
            choices = dict.fromkeys(basis.terms + basis.names)
            raise OptionError(
                f"tol names {key!r}, which is no term or basis column. {suggestion(key, choices)}"
            )
    if len({spelling(key) for key in plan.tol}) < len(plan.tol):
        raise OptionError("tol names one term twice, spelt differently. Keep one entry.")
    for level in (terms, columns):
        for key, value in plan.tol.items():
            tol[level == spelling(key)] = value
    return tol
