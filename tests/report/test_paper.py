"""What goes into a paper says whom, what and when it is about, in words."""

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, InfeasibleError, datasets, match, mfb

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")


@pytest.fixture(scope="module")
def data():
    rows = datasets.simulate(400, seed=3)
    days = np.ceil(100 * np.exp(rows["y"] / 4))
    site = np.where((rows.index < 60) & (rows["treat"] == 0), "c", ["a", "b"] * 200)
    return rows.assign(days=days, died=rows["x3"] < 1, high=rows["y"] > 1, site=site)


def words(summary):
    return " ".join(str(summary).split())


def test_a_hazard_ratio_names_its_period(data):
    formula, last = "Surv(days, died) ~ treat | x1", f"until {data['days'].max():g}."
    plain, weighted = (mfb(formula, data, horizon=120, censoring=c) for c in (None, "x2"))
    for table in ("hazard_ratio", "e_value"):
        assert f"all of the follow-up, which lasts {last}" in words(
            getattr(plain, table)().summary()
        )
        assert "up to the horizon, 120." in words(getattr(weighted, table)().summary())
    text = plain.methods_text()
    assert "on survival. " in text
    assert "restricted mean survival time (as measured by days) up to 120" in text
    with pytest.raises(DataError, match=r"Use hazard_ratio\(\), or survival\(\)"):
        plain.risk_ratio()


def test_subgroups_without_a_match_are_counted_where_the_population_is_named(data):
    res = mfb("y ~ treat | x1 + x2 + x3 + I(x1^2)", data, by="site", estimand="ATT", tol=0.1)
    lost = f"1 had no match, so the estimates leave out {sum(data['site'] == 'c')} of the 400 units"
    text = res.methods_text()
    assert lost in text[: text.index("In site[a]")]
    assert "on the treated in each subgroup" in text
    assert (text.count("x3"), text.count("the same terms")) == (
        1 + text.count("distributions of x3"),
        1,
    )
    assert lost in words(res.summary()).partition("std err")[0]
    assert res.plot_forest().get_yticklabels()[-1].get_text() == "Overall, without 1 unmatched"
    assert "whole sample" not in mfb("y ~ treat | x1", data, by="site").methods_text()


def test_ratios_of_risks_have_a_table_with_the_users_labels(data):
    res = mfb("high ~ treat | x1", data)
    risks = res.potential_outcomes()["estimate"]
    table = res.risk_ratio().summary(labels={"high": "High income"}).to_frame()
    assert table.loc["High income", "Estimate"] == pytest.approx(risks.iloc[0] / risks.iloc[1])
    assert "odds ratio is marginal" in res.odds_ratio().summary().as_latex(caption="Odds")
    assert "(the risk difference)" in res.methods_text()


def test_labels_reach_titles_and_the_arms_headings(data):
    labels = {"treat[1]": "Quit", "treat[0]": "Smoked", "y": "weight"}
    res = mfb("y ~ treat | x1", data)
    assert {"Quit after", "Smoked before"} <= set(res.balance_summary(labels=labels).to_frame())
    quantiles = res.quantile_effects([0.5]).summary(labels=labels)
    assert list(quantiles.to_frame())[:2] == ["Quit", "Smoked"]
    assert "quantiles of weight" in str(quantiles)


def test_the_methods_paragraph_can_be_escaped_and_names_terms_in_words(data):
    res = mfb("y ~ treat | bs(x_1, df=4) + quantiles(x2, 4)", data.assign(x_1=data["x1"]), tol=0.1)
    assert "a spline in x_1 and indicators of 4 quantile groups of x2" in res.methods_text()
    escaped = res.methods_text(labels={"y": "Gain in %"}, latex=True)
    assert r"a spline in x\_1" in escaped
    assert r"Gain in \%" in escaped
    assert escaped.count("\n\n") == 1


@pytest.mark.parametrize(
    ("options", "model"), [({}, "marginal sensitivity"), ({"method": "cardinality"}, "Rosenbaum")]
)
def test_a_caption_does_not_hide_the_model_of_hidden_bias(data, options, model):
    table = mfb("y ~ treat | x1", data, **options).sensitivity([1, 2]).summary()
    assert model in table.as_latex(caption="Sensitivity")


def test_a_factors_redundant_level_is_not_counted_against_the_basis():
    rng = np.random.default_rng(0)
    data = datasets.simulate(100).assign(
        **{f"f{k}": rng.choice(["no", "yes"], 100) for k in range(11)}
    )
    fits = [
        mfb("y ~ treat | " + " + ".join(f"f{k}" for k in range(n)), data, tol=0.3) for n in (10, 11)
    ]
    assert "The basis has K" not in str(fits[0].summary())
    assert "The basis has K = 11 columns" in str(fits[1].summary())


@pytest.fixture(scope="module")
def villages(data):
    """Thirty villages, of which the first has one control."""
    village = data.groupby("treat").cumcount() % 30
    village[(village == 0) & (data["treat"] == 0) & (data.groupby("treat").cumcount() > 0)] = 1
    return data.assign(village=village)


def test_small_strata_are_cautioned_and_the_advice_steadies_the_estimate(villages):
    def fits(**strata):
        options = {"estimand": "ATT", "ratio": "efficient", "tol": 0.05, **strata}
        return [mfb("y ~ treat | x1", villages, seed=seed, **options) for seed in range(4)]

    exact, fine = fits(exact="village"), fits(fine="village")
    assert "hold the number of matches to 1" in exact[0].methods_text()
    assert "seed" not in [caution.code for caution in fine[0].cautions]
    spreads = [np.ptp([res.params.iloc[0] for res in each]) for each in (exact, fine)]
    assert spreads[0] > 3 * spreads[1]


def test_many_strata_show_only_their_least_balanced_level(villages):
    res = mfb("y ~ treat | x1", villages, fine="village", estimand="ATT", tol=0.05)
    table = res.balance_summary()
    shares = pd.get_dummies(villages["village"])
    gaps = shares.groupby(villages["treat"]).mean().diff().iloc[1] / shares.std()
    rows = table.to_frame()["Std diff before"].dropna().drop("x1")
    assert rows.abs().tolist() == pytest.approx([gaps.abs().max()])
    assert "Of the 30 levels of village" in words(table)
    assert len(res.plot_balance().get_yticks()) == 2


def test_strata_that_cannot_be_matched_are_counted_in_units(villages):
    lone = villages.assign(
        village=villages["village"].mask(villages["treat"].cumsum() * villages["treat"] > 120, 99)
    )
    n = sum(lone["village"] == 99)
    with pytest.raises(InfeasibleError, match=f"which hold {n} of the {lone['treat'].sum()}"):
        mfb("y ~ treat | x1", lone, exact="village", estimand="ATT")
    res = mfb("y ~ treat | x1", lone, exact="village", method="cardinality", tol=0.2)
    assert f"That cost {n} of the 400 units" in res.methods_text()


@pytest.mark.parametrize("arms", [2, 3])
def test_a_table_says_where_its_scale_is_zero(arms):
    data = datasets.simulate(900)
    data["treat"] = data["treat"].where((data.index % 3 > 0) | (arms == 2), 2)
    data["other"] = (data["treat"] != 1) & (data["x3"] > 0.8)
    data["dose"] = data["x3"].where(data["treat"] != 1, 0.1)
    several = {"control": 0, "treated": 1} if arms == 3 else {}
    design = match("~ treat | x1 + other", data, estimand="ATT", **several)
    text = " ".join(str(design.balance_summary("dose", scale="treated")).split())
    assert "Where the treated SD is zero, the sample's is used: other, dose." in text
    assert "where those are zero" in design.plot_balance(scale="treated").get_xlabel()
    for scale in ("sample", "control", "pooled", "raw"):
        assert "is zero" not in str(design.balance_summary("dose", scale=scale))


def test_the_methods_name_the_arms_the_subgroups_and_the_scale():
    data = datasets.simulate(600).eval("near = x3 > 0")
    labels = {"treat[1]": "trained", "treat[0]": "not", "near": "Home", "near[True]": "in town"}
    res = mfb("y ~ treat | x1", data, by="near", scale="pooled")
    text = res.methods_text(labels=labels)
    assert "(trained against not)" in text and "For Home = in town:" in text
    assert " pooled SDs, and the effective" in text
    assert "For Home = in town, the" in str(res.sensitivity().summary(labels=labels))


def test_arms_that_are_numbers_do_not_read_as_counts():
    data = datasets.simulate(600).assign(dose=np.arange(600) % 3 + 1)
    res = mfb("y ~ dose | x1", data, control=1)
    assert "from 200 dose[2], 200 dose[3] and 200 dose[1] units" in res.methods_text()
    assert list(res.params.index) == ["dose[2]", "dose[3]"]
    with pytest.raises(DataError, match=r"I\(dose == ...\)\. If"):
        mfb("y ~ dose | x1", data)
    data.loc[data["x1"].nlargest(3).index, "dose"] = 4
    with pytest.raises(InfeasibleError, match=r"(?s)the dose\[4\] units.*only 3 units") as refusal:
        mfb("y ~ dose | x1 + x2", data, control=1)
    assert refusal.value.pool == "4"


def test_the_dropped_rows_add_up():
    data = datasets.simulate(600).astype({"treat": float})
    data.loc[:6, "treat"] = np.nan
    assert "7 of 600 rows (all of unknown arm)" in mfb("y ~ treat | x1", data).methods_text()
    data.loc[data["treat"].idxmax(), "y"] = np.nan
    text = mfb("y ~ treat | x1", data).methods_text()
    assert "8 of 600 rows (1 treated, 0 control, 7 of unknown arm)" in text
