"""The balance table for a paper, the largest KS distance, and complete LaTeX tables."""

import csv
import io
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import pymfb
from pymfb import OptionError, PymfbWarning, match, mfb
from tests.studies import FORMULAS, study

K401 = "~ e401k | poly(inc, 2) + poly(age, 2) + marr + male + fsize + pira"


def cells(summary):
    rows = csv.reader(io.StringIO(summary.as_csv()))
    return {row[0]: row[1:] for row in rows if len(row) > 1}


@pytest.fixture(scope="module")
def nhefs():
    return mfb(FORMULAS["nhefs"], study("nhefs"))


def test_rows_are_the_users_variables(nhefs):
    summary = nhefs.balance_summary("age", labels={"education[1]": "Primary"})
    rows, data = cells(summary), nhefs.design.data
    treated = data[data.qsmk == 1]
    assert rows["Units"][:2] == ["403", "1163"]
    assert rows["age"][:2] == ["46.2", "42.8"]
    assert rows["sex (%)"][0] == f"{100 * treated.sex.mean():.1f}"
    assert rows["sex (%)"][-1] == ""
    assert not any(rows["education (%)"])
    assert rows["  Primary"][0] == f"{100 * (treated.education == 1).mean():.1f}"
    text = summary.as_text()
    assert "poly" not in text
    assert "Not a term" not in text
    assert text.count("Units") == 1
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("scale", ["sample", "pooled", "treated", "control", "raw"])
def test_the_numbers_are_those_of_the_balance_table(data, scale):
    data = data.assign(w=1 + data.x3**2)
    options = {"estimand": "ATT", "tol": 0.05, "sampling_weights": "w"}
    design = match("~ treat | x1 + married", data, scale=scale, **options)
    summary = design.balance_summary(columns=["std_diff", "var_ratio", "ks"], digits=9)
    keys = [f"{s}_{when}" for when in ("before", "after") for s in ("std_diff", "var_ratio", "ks")]
    table = design.balance_table()
    assert list(map(float, cells(summary)["x1"])) == pytest.approx(table.loc["x1", keys], abs=1e-6)
    assert float(cells(summary)["married (%)"][0]) == pytest.approx(
        table[keys[0]].iloc[1], abs=1e-6
    )
    other = match("~ treat | x1 + married", data, **options)
    chosen = other.balance_summary(columns="std_diff_before", scale=scale, digits=9)
    assert cells(chosen)["x1"] == cells(summary)["x1"][:1]


def test_powers_and_interactions_are_readable_on_request(data):
    design = match("~ treat | poly(x1, 2) + x2:married", data)
    assert list(cells(design.balance_summary()))[3:] == ["x1", "x2", "married (%)"]
    rows = cells(design.balance_summary("I(x1^2) + I(x2^2)", terms=True, labels={"x2": "Age"}))
    assert list(rows)[6:] == ["x1²", "Age × married", "Age²†"]
    assert rows["x1²"][0] == f"{(data.x1[data.treat == 1] ** 2).mean():.2f}"


def test_a_variable_with_missing_values_can_be_shown(data):
    data = data.assign(gappy=(50 + 10 * data.x3).where(data.x2 < 1))
    treated = data.gappy[data.treat == 1]
    for design, extra, name in (
        (match("~ treat | x1", data), "gappy", "gappy†"),
        (match("~ treat | x1 + gappy", data, missing="indicator"), None, "gappy"),
    ):
        rows = cells(design.balance_summary(extra))
        assert rows[name][0] == f"{treated.mean():.1f}"
        assert rows["  missing (%)"][0] == f"{100 * treated.isna().mean():.1f}"


def test_a_date_gives_way_to_its_term(data):
    data = data.assign(
        day=np.datetime64("2020-01-01") + (np.arange(len(data)) % 90).astype("m8[D]")
    )
    rows = cells(match("~ treat | x1 + I(day > '2020-02-01')", data).balance_summary())
    assert list(rows)[3:] == ["x1", "day > '2020-02-01' (%)"]


def test_wrong_choices_are_refused(nhefs):
    for options in ({"columns": ["smd"]}, {"scale": "median"}, {"terms": "yes"}, {"labels": "a"}):
        with pytest.raises(OptionError):
            nhefs.balance_summary(**options)


def test_a_hole_is_shown_and_warned_of(tmp_path):
    data = study("k401")
    with pytest.warns(PymfbWarning, match=r"of inc .* 0.15.*quantiles\(inc, 10\).*'efficient'"):
        design = match(K401, data, estimand="ATT")
    design.save(tmp_path / "a.mfb")
    assert "0.148 after (inc)" in str(design)
    assert str(pymfb.load(tmp_path / "a.mfb")) == str(design)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "0.016 after (inc)" in str(match(K401, data, estimand="ATT", ratio="efficient"))
        match(K401 + " + quantiles(inc, 10)", data, estimand="ATT")


def test_the_ks_distance_is_scipys_and_chance_is_not_warned_of(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = match("~ treat | x1", data[:80], method="cardinality")
    kept = design.matched_data()
    distance = stats.ks_2samp(*(kept.x1[kept.treat == arm] for arm in (0, 1))).statistic
    assert distance > 0.1
    assert f"{distance:.3f} after (x1)" in str(design)


def test_the_compact_table_has_the_estimates_and_notes(nhefs):
    compact = nhefs.summary(alpha=0.1).compact()
    low, high = nhefs.conf_int(0.1).iloc[0]
    assert list(cells(compact)) == ["", "qsmk"]
    assert cells(compact)[""][2] == "90% CI"
    assert cells(compact)["qsmk"][2] == f"[{low:.3f}, {high:.3f}]"
    assert "403 treated" in compact.as_markdown()


@pytest.mark.parametrize("by", [None, "married"])
def test_the_compact_note_gives_the_units_used_and_each_arms_risk(data, by):
    data = data.assign(died=1 * (data["y"] > 2))
    res = mfb("died ~ treat | x1 + x2", data, estimand="ATT", ratio=2, by=by)
    note = " ".join(str(res.summary(labels={"died": "death"}).compact()).split())
    w, arms = res.design.weights, [data["treat"] == 1, data["treat"] == 0]
    assert "the match used {} and {}.".format(*((w[arm] > 0).sum() for arm in arms)) in note
    risks = [np.average(data["died"][arm], weights=w[arm]) for arm in arms]
    said = re.search(r"probability of death is (\S+) in the treated arm and (\S+) in", note)
    assert list(map(float, said.groups())) == pytest.approx(risks, abs=6e-5)


def test_the_compact_note_gives_a_caliper(data):
    res = mfb("y ~ treat | x1", data[:80], method="cardinality", caliper={"x2": 1.5})
    assert "Every pair was within 1.5 in x2." in res.summary().compact().as_csv()


def test_latex_prose_sets_powers_of_ten_but_not_names(data):
    res = mfb("y ~ treat | x1 + x2", data, tol=5e-5, estimand="ATT")
    text = res.methods_text(labels={"x1": "dose--1e-05"}, latex=True)
    assert r"within $5\times 10^{-5}$ sample SDs" in text
    assert "dose-{}-1e-05" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_complete_tables_fit_their_pages(nhefs, tmp_path):
    rng = np.random.default_rng(0)
    wide = {f"immunosuppression{k}": rng.normal(50, 9, 900) for k in range(70)}
    long = match("~ z | .", wide | {"z": np.arange(900) < 300}, tol=0.2)
    everything = ["mean", "sd", "std_diff", "var_ratio", "ks"]
    tables = [
        nhefs.balance_summary("age:sex", terms=True).as_latex(caption="50% & more", label="tab:a"),
        nhefs.summary().compact().as_latex(label="tab:b"),
        long.balance_summary().as_latex(caption="Long", label="tab:c"),
        long.balance_summary(columns=everything).as_latex(caption="Wide", label="tab:d"),
        long.balance_summary().as_latex(),
    ]
    assert r"\allowbreak" not in tables[2]
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + "\n".join(tables) + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    for _ in range(2):
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
    assert done.returncode == 0, done.stdout[-800:]
    assert "Overfull" not in done.stdout
    assert "too large" not in done.stdout
    assert r"\newlabel{tab:d}{{4}" in (tmp_path / "t.aux").read_text()


def test_a_variable_that_one_subgroup_lacks_is_blank_there(data):
    data = data.assign(kids=data.x3.where(data.married == 1), none=np.nan)
    design = match("~ treat | x1 + kids", data, by="married", missing="indicator")
    labels = {"married": "Status", "married[True]": "wed", "married[1]": "wed"}
    text = design.balance_summary("none", labels=labels).as_text()
    assert "Status wed" in text
    assert "\nkids\n  missing (%)" in text
    assert design.plot_balance("none").get_yticklabels()
    assert design.subgroups["0"].plot_distribution("kids").patches[0].get_width() == pytest.approx(
        100
    )
    pyplot.close("all")


def test_variance_ratios_are_not_printed_where_no_variable_has_one(data):
    table = match("~ treat | region + married", data).balance_summary()
    for printed in (str(table), table.as_latex(), table.as_html(), table.as_markdown()):
        assert "ratio" not in printed and "diff" in printed
    assert table.to_frame()["Var ratio after"].isna().all()
    assert "Var ratio after" in table.as_csv()
    assert "ratio" in str(match("~ treat | region + x1", data).balance_summary())


def test_a_variable_that_was_balanced_only_as_a_function_is_said_to_be(data):
    res = mfb("y ~ treat | exp(x1) + poly(x2, 2) + age", data, tol=0.02)
    assert "balanced a function of x1, and not" in res.balance_summary().as_markdown()
    assert "difference in the balanced terms went" in res.methods_text()
    plain = mfb("y ~ treat | x1 + exp(x1) + poly(x2, 2)", data, tol=0.02)
    assert "a function of" not in plain.balance_summary().as_markdown()
    assert "balanced terms" in plain.methods_text()
    assert "balanced terms" not in mfb("y ~ treat | x1 + region", data).methods_text()


def test_a_levels_label_reaches_the_summary(data):
    data["kind"] = np.where(data["x1"] > 0.3, 3, 1 + np.arange(300) % 2)
    labels = {"kind": "Kind", "kind[3]": "Other"}
    assert "before (Kind = Other)" in str(mfb("y ~ treat | C(kind)", data).summary(labels=labels))


def test_means_are_fine_enough_to_show_a_small_difference():
    """A log population with an SD near 1 needs two decimals, and an age needs one."""
    data = pymfb.datasets.simulate(400).eval("age = 40 + 12 * x2").eval("lpop = 3 + 1.3 * x1")
    text = str(mfb("y ~ treat | lpop + age", data).balance_summary())
    treated = data[data["treat"] == 1].mean()
    assert re.search(rf"lpop +{treated['lpop']:.2f} ", text)
    assert re.search(rf"age +{treated['age']:.1f} ", text)


def test_a_constant_shows_no_imbalance():
    data = pymfb.datasets.simulate(500).assign(small=0.004, pi=3.14159, big=1e15)
    table = mfb("y ~ treat | x1", data).balance_summary("small + pi + big")
    rows = table.to_frame().iloc[-3:]
    assert (rows.filter(like="Std diff") == 0).all(axis=None)
    assert rows["Var ratio after"].isna().all()
    assert "0.0040" in str(table) and "*" not in str(table)
