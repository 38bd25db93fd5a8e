"""Standard errors of one match, against sums that are worked out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from pymfb import datasets, mfb
from tests.estimate.by_hand import arm_fits, cluster_scores, few_events, schools

FORMULA = "y ~ treat | x1 + x2"
CLUSTERS = {"cov_type": "cluster", "groups": "school"}


@pytest.fixture(params=["pandas", "dask"])
def held(request):
    """Give a function that hands over a frame as it is, or in three partitions."""
    if request.param == "pandas":
        yield lambda data: data
        return
    dd = pytest.importorskip("dask.dataframe")
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield lambda data: dd.from_pandas(data, npartitions=3)


def error_with(design, y, inflated):
    """Give an ATE's error, where `inflated` makes an arm's residuals from its weights and fit."""
    scores = 0
    for sign, (weights, fit) in zip((1, -1), arm_fits(design, y), strict=True):
        spread = (fit.fittedvalues - fit.fittedvalues.mean()) / len(y)
        scores += sign * (weights * inflated(weights, fit) + spread)
    return np.linalg.norm(scores)


def leverage(weights, fit):
    x = fit.model.exog
    return weights * np.einsum("ij,jk,ik->i", x, fit.normalized_cov_params, x)


def test_unequal_clusters_are_each_left_out_in_turn(held):
    data = schools().eval("other = x3 + x1 * treat")
    res = mfb("y + other ~ treat | x1 + x2", held(data), **CLUSTERS)
    design = mfb(FORMULA, data).design
    scores = np.array([cluster_scores(design, data[y], data["school"]) for y in ("y", "other")])
    assert res.cov_params().to_numpy() == pytest.approx(scores @ scores.T)


def test_hc1_counts_each_arms_units_and_parameters(held):
    data = schools(120)

    def inflated(weights, fit):
        n = np.count_nonzero(weights)
        return fit.resid * np.sqrt(n / (n - 3))

    expected = error_with(mfb(FORMULA, data).design, data["y"], inflated)
    assert mfb(FORMULA, held(data), cov_type="HC1").bse.iloc[0] == pytest.approx(expected)


def test_leverage_with_a_factor_of_many_levels():
    data = datasets.simulate(800).assign(site=np.arange(800) // 2 % 40, treat=np.arange(800) % 2)
    res = mfb("y ~ treat | x1 + C(site)", data, tol=0.1)
    assert isinstance(res.design.basis.dtypes.iloc[-1], pd.SparseDtype)
    expected = error_with(res.design, data["y"], lambda w, fit: fit.resid / (1 - leverage(w, fit)))
    assert res.bse.iloc[0] == pytest.approx(expected)


def test_a_unit_alone_in_its_level_takes_the_others_mean_squared_residual(held):
    data = schools(120).assign(rare=0)
    data.loc[data.groupby("treat").head(1).index, "rare"] = 1
    formula = "y ~ treat | x1 + rare"
    options = {"estimand": "ATT", "tol": 0.05}
    (treated, _), (weights, fit) = arm_fits(mfb(formula, data, **options).design, data["y"])
    others = (weights > 0) & (data["rare"] == 0).to_numpy()
    residuals = fit.resid[others] / (1 - leverage(weights, fit)[others])
    gains = fit.resid - treated @ fit.resid
    variance = np.sum((treated * gains) ** 2) + np.sum((weights[others] * residuals) ** 2)
    alone = weights[~others].sum() ** 2 * np.mean(residuals**2)
    assert alone > 0.001 * variance
    assert mfb(formula, held(data), **options).bse.iloc[0] ** 2 == pytest.approx(variance + alone)


def test_an_arm_in_one_cluster_has_no_error(held):
    data = schools().eval("school = (1 - treat) * (1 + school)")
    res = mfb(FORMULA, held(data), **CLUSTERS)
    assert np.isfinite(res.params.iloc[0]) and np.isnan(res.bse.iloc[0])


def test_events_that_come_in_clusters_count_as_fewer(held):
    data = schools().eval("y = 1 * ((school % 5 == 0) & (x3 > -1))").eval("twice = 2 * y")
    res = mfb("y + twice ~ treat | x1 + x2", held(data), **CLUSTERS)
    arms = res.potential_outcomes()
    risks = arms.xs("y", level="outcome")
    # Twice the outcome is no risk, and so shows the variance before any is added.
    plain = arms.xs("twice", level="outcome")["std_error"].to_numpy() ** 2 / 4
    p, n = risks["estimate"].to_numpy(), res.tidy()[["ess_treated", "ess_control"]].to_numpy()[0]
    design_effect = plain.sum() / (p * (1 - p) / n).sum()
    assert design_effect > 2
    added = [few_events(*arm) for arm in zip(p, n / design_effect, strict=True)]
    assert risks["std_error"].to_numpy() ** 2 == pytest.approx(plain + added)


def test_a_conditional_risk_rests_on_the_seen_and_the_unseen_units():
    data = schools().eval("y = 1 * (x3 > 1.2)").eval("twice = 2 * y")
    res = mfb("y + twice ~ treat | x1 + x2", data, estimand="ATT", conditional=True)
    row, risk = res.tidy().iloc[0], res.potential_outcomes()["estimate"].iloc[2]
    size = 1 / (1 / row["ess_control"] + 1 / data["treat"].sum())
    assert res.bse.iloc[0] ** 2 == pytest.approx(res.bse.iloc[1] ** 2 / 4 + few_events(risk, size))


def test_the_unseen_noise_of_clusters_has_the_residuals_correlation():
    data = schools()
    data["y"] += np.random.default_rng(1).normal(size=12)[data["school"]]
    res = mfb(FORMULA, data, estimand="ATT", conditional=True, **CLUSTERS)
    (v, _), (w, fit) = arm_fits(res.design, data["y"])
    school = data["school"].to_numpy()
    pairs = (school[:, None] == school) & ~np.eye(len(data), dtype=bool)
    products = np.outer(fit.resid, fit.resid)
    rho = np.average(products, weights=pairs * np.outer(w, w)) / (w @ fit.resid**2)
    assert 0.1 < rho < 0.9
    correlations = np.eye(len(data)) + rho * pairs
    growth = (w - v) @ correlations @ (w - v) / (w @ correlations @ w)
    seen = [
        (w * own) @ sm.WLS(data["y"], fit.model.exog, w * ~own).fit().resid
        for own in school == np.arange(12)[:, None]
    ]
    assert res.bse.iloc[0] ** 2 == pytest.approx(growth * np.square(seen).sum())


def test_overlap_weights_of_three_arms_have_the_infinitesimal_jackknifes_covariance():
    rng, n = np.random.default_rng(0), 400
    x, noise = rng.normal(size=(2, n))
    t = (np.outer(x, [0, 1, -0.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
    y, arms, z = x + t * (1 + 2 * x) + noise / 2, np.eye(3)[t], sm.add_constant(x)
    logit = sm.MNLogit(t, z)
    slopes = logit.fit(disp=0).params.ravel(order="F")
    moves = np.linalg.solve(-logit.hessian(slopes), logit.score_obs(slopes).T).T

    def effects(weights, slopes):
        inverse = 1 / logit.predict(slopes.reshape(2, 2, order="F"))
        own = arms * inverse * (weights / inverse.sum(axis=1))[:, None]
        # Three arms' weights leave some imbalance, which the match removes as a regression would.
        centre = own.sum(axis=1) @ z / own.sum()
        means = np.array([centre @ np.linalg.solve(z.T * w @ z, z.T * w @ y) for w in own.T])
        return means[1:] - means[0]

    steps = zip(np.eye(n), moves, strict=True)
    nudged = [effects(1 + 1e-6 * unit, slopes + 1e-6 * move) for unit, move in steps]
    scores = (nudged - effects(np.ones(n), slopes)) / 1e-6
    res = mfb("y ~ t | x", {"y": y, "t": t, "x": x}, estimand="ATO", control=0, cov_type="HC0")
    assert res.cov_params().to_numpy() == pytest.approx(scores.T @ scores, rel=0.02)


def test_a_ratio_of_scarce_risks_is_credited_with_the_arms_covariance():
    data = schools().eval("high = 1 * (x1 > 0.8)").eval("y = 1 * (x1 + x3 / 4 > 0.8)")
    res = mfb("y ~ treat | high", data)
    p, errors = res.potential_outcomes()[["estimate", "std_error"]].to_numpy().T
    n, row = res.tidy()[["ess_treated", "ess_control"]].to_numpy()[0], res.risk_ratio().iloc[0]
    credit = np.square(errors / p).sum() / row["log_std_error"] ** 2
    assert credit > 1.3
    added = [few_events(*arm) for arm in zip(p, n, strict=True)]
    trials = credit * (p * (1 - p) + n * added) / errors**2
    shift = np.maximum(1 - n * p / 40, 0) * [-0.5, 0.5]
    top, bottom = map(
        stats.beta, trials * p + 0.5 + shift, trials * (1 - p) + 0.5 - shift, strict=True
    )
    beneath = top.cdf(row["conf_low"] * bottom.ppf(np.arange(0.5, 2000) / 2000)).mean()
    assert beneath == pytest.approx(0.025, rel=0.01)
