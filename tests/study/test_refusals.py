"""Bad input gets an error that names the cause and a remedy."""

import io

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, FormulaError, MatchingForBalance, OptionError, datasets, match, mfb

agee = np.arange(300)  # A caller's variables, which must never stand in for a column.
marriedd = income = 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ treat + x1", r"no '\|'"),
        ("y ~ treat | x1 | x2", "3 parts"),
        ("y ~ treat | ", "nothing on one side"),
        ("treat | x1", "0 '~'"),
        ("~ treat | x1", "no outcome"),
        ("y ~ treat | 0", "no covariates"),
        ("y ~ treat | poly(x1, 2", "never closes"),
        ("y ~ treat | x1 +", "cannot be read"),
        ("y ~ treat | x1 x2", "cannot be read"),
        ("y ~ treat | 2 * x1", "cannot be read|no column"),
        ("y ~ treat + married | x1", "one column or one call"),
        ("y - x1 ~ treat | x2", r"inside I\(\)"),
        ("y ~ treat | agee", "no column 'agee'. Did you mean 'age'"),
        ("y ~ treat | poly(agee, 2)", "Did you mean 'age'"),
        ("y ~ treat | I(x1 * agee)", "Did you mean 'age'"),
        ("y ~ treat | I(x1 * marriedd)", "Did you mean 'married'"),
        ("y ~ treat | (. - agee)^2", "Did you mean 'age'"),
        ("y ~ treat | I(x1 * income)", "no column 'income'.*not used in its place"),
        ("y ~ I(log(x2) > 0) | x1", "undefined in"),
        ("y ~ treat | I(region == 1)", "compares a number with text"),
        ("y ~ treat | I(age == '30')", "compares numbers with '30'"),
        ("y ~ treat | I(married & x1)", "true or false values"),
        ("y ~ treat | sqrt(age, x1)", "cannot be computed"),
        ("y ~ treat | . - agee", "Did you mean 'age'"),
        ("y ~ treat | `Age `", "Did you mean 'age'"),
        ("Y ~ treat | x1", "Did you mean 'y'"),
        ("y ~ treet | x1", "Did you mean 'treat'"),
        ("y ~ treat | ploy(x1, 2)", "Did you mean 'poly'"),
        ("y ~ treat | x1^2", r"Write I\(x1\^2\)"),
        ("y ~ treat | x2 + x1**3", r"poly\(x1, 3\)"),
        ("y ~ treat | (x2 + log(age)^2)", r"Write I\(log\(age\)\^2\)"),
        ("y ~ treat | x1 + treat:x2", "treatment 'treat' is also among"),
        ("y ~ treat | x1 + y", "outcome 'y' is also among"),
        ("treat ~ treat | x1", "outcome 'treat' is also among"),
        ("y ~ treat | poly(married, 2)", "more than 2 distinct values, and the data has 2"),
        ("y ~ treat | poly(x1, 1000000)", "degree from 1 to 200"),
        ("y ~ treat | poly(x1, x2)", "one variable and a whole degree"),
        ("y ~ treat | poly(log(married), 1)", "infinite"),
        ("y ~ treat | I(x1 > 0 & x2 > 0)", "each comparison in brackets"),
        ("y ~ treat | I(x1.mean())", "one value for each row"),
        ("y ~ treat | C(region, levels=['west'])", "leave out"),
        ("y ~ treat | poly(x1, 20):poly(x2, 20):poly(x3, 20)", "limit is 5,000"),
        ("treat ~ x1 + x2", r"mfb\('y ~ treat \| x1 \+ x2'\)"),
        ("y ~ treat + x1", r"write 'y ~ treat \| x1'"),
        ("y ~ treat | i.region##c.age x1", r"Write 'C\(region\)\*age \+ x1'"),
        ("y ~ treat | c.age##c.age", r"Write 'poly\(age, 2\)'"),
        ("y ~ treat | age#married", "Write 'age:married'"),
        ("y ~ treat | L2.age", r"I\(age.groupby\(unit\).shift\(2\)\)"),
        ("y ~ treat | lag(age)", r"formulaic'\. Sort the rows"),
        ("y ~ treat | I(age %% 2)", r"R's spelling. Write \(a % b\)"),
        ("y ~ treat | I(age > 30 && married)", "'&&' is R's spelling"),
        ("y ~ treat | cut(age, quantile(age))", r"quantiles\(x, 4\)"),
        ("y ~ treat | quantiles(region, 2)", "write its name alone"),
        ("y ~ treat | poly(region, 2)", "write its name alone"),
        ("y ~ treat | logit(age)", r"formulaic'\. Define it"),
        ("y ~ treat | i(region)", r"write C\(x\)"),
        ("y ~ treat | region^married", "join them with ':'"),
        ("y ~ treat | I(T * x1)", "no column 'T'"),
        ("y ~ treat | I(region * 2)", "arithmetic on text"),
        ("y ~ treat | relevel(region, ref='east')", "not among its levels"),
        ("y ~ treat | .^12", "crosses so many terms"),
    ],
)
def test_formulas(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        mfb(formula, data)


def one_odd(value):
    return lambda d: d["x1"].astype(object).mask(d.index == 5, value)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("x1", lambda d: [f"{1000 * a:,}" for a in d["age"]], "numbers stored as text"),
        ("x1", lambda d: [f"{a},5" for a in d["age"]], "pandas.to_numeric"),
        ("x1", lambda d: [f"${a}" for a in d["married"]], r"such as '\$0'"),
        ("x1", lambda d: [f"{a}%" for a in d["age"]], "numbers stored as text"),
        ("x1", lambda d: pd.Categorical([f"{x:.3f}" for x in d["x1"]]), "numbers stored as text"),
        ("x1", lambda d: [f"{a} yrs" for a in d["age"]], "without the unit"),
        ("x1", one_odd("."), r"mixed with '\.'"),
        ("x1", one_odd("n/a"), "mixed with 'n/a'"),
        ("x1", lambda d: [f"2020-01-{a % 9 + 1:02}" for a in d["age"]], "pandas.to_datetime"),
        ("x1", lambda d: [f"id{k}" for k in d.index], "id or free text"),
        ("x1", one_odd(np.inf), "infinite or undefined in 1 of"),
        ("x1", lambda d: np.nan, "no values at all"),
        ("x1", lambda d: d["x1"] + 1j, "complex"),
        ("x1", lambda d: [[k] for k in d.index], "lists"),
        ("x1", lambda d: d["x1"].where(d["treat"] == 0), "Every treated unit has a missing value"),
        ("treat", lambda d: 1, "must have two values, and has 1"),
        ("treat", lambda d: d["age"] % 3, "has 3: '0', '1', '2'"),
        ("treat", lambda d: d["treat"] + 1, "values '1', '2'.*treated="),
        ("treat", lambda d: d["treat"].map({0: "A", 1: "B"}), "values 'A', 'B'"),
        ("treat", lambda d: d.index == 0, "treated arm of 'treat' has only one unit"),
        ("y", lambda d: d["region"], "outcome 'y' is text"),
        ("y", one_odd("."), "numbers stored as text"),
        ("y", one_odd(-np.inf), "y is infinite"),
    ],
)
def test_columns(data, column, values, message):
    with pytest.raises(DataError, match=message):
        mfb("y ~ treat | x1 + x2", data.assign(**{column: values(data)}))


def test_other_faults_of_the_data(data):
    for frame, formula, options, message in [
        (data, "log(married)", {}, r"log\(married\) is infinite"),
        (data, "x1", {"treated": 2}, "treated=2 is not a value"),
        (data.assign(x1=data["x1"].shift()), "x1", {"missing": "raise"}, "1 in x1"),
        (data.reset_index(), ".", {}, "'index', which numbers the rows"),
        (data.rename(columns={"x2": "x1"}), "x1", {}, "several columns called 'x1'"),
        (data.assign(x1=one_odd(".")), "I(x1 > 0)", {}, "numbers stored as text"),
        (data.assign(key=7 * data.index + 9), ".", {}, "'key', which numbers the rows"),
        (pd.DataFrame({"y;treat;x1": ["1;0;2"]}), "x1", {}, "sep="),
        (data[:0], "x1", {}, "no rows"),
        ("data.csv", "x1", {}, "Read a file first"),
        ({"y": [1], "treat": [0, 1]}, "x1", {}, "one length"),
    ]:
        with pytest.raises(DataError, match=message):
            mfb(f"y ~ treat | {formula}", frame, **options)


def test_an_interaction_of_ids_is_refused_before_it_is_built():
    data = datasets.simulate(60_000).assign(a=np.arange(60_000) % 4000, b=np.arange(60_000) % 3989)
    with pytest.raises(FormulaError, match="15,956,000 columns"):
        match("~ treat | C(a):C(b)", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimant": "ATT"}, "Did you mean 'estimand'"),
        ({"estimand": "attt"}, "Did you mean 'ATT'. Choose from 'ATE', 'ATT', 'ATC'"),
        ({"focal": 1}, "treated="),
        ({"slope": 1}, r"here\. Choose from"),
        ({"cov_type": "cluster", "cov_kwds": {"use_correction": False}}, "one entry"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "age"}, "groups": "age"}, "Pass one"),
        ({"scale": "sd"}, "'sample', 'pooled'"),
        ({"solver": "gurobi"}, "'auto', 'highs', 'cbc'"),
        ({"cov_type": "HAC"}, "'HC3', 'HC0'"),
        ({"tol": {"x2": 0.1}}, "no term or basis column.*'x1'"),
        ({"tol": -0.1}, "at least 0"),
        ({"tol": np.nan}, "at least 0"),
        ({"tol": {"x1": np.nan}}, "at least 0"),
        ({"tol": "0.1"}, "'auto', 'tune', a number"),
        ({"tol": "tune", "scale": "raw"}, "another scale"),
        ({"ratio": 0}, "at least 1"),
        ({"ratio": 1.5}, "whole number"),
        ({"replace": "no"}, "True or False"),
        ({"time_limit": 0}, "positive"),
        ({"seed": -1}, "at least 0"),
        ({"groups": "region", "cov_type": "HC3"}, "Leave one of them out"),
        ({"cov_type": "cluster"}, "needs groups="),
        ({"target": "sample", "estimand": "ATT"}, "does not apply"),
        ({"ratio": "efficient", "replace": False}, "does not apply"),
        ({"method": "cardinality", "estimand": "ATT"}, "matched sample"),
        ({"method": "cardinality", "ratio": "max"}, "whole number"),
        ({"method": "cardinality", "replace": True}, "never uses a unit twice"),
        ({"method": "profile", "ratio": 2}, "no matched sets"),
        ({"method": "profile", "fine": "region"}, "put it in the formula"),
        ({"method": "profile", "estimand": "ATT", "target": {"x1": 0}}, "target= sets it"),
    ],
)
def test_options(data, options, message):
    with pytest.raises(OptionError, match=message):
        mfb("y ~ treat | x1", data, **options)


def test_a_design_and_its_outcomes(data):
    with pytest.raises(FormulaError, match="never reads an outcome"):
        match("y ~ treat | x1", data)
    with pytest.raises(OptionError, match="design.estimate"):
        match("~ treat | x1", data, adjust=True)
    with pytest.raises(FormulaError, match="outcome 'y' is also among"):
        match("~ treat | .", data, tol=0.3).estimate("y")
    with pytest.raises(FormulaError, match="outcome 'y' is also among"):
        match("~ treat | .", data, tol=0.3).estimate(data["y"])
    with pytest.raises(OptionError, match="design.estimate"):
        MatchingForBalance.from_formula("y ~ treat | x1", data, adjust=True).match()

    design = match("~ treat | x1", data, method="cardinality")
    with pytest.raises(DataError, match="missing for"):
        design.estimate(np.ma.masked_greater(data["y"].to_numpy(), 2))
    unused = data["y"].where(design.weights > 0)
    assert design.estimate(unused).params.equals(design.estimate("y").params)
    with pytest.raises(DataError, match="missing for 1 matched units"):
        design.estimate(data["y"].mask(data.index == design.weights.idxmax()))
    with pytest.raises(DataError, match="one value for each of the 300"):
        design.estimate(np.ones(7))


def test_arrays_that_do_not_line_up(data):
    with pytest.raises(DataError, match="different indexes"):
        MatchingForBalance(data["y"][::-1], data["treat"], data[["x1"]])
    with pytest.raises(DataError, match="different numbers of rows"):
        MatchingForBalance(data["y"], data["treat"], np.ones((5, 2)))
    with pytest.raises(DataError, match="'treat' appears more than once"):
        MatchingForBalance(data["y"], data["treat"], data[["x1", "treat"]])


def test_a_mark_for_missing_among_an_outcomes_numbers_gets_the_remedy_that_works(data):
    text = data.assign(y=data["y"].mask(data.index < 9)).to_csv(na_rep=".")
    with pytest.raises(DataError, match=r"mixed with '\.'.*na_values=\['\.'\]") as error:
        mfb("y ~ treat | x1", pd.read_csv(io.StringIO(text)))
    assert "C(y)" not in str(error.value)
    assert mfb("y ~ treat | x1", pd.read_csv(io.StringIO(text), na_values=["."])).nobs == 291
