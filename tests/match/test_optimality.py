"""Sizes against the paper's literal program, brute force, and the whole linear relaxation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from pymfb import InfeasibleError, datasets, match, mfb
from tests import oracles, slow
from tests.checks import check


def size_or_zero(formula, data, **options):
    try:
        design = check(match(formula, data, **options))
    except InfeasibleError:
        return 0
    assert design.status == "optimal"
    return design.objective


@pytest.mark.parametrize("seed", slow.first(16, range(40)))
@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC"])
def test_ratio_and_pairs_solve_the_literal_program(estimand, seed):
    data, tol = oracles.tiny_study(seed, 5, 7), (0.03, 0.1, 0.3, 0.6)[seed % 4]
    z, treated = oracles.standardised(data, ["a", "b"]), data["treat"].to_numpy() == 1
    ratio = oracles.literal_ratio(z, treated, estimand, tol)
    assert size_or_zero("~ treat | a + b", data, estimand=estimand, tol=tol) == ratio
    if not ratio:
        return
    res = mfb("y ~ treat | a + b", data, estimand=estimand, tol=tol)
    pairs = res.design.pairs()
    i, j = (data.index.get_indexer(pairs[side]) for side in ("focal", "match"))
    assert not pairs.duplicated().any()
    assert (treated[i] != treated[j]).all()
    for focal in oracles.directions(treated, estimand):
        own = focal[i]
        assert (np.bincount(i[own], minlength=len(data)) == ratio * focal).all()
        assert np.abs((z[i[own]] - z[j[own]]).mean(axis=0)).max() <= tol * (1 + 1e-9)
    y = data["y"].to_numpy()
    assert res.params.iloc[0] == pytest.approx((np.where(treated[i], 1, -1) * (y[i] - y[j])).mean())


@pytest.mark.parametrize("seed", slow.first(9, range(20)))
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
@pytest.mark.parametrize("extra", ["replace", "fine", "exact"])
def test_further_constraints_against_the_literal_program(extra, estimand, seed):
    data, tol = oracles.tiny_study(seed, 4, 11), (0.1, 0.4)[seed % 2]
    z, treated = oracles.standardised(data, ["a"]), data["treat"].to_numpy() == 1
    literal = {"once": ~treated} if extra == "replace" else {extra: data["g"].to_numpy()}
    options = {"replace": False} if extra == "replace" else {extra: "g"}
    found = size_or_zero("~ treat | a", data, estimand=estimand, tol=tol, **options)
    assert found == oracles.literal_ratio(z, treated, estimand, tol, **literal)


@pytest.mark.parametrize("seed", slow.first(6, range(15)))
@pytest.mark.parametrize(
    "options",
    [{}, {"ratio": 2}, {"target": "sample"}, {"fine": "g"}, {"exact": "g", "ratio": 2}],
    ids=str,
)
def test_cardinality_against_brute_force(options, seed):
    data, tol = oracles.tiny_study(seed, 4, 7), (0.05, 0.2, 0.5)[seed % 3]
    expected = oracles.largest_cardinality(
        oracles.standardised(data, ["a", "b"]),
        data["treat"].to_numpy() == 1,
        options.get("ratio", 1),
        tol,
        goal=0 if "target" in options else None,
        fine=data["g"].to_numpy() if {"fine", "exact"} & set(options) else None,
    )
    found = size_or_zero("~ treat | a + b", data, method="cardinality", tol=tol, **options)
    assert found == expected


@pytest.mark.parametrize("seed", slow.first(6, range(15)))
@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATC"])
def test_profile_against_brute_force(estimand, seed):
    data, tol = oracles.tiny_study(seed, 7, 9), (0.05, 0.2, 0.5)[seed % 3]
    z, treated = oracles.standardised(data, ["a", "b"]), data["treat"].to_numpy() == 1
    sizes = [
        oracles.largest_profile(z, ~focal, 0 if estimand == "ATE" else z[focal].mean(axis=0), tol)
        for focal in oracles.directions(treated, estimand)
    ]
    found = size_or_zero("~ treat | a + b", data, method="profile", estimand=estimand, tol=tol)
    assert found == (sum(sizes) if all(sizes) else 0)


def large_study(kind, n=14_000):
    rng = np.random.default_rng(3)
    x = rng.standard_t(3, (n, 3)) if kind == "heavy" else rng.normal(size=(n, 3))
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(g=rng.integers(30, size=n))
    data["treat"] = rng.random(n) < 0.15 + 0.1 * np.tanh(x[:, 0] - x[:, 1])
    terms = {"splines": "bs(a, df=4) + b", "levels": "a + C(g)"}.get(kind, "poly(a, 2) + b + c")
    return f"~ treat | {terms}", data


def offsets_of(basis, treated):
    return ((basis[~treated] - basis[treated].mean()) / basis.std()).to_numpy(dtype=float)


@pytest.mark.parametrize("kind", ["plain", "heavy", "splines", "levels"])
def test_large_problems_reach_the_whole_relaxation(kind):
    design = check(match(*large_study(kind), estimand="ATT", tol=0.01))
    offsets = offsets_of(design.basis.astype(float).map(float), design.treatment)
    assert design.ratio == design.bound == int(oracles.relaxed_ratio(offsets, 0.01))


def test_the_smallest_tolerance_of_a_large_problem():
    _, data = large_study("plain", 40_000)
    data["a"] = np.where(data["treat"], data["a"] + 2, -data["a"].abs())
    with pytest.raises(InfeasibleError) as caught:
        match("~ treat | a + b + c + a:b", data, estimand="ATT")
    basis = data[["a", "b", "c"]].assign(ab=data["a"] * data["b"])
    expected = oracles.smallest_tolerance(offsets_of(basis, data["treat"]))
    assert caught.value.smallest_tol == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("ratio", ["max", 20, "efficient"])
def test_the_tie_break_has_the_least_sum_of_squares(ratio):
    data = datasets.simulate(150, seed=4)
    design = check(match("~ treat | x1 + x2", data, estimand="ATT", tol=0.05, ratio=ratio))
    offsets, size = offsets_of(design.basis, design.treatment), design.ratio
    constraints = [
        optimize.LinearConstraint(offsets.T, -0.05 * size, 0.05 * size),
        optimize.LinearConstraint(np.ones(len(offsets)), size, size),
    ]
    cap = None if ratio == "efficient" else 1
    ideal = optimize.minimize(
        lambda x: (x @ x, 2 * x),
        np.full(len(offsets), size / len(offsets)),
        jac=True,
        bounds=[(0, cap)] * len(offsets),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 300},
    ).x
    counts = design.counts[~design.treatment]
    assert np.abs(counts - ideal * design.treatment.sum()).max() < 2


def test_identical_rows_share_evenly_and_not_in_file_order():
    data = pd.DataFrame({"treat": [1] * 30 + [0] * 200, "x": [0, 1, 1] * 10 + [0, 1] * 100})
    counts = match("~ treat | x", data, estimand="ATT", ratio=4, tol=0).counts[30:]
    assert counts.groupby(data["x"]).agg(np.ptp).max() == 1
    assert 0.35 < counts[:100].sum() / counts.sum() < 0.65
    reseeded = match("~ treat | x", data, estimand="ATT", ratio=4, tol=0, seed=1).counts[30:]
    assert not counts.equals(reseeded)


def test_a_gap_is_reported():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 14))).add_prefix("x")
    data["treat"] = rng.random(400) < 0.3 + 0.2 * np.tanh(data["x0"])
    options = {"method": "profile", "estimand": "ATT", "tol": 0.012}
    design = check(match("~ treat | .", data, **options))
    assert design.status == "feasible"
    assert f"gap {design.bound - design.objective}" in str(design.summary())


def test_a_time_limit_buys_the_proof():
    data = datasets.simulate(200, seed=1)
    formula = "~ treat | poly(x1, 2) + poly(x2, 2) + poly(x3, 2)"
    quick, patient = (
        check(match(formula, data, method="profile", estimand="ATT", time_limit=limit))
        for limit in (None, 600)
    )
    assert (quick.status, patient.status) == ("feasible", "optimal")
    assert quick.objective <= patient.objective <= quick.bound
