"""One estimator serves a pandas frame and any number of blocks."""

import numpy as np
import pandas as pd
import pytest

import pymfb
from pymfb import datasets, mfb
from pymfb._estimate import clusters
from pymfb._learning import regression
from tests.estimate.by_hand import schools

dd = pytest.importorskip("dask.dataframe")
FORMULA = "y + I(y > 1) ~ treat | poly(x1, 2) + x2"


@pytest.fixture(autouse=True)
def in_this_thread():
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield


def codes(res):
    return [caution.code for caution in res.cautions]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "HC1", "estimand": "ATT"},
        {"cov_type": "cluster", "groups": "school", "adjust": True, "tol": 0.05},
        {"cov_type": "cluster", "groups": "g:pair", "sampling_weights": "w"},
    ],
    ids=str,
)
def test_the_same_weights_in_1_7_and_50_blocks_give_one_covariance(options):
    data = schools(700).assign(pair=np.arange(700) // 3, w=1.0 + np.arange(700) % 3)
    wanted = mfb(FORMULA, data, **options)
    for n in (1, 7, 50):
        res = mfb(FORMULA, dd.from_pandas(data, npartitions=n), **options)
        assert res.cov_params().to_numpy() == pytest.approx(wanted.cov_params().to_numpy(), 1e-9)
        assert res.conf_int().to_numpy() == pytest.approx(wanted.conf_int().to_numpy(), 1e-9)
        assert codes(res) == codes(wanted)


def test_pandas_and_dask_read_one_leverage(monkeypatch):
    data = schools()
    frames = [data, dd.from_pandas(data, npartitions=3)]
    plain = mfb("y ~ treat | x1", data, cov_type="HC0").bse.iloc[0]
    monkeypatch.setattr(regression.Centred, "leverage", lambda self, _: 0 * self.weights)
    assert [mfb("y ~ treat | x1", each).bse.iloc[0] for each in frames] == pytest.approx(
        [plain] * 2
    )


def test_a_jackknife_that_was_skipped_is_not_claimed(monkeypatch, tmp_path):
    data, options = schools(), {"cov_type": "cluster", "groups": "school"}
    monkeypatch.setattr(clusters, "MOST_GATHERED", 10)
    res = mfb(FORMULA, dd.from_pandas(data, npartitions=3), **options)
    res.save(tmp_path / "fit.mfb")
    for each in (res, pymfb.load(tmp_path / "fit.mfb")):
        assert "jackknife" not in each.summary().as_text() + each.methods_text()
        assert "within each partition" in each.methods_text()
    # Clusters that lie in one partition each need no gathering.
    ordered = data.set_index(data["school"].rename("key")).sort_index()
    whole = mfb(FORMULA, dd.from_pandas(ordered, npartitions=3), **options)
    assert "jackknife" in whole.summary().as_text()
    assert whole.bse.to_numpy() == pytest.approx(mfb(FORMULA, ordered, **options).bse.to_numpy())


def test_a_file_without_rows_keeps_each_tests_degrees_of_freedom(tmp_path):
    res = mfb(
        FORMULA, dd.from_pandas(schools(), npartitions=2), cov_type="cluster", groups="school"
    )
    res.save(tmp_path / "fit.mfb")
    loaded = pymfb.load(tmp_path / "fit.mfb")
    assert loaded.tidy()["df"].tolist() == pytest.approx(res.tidy()["df"].tolist())
    assert loaded.t_test([1, -1]).pvalue == pytest.approx(res.t_test([1, -1]).pvalue)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": "g"}], ids=str)
@pytest.mark.parametrize("n_blocks", [0, 4])
def test_an_outlier_is_named_wherever_the_rows_are(n_blocks, options):
    data = datasets.simulate(1000).assign(g=np.arange(1000) // 5 + 5000)

    def fit(frame):
        frame = dd.from_pandas(frame, npartitions=n_blocks) if n_blocks else frame
        return mfb("y ~ treat | poly(x1, 2) + x2", frame, ratio="efficient", **options)

    assert codes(fit(data)) == []
    (caution,) = fit(data.assign(y=data["y"].mask(data.index == 612, 9999))).cautions
    assert caution.code == "influential_unit"
    assert ("5122" if options else "612") in caution.advice


@pytest.mark.parametrize("n_blocks", [0, 3])
@pytest.mark.parametrize("outcome", ["event", "cost"])
def test_a_risk_or_a_mean_that_bends_is_cautioned(n_blocks, outcome):
    rng, n = np.random.default_rng(0), 30_000
    x = rng.normal(size=n)
    data = pd.DataFrame({"x": x, "t": 1 * (rng.logistic(size=n) < 0.9 * x - 1)})
    data["event"] = 1 * (rng.logistic(size=n) < 1.2 * x - 3)
    data["cost"], data["straight"] = np.exp(x) + rng.normal(size=n), x + rng.normal(size=n)
    frame = dd.from_pandas(data, npartitions=n_blocks) if n_blocks else data
    res = mfb(f"{outcome} + straight ~ t | x", frame, estimand="ATT", ratio="efficient")
    assert [c.variables for c in res.cautions if c.code == "curvature"] == [(outcome,)]


def test_an_outcome_that_the_basis_spans_is_zero_on_dask_too():
    frame = dd.from_pandas(schools().eval("both = x1 + 2 * x2"), npartitions=3)
    res = mfb("y + both ~ treat | x1 + x2", frame)
    assert res.params.iloc[1] == 0 and np.isnan(res.pvalues.iloc[1])
    assert "outcome_balanced" in codes(res)


def test_a_check_that_cannot_run_says_so():
    data = schools().eval("y0 = x1").eval("y1 = y").eval("change = y1 - y0")
    frame = dd.from_pandas(data, npartitions=2)
    res = mfb("I(y1 - y0) ~ treat | y0", frame)
    assert "baseline_level" in codes(res) and "Not checked" not in res.summary().as_text()
    assert "Not checked" in res.design.estimate("change").summary().as_text()
