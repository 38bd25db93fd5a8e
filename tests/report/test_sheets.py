"""Medians, flags and labels in a paper's tables, and those tables as frames and workbooks."""

import sys

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.escape import unescape

from pymfb import OptionError, PymfbError, compare, datasets, match, mfb


@pytest.fixture(scope="module")
def res():
    data, rows = datasets.simulate(300), np.arange(300)
    data = data.assign(sex=np.where(rows % 3, "f", "m"), g=rows % 2, h=rows % 3)
    data = data.assign(wide=data.x3 * (1 + 2 * data.treat), gappy=data.x3.mask(rows % 7 == 0))
    return mfb("y ~ treat | x1 + x2 + sex + wide", data, estimand="ATT", ratio=2, tol=0.05)


def test_quartiles_are_those_of_the_units_repeated_by_their_counts(res):
    frame = res.balance_summary("gappy", median=["x1", "gappy"]).to_frame()
    data = res.design.data
    groups = {"Treated before": data[data.treat == 1], "Control before": data[data.treat == 0]}
    groups["Control after"] = data.loc[data.index.repeat(res.design.counts)]
    for column, rows in groups.items():
        for name, row in (("x1", "x1 (median)"), ("gappy", "gappy (median)†")):
            found = frame.loc[[f"{row}: lower quartile", row, f"{row}: upper quartile"], column]
            expected = np.nanquantile(rows[name], [0.25, 0.5, 0.75], method="averaged_inverted_cdf")
            assert found.tolist() == pytest.approx(expected)
    assert frame.loc["x2", "Std diff after"] == pytest.approx(
        res.balance_table().loc["x2", "std_diff_after"], abs=1e-12
    )
    for bad in ("sex", "x3", "x11"):
        with pytest.raises(OptionError, match="no number in the table"):
            res.balance_summary(median=bad)
    with pytest.raises(OptionError, match="Add 'mean'"):
        res.balance_summary(median="x1", columns="ks")


def test_a_factor_of_two_levels_is_one_row(res):
    frame = res.balance_summary("C(h)", labels={"sex[m]": "Male"}).to_frame()
    assert [name for name in frame.index if "sex" in name] == ["sex: Male (%)"]
    assert len([name for name in frame.index if name.startswith("h ")]) == 3
    assert {"sex[f]", "sex[m]"} <= set(res.balance_table().index)
    by_sex = match("~ treat | x1 + sex", res.design.data, by="sex").balance_summary().to_frame()
    assert by_sex.loc[("sex f", "sex (%): f"), "Treated after"] == pytest.approx(100)


def test_an_unequal_variance_is_flagged(res):
    summary = res.balance_summary()
    flagged = [line.split()[0] for line in str(summary).splitlines() if line.endswith("*")]
    assert flagged == ["wide"]
    assert "outside 0.5 to 2 for wide." in summary.as_csv()
    assert "*\n" not in summary.as_csv()
    assert "*" not in str(res.balance_summary(columns="mean"))


def test_every_summary_is_a_frame_of_numbers(res):
    assert res.summary().to_frame().loc["treat", "effect"] == res.params.iloc[0]
    limits = res.summary().compact().to_frame().loc["treat", ["95% CI from", "95% CI to"]]
    assert limits.tolist() == pytest.approx(res.conf_int().iloc[0].tolist(), abs=1e-3)
    assert res.design.summary().to_frame().loc["Estimand", "value"].startswith("ATT")
    bounds = mfb("y ~ treat | x1", res.design.data, by="g").sensitivity([1, 1.125])
    frame = bounds.summary().to_frame()
    assert np.array_equal(frame, bounds.table)
    assert frame.index[-1] == ("g = 1", 1.125)


def test_a_workbook_keeps_numbers_and_text_apart(res, tmp_path):
    def cells(summary):
        summary.to_excel(tmp_path / "t.xlsx")
        sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
        found = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
        assert {cell.data_type for cell in found} <= {"s", "n"}
        return {unescape(c.value) if c.data_type == "s" else round(c.value, 12): c for c in found}

    names = ["=1+1", "#N/A", "007", "a\x07b", "_x0041_", "A very-long-and-hyphenated name"]
    found = cells(compare(dict.fromkeys(names, res)))
    assert {*names, "Effects on y", *res.conf_int().iloc[0].round(12)} <= set(found)
    found = cells(res.balance_summary(labels={"x1": "=SUM(A1)"}))
    assert found["=SUM(A1)"].quotePrefix
    ratio = res.balance_table().loc["wide", "var_ratio_after"]
    assert found[round(ratio, 12)].number_format == '#,##0.00"*"'
    for each in (res, res.design, res.sensitivity([1]), res.robustness("x1"), res.e_value()):
        assert cells(each.summary())


def test_a_workbook_needs_a_name_and_openpyxl(res, tmp_path, monkeypatch):
    with pytest.raises(OptionError, match="must end in"):
        res.summary().to_excel(tmp_path / "t.xls")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(PymfbError, match="pip install openpyxl"):
        res.summary().to_excel(tmp_path / "t.xlsx")


def test_every_plot_takes_labels(res):
    labels = {"y": "Wage", "treat[1]": "Trained", "control": "Others"}
    names = res.plot_weights(labels=labels).get_legend_handles_labels()[1]
    assert [name.partition(":")[0] for name in names] == ["Trained", "Others"]
    assert res.plot_tolerance_path([0.1], labels=labels).get_ylabel() == "Effect on Wage"
    assert res.sensitivity([1, 2]).plot(None, labels=labels).get_ylabel() == "Effect on Wage"
    with pytest.raises(OptionError, match="labels must be a dict"):
        res.plot_weights(labels=["Trained"])
