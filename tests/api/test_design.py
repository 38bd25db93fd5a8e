"""What a design gives: tolerances, tables, pairs and matched data."""

import numpy as np
import pandas as pd
import pytest
from scipy import spatial, stats

from pymfb import DataError, InfeasibleError, OptionError, PymfbWarning, datasets, match
from pymfb._solve.pairs import transport
from tests import oracles
from tests.checks import check

FORMULA = "~ treat | x1 + x2 + region"


@pytest.mark.parametrize("scale", ["sample", "pooled", "treated", "control", "raw"])
def test_each_scale(data, scale):
    design = check(match("~ treat | age + x1", data, scale=scale, tol=0.02))
    control, treated = (part.std() for _, part in data.groupby("treat")["age"])
    expected = {"sample": data["age"].std(), "pooled": np.hypot(treated, control) / 2**0.5}
    expected |= {"treated": treated, "control": control, "raw": 1}
    assert design.scale["age"] == pytest.approx(expected[scale])


def test_a_scale_of_zero_is_replaced_aloud(data):
    data["z"] = data["x3"] * (1 - data["treat"])
    with pytest.warns(PymfbWarning, match="treated SD of 'z' is zero"):
        design = match("~ treat | z", data, scale="treated", estimand="ATT")
    assert design.scale["z"] == pytest.approx(data["z"].std())


def test_tolerances_by_term_and_column(data):
    tol = {"poly(x1,2)": 0.05, "poly( x1, 2 )[2]": 0.2, "I(x2^2)": np.inf}
    design = check(match("~ treat | poly(x1, 2) + I(x2**2) + x3", data, tol=tol))
    assert design.tol.tolist() == [0.05, 0.2, np.inf, 1 / 300]


def test_the_automatic_tolerance(data):
    assert match(FORMULA, data).tol.iloc[0] == 1 / 300
    assert match(FORMULA, data, method="cardinality").tol.iloc[0] == 2 / data["treat"].sum()
    assert match("~ treat | x1", data, method="profile").tol.iloc[0] == 1 / data["treat"].sum()
    raw = match("~ treat | age", data, scale="raw")
    assert raw.tol["age"] == pytest.approx(data["age"].std() / 300)


def test_the_automatic_tolerance_widens_aloud_for_coarse_units_and_never_a_given_one():
    # Three controls have x = 1, so the shares nearest the treated's 0.45 are 3/7 and 1/2.
    data = pd.DataFrame({"treat": [1] * 200 + [0] * 200, "x": [1] * 90 + [0] * 307 + [1] * 3})
    options = {"method": "profile", "estimand": "ATT"}
    with pytest.warns(PymfbWarning, match="is 0.08, not the usual 0.01"):
        assert check(match("~ treat | x", data, **options)).objective == 7
    assert match("~ treat | x", data, time_limit=60, **options).objective == 7
    with pytest.raises(InfeasibleError, match="whole units"):
        match("~ treat | x", data, tol=0.01, **options)


def test_the_balance_table_against_plain_formulas(data):
    design = match(FORMULA, data, tol=0.05)
    table = design.balance_table("I(x3^2) + x1")
    assert table.index.tolist() == [*design.basis.columns, "I(x3 ** 2)"]
    assert table["tol"].isna().tolist() == [False] * 5 + [True]
    x, row = data["x3"] ** 2, table.loc["I(x3 ** 2)"]
    arms = [design.treatment, ~design.treatment]
    assert row["ks_before"] == pytest.approx(stats.ks_2samp(*(x[a] for a in arms)).statistic)
    assert row["var_ratio_before"] == pytest.approx(x[arms[0]].var() / x[arms[1]].var())
    means = [np.average(x[a], weights=design.weights[a]) for a in arms]
    variances = [np.cov(x[a], aweights=design.weights[a]) for a in arms]
    curves = [[np.average(x[a] <= at, weights=design.weights[a]) for at in x] for a in arms]
    assert [row["mean_treated_after"], row["mean_control_after"]] == pytest.approx(means)
    assert row["std_diff_after"] == pytest.approx((means[0] - means[1]) / x.std())
    assert row["var_ratio_after"] == pytest.approx(variances[0] / variances[1])
    assert row["ks_after"] == pytest.approx(np.abs(np.subtract(*curves)).max())


@pytest.mark.parametrize("options", [{}, {"method": "cardinality", "target": "sample"}], ids=str)
def test_a_sparse_factor_gives_what_dense_columns_do(options):
    data = datasets.simulate(2500).assign(g=np.arange(2500) % 30)
    dummies = pd.get_dummies(data["g"], prefix="d", dtype=float)
    thin = check(match("~ treat | x1 + C(g)", data, tol=0.05, **options))
    full = match(f"~ treat | x1 + {' + '.join(dummies)}", data.join(dummies), tol=0.05, **options)
    assert isinstance(thin.basis.dtypes.iloc[-1], pd.SparseDtype)
    assert thin.objective == full.objective == thin.bound
    full = full.with_counts(thin.counts)
    assert thin.balance_table().to_numpy() == pytest.approx(full.balance_table().to_numpy())
    for inference in ({}, {"cov_type": "cluster", "groups": np.arange(2500) % 49, "adjust": True}):
        ours, theirs = (d.estimate("y", **inference) for d in (thin, full))
        assert [*ours.params, *ours.bse] == pytest.approx([*theirs.params, *theirs.bse])


@pytest.mark.parametrize(
    "options", [{}, {"exact": "region"}, {"method": "cardinality", "ratio": 2}]
)
def test_one_units_pairs_are_those_of_the_whole_list(data, options):
    data.index = pd.MultiIndex.from_arrays(
        [data["region"].to_numpy(), [f"u{k}" for k in data.index]]
    )
    design = match(FORMULA, data, **options)
    pairs = design.pairs()
    assert pairs.attrs["pairing"] == "arbitrary"
    assert "arbitrary" in str(design.summary())
    for unit in pairs["focal"].unique()[::25]:
        own = pairs[pairs["focal"].isin([unit])]
        assert design.pairs(unit)["match"].tolist() == own["match"].tolist()
    if "exact" in options:
        assert all(a[0] == b[0] for a, b in pairs.itertuples(index=False))


def test_pairs_of_a_pool_unit_and_refusals(data):
    design = match(FORMULA, data, estimand="ATT")
    unit, pairs = design.counts.idxmax(), design.pairs()
    assert sorted(design.pairs(unit)["focal"]) == sorted(pairs["focal"][pairs["match"] == unit])
    with pytest.raises(OptionError, match=f"{len(pairs):,} pairs, more than the limit"):
        design.pairs(limit=100)
    with pytest.raises(DataError, match="No row used has the label"):
        design.pairs("nobody")
    with pytest.raises(OptionError, match="forms no pairs"):
        match(FORMULA, data, method="profile").pairs()


def test_billions_of_pairs_are_never_listed():
    design = match("~ treat | x1", datasets.simulate(100_000))
    assert design.pairs(5)["match"].nunique() == design.ratio
    with pytest.raises(OptionError, match="limit of 10,000,000"):
        design.pairs()


def test_matched_data(data):
    design = match(FORMULA, data, method="cardinality", ratio=2)
    matched = design.matched_data()
    pd.testing.assert_frame_equal(matched[data.columns], data[design.weights > 0])
    assert (matched.groupby("matched_set")["treat"].agg(["sum", "size"]) == [1, 3]).all(axis=None)
    assert matched.groupby("treat")["weights"].sum().tolist() == [design.objective] * 2
    clashing = match(FORMULA, data.assign(weights=1))
    with pytest.raises(DataError, match="already a column 'weights'"):
        clashing.matched_data()
    assert "w" in clashing.matched_data(weights="w")


def test_a_design_cannot_be_changed(data):
    design = match(FORMULA, data)
    before = str(design.estimate("y").summary())
    with pytest.raises(AttributeError):
        design.ratio = 1
    for table in (design.counts, design.weights, design.basis, design.tol, design.data, data):
        table.iloc[0] = table.iloc[1] * 2
    assert str(design.estimate("y").summary()) == before


def test_counts_from_elsewhere_are_verified(data):
    design = match(FORMULA, data, method="cardinality", tol=0.1)
    other = match(FORMULA, data, method="cardinality", tol=0.01)
    assert design.with_counts(other.counts).objective == other.objective
    first = data.groupby("treat").cumcount() < 80
    with pytest.raises(DataError, match="out of balance"):
        design.with_counts(first)
    with pytest.raises(DataError, match="more often"):
        design.with_counts(2 * design.counts)
    with pytest.raises(DataError, match="not 1 to 1"):
        design.with_counts(first | (data["treat"] == 0))


def test_an_ate_without_replacement_says_which_arm_is_reused(data):
    design = check(match(FORMULA, data, replace=False, tol=0.1))
    assert "larger arm (control) only" in " ".join(str(design.summary()).split())


def test_a_target_goes_through_the_fitted_basis(data):
    target = data[data["x1"] > -1]
    formula = "~ treat | poly(x1, 2) + scale(x2) + region"
    design = check(match(formula, data, method="profile", target=target))
    assert design.estimand == "target population"
    assert design.target.to_numpy() == pytest.approx(design.basis.loc[target.index].mean())
    by_means = match(formula, data, method="profile", target=design.target.to_dict())
    assert by_means.objective == design.objective
    with pytest.raises(DataError, match="depends on all the rows"):
        match("~ treat | I(x1 - x1.mean())", data, method="profile", target=target)
    with pytest.raises(DataError, match=r"region\[moon\]"):
        match(formula, data, method="profile", target=target.assign(region="moon"))
    with pytest.raises(OptionError, match="no mean for 'x2'"):
        match("~ treat | x1 + x2", data, method="profile", target={"x1": 0})
    with pytest.raises(InfeasibleError, match="never varies"):
        match("~ treat | x1 + k", data.assign(k=1), method="profile", target={"x1": 0, "k": 2})


def test_shadow_prices_are_the_relaxations_slopes(data):
    design = match("~ treat | x1 + x2 + x3", data, estimand="ATT", tol=0.02)
    basis, treated = design.basis, design.treatment
    offsets = ((basis[~treated] - basis[treated].mean()) / basis.std()).to_numpy()
    base = oracles.relaxed_ratio(offsets, 0.02)
    prices = design.shadow_prices()["price"]
    for k, name in enumerate(basis):
        looser = oracles.relaxed_ratio(offsets, 0.02 + 1e-6 * np.eye(3)[:, [k]])
        assert prices[name] == pytest.approx((looser - base) / 1e-6, rel=1e-3, abs=0.01)
    assert prices.is_monotonic_decreasing


def distances(data, kind):
    x = data[["a", "c", "g"]].to_numpy(dtype=float)
    covariance = np.cov(x.T)
    if kind == "rank":
        x = stats.rankdata(x, axis=0)
        covariance = np.corrcoef(x.T) * np.var(np.arange(len(x)), ddof=1)
    return spatial.distance.cdist(x, x, "mahalanobis", VI=np.linalg.inv(covariance))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["mahalanobis", "rank"])
@pytest.mark.parametrize(
    "options",
    [
        {"ratio": 2},
        {"ratio": 1, "estimand": "ATT"},
        {"replace": False, "estimand": "ATT"},
        {"method": "cardinality", "ratio": 2},
        {"method": "cardinality", "exact": "b"},
    ],
    ids=str,
)
def test_rematching_against_brute_force(options, kind, seed):
    data = oracles.tiny_study(seed, 3, 7, shift=0)
    design = match("~ treat | a", data, tol=1.2, **options)
    close = design.rematch(["a", "c", "g"], distance=kind)
    distance, treated = distances(data, kind), design.treatment.to_numpy()
    if "exact" in options:
        distance = distance + 1e6 * (data["b"].to_numpy()[:, None] != data["b"].to_numpy())
    expected = 0
    for focal in oracles.directions(treated, "ATE" if design.estimand == "ATE" else "ATT"):
        rows, counts = focal & (design.weights > 0), design.counts.to_numpy() * ~focal
        expected += oracles.least_distance(distance[rows], design.ratio, counts)
    assert close.pairs()["distance"].sum() == pytest.approx(expected)
    assert close.counts.equals(design.counts)
    assert "least total" in close.pairs().attrs["pairing"]


@pytest.mark.parametrize("options", [{"ratio": 3, "estimand": "ATT"}, {"method": "cardinality"}])
def test_large_rematches_use_nearest_candidates_and_say_so(options, monkeypatch):
    design = match("~ treat | x1 + x2", datasets.simulate(900), **options)
    least = design.rematch().pairs()["distance"].sum()
    for name in ("MAX_ASSIGNMENT", "MAX_FLOW_EDGES", "_BATCH"):
        monkeypatch.setattr(transport, name, 100)
    with pytest.warns(PymfbWarning, match="nearest candidates"):
        close = design.rematch()
    assert least <= close.pairs()["distance"].sum() + 1e-9 < 1.25 * least
    assert "nearest candidates" in " ".join(str(close.summary()).split())


def test_tuning_takes_the_least_bootstrap_imbalance_and_skips_the_infeasible(data):
    data["x1"] = np.where(data["treat"], data["x1"].abs() / 10 + 1.66, data["x1"])
    design = check(match("~ treat | x1 + x2", data.drop(columns="y"), tol="tune", estimand="ATT"))
    tuning = design.tuning
    assert (tuning["status"].iloc[0], tuning["status"].iloc[-1]) == ("infeasible", "optimal")
    assert (design.tol == tuning["bootstrap_imbalance"].idxmin()).all()

    rng, basis, gaps = np.random.default_rng(0), design.basis.to_numpy(), []
    for _ in range(1000):
        w = design.weights.to_numpy() * np.bincount(rng.integers(300, size=300), minlength=300)
        means = [
            w * a @ basis / (w @ a)
            for a in (design.treatment.values, ~design.treatment.values)
            if w @ a
        ]
        gaps += [np.abs(means[0] - means[1]) / design.scale] if len(means) == 2 else []
    assert tuning["bootstrap_imbalance"].min() == pytest.approx(np.mean(gaps), rel=0.12)
