"""The subgroups' effects together, and whether they differ."""

import numpy as np
import pandas as pd

from pymfb._base.errors import OptionError
from pymfb._base.options import fraction
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate


def overall(estimate: ArmMeans, *, alpha: float = 0.05) -> pd.DataFrame:
    """Return the effect in the matched subgroups together, each weighted by its population.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("older = x3 > 0")
    >>> res = mfb("y ~ treat | poly(x1, 2) + x2", data, by="older")
    >>> res.overall()["estimate"].round(2).tolist()
    [2.12]
    """
    whole = estimate.overall
    return whole.effects.table(fraction("alpha", alpha)).set_axis(whole.names)


def equality_test(estimate: ArmMeans) -> pd.DataFrame:
    """Test that the effects are equal in all the subgroups of ``by=`` that have standard errors.

    Returns
    -------
    pandas.DataFrame
        For each outcome the Wald ``statistic``, its ``df`` and the ``p_value``, which with clusters
        or imputations comes from the F distribution.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("older = x3 > 0")
    >>> res = mfb("y ~ treat | poly(x1, 2) + x2", data, by="older")
    >>> res.equality_test()["p_value"].round(2).tolist()
    [0.24]
    """
    if not estimate.by:
        raise OptionError("equality_test() compares subgroups. Fit with by= to have some.")
    return wald_tests(estimate).drop(columns="df_denominator")


def wald_tests(estimate: ArmMeans) -> pd.DataFrame:
    tests = [_gaps(estimate.of_outcome(k)).wald_test() for k in range(len(estimate.outcomes))]
    return pd.DataFrame(tests, pd.Index(estimate.outcomes, name="outcome"))


def _gaps(estimate: ArmMeans) -> Estimate:
    """Take the first subgroup's effects from each other's."""
    effects = estimate.effects
    own = np.arange(len(effects.values)).reshape(-1, len(estimate.subgroups))
    own = own[:, (effects.errors[own] > 0).all(axis=0)]
    later, first = (each.ravel() for each in np.broadcast_arrays(own[:, 1:], own[:, :1]))
    unit = np.eye(len(effects.values))
    return effects.linear(unit[later] - unit[first])
