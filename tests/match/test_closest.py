"""Distances, calipers and near-fine balance, against the program with a binary for each pair."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pulp
import pytest
from scipy.spatial.distance import cdist

import pymfb
from pymfb import InfeasibleError, OptionError, datasets, match, mfb
from pymfb._match.pairs import closeness
from pymfb._match.problem import verify
from pymfb._solve.pairs import closest, pricing
from tests import slow
from tests.checks import check
from tests.oracles import directions, standardised, tiny_study
from tests.studies import study

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
COLUMNS = ["a", "b"]
DESIGNS = [
    {"method": "cardinality"},
    {"method": "cardinality", "ratio": 2},
    {"estimand": "ATT", "ratio": 1},
    {"estimand": "ATT", "ratio": 2},
    {"estimand": "ATT", "ratio": 1, "replace": False},
    {"estimand": "ATE", "ratio": 1},
]
EXTRAS = [{}, {"caliper": {"c": 1.0}}, {"fine": {"h": 1}}, {"exact": "g", "caliper": {"a": 1.5}}]


def small(seed, n_treated=6, n_control=13):
    data = tiny_study(seed, n_treated, n_control)
    return data.assign(h=np.random.default_rng(seed).integers(0, 4, len(data)))


def mahalanobis(values):
    return cdist(values, values, "mahalanobis", VI=np.linalg.inv(np.cov(values.T)))


def literal(data, tol, options):
    """The largest size, and then the least total distance; or None if there is no match."""
    treated, z = data.treat.to_numpy() == 1, standardised(data, COLUMNS)
    distance, ratio = mahalanobis(z), options.get("ratio", 1)
    chooses = options.get("method") == "cardinality"
    gaps = options.get("caliper", {}) | dict.fromkeys(options.get("exact", ""), 0)
    allowed = np.ones_like(distance, dtype=bool)
    for name, width in gaps.items():
        allowed &= np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) <= width
    size, total = 0, 0.0
    for is_focal in directions(treated, options.get("estimand", "ATT")):
        problem = pulp.LpProblem("pairs", pulp.LpMinimize)
        focal, pool = np.flatnonzero(is_focal), np.flatnonzero(~is_focal)
        kept = {i: problem.add_variable(f"k{i}", 1 - chooses, 1, cat="Integer") for i in focal}
        m = {
            (i, j): problem.add_variable(f"m{i}_{j}", 0, 1, cat="Integer")
            for i, j in itertools.product(focal, pool)
            if allowed[i, j]
        }
        n = pulp.lpSum(kept.values())
        problem += pulp.lpSum(float(distance[p]) * v for p, v in m.items()) - 1000 * n
        for i in focal:
            problem += pulp.lpSum(m[p] for p in m if p[0] == i) - ratio * kept[i] == 0
        for j in pool if chooses or options.get("replace") is False else ():
            problem += pulp.lpSum(m[p] for p in m if p[1] == j) + 0 * n <= 1
        limits = [(column, tol * ratio * n) for column in z.T]
        for name, most in options.get("fine", {}).items():
            room = ratio * most / (2 if options.get("estimand") == "ATE" else 1)
            limits += [(1.0 * (data[name] == v).to_numpy(), room) for v in set(data[name])]
        for column, limit in limits:
            gap = pulp.lpSum(float(column[i] - column[j]) * v for (i, j), v in m.items()) + 0 * n
            problem += gap - limit <= 0
            problem += gap + limit >= 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            problem.solve(pulp.HiGHS(msg=False, gapRel=0, gapAbs=1e-8))
        if not problem.valid(1e-6) or not (size := round(n.value())):
            return None
        total += sum(distance[p] * round(v.varValue) for p, v in m.items())
    return size if chooses else ratio, total


def closest_of(data, tol, options):
    try:
        return match("~ treat | a + b", data, tol=tol, distance="mahalanobis", **options)
    except InfeasibleError:
        return None


def check_pairs(design, data, options):
    pairs, values = design.pairs(), data[COLUMNS].to_numpy()
    i, j = (data.index.get_indexer(pairs[side]) for side in ("focal", "match"))
    assert pairs.distance.to_numpy() == pytest.approx(mahalanobis(values)[i, j])
    assert design.total_distance == pytest.approx(pairs.distance.sum())
    for name, width in options.get("caliper", {}).items():
        assert np.abs(data[name].to_numpy()[i] - data[name].to_numpy()[j]).max() <= width
    check(design)


@pytest.mark.parametrize("extra", EXTRAS, ids=str)
@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("seed", slow.first(2, range(5)))
def test_size_and_distance_are_those_of_the_literal_program(design, extra, seed):
    data, tol, options = small(seed), [0.05, 0.3][seed % 2], design | extra
    found, expected = closest_of(data, tol, options), literal(data, tol, options)
    assert (found is None) == (expected is None)
    if expected:
        assert (found.objective, found.total_distance) == pytest.approx(expected)
        assert found.distance_bound == pytest.approx(expected[1])
        check_pairs(found, data, options)


@pytest.mark.parametrize("first_order", [False, True])
@pytest.mark.parametrize("extra", EXTRAS, ids=str)
def test_generated_pairs_bound_the_optimum_from_both_sides(extra, first_order, monkeypatch):
    monkeypatch.setattr(closest, "_ALL_PAIRS", 0)
    if first_order:
        monkeypatch.setattr(pricing, "_MANY_PAIRS", 0)
    for seed, design in enumerate(DESIGNS[::2]):
        data, options = small(seed, 12, 30), design | extra
        found, expected = closest_of(data, 0.1, options), literal(data, 0.1, options)
        assert (found is None) == (expected is None)
        if expected:
            assert found.objective == expected[0]
            assert found.distance_bound - 1e-6 <= expected[1] <= found.total_distance + 1e-6
            assert found.total_distance <= 1.01 * expected[1]
            check_pairs(found, data, options)


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("design", DESIGNS[:2], ids=str)
@pytest.mark.parametrize("seed", slow.first(1, range(4)))
def test_near_fine_balance_alone_has_the_literal_size(design, solver, seed):
    data, options = small(seed, 12, 16), design | {"fine": {"h": 1, "g": 0}}
    found = match("~ treat | a + b", data, tol=0.1, solver=solver, **options)
    assert found.objective == found.bound == literal(data, 0.1, options)[0]


def test_near_fine_balance_gives_each_level_its_deviation():
    level = np.repeat([0, 1, 0, 1], [20, 10, 12, 90])
    data = pd.DataFrame({"treat": np.arange(132) < 30, "level": level, "x": np.arange(132) % 2})
    sizes = {}
    for most in (0, 3, 14):
        options = {"tol": 1, "fine": {"level": most}}
        kept = match("~ treat | x", data, method="cardinality", **options)
        sizes[most] = kept.objective
    assert sizes == {0: 22, 3: 25, 14: 30}
    # Level 0 has 12 controls, which must count for at least 20 - 14 at 1 / M each.
    design = match("~ treat | x", data, estimand="ATT", replace=False, **options)
    assert design.ratio == 2
    assert "level (counts within 14)" in str(design)


@pytest.mark.parametrize(("caliper", "least"), [(None, 73.913), ({"age": 2}, 104.250)])
def test_nhefs_is_within_one_per_cent_of_a_general_solver(caliper, least):
    nhefs = study("nhefs")
    data = pd.concat([nhefs[nhefs.qsmk == 1].iloc[::4], nhefs[nhefs.qsmk == 0].iloc[::2]])
    formula = "~ qsmk | age + sex + race + smokeintensity + smokeyrs + wt71"
    design = match(
        formula, data, method="cardinality", tol=0.02, distance="mahalanobis", caliper=caliper
    )
    assert design.objective == 107
    assert least - 1e-3 <= design.total_distance <= 1.01 * least


def test_a_number_is_a_caliper_in_sds_of_the_logit(data):
    import statsmodels.formula.api as smf

    logit = smf.logit("treat ~ x1 + x2", data).fit(disp=0).fittedvalues
    design = match(
        "~ treat | x1 + x2", data, method="cardinality", distance="propensity", caliper=0.05
    )
    pairs = design.pairs()
    gaps = np.abs(logit[pairs.focal].to_numpy() - logit[pairs.match].to_numpy())
    assert pairs.distance.to_numpy() == pytest.approx(gaps, abs=1e-4)
    assert 0.04 < gaps.max() / logit.std() <= 0.05001


def test_units_with_no_partner_are_counted_and_the_smallest_caliper_is_named():
    data = small(0)
    data.loc[data.index[data.treat == 1][:2], "c"] = [40, 50]
    options = {"tol": 1, "caliper": {"c": 5}}
    design = match("~ treat | a + b", data, method="cardinality", **options)
    assert design.objective == 4
    assert "The caliper left out 2 treated" in " ".join(str(design).split())
    with pytest.raises(InfeasibleError, match="2 of 6 treated units have no partner") as caught:
        match("~ treat | a + b", data, estimand="ATT", ratio=1, **options)
    least = np.ceil(100 * (50 - data.c[data.treat == 0].max())) / 100
    assert f"caliper={{'c': {least}}}" in str(caught.value)
    match("~ treat | a + b", data, estimand="ATT", ratio=1, tol=9, caliper={"c": least})


def test_the_verifier_checks_every_pair_against_the_caliper(data):
    found = match("~ treat | x1", data, method="cardinality", caliper={"x2": 0.3})._split.first
    assert verify.fault(found) is None
    (caliper,) = found.pairing.calipers
    moved = caliper.values + (np.arange(len(data)) == found.pairing.match[-1])
    found.pairing.calipers[0] = replace(caliper, values=moved)
    assert "further apart in x2" in verify.fault(found)


def test_the_pairs_serve_the_tables_the_bounds_and_a_saved_file(data, tmp_path):
    data = data.assign(g=data.x3 > 0)
    options = {"method": "cardinality", "caliper": {"x3": 0.5}, "fine": {"g": 2}}
    result = mfb("y ~ treat | x1 + x2", data, distance="rank", **options)
    result.save(tmp_path / "a.mfb")
    loaded = pymfb.load(tmp_path / "a.mfb")
    pairs, sets = loaded.design.pairs(), loaded.design.matched_data().matched_set
    pd.testing.assert_frame_equal(pairs, result.design.pairs())
    assert str(loaded.summary()) == str(result.summary())
    assert (sets[pairs.focal].to_numpy() == sets[pairs.match].to_numpy()).all()
    assert "rank-based" in " ".join(str(loaded.sensitivity().summary()).split())
    assert "every pair within 0.5 in x3" in loaded.methods_text()
    assert loaded.tolerance_path([0.05]).status.tolist() == ["optimal"]
    matrix = loaded.design.distance_matrix().stack()
    assert matrix[list(zip(pairs.focal, pairs.match, strict=True))].to_numpy() == pytest.approx(
        pairs.distance.to_numpy()
    )


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x1 + x2", {"by": "g"}),
        ("x1 + x2", {"tol": "soft"}),
        slow.case("x1 + x2", {"tol": "tune"}),
        ("flexible(x1, x2)", {}),
        ("learned(x1, x2)", {}),
    ],
)
def test_a_distance_works_with_the_other_options(terms, options):
    data = datasets.simulate(200).assign(g=lambda d: d.x3 > 0)
    for design in DESIGNS[0], DESIGNS[2]:
        found = mfb(
            f"y ~ treat | {terms}", data, distance="mahalanobis", **design, **options
        ).design
        assert np.sum(found.total_distance) == pytest.approx(found.pairs().distance.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": "mahalanobis"}, "distance= needs a whole-number ratio"),
        ({"caliper": 0.2, "method": "profile"}, "caliper= does not apply to method='profile'"),
        ({"caliper": -1, "ratio": 1}, "at least 0"),
        ({"caliper": {"C(g)": 1}, "ratio": 1}, "use exact="),
        ({"distance": "euclid", "ratio": 1}, "is not valid"),
        ({"distance": "rank", "ratio": 1, "sampling_weights": "w"}, "with sampling_weights="),
        ({"fine": {"g": 1.5}}, "whole number"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(data, options, message):
    with pytest.raises(OptionError, match=message):
        match("~ treat | x1", data.assign(g=data.x3 > 0, w=1 + data.x2**2), **options)


def test_too_much_work_is_refused_at_once(data, monkeypatch):
    monkeypatch.setattr(closeness, "MOST_POSSIBLE_PAIRS", 1000)
    with pytest.raises(OptionError, match="possible pairs, and the limit is 1,000"):
        match("~ treat | x1", data, ratio=1, distance="rank")


@pytest.mark.parametrize("method", ["balance", "cardinality", "profile"])
def test_quantiles_balance_a_distribution_whose_mean_already_agrees(method):
    rng = np.random.default_rng(0)
    treat = np.arange(2000) < 500
    data = pd.DataFrame({"treat": treat, "x": rng.normal(0, np.where(treat, 1, 2))})
    options = {"method": method} | ({} if method == "cardinality" else {"estimand": "ATT"})
    means, whole = (match(f"~ treat | {t}", data, **options) for t in ("x", "x + quantiles(x, 10)"))
    assert means.balance_table().ks_after["x"] > 0.12
    assert whole.balance_table().ks_after["x"] < 0.04
    assert whole.basis.iloc[:, 1:].mean().to_numpy() == pytest.approx(np.arange(1, 10) / 10)
    assert whole.basis.columns[1] == "quantiles(x, 10)[10%]"


def test_tied_quantiles_are_one_column(data):
    data = data.assign(x=(data.x1 > 1) * 5)
    for engine in ("formulaic", "patsy"):
        basis = match("~ treat | quantiles(x, 4)", data, engine=engine).basis
        assert basis.shape[1] == 1
        assert (basis.iloc[:, 0] == (data.x == 0)).all()


def test_a_calipers_variable_is_read_like_any_covariate(data):
    options = {"method": "cardinality", "tol": 0.1}
    for caliper in ({"y": 1}, {"I(2 * y)": 1}):
        with pytest.raises(pymfb.PymfbError, match="outcome"):
            mfb("y ~ treat | x1", data, caliper=caliper, **options)
    gappy = data.assign(x2=data.x2.where(data.x3 < 1))
    design = match("~ treat | x1", gappy, caliper={"x2": 1}, **options)
    assert len(design.data) == gappy.x2.count()
    with pytest.raises(pymfb.DataError, match="cannot be checked where 'x2' is missing"):
        match("~ treat | x1", gappy, caliper={"x2": 1}, missing="indicator", **options)


def test_cardinality_names_the_caliper_that_leaves_one_pair():
    data = pd.DataFrame({"treat": [1, 1, 0, 0], "x": [0, 1, 0, 1], "c": [0, 20, 2.5, 9]})
    with pytest.raises(InfeasibleError, match=r"caliper. The smallest .* caliper={'c': 2.5}.$"):
        match("~ treat | x", data, method="cardinality", caliper={"c": 1})


@pytest.mark.parametrize("fault", ["separated arms", "a level in one arm"])
def test_the_propensity_distance_lets_no_warning_of_scikit_learns_out(fault):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "c"])
    data["t"] = data["a"] > 0.3
    if fault == "a level in one arm":
        data["a"] = np.where(data["t"] & (data["b"] > 0), "rare", "common")
    options = {"estimand": "ATT", "ratio": 1, "tol": 5, "distance": "propensity"}
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        pairs = match("~ t | a + b + c", data, **options).pairs()
    assert [each.message for each in heard if each.category is not pymfb.PymfbWarning] == []
    assert np.isfinite(pairs["distance"]).all()
