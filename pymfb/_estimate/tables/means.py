"""The mean outcome under each arm."""

import numpy as np
import pandas as pd
from scipy import special

from pymfb._base.options import fraction
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.events import Risk, scarcity


def potential_outcomes(estimate: ArmMeans, *, alpha: float = 0.05) -> pd.DataFrame:
    """Return the mean outcome under treatment and under control, each with its interval.

    The limits of a risk lie between 0 and 1.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
    >>> res.potential_outcomes()["estimate"].round(2).tolist()
    [2.68, 0.56]
    """
    means, sizes, alpha = estimate.means.ravel(), estimate.sizes.ravel(), fraction("alpha", alpha)
    found = estimate.joint
    table, limits = found.table(alpha).iloc[:, :4].copy(), ["conf_low", "conf_high"]
    table.loc[~np.isnan(sizes), limits] = table[limits].clip(0, 1)
    for k in np.flatnonzero((scarcity(means, sizes) > 0) & (found.errors > 0)):
        tail = special.ndtr(special.stdtrit(found.df[k], alpha / 2))
        table.loc[k, limits] = Risk.of(means[k], found.covariance[k, k], sizes[k]).limits(tail)
    levels = [estimate.subgroups, estimate.arms, estimate.outcomes]
    table.index = pd.MultiIndex.from_product(levels, names=[estimate.by, "arm", "outcome"])
    if len(estimate.outcomes) == 1:
        table = table.droplevel(2)
    return table if estimate.by else table.droplevel(0)
