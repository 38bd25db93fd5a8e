"""Soft balance, and flexible()."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from pymfb import (
    FormulaError,
    InfeasibleError,
    OptionError,
    PymfbWarning,
    datasets,
    load,
    match,
    mfb,
)
from tests.checks import check, same

PAIRINGS = [
    {},
    {"estimand": "ATT", "ratio": "max"},
    {"estimand": "ATC", "ratio": 3},
    {"estimand": "ATT", "replace": False},
    {"method": "cardinality", "fine": "married"},
    {"method": "cardinality", "target": "sample"},
    {"method": "profile", "estimand": "ATT"},
    {"method": "profile", "target": pd.DataFrame({"x1": [0, 1.0], "x2": 0, "age": [30, 40]})},
    {"exact": "region", "scale": "raw"},
    {"scale": "pooled", "engine": "patsy", "adjust": True, "cov_type": "cluster", "groups": "age"},
]


@pytest.mark.parametrize("n", [150, 30_000])
def test_the_tolerances_are_those_of_the_penalised_weights(n):
    data = datasets.simulate(n, seed=2)
    design = match("~ treat | x1 + x2 + x3", data, tol="soft", estimand="ATT")
    treated = design.treatment.to_numpy()
    gaps = ((design.basis - design.basis[treated].mean()) / design.scale).to_numpy()[~treated]
    rows, penalty = np.column_stack([np.ones(len(gaps)), gaps]), np.array([0, 0.3, 0.3, 0.3])

    def dual(prices):
        weights = np.maximum(rows @ prices, 0) / len(rows)
        value = len(rows) * weights @ weights / 2 + penalty @ prices**2 / 2 / len(rows) - prices[0]
        return value, rows.T @ weights + penalty * prices / len(rows) - [1, 0, 0, 0]

    prices = optimize.minimize(dual, np.ones(4), jac=True, tol=1e-14).x
    weights = np.maximum(rows @ prices, 0) / len(rows)
    assert design.tol.to_numpy() - 1 / n == pytest.approx(np.abs(weights @ gaps), abs=0.02 / n)
    assert 1 / np.square(weights).sum() == pytest.approx(
        design.weights[~treated].sum() ** 2 / np.square(design.weights[~treated]).sum(), rel=0.02
    )


@pytest.mark.parametrize("options", PAIRINGS, ids=str)
@pytest.mark.parametrize("terms", ["x1 + x2 + age", "flexible(x1, x2) + age"])
def test_it_goes_with_every_other_option(data, tmp_path, terms, options):
    res = mfb(f"y ~ treat | {terms}", data, tol="soft", **options)
    check(res.design)
    assert sorted(res.balance_table().index) == ["age", "x1", "x2"]
    assert 0 < res.bse.iloc[0] < 1.5
    res.save(tmp_path / "r.mfb")
    assert str(load(tmp_path / "r.mfb").design.estimate("y")) == str(res.design.estimate("y"))


def test_an_infeasible_match_offers_it_and_it_answers(data):
    data["rare"] = (data["treat"] == 1) & (data.index < 12)
    with pytest.raises(InfeasibleError, match="tol='soft'"):
        mfb("y ~ treat | x1 + rare", data, estimand="ATT")
    design = check(match("~ treat | x1 + rare", data, estimand="ATT", tol="soft"))
    assert design.tol["x1"] < 0.01 < design.tol["rare"]


@pytest.mark.parametrize("terms", [".", "flexible(age, educ, re74, black)", "learned(.)"])
def test_a_lack_of_overlap_is_not_hidden(terms):
    nsw, quick = datasets.nsw_cps().iloc[:4000], {"repeats": 2} if "learned" in terms else {}
    with pytest.warns(PymfbWarning, match="do not overlap"):
        res = mfb(f"re78 ~ treat | {terms}", nsw, tol="soft", **quick)
    for summary in (res.summary(), res.design.summary()):
        assert str(summary).splitlines()[2].startswith("WARNING")
    assert "extrapolates" in res.methods_text()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*do not overlap", PymfbWarning)
        mfb("re78 ~ treat | .", nsw, tol="soft", estimand="ATT")


def test_written_terms_keep_their_tolerance_beside_flexible(data):
    for tol, held in (("auto", 1 / 300), (0.002, 0.002), ({"x1": 0.0005}, 0.0005)):
        design = check(match("~ treat | x1 + flexible(x1, x2, region)", data, tol=tol))
        assert design.tol["x1"] == held < design.tol["x2"]
    data["lone"] = data["treat"] * (data.index < 20)
    with pytest.raises(InfeasibleError, match="lone"):
        match("~ treat | lone + flexible(x1, x2)", data)


def test_flexible_removes_the_bias_of_a_bend_and_an_interaction():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-2, 2, (2, 2500))
    hidden = a * b + np.abs(a)
    treat = rng.random(2500) < 1 / (1 + np.exp(1 - 0.5 * hidden))
    data = pd.DataFrame({"a": a, "b": b, "t": treat, "y": hidden + 0.3 * rng.normal(size=2500)})
    assert mfb("y ~ t | a + b", data).params.iloc[0] > 0.5
    res = mfb("y ~ t | flexible(.)", data)
    assert abs(res.params.iloc[0]) < 3 * res.bse.iloc[0] < 0.06


def test_flexible_reads_no_outcome_and_no_order(data):
    res = mfb("y ~ treat | flexible(x1, x2, region)", data)
    blind = match("~ treat | flexible(x1, x2, region)", data.drop(columns="y"))
    assert blind.counts.equals(res.design.counts)
    same(mfb("y ~ treat | flexible(region, x2, x1)", data[::-1]), res, within=0.05)
    assert "spline terms" in str(res.summary())
    assert "without any outcome" in res.methods_text()
    assert len(res.design.plot_balance().get_yticklabels()) == 5 < res.design.basis.shape[1]


def test_a_path_moves_the_written_terms(data):
    res = mfb("y ~ treat | x1 + flexible(x2)", data)
    assert res.tolerance_path([0.01, 0.2])["imbalance"].iloc[1] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "options", "error", "words"),
    [
        ("flexible(x1)", {"tol": 0.1}, OptionError, "tol=0.1 does not apply to flexible"),
        ("flexible(x1)", {"tol": "tune"}, OptionError, "does not apply to flexible"),
        ("flexible(x1):x2", {}, FormulaError, "stand on their own"),
        ("flexible(.) - x3", {}, FormulaError, "inside the brackets"),
        ("log(flexible(x1))", {}, FormulaError, "stand on their own"),
        ("flexible()", {}, FormulaError, "takes covariates"),
        ("flexible(x1, df=3)", {}, FormulaError, "takes covariates"),
        ("flexible(x1, xx)", {}, FormulaError, "no column 'xx'"),
        ("flexible(x1, y)", {}, FormulaError, "also among the covariates"),
        ("learned(x1) + learned(x2)", {}, FormulaError, "one learned"),
    ],
)
def test_refusals(data, terms, options, error, words):
    with pytest.raises(error, match=words):
        mfb(f"y ~ treat | {terms}", data, **options)


def test_a_users_own_function_or_column_of_that_name_still_works(data):
    def flexible(x):
        return x**2

    design = match("~ treat | flexible(x1) + learned", data.assign(learned=data["x2"]))
    assert design.basis["flexible(x1)"].equals((data["x1"] ** 2).rename("flexible(x1)"))


def test_flexible_chooses_the_same_terms_on_an_older_processor():
    code = """
from pymfb import datasets
from pymfb._learning.expansion import expand
data = datasets.nsw_cps().drop(columns="re78")
print(expand(data.drop(columns="treat").to_numpy(float), data["treat"].to_numpy() == 1))
"""
    own, older = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | kernel)
        for kernel in ({}, {"OPENBLAS_CORETYPE": "Nehalem"})
    )
    assert b"hinge" in own and own == older
