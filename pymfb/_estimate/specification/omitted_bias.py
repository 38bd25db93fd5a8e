"""The bias that terms outside the basis leave in an estimate."""

import numpy as np

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._estimate.sample import Sample
from pymfb._learning.regression import ArmFit

# Selection favours terms that fit by luck, and assumes even noise. So each must pass a robust test.
_LEAST_T = 3.3


def sure_columns(
    sample: Sample, y: Floats, extra: Floats, arms: list[int], clusters: Ints | None
) -> list[int]:
    """Drop the most doubtful of the columns `extra`, until each left surely predicts `y`."""
    kept = list(range(extra.shape[1]))
    while kept:
        fits = [_joint_fit(sample, extra[:, kept], arm) for arm in arms]
        ratios = np.max([_t_ratios(fit, y, len(kept), clusters) for fit in fits], axis=0)
        if ratios.min() > _LEAST_T:
            break
        kept.pop(int(ratios.argmin()))
    return kept


def omitted_bias(sample: Sample, y: Floats, extra: Floats, arms: list[int]) -> Floats:
    """Give the bias that each of the columns `extra` implies.

    In each of `arms`, `y` is regressed on those columns and the basis together. A column's bias is
    its slope times the gap between the arm's mean and the population's.
    """
    # An outside target's means of these columns are unknown, and the matched arms stand for it.
    members = sample.weights.sum(axis=0) if sample.population is None else sample.population
    goal, k = members @ extra / members.sum(), extra.shape[1]
    bias = np.zeros(k)
    for arm in arms:
        fit = _joint_fit(sample, extra, arm)
        slopes, _ = fit.regress(y[fit.units])
        bias += (-1 if arm == len(sample.weights) - 1 else 1) * slopes[:k] * (fit.means[:k] - goal)
    return bias


def _joint_fit(sample: Sample, extra: Floats, arm: int) -> ArmFit:
    joint = Matrix(np.hstack([extra, sample.basis.dense]), sample.basis.sparse)
    sd = np.append(extra.std(axis=0), sample.sd)
    penalty = np.append(np.zeros(extra.shape[1]), sample.penalty)
    return ArmFit.of(joint, sd, sample.weights[arm], penalty)


def _t_ratios(fit: ArmFit, y: Floats, k: int, clusters: Ints | None) -> Floats:
    """Divide the first `k` slopes by their HC3 or clustered standard errors."""
    slopes, residuals = fit.regress(y[fit.units])
    residuals = fit.inflate(residuals, 1.0)
    ratios = np.zeros(k)
    for j in range(k):
        scores = fit.slope_weights(j) * residuals
        if clusters is not None:
            scores = np.bincount(clusters[fit.units], scores).astype(np.float64)
        if (error := np.linalg.norm(scores)) > 0:
            ratios[j] = abs(slopes[j]) / error
    return ratios
