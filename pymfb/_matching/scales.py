"""The basis before matching: its moments, the unit of imbalance, and each column's tolerance."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from pymfb._errors import OptionError, listing, suggestion
from pymfb._formula.syntax import spelling
from pymfb._matrix import Floats, Mask, Matrix
from pymfb._options import Plan
from pymfb._study.basis import Basis
from pymfb._study.study import Study

WIDEST_AUTOMATIC = 0.1
GROUPS = ("sample", "treated", "control")
# The variance of the outcome that soft balance expects from all columns of a role together, as a
# multiple of the noise's. Scores are expected to explain nearly everything, so they come out tight.
_SIGNAL = {"term": 10.0, "covariate": 10.0, "bend": 10.0, "product": 3.0, "score": 100.0}
_SIGNAL_BESIDE_SCORES = 0.2  # Little is left for the covariates of learned() to explain.


@dataclass(frozen=True)
class Moments:
    """Each column's mean and standard deviation (divisor n - 1) in each of `GROUPS`."""

    mean: dict[str, Floats]
    sd: dict[str, Floats]

    @classmethod
    def of(cls, basis: Matrix, treated: Mask) -> Moments:
        members = np.array([np.ones_like(treated), treated, ~treated])
        sizes = members.sum(axis=1, keepdims=True)
        mean, spread = basis.moments(members / sizes)
        sd = np.sqrt(spread * sizes / (sizes - 1))
        sd[sd <= 1e-14 * np.abs(mean)] = 0.0  # All that is left of a constant is round-off.
        return cls(dict(zip(GROUPS, mean, strict=True)), dict(zip(GROUPS, sd, strict=True)))

    def own_scale(self, scale: str) -> Floats:
        if scale == "raw":
            return np.ones_like(self.sd["sample"])
        if scale == "pooled":
            return np.sqrt((self.sd["treated"] ** 2 + self.sd["control"] ** 2) / 2)
        return self.sd[scale]

    def unit(self, scale: str) -> Floats:
        """Give the unit of imbalance. Where it would be zero, the sample SD or else 1 serves."""
        own, sample = self.own_scale(scale), self.sd["sample"]
        return np.where(own > 0, own, np.where(sample > 0, sample, 1.0))

    def borrowed_scale(self, scale: str, names: list[str]) -> str | None:
        """Say which columns vary, but not on the chosen scale."""
        borrowed = (self.own_scale(scale) == 0) & (self.sd["sample"] > 0)
        if not borrowed.any():
            return None
        return (
            f"The {scale} SD of {listing(np.array(names)[borrowed])} is zero, so the whole "
            "sample's SD is the scale there."
        )


def automatic_tolerance(plan: Plan, treated: Mask) -> float:
    """Shrink the tolerance with n, fast enough that the bias vanishes beside the standard error.

    Counts move a mean in steps of about one over their total, so small totals need more room.
    """
    smaller_arm = min(int(treated.sum()), int((~treated).sum()))
    if not plan.replace:
        # Arms that are each balanced to a target can miss it on opposite sides.
        two_sided = plan.target or (plan.method, plan.estimand) == ("profile", "ATE")
        return min(WIDEST_AUTOMATIC, (1 if two_sided else 2) / smaller_arm)
    steps = 2 / (plan.ratio * smaller_arm) if isinstance(plan.ratio, int) else 0
    return max(1 / len(treated), min(WIDEST_AUTOMATIC, steps))


def automatic_tolerances(plan: Plan, study: Study, moments: Moments) -> Floats:
    """Give the automatic tolerance for each column, in units of the scale."""
    tol = np.full(len(study.basis.names), automatic_tolerance(plan, study.treatment.is_treated))
    return tol * moments.unit("sample") if plan.scale == "raw" else tol


def tolerances(plan: Plan, study: Study, moments: Moments) -> Floats:
    """Give each column its tolerance. Those of soft columns are settled later."""
    if isinstance(plan.tol, float):
        return np.full(len(study.basis.names), plan.tol)
    given = _by_name(plan, study.basis)
    return np.where(np.isnan(given), automatic_tolerances(plan, study, moments), given)


def penalties(plan: Plan, study: Study) -> Floats:
    """Give each soft column its penalty, and zero to the columns that are held to a tolerance."""
    basis = study.basis
    firm = ~np.isnan(_by_name(plan, basis))
    if isinstance(plan.tol, float) or plan.tol == "tune":
        firm = common_columns(basis, f"tol={plan.tol!r}")
    elif plan.tol != "soft":
        firm |= basis.has_role("term")
    sizes, signal = Counter(basis.roles), _SIGNAL
    if sizes["score"] and not sizes["bend"]:
        signal = signal | {"covariate": _SIGNAL_BESIDE_SCORES}
    return np.where(firm, 0.0, [sizes[role] / signal[role] for role in basis.roles])


def common_columns(basis: Basis, what: str) -> Mask:
    """Mark the columns that one common tolerance holds."""
    held = basis.has_role("term", "score")
    if not held.any():
        raise OptionError(
            f"{what} does not apply to flexible() alone, which is balanced softly. To hold some "
            "terms to a tolerance, write them beside it, as in 'age + flexible(.)'."
        )
    return held


def _by_name(plan: Plan, basis: Basis) -> Floats:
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
