"""Any statistic as an ordinary outcome: in each arm, its value plus each unit's influence value.

The weighted mean of that outcome is the statistic, and its variance credits the balance. The basis
must now express the influence values, which is more than a mean asks of it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.matrix import Floats, Matrix
from pymfb._estimate.censored.followed import Followed
from pymfb._estimate.estimator import Estimator
from pymfb._learning.regression import ArmFit
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes

_MEAN_SQUARED_LOSS = 1 / 3  # of an event at any time before the horizon, as a share of that
_KNOTS = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)
_SAMPLE_ROWS = 20_000


@dataclass(frozen=True)
class Linearised:
    """Such outcomes. Each of their `added` variances, by arm, is for what influence values miss.

    The basis is checked against the outcomes that are `checked`. Only the `risks` get the
    allowance for few events. If they are not named, any outcome of 0 and 1 is one. The `aids`
    only serve the statistic, and get no cautions. `exact` gives each arm's statistics, free of the
    round-off that their weighted means would have.
    """

    outcomes: Outcomes
    added: Floats | None = None
    checked: tuple[str, ...] = ()
    risks: tuple[str, ...] | None = None
    aids: tuple[str, ...] = ()
    exact: Floats | None = None


Statistic = Callable[[Outcomes, Match], Linearised]


def usual(outcomes: Outcomes, match: Match) -> Linearised:
    """Take an outcome's mean, and a censored one's mean up to its horizon."""
    return restricted_means(outcomes, match.arm_weights)


def restricted_means(outcomes: Outcomes, arm_weights: Floats) -> Linearised:
    if not outcomes.followups:
        return Linearised(outcomes)
    values, added = outcomes.values.copy(), np.zeros((len(arm_weights), len(outcomes.names)))
    for name, followup in outcomes.followups.items():
        k, horizon = outcomes.names.index(name), followup.horizon
        values[:, k] = np.nan
        for arm, weights in enumerate(arm_weights):
            followed = Followed(followup, weights, horizon)
            values[followed.units, k] = followed.linearised(*followed.curve.mean_up_to(horizon))
            added[arm, k] = _MEAN_SQUARED_LOSS * horizon**2 * followed.for_few_events(horizon)
    return Linearised(replace(outcomes, values=values), added, tuple(outcomes.followups))


def curvature_bias(match: Match, estimator: Estimator, y: Floats) -> tuple[Floats, Floats]:
    """Give the bias in each arm's mean of `y` from bends in its fit on the basis, and its variance.

    If the basis is right for an outcome's mean, its other statistics are curved functions of one
    index. So a broken line in the fitted values is fitted to all of the arm that has a value, and
    its mean under the match is compared with its mean in the population.
    """
    sample, study = estimator.sample, match.study
    bias, variance = np.zeros((2, len(estimator.fits)))
    population = sample.weights.mean(axis=0) if sample.population is None else sample.population
    known, step = study.by_arm(study.unit_weights * ~np.isnan(y)), 1 + len(y) // _SAMPLE_ROWS
    for arm, fit in enumerate(estimator.fits):
        if fit is None:
            continue
        index = sample.basis.dot(fit.regress(y[fit.units])[0])
        index = np.clip(index, *np.quantile(index[known[arm] > 0], [0, 1]))
        # Knots that follow both the arm and the population reach the tails of each.
        rows = step * np.argsort(index[::step])
        mass = np.cumsum((population + known[arm])[rows])
        knots = index[rows[np.searchsorted(mass, np.array(_KNOTS) * mass[-1])]]
        bends = Matrix(np.column_stack([index, *(np.maximum(index - k, 0) for k in knots)]))
        sd = np.full(bends.n_columns, index.std())
        line = ArmFit(bends, sd, known[arm], np.zeros(len(sd)))
        moves = line.weights_at(bends.total(sample.weights[arm]))
        moves -= line.weights_at(bends.total(population))
        residuals = line.regress(y[line.units])[1]
        bias[arm], variance[arm] = moves @ y[line.units], np.square(moves * residuals).sum()
    return bias, variance
