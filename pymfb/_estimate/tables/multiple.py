"""Tests and bands that allow for how many effects there are."""

import pandas as pd

from pymfb._base.options import fraction
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.simultaneous import adjusted_p_values, bands


def multiple_tests(estimate: ArmMeans, *, alpha: float = 0.05) -> pd.DataFrame:
    """Test all the effects at once, for a paper with many outcomes, arms or subgroups.

    Returns
    -------
    pandas.DataFrame
        By effect: its ``estimate`` and own ``p_value``; ``p_holm``; ``p_stepdown``, which allows
        for the effects' correlation and so is never larger; and ``band_low`` and ``band_high``,
        which hold every effect with probability 1 - `alpha`.

    Notes
    -----
    Rejecting where either adjusted p-value is below 5% rejects some true null at most 5% of the
    time. ``p_stepdown`` is Romano and Wolf's (2005) procedure, with the effects' joint normal
    distribution in place of a bootstrap. An effect that has no p-value is not counted.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("y + x3 + I(x3 > 0) ~ treat | x1 + x2", datasets.simulate(500))
    >>> list(res.multiple_tests())
    ['estimate', 'p_value', 'p_holm', 'p_stepdown', 'band_low', 'band_high']
    """
    effects = estimate.effects
    columns = {"estimate": effects.values, "p_value": effects.p_values}
    columns |= adjusted_p_values(effects) | bands(effects, fraction("alpha", alpha))
    return pd.DataFrame(columns, estimate.names)
