"""Near-fine balance holds between any two arms, against enumeration and plain sums of weights."""

import itertools

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, InfeasibleError, match

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")


def lopsided(seed, sizes):
    """Arms, of which 0 is the control, that favour different levels of g."""
    rng, arm = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    level = rng.random(len(arm)) < np.array([0.5, 0.85, 0.15, 0.7])[arm]
    return pd.DataFrame({"arm": arm, "g": 1 * level, "x": rng.normal(size=len(arm))})


def widest_gap(data, weights):
    totals = pd.crosstab(data.arm, data.g, np.asarray(weights), aggfunc="sum").fillna(0)
    return np.ptp(totals.to_numpy(), axis=0).max()


@pytest.mark.parametrize(
    ("n_arms", "options"),
    [
        (2, {}),
        (2, {"ratio": 2, "distance": "mahalanobis"}),
        (2, {"replace": False}),
        (2, {"tol": "soft"}),
        (3, {}),
        (3, {"estimand": "ATC", "ratio": "efficient"}),
        (3, {"method": "cardinality"}),
        (4, {"method": "cardinality", "ratio": 2, "target": "sample"}),
    ],
    ids=str,
)
def test_any_two_arms_are_within_the_deviation(n_arms, options):
    data = lopsided(0, [120, 50, 70, 60][:n_arms])
    design = match("~ arm | x", data, control=0, fine={"g": 3}, **{"tol": 0.1} | options)
    assert 0 < widest_gap(data, design.weights) <= 3 + 1e-9


@pytest.mark.parametrize("ratio", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_cardinality_of_three_arms_is_the_largest_of_all_subsets(seed, ratio):
    data, best = lopsided(seed, [5, 7, 7]), 0
    x, g = data.x.to_numpy(), data.g.to_numpy()

    def subsets(arm, n):
        rows = itertools.combinations(np.flatnonzero(data.arm == arm), n)
        return [(x[list(s)].mean(), g[list(s)].sum()) for s in rows]

    for n in range(1, 6):
        pools = [subsets(arm, ratio * n) for arm in (1, 2)]
        for mean, count in subsets(0, n):
            near = [{c / ratio for m, c in pool if abs(m - mean) <= 0.6} for pool in pools]
            if any(np.ptp([count, *both]) <= 1 for both in itertools.product(*near)):
                best = n
    options = {"method": "cardinality", "ratio": ratio, "scale": "raw", "tol": 0.6}
    design = match("~ arm | x", data, control=0, fine={"g": 1}, **options)
    assert design.objective == design.bound == best


@pytest.mark.parametrize("seed", range(6))
def test_the_ate_has_the_largest_ratio_that_gives_each_arm_half(seed):
    data = lopsided(seed, [5, 4])

    def ratios(arm):
        pool, focal = data[data.arm == arm], data[data.arm != arm]
        counts = np.array(list(itertools.product(range(len(focal) + 1), repeat=len(pool))))[1:]
        ratio = counts.sum(axis=1) / len(focal)
        fits = np.abs(counts @ pool.g.to_numpy() / ratio - focal.g.sum()) <= 1.5 + 1e-9
        fits &= np.abs(counts @ pool.x.to_numpy() / counts.sum(axis=1) - focal.x.mean()) <= 1
        return set(ratio[fits & (ratio % 1 == 0)])

    options = {"fine": {"g": 3}, "scale": "raw", "tol": 1}
    if possible := ratios(0) & ratios(1):
        assert match("~ arm | x", data, **options).objective == max(possible)
    else:
        with pytest.raises(InfeasibleError, match="may use half"):
            match("~ arm | x", data, **options)


def test_counts_are_judged_by_the_gap_between_the_arms():
    data = pd.DataFrame({"arm": np.repeat([0, 1], 4), "g": [0, 0, 1, 1] * 2, "x": [0, 1] * 4})
    design = match("~ arm | x", data, ratio=1, tol=9, fine={"g": 2})
    low, even, high = [2, 2, 0, 0], [1, 1, 1, 1], [0, 0, 2, 2]
    assert widest_gap(data, design.with_counts(low + even).weights) == 2
    with pytest.raises(DataError, match="differ by 4 in a level of g, and fine= allows 2"):
        design.with_counts(low + high)
