"""An expression gives what pandas gives on the user's own column."""

import datetime as dt
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, PymfbWarning, match, mfb
from tests import slow
from tests.r import need, rscript

N = 120
ANY_MATCH = {"tol": np.inf, "ratio": 1, "estimand": "ATT"}
START = pd.Timestamp("2020-02-28")
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)


def hours(rng):
    return pd.Series(pd.to_timedelta(rng.integers(0, 96, N), unit="h"))


def grades(rng):
    return pd.Series(rng.choice(GRADES.categories, N), dtype=object)


# For each kind of column: ways to make it, steps that keep its kind, and steps that end it.
KINDS = {
    "float": (
        [
            lambda r, t=t: pd.Series(r.integers(20, 41, N) / 10).astype(t)
            for t in ("float64", "float32", "Float32", "Float64", "double[pyarrow]")
        ],
        ["({} * 10 / 10)", "{}.fillna(3.3)", "{}.shift(1)", "{}.clip(2.5)", "{}.ffill()"],
        ["{}", "{} >= 3.3", "{}.isna()", "{}.between(2.2, 3.3)", "{}.rank()", "np.sqrt({})"],
    ),
    "integer": (
        [
            lambda r, t=t: pd.Series(r.integers(1, 7, N)).astype(t)
            for t in ("int8", "uint8", "int64", "Int8", "int16[pyarrow]")
        ],
        ["({} + 1)", "{}.fillna(2)", "{}.groupby(g).shift(1)", "{}.abs()"],
        ["{} // 2", "{} == 3", "{}.isin([2, 3])", "{}.groupby(g).transform('mean')", "{}.notna()"],
    ),
    "date": (
        [
            lambda r: START + hours(r),
            lambda r: (START + hours(r)).dt.as_unit("s"),
            lambda r: START.tz_localize("America/Los_Angeles") + hours(r),
            lambda r: (START.tz_localize("Asia/Tokyo") + hours(r)).convert_dtypes(
                dtype_backend="pyarrow"
            ),
        ],
        ["{}.dt.floor('D')", "({} + pd.Timedelta(hours=5))", "{}.bfill()"],
        ["{}", "{} >= '2020-03-01'", "{}.dt.hour", "{}.dt.is_month_end", "{}.dt.day_name()"],
    ),
    "duration": (
        [hours],
        ["({} * 2)", "{}.fillna(pd.Timedelta(0))"],
        ["{}", "{}.dt.days", "{} > pd.Timedelta(days=2)", "{} / pd.Timedelta(hours=1)"],
    ),
    "period": (
        [lambda r: (START + 40 * hours(r)).dt.to_period("M")],
        ["({} + 1)"],
        ["{}", "{} > '2020-05'", "{}.dt.month", "{}.dt.quarter == 2"],
    ),
    "text": (
        [lambda r, t=t: grades(r).astype(t) for t in (object, "string", "string[pyarrow]")],
        ["{}.fillna('none')", "{}.str.lower()", "({} + '!')", "{}.replace('mid', 'low')"],
        ["{}", "{} > 'j'", "{}.str.len()", "{}.str.startswith('l')", "{}.str[0]"],
    ),
    "ordered": (
        [lambda r: grades(r).astype(GRADES)],
        ["{}.fillna('mid')", "{}.shift(-1)"],
        ["{}", "{} >= 'mid'", "{}.cat.codes", "{}.isin(['low'])", "{}.astype(str)"],
    ),
    "truth": (
        [lambda r: pd.Series(r.random(N) < 0.5).astype("boolean")],
        ["(~{})", "{}.fillna(False)"],
        ["{}", "{} | (x > 0)", "{} & (x > 0)", "{} * x"],
    ),
}


def frame(rng):
    data = pd.DataFrame({"x": rng.normal(size=N), "g": rng.integers(5, size=N)})
    return data.assign(t=np.arange(N) % 2, y=rng.normal(size=N))


def column_of(terms, data, **options):
    return match(f"~ t | {terms}", data, **ANY_MATCH, **options).basis


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", slow.first(1, range(3)))
def test_any_expression_equals_the_column_computed_beforehand(kind, seed):
    rng, (makers, steps, ends) = np.random.default_rng(seed), KINDS[kind]
    for _ in range(15):
        data = frame(rng).assign(v=makers[rng.integers(len(makers))](rng))
        if rng.random() < 0.7:
            data["v"] = data["v"].where(rng.random(N) > 0.15)
        data["x"] = data["x"].where(data.index > 3) if kind != "truth" else data["x"]
        data.index = [data.index, rng.permutation(N), data.index // 2][rng.integers(3)]
        inner = "v"
        for step in rng.choice(steps, rng.integers(3)):
            inner = step.format(inner)
        end = rng.choice(ends)
        names = {"np": np, "pd": pd, **data}
        before = eval(end.format(inner), names)
        if not any(word in end for word in ("isna", "notna", "groupby", "|", "&")):
            before = before.astype(object) if before.dtype.kind == "b" else before
            before = before.where(eval(inner, names).notna())  # A gap is never counted as False.
        options = {"missing": rng.choice(["drop", "indicator"])}
        options["engine"] = rng.choice(["formulaic", "patsy"])
        ours = column_of(f"x + I({end.format(inner)})", data, **options)
        theirs = column_of("x + before", data.assign(before=before), **options)
        assert ours.index.equals(theirs.index), (inner, end)
        assert ours.to_numpy() == pytest.approx(theirs.to_numpy()), (inner, end)


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    data = frame(rng).assign(
        k=rng.integers(100, 127, N).astype("int8"), z=grades(rng).astype(GRADES)
    )
    data["day"] = START + pd.to_timedelta(data["g"], unit="D")
    return data.assign(gappy=data["x"].where(data.index % 7 > 0), region=list("NSEW") * 30)


def hide(x):
    return np.where(x > 0, 1.0, 0.0)


def impute(x):
    return x.fillna(0)


def cube(x):
    return x**11 / 2


DAYS = 18320  # of START
WANTED = {
    "I(k * k)": lambda d: d.k.astype(float) ** 2,
    "I(k ^ 11)": lambda d: d.k.astype(float) ** 11,
    "np.power(k, 11)": lambda d: d.k.astype(float) ** 11,
    "cube(k)": lambda d: d.k.astype(float) ** 11 / 2,
    "log(k)": lambda d: np.log(d.k.astype(float)),
    "I(z.cat.codes * 100)": lambda d: d.z.cat.codes.astype(int) * 100,
    "np.exp(x > 0)": lambda d: np.exp(1.0 * (d.x > 0)),
    "I(day - 18000)": lambda d: DAYS + d.g - 18000,
    "I(day == 18321)": lambda d: d.g == 1,
    "I(day / 365 + day.dt.day)": lambda d: (DAYS + d.g) / 365 + d.day.dt.day,
    "center(day)": lambda d: d.g - d.g.mean(),
    "I(day - day.min() > 1)": lambda d: d.g > 1,
    "day.isin(['2020-02-29'])": lambda d: d.g == 1,
    "log(C(k))": lambda d: np.log(d.k.astype(float)),
    "hide(gappy)": lambda d: (d.gappy > 0)[d.gappy.notna()],
    "I([v > 0 for v in gappy])": lambda d: d.gappy.dropna() > 0,
    "np.select([gappy > 0, g > 1], [1, 1])": lambda d: ((d.gappy > 0) | (d.g > 1))[d.gappy.notna()],
    "I((day - day.min()) // 3)": lambda d: d.g // 3,
    "impute(gappy)": lambda d: d.gappy.fillna(0),
    "np.where(gappy > 0, 1, 2)": lambda d: (2 - (d.gappy > 0))[d.gappy.notna()],
    "gappy.where(gappy > 0, 0)": lambda d: d.gappy.dropna().clip(0),
    "I((gappy > 0).astype(int))": lambda d: d.gappy.dropna() > 0,
    "I(gappy.isna() | (gappy > 0))": lambda d: ~(d.gappy <= 0),
    "ifelse(is.na(gappy), 0, gappy > 0)": lambda d: d.gappy > 0,
    "ifelse(x > 0, log(x), 0)": lambda d: np.log(d.x.where(d.x > 0, 1)),
    "I(x.sort_values().cumsum())": lambda d: d.x.sort_values().cumsum().sort_index(),
    "I(x > 0 and not g > 1)": lambda d: (d.x > 0) & (d.g <= 1),
    "I(region in ['N', 'S'])": lambda d: d.index % 4 < 2,
    "region %in% c('N', 'S')": lambda d: d.index % 4 < 2,
    "I(!(g %in% c(1, 2)) & !is.na(gappy))": lambda d: ~d.g.isin([1, 2]) & d.gappy.notna(),
    "I(!g %in% c(1, 2) & (x > 0))": lambda d: ~d.g.isin([1, 2]) & (d.x > 0),
    "g %in% 1:2": lambda d: d.g.isin([1, 2]),
    "I(g %in% c(2:1, 7))": lambda d: d.g.isin([1, 2, 7]),
    "I(g.map({0:5, 1:7, 2:1}).fillna(0) + x.iloc[0:2].sum())": lambda d: (
        d.g.map({0: 5, 1: 7, 2: 1}).fillna(0) + d.x.iloc[:2].sum()
    ),
    "as.numeric(z)": lambda d: d.z.cat.codes + 1,
    "as.numeric(region == 'N')": lambda d: d.region == "N",
    "pmin(x, 0, g)": lambda d: d.x.clip(upper=0),
    "pmax(gappy, 0)": lambda d: d.gappy.dropna().clip(0),
    "floor(x)": lambda d: np.floor(d.x),
    "round(x, digits = 1)": lambda d: d.x.round(1),
    "ifelse(x > 0, T, F)": lambda d: d.x > 0,
    "cut(g, c(0, 2, Inf), labels = F)": lambda d: 1 + (d.g[d.g > 0] > 2),
}


@pytest.mark.parametrize("term", WANTED)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_known_values(study, term, engine):
    found = column_of(term, study, engine=engine).iloc[:, 0].to_numpy()
    assert found == pytest.approx(np.asarray(WANTED[term](study), dtype=float), rel=1e-9)


@pytest.mark.parametrize(
    "store",
    [
        lambda day: day.dt.date,
        lambda day: day.dt.to_period("D"),
        lambda day: day.dt.tz_localize("Pacific/Auckland"),
        lambda day: day.dt.date.astype("date32[pyarrow]"),
    ],
)
def test_dates_compare_however_they_are_stored(study, store):
    cutoffs = {
        "text": "2020-03-01",
        "date": dt.date(2020, 3, 1),
        "stamp": START + pd.Timedelta("2D"),
    }
    data = study.assign(day=store(study["day"]))
    for cutoff in cutoffs.values():  # noqa: B007
        basis = match("~ t | I(day >= cutoff) + I(day == cutoff)", data, **ANY_MATCH).basis
        assert np.array_equal(basis.T, [study["g"] >= 2, study["g"] == 2])
    assert column_of("C(day)", data).columns[0].startswith("C(day)[2020-02-28")


def test_far_dates_and_decimals(study):
    ends = [dt.date(9999, 12, 31), dt.date(1970, 1, 2), dt.date(1970, 1, 2)] * 40
    data = study.assign(end=ends, pay=[Decimal("1.5"), Decimal(2), Decimal(2)] * 40)
    data["month"] = pd.PeriodIndex([f"{end:%Y-%m}" for end in ends], freq="M")
    first = column_of("end + month + I(end > '2030-01-01') + end.dt.year + I(pay * x)", data).iloc[
        0
    ]
    assert first.tolist() == [2_932_896, 2_932_866, 1, 9999, 1.5 * study["x"][0]]


def test_dates_show_as_dates_and_are_still_known_by_their_days(study):
    design = match(
        "~ t | C(day)", study, tol={"C(day)[18320]": 0.3}, fine="day", ratio=1, estimand="ATT"
    )
    assert design.tol["C(day)[2020-02-28]"] == 0.3
    assert "day[2020-02-29]" in set(design.groupings.iloc[:, 0])
    study["wave"] = START + pd.to_timedelta(study["t"], unit="D")
    for treated in ("2020-02-29", dt.date(2020, 2, 29), np.datetime64("2020-02-29"), 18321):
        design = match("~ wave | x", study, treated=treated)
        assert design.treatment.tolist() == (study["t"] == 1).tolist()
    assert "wave = 2020-02-29 (control: 2020-02-28)" in str(design)
    with pytest.raises(DataError, match="2020-02-28"):
        match("~ wave | x", study)


def test_outcomes_and_treatments_see_the_same_columns(study):
    study["said"] = np.where(study["y"] > 0, "Yes", "no")
    study["since"] = study["day"].where(study["t"] == 1)
    res = mfb("cbind(I(z.cat.codes), gappy.fillna(0), said, factor(g)) ~ since.notna() | k", study)
    wanted = [study["z"].cat.codes, study["gappy"].fillna(0), study["y"] > 0, study["g"]]
    assert np.array_equal(res.outcomes, np.column_stack(wanted))
    assert res.design.treatment.tolist() == (study["t"] == 1).tolist()


def test_a_lag_looks_at_every_row_and_a_transform_at_those_used(study):
    with pytest.warns(PymfbWarning, match=r"1 in I\(x.shift\(\)\) "):
        basis = column_of("center(x) + I(x.shift()) + gappy", study)
    assert basis["I(x.shift())"].equals(study["x"].shift()[basis.index].rename("I(x.shift())"))
    assert basis["center(x)"].mean() == pytest.approx(0)


def test_r_factors(study):
    assert list(column_of("cut(g, c(0, 2, 4), include.lowest = TRUE)", study).sum()) == [
        (study["g"] <= 2).sum(),
        (study["g"] > 2).sum(),
    ]
    assert column_of("cut(x, 3)", study).shape[1] == 3
    assert column_of("relevel(factor(region), ref = 'S')", study).sum().tolist() == [30] * 4
    crossed = column_of("interaction(region, g > 1)", study)
    assert crossed["interaction(region, g > 1)[N.True]"].sum() == len(
        study.query("region == 'N' and g > 1")
    )


def test_the_callers_own_t_and_c_come_first(study):
    T, c = 2, 1  # noqa: F841
    assert match("~ t | I(g > T) + I(g > c)", study, **ANY_MATCH).basis.sum().tolist() == [
        (study["g"] > 2).sum(),
        (study["g"] > 1).sum(),
    ]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x*x", r"I\(x\^2\)"),
        ("x + x:x", r"I\(x\^2\)"),
        ("g + (k + x*(x + g))", r"I\(x\^2\)"),
        ("g-k", "k is not balanced"),
        ("x + region.isin(['n', 's'])", "False in every row"),
        ("x + region %in% c('North')", "False in every row"),
        ("x + region.str.contains('Q')", "False in every row"),
        ("labelled", "convert_categoricals=False"),
        *[(f"spelt{k}", "differ only by") for k in range(4)],
    ],
)
def test_surprises_are_told(study, terms, words):
    study["labelled"] = pd.Categorical(study["g"].map({0: 0, 1: 1, 2: 2, 3: 3, 4: "4 or more"}))
    for k, twin in enumerate(["Cafe\u0301", "Café.", "Ｃafé", "Café\u200b"]):
        study[f"spelt{k}"] = np.where(study["x"] > 0, "Café", twin)
    with pytest.warns(PymfbWarning, match=words):
        column_of(terms, study)


@pytest.mark.parametrize(
    "terms", ["x*g - x:g", "(x + g + k)^2", "x - 1", ". - y - gappy", "x*g + x*k", "z + C(k > 110)"]
)
def test_ordinary_formulas_raise_no_alarm(study, terms):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PymfbWarning)
        column_of(terms, study)


def test_pairs_with_repeated_labels_warn(study):
    design = match("~ t | x", study.set_axis(study.index // 2), method="cardinality")
    with pytest.warns(PymfbWarning, match="reset_index"):
        design.pairs()


def test_a_targets_rows_keep_the_studys_types_and_may_pass_its_range(study):
    study["gpa"] = (study["g"] / 10 + 3.1).astype("float32")
    target = study[:40].astype({"z": object}).assign(gpa=3.3, x=study["x"][:40].clip(upper=0))
    target.loc[0, "x"] = study["x"].max() + 0.1
    with pytest.warns(PymfbWarning, match="1 of the target's rows"):
        design = match(
            "~ t | I(gpa >= 3.3) + I(z >= 'mid') + bs(x, df=4)",
            study,
            method="profile",
            target=target,
            tol=2,
        )
    assert design.target.iloc[:2].tolist() == pytest.approx([1, (study["z"][:40] >= "mid").mean()])


def test_other_programs_spellings_of_options(study):
    study["psu"] = study.index % 12
    clustered = {"cov_type": "cluster", "estimand": "ATT"}
    wanted = mfb("y ~ t | x", study, groups=study["g"] * 12 + study["psu"], **clustered).bse
    indexed = study.set_index(["g", "psu"])
    for estimand in ("att", "ATET"):
        options = {"estimand": estimand, "cov_type": "cluster", "cov_kwds": {"groups": "g:psu"}}
        assert mfb("y ~ t | x", indexed, **options).bse.iloc[0] == pytest.approx(wanted.iloc[0])
    for option in ("fine", "exact"):
        levels = match("~ t | x", indexed, method="cardinality", tol=0.2, **{option: "g"}).groupings
        assert levels.iloc[:, 0].tolist() == [f"g[{g}]" for g in study["g"]]


def test_hc1_scales_each_arms_residuals_by_its_degrees_of_freedom(study):
    design = match("~ t | x + k", study, estimand="ATT")
    hc0, hc1 = (
        design.estimate("y", cov_type=kind, conditional=True).bse for kind in ("HC0", "HC1")
    )
    used = ((design.weights > 0) & ~design.treatment).sum()
    assert hc1.iloc[0] == pytest.approx(hc0.iloc[0] * np.sqrt(used / (used - 3)))


@pytest.mark.parametrize(
    "term",
    [
        "splines::ns(x, 4)",
        "splines::ns(x, knots = c(-0.5, 0.3), Boundary.knots = c(-1, 1))",
        "splines::ns(x, df = 3, intercept = T)",
        "splines::bs(x, knots = c(0, 1))",
        "poly(x, 2, raw = T)",
        "as.numeric(cut(x, 4, right = F))",
    ],
)
def test_r_gives_the_same_columns(study, tmp_path, term):
    need("MatchIt")
    study["x"].to_csv(tmp_path / "x.csv")
    printed = rscript(
        f"x <- read.csv(args[1])$x; cat(sprintf('%.15g', {term}))", tmp_path / "x.csv"
    )
    theirs = np.array(printed.split(), dtype=float).reshape(-1, N).T
    assert column_of(term, study).to_numpy() == pytest.approx(theirs, abs=1e-10)
