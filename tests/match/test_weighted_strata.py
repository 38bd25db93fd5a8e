"""Exact strata under sampling weights, against weights worked out by hand and a known truth."""

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, InfeasibleError, load, match, mfb

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
OPTIONS = {"exact": "site", "sampling_weights": "w"}
DESIGNS = [
    {},
    {"estimand": "ATT"},
    {"estimand": "ATC", "ratio": 2},
    {"ratio": "efficient"},
    {"method": "cardinality"},
    {"method": "cardinality", "target": "sample"},
    {"tol": "soft"},
    {"tol": "soft", "method": "cardinality"},
    {"control": 0},
    {"control": 0, "method": "cardinality"},
]


def survey(n_sites=3, n_arms=2, n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(n) % n_sites, "g": rng.choice(list("abc"), n)})
    data["t"] = np.arange(n) // n_sites % 5 % n_arms
    data["x"] = rng.normal(size=n) + data.site % 3 / 2 + data.t / 4
    data["w"] = np.exp(rng.normal(size=n) / 2 + data.site % 2 * data.t)
    return data.assign(y=data.x + rng.normal(size=n))


def check_strata(design, data):
    """Assert equal shares, balance of the final weights, and pairs within strata."""
    weights, pairs = design.weights, design.pairs()
    shares = pd.crosstab(data.t, data.site, weights, aggfunc="sum", normalize="index")
    assert np.ptp(shares.to_numpy(), axis=0).max() < 1e-12
    means = [np.average(design.basis, 0, weights * (data.t == arm)) for arm in shares.index]
    is_for_all = design.estimand == "ATE" or design.target is not None
    goal = np.average(design.basis, 0, data.w) if is_for_all else means[0]
    allowed = design.tol.to_numpy() * np.diag(np.cov(design.basis.T, aweights=data.w)) ** 0.5
    assert (np.abs(means - goal) <= allowed * (1 + 1e-8)).all()
    assert (data.site[pairs.focal].to_numpy() == data.site[pairs.match].to_numpy()).all()


@pytest.mark.parametrize("n_sites", [3, 20])
@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_every_arm_has_the_same_shares_and_the_final_weights_balance(options, n_sites, tmp_path):
    data = survey(n_sites, 3 if "control" in options else 2)
    res = mfb("y ~ t | x + g", data, **OPTIONS, **options)
    design = res.design
    check_strata(design, data)
    means = (design.weights * data.y).groupby(data.t).sum() / design.weights.groupby(data.t).sum()
    assert res.params.to_numpy() == pytest.approx(means[1:] - means[0])
    assert design.with_counts(design.counts).weights.equals(design.weights)
    res.save(tmp_path / "r")
    assert load(tmp_path / "r").design.weights.equals(design.weights)


@pytest.mark.parametrize("weights", ["1 + site", "1 + site * t"])
@pytest.mark.parametrize("options", [DESIGNS[k] for k in (1, 4, 6)], ids=str)
def test_design_weights_a_stratum_without_treated_and_strata_in_the_formula(options, weights):
    data = survey(4).eval(f"w = {weights}").query("site < 3 or t == 0")
    options = options if "method" in options else options | {"estimand": "ATT"}
    design = match("~ t | x + C(site)", data, **OPTIONS, **options)
    check_strata(design, data)
    assert not design.weights[data.site == 3].any()


def test_counts_are_rescaled_in_each_stratum_and_judged_after_that():
    data = pd.DataFrame({"t": [1, 1, 0, 0, 1, 0, 0], "site": [0, 0, 0, 0, 1, 1, 1]})
    data["w"], data["x"] = [1, 3, 1, 1, 4, 10, 10], [0, 0, -1, 1, 5, 5, 6]
    design = match("~ t | x", data, estimand="ATT", ratio=1, scale="raw", tol=0.1, **OPTIONS)
    assert design.weights.tolist() == pytest.approx([1, 3, 2, 2, 4, 4, 0])
    with pytest.raises(DataError, match=r"x is out of balance by 0\.5"):
        design.with_counts([0, 0, 1, 1, 0, 0, 1])
    with pytest.raises(DataError, match="not 1 to 1 in the strata of site"):
        design.with_counts([0, 0, 2, 1, 0, 0, 0])


def test_what_cannot_be_matched_is_explained():
    with pytest.raises(InfeasibleError, match="too few control units"):
        match("~ t | x", survey().query("site > 0 or t == 1"), **OPTIONS)
    with pytest.raises(InfeasibleError, match="Terms in conflict: 'x'"):
        match("~ t | x", survey().eval("x = x + 9 * t"), **OPTIONS)


@pytest.mark.parametrize("options", [DESIGNS[k] for k in (0, 1, 3, 4, 6)], ids=str)
def test_sampling_on_the_stratum_and_the_outcome_leaves_no_bias(options):
    rng, n = np.random.default_rng(1), 20_000
    site, x, noise = rng.integers(0, 4, n), rng.normal(size=n), rng.normal(size=n)
    t = rng.random(n) < 1 / (1 + np.exp(1 - x / 2 - site / 4))
    chance = np.where((noise > 0) == t, 0.6, 0.15) / (1 + site * t / 2)
    data = pd.DataFrame({"t": t, "x": x, "site": site, "w": 1 / chance})
    data = data.assign(y=x + site / 2 + 2 * t + noise)[rng.random(n) < chance]
    res = mfb("y ~ t | x", data, **OPTIONS, **options)
    assert abs(res.params.iloc[0] - 2) < 3 * res.bse.iloc[0] < 0.25
    assert mfb("y ~ t | x", data, exact="site", **options).params.iloc[0] > 2.8
