"""learned(): its folds, its learners, and what is said about them."""

import pickle
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from pymfb import (
    DataError,
    FormulaError,
    MatchingForBalance,
    OptionError,
    PymfbWarning,
    load,
    match,
    mfb,
)
from pymfb._learning.kernel import KernelRidge
from pymfb._learning.learners import Splines
from pymfb._learning.selection import select
from tests.checks import check
from tests.match.test_soft import PAIRINGS

FORMULA = "y ~ treat | learned(x1, x2, region)"
QUICK = {"learner": LinearRegression(), "repeats": 2}


def scores(res):
    return res.design.basis.filter(like="learned[")


def test_no_units_outcome_enters_its_own_score(data):
    moved = data.assign(y=data["y"] + 50 * (data.index == 7))
    before, after = (scores(mfb(FORMULA, frame, repeats=3)) for frame in (data, moved))
    assert before.loc[7].equals(after.loc[7])
    before, after = (scores(mfb(FORMULA, frame, repeats=1)) for frame in (data, moved))
    assert (before != after).any(axis=1).sum() == 240  # All of the four other folds.


def test_folds_keep_clusters_whole(data):
    options = {"cov_type": "cluster", "groups": "age", **QUICK}
    mates = data["age"] == data["age"][7]
    moved = data.assign(y=data["y"] + 50 * (data.index == 7))
    before, after = (scores(mfb(FORMULA, frame, **options)) for frame in (data, moved))
    assert before[mates].equals(after[mates])
    assert not before.equals(after)
    assert "age" not in mfb("y ~ treat | learned(.)", data, **options).design.basis
    with pytest.warns(PymfbWarning, match="split these clusters"):
        mfb(FORMULA, data, **QUICK).design.estimate("y", cov_type="cluster", groups="age")


def test_scores_follow_the_seed_and_not_the_order_or_the_backend(data, monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")  # So the default is a pool of processes.
    options = {"estimand": "ATT", "repeats": 2}
    first = scores(mfb(FORMULA, data, **options))
    with joblib.parallel_config(backend="threading", n_jobs=2):
        backward = scores(mfb(FORMULA, data[::-1].reset_index(drop=True), **options))
    assert np.array_equal(backward[::-1], first)
    assert not np.allclose(scores(mfb(FORMULA, data, seed=1, **options)), first)
    forest = {"learner": RandomForestRegressor(5), **options}
    assert scores(mfb(FORMULA, data, **forest)).equals(scores(mfb(FORMULA, data, **forest)))
    assert forest["learner"].random_state is None
    assert not hasattr(forest["learner"], "estimators_")


def test_the_folds_run_in_joblibs_backend(data):
    class Counting(joblib.parallel.ThreadingBackend):
        calls = 0

        def configure(self, *args, **kwargs):
            Counting.calls += 1
            return super().configure(*args, **kwargs)

    with joblib.parallel_config(backend=Counting(), n_jobs=2):
        mfb(FORMULA, data, **QUICK | {"repeats": 1})
    assert Counting.calls == 2


def test_it_finds_an_effect_that_a_linear_basis_misses():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1500, 4))
    hidden = np.abs(x[:, 0]) + (x[:, 1] > 0) * x[:, 2] + np.cos(x[:, 2] + x[:, 3])
    treat = rng.random(1500) < 1 / (1 + np.exp(1.5 - 0.8 * hidden))
    data = (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(t=treat, y=hidden + treat + rng.normal(size=1500) / 3)
    )
    assert mfb("y ~ t | .", data, estimand="ATT").params.iloc[0] > 1.3
    res = mfb("y ~ t | learned(.)", data, estimand="ATT")
    assert abs(res.params.iloc[0] - 1) < 3 * res.bse.iloc[0] < 0.1


@pytest.mark.parametrize(
    "options", [*(o for o in PAIRINGS if np.ndim(o.get("target")) == 0), {"tol": 0.02}], ids=str
)
def test_it_goes_with_every_other_option(data, options):
    res = mfb("y ~ treat | x3 + learned(x1, x2)", data, **QUICK, **options)
    check(res.design)
    assert list(res.balance_table().index) == ["x3", "x1", "x2"]
    assert abs(res.params.iloc[0] - 2) < 4 * res.bse.iloc[0] < 1.5


def test_several_outcomes_binary_ones_and_missing_covariates(data):
    data = data.assign(high=data["y"] > 1, x2=data["x2"].where(data.index % 9 > 0))
    data["region"] = data["region"].where(data.index % 11 > 0)
    res = mfb(
        "y + high ~ treat | learned(x1, x2, region)",
        data,
        missing="indicator",
        estimand="ATC",
        repeats=2,
    )
    assert res.nobs == 300
    assert {"x2[(missing)]", "region[(missing)]"} < set(res.balance_table().index)
    assert {"learned[y, treated, splines]", "learned[high, treated, kernel ridge]"} < set(
        scores(res)
    )
    chance = scores(mfb("high ~ treat | learned(x1)", data, learner=LogisticRegression()))
    assert chance.iloc[:, 1:].stack().between(0.0001, 0.9999).all()


def test_the_report_says_what_was_read_and_how_well(data):
    learners = [LinearRegression(), KNeighborsRegressor()]
    res = mfb(FORMULA, data, estimand="ATT", learner=learners, repeats=1)
    controls = data[data["treat"] == 0]
    errors = controls["y"] - scores(res)["learned[y, control, LinearRegression]"][controls.index]
    fit = f"LinearRegression {1 - (errors**2).mean() / controls['y'].var(ddof=0):.2f}"
    for text in (" ".join(str(res.summary()).split()), res.methods_text()):
        assert fit in text
        assert "KNeighborsRegressor" in text
        assert "the outcome" in text


def test_a_saved_file_holds_scores_and_no_model(data, tmp_path):
    res = mfb(FORMULA, data, **QUICK)
    res.save(tmp_path / "r.mfb")
    copy = load(tmp_path / "r.mfb")
    assert (str(copy), copy.methods_text()) == (str(res), res.methods_text())
    assert scores(copy).equals(scores(res))
    with zipfile.ZipFile(tmp_path / "r.mfb") as archive:
        assert not any(b"sklearn" in archive.read(name) for name in archive.namelist())
    assert b"sklearn" not in pickle.dumps(res)
    for other in ("x3", data["x3"].to_numpy()):
        with pytest.warns(PymfbWarning, match="learned for 'y'"):
            copy.design.estimate(other)
    assert "Warning" not in str(copy.design.estimate(data["y"].rename("renamed")))


def test_refusals(data):
    for call in (
        lambda: match("~ treat | learned(x1)", data),
        lambda: match(FORMULA, data),
        lambda: MatchingForBalance.from_formula(FORMULA, data).match(),
    ):
        with pytest.raises(FormulaError, match=r"write\s+flexible"):
            call()
    for formula, options, words in (
        ("y ~ treat | x1", QUICK, "formula has none"),
        (FORMULA, {"learner": "forest"}, "scikit-learn regressor"),
        (FORMULA, {"learner": LinearRegression}, "scikit-learn regressor"),
        (FORMULA, {"learner": []}, "scikit-learn regressor"),
        (FORMULA, {"learner": LogisticRegression()}, "LogisticRegression failed"),
        (FORMULA, {"method": "profile", "target": data}, "outside target"),
    ):
        with pytest.raises(OptionError, match=words):
            mfb(formula, data, **options)
    with pytest.raises(DataError, match="at least 10 units"):
        mfb(FORMULA, data[:20])
    with pytest.raises(DataError, match="one cluster"):
        mfb(FORMULA, data, cov_type="cluster", groups=data["treat"].to_numpy())


@pytest.mark.parametrize("terms", ["learned(married)", "learned(one)", "learned(big, one, x1)"])
def test_degenerate_covariates_and_outcomes(data, terms):
    data = data.assign(one=1, big=1e15 + 1e9 * data["x2"], exact=2 * data["x1"], flat=3.0)
    res = mfb(f"y + exact + flat ~ treat | {terms}", data, estimand="ATT", repeats=2)
    check(res.design)
    assert res.params["flat:treat"] == pytest.approx(0, abs=1e-9)


def test_selection_finds_a_product_and_nothing_in_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 8))
    chosen = select(x, x[:, 2] * x[:, 5] + rng.normal(size=1000))
    assert {2, 5} in [{piece.column for piece in term} for term in chosen]
    assert np.mean([len(select(x, rng.normal(size=1000))) for _ in range(20)]) < 0.4


def test_the_kernel_finds_directions_that_one_arm_is_too_small_to_show():
    rng = np.random.default_rng(0)
    x, fresh = rng.normal(size=(2, 1200, 10))
    treated = rng.random(1200) < 0.2

    def waves(x):
        return 3 * np.cos(0.75 * x[:, :4].sum(axis=1)) * np.sin(0.7 * x[:, 4:8] @ [1, -1, 1, -1])

    y = waves(x) + 5 * treated + rng.normal(size=1200)
    kernel = KernelRidge(1).fit(np.column_stack([x, treated]), y)
    predicted = kernel.predict(np.column_stack([fresh, np.ones(1200)]))
    assert np.mean((predicted - waves(fresh) - 5) ** 2) < 0.3 * waves(fresh).var()


def test_the_kernel_learns_a_rare_arm_of_a_large_study(monkeypatch):
    monkeypatch.setattr("pymfb._learning.kernel.MOST_ROWS", 400)
    rng = np.random.default_rng(0)
    x, treated = rng.normal(size=(20_000, 2)), np.arange(20_000) % 200 == 0
    y = np.where(treated, np.sin(2 * x[:, 0]), x[:, 1])
    kernel = KernelRidge(1).fit(np.column_stack([x, treated]), y)
    predicted = kernel.predict(np.column_stack([x, np.ones(20_000)]))
    assert np.mean((predicted - np.sin(2 * x[:, 0])) ** 2) < 0.05


def test_each_learner_fits_its_own_kind_of_truth():
    rng = np.random.default_rng(0)
    x, fresh = rng.normal(size=(2, 800, 6))
    for learner, truth in (
        (KernelRidge(0), lambda x: np.sin(x[:, :4].sum(axis=1))),
        (Splines(), lambda x: np.maximum(x[:, 0], 0) + (x[:, 1] > 0) * x[:, 2]),
    ):
        learner.fit(x, truth(x) + 0.3 * rng.normal(size=800))
        assert np.mean((learner.predict(fresh) - truth(fresh)) ** 2) < 0.06 * truth(fresh).var()
