"""Cox's regression on the arms alone, under weights and with Efron's rule for ties."""

import numpy as np
from scipy.sparse import csgraph

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Ints, Mask, sums_by
from pymfb._estimate.censored.curve import from_the_end

# Of Newton's method, in log hazard ratios. A step no longer than this always raises the likelihood.
_STEPS, _SETTLED, _LONGEST_STEP = 200, 1e-8, 1.0


def runaway_logs(first_event: Floats, last_time: Floats) -> Floats:
    """Give 0 for each arm whose log hazard ratio against the last is finite, and else its limit.

    An event of one arm while another is at risk keeps the ratio of the first to the second from
    zero. So a ratio is finite if chains of such events lead both ways between its arms. If they
    lead one way it is zero or infinite, and if neither the likelihood says nothing of it: NaN.
    """
    leads = np.isfinite(csgraph.shortest_path(1.0 * (first_event[:, None] <= last_time)))
    has_floor, has_ceiling = leads[:, -1], leads[-1]
    return np.select(
        [has_floor & has_ceiling, has_floor, has_ceiling], [0, np.inf, -np.inf], np.nan
    )


def log_hazard_ratios(
    time: Floats, event: Mask, weights: Floats, arms: Ints
) -> tuple[Floats, Floats]:
    """Give each arm's against the last, and their derivatives in each unit's weight.

    The weights are positive, and no ratio is among the `runaway_logs`.
    """
    n_arms, place = int(arms.max()) + 1, np.unique(time, return_inverse=True)[1]
    n_times = int(place.max()) + 1

    def by_time_and_arm(values: Floats) -> Floats:
        return sums_by(place * n_arms + arms, values, n_times * n_arms).reshape(-1, n_arms)

    died, at_risk = by_time_and_arm(weights * event), from_the_end(by_time_and_arm(weights))
    # Each of d tied events is a step, before which a further 1/d of all of them has left.
    tied = np.bincount(place[event], minlength=n_times)
    when = np.repeat(np.arange(n_times), tied)
    gone = (np.arange(len(when)) - (np.cumsum(tied) - tied)[when]) / tied[when]
    exposed = at_risk[when] - gone[:, None] * died[when]
    mass = died.sum(axis=1)[when] / tied[when]

    logs = np.zeros(n_arms)
    for _ in range(_STEPS):
        risks = np.exp(logs)
        total = exposed @ risks
        shares = exposed * risks / total[:, None]
        information = np.diag(mass @ shares) - (shares.T * mass) @ shares
        inverse = np.linalg.pinv(information[:-1, :-1], 0, hermitian=True)
        step = inverse @ (died.sum(axis=0) - mass @ shares)[:-1]
        length = np.ptp(np.append(step, 0))
        logs[:-1] += step / max(1, length / _LONGEST_STEP)
        if length < _SETTLED:
            break
    else:
        raise DataError(
            "The Cox regression did not converge, so there is no hazard ratio. Use survival() to "
            "compare the arms at a chosen time."
        )

    def summed(values: Floats) -> Floats:
        return sums_by(when, values, n_times)

    def exposure(values: Floats) -> Floats:
        """Sum values over the steps at which each unit is at risk."""
        return np.cumsum(summed(values))[place] - event * summed(values * gone)[place]

    hazard, residuals = mass / total, []
    for arm in range(n_arms - 1):
        own, mean = arms == arm, summed(shares[:, arm]) / np.maximum(tied, 1)
        expected = own * exposure(hazard) - exposure(hazard * shares[:, arm])
        residuals.append(event * (own - mean[place]) - risks[arms] * expected)
    return logs[:-1], np.column_stack(residuals) @ inverse
