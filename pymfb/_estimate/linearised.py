"""Any statistic as an ordinary outcome: in each arm, its value plus each unit's influence value.

The weighted mean of that outcome is the statistic, and its variance credits the balance. The basis
must now express the influence values, which is more than a mean asks of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._estimate.censored.followed import Followed
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes

_MEAN_SQUARED_LOSS = 1 / 3  # of an event at any time before the horizon, as a share of that


@dataclass(frozen=True)
class Linearised:
    """Such outcomes. Each of their `added` variances, by arm, is for what influence values miss.

    Those that are `checked` are expected to bend, and are searched hardest for it. Only the `risks`
    get the allowance for few events. If they are not named, any outcome of 0 and 1 is one. The
    `aids` only serve the statistic, and get no cautions. `exact` gives each arm's statistics, free
    of the round-off that their weighted means would have.
    """

    outcomes: Outcomes
    added: Floats | None = None
    checked: tuple[str, ...] = ()
    risks: tuple[str, ...] | None = None
    aids: tuple[str, ...] = ()
    exact: Floats | None = None


type Statistic = Callable[[Outcomes, Match], Linearised]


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
