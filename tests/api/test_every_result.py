"""Every public method works for every kind of result, and gives what the parts would."""

import csv
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from pymfb import OptionError, PymfbError, compare, datasets, load, mfb, plot_effects, pool
from tests import slow
from tests.editing import uses_of

CLUSTERS = {"cov_type": "cluster", "groups": "school"}
CLOSE = {"method": "cardinality", "distance": "mahalanobis", "tol": 0.1}


def study(seed=0):
    """One imputation of a study. Eligibility depends on the imputed variable."""
    data, rows = datasets.simulate(420), np.arange(420)
    data = data.assign(died=1 * (data["y"] > 1), g=rows % 2, school=rows % 35, w=1 + rows % 5 / 4)
    data["arm"] = np.where(data["treat"], "pill", np.where(rows // 2 % 2, "shot", "none"))
    noise = np.random.default_rng(seed).normal(size=420)
    return data.assign(x2=data["x2"].mask(rows % 7 == 0, noise)).query("x2 < 1.6")


def fit(seed=0, outcome="died", terms="x1 + x2", **options):
    treatment = "arm" if "control" in options else "treat"
    return mfb(f"{outcome} ~ {treatment} | {terms}", study(seed), **options)


def pooled(**options):
    return pool(fit(seed, **options) for seed in range(3))


KINDS = {
    "plain": fit,
    "profile": lambda: fit(method="profile", tol=0.05),
    "learned": lambda: fit(terms="learned(x1, x2)", learner=Ridge(), repeats=2),
    "weights": lambda: fit(sampling_weights="w", exact="g", ratio=2, **CLUSTERS),
    "overlap": lambda: fit(estimand="ATO", by="g", control="none", sampling_weights="w"),
    "censored": lambda: fit(outcome="Surv(exp(y / 4), died)", censoring="x1", **CLUSTERS),
    "pooled and censored": lambda: pooled(
        outcome="Surv(exp(y / 4), x3 < 1)", horizon=1.2, by="g", control="none", tol=0.05
    ),
    "arms": lambda: fit(control="none", ratio=2),
    "arms in sets": lambda: fit(control="none", method="cardinality", tol=0.1),
    "subgroups": lambda: fit(by="g", **CLOSE),
    "subgroups of arms": lambda: fit(by="g", control="none", ratio=2, tol=0.05, **CLUSTERS),
    "pooled": pooled,
    "pooled subgroups": lambda: pooled(by="g", **CLOSE),
    "pooled everything": lambda: pooled(by="g", control="none", sampling_weights="w", **CLUSTERS),
}
# What a design cannot do because of its method or its distance, whatever kind of result it is in.
NOT_APPLICABLE = {
    **dict.fromkeys(["survival", "hazard_ratio", "plot_survival"], "needs a censored outcome"),
    **dict.fromkeys(["rate_ratio", "quantile_effects", "plot_quantile_effects"], "not censored"),
    **dict.fromkeys(["sensitivity", "robustness"], "does not apply to a censored outcome"),
    **dict.fromkeys(["risk_ratio", "odds_ratio"], "needs a 0/1 outcome, and 'Surv"),
    "effect_along": "Each imputation has|the ATE, the ATT or the ATC|needs a survival curve",
    "load": "pymfb.load",
    "distance_matrix": "has no distance",
    "shadow_prices": "no size is maximised",
    "pairs": "forms no pairs",
    "rematch": "forms no pairs|already the closest|This match has .* pairs",
}


@functools.cache
def made(kind):
    return KINDS[kind]()


# Each of these is a part of another kind.
WITHIN_OTHERS = {"arms", "pooled", "pooled subgroups"}


@pytest.mark.parametrize("kind", [slow.case(k) if k in WITHIN_OTHERS else k for k in KINDS])
def test_every_public_method_works(kind, tmp_path):
    res = made(kind)
    uses = uses_of(res, tmp_path)
    assert {f"loaded.{name}" for name in ("risk_ratio", "sensitivity", "plot_weights")} <= set(uses)
    for name, use in uses.items():
        if name.count(".") > 1 and ".design." not in name[:14]:
            continue  # A subgroup or an imputation is itself one of the kinds.
        try:
            use()
        except PymfbError as error:
            with pytest.raises(PymfbError, match=NOT_APPLICABLE[name.rpartition(".")[2]]):
                raise error
    res.save(tmp_path / "r")
    for copy in (load(tmp_path / "r"), pickle.loads(pickle.dumps(res))):
        for report in ("summary", "methods_text", "balance_summary", "e_value", "tidy"):
            assert str(getattr(copy, report)()) == str(getattr(res, report)())
    assert max(map(len, str(res).splitlines())) <= 80
    test = res.t_test(np.eye(len(res.params)))
    assert np.ravel(test.pvalue) == pytest.approx(res.pvalues.to_numpy())
    assert test.conf_int() == pytest.approx(res.conf_int().to_numpy())
    assert res.f_test(np.eye(len(res.params))[-1]).pvalue == pytest.approx(res.pvalues.iloc[-1])


@pytest.mark.parametrize("kind", ["subgroups", "subgroups of arms", "pooled everything"])
def test_a_subgroups_rows_are_its_own_results(kind):
    res = made(kind)
    own = res.subgroups["1"]
    for table in ("risk_ratio", "odds_ratio", "potential_outcomes", "e_value"):
        expected = pd.DataFrame(getattr(own, table)())
        pd.testing.assert_frame_equal(getattr(res, table)().loc["1"], expected)
    level = {"key": "1", "level": "g"}
    for get in (
        lambda r: r.sensitivity([1, 2]).table,
        lambda r: r.tolerance_path([0.1]),
        lambda r: r.holdout(),
        lambda r: r.robustness("x1").table,
    ):
        pd.testing.assert_frame_equal(get(res).xs(**level), get(own))


def test_pooled_means_and_ratios_follow_rubins_rules():
    res, m = made("pooled"), 3
    assert len({each.nobs for each in res.imputations}) > 1
    means = [each.potential_outcomes() for each in res.imputations]
    within = np.mean([each["std_error"] ** 2 for each in means], axis=0)
    between = np.var([each["estimate"] for each in means], axis=0, ddof=1)
    found = res.potential_outcomes()["std_error"].to_numpy()
    assert found == pytest.approx(np.sqrt(within + (1 + 1 / m) * between))
    ratios = pd.concat([each.risk_ratio() for each in res.imputations])
    logs = np.log(ratios["estimate"])
    error = np.sqrt(np.mean(ratios["log_std_error"] ** 2) + (1 + 1 / m) * logs.var())
    assert res.risk_ratio().iloc[0][["estimate", "log_std_error"]].tolist() == pytest.approx(
        [np.exp(logs.mean()), error], rel=0.005
    )


def test_pooled_subgroups_have_a_pooled_overall_effect_and_test():
    res = made("pooled subgroups")
    each = pd.concat([one.overall() for one in res.imputations])
    error = np.sqrt(np.mean(each["std_error"] ** 2) + 4 / 3 * each["estimate"].var())
    assert res.overall().iloc[0, :2].tolist() == pytest.approx([each["estimate"].mean(), error])
    gaps = [one.t_test([1, -1]) for one in res.imputations]
    values = np.ravel([gap.effect for gap in gaps])
    between = 4 / 3 * values.var(ddof=1)
    total = np.mean([gap.sd**2 for gap in gaps]) + between
    p = 2 * stats.t.sf(abs(values.mean()) / total**0.5, 2 * (total / between) ** 2)
    assert res.equality_test()["p_value"].iloc[0] == pytest.approx(p)


def test_the_balance_of_imputations_is_averaged():
    res = made("pooled")
    mean = sum(each.balance_table() for each in res.imputations) / 3
    pd.testing.assert_frame_equal(res.balance_table(average=True), mean)
    text = str(res.balance_summary(digits=6))
    assert text.count("x2") == 1
    assert f"{mean.loc['x2', 'mean_treated_before']:.4f}" in text


def test_an_arms_checks_are_those_of_the_effect_that_it_has():
    data = study().assign(z=lambda d: d["x3"] + (d["arm"] == "shot"))
    res = mfb("y ~ arm | poly(x1, 2) + x2", data.eval("y = y + 2 * z"), control="none")
    found = res.check_basis("z")
    assert found.loc[("shot", "z"), "bias"] == pytest.approx(2, abs=0.4)
    bounds = res.sensitivity([1, 3])
    limits = bounds.table.xs(1, level="gamma")[["conf_low", "conf_high"]]
    assert limits.to_numpy() == pytest.approx(res.conf_int().to_numpy())
    at = res.sensitivity([bounds.breakdown["shot"]]).table.loc["shot", "conf_low"]
    assert at.iloc[0] == pytest.approx(0, abs=1e-6)
    path = res.tolerance_path([0.05])["estimate"]
    again = mfb("y ~ arm | poly(x1, 2) + x2", res.design.data, control="none", tol=0.05)
    assert path.tolist() == again.params.tolist()


def test_rosenbaums_bounds_for_an_arm_use_its_pairs_with_the_control():
    res = made("arms in sets").design.rematch().estimate("y")
    pairs, data = res.design.pairs(), res.design.data
    pairs = pairs[data.loc[pairs["match"], "arm"].to_numpy() == "pill"]
    gaps = data.loc[pairs["match"], "y"].to_numpy() - data.loc[pairs["focal"], "y"].to_numpy()
    found = res.sensitivity([1]).table.loc["pill"].iloc[0]
    assert found["effect_low"] == pytest.approx(gaps.mean())
    assert found["p_value"] == pytest.approx(2 * stats.norm.sf(gaps.sum() / np.hypot.reduce(gaps)))


def test_a_design_by_subgroup_takes_counts_and_gives_distances():
    design = made("subgroups").design
    assert design.with_counts(design.counts).weights.equals(design.weights)
    whole, own = design.distance_matrix(), design.subgroups["0"].distance_matrix()
    assert whole.loc[own.index, own.columns].equals(own)
    assert np.isinf(whole.loc[own.index].drop(columns=own.columns)).all(axis=None)


def test_compare_shows_every_kind_side_by_side():
    results = {kind: made(kind) for kind in KINDS if "censored" not in kind}
    table = compare(results)
    lines = csv.reader(table.as_csv().splitlines())
    rows = {row[0].strip(): row[1:] for row in reversed(list(filter(None, lines)))}
    assert rows["Estimand"] == [res.estimand for res in results.values()]
    assert rows["Cautions"] == [str(len(res.cautions)) for res in results.values()]
    for cell, res in zip(rows["treat"], results.values(), strict=True):
        assert float(cell or "nan") == pytest.approx(
            res.overall()["estimate"].get("treat", np.nan), abs=1e-3, nan_ok=True
        )
    sizes = made("plain").tidy().iloc[0]
    assert int(rows["Effective size, control"][0]) == round(sizes["ess_control"])
    assert max(map(len, str(table).splitlines())) <= 80
    ax = plot_effects({"A": made("plain"), "B": made("subgroups")})
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        *["A", "B: g[0]", "B: g[1]", "B: Overall"]
    ]
    ends = [segment[:, 0].tolist() for segment in ax.collections[0].get_segments()]
    assert ends[0] == made("plain").conf_int().iloc[0].tolist()


def test_compare_keeps_its_rows_in_order_and_drops_those_blank_in_a_panel():
    kinds = ["plain", "subgroups of arms", "pooled", "weights", "subgroups"]
    table = compare({kind: made(kind) for kind in kinds})
    frame = table.to_frame()
    assert list(frame.columns) == kinds
    assert list(frame.index[-4:]) == ["Sampling weights", "Exact strata", "Imputations", "Cautions"]
    assert frame.loc["treat: 95% CI to", "plain"] == made("plain").conf_int().iloc[0, 1]
    for text in (table.as_text(), table.as_latex()):
        assert (
            text.count("Estimand") > 1 == text.count("Matched, pill") == text.count("Imputations")
        )
    assert "treat, overall" in compare({"alone": made("subgroups")}).to_frame().index


def test_compare_keeps_names_as_text_and_explains_bad_input():
    table = compare({"=50% & <b>": made("plain"), "y": made("plain").design.estimate("y")})
    assert "'=50% & <b>" in table.as_csv()
    assert "&lt;b&gt;" in table.as_html()
    assert r"50\% \&" in table.as_latex()
    assert table.to_frame().loc["Outcome"].tolist() == ["died", "y"]
    assert table.to_frame().loc["treat", "=50% & <b>"] == made("plain").params.iloc[0]
    several = compare({"a": made("plain"), "b": made("plain").design.estimate(["died", "y"])})
    assert all(name in str(several) for name in ("died:treat", "y:treat"))
    for given in ({}, [made("plain")], {"a": made("plain").design}):
        with pytest.raises(OptionError, match="as a dict with a name for each"):
            compare(given)
