"""The rows used depend on what a user's function does with gaps, and not on how it is written."""

import functools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymfb import DataError, PymfbWarning, match

N = 60
ROWS = np.arange(N)
GAP = ROWS % 5 == 2


@pytest.fixture
def data():
    frame = pd.DataFrame({"x": ROWS % 7 / 2, "s": np.array(["a", "b", "c"])[ROWS % 3]})
    frame["day"] = pd.Timestamp("2020-01-25") + pd.to_timedelta(ROWS % 11, "D")
    frame.loc[GAP, :] = np.nan
    return frame.assign(t=ROWS % 2, z=np.cos(ROWS), g=ROWS % 4).set_axis(ROWS[::-1] * 2)


def column(f, data, term="f(x)"):
    return match(f"~ t | {term}", data, tol=np.inf, ratio=1, estimand="ATT").basis.iloc[:, 0]


def assert_same(found, wanted):
    assert found.index.equals(wanted.index)
    assert found.to_numpy() == pytest.approx(wanted.to_numpy(dtype=float))


def zero(x):
    return x.fillna(0)


def assigned(x):
    out = pd.Series(0, x.index)
    out[x > 1] = 1
    return out


def checked(x):
    assert x.notna().any()
    return x.to_numpy() > 1


class Callable:
    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        return self.function(x)


WRAPPERS = {
    "itself": lambda f: f,
    "partial": functools.partial,
    "callable": Callable,
    "method": lambda f: Callable(f).__call__,
    "named as NumPy's": lambda f: functools.wraps(np.nan_to_num)(lambda x: f(x)),
}
FILLING = {
    "helper": lambda x: np.log1p(zero(x)),
    "then compared": lambda x: (zero(x) > 1).astype(int),
    "then isin": lambda x: zero(x).isin([1, 2]),
    "after comparing": lambda x: (x > 1).fillna(False),
    "after log": lambda x: np.log1p(x).fillna(0),
    "median": lambda x: x.fillna(x.median()),
    "flag": lambda x: x.isna(),
    "pandas' flag": lambda x: pd.isna(x),
    "isnan": lambda x: np.where(np.isnan(x), 0, x),
    "array": lambda x: np.where(np.isnan(np.asarray(x)), 0, x.to_numpy()),
    "nan_to_num": lambda x: np.nan_to_num(x) > 1,
    "guarded": lambda x: np.where(pd.isna(x), 0, np.where(x > 1, 1, 0)),
    "replace": lambda x: x.replace(np.nan, 0),
    "apply": lambda x: x.apply(lambda v: 0 if pd.isna(v) else int(v > 1)),
    "loop": lambda x: [0 if math.isnan(v) else v for v in x],
    "vectorize": np.vectorize(lambda v: 0.0 if v != v else float(v > 1)),
}
HIDING = {
    "where": lambda x: np.where(x > 1, 1, 0),
    "astype": lambda x: (x > 1).astype(int),
    "unequal": lambda x: x != 1,
    "to_numpy": lambda x: x.to_numpy() > 1,
    "asarray": lambda x: np.asarray(x, dtype=float) < 1,
    "isin": lambda x: x.isin([1, 2]),
    "np.isin": lambda x: np.isin(x, [1, 2]),
    "between": lambda x: x.between(1, 2),
    "band": lambda x: (x > 1) & ~(x > 2),
    "select": lambda x: np.select([x < 1, x >= 1], [1, 2]),
    "select on arrays": lambda x: np.select([x.values < 1, 2 * x.to_numpy() >= 2], [1, 2]),
    "digitize": lambda x: np.digitize(x, [1, 2]),
    "method where": lambda x: x.where(x > 1, 0),
    "frame": lambda x: pd.DataFrame({"x": x}).eval("x > 1"),
    "assigned": assigned,
    "checked": checked,
    "fills elsewhere": lambda x: x > zero(x).max() / 2,
    "centred": lambda x: (x > 1) - (x > 1).mean(),
    "cast": lambda x: x.to_numpy().astype(int),
    "raises": lambda x: x.astype(int),
    "spoils all": stats.zscore,
    "apply": lambda x: x.apply(lambda v: 0 if v < 1 else 2 if v > 2 else 1),
    "lookup": lambda x: x.map(lambda v: {1: 5}.get(v, 0)),
    "max": lambda x: [max(1, v) for v in x],
    "vectorize": np.vectorize(lambda v: int(2 * v > 1)),
}


@pytest.mark.parametrize("kind", FILLING)
@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_function_that_fills_gaps_keeps_their_rows(data, kind, dtype):
    with pytest.warns(PymfbWarning, match=r"f\(x\) was given a value in 12 of 60 rows"):
        found = column(FILLING[kind], data.astype({"x": dtype}))
    with np.errstate(invalid="ignore"):
        assert_same(found, pd.Series(FILLING[kind](data["x"]), data.index))


@pytest.mark.parametrize("kind", HIDING)
@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_function_that_overlooks_gaps_leaves_them_missing(data, kind, dtype):
    with pytest.warns(PymfbWarning, match="We dropped 12 of 60 rows"):
        found = column(HIDING[kind], data.astype({"x": dtype}))
    assert_same(found, pd.Series(HIDING[kind](data["x"].dropna()), data.index[~GAP]))


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("term", ["f(x)", "x.pipe(f)", "I(x.groupby(g).transform(f))"])
def test_the_kind_of_callable_makes_no_difference(data, wrapper, term):
    wrap = WRAPPERS[wrapper]
    assert_same(column(wrap(FILLING["helper"]), data, term), np.log1p(zero(data["x"])))
    for hiding in (HIDING["astype"], lambda x: (2 * x).astype(int) > 2):
        assert_same(column(wrap(hiding), data, term), data["x"].dropna() > 1)


@pytest.mark.parametrize("term", ["x.apply(f)", "x.map(f)", "I([f(v) for v in x])"])
def test_functions_of_single_values(data, term):
    filling = functools.partial(lambda v, fill: fill if np.isnan(v) else v, fill=0)
    assert_same(column(filling, data, term), zero(data["x"]))
    assert_same(column(Callable(lambda v: int(v > 1)), data, term), data["x"].dropna() > 1)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_and_categories(data, dtype):
    data = data.astype({"s": dtype})
    is_a = pd.Series(ROWS % 3 == 0, data.index)
    for f in (
        lambda s: s == "a",
        lambda s: s.isin(["a"]),
        lambda s: np.where(s != "a", 0, 1),
        lambda s: s.str.startswith("a").astype(bool),
        lambda s: s.astype(str) == "a",
        lambda s: s.astype("category").cat.codes == 0,
        lambda s: [v == "a" for v in s],
        lambda s: pd.get_dummies(s)["a"],
    ):
        assert_same(column(f, data, "f(s)"), is_a[~GAP])
    assert_same(column(lambda s: s.fillna("b") == "a", data, "f(s)"), is_a & ~GAP)
    assert_same(column(lambda s: pd.isna(s), data, "f(s)"), data["s"].isna())


def test_blank_text_is_a_gap(data):
    found = column(lambda s: s.str.len(), data.fillna({"s": " "}), "f(s)")
    assert_same(found, data["s"].dropna().str.len())


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_a_function_may_give_several_columns(data, table):
    assert_same(column(lambda x: table({"a": zero(x), "b": x.isna()}), data), zero(data["x"]))
    assert_same(column(lambda x: table({"a": x > 1, "b": zero(x)}), data), data["x"].dropna() > 1)


def test_codes_and_dates(data):
    data = data.astype({"s": "category"})
    found = column(lambda s: s.cat.add_categories("?").fillna("?"), data, "f(s)")
    assert_same(found, data["s"] == "a")
    for f in (lambda s: s.cat.codes, lambda s: pd.factorize(s, sort=True)[0]):
        assert_same(column(f, data, "f(s)"), data["s"].dropna().cat.codes)
    for f in (lambda day: day > "2020-01-30", lambda day: day.dt.is_month_end):
        assert_same(column(f, data, "f(day)"), f(data["day"].dropna()))


def test_each_argument_is_judged_apart(data):
    data["z"] = data["z"].mask(ROWS % 9 == 0)
    found = column(lambda x, z: zero(x) + (z.to_numpy() > 0), data, "f(x, z)")
    assert_same(found, (zero(data["x"]) + (data["z"] > 0))[data["z"].notna()])


@pytest.mark.parametrize("body", ["x.shift()", "x.diff()", "x.shift() > 1", "(x > 1) & (z > 0)"])
def test_a_function_gives_what_its_body_gives_in_the_formula(data, body):
    f = eval(f"lambda x, z: {body}")
    assert_same(column(f, data, "f(x, z)"), column(None, data, f"I({body})"))


def test_rows_that_a_function_loses_are_reported(data):
    with pytest.warns(PymfbWarning, match=r"f\(g\) had no value in 15 of 60 rows"):
        column(lambda g: g.where(g > 0), data, "f(g)")
    with pytest.warns(PymfbWarning, match=r"f\(x\) was treated as missing in 12 of 60 rows"):
        column(HIDING["isin"], data)
    with pytest.raises(DataError, match="undefined"):
        column(lambda x: np.sqrt(zero(x) - 1), data)
    with warnings.catch_warnings():
        warnings.simplefilter("error", PymfbWarning)
        column(zero, data, "f(z)")


def test_a_function_that_fills_in_place_changes_nothing_else(data):
    def meddle(x):
        x[x.isna()] = 0
        return x

    before = data.copy()
    assert_same(column(meddle, data), zero(data["x"]))
    assert data.equals(before)
