"""Bounds under hidden bias, against brute force and McNemar's test."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymfb import OptionError, datasets, mfb
from tests import oracles


@pytest.mark.parametrize("gamma", [1, 4, 5, 6])
def test_binary_pairs_give_rosenbaums_bound_for_mcnemars_test(gamma):
    """With 122 discordant pairs, 110 of them the treated's, the bound is a binomial tail."""
    y = [(1, 0)] * 110 + [(0, 1)] * 12 + [(0, 0)] * 60
    data = pd.DataFrame({"y": np.ravel(y), "treat": [1, 0] * 182, "x": np.arange(364) // 2})
    found = mfb("y ~ treat | x", data, method="cardinality").sensitivity([gamma])
    chance = gamma / (1 + gamma)
    deviate = (110 - 122 * chance) / np.sqrt(122 * chance * (1 - chance))
    assert found.table["p_value"].iloc[0] == pytest.approx(2 * stats.norm.sf(deviate))
    exact = [2 * stats.binom.sf(k, 122, chance) for k in (110, 108)]
    assert gamma < 5 or exact[0] < found.table["p_value"].iloc[0] < exact[1]


@pytest.mark.parametrize("ratio", [1, 2, 3])
@pytest.mark.parametrize("estimand", ["ATT", "ATC"])
def test_rosenbaums_worst_case_against_every_hidden_covariate(estimand, ratio):
    data = datasets.simulate(60, seed=3).assign(treat=(np.arange(60) < 8) == (estimand == "ATT"))
    data["y"] = data["x3"] + 1.5 * data["treat"]
    design = mfb("y ~ treat | x1", data, estimand=estimand, ratio=ratio, replace=False).design
    close, sign = design.rematch(), 1 if estimand == "ATT" else -1
    found = close.estimate("y").sensitivity([1, 2])
    assert found.model == "rosenbaum"
    assert found.table.iloc[0, :2].tolist() == pytest.approx(
        [design.estimate("y").params.iloc[0]] * 2
    )

    def deviate(effect):
        excess = variance = 0
        for focal, rows in close.pairs().groupby("focal"):
            y = sign * (data["y"] - effect * data["treat"])[[focal, *rows["match"]]].to_numpy()
            odds = 2.0 ** np.array(list(itertools.product([0, 1], repeat=ratio + 1)))
            means, squares = odds @ y / odds.sum(axis=1), odds @ y**2 / odds.sum(axis=1)
            excess += y[0] - means.max()
            variance += (squares - means**2)[means.argmax()]
        return excess / np.sqrt(variance)

    row = found.table.loc[2]
    assert row["p_value"] == pytest.approx(min(1, 2 * stats.norm.sf(deviate(0))))
    assert deviate(row["effect_low"]) == pytest.approx(0, abs=1e-6)
    assert deviate(row["conf_low"]) == pytest.approx(stats.norm.ppf(0.975), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_marginal_bounds_against_every_corner(estimand, seed):
    data = oracles.tiny_study(seed, 6, 8, shift=0)
    res = mfb("y ~ treat | a", data, estimand=estimand, tol=0.7)
    design, ranges = res.design, []
    for arm in (design.treatment, ~design.treatment):
        odds = (design.counts / design.ratio)[arm].to_numpy()
        corners = np.array(list(itertools.product([1 / 1.7, 1.7], repeat=arm.sum())))
        weights = design.weights[arm].to_numpy() + odds * (corners - 1)
        means = weights @ data["y"][arm] / weights.sum(axis=1)
        ranges.append((means.min(), means.max()))
    expected = [ranges[0][0] - ranges[1][1], ranges[0][1] - ranges[1][0]]
    assert res.sensitivity([1.7]).table.iloc[0, :2].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", ["balance", "profile", "cardinality"])
def test_the_interval_reaches_zero_at_the_breakdown(data, method, sign):
    res = mfb("y ~ treat | x1 + x2", data.assign(y=sign * data["y"]), method=method)
    found = res.sensitivity()
    edge = res.sensitivity([found.breakdown]).table.iloc[0]
    assert edge["conf_low" if sign > 0 else "conf_high"] == pytest.approx(0, abs=1e-6)
    assert found.table["effect_high"].is_monotonic_increasing
    if method != "cardinality":
        limits = found.table.loc[1, ["conf_low", "conf_high"]].tolist()
        assert limits == pytest.approx(res.conf_int().iloc[0].tolist())


def test_what_does_not_apply_is_refused(data):
    with pytest.raises(OptionError, match="disjoint"):
        mfb("y ~ treat | x1", data).sensitivity(model="rosenbaum")
    with pytest.raises(OptionError, match="without adjust"):
        mfb("y ~ treat | x1", data, adjust=True).sensitivity()
    with pytest.raises(OptionError, match="at least 1"):
        mfb("y ~ treat | x1", data).sensitivity([0.5])
    assert mfb("x3 ~ treat | x1", data).sensitivity(alpha=0.001).breakdown == 1
