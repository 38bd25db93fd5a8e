"""What an omitted variable could do to a weighted regression, in terms of partial R-squared.

The analysis is Cinelli and Hazlett's (2020), with weights as in Wainstein and Hazlett (arXiv
2508.02954). A confounder has two strengths: the share that it explains of the treatment's residual
variance, and the share of the outcome's.
"""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Floats, Matrix
from pymfb._learning.regression import ArmFit


@dataclass(frozen=True)
class Regression:
    """An outcome on a treatment and controls: the treatment's `slope`, and the variances left.

    The treatment's is what the controls leave, and the outcome's what both leave.
    """

    slope: float
    treatment_left: float
    outcome_left: float
    n_parameters: int

    @classmethod
    def of(cls, controls: Matrix, treated: Floats, y: Floats, weights: Floats) -> Regression:
        """Fit it. The outcomes of units without weight are never read."""
        weights = weights / weights.sum()
        sd = np.sqrt(controls.moments(weights[None])[1][0])
        fit = ArmFit.of(controls, sd, weights, np.zeros(len(sd)))
        treated, y = (fit.regress(values[fit.units])[1] for values in (treated, y))
        left = float(fit.weights @ treated**2)
        slope = float(fit.weights @ (treated * y)) / left if left else 0.0
        return cls(slope, left, float(fit.weights @ (y - slope * treated) ** 2), fit.n_parameters)

    @property
    def scale(self) -> float:
        """The unit in which `bias` is measured."""
        return float(np.sqrt(self.outcome_left / self.treatment_left))


def bias(scale: float, r2_treatment: Floats, r2_outcome: Floats) -> Floats:
    """Give how far the slope moves when a confounder of these strengths joins the controls."""
    return scale * np.sqrt(r2_outcome * r2_treatment / (1 - r2_treatment))


def robustness_value(scale: float, distance: float) -> float:
    """Give the strength, the same for treatment and outcome, whose `bias` is `distance`."""
    return float(2 * distance / (distance + np.hypot(distance, 2 * scale)))


def partial_r2(left_with: float, left_without: float) -> float:
    return max(1 - left_with / left_without, 0.0) if left_without > 0 else 0.0


@np.errstate(divide="ignore", invalid="ignore")
def strengths(
    full: Regression, short: Regression, unbalanced: float, times: Floats
) -> tuple[Floats, Floats]:
    """Bound the two strengths of confounders that are some `times` as strong as a benchmark.

    `short` lacks the benchmark. `unbalanced` is its partial R-squared with the treatment under
    weights made without it. Both are NaN where the treatment has not that much left to explain.
    """
    balanced = partial_r2(full.treatment_left, short.treatment_left)
    of_outcome = np.float64(partial_r2(full.outcome_left, short.outcome_left))
    claimed = np.where(times * unbalanced < 1 - balanced, times * unbalanced, np.nan)
    # Given the treatment, two of its causes are correlated even if they were not before.
    induced = claimed / (1 - claimed) * balanced / (1 - balanced)
    growth = (np.sqrt(times) + np.sqrt(induced)) ** 2 / (1 - induced)
    return claimed / (1 - balanced), np.minimum(growth * of_outcome / (1 - of_outcome), 1)
