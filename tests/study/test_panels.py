"""A panel is not taken for a cross-section in silence, and values say what is balanced."""

import numpy as np
import pandas as pd
import pytest

from pymfb import FormulaError, InfeasibleError, datasets, load, match, mfb

ATT = {"estimand": "ATT", "ratio": "efficient"}
BY_FIRM = {"cov_type": "cluster", "groups": "firm"}


def long(n=80, periods=6, seed=0):
    """Firms at lasting levels, of which the high ones adopt a policy of no effect."""
    rng = np.random.default_rng(seed)
    firm, step = np.repeat(np.arange(n), periods), np.tile(np.arange(periods), n)
    start = rng.choice([2, 4, 99, 99], n)
    level = rng.normal(size=n) + (start < 99)
    data = pd.DataFrame({"firm": firm, "year": 2000 + step, "x": rng.normal(size=n * periods)})
    data["y"] = level[firm] + rng.normal(size=len(data))
    return data.assign(d=1 * (step >= start[firm]), ever=1 * (start[firm] < 99))


def wide(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    d = 1 * (rng.random(n) < 0.3)
    level = 10 + rng.normal(size=n) + d
    years = {f"y{t}": level + rng.normal(size=n) for t in range(4)}
    return pd.DataFrame({"d": d, "x": rng.normal(size=n), **years})


def codes(result, *wanted):
    return [each.code for each in result.cautions if each.code in wanted]


def about_panels(result):
    return [each for each in result.cautions if each.code == "panel"]


FORMS = {
    "columns": lambda d: d,
    "index": lambda d: d.set_index(["firm", "year"]),
    "time first": lambda d: d.set_index(["year", "firm"]).sort_index(),
    "shuffled and unbalanced": lambda d: d.sample(frac=0.7, random_state=0),
    "floats": lambda d: d.astype(float),
    "dates": lambda d: d.assign(year=pd.to_datetime(d["year"].astype(str))),
}


@pytest.mark.parametrize("form", FORMS)
def test_fixests_formula_is_cautioned_with_or_without_clusters(form):
    data = FORMS[form](long())
    for options, n in ((BY_FIRM, 1), ({}, 2)):
        found = about_panels(mfb("y ~ d | firm + year", data, tol="soft", **ATT, **options))
        assert [each.variables for each in found] == [("firm", "year")] * n
        assert "fixed effect" in found[0].finding
    assert about_panels(match("~ d | firm + year", data, tol="soft", **ATT)) == found[:1]


def test_keys_of_any_name_are_known_by_a_treatment_that_stays_on():
    data = long().assign(b=lambda d: d.pop("year") - 2000).rename(columns={"firm": "a"})
    assert about_panels(mfb("y ~ d | a + b", data, **ATT))[0].variables == ("a", "b")


@pytest.mark.parametrize(
    "time",
    [
        lambda year: year - 2000,
        lambda year: 2000 + (year - 2000) / 4,
        lambda year: "2010q" + (year - 1999).astype(str),
        lambda year: year.astype(str) + "-06-30",
    ],
)
def test_a_time_of_any_name_outside_the_formula(time):
    data = long().assign(anno=lambda d: time(d.pop("year")))
    found = about_panels(mfb("y ~ d | x", data, **ATT))
    assert [each.variables for each in found] == [("firm", "anno")] * 2


def test_two_periods_marked_only_as_before_and_after():
    data = long(periods=2).assign(post=lambda d: d.pop("year") - 2000)
    assert about_panels(mfb("y ~ ever | x", data))[0].variables == ("firm", "post")


def test_keys_outside_the_formula_of_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(long(), npartitions=3)
    res = mfb("y ~ d | x", frame, **ATT)
    assert about_panels(res)[0].variables == ("firm", "year")
    assert res.params.iloc[0] == pytest.approx(mfb("y ~ d | x", long(), **ATT).params.iloc[0])
    assert set(long()) <= set(res.design.matched_data().compute())


def test_the_row_numbers_of_stacked_samples_are_no_units():
    data = datasets.simulate(600)
    years = {2000 + k: data[k::4].reset_index(drop=True) for k in range(4)}
    arms = {arm: rows.reset_index(drop=True) for arm, rows in data.groupby("treat")}
    for stacked in (pd.concat(years, names=["year", None]), pd.concat(arms)):
        assert not about_panels(mfb("y ~ treat | x1", stacked))
    assert about_panels(mfb("y ~ treat | x1", pd.concat(dict.fromkeys(range(3), data))))


def test_the_children_of_households_are_no_later_periods():
    rng = np.random.default_rng(0)
    sizes, adults = rng.integers(1, 7, 200), rng.integers(1, 3, 200)
    data = datasets.simulate(sizes.sum()).assign(hhid=np.repeat(np.arange(200), sizes))
    data["member"] = data.groupby("hhid").cumcount()
    data["child"] = 1 * (data["member"] >= adults[data["hhid"]])
    assert not about_panels(mfb("y ~ child | x1", data))


def test_fixests_controls_get_a_formula_that_runs():
    with pytest.raises(FormulaError, match=r"write 'y ~ d \| x'.*not fixed effects"):
        mfb("y ~ d + x | firm + year", long())
    with pytest.raises(FormulaError, match="not fixed effects"):
        mfb("y ~ d | x | firm + year", long())


def test_names_of_ids_are_told_from_words(data):
    ids, words = ["hhid", "schoolid", "statefip", "pid"], ["n_kid", "aid", "bid", "lipid"]
    data = data.assign(**{name: data.index % (9 + k) for k, name in enumerate(ids + words)})
    res = mfb(f"y ~ treat | {' + '.join(ids + words)}", data, tol="soft")
    assert [each.variables[0] for each in res.cautions if each.code == "formula"] == ids


def test_repeated_cross_sections_are_recognised():
    data = pd.concat([long(30).assign(x=long(30, seed=k)["x"]) for k in range(4)])
    assert about_panels(mfb("y ~ d | x + firm + year", data, tol="soft", **ATT, **BY_FIRM))
    assert about_panels(mfb("y ~ d | x", data, **ATT, **BY_FIRM))


def test_the_advice_on_clusters_ends_the_caution():
    data = long().set_index(["firm", "year"])
    (caution,) = about_panels(mfb("y ~ ever | x", data))
    assert "groups='firm'" in caution.advice
    assert not about_panels(mfb("y ~ ever | x", data, **BY_FIRM))
    assert about_panels(mfb("y ~ ever | x", data, cov_type="cluster", groups="year"))
    data = data.rename_axis([None, None])
    assert "groups=data.index.get_level_values(0)" in mfb("y ~ ever | x", data).cautions[0].advice
    firms = data.index.get_level_values(0)
    assert not about_panels(mfb("y ~ ever | x", data, cov_type="cluster", groups=firms // 2))


def test_the_advice_on_differences_removes_the_false_effect():
    data = long(600)
    assert mfb("y ~ d | x", data, **ATT, **BY_FIRM).tvalues.iloc[0] > 5
    ends = data.groupby("firm").agg(
        y_before=("y", "first"), y_after=("y", "last"), ever_treated=("d", "max"), x=("x", "first")
    )
    res = mfb("I(y_after - y_before) ~ ever_treated | x", ends, **ATT)
    assert abs(res.tvalues.iloc[0]) < 2.5
    assert not res.cautions


def test_a_refusal_of_two_way_factors_names_the_design_that_works():
    with pytest.raises(InfeasibleError, match="For a difference in differences") as raised:
        mfb("y ~ d | C(firm) + C(year)", long(40), **ATT)
    assert "cannot show" not in str(raised.value)


def test_cross_sections_are_not_taken_for_panels():
    rng = np.random.default_rng(0)
    for n in (40, 300, 3000):
        data = datasets.simulate(n, seed=n).assign(
            id=np.arange(n),
            school=np.arange(n) // 10,
            pupil=np.arange(n) % 10,
            year=rng.integers(1990, 2020, n),
            age=rng.integers(20, 60, n),
            income=rng.integers(0, n, n),
        )
        for frame in (data, data.set_index(["school", "pupil"]), data.set_index(["year", "id"])):
            res = mfb("y ~ treat | x1 + age + year + income", frame, tol="soft")
            assert not codes(res, "panel", "formula", "baseline_level")
    assert not about_panels(mfb("y ~ treat | x1", pd.concat([datasets.simulate(99)] * 3)))
    crossover = long().assign(d=rng.integers(0, 2, 480))
    assert not about_panels(mfb("y ~ d | x", crossover, **BY_FIRM))


def test_an_id_that_is_balanced_as_a_number_is_cautioned(data):
    data = data.assign(village=data.index % 30, village_id=data.index % 30)
    clusters = {"cov_type": "cluster", "groups": "village"}
    assert codes(mfb("y ~ treat | x1 + village", data, **clusters), "formula")
    assert codes(mfb("y ~ treat | x1 + village_id", data), "formula")
    assert not codes(mfb("y ~ treat | x1 + C(village)", data, tol="soft", **clusters), "formula")


def lagged(values, units):
    return values.groupby(units).shift(1)


@pytest.mark.parametrize("lag", ["y.groupby(firm).shift(1)", "lagged(y, firm)"])
def test_a_lag_of_the_outcome_is_a_covariate_like_any_other(lag):
    data = long()
    res = mfb(f"y ~ ever | x + {lag}", data, **ATT, **BY_FIRM)
    by_hand = mfb("y ~ ever | x + b", data.assign(b=lagged(data.y, data.firm)), **ATT, **BY_FIRM)
    assert res.params.iloc[0] == pytest.approx(by_hand.params.iloc[0])
    assert not codes(res, "outcome_balanced", "baseline_level")
    table, wanted = (each.balance_summary().to_frame() for each in (res, by_hand))
    assert "y" not in table.index
    assert table.iloc[-1].tolist() == pytest.approx(wanted.loc["b"].tolist())
    design = match(f"~ ever | x + {lag}", data, **ATT)
    assert design.estimate("y").params.equals(res.params)


@pytest.mark.parametrize("term", ["I(y > 0)", "y:x", "y.groupby(firm).diff()", "I(y - x)"])
def test_a_term_made_of_the_rows_own_outcome_is_cautioned(term):
    assert codes(mfb(f"y ~ ever | x + {term}", long(), **BY_FIRM), "outcome_balanced")


def test_a_groups_key_is_no_covariate(data):
    res = mfb("y ~ treat | x1 + x1.groupby(age).transform('mean')", data)
    rows = res.balance_summary().to_frame().index.tolist()
    assert rows[2:] == ["x1", "x1.groupby(age).transform('mean')"]


@pytest.mark.parametrize(
    "options", [{}, {"tol": 0.1}, {"tol": "soft"}, {"adjust": True}, {"by": "half"}]
)
def test_an_outcome_that_the_basis_spans_is_zero_and_has_no_p_value(options, tmp_path):
    data = wide().assign(half=lambda d: d.index % 2, lead=lambda d: np.float32(d.y0 - d.y1))
    res = mfb("lead + I(y3 - y2) ~ d | x + poly(y0, 2) + y1", data, **ATT, **options)
    res.save(tmp_path / "zero.mfb")
    for each in (res, load(tmp_path / "zero.mfb")):
        is_lead = each.params.index.str.startswith("lead")
        assert (each.params[is_lead] == 0).all()
        assert each.pvalues[is_lead].isna().all()
        assert each.pvalues[~is_lead].notna().all()
        assert [c.variables for c in each.cautions if c.code == "outcome_balanced"] == [("lead",)]
        assert each.summary().as_text()


def test_a_level_of_a_fine_column_is_zero_by_construction(data):
    res = mfb("I(region == 'west') ~ treat | x1", data, fine="region")
    assert res.params.iloc[0] == 0
    assert np.isnan(res.pvalues.iloc[0])


def test_a_placebo_that_the_basis_does_not_span_has_an_error():
    res = mfb("I(y0 - y1) ~ d | x + I(y0 + y1)", wide(), **ATT)
    assert 0.05 < res.bse.iloc[0] < 0.2
    assert not codes(res, "outcome_balanced")


@pytest.mark.parametrize(
    ("outcome", "term"),
    [
        ("I(y3 - y2)", "y2"),
        ("I(y3 - y2)", "poly(y1, 2)"),
        ("change", "y2"),
        ("growth", "y2"),
        ("change", "I(y2 - y2.mean())"),
        ("change", "I((y1 + y2) / 2)"),
        ("log(y3 / y2)", "log(y2)"),
        ("I(y3 - (y1 + y2) / 2)", "y1"),
    ],
)
def test_balancing_the_level_from_which_a_change_starts_is_cautioned(outcome, term):
    data = wide().eval("change = y3 - y2").eval("growth = 100 * change / y2").round(3)
    assert codes(mfb(f"{outcome} ~ d | x + {term}", data, **ATT), "baseline_level")
    assert not codes(mfb(f"{outcome} ~ d | x + I(y1 - y0)", data, **ATT), "baseline_level")


def test_the_lagged_level_beside_a_first_difference_is_cautioned():
    formula = "y.groupby(firm).diff() ~ ever | x + y.groupby(firm).shift(1)"
    assert codes(mfb(formula, long(), **BY_FIRM), "baseline_level")


def test_a_level_as_outcome_or_another_difference_is_no_change():
    data = wide().eval("profit = y3 - x").rename(columns={"y3": "sales"})
    for formula in ("sales ~ d | y1 + y2", "profit ~ d | x", "I(sales - x) ~ d | x"):
        assert not codes(mfb(formula, data, **ATT), "baseline_level")


@pytest.mark.parametrize(
    "term", ["I(y2 - 2 * y1 + y0)", "I(y2 > y1)", "np.subtract(y2, y1)", "log(y2 / y1)", "y2_1"]
)
def test_an_earlier_change_in_any_spelling_is_no_level(term):
    data = wide().eval("y2_1 = y2 - y1")
    assert not codes(mfb(f"I(y3 - y2) ~ d | {term}", data, **ATT), "baseline_level")


def test_the_change_in_a_yes_or_no():
    data = (wide() > 10.3).astype(int).assign(d=wide()["d"]).eval("moved = y3 - y2")
    assert codes(mfb("moved ~ d | y2", data, **ATT), "baseline_level")
    assert not codes(mfb("y3 ~ d | y2", data, **ATT), "baseline_level")


def test_an_outcome_and_a_covariate_of_very_different_sizes_make_no_change():
    data = wide().eval("gdp = 1e9 * y0")
    for term in ("gdp", "log(gdp)"):
        assert not codes(mfb(f"x ~ d | {term}", data, **ATT), "baseline_level")
    assert not codes(mfb("gdp ~ d | gdp_growth", data.eval("gdp_growth = x")), "baseline_level")


@pytest.mark.parametrize("form", ["by unit", "by time", "shuffled", "text"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": "muni"}])
def test_a_balanced_panel_whose_keys_have_any_names(form, options):
    data = long().rename(columns={"firm": "muni"})
    data["election"] = data.pop("year") - 2000
    data = {
        "by unit": data,
        "by time": data.sort_values("election", kind="stable"),
        "shuffled": data.sample(frac=1, random_state=0),
        "text": data.assign(muni="m" + data["muni"].astype(str)),
    }[form]
    found = about_panels(mfb("y ~ d | x", data, **ATT, **options))
    assert len(found) == (1 if options else 2)
    assert "each muni over election" in found[0].finding


def test_a_blocked_experiment_is_no_panel():
    data = long().rename(columns={"firm": "block"})
    data["plot"] = data.pop("year") - 2000
    data["d"] = (
        np.random.default_rng(0).permuted(np.tile([0, 0, 0, 1, 1, 1], (80, 1)), axis=1).ravel()
    )
    assert not about_panels(mfb("y ~ d | x", data, **ATT))


def test_the_keys_of_finance_data():
    data = long().sample(frac=0.7, random_state=0).rename(columns={"firm": "permno"})
    data["mdate"] = data.pop("year") - 1400
    (caution,) = about_panels(mfb("y ~ ever | x", data, **ATT))
    assert "groups='permno'" in caution.advice


def test_a_small_panel_of_two_periods():
    data = long(15, 2).assign(d=lambda d: 1 * ((d["firm"] % 2 == 1) & (d["year"] == 2001)))
    assert "cross-section" in about_panels(mfb("y ~ d | x", data, **ATT))[0].finding
