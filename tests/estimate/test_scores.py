"""Degrees of freedom, overall effects and simultaneous tests, all of which come from scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from pymfb import datasets, mfb
from pymfb._estimate.estimate import Estimate, stack
from pymfb._estimate.scores import Scores
from pymfb._estimate.simultaneous import adjusted_p_values, bands
from tests.estimate.by_hand import cluster_scores, freedom, schools

CLUSTERS = {"cov_type": "cluster", "groups": "school"}


def test_stacked_estimates_covary_through_the_units_that_they_share(monkeypatch):
    monkeypatch.setattr("pymfb._estimate.scores._MOST_CELLS", 20)
    rng, laid_out, parts = np.random.default_rng(0), np.zeros((6, 40)), []
    for k in range(3):
        units, values = rng.choice(40, 15, replace=False), rng.normal(size=(2, 15))
        laid_out[2 * k : 2 * k + 2, units] = values
        parts.append(Estimate.of(np.zeros(2), Scores.of(values)).renumbered(units))
    slopes = rng.normal(size=(4, 6))
    found = stack([stack(parts[:2]), parts[2]]).linear(slopes)
    assert found.covariance == pytest.approx(slopes @ laid_out @ laid_out.T @ slopes.T)


def test_each_effect_and_each_test_has_the_degrees_of_freedom_of_its_own_scores():
    data = schools().eval("other = x3 * (1 + 5 * (school < 2))")
    res = mfb("y + other ~ treat | x1 + x2", data, **CLUSTERS)
    y, other = (cluster_scores(res.design, data[name], data["school"]) for name in ("y", "other"))
    assert res.tidy()["df"].tolist() == pytest.approx([freedom(y), freedom(other)])
    assert abs(freedom(y) - freedom(other)) > 1
    gap = y - 3 * other
    ratio = (res.params @ [1, -3]) / np.linalg.norm(gap)
    assert res.t_test([1, -3]).pvalue == pytest.approx(2 * stats.t.sf(abs(ratio), freedom(gap)))
    assert res.f_test(np.eye(2)).df_denom == pytest.approx(min(freedom(y), freedom(other)))


@pytest.mark.slow
def test_unequal_clusters_cover():
    g, covered = np.repeat(np.arange(40), [340] * 3 + [5] * 37), []
    for seed in range(500):
        rng = np.random.default_rng(seed)
        x, (level, gain) = rng.normal(size=len(g)), rng.normal(0, 0.5, (2, 40))[:, g]
        t = rng.logistic(size=len(g)) < 0.4 * x
        data = {"x": x, "t": t, "school": g, "y": x + level + t * gain + rng.normal(size=len(g))}
        covered.append(mfb("y ~ t | x", data, ratio="efficient", **CLUSTERS).pvalues.iloc[0] > 0.05)
    assert 0.93 <= np.mean(covered) <= 0.98


def test_a_few_heavy_clusters_are_cautioned_and_even_ones_are_not():
    data = datasets.simulate(1200)
    for sizes, wanted in (([340] * 3 + [5] * 36, True), ([30] * 40, False)):
        frame = data.assign(school=np.repeat(np.arange(len(sizes)), sizes))
        res = mfb("y ~ treat | poly(x1, 2) + x2", frame, ratio="efficient", **CLUSTERS)
        assert ("few_clusters" in [c.code for c in res.cautions]) == wanted


def test_distributions_are_judged_by_the_number_of_clusters():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(60), 40)
    data = pd.DataFrame(rng.normal(size=(60, 2))[school], columns=["a", "b"])
    data = data.assign(school=school, t=school % 2, y=rng.normal(size=2400))
    for options, wanted in (({}, True), (CLUSTERS, False)):
        res = mfb("y ~ t | a + b", data, ratio="efficient", **options)
        assert ("distribution" in [c.code for c in res.cautions]) == wanted


def test_the_overall_ato_has_the_error_of_one_logit_with_interactions():
    rng, n = np.random.default_rng(0), 4000
    x, s = rng.normal(size=n), rng.integers(0, 2, n)
    t = rng.random(n) < special.expit(0.5 * x - 2.5 * (s == 0))
    data = {"x": x, "s": s, "t": t, "y": x + 8 * t * (s == 0) + rng.normal(size=n)}
    options = {"estimand": "ATO", "cov_type": "HC0"}
    overall = mfb("y ~ t | x", data, by="s", **options).overall().iloc[0]
    whole = mfb("y ~ t | x * s", data, **options)
    assert overall["std_error"] == pytest.approx(whole.bse.iloc[0], rel=0.01)


def correlated(values, rho):
    covariance = rho + (1 - rho) * np.eye(len(values))
    return Estimate.of(np.array(values, dtype=float), Scores.summed(covariance))


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_stepping_down_agrees_with_the_integral_for_equal_correlations(rho):
    def beyond(c, n):
        common, mass = np.polynomial.hermite_e.hermegauss(150)
        low, high = (special.ndtr((end - rho**0.5 * common) / (1 - rho) ** 0.5) for end in (-c, c))
        return 1 - mass @ (high - low) ** n / mass.sum()

    z = [1.0, -3.1, 2.2, 2.5, 0.2, 2.45]
    found = adjusted_p_values(estimate := correlated(z, rho))
    order = np.argsort(-np.abs(z))
    wanted = np.maximum.accumulate([beyond(abs(z[k]), 6 - step) for step, k in enumerate(order)])
    assert found["p_stepdown"][order] == pytest.approx(wanted, rel=0.03)
    assert found["p_holm"] == pytest.approx(multipletests(estimate.p_values, method="holm")[1])
    assert beyond(bands(estimate, 0.05)["band_high"][0] - 1, 6) == pytest.approx(0.05, abs=0.0015)


def test_copies_of_an_outcome_cost_nothing_and_a_zero_is_not_counted():
    res = mfb("x3 + I(2 * x3) + I(x1 + x2) ~ treat | x1 + x2", schools(), **CLUSTERS)
    table = res.multiple_tests(alpha=0.1)
    assert list(table.index) == list(res.params.index)
    assert table["p_stepdown"][:2].tolist() == pytest.approx(res.pvalues[:2].tolist())
    assert table["p_holm"][:2].tolist() == pytest.approx([min(2 * res.pvalues.iloc[0], 1)] * 2)
    assert table.iloc[2, 1:4].isna().all()
    limits = table[["band_low", "band_high"]].to_numpy()
    assert limits == pytest.approx(res.conf_int(0.1).to_numpy())


def test_a_constant_outcome_has_no_effect_and_hides_no_outlier_of_another():
    data = datasets.simulate(500).assign(five=5.0, rare=np.arange(500) < 3)
    data.loc[7, "y"] = 5000
    res = mfb("y + five + rare ~ treat | x1 + x2", data)
    assert res.params.iloc[1] == 0 and np.isnan(res.multiple_tests()["p_holm"].iloc[1])
    found = {(c.code, *c.variables) for c in res.cautions}
    assert {("influential_unit", "y"), ("no_variation", "five"), ("few_events", "rare")} <= found
