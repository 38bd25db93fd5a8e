"""A program written against release 0.1.0, which uses every name in that release's API reference.

It must keep running as it is. Add to it only in another file.
"""

import numpy as np
import pandas as pd
import pulp
import pytest
from matplotlib import pyplot

import pymfb
import r_bridge
from pymfb import Design, MatchingForBalance, Results, datasets, load, match, mfb
from tests.r import need

FORMULA = "y ~ treat | poly(x1, 2) + x2"
COLUMNS = ["poly(x1, 2)[1]", "poly(x1, 2)[2]", "x2"]


@pytest.fixture(scope="module")
def data():
    data = datasets.simulate(240, effect=1, seed=1)
    assert set(data.attrs) == {"ATE", "ATT", "ATC"}
    return data.assign(g=np.arange(240) % 2, school=np.arange(240) % 40, died=1 * (data.y > 1))


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ATT", "ratio": "efficient", "scale": "treated", "cov_type": "HC0"},
        {"estimand": "ATC", "ratio": 2, "tol": {"x2": 0.1}, "scale": "control", "cov_type": "HC2"},
        {"estimand": "ATT", "ratio": "max", "replace": False, "tol": 0.2, "scale": "raw"},
        {"method": "balance", "estimand": "ATE", "tol": "tune", "adjust": True, "treated": 1},
        {"method": "cardinality", "fine": "g", "exact": ["g"], "scale": "pooled", "seed": 3},
        {"method": "cardinality", "target": "sample", "tol": 0.1, "solver": "highs"},
        {"method": "cardinality", "tol": 0.1, "solver": "cbc", "time_limit": 20},
        {"method": "profile", "target": dict.fromkeys(COLUMNS, 0), "missing": "raise"},
        {"missing": "indicator", "progress": False, "cov_type": "cluster", "groups": "school"},
        {"tol": 0.1, "ratio": 1, "solver": pulp.HiGHS(msg=False), "missing": "drop"},
    ],
)
def test_options(data, options):
    assert mfb(FORMULA, data, **options).params.index.tolist() == ["treat"]


def test_fitting(data, tmp_path):
    model = MatchingForBalance(data.y, data.treat, data[["x1", "x2"]], estimand="ATT")
    written = MatchingForBalance.from_formula("y ~ treat | x1 + x2", data, engine="patsy")
    assert model.fit(tol=0.1).params.iloc[0] == written.fit(tol=0.1, estimand="ATT").params.iloc[0]
    assert mfb(FORMULA, data, method="profile", target=data[:99]).estimand == "target population"
    for saved, kind in ((model.match(tol="auto"), Design), (model.fit(), Results)):
        saved.save(tmp_path / "a.mfb")
        assert isinstance(load(tmp_path / "a.mfb"), kind)


def test_design(data):
    design = match("~ treat | poly(x1, 2) + x2", data, method="cardinality", fine="g", tol=0.05)
    assert (design.method, design.estimand) == ("cardinality", "matched sample")
    assert (design.replace, design.ratio, design.status) == (False, 1, "optimal")
    assert design.objective == design.bound
    assert design.seconds > 0
    assert design.target is design.tuning is None
    for by_row in ("counts", "weights", "treatment", "data", "basis", "groupings"):
        assert getattr(design, by_row).index.equals(data.index)
    assert design.groupings.columns.tolist() == [("fine", "g")]
    assert design.basis.columns.tolist() == (design.tol * design.scale).index.tolist() == COLUMNS
    statistics = ["mean_treated", "mean_control", "std_diff", "var_ratio", "ks"]
    table = design.balance_table("x3")
    assert table.index.tolist() == [*COLUMNS, "x3"]
    assert list(table) == [f"{s}_{w}" for w in ("before", "after") for s in statistics] + ["tol"]
    assert list(design.shadow_prices()) == ["term", "tol", "imbalance", "price"]
    first = design.pairs(limit=1000).focal[0]
    assert list(design.pairs(first)) == ["focal", "match"]
    assert list(design.matched_data(weights="w", sets="s"))[-2:] == ["w", "s"]
    assert "distance" in design.rematch(["x1"], distance="rank").pairs()
    assert design.with_counts(design.counts).objective == design.objective
    assert design.estimate("y", adjust=True, cov_type="cluster", groups=data.school).adjust
    _, ax = pyplot.subplots()
    assert design.plot_balance("x3", ax=ax) is design.plot_distribution("x1", ax=ax) is ax
    assert design.plot_weights(ax=ax) is ax
    pyplot.close("all")
    for summary in (design.summary(), design.balance_summary("x3")):
        for form in ("text", "html", "latex", "markdown", "csv"):
            assert "x1" in getattr(summary, f"as_{form}")()


def test_results(data):
    res = mfb("y + died ~ treat | poly(x1, 2) + x2", data)
    for series in (res.params, res.bse, res.tvalues, res.pvalues, res.bias, res.conf_int()[0]):
        assert series.index.tolist() == ["y:treat", "died:treat"]
    assert (res.nobs, res.cov_type, res.estimand, res.groups) == (240, "HC3", "ATE", None)
    assert list(res.outcomes) == ["y", "died"]
    assert res.cov_params().shape == (2, 2)
    assert res.t_test([1, 0]).pvalue == pytest.approx(res.wald_test([1, 0], scalar=True).pvalue)
    assert "Pay" in str(res.summary(alpha=0.1, digits=3, labels={"y": "Pay"}))
    assert "Pay" in res.methods_text(labels={"y": "Pay"})
    assert "x3" in res.balance_table("x3").index
    assert "x3" in str(res.balance_summary("x3"))
    assert len(pd.concat([res.tidy(), res.tidy()])) == len(res.potential_outcomes()) == 4
    assert "rmse" in res.holdout(0.3)

    died = res.design.estimate("died")
    assert died.odds_ratio().estimate.iloc[0] > died.risk_ratio().estimate.iloc[0] > 1
    assert len(died.tolerance_path([0.01, 0.1])) == 2
    hidden = died.sensitivity([1, 2], model="marginal")
    assert (hidden.model, len(hidden.table)) == ("marginal", 2)
    assert f"{hidden.breakdown:.2f}" in str(hidden.summary())
    _, ax = pyplot.subplots()
    assert hidden.plot(ax) is died.plot_tolerance_path([0.1], ax=ax) is ax
    pyplot.close("all")
    with pytest.raises(pymfb.OptionError):
        Results.load("a.mfb")


def test_errors_and_data_sets():
    errors = [pymfb.FormulaError, pymfb.DataError, pymfb.OptionError, pymfb.InfeasibleError]
    for error in [*errors, pymfb.SolverError, r_bridge.RError]:
        assert issubclass(error, pymfb.PymfbError)
    assert issubclass(pymfb.PymfbWarning, Warning)
    assert (len(datasets.nsw_cps()), len(datasets.nhefs())) == (16_177, 1_629)
    assert r_bridge.r_script().endswith(".R")


@pytest.mark.parametrize("package", ["designmatch", "MatchIt"])
def test_the_bridge(data, package, tmp_path):
    need(package, "Rglpk")
    res = mfb("y ~ treat | x1", data[:60], method="cardinality", tol=0.1)
    compare = r_bridge.compare_matchit if package == "MatchIt" else r_bridge.compare_designmatch
    found = compare(res, time_limit=20)
    assert isinstance(found, r_bridge.Comparison)
    assert (found.agrees, found.timed_out) == (True, False)
    assert all(
        text[:20] in found.summary() for text in (found.verdict, found.package, *found.notes)
    )
    assert found.kept.sum() == 2 * found.table.loc["size", package]
    assert list(found.balance) == ["tol", "before", "pymfb", package]
    r_bridge.write_rds(res, tmp_path / "a.rds")
    assert r_bridge.to_r(res).nrow == found.kept.sum()
