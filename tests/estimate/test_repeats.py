"""learned() over several splits: one whole match, whose answer hardly depends on the seed."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pymfb import OptionError, load, mfb
from pymfb._estimate.analyse import analyse
from pymfb._learning.kernel import KernelRidge
from pymfb._learning.learners import SelectedLogit, Splines
from pymfb._learning.ridge import Ridge
from pymfb._match.problem.split import Split
from tests.checks import check

FORMULA = "y ~ treat | x3 + learned(x1, x2)"
NOISY = {"learner": KNeighborsRegressor(3), "propensity_learner": LogisticRegression()}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ATT", "fine": "married"},
        {"sampling_weights": "w"},
        {"sampling_weights": "w", "exact": "married", "estimand": "ATT"},
        {"cov_type": "cluster", "groups": "age", "adjust": True},
    ],
    ids=str,
)
def test_the_match_is_the_average_of_its_splits(data, options, tmp_path):
    data["w"] = 1 + np.arange(300) % 4 / 3
    res = mfb(FORMULA, data, repeats=4, **NOISY, **options)
    match, fit = res.design._split.first, res._fit
    table = res.balance_table()
    assert abs(table.loc["x3", "std_diff_after"]) <= table.loc["x3", "tol"]
    each = [analyse(Split.whole(one), fit.outcomes, fit.variance).estimate for one in match.splits]
    assert len({estimate.effects.values[0] for estimate in each}) == 4
    error = np.mean([estimate.effects.errors[0] for estimate in each])
    mean = np.mean([estimate.effects.values[0] for estimate in each])
    assert res.params.iloc[0] == pytest.approx(mean, abs=0.05 * error)
    assert 0.99 * error < res.bse.iloc[0] < 1.15 * error
    assert res.design.tol["x3"] == max(one.tol[0] for one in match.repeats) < 0.01
    assert "4 splits into 5 folds, whose matches were averaged" in res.methods_text()
    if not res.adjust:
        limits = res.sensitivity([1]).table.iloc[0][["conf_low", "conf_high"]]
        assert limits.tolist() == pytest.approx(res.conf_int().iloc[0].tolist())
    res.save(tmp_path / "r")
    assert str(load(tmp_path / "r")) == str(res)


def test_the_stated_spread_is_that_of_other_seeds(data):
    def spread(**options):
        fits = [mfb(FORMULA, data, seed=seed, **NOISY, **options) for seed in range(12)]
        effects, errors = np.array([[res.params.iloc[0], res.bse.iloc[0]] for res in fits]).T
        stated = np.mean([res._fit.parts.first.allowed_for("seed") for res in fits])
        return effects.std(ddof=1) / errors.mean(), stated

    (once, _), (auto, stated) = spread(repeats=1), spread()
    assert auto < 0.13 < once
    assert stated / 2.5 < auto < 1.5 * stated < 0.16


@pytest.mark.parametrize("options", [{"ratio": 1}, {"method": "cardinality"}, {"tol": 0.05}])
def test_a_match_that_cannot_be_averaged_is_made_once(data, options):
    assert "one split into 5 folds" in mfb(FORMULA, data, **NOISY, **options).methods_text()
    res = mfb(FORMULA, data, repeats=3, **NOISY, **options)
    assert "3 splits into 5 folds, whose scores were averaged" in res.methods_text()
    check(res.design)


def curved(**options):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 1500))
    treat = rng.random(1500) < 1 / (1 + np.exp(2 - 2 * a**2))
    data = pd.DataFrame({"a": a, "b": b, "t": treat, "y": np.abs(a) + 0.3 * b**3 + noise})
    usual = {"repeats": 1, "propensity_learner": DummyClassifier()}
    return mfb("y ~ t | learned(a, b)", data, **usual | options)


def test_learners_that_fit_alike_and_disagree_widen_the_interval():
    rivals = [LinearRegression(), ExtraTreesRegressor(3, min_samples_leaf=2)]
    apart, alike = (curved(learner=each) for each in (rivals, [rivals[0]] * 2))
    assert "learners_disagree" in [caution.code for caution in apart.cautions]
    assert apart.bse.iloc[0] > 1.15 * alike.bse.iloc[0]
    assert alike._fit.parts.first.allowed_for("learners") < 0.01


def test_the_propensity_learner_gives_the_score(data):
    res = mfb(FORMULA, data, repeats=1, **NOISY | {"propensity_learner": DummyClassifier()})
    share = res.design.basis["learned[propensity]"].to_numpy()
    assert share == pytest.approx(data["treat"].mean(), abs=0.005)
    for options, words in (
        ({"propensity_learner": LinearRegression()}, "classifier that has predict_proba"),
        ({"repeats": 0}, "whole number"),
        ({"repeats": "many"}, "auto"),
    ):
        with pytest.raises(OptionError, match=words):
            mfb(FORMULA, data, **options)
    for options in ({"repeats": 3}, {"propensity_learner": LogisticRegression()}):
        with pytest.raises(OptionError, match="formula has none"):
            mfb("y ~ treat | x1", data, **options)


@pytest.mark.parametrize(
    "learner",
    [Splines(), KernelRidge(0), Ridge(0), SelectedLogit()],
    ids=lambda each: type(each).__name__,
)
def test_each_learner_predicts_the_weighted_mean(learner):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(900, 2)), 1.0 * (rng.random(900) < 0.5)
    weights = (1 + 3 * y) / 2.5
    assert learner.fit(x, y, weights).predict(x).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("steps", [(), (StandardScaler(),)])
def test_your_own_learner_gets_the_weights(data, steps):
    data["w"] = np.exp(np.tanh(data["y"] - data["y"].mean()))
    learner = make_pipeline(*steps, LinearRegression()) if steps else LinearRegression()
    res = mfb(FORMULA, data, learner=learner, sampling_weights="w", repeats=1)
    held = res.design._study.learning.folds == 0
    train = data[~held & (data["treat"] == 0)]
    model = LinearRegression().fit(train[["x1", "x2"]], train["y"], train["w"])
    scores = res.design.basis["learned[y, control, LinearRegression]"][held].to_numpy()
    assert scores == pytest.approx(model.predict(data.loc[held, ["x1", "x2"]]))


def test_ridge_finds_many_small_effects():
    rng = np.random.default_rng(0)
    effects, levels = rng.normal(size=120), np.eye(120)
    x = levels[rng.integers(120, size=2400)]
    predicted = Ridge(0).fit(x, x @ effects + rng.normal(size=2400)).predict(levels)
    assert np.mean((predicted - effects) ** 2) < 0.08  # A level's own mean has 0.05.
