"""The default method with a target, without terms, and the score for trimming."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pymfb
import r_bridge
from pymfb import DataError, OptionError, datasets, match, mfb


@pytest.fixture
def people():
    rng = np.random.default_rng(2)
    frame = datasets.simulate(400, seed=2).eval("x1 = 0.3 + 0.7 * x1")
    return frame.assign(w=rng.integers(1, 4, 400), region=rng.choice(["north", "south"], 400))


def codes(res):
    return [caution.code for caution in res.cautions]


def test_each_arm_gets_the_weights_of_least_variance(data):
    res = mfb("y ~ treat | x1 + x2", data, target={"x1": 0.1, "x2": -0.1}, tol=1e-4)
    assert res.estimand == "target population" and res.design.ratio is None
    for _, arm in data.groupby("treat"):
        x = sm.add_constant(arm[["x1", "x2"]])
        wanted, found = x @ np.linalg.solve(x.T @ x, [1, 0.1, -0.1]), res.design.weights[arm.index]
        assert np.abs(found / found.sum() - wanted.clip(lower=0)).max() < 0.05 * wanted.max()
    profile = mfb("y ~ treat | x1 + x2", data, target={"x1": 0.1, "x2": -0.1}, method="profile")
    assert res.tidy()["ess_treated"].iloc[0] > profile.tidy()["ess_treated"].iloc[0]


def test_the_sample_as_the_target_is_the_ate(data):
    assert mfb("y ~ treat | x1", data, target="sample").params.equals(
        mfb("y ~ treat | x1", data).params
    )


@pytest.mark.parametrize("options", [{}, {"ratio": "entropy"}, {"method": "profile"}], ids=str)
def test_a_targets_weights_are_repeated_rows_that_count_as_fewer(data, people, options, tmp_path):
    formula = "y ~ treat | poly(x1, 2) + region"
    res = mfb(formula, data, target=people, target_weights="w", **options)
    repeated = mfb(formula, data, target=people.loc[people.index.repeat(people["w"])], **options)
    assert res.design.target.to_numpy() == pytest.approx(repeated.design.target.to_numpy())
    assert res.bse.iloc[0] > repeated.bse.iloc[0]
    res.save(tmp_path / "fit.mfb")
    for each in (res, pymfb.load(tmp_path / "fit.mfb")):
        column = each.balance_summary().to_frame()["Target population"].astype(float)
        assert column["x1"] == pytest.approx(np.average(people["x1"], weights=people["w"]))
        assert "weighted by w" in each.methods_text()
    assert "From the target, before" in res.plot_balance().get_legend_handles_labels()[1]


def test_a_weighted_target_adds_the_variance_of_its_fitted_mean(data, people):
    res = mfb("y ~ treat | x1", data, target=people, target_weights=people["w"].to_numpy())
    exact = mfb("y ~ treat | x1", data, target=res.design.target)
    rows = res.design.matched_data()
    slope = (
        sm.WLS.from_formula("y ~ treat * x1", rows, weights=rows["weights"]).fit().params.iloc[3]
    )
    scores = people["w"] * (people["x1"] - res.design.target["x1"]) / people["w"].sum()
    assert res.bse.iloc[0] ** 2 - exact.bse.iloc[0] ** 2 == pytest.approx(
        slope**2 * scores @ scores
    )


def test_a_target_that_holds_the_sampling_weights_is_cautioned(data, people):
    data, options = data.assign(w=1.0 + data["married"]), {"sampling_weights": "w"}
    res = mfb("y ~ treat | x1", data, target=people, **options)
    assert "unweighted_target" in codes(res)
    assert res.design.target["x1"] == pytest.approx(people["x1"].mean())
    for quiet in ({"target": people.drop(columns="w")}, {"target": people, "target_weights": "w"}):
        assert "unweighted_target" not in codes(mfb("y ~ treat | x1", data, **quiet, **options))


@pytest.mark.parametrize("target", [None, "sample", {"x1": 0}])
def test_weights_need_a_targets_rows(data, target):
    with pytest.raises(OptionError, match="target_weights"):
        mfb("y ~ treat | x1", data, target=target, target_weights="age")


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC"])
@pytest.mark.parametrize("weights", [None, "age"])
@pytest.mark.parametrize("rows", ["pandas", "dask", "passes"])
def test_no_terms_give_the_difference_of_the_means(
    data, estimand, weights, rows, monkeypatch, tmp_path
):
    frame = data if rows == "pandas" else pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    if rows == "passes":
        monkeypatch.setattr("pymfb._dask.survey.SAMPLE_ROWS", 100)
    res = mfb("y ~ treat | 1", frame, estimand=estimand, sampling_weights=weights, cov_type="HC0")
    plain = sm.WLS.from_formula("y ~ treat", data, weights=data[weights] if weights else 1.0)
    plain = plain.fit(cov_type="HC0")
    assert [*res.params, *res.bse] == pytest.approx(
        [plain.params["treat"], plain.bse["treat"]], 1e-10
    )
    res.save(tmp_path / "fit.mfb")
    for each in (res, pymfb.load(tmp_path / "fit.mfb")):
        assert "Unadjusted" in each.summary().as_text() and not each.cautions
        assert each.balance_summary().as_text() and each.summary().compact().as_latex()
        assert pymfb.compare({"Raw": each}).as_text()


def test_no_terms_within_strata_compare_within_them(data):
    res = mfb("y ~ treat | 1", data, exact="region", estimand="ATT", ratio="efficient")
    means = data.groupby(["treat", "region"])["y"].mean()
    wanted = data.query("treat == 1")["region"].map(means[1] - means[0]).mean()
    assert res.params.iloc[0] == pytest.approx(wanted, abs=0.05 * res.bse.iloc[0])


def test_groups_alone_mean_clustered_errors(data):
    res = mfb("y ~ treat | x1", data, groups="age")
    assert res.cov_type == "cluster"
    assert res.bse.equals(mfb("y ~ treat | x1", data, cov_type="cluster", groups="age").bse)
    assert res.design.estimate("y", groups="age").bse.equals(res.bse)


def test_the_propensity_is_a_logits_on_the_datas_index(data):
    data = data.set_axis(data.index[::-1] + 1000)
    data.iloc[:3, data.columns.get_loc("x1")] = np.nan
    wanted = sm.Logit.from_formula("treat ~ x1 + x2", data).fit(disp=0).predict(data).dropna()
    found = match("~ treat | x1 + x2", data).propensity
    pd.testing.assert_series_equal(found, wanted, check_names=False, atol=1e-4)


@pytest.mark.parametrize("compare", [r_bridge.compare_matchit, r_bridge.compare_designmatch])
def test_r_is_not_asked_for_weights_to_a_target(data, compare):
    with pytest.raises(r_bridge.RError, match=r"method='balance' with target=.*method='profile'"):
        compare(mfb("y ~ treat | x1", data, target={"x1": 0.1}))


@pytest.mark.parametrize("method", ["pairs", "rematch", "shadow_prices"])
def test_no_terms_are_not_mistaken_for_the_ato(data, method):
    with pytest.raises(OptionError, match="terms") as caught:
        getattr(match("~ treat | 1", data), method)()
    assert "ATO" not in str(caught.value)


def test_three_arms_are_not_called_both(data):
    data = data.assign(arm=np.arange(len(data)) % 3)
    design = match("~ arm | x1", data, control=0, target={"x1": 0.1})
    assert "All arms were balanced" in " ".join(design.balance_summary().as_text().split())


@pytest.mark.parametrize("method", ["balance", "profile", "cardinality"])
@pytest.mark.parametrize("is_rows", [True, False])
def test_a_target_needs_terms(data, people, method, is_rows):
    with pytest.raises(OptionError, match="target= needs terms"):
        mfb("y ~ treat | 1", data, method=method, target=people if is_rows else {})


def test_a_targets_weights_may_be_of_any_size(data, people):
    design = match("~ treat | x1", data, target=people, target_weights=people["w"] * 1e307)
    assert design.target["x1"] == pytest.approx(np.average(people["x1"], weights=people["w"]))


@pytest.mark.parametrize("weights", [3, [], [[1], [1, 2]]], ids=str)
def test_weights_that_are_no_column_are_refused_by_name(data, people, weights):
    with pytest.raises(DataError, match="target_weights must be a column's name"):
        match("~ treat | x1", data, target=people, target_weights=weights)


def test_a_targets_dates_as_text_are_refused_as_dates(data):
    data = data.assign(day=pd.date_range("2020-01-01", periods=len(data)))
    with pytest.raises(DataError, match="'day' holds dates in the study but not in the target"):
        match("~ treat | day", data, target=data.astype({"day": str}))


def test_the_love_plots_legend_hides_no_distance_from_the_target(data, people):
    ax = match("~ treat | x1 + x2 + region", data, target=people).plot_balance()
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 and legend.x1 <= ax.figure.bbox.x1
