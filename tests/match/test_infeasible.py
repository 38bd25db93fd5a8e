"""An impossible match explains itself."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pymfb import InfeasibleError, match
from pymfb._solve.relaxed.interior import Point
from pymfb._solve.relaxed.relaxation import Relaxation
from tests import oracles
from tests.checks import check


def failure(formula, data, **options):
    with pytest.raises(InfeasibleError) as caught:
        match(formula, data, **options)
    return caught.value


@pytest.fixture
def apart(data):
    return data.assign(x1=data["x1"] + 4 * data["treat"])


@pytest.mark.parametrize("tol", [0.05, {"x1": 0.05, "x2": 3}])
@pytest.mark.parametrize("method", ["balance", "profile"])
def test_the_certificate_separates_and_the_tolerance_is_least(apart, method, tol):
    error = failure("~ treat | x1 + x2", apart, estimand="ATT", method=method, tol=tol)
    basis, treated = apart[["x1", "x2"]], apart["treat"] == 1
    offsets = (basis[~treated] - basis[treated].mean()) / basis.std()
    assert error.pool == "control"
    assert (offsets @ error.certificate).min() > (
        pd.Series(tol, basis.columns) @ error.certificate.abs()
    )
    assert error.smallest_tol == pytest.approx(oracles.smallest_tolerance(offsets.to_numpy()))
    assert error.terms[0] == "x1"
    assert "What to try" in str(error)


def test_the_smallest_tolerance_is_the_edge(apart):
    edge = failure("~ treat | x1 + x2", apart).smallest_tol
    check(match("~ treat | x1 + x2", apart, tol=1.001 * edge))
    assert failure("~ treat | x1 + x2", apart, tol=0.999 * edge).smallest_tol == pytest.approx(edge)


@pytest.mark.parametrize("options", [{}, {"target": "sample"}, {"fine": "region"}, {"ratio": 2}])
def test_no_overlap_is_never_an_empty_match(apart, options):
    assert "x1" in failure("~ treat | x1 + x2", apart, method="cardinality", **options).terms


def test_an_ate_names_the_direction_that_works(data):
    data = data[(data["treat"] == 0) | (data["x1"] > 0.5)]
    assert "estimand='ATT'" in str(failure("~ treat | x1", data))
    check(match("~ treat | x1", data, estimand="ATT"))


def test_a_level_in_one_arm_only_is_named(data):
    data.loc[data.index[data["treat"] == 1][:9], "region"] = "island"
    error = failure("~ treat | x1 + region", data, estimand="ATT")
    assert "'region[island]' never varies among the control units" in str(error)
    assert error.terms[0] == "region"
    for option in ("fine", "exact"):
        assert "region[island]" in str(failure("~ treat | x1", data, **{option: "region"}))
        with pytest.warns(match=r"We left out 'region\[island\]'"):
            check(match("~ treat | x1", data, method="cardinality", **{option: "region"}))


def test_a_ratio_that_is_too_large(data):
    assert "the pool has" in str(failure("~ treat | x1", data, ratio=250, estimand="ATT"))
    assert "pool has" in str(failure("~ treat | x1", data, ratio=3, estimand="ATT", replace=False))
    largest = match("~ treat | x1", data, estimand="ATT").ratio
    error = failure("~ treat | x1", data, estimand="ATT", ratio=largest + 9)
    assert f"at most {largest}" in str(error)
    check(
        match(
            "~ treat | x1", data, estimand="ATT", ratio=largest + 9, tol=1.02 * error.smallest_tol
        )
    )


def test_fine_columns_that_conflict():
    data = pd.DataFrame({"treat": [1, 1, 0, 0] * 3, "f": [0, 0, 0, 1] * 3, "g": [0, 0, 1, 0] * 3})
    error = failure("~ treat | x", data.assign(x=range(12)), estimand="ATT", fine=["f", "g"], tol=9)
    assert (error.smallest_tol, error.terms) == (np.inf, ["f", "g"])


def test_units_too_coarse_for_the_tolerance():
    data = pd.DataFrame({"treat": [1, 1, 0, 0], "x": [0.3, 0.4, 0.0, 1.0]})
    error = failure("~ treat | x", data, estimand="ATT", tol=0.01, scale="raw")
    assert error.smallest_tol == pytest.approx(0.15)
    assert "whole units" in str(error)


def test_the_error_survives_a_worker_process(apart):
    error = failure("~ treat | x1", apart)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.smallest_tol, copy.terms) == (
        str(error),
        error.smallest_tol,
        error.terms,
    )


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"replace": False}, "Only replace=False makes a match impossible: with replace=True"),
        ({"ratio": 150}, "Only ratio=150 makes a match impossible: with ratio='max'"),
        ({"ratio": 150, "replace": False}, "Only replace=False with ratio=150"),
    ],
)
def test_an_option_that_alone_prevents_a_match_comes_first(data, apart, options, first):
    data["flag"] = np.where(data["treat"] == 1, data.index % 8 > 0, data.index % 5 == 0)
    assert str(failure("~ treat | x1 + flag", data, estimand="ATT", **options)).startswith(first)
    assert "Only" not in str(failure("~ treat | x1", apart, estimand="ATT", **options))


def poor_overlap(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=11_000), "c": rng.integers(18, 70, 11_000)})
    return data.assign(t=rng.random(11_000) < 1 / (1 + np.exp(0.3 - 1.5 * data["a"])))


@pytest.mark.parametrize("seed", range(8))
def test_the_smallest_tolerance_when_most_of_a_large_pool_must_be_used(seed):
    data = poor_overlap(seed)
    with pytest.raises(InfeasibleError) as caught:
        match("~ t | a + c", data, estimand="ATT", ratio=1, replace=False, tol=0.002)
    treated = data["a"][data["t"]]
    nearest = data["a"][~data["t"]].nlargest(len(treated))
    gap = (treated.mean() - nearest.mean()) / data["a"].std()
    assert caught.value.smallest_tol == pytest.approx(gap, rel=1e-5)


def test_a_solve_that_fails_does_not_rule_out_every_tolerance(monkeypatch):
    failed = Point(np.zeros(1), 1.0, np.zeros(1), converged=False)
    monkeypatch.setattr(Relaxation, "least_imbalance", lambda *_: failed)
    data = poor_overlap(0)[:500].eval("old = c > 40")
    with pytest.raises(InfeasibleError, match="was not found") as caught:
        match("~ t | a", data.eval("a = a + 9 * t"), estimand="ATT", fine="old")
    assert np.isnan(caught.value.smallest_tol)


@pytest.mark.parametrize("shift", [0, 9])
def test_a_level_in_one_arm_is_called_the_only_obstacle_only_if_it_is(shift):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"treat": np.arange(300) < 100, "site": rng.choice(["a", "b"], 300)})
    data["x"] = rng.standard_normal(300) + shift * data["treat"]
    data.loc[:9, "site"] = "c"
    with pytest.raises(InfeasibleError, match="never varies") as refusal:
        match("~ treat | x + site", data, estimand="ATT")
    assert ("may not be enough" in str(refusal.value)) == bool(shift)
