"""by=, and pool()."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymfb import (
    Design,
    InfeasibleError,
    OptionError,
    PymfbWarning,
    Results,
    datasets,
    load,
    match,
    mfb,
    pool,
)
from r_bridge import RError, compare_matchit
from tests.checks import check, same

FORMULA = "y ~ treat | x1 + x2"


@pytest.fixture
def groups():
    rng, data = np.random.default_rng(0), datasets.simulate(900)
    data = data.assign(g=rng.choice(list("abc"), 900), school=rng.integers(60, size=900))
    return data.assign(y=data["y"] + data["treat"] * (data["g"] == "c"), w=rng.uniform(1, 2, 900))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ATT", "cov_type": "cluster", "groups": "school"},
        {"method": "cardinality", "conditional": True},
        {"method": "profile", "tol": 0.05},
        {"tol": "soft", "adjust": True},
    ],
    ids=str,
)
def test_each_subgroup_is_its_own_study(groups, tmp_path, options):
    res = mfb(FORMULA, groups, by="g", **options)
    assert res.params.index.tolist() == ["treat:g[a]", "treat:g[b]", "treat:g[c]"]
    for level, rows in groups.groupby("g"):
        alone = mfb(FORMULA, rows, **options)
        same(res.subgroups[level], alone)
        row = f"treat:g[{level}]"
        assert res.conf_int().loc[row].tolist() == pytest.approx(alone.conf_int().iloc[0].tolist())
        assert res.design.weights[rows.index].equals(alone.design.weights)
        assert res.design.objective[level] == alone.design.objective
        pd.testing.assert_frame_equal(res.balance_table().loc[level], alone.balance_table())
    res.save(tmp_path / "r")
    res.design.save(tmp_path / "d")
    for copy in (load(tmp_path / "r"), pickle.loads(pickle.dumps(res))):
        assert isinstance(copy, Results)
        for report in ("summary", "balance_summary", "methods_text", "tidy", "overall"):
            assert str(getattr(copy, report)()) == str(getattr(res, report)())
    assert isinstance(load(tmp_path / "d"), Design)
    assert str(load(tmp_path / "d")) == str(res.design)
    assert max(map(len, str(res).splitlines())) <= 80


def test_the_overall_effect_and_the_test_of_equality(groups):
    res = mfb(FORMULA, groups, by="g")
    shares = groups["g"].value_counts(normalize=True).sort_index().to_numpy()
    overall = res.overall().iloc[0]
    assert overall["estimate"] == pytest.approx(shares @ res.params)
    between = shares @ (res.params - overall["estimate"]) ** 2 / 900
    assert overall["std_error"] == pytest.approx(
        np.sqrt(shares**2 @ res.bse**2 + between), rel=1e-3
    )
    precision = res.bse**-2
    q = precision @ (res.params - np.average(res.params, weights=precision)) ** 2
    assert res.equality_test().iloc[0].tolist() == pytest.approx([q, 2, stats.chi2.sf(q, 2)])
    assert f"chi2(2) = {q:.2f}" in str(res)
    assert [tick.get_text() for tick in res.plot_forest().get_yticklabels()][2:] == [
        "g[c]",
        "Overall",
    ]


def test_clusters_that_span_subgroups_correlate_their_effects(groups):
    gain = 3 * np.random.default_rng(1).normal(size=60)[groups["school"]]
    data = groups.assign(y=groups["y"] + groups["treat"] * gain)
    res = mfb(FORMULA, data, by="g", cov_type="cluster", groups="school")
    assert res.cov_params().iloc[0, 1] > 0.2 * res.bse.iloc[0] * res.bse.iloc[1]
    whole = mfb(FORMULA, data, cov_type="cluster", groups="school")
    assert res.overall()["std_error"].iloc[0] == pytest.approx(whole.bse.iloc[0], rel=0.1)


def test_a_subgroup_without_a_match_is_named_and_the_rest_reported(groups):
    groups.loc[groups["g"] == "b", "x1"] += 5 * groups["treat"]
    groups.loc[groups.index[groups["treat"] == 0][:5], "g"] = "d"
    with pytest.warns(PymfbWarning, match=r"g\[b\] has no match.*x1"):
        res = mfb(FORMULA, groups, by="g")
    assert list(res.subgroups) == ["a", "c"]
    assert "has no units" in res.unmatched["d"]
    assert "g[b] has no match" in str(res)
    assert not res.design.weights[groups["g"] == "b"].any()
    with pytest.raises(InfeasibleError, match="No subgroup could be matched"):
        mfb(FORMULA, groups.eval("x1 = x1 + 20 * treat"), by="g")


def test_it_goes_with_arms_weights_outcomes_and_learning(groups):
    groups["arm"] = groups["treat"] * (1 + groups.index % 2)
    res = mfb("y + x3 ~ arm | x1 + x2", groups, by="g", control=0, sampling_weights="w")
    assert res.params.index[[0, 4, 6]].tolist() == [
        "y:arm[1]:g[a]",
        "y:arm[2]:g[b]",
        "x3:arm[1]:g[a]",
    ]
    assert res.params["y:arm[2]:g[b]"] == res.subgroups["b"].params["y:arm[2]"]
    assert res.tidy()["estimate"].tolist() == res.params.tolist()
    assert res.equality_test()["df"].tolist() == [4, 4]
    assert res.plot_forest(outcome="y") and res.plot_balance()
    learned = mfb("y ~ treat | learned(x1, x2)", groups, by="g", estimand="ATT", repeats=2)
    assert learned.params.idxmax() == "treat:g[c]"
    assert "read the outcome" in str(learned)


def test_a_design_by_subgroup(groups):
    design = match("~ treat | . - y - w - school", groups, by="g", method="cardinality").rematch()
    assert list(design.basis) == ["x1", "x2", "x3"]
    sets = design.matched_data().groupby("matched_set")
    assert (sets.size() == 2).all() and (sets["g"].nunique() == 1).all()
    assert len(design.pairs()) == design.objective.sum()
    check(design.subgroups["a"])
    res = design.estimate("y")
    with pytest.raises(RError, match="by="):
        compare_matchit(res)
    with pytest.raises(OptionError, match="outside target"):
        match("~ treat | x1", groups, by="g", method="profile", target=groups)


def imputed(data, **options):
    rng = np.random.default_rng(0)
    frames = (
        data.assign(x2=data["x2"].mask(data.index < 200, rng.normal(size=900))) for _ in range(4)
    )
    return [mfb("y + x3 ~ treat | x1 + x2", frame, **options) for frame in frames]


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": "school"}], ids=str)
def test_pooling_follows_rubin_and_barnard(groups, tmp_path, options):
    results = imputed(groups, **options)
    res, m = pool(iter(results)), 4
    effects = pd.DataFrame([each.params for each in results])
    within, between = np.mean([each.bse**2 for each in results], axis=0), effects.var()
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    df = (m - 1) / share**2
    if options:
        complete = np.min([each.tidy()["df"] for each in results], axis=0)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        df = df * observed / (df + observed)
    increase = share / (1 - share)
    assert res.params.tolist() == pytest.approx(effects.mean().tolist())
    assert res.conf_int()[1].tolist() == pytest.approx(
        list(effects.mean() + stats.t.ppf(0.975, df) * total**0.5)
    )
    assert res.pvalues.tolist() == pytest.approx(
        2 * stats.t.sf(abs(effects.mean()) / total**0.5, df)
    )
    assert res.missing_information.tolist() == pytest.approx(
        list((increase + 2 / (df + 3)) / (increase + 1))
    )
    assert res.balance_table().loc[3].equals(results[2].balance_table())
    res.save(tmp_path / "r")
    for copy in (load(tmp_path / "r"), pickle.loads(pickle.dumps(res))):
        for report in ("summary", "balance_summary", "methods_text", "tidy"):
            assert str(getattr(copy, report)()) == str(getattr(res, report)())
    assert "Rubin" in str(res)
    assert res.plot_balance().get_title() == "The worst of any imputation"


def test_identical_imputations_give_the_result_itself(data):
    res = mfb(FORMULA, data)
    pd.testing.assert_frame_equal(pool([res, res]).conf_int(), res.conf_int())


def test_different_specifications_are_refused(groups):
    first = mfb(FORMULA, groups)
    for other, what in (
        (mfb("y ~ treat | x1", groups), "terms"),
        (mfb("x3 ~ treat | x1 + x2", groups), "outcomes"),
        (mfb(FORMULA, groups, estimand="ATT"), "estimand"),
        (mfb(FORMULA, groups, tol=0.1), "tol"),
        (mfb(FORMULA, groups, adjust=True), "adjust"),
        (mfb(FORMULA, groups, sampling_weights="w"), "sampling_weights"),
    ):
        with pytest.raises(OptionError, match=f"differ in their {what}"):
            pool([first, other])
    for given in ([first], first, [first, first.design]):
        with pytest.raises(OptionError, match=r"pool\(\) takes"):
            pool(given)


def test_subgroups_of_a_boolean_column_are_called_true_and_false(groups):
    res = mfb(FORMULA, groups.assign(g=groups["g"] == "a"), by="g")
    assert list(res.subgroups) == ["False", "True"]
    assert res.params.index.tolist() == ["treat:g[False]", "treat:g[True]"]
