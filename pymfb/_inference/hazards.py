"""Cox's regression on the arms alone, under weights and with Efron's rule for ties."""

from __future__ import annotations

import numpy as np

from pymfb._inference.survival import from_the_end
from pymfb._matrix import Floats, Ints, Mask, sums_by

_STEPS, _SETTLED, _LONGEST_STEP = 30, 1e-11, 1.0  # of Newton's method, in log hazard ratios


def log_hazard_ratios(
    time: Floats, event: Mask, weights: Floats, arms: Ints
) -> tuple[Floats, Floats]:
    """Give each arm's against the last, and their derivatives in each unit's weight.

    The weights are positive, and every arm has an event.
    """
    n_arms, place = arms.max() + 1, np.unique(time, return_inverse=True)[1]
    n_times = place.max() + 1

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
        inverse = np.linalg.pinv(information[:-1, :-1], hermitian=True)
        step = inverse @ (died.sum(axis=0) - mass @ shares)[:-1]
        if np.abs(step).max() < _SETTLED:
            break
        logs[:-1] += step / max(1, np.abs(step).max() / _LONGEST_STEP)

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
