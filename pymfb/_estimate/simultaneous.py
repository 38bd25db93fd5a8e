"""Bands and p-values that hold for all the rows of an estimate at once.

Both rest on the largest of the rows' statistics, under their joint normal distribution. A row with
finite degrees of freedom enters by the normal deviate that has its p-value.

A normal vector is a direction times a length, and the length's distribution is known. So only the
directions are drawn, always the same ones, and a chance is smooth and has little error.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymfb._base.matrix import Floats
from pymfb._estimate.estimate import FOUR_COLUMNS, Estimate

_DIRECTIONS = 10_000  # With so many, a chance of 0.05 has an error of at most about 0.001.
_BINS = 200  # Directions of like reach are counted together, which saves most of the time.


def bands(estimate: Estimate, alpha: float) -> dict[str, Floats]:
    """Give limits that hold every row with probability 1 - `alpha`."""
    reaches, rank = _reaches(estimate.take(np.flatnonzero(estimate.errors > 0)))
    if rank < 2:
        low, high = estimate.limits(alpha)
    else:
        farthest = _binned(reaches.max(axis=0))

        def excess(log_level: float) -> float:
            return _chance(farthest, rank, np.exp(log_level)) / alpha - 1

        # The level lies between Bonferroni's and that of one row.
        least, most = np.log([alpha / len(reaches), alpha])
        level = least if excess(least) >= 0 else most
        if excess(least) < 0 < excess(most):
            level = optimize.brentq(excess, least, most, xtol=1e-10)
        low, high = estimate.limits(np.exp(level))
    return {"band_low": low, "band_high": high}


def with_bands(estimate: Estimate, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Tabulate each row with its own interval, and the band for them all."""
    table = estimate.table(alpha)[FOUR_COLUMNS]
    return table.assign(**bands(estimate, alpha)).set_axis(index)


def adjusted_p_values(estimate: Estimate) -> dict[str, Floats]:
    """Give Holm's p-values, and those that step down from the largest statistic."""
    p_values = np.where(estimate.errors > 0, estimate.p_values, np.nan)
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    plain, (reaches, rank) = p_values[order], _reaches(estimate.take(order))
    bonferroni = np.minimum(plain * np.arange(len(order), 0, -1), 1)
    # Each row is compared with the largest of itself and the less significant ones.
    farthest = np.maximum.accumulate(reaches[::-1], axis=0)[::-1]
    chances = [_chance(_binned(own), rank, p) for own, p in zip(farthest, plain, strict=True)]
    holm, stepdown = np.full((2, len(p_values)), np.nan)
    holm[order] = np.maximum.accumulate(bonferroni)
    stepdown[order] = np.maximum.accumulate(np.clip(chances, plain, bonferroni))
    return {"p_holm": holm, "p_stepdown": stepdown}


def _reaches(estimate: Estimate) -> tuple[Floats, int]:
    """Give the size of each row's statistic along each direction, and the directions' dimension."""
    if not len(estimate.values):
        return np.zeros((0, _DIRECTIONS)), 0
    correlation = estimate.covariance / np.outer(estimate.errors, estimate.errors)
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > 1e-10 * variances.max()
    # The symmetric root does not depend on how an eigenvector's sign or a tie comes out.
    draws = axes[:, kept].T @ _draws(len(correlation))
    draws /= np.linalg.norm(draws, axis=0)
    return np.abs(axes[:, kept] * np.sqrt(variances[kept]) @ draws), int(kept.sum())


@lru_cache(maxsize=2)
def _draws(n_rows: int) -> Floats:
    return np.random.default_rng(0).standard_normal((n_rows, _DIRECTIONS))


def _binned(reaches: Floats) -> tuple[Floats, Floats]:
    """Give the mean reach of the directions in each bin, and their share of all directions."""
    bins = (reaches * _BINS).astype(np.int64)
    counts = np.bincount(bins)
    return np.bincount(bins, reaches)[counts > 0] / counts[counts > 0], counts[counts > 0] / len(
        bins
    )


def _chance(farthest: tuple[Floats, Floats], rank: int, p_value: float) -> float:
    """Give the chance that some row has a p-value below this one."""
    reaches, shares = farthest
    return float(shares @ special.chdtrc(rank, np.square(special.ndtri(p_value / 2) / reaches)))
