"""The journal's table, other packages' regressions beside ours, and tables that fit their page."""

import re
import shutil
import subprocess

import linearmodels
import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from pymfb import (
    OptionError,
    PymfbWarning,
    compare,
    datasets,
    dose_response,
    event_study,
    mfb,
    plot_effects,
)

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
FORMULA = "y ~ treat | poly(x1, 2) + x2"
DATA = datasets.simulate(400).assign(group=np.arange(400) % 3, firm=np.arange(400) // 4)


@pytest.fixture(scope="module")
def fits():
    options = {
        "Entropy balancing": {"ratio": "entropy"},
        "On the treated": {"estimand": "ATT"},
        "Overlap": {"estimand": "ATO", "groups": "firm"},
        "Pairs": {"method": "cardinality"},
        "Profile": {"method": "profile"},
        "Adjusted": {"adjust": True, "tol": 0.05},
    }
    ols = smf.ols("y ~ treat + x1 + x2", DATA).fit(cov_type="HC1")
    return {"OLS": ols} | {name: mfb(FORMULA, DATA, **own) for name, own in options.items()}


def test_a_journals_table_has_the_figures_and_only_the_rows_that_differ(fits):
    table = compare(fits, style="journal").to_frame()
    assert table.index.tolist() == [
        *("treat", "treat: Std error", "Control mean", "Observations"),
        *("Estimand", "Method", "Standard errors", "Regression-adjusted", "Weights"),
    ]
    assert table.iloc[0].tolist() == pytest.approx([res.params["treat"] for res in fits.values()])
    assert table.iloc[1].tolist() == pytest.approx([res.bse["treat"] for res in fits.values()])
    matched = fits["Pairs"].potential_outcomes()["estimate"].iloc[-1]
    means = table.loc["Control mean", ["OLS", "Pairs"]].tolist()
    assert means == pytest.approx([DATA.loc[DATA["treat"] == 0, "y"].mean(), matched])
    alike = compare(
        {name: fits[name] for name in ("Entropy balancing", "Adjusted")}, style="journal"
    )
    assert "Estimand" not in alike.to_frame().index
    assert "The estimand is the ATE. Standard errors (HC3)" in str(alike)


def test_stars_are_off_unless_asked_for_and_cautions_stay(fits):
    loose = mfb("x3 ~ treat | x1", DATA, tol=0.5)
    both, p = {"A": fits["Pairs"], "B": loose}, loose.pvalues.iloc[0]
    assert "*" not in str(compare(both, style="journal"))
    starred = compare(both, style="journal", stars=[0.99 * p, 1.01 * p])
    assert re.search(r"\d\*\* +-?[\d.]+\*\n +\([\d.]+\) +\([\d.]+\)\n", str(starred))
    assert "*** p < 0.01" in str(compare(both, stars=True))
    biased = mfb(FORMULA, DATA, tol=0.5)
    assert biased.cautions[0].finding in compare({"A": biased}, style="journal").as_csv()


def test_the_treatments_coefficient_is_found_or_asked_for(fits):
    factor = smf.ols("y ~ C(treat) + x1", DATA).fit()
    table = compare({"OLS": factor, "Ours": fits["Pairs"]}).to_frame()
    assert table.loc["treat", "OLS"] == pytest.approx(factor.params.iloc[1])
    other = {
        "OLS": smf.ols("y ~ d + x1", DATA.assign(d=DATA["treat"])).fit(),
        "Ours": fits["Pairs"],
    }
    with pytest.raises(OptionError, match=r"term=\{'OLS': \.\.\.\}.*'d'"):
        compare(other)
    assert compare(other, term="d").to_frame().loc["treat"].notna().all()
    assert [tick.get_text() for tick in plot_effects(other, term="d").get_yticklabels()] == [*other]


def test_linearmodels_is_read(fits):
    panel = DATA.assign(time=DATA.index % 4).set_index(["firm", "time"])
    within = linearmodels.PanelOLS.from_formula("y ~ treat + EntityEffects", panel).fit()
    two_stages = linearmodels.IV2SLS.from_formula("y ~ 1 + [treat ~ x1]", DATA).fit()
    table = compare({"FE": within, "IV": two_stages, "Ours": fits["Pairs"]}).to_frame()
    expected = [own.std_errors["treat"] for own in (within, two_stages)]
    assert table.iloc[1, :2].tolist() == pytest.approx(expected)


def test_pyfixest_is_read(fits):
    within = pyfixest.feols("y ~ treat | firm", DATA, vcov={"CRV1": "firm"})
    column = compare({"FE": within, "Ours": fits["Pairs"]}).to_frame()["FE"]
    expected = [within.coef(), within.se(), *(end for _, end in within.confint().items())]
    assert column[:4].tolist() == pytest.approx([own["treat"] for own in expected])
    assert column["Standard errors"] == "clustered"


def test_every_regression_has_its_controls_weighted_mean():
    data = DATA.assign(w=1.0 + DATA.index % 5, time=DATA.index % 4)
    panel, poisson = data.set_index(["firm", "time"]), sm.families.Poisson()
    counts = data.assign(y=data["y"].abs())
    formula = "y ~ 1 + treat + x1"
    fits = {
        "WLS": smf.wls(formula, data, weights=data["w"]).fit(),
        "Panel": linearmodels.PanelOLS.from_formula(formula, panel, weights=panel["w"]).fit(),
        "IV": linearmodels.IV2SLS.from_formula("y ~ [treat ~ x1]", data, weights=data["w"]).fit(),
        "Absorbed": pyfixest.feols("y ~ C(treat) | firm", data, weights="w"),
        "Lean": pyfixest.feols(formula, data, lean=True),
        "GLM": smf.glm(formula, counts, family=poisson, var_weights=data["w"]).fit(),
        "Robust": smf.rlm(formula, data).fit(),
    }
    means = compare(fits, style="journal", term="treat").to_frame().loc["Control mean"].tolist()
    y, w = data.loc[data["treat"] == 0, ["y", "w"]].to_numpy().T
    expected = [*[np.average(y, weights=w)] * 4, np.nan, np.average(abs(y), weights=w), y.mean()]
    assert means == pytest.approx(expected, nan_ok=True)


def test_a_logits_marginal_effect_is_read():
    data = DATA.assign(high=(DATA["y"] > 2) * 1)
    logit = smf.logit("high ~ x1 + C(treat)", data).fit(disp=0)
    fits = {"Logit": logit.get_margeff(dummy=True), "Ours": mfb("high ~ treat | x1", data)}
    gap = logit.predict(data.assign(treat=1)) - logit.predict(data.assign(treat=0))
    table = compare(fits, style="journal")
    assert table.to_frame().loc["treat", "Logit"] == pytest.approx(gap.mean())
    assert "marginal effect" in str(table) and "link" not in str(table)
    assert "elasticity" in str(compare({"A": logit.get_margeff(method="eydx")}, term="treat"))
    several = smf.mnlogit("group ~ treat", data).fit(disp=0)
    system = linearmodels.SUR.from_formula({"a": "y ~ treat", "b": "x1 ~ treat"}, data).fit()
    for own in (several, several.get_margeff(), system):
        with pytest.raises(OptionError, match="several equations"):
            compare({"A": own}, term="treat")


def test_a_forest_of_different_outcomes_names_them(fits):
    both = {"OLS": fits["OLS"], "Placebo": mfb("x3 ~ treat | x1", DATA)}
    ticks = plot_effects(both, labels={"x3": "Earlier"}).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["OLS (y)", "Placebo (Earlier)"]


def test_a_subgroup_is_printed_in_words_and_keeps_its_name_for_programs():
    res = mfb(FORMULA, DATA, by="group", ratio="entropy")
    labels = {"group": "Income", "group[0]": "lowest third"}
    for table in (res.summary(labels=labels), compare({"A": res}, style="journal", labels=labels)):
        assert "Income: lowest third" in table.as_latex()
    assert res.summary().to_frame().index[0] == res.params.index[0] == "treat:group[0]"


def paper(fits):
    panel = event_study("y ~ treated | x1", datasets.simulate_panel(200), unit="unit", time="year")
    curve = dose_response("y ~ dose | x1", datasets.simulate_dose(400), at=[-1, 0, 1])
    long = mfb("y ~ treat | x1 + C(firm % 40)", DATA, tol="soft").balance_summary()
    tables = [fits["Pairs"].balance_summary(), compare(fits, style="journal", stars=True)]
    scales = DATA.assign(tiny=DATA["x1"] * 1e-9, huge=DATA["x2"] * 1e12)
    tables += [mfb("y ~ treat | tiny + huge", scales).balance_summary()]
    tables += [panel.summary(), curve.summary(), fits["Overlap"].summary().compact(), long]
    numbered = [table.as_latex(caption=f"Table {k}") for k, table in enumerate(tables)]
    own_float = rf"\begin{{table*}}{tables[0].as_latex()}\end{{table*}}"
    return [*numbered, *(table.as_latex() for table in tables), own_float]


@pytest.mark.parametrize("columns", ["onecolumn", "twocolumn"])
def test_a_papers_tables_fit(fits, columns, tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is absent")
    tables = paper(fits)
    assert tables[1].count(r"\begin{tabular*}") == 1
    head = rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs,longtable}}"
    body = "\nText.\n\n".join(tables)
    (tmp_path / "a.tex").write_text(f"{head}\\begin{{document}}\n{body}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert not re.findall(r"^! .*|Overfull \\hbox.*|Float too large", log, re.M)


def test_another_contrast_never_shares_our_row():
    data = DATA.assign(given=np.where(DATA["treat"], "drug", "placebo"))
    cases = [("given", {"treated": "drug"}), ("treat", {"treated": 0}), ("group", {"control": 1})]
    for treatment, options in cases:
        ours = mfb(f"y ~ {treatment} | x1", data, ratio="entropy", **options)
        with pytest.raises(OptionError, match="not the contrast"):
            compare({"OLS": smf.ols(f"y ~ C({treatment})", data).fit(), "Ours": ours})
    arms = {
        "OLS": smf.ols("y ~ C(group)", data).fit(),
        "Ours": mfb("y ~ group | x1", data, control=0),
    }
    assert compare(arms).to_frame().loc[["group[1]", "group[2]"]].notna().all(axis=None)


def test_a_coefficient_that_is_no_average_effect_has_a_note(fits):
    others = {
        "Both": smf.ols("y ~ treat * x1", DATA),
        "Odds": smf.logit("I(1 * (y > 1)) ~ treat", DATA),
    }
    notes = compare({name: own.fit(disp=0) for name, own in others.items()}, term="treat").as_csv()
    assert "Both: The treatment is interacted" in notes
    assert "Odds: This is on the scale of the model's link" in notes


def test_one_level_of_a_factor_keeps_its_row_and_its_reference():
    fits = {"OLS": smf.ols("y ~ C(group) + x1", DATA).fit()}
    fits["Ours"] = mfb("y ~ group | x1", DATA, control=0)
    column = compare(fits, style="journal", term="C(group)[T.1]").to_frame()["OLS"]
    assert column["group[1]"] == pytest.approx(fits["OLS"].params["C(group)[T.1]"])
    assert column["Control mean"] == pytest.approx(DATA.loc[DATA["group"] == 0, "y"].mean())


def test_a_slope_is_the_contrast_of_levels_that_are_one_apart():
    data = DATA.assign(near=DATA["treat"] + 1, far=2 * DATA["treat"] + 1)
    near, far = (
        {"OLS": smf.ols(f"y ~ {x}", data).fit(), "Ours": mfb(f"y ~ {x} | 1", data, control=1)}
        for x in ("near", "far")
    )
    ols, ours = compare(near).to_frame().loc["near"]
    assert ols == pytest.approx(ours)
    with pytest.raises(OptionError, match="not the contrast"):
        compare(far)


def test_what_is_no_single_fit_gets_its_own_remedy():
    logit = smf.logit("high ~ treat", DATA.assign(high=(DATA["y"] > 2) * 1))
    remedies = {
        "to_list": pyfixest.feols("y ~ treat + csw0(x1, x2)", DATA),
        "Call its fit": logit,
        "average marginal": logit.fit(disp=0).get_margeff(at="all"),
    }
    for remedy, given in remedies.items():
        with pytest.raises(OptionError, match=remedy):
            compare({"A": given}, term="treat")
    with pytest.warns(PymfbWarning, match="A: .*link"):
        plot_effects({"A": logit.fit(disp=0)}, term="treat")
    median = compare({"A": smf.quantreg("y ~ treat", DATA).fit()}, term="treat", style="journal")
    assert "quantile" in str(median) and "classical" not in str(median)


def test_a_heading_breaks_between_words(fits):
    table = compare(
        dict.fromkeys(["Unconditional", "On the treated"], fits["OLS"]),
        term="treat",
        style="journal",
    )
    assert "Unconditional" in str(table) and "Unconditional" in table.as_latex()


def test_a_journal_joins_cautions_that_differ_only_in_their_figures():
    loose = {str(tol): mfb("y ~ treat | x1 + x2", DATA, tol=tol) for tol in (0.2, 0.3)}
    first, second = (res.cautions[-1].finding for res in loose.values())
    assert first != second
    full, journal = (compare(loose, style=style).as_csv() for style in ("full", "journal"))
    assert f"0.2: {first}" in full and f"0.3: {second}" in full
    (joined,) = re.findall("0.2; 0.3: .*", journal)
    assert all(figure in joined for figure in re.findall(r"\d+\.\d+", first + second))
