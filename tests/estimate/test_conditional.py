"""Intervals for the effect in the sample's own units."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from pymfb import OptionError, PymfbWarning, datasets, match, mfb
from tests import slow

FORMULA = "y ~ treat | x1 + x2"


def weighted_residuals(res, data, arm):
    weights = res.design.weights[(data["treat"] == arm) & (res.design.weights > 0)]
    rows = data.loc[weights.index]
    fit = sm.WLS(rows["y"], sm.add_constant(rows[["x1", "x2"]]), weights).fit()
    return weights / weights.sum(), fit.resid


@pytest.mark.parametrize(
    ("options", "fitted", "known"),
    [
        ({}, [0, 1], None),
        ({"estimand": "ATT"}, [0], 1),
        ({"estimand": "ATC"}, [1], 0),
        ({"method": "cardinality"}, [0], 1),
        ({"method": "profile", "target": datasets.simulate(80)}, [0, 1], None),
    ],
)
def test_the_variance_is_the_documented_sum(data, options, fitted, known):
    res = mfb(FORMULA, data, conditional=True, cov_type="HC0", **options)
    variance = 0
    for arm in fitted:
        w, e = weighted_residuals(res, data, arm)
        variance += (w**2 * e**2).sum()
        if known is not None:
            variance += (w * e**2).sum() / (res.design.weights[data["treat"] == known] > 0).sum()
    assert res.bse.iloc[0] ** 2 == pytest.approx(variance)
    assert res.params.equals(res.design.estimate("y").params)
    assert "conditional" in str(res.summary())
    assert "conditional" in res.methods_text()


@pytest.mark.parametrize("estimand", [slow.case("ATE"), "ATT"])
@pytest.mark.parametrize("clustered", [False, True])
def test_it_covers_the_samples_effect_and_is_shorter(estimand, clustered):
    rng, ratios, shrunk = np.random.default_rng(0), [], []
    options = {"cov_type": "cluster", "groups": "g"} if clustered else {}
    for _ in range(150):
        x, g = rng.uniform(-2, 2, 400), rng.integers(80, size=400)
        treat = rng.random(400) < special.expit(0.5 * x - 0.5)
        untreated = x + rng.normal(size=400) + clustered * rng.normal(size=80)[g]
        data = pd.DataFrame({"y": untreated + 4 * x * treat, "t": treat, "x": x, "g": g})
        res = mfb("y ~ t | x", data, estimand=estimand, conditional=True, **options)
        truth = 4 * x[treat | (estimand == "ATE")].mean()
        ratios.append((res.params.iloc[0] - truth) / res.bse.iloc[0])
        shrunk.append(res.bse.iloc[0] / res.design.estimate("y", **options).bse.iloc[0])
    assert 0.85 < np.std(ratios) < 1.15
    assert np.mean(shrunk) < 0.7


def test_it_must_be_true_or_false(data):
    with pytest.raises(OptionError, match="conditional must be True or False"):
        mfb(FORMULA, data, conditional="yes")


@pytest.mark.parametrize("layout", ["whole clusters", "mixed clusters"])
@pytest.mark.parametrize("gain", [0.2, 3])
def test_with_clusters_it_covers_whatever_the_treatment_does_to_the_noise(layout, gain):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(90), 6)
    treat = g % 3 == 0 if layout == "whole clusters" else rng.random(540) < 0.1 + 0.2 * (g % 3)
    x = rng.normal(size=540)
    design = match("~ t | x", pd.DataFrame({"t": treat, "x": x, "g": g}), estimand="ATT")
    noise = rng.normal(size=(90, 300))[g] + 0.7 * rng.normal(size=(540, 300))
    untreated, treated = x[:, None] + noise, x[:, None] + gain * noise
    seen = np.where(treat[:, None], treated, untreated)
    res = design.estimate(seen, conditional=True, cov_type="cluster", groups="g")
    ratios = (res.params - (treated - untreated)[treat].mean(axis=0)) / res.bse
    assert 0.88 < ratios.std() < 1.1


def test_where_the_matches_show_no_correlation_the_worst_is_taken(data):
    data["g"] = np.where(data["treat"], data.index % 20, 20 + data.index)
    with pytest.warns(PymfbWarning, match="conditional interval allows for the worst case"):
        res = mfb(FORMULA, data, estimand="ATT", conditional=True, cov_type="cluster", groups="g")
    w, e = weighted_residuals(res, data, 0)
    shares = data["g"][data["treat"] == 1].value_counts(normalize=True)
    assert res.bse.iloc[0] ** 2 == pytest.approx((w @ e**2) * (w @ w + shares @ shares), rel=0.2)
