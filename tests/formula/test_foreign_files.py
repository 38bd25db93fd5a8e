"""Columns from SAS and Stata, every documented spelling, limits on size, and the user's arrays."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pandas.io.stata import StataMissingValue

from pymfb import FormulaError, datasets, match, mfb
from pymfb._formula import ownership
from tests.studies import ROOT


def same_fit(formula, found, wanted, **options):
    one, other = (mfb(formula, each, **options) for each in (found, wanted))
    assert one.params.tolist() == pytest.approx(other.params.tolist(), rel=1e-12)
    assert one.design.basis.columns.tolist() == other.design.basis.columns.tolist()
    assert [each.finding for each in one.cautions] == [each.finding for each in other.cautions]


def test_the_zeros_of_a_transport_file_are_zeros(data):
    data = data.drop(columns="region").assign(w=data["age"] % 3, pay=data["y"].clip(0)) * 1.0
    read = data.replace(0, 16.0**-65)
    same_fit("I(pay > 0) ~ treat | x1 + C(married)", read, data, sampling_weights="w")
    same_fit("Surv(pay + 1, married) ~ treat | x1", read.astype("Float64"), data, fine="w")
    with pytest.raises(ValueError, match="infinite or undefined"):
        mfb("y ~ treat | log(pay)", read)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("kind", [object, "category"])
def test_bytes_are_the_text_that_they_hold(data, encoding, kind):
    data = data.assign(arm=data["treat"].map({0: "Placebo", 1: "Médicament"}))
    data.loc[:5, "region"] = " "
    read = data.assign(**{c: data[c].str.encode(encoding).astype(kind) for c in ("arm", "region")})
    same_fit("y ~ arm | x1 + region", read, data, treated="Médicament")
    same_fit("y ~ arm | x1 + I(region == 'west')", read, data, control=b"Placebo", by="region")


def test_a_formula_written_for_bytes_still_works(data):
    read = data.assign(region=data["region"].str.encode("ascii"))
    wanted = mfb("y ~ treat | I(region == 'west')", data).params
    for term in ("region == b'west'", "region.str.decode('ascii') == 'west'"):
        assert mfb(f"y ~ treat | I({term})", read).params.equals(wanted)


def test_statas_missing_values_are_missing(data):
    gaps = data.index < 20
    read = data.assign(age=data["age"].astype(object).mask(gaps, StataMissingValue(102)))
    same_fit("y ~ treat | x1 + age", read, data.assign(age=data["age"].mask(gaps)))


def test_pmin_can_pass_over_gaps(data):
    data = data.assign(a=data["x1"].mask(data.index < 50), b=data["x2"].mask(data.index % 7 == 0))
    for keep in (True, False):
        basis = match(f"~ treat | pmin(a, b, na.rm={keep})", data).basis
        assert basis.iloc[:, 0].equals(data[["a", "b"]].min(axis=1, skipna=keep).dropna())


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_chain_of_methods_needs_no_brackets_around_it(data, engine):
    data = data.assign(id=data.index % 30, day=pd.date_range("2020-01-01", periods=300, freq="W"))
    wanted = {
        "x1.groupby(id).shift(1)": data["x1"].groupby(data["id"]).shift(1),
        "x1.groupby(id).diff().abs():x2": data["x1"].groupby(data["id"]).diff().abs() * data["x2"],
        "day.dt.month": data["day"].dt.month,
    }
    for frame in (data, data.set_index("id", append=True)):
        for term, values in wanted.items():
            basis = match(f"~ treat | {term}", frame, engine=engine).basis
            assert basis[term].tolist() == pytest.approx(values.dropna().tolist())


def test_each_term_in_the_table_of_formulas_runs(data):
    page = (ROOT / "docs" / "data.md").read_text("utf-8")
    rows = page.partition("| You write")[2].partition("\n\n")[0].splitlines()
    spelt = [term for row in rows[2:] for term in re.findall(r"`([^`]+)`", row.split(" | ")[0])]
    data = data.assign(x=data["x1"], a=data["x2"], b=data["x3"], c=data["age"], cost=data["x1"])
    data = data.assign(id=data.index % 30, year=data.index % 3, flag=data["married"] == 1)
    data["day"] = pd.date_range("2020-01-01", periods=300, freq="W")
    terms = [term for term in spelt if re.search("[(:*]", term) and not term.endswith("::")]
    terms = [t for t in terms if not re.search(r"^\d|my_function|degree|learned|flexible|x\^2$", t)]
    assert len(terms) > 15
    for term in terms:
        assert match(f"~ treat | {term}", data, tol=1, ratio="efficient").status, term


@pytest.mark.parametrize(
    ("term", "engine"),
    [
        ("cut(x1, 10**9)", "formulaic"),
        ("bs(x1, degree=10**6)", "formulaic"),
        ("bs(x1, None, None, 10**6)", "formulaic"),
        ("cr(x1, knots=np.linspace(-1, 1, 9000))", "formulaic"),
        ("ns(x1, knots=np.linspace(-1, 1, 9000))", "formulaic"),
        ("bs(x1, df=10**6)", "patsy"),
        ("cc(x1, 10**6)", "patsy"),
        ("te(cr(x1, 90), cr(x2, 90))", "patsy"),
    ],
)
def test_a_transform_meets_its_limit_before_it_takes_memory(term, engine):
    data = datasets.simulate(10_000)
    tracemalloc.start()
    with pytest.raises(FormulaError, match="limits are|at most"):
        match(f"~ treat | {term}", data, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize(
    ("terms", "censoring"),
    [("x1", "C(site)"), ("flexible(C(site))", None), ("learned(C(site))", None)],
)
def test_a_factor_too_large_to_write_out_is_refused(terms, censoring):
    data = datasets.simulate(40_000).assign(site=np.arange(40_000) % 2000)
    with pytest.raises(FormulaError, match="2,000 levels of 'C\\(site\\)'"):
        mfb(f"Surv(exp(y), x3 > 0) ~ treat | {terms}", data, censoring=censoring)


@pytest.mark.parametrize("always_copied", [0, 10**6])
@pytest.mark.parametrize("form", ["columns", "matrix"])
def test_a_result_does_not_change_when_the_users_arrays_do(form, always_copied, monkeypatch):
    monkeypatch.setattr(ownership, "_ALWAYS_COPIED", always_copied)
    source, labels = datasets.simulate(200).astype(float), np.arange(200) * 3
    matrix = source.to_numpy(copy=True)
    arrays = {name: source[name].to_numpy(copy=True) for name in source}
    given = {"columns": arrays, "matrix": matrix}[form]
    index = pd.Index(labels, copy=False)
    res = mfb("y ~ treat | x1", pd.DataFrame(given, index, source.columns, copy=False))
    for array in [matrix, labels, *arrays.values()]:
        array[:] = 0
    assert res.design.data.equals(source.set_axis(np.arange(200) * 3))


def test_a_large_frame_that_shares_no_memory_is_not_copied(monkeypatch):
    monkeypatch.setattr(ownership, "_ALWAYS_COPIED", 0)
    data = pd.DataFrame({"x": np.arange(9.0), "y": np.ones(9)}).assign(k=np.arange(9))
    copy = ownership.snapshot(data)
    assert all(np.shares_memory(copy[name].to_numpy(), data[name].to_numpy()) for name in data)
    data.loc[0, "x"] = -1
    assert copy.loc[0, "x"] == 0
