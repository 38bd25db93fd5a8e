"""E-values (VanderWeele and Ding 2017), and the risk ratios from which they follow."""

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.tables.ratios import ratios

LIMITS = ["estimate", "conf_low", "conf_high"]
_LOG_RATIO_PER_SD = 0.91


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """Give the E-values of any ratios that have an `estimate`, a `conf_low` and a `conf_high`."""
    estimate, low, high = ratios[LIMITS].to_numpy(dtype=float).T
    nearest = np.clip(1.0, low, high)
    return pd.DataFrame({"estimate": _e_value(estimate), "limit": _e_value(nearest)}, ratios.index)


@np.errstate(divide="ignore", over="ignore")
def _e_value(ratios: Floats) -> Floats:
    above = np.maximum(ratios, 1 / ratios)
    return above + np.sqrt(above * (above - 1))


def effect_ratios(estimate: ArmMeans, variances: Floats, alpha: float) -> pd.DataFrame:
    """Give each effect as a risk ratio, and name the `source` of that.

    `variances` are the outcomes', shaped as the means. An effect is standardised by the mean of
    those of its two arms.
    """
    arms, controls = estimate.places
    sd = np.sqrt((variances.flat[arms] + variances.flat[controls]) / 2)
    effects = estimate.effects.table(alpha)[LIMITS].div(np.where(sd > 0, sd, np.nan), axis=0)
    with np.errstate(over="ignore"):
        table = estimate.by_effect(np.exp(_LOG_RATIO_PER_SD * effects).assign(source="means"))
    for k, name in enumerate(estimate.outcomes):
        if not np.isnan(estimate.sizes[..., k]).any():
            rows = table.index.get_level_values(int(bool(estimate.by))) == name
            table.loc[rows, LIMITS] = ratios(estimate.of_outcome(k), alpha, odds=False)[LIMITS]
            table.loc[rows, "source"] = "risks"
    return table
