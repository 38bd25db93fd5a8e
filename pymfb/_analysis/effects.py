"""Named effects with their covariance: all that intervals and tests need."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymfb._matrix import Floats


@dataclass(frozen=True)
class Effects:
    """One effect for each outcome and term, with the terms varying fastest.

    `df` gives each its degrees of freedom, which are infinite for the normal distribution.
    """

    outcomes: list[str]
    terms: list[str]
    values: Floats
    covariance: Floats
    df: Floats

    @property
    def names(self) -> list[str]:
        if len(self.outcomes) == 1:
            return self.terms
        return [f"{outcome}:{term}" for outcome in self.outcomes for term in self.terms]

    def renamed(self, terms: list[str]) -> Effects:
        return replace(self, terms=terms)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def columns(self, alpha: float) -> dict[str, Floats]:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.values / self.errors
        tests = {"statistic": ratios, "p_value": p_values(ratios, self.df)}
        return interval_columns(self.values, self.errors, self.df, alpha) | tests


def interval_columns(
    values: Floats, errors: Floats, df: Floats | float, alpha: float
) -> dict[str, Floats]:
    reach = -special.stdtrit(df, alpha / 2) * errors
    return {
        "estimate": values,
        "std_error": errors,
        "conf_low": values - reach,
        "conf_high": values + reach,
    }


def p_values(ratios: Floats, df: Floats | float) -> Floats:
    return 2 * special.stdtr(df, -np.abs(ratios))
