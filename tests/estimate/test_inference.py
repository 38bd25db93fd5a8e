"""Estimates and standard errors against regressions run in statsmodels, and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from pymfb import DataError, OptionError, PymfbWarning, datasets, match, mfb
from tests import slow
from tests.estimate.by_hand import freedom

TERMS = "poly(x1, 2) + x2"
DESIGNS = [
    {},
    {"estimand": "ATT"},
    {"estimand": "ATC"},
    {"method": "profile"},
    {"method": "cardinality"},
    {"method": "cardinality", "target": "sample"},
]


def by_hand(design, y, power, target):
    x = sm.add_constant(design.basis.to_numpy())
    score, fitted = np.zeros(len(y)), []
    for sign, arm in ((1, design.treatment.to_numpy()), (-1, ~design.treatment.to_numpy())):
        w = design.weights.to_numpy() * arm / design.weights[arm].sum()
        fit = sm.WLS(y, x, w).fit()
        leverage = w * np.einsum("ij,jk,ik->i", x, fit.normalized_cov_params, x)
        score += sign * w * fit.resid / (1 - leverage * (((w > 0) != target).any())) ** power
        fitted.append(fit.fittedvalues)
    tau = fitted[0] - fitted[1]
    score += target * (tau - tau[target].mean()) / target.sum()
    return tau[target].mean(), np.linalg.norm(score)


@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 0), ("HC2", 0.5), ("HC3", 1)])
@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_the_influence_function(data, options, cov_type, power):
    design = match(f"~ treat | {TERMS} + region", data, tol=0.05, **options)
    res, treated = design.estimate("y", cov_type=cov_type), design.treatment.to_numpy()
    groups = {"ATT": treated, "ATC": ~treated, "matched sample": treated & (design.weights > 0)}
    everyone = design.target is not None or res.estimand == "ATE"
    target = np.ones(300, dtype=bool) if everyone else np.asarray(groups[res.estimand])
    adjusted, error = by_hand(design, data["y"].to_numpy(), power, target)
    plain = sm.WLS(data["y"], sm.add_constant(data["treat"]), design.weights).fit().params["treat"]
    assert [res.params["treat"], res.bse["treat"]] == pytest.approx([plain, error])
    assert res.bias["treat"] == pytest.approx(plain - adjusted)
    assert design.estimate("y", adjust=True).params["treat"] == pytest.approx(adjusted)


def test_the_adjusted_error_is_that_of_the_weighted_regressions_intercepts(data):
    design = match("~ treat | x1 + x2", data, tol=0.2, method="profile", target={"x1": 0, "x2": 0})
    kept = design.matched_data()
    ols = sm.OLS.from_formula("y ~ treat * (x1 + x2)", kept).fit(cov_type="HC3")
    res = design.estimate("y", adjust=True)
    assert [*res.params, *res.bse] == pytest.approx([ols.params["treat"], ols.bse["treat"]])

    groups = np.arange(300) % 40
    refits = [
        sm.OLS.from_formula("y ~ treat * (x1 + x2)", kept[groups[kept.index] != g]).fit()
        for g in range(40)
    ]
    moves = np.array([fit.params["treat"] - ols.params["treat"] for fit in refits])
    jackknife = np.linalg.norm(moves)
    clustered = design.estimate("y", adjust=True, cov_type="cluster", groups=groups)
    assert clustered.bse["treat"] == pytest.approx(jackknife)
    reach = stats.t.ppf(0.975, freedom(moves[moves != 0])) * jackknife
    assert clustered.conf_int().loc["treat", 1] == pytest.approx(ols.params["treat"] + reach)


def test_a_target_sample_adds_its_own_uncertainty(data):
    target = datasets.simulate(40, seed=9)
    by_rows = mfb("y ~ treat | x1 + x2", data, method="profile", target=target)
    by_means = mfb("y ~ treat | x1 + x2", data, method="profile", target=by_rows.design.target)
    kept = by_rows.design.matched_data()
    slopes = sm.OLS.from_formula("y ~ treat * (x1 + x2)", kept).fit().params.iloc[-2:].to_numpy()
    extra = np.var(target[["x1", "x2"]].to_numpy() @ slopes) / 40
    assert by_rows.bse.iloc[0] ** 2 - by_means.bse.iloc[0] ** 2 == pytest.approx(extra)


@pytest.mark.parametrize(
    "options",
    slow.first(1, [*DESIGNS, {"ratio": "efficient"}, {"tol": 0.1, "adjust": True}]),
    ids=str,
)
def test_intervals_cover_where_the_naive_one_does_not(options):
    covered = naive = 0
    for seed in range(120):
        data = datasets.simulate(300, seed=seed)
        res = mfb(f"y ~ treat | {TERMS}", data, **options)
        truth = data.attrs.get(res.estimand, data.attrs["ATE" if "target" in options else "ATT"])
        low, high = res.conf_int().iloc[0]
        covered += low < truth < high
        arms = [data["y"][data["treat"] == arm] for arm in (1, 0)]
        low, high = stats.ttest_ind(*arms, equal_var=False).confidence_interval()
        naive += low < truth < high
    assert covered >= 107  # 95% of 120, less three Monte Carlo errors
    assert naive < 30


def test_a_loose_tolerance_warns_of_its_bias():
    data = datasets.simulate(4000)
    with pytest.warns(PymfbWarning, match="may bias the effect on y"):
        res = mfb(f"y ~ treat | {TERMS}", data, tol=0.1)
    assert "Warning: The remaining imbalance" in str(res.summary())
    assert res.params["treat"] - res.bias["treat"] == pytest.approx(2, abs=3 * res.bse["treat"])


def test_too_few_units_give_a_warning_and_no_false_error(data):
    few = pd.concat([data[data["treat"] == 1][:4], data[data["treat"] == 0]])
    with pytest.warns(PymfbWarning, match="too few effective units.*no standard error"):
        res = mfb("y ~ treat | x1 + x2 + x3", few, tol=3)
    assert np.isnan(res.bse["treat"])
    assert "no standard error" in " ".join(str(res.summary()).split())


def test_a_unit_alone_in_its_level_keeps_the_error_finite(data):
    data["rare"] = 1.0 * (data.groupby("treat").cumcount() == 0)
    with_rare, without = (mfb(f"y ~ treat | x1 + x2 {term}", data) for term in ("+ rare", ""))
    assert with_rare.bse["treat"] == pytest.approx(without.bse["treat"], rel=0.1)


def test_few_clusters_warn_and_missing_ones_are_refused(data):
    with pytest.warns(PymfbWarning, match="few clusters: 3 in the match"):
        mfb("y ~ treat | x1", data, cov_type="cluster", groups="region")
    data.loc[3, "region"] = None
    with pytest.raises(DataError, match="cluster column 'region' is missing in 1"):
        mfb("y ~ treat | x1", data, cov_type="cluster", groups="region")


def test_groups_as_values_follow_dropped_rows(data):
    data.loc[:9, "x1"] = np.nan
    ways = ("age", data["age"], data["age"].to_numpy(), data["age"][::-1])
    errors = [mfb("y ~ treat | x1", data, cov_type="cluster", groups=g).bse["treat"] for g in ways]
    assert errors == pytest.approx([errors[0]] * 4)


def test_several_outcomes_have_a_joint_covariance(data):
    data["z"] = data["y"] / 2 + data["x3"]
    joint = mfb("y + z ~ treat | x1 + x2", data)
    assert joint.params.index.tolist() == ["y:treat", "z:treat"]
    difference, test = joint.design.estimate("I(y - z)"), joint.t_test("y:treat = z:treat")
    assert [*test.effect, *test.sd.ravel()] == pytest.approx([*difference.params, *difference.bse])
    assert joint.bse["z:treat"] == pytest.approx(joint.design.estimate(data["z"]).bse["treat"])
    assert joint.wald_test(np.eye(2), scalar=True).pvalue < 0.001
    with pytest.raises(OptionError, match="several outcomes"):
        joint.sensitivity()


def test_means_and_ratios_equal_a_glm_when_there_is_nothing_to_balance(data):
    data = pd.concat([data] * 3, ignore_index=True)  # So that no arm has few events.
    data = data.assign(k=1.0, event=1.0 * (data["x3"] + data["treat"] / 4 > 0))
    res = mfb("event ~ treat | k", data, method="profile", cov_type="HC0")
    risks = data.groupby("treat")["event"].mean()[::-1]
    assert res.potential_outcomes()["estimate"].tolist() == pytest.approx(risks.tolist())
    families = {"risk_ratio": sm.families.Poisson(), "odds_ratio": sm.families.Binomial()}
    for name, family in families.items():
        glm = sm.GLM.from_formula("event ~ treat", data, family=family).fit(cov_type="HC0")
        expected = np.exp([glm.params["treat"], *glm.conf_int().loc["treat"]])
        row = getattr(res, name)().loc["event", ["estimate", "conf_low", "conf_high"]]
        assert row.tolist() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(DataError, match="needs a 0/1 outcome"):
        res.design.estimate("y").risk_ratio()


def test_the_tolerance_path_repeats_single_fits_and_marks_the_infeasible(data):
    data["x1"] = np.where(data["treat"], data["x1"].abs() / 10 + 1.7, data["x1"])
    res = mfb("y ~ treat | x1 + x2", data, estimand="ATT", tol=0.2)
    path = res.tolerance_path([0.001, 0.2, 0.4])
    assert path["status"].tolist() == ["infeasible", "optimal", "optimal"]
    row = path.loc[0.2, ["ratio", "estimate", "conf_low"]].tolist()
    assert row == pytest.approx([res.design.ratio, *res.params, res.conf_int().iloc[0, 0]])
    assert path["ratio"][0.4] > path["ratio"][0.2]


def test_the_holdout_check_tells_a_good_basis_from_a_poor_one():
    data = datasets.simulate(4000)
    good = mfb("y ~ treat | poly(x1, 2) + x2", data).holdout().loc["y"]
    assert good["rmse"] == pytest.approx(np.hypot(1, 0.5 * 0.47), rel=0.06)
    assert good["n_holdout"] == 1000
    assert abs(mfb("y ~ treat | x3", data).holdout().loc["y", "r_squared"]) < 0.01


def test_a_large_basis_is_noted(data):
    assert "sqrt(n)" not in str(mfb("y ~ treat | x1", data).summary())
    assert "K = 18" in str(mfb("y ~ treat | poly(x1, 9) + poly(x2, 9)", data, tol=0.2).summary())
