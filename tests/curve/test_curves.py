"""Curves against the literal calculation, known truths and published answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import pymfb
from benchmarks import curves as simulations
from pymfb import (
    DataError,
    FormulaError,
    InfeasibleError,
    OptionError,
    datasets,
    dose_response,
    mfb,
)
from pymfb._curve import curves
from pymfb._curve.matches import Near
from tests.studies import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
FORMULA = "y ~ dose | x1 + x2"
DATA = datasets.simulate_dose(600).assign(w=1.0 + np.arange(600) % 3, school=np.arange(600) % 50)


def codes(res):
    return [caution.code for caution in res.cautions]


def nearest_weights(x, kernel):
    """Give the weights of least sum(w**2 / kernel) that make every mean of x zero."""
    rows = np.c_[np.ones(len(x)), x]
    goal = np.eye(rows.shape[1])[0]
    prices = optimize.root(lambda p: kernel * np.maximum(rows @ p, 0) @ rows - goal, goal).x
    return kernel * np.maximum(rows @ prices, 0)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_point_is_the_literal_match_and_regression(weights):
    res = dose_response(FORMULA, DATA, at=1, bandwidth=1.2, sampling_weights=weights)
    shares = DATA["w"].to_numpy() ** bool(weights)
    shares /= shares.sum()
    x, u = DATA[["x1", "x2"]].to_numpy(), DATA["dose"].to_numpy() - 1
    x = x - shares @ x
    w = nearest_weights(np.c_[x, u], shares * np.maximum(1 - (u / 1.2) ** 2, 0))
    columns, y, w = np.c_[u**0, x, u, u**2, u**3][w > 0], DATA["y"].to_numpy()[w > 0], w[w > 0]
    level, slope = (sm.WLS(y, own, w).fit(cov_type="HC3") for own in (columns[:, :-1], columns))
    spread = np.sum(np.square(shares * (x @ level.params[1:3])))
    found, steepness = res.curve().iloc[0], res.slope().iloc[0]
    assert found["estimate"] == pytest.approx(level.params[0], abs=0.02 * found["std_error"])
    assert found["std_error"] == pytest.approx(np.sqrt(level.bse[0] ** 2 + spread), rel=0.05)
    assert steepness.tolist()[:2] == pytest.approx([slope.params[3], slope.bse[3]], rel=0.01)


def test_every_match_is_whole_and_balanced_and_reads_no_outcome():
    res = dose_response(FORMULA, DATA)
    x = DATA[["x1", "x2"]].to_numpy()
    for point in res._fit.points:
        near = Near.of(res._fit.units, point.window, np.arange(600))
        counts = point.matches[0].counts(near)
        assert (counts == counts.astype(int)).all()
        gaps = (counts @ x[near.rows] / counts.sum() - x.mean(axis=0)) / x.std(axis=0)
        assert np.abs(gaps).max() <= 1 / 600
    assert dose_response(FORMULA, DATA.assign(y=DATA["y"] ** 2)).support.equals(res.support)


def test_a_curve_without_noise_is_exact():
    data = DATA.eval("y = dose ** 2 + 3 * x1")
    res = dose_response(FORMULA, data)
    at = res.curve().index.to_numpy()
    assert res.params.to_numpy() == pytest.approx(at**2 + 3 * data["x1"].mean())
    assert res.slope()["estimate"].to_numpy() == pytest.approx(2 * at)
    assert res.bse.to_numpy() == pytest.approx(3 * data["x1"].std(ddof=0) / 600**0.5)


@pytest.mark.parametrize("groups", [None, "pair"])
def test_blocks_of_rows_give_the_same_covariance(groups, monkeypatch):
    data = datasets.simulate_dose(2500).assign(pair=np.arange(2500) % 1250)
    whole = dose_response(FORMULA, data, at=[0, 1], groups=groups).cov_params()
    monkeypatch.setattr(curves, "_MOST_SCORES", 1)
    parts = dose_response(FORMULA, data, at=[0, 1], groups=groups).cov_params()
    pd.testing.assert_frame_equal(whole, parts)


def test_repeating_each_row_in_a_cluster_adds_no_precision():
    options = {"at": [-1, 0, 1], "bandwidth": 1}
    twice = pd.concat([DATA, DATA]).reset_index()
    clustered = dose_response(FORMULA, twice, groups="index", **options)
    assert clustered.bse.tolist() == pytest.approx(
        dose_response(FORMULA, DATA, **options).bse.tolist(), rel=0.01
    )


def test_the_curve_is_blank_where_a_kind_of_unit_never_gets_the_dose():
    data = DATA.assign(
        region=np.where((DATA["dose"] < 0) & (DATA["school"] < 20), "North", "South")
    )
    options = {"at": [-1, -0.5, 1.5], "bandwidth": 1}
    res = dose_response(f"{FORMULA} + region", data, **options)
    assert res.curve().isna().all(axis=1).tolist() == [False, False, True]
    assert "dose = 1.5, since units with region[North] are never" in res.cautions[0].finding
    assert np.isfinite(res.t_test("dose[-1] = dose[-0.5]").pvalue)
    soft = dose_response(f"{FORMULA} + region", data, **options, tol="soft")
    assert soft.params.notna().all()
    assert codes(soft) == ["overlap"]
    with pytest.raises(InfeasibleError, match="at= within the data"):
        dose_response(FORMULA, DATA, at=9, tol="soft")


def test_a_mass_at_zero_is_never_smoothed_into_its_neighbours():
    data = DATA.assign(dose=DATA["dose"].clip(0))
    res = dose_response(FORMULA, data)
    moved = dose_response(FORMULA, data.assign(y=data["y"] + 5 * (data["dose"] == 0)))
    assert (moved.params - res.params).tolist() == pytest.approx(
        [5] + [0] * (len(res.params) - 1), abs=1e-9
    )
    assert res.slope().loc[0].isna().all()


def test_few_values_are_each_a_point():
    data = DATA.assign(dose=DATA["dose"].round().clip(-1, 1) + 2)
    res = dose_response("y ~ dose | 1", data)
    means = data.groupby("dose")["y"].mean().to_numpy()
    assert res.params.to_numpy() == pytest.approx(means)
    assert res.slope()["estimate"].to_numpy() == pytest.approx(np.gradient(means))


@pytest.mark.parametrize(
    ("dose", "message"),
    [(1.0, "does not vary"), (DATA["dose"] > 0, r"mfb\("), (["a", "b", "c"] * 200, "control=")],
)
def test_what_is_no_dose_is_refused_with_the_right_call(dose, message):
    with pytest.raises(DataError, match=message):
        dose_response(FORMULA, DATA.assign(dose=dose))


def test_mfb_names_both_calls():
    with pytest.raises(DataError, match="dose_response"):
        mfb(FORMULA, DATA)
    with pytest.raises(FormulaError, match=r"by= or res\.effect_along"):
        mfb("y ~ treat*x1 | x2", datasets.simulate(100))


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC"])
def test_an_effect_without_noise_is_the_local_quadratic_of_its_populations(estimand):
    data = datasets.simulate(1500).eval("effect = x3 ** 2 + x2").eval("y = x1 + treat * effect")
    res = mfb("y ~ treat | x1 + x2", data, estimand=estimand, ratio="entropy")
    found = res.effect_along("x3", at=0.5, bandwidth=1).curve().iloc[0]
    own = data[
        {"ATE": data["treat"] >= 0, "ATT": data["treat"] == 1, "ATC": data["treat"] == 0}[estimand]
    ]
    u = (own["x3"] - 0.5).to_numpy()
    fit = sm.WLS(own["effect"].to_numpy(), np.c_[u**0, u, u**2], np.maximum(1 - u**2, 0))
    fit = fit.fit(cov_type="HC0")
    assert found.tolist()[:2] == pytest.approx([fit.params[0], fit.bse[0]])


def test_an_effect_of_the_overlap_population_is_refused():
    with pytest.raises(OptionError, match="the ATE, the ATT or the ATC"):
        mfb("y ~ treat | x1", datasets.simulate(200), estimand="ATO").effect_along("x2")


def test_both_kinds_are_saved(tmp_path):
    along = mfb("y ~ treat | x1 + x2", datasets.simulate(600), ratio="entropy").effect_along("x3")
    for res in (dose_response(FORMULA, DATA, at=[0, 1, 9], groups="school"), along):
        res.save(tmp_path / "curve.mfb")
        loaded = pymfb.load(tmp_path / "curve.mfb")
        assert type(loaded) is type(res)
        assert str(loaded.summary()) == str(res.summary())


def test_the_lead_study_is_near_its_published_curve():
    if not (path := FOLDER / "doses" / "nhanes3_lead.csv.gz").exists():
        pytest.skip("The lead study is absent: set PYMFB_STUDIES")
    data = pd.read_csv(path).loc[:, :"Math"]
    res = dose_response("Math ~ logBLL | .", data, at=[0, 0.5, 1, 1.5, 2])
    assert (np.abs(res.params - [8.39, 8.31, 8.07, 7.48, 7.08]) < 2 * res.bse).all()


@pytest.mark.slow
@pytest.mark.parametrize("draw", [simulations.of_dose, simulations.of_effect])
def test_intervals_and_bands_cover(draw):
    rows = pd.DataFrame([row for seed in range(60) for row in draw("plain", seed)])
    assert rows.groupby("what")["covers"].mean().min() > 0.85
