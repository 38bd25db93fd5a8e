"""Ratios of the arms' risks, and of their odds."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymfb._base.matrix import Floats
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.events import LeastRatio, Risk, scarcity


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def ratios(estimate: ArmMeans, alpha: float, odds: bool) -> pd.DataFrame:
    """Compare risks by the delta method on the log scale, unless an arm has few events."""
    risks = np.clip(estimate.means, 0, 1)  # Regression adjustment can pass these ends.
    risks = np.where(np.minimum(risks, 1 - risks) < 1e-12, risks.round(), risks)
    logs = special.logit(risks) if odds else np.log(risks)
    slopes = np.where(np.isfinite(logs), 1 / (risks * (1 - risks) if odds else risks), 0)
    found = estimate.contrasts(logs, slopes)
    plain = found.table(alpha)
    table = np.exp(plain[["estimate", "conf_low", "conf_high"]])
    errors = np.where(np.isfinite(found.values), found.errors, np.inf)
    table = table.assign(log_std_error=errors, p_value=plain["p_value"])

    # A risk that is known without error is compared with the other arms' in as many units.
    sizes = np.where(np.isinf(estimate.sizes), estimate.sizes.min(1, keepdims=True), estimate.sizes)
    variances, is_scarce = np.diag(estimate.joint.covariance), scarcity(risks, sizes).ravel() > 0
    for k, pair in enumerate(np.column_stack(estimate.places)):
        if is_scarce[pair].any() and np.isfinite(variances[pair]).all():
            # The betas are independent, so the arms' covariance is counted as more or fewer trials.
            apart = variances[pair] @ slopes.flat[pair] ** 2
            credit = apart / found.covariance[k, k] if found.covariance[k, k] > 0 else 1
            arms = [Risk.of(risks.flat[j], variances[j], sizes.flat[j]) for j in pair]
            top, bottom = (replace(arm, trials=credit * arm.trials) for arm in arms)
            df = min(found.df[k], estimate.effects.df[k])
            table.loc[k, ["conf_low", "conf_high", "p_value"]] = _exact(
                top, bottom, odds, alpha, df
            )
    return estimate.by_effect(table)


def _exact(top: Risk, bottom: Risk, odds: bool, alpha: float, df: float) -> Floats:
    """Give the limits and the p-value. With finite `df`, each tail is widened as t widens z."""
    least, most = LeastRatio(top, bottom, odds), LeastRatio(bottom, top, odds)
    tail = special.ndtr(special.stdtrit(df, alpha / 2))
    p_value = 2 * special.stdtr(df, special.ndtri(min(least.tail(0), most.tail(0), 0.5)))
    return np.array([least.limit(tail), np.divide(1, most.limit(tail)), p_value])
