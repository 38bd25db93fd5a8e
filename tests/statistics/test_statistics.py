"""Rates, quantiles and compliers, against statsmodels, NumPy and exact distributions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from pymfb import DataError, OptionError, PymfbWarning, mfb

EQUAL_WEIGHTS = {"method": "profile", "cov_type": "HC0"}


@pytest.fixture
def trial():
    rng, n = np.random.default_rng(0), 1200
    data = pd.DataFrame({"t": np.arange(n) % 2, "one": 1.0, "x": rng.normal(size=n)})
    data["years"] = rng.uniform(0.5, 3, n)
    data["visits"] = rng.poisson(data["years"] * np.exp(0.3 * data["t"]) * rng.gamma(2, size=n))
    data["took"] = data["t"] * (rng.random(n) < 0.6) + (1 - data["t"]) * (rng.random(n) < 0.1)
    return data.assign(y=data["x"] + 2 * data["took"] + rng.normal(size=n))


def test_the_rate_ratio_is_that_of_a_robust_poisson_regression(trial):
    res = mfb("visits ~ t | one", trial, **EQUAL_WEIGHTS)
    family = sm.families.Poisson()
    glm = sm.GLM.from_formula("visits ~ t", trial, family=family, exposure=trial["years"])
    fit = glm.fit(cov_type="HC0")
    expected = np.exp([fit.params["t"], *fit.conf_int().loc["t"]])
    for exposure in ("years", trial["years"].to_numpy()):
        assert res.rate_ratio(exposure).iloc[0, :3].tolist() == pytest.approx(expected, rel=1e-6)
    assert res.e_value(exposure="years")["estimate"].iloc[0] == pytest.approx(
        expected[0] + (expected[0] * (expected[0] - 1)) ** 0.5
    )
    with pytest.raises(DataError, match="not negative"):
        res.rate_ratio("x")
    assert np.isfinite(mfb("visits ~ t | years", trial).rate_ratio("years")).all(axis=None)


@pytest.mark.parametrize("events", [(0, 4), (3, 0), (1, 6)])
def test_few_events_get_the_exact_poisson_interval(trial, events):
    trial["k"] = 1 * (trial.index // 2 < np.where(trial["t"], *events))
    row = mfb("k ~ t | one", trial, **EQUAL_WEIGHTS).rate_ratio("one").iloc[0]
    test = stats.binomtest(events[0], sum(events))
    with np.errstate(divide="ignore"):
        limits = np.divide(ends := np.array(test.proportion_ci()), 1 - ends)
    assert row["conf_low"] == pytest.approx(limits[0]) and row["conf_high"] >= limits[1] - 1e-9
    assert row["p_value"] == pytest.approx(test.pvalue)


def test_quantiles_are_numpys_weighted_ones(trial):
    res = mfb("y ~ t | x", trial.query("t == 0 or x > -1"), estimand="ATT")
    shares, rows = np.linspace(0.04, 0.96, 12), res.design.matched_data()
    table = res.quantile_effects(shares)
    for side, arm in (("treated", 1), ("control", 0)):
        own = rows[rows["t"] == arm]
        expected = np.quantile(own["y"], shares, weights=own["weights"], method="inverted_cdf")
        assert table[side].to_numpy() == pytest.approx(expected, rel=1e-12)
    with pytest.raises(OptionError, match="between 0 and 1"):
        res.quantile_effects([50])


def test_the_medians_error_is_that_of_theory():
    y = np.random.default_rng(0).normal(size=20_000)
    res = mfb("y ~ t | one", {"y": y, "t": np.arange(20_000) % 2, "one": 0 * y}, **EQUAL_WEIGHTS)
    error = res.quantile_effects(0.5)["std_error"].iloc[0]
    assert error == pytest.approx((np.pi / 10_000) ** 0.5, rel=0.05)


def test_ties_and_a_mass_at_zero_keep_some_width(trial):
    res = mfb("visits + pmax(y - 2, 0) ~ t | x", trial)
    for name in res.outcomes:
        assert (res.quantile_effects(outcome=name)["std_error"] > 1e-3).all()


def test_a_linear_basis_is_not_enough_for_the_tails():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    t = rng.random(3000) < 1 / (1 + np.exp(1 - 1.5 * x))
    data = pd.DataFrame({"x": x, "t": t, "y": 2 * x + t + rng.normal(size=3000) / 2})
    with pytest.warns(PymfbWarning, match=r"0.1 quantile of y.*flexible\(\)"):
        table = mfb("y ~ t | x", data, estimand="ATT").quantile_effects([0.1, 0.9])
    assert "does not capture" in table.summary().as_latex()
    table = mfb("y ~ t | flexible(x)", data, estimand="ATT").quantile_effects([0.1, 0.9])
    assert not table.cautions and (table["conf_low"] < 1).all() and (table["conf_high"] > 1).all()


def test_the_complier_effect_is_two_stage_least_squares(trial):
    res = mfb("y ~ t | one", trial, **EQUAL_WEIGHTS)
    row = res.complier_effect("took").iloc[0]
    z, x = (sm.add_constant(trial[name]).to_numpy() for name in ("t", "took"))
    bread = np.linalg.inv(z.T @ x)
    slopes = bread @ z.T @ trial["y"]
    scores = z * (trial["y"] - x @ slopes).to_numpy()[:, None] @ bread.T
    assert row.iloc[:2].tolist() == pytest.approx([slopes[1], np.hypot.reduce(scores[:, 1])])
    for limit in row[["conf_low", "conf_high"]]:  # Anderson and Rubin's test is then on the edge.
        edge = res.design.estimate(trial["y"] - limit * trial["took"], cov_type="HC0")
        assert edge.pvalues.iloc[0] == pytest.approx(0.05)


def test_an_offer_that_changes_nothing_gives_no_limits(trial):
    res = mfb("y ~ t | x", trial)
    table = res.complier_effect("I(years > 2)")
    assert table.iloc[0, 2:4].tolist() == [-np.inf, np.inf]
    assert [caution.code for caution in table.cautions] == ["weak_instrument"]
    with pytest.raises(DataError, match="no compliers"):
        res.complier_effect("one")
