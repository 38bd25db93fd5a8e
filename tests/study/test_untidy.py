"""Data and formulas as people have them give the result of the clean ones."""

import datetime
import warnings
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

from pymfb import InfeasibleError, MatchingForBalance, PymfbWarning, match, mfb
from tests.checks import check, same

FORMULA = "y ~ treat | I(age^2) + age:married + x1 + region"


def words(yes, no):
    return lambda t: np.where(t == 1, yes, no)


TREATMENTS = {
    "bool": lambda t: t == 1,
    "float": lambda t: t.astype(float),
    "nullable": lambda t: t.astype("Int8"),
    "nullable bool": lambda t: t.astype("boolean"),
    "object bool": lambda t: (t == 1).astype(object),
    "categorical": lambda t: pd.Categorical(t, [1, 0, 7]),
    "yes": words(" Yes", "NO "),
    "true": words("TRUE", "false"),
    "treated": lambda t: pd.Categorical(words("Treated", "control")(t)),
    "digits": words("1", "0"),
    "mixed spellings": lambda t: np.where(
        t.index % 2, words("yes", "no")(t), words("Yes ", "No")(t)
    ),
}
DAY = pd.Timestamp("2020-01-01")
FRAMES = {
    "int8": lambda d: d.astype({"age": "int8", "married": "uint8"}),
    "float32": lambda d: d.astype({"age": "float32", "married": "float16"}),
    "nullable": lambda d: d.convert_dtypes(),
    "pyarrow types": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"region": "string"}),
    "unused levels": lambda d: d.astype({"region": pd.CategoricalDtype(["x", *set(d["region"])])}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(age=[Decimal(int(a)) for a in d["age"]]),
    "bool covariate": lambda d: d.astype({"married": bool}),
    "dates": lambda d: d.assign(x1=DAY + pd.to_timedelta(100 * d["x1"], "D")),
    "zoned": lambda d: d.assign(x1=DAY.tz_localize("CET") + pd.to_timedelta(9 * d["x1"], "D")),
    "durations": lambda d: d.assign(age=pd.to_timedelta(d["age"], "D")),
    "python durations": lambda d: d.assign(
        age=pd.Series([datetime.timedelta(int(a)) for a in d["age"]], dtype=object)
    ),
    "millions": lambda d: d.assign(x1=d["x1"] * 1e7 + 5e8),
    "duplicated index": lambda d: d.set_axis(np.arange(300) // 7),
    "string index": lambda d: d.set_axis([f"u{-k}" for k in range(300)]),
    "multi-level index": lambda d: d.set_index([d["region"].rename("a"), d["age"].rename("b")]),
    "unused gaps": lambda d: d.assign(x2=np.nan, note=None, things=[[1]] * 300),
    "empty rows": lambda d: d.reindex([-1, *range(150), -2, *range(150, 303)]),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize("kind", TREATMENTS)
def test_treatments_whose_meaning_is_plain(data, kind):
    same(mfb(FORMULA, data.assign(treat=TREATMENTS[kind](data["treat"]))), mfb(FORMULA, data))


def test_the_treated_level_is_chosen_and_shown(data):
    clean = mfb(FORMULA, data)
    coded = mfb(FORMULA, data.assign(treat=2 - data["treat"]), treated=1)
    same(coded, clean)
    assert "treat = 1 (control: 2)" in str(coded.summary())
    same(mfb(FORMULA, data.assign(treat=words("A", "B")(data["treat"])), treated="A"), clean)
    assert mfb(FORMULA, data, treated=0).params.iloc[0] < 0 < clean.params.iloc[0]
    dosed = data.assign(dose=data["treat"] * data["age"])
    same(mfb(FORMULA.replace("treat", "I(dose > 0)"), dosed), clean)


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_of_every_kind(data, kind):
    same(mfb(FORMULA, FRAMES[kind](data)), mfb(FORMULA, data))


def test_files_from_stata_and_excel(data, tmp_path):
    data.astype({"age": "int8", "region": "category"}).to_stata(tmp_path / "d.dta")
    data.to_excel(tmp_path / "d.xlsx")
    for frame in (pd.read_stata(tmp_path / "d.dta"), pd.read_excel(tmp_path / "d.xlsx")):
        same(mfb(FORMULA, frame), mfb(FORMULA, data))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "name", ["`my age`", "`âge (µ)`", "`a|b~c`", "age.in.1974", "C", "I", "class", "log", "np"]
)
def test_awkward_names(data, name, engine):
    renamed = data.rename(columns={"age": name.strip("`")})
    formula = "y ~ treat | I(age^2) + np.log(age) + age:x1 + C(region)"
    same(mfb(formula.replace("age", name), renamed, engine=engine), mfb(formula, data))


def square(x):
    return x * x


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (".", "x1 + x2 + x3 + age + region + married"),
        (". - age - x3", "x1 + x2 + region + married"),
        ("I((x1 + x2)^2 + 1)", "I(x1*x1 + 2*x1*x2 + x2*x2)"),
        ("(x1 + x2)^2", "x1 + x2 + x1:x2"),
        ("factor(married) + sqrt(age) + log(age)", "married + I(age**0.5) + np.log(age)"),
        ("poly(age, 2, raw = TRUE)", "age + I(age * age)"),
        ("square(x1)", "I(x1 ** 2)"),
        ("I((x1 > 0) + (x2 > 0))", "I(1.0 * (x1 > 0) + 1.0 * (x2 > 0))"),
        ("x1 + I(0 * x2 + 0.1) + I(x1) + I(3 - 2 * x1)", "x1"),
        (
            "I(married & (x1 > 0)) + I(~married | (x2 > 0))",
            "I(married * (x1 > 0)) + I(married * (x2 <= 0))",
        ),
        ("log(age, 2)", "log2(age)"),
        ("0 + x1\n + x2", "x1 + x2"),
    ],
)
def test_formulas_that_mean_the_same(data, written, meant):
    # Some of these formulas leave x1 itself unbalanced, and rightly say so.
    warnings.filterwarnings("ignore", "The matched arms' distributions of x1")
    same(*(mfb(f"y ~ treat | {terms}", data) for terms in (written, meant)), within=0.02)


def test_bands_dates_and_long_codes(data):
    band = pd.cut(data["age"], [0, 24, 34, 99], labels=["18-24", "25-34", ">=35"]).astype(str)
    data = data.assign(band=band, day=DAY + pd.to_timedelta(data["age"], "D"))
    data["code"] = 2**60 + data["age"] % 3
    design = match("~ treat | band + I(day > '2020-01-31')", data, exact="code")
    assert design.basis.iloc[:, 3].tolist() == (data["age"] > 30).tolist()
    assert design.groupings.nunique().tolist() == [3]


def test_comparisons_that_look_mistaken_warn(data):
    with pytest.warns(PymfbWarning, match="False in every row"):
        match("~ treat | x1 + I(region == 'North')", data)
    data.loc[:40, "region"] = "North"
    with pytest.warns(PymfbWarning, match="differ only by case"):
        match("~ treat | I(region == 'north')", data)


def test_an_edited_model_matrix_keeps_its_columns(data):
    basis = patsy.dmatrix("x1 + x2", data, return_type="dataframe")
    del basis["Intercept"]
    basis.insert(0, "age", data["age"])
    design = MatchingForBalance(None, data["treat"], basis).match()
    assert design.balance_table(data.columns[2:4]).index.tolist() == ["age", "x1", "x2"]


def test_the_callers_settings_and_functions(data):
    degree, cube = 3, lambda x: x**3  # noqa: F841
    assert match("~ treat | poly(x1, degree) + cube(x2)", data).basis.shape == (300, 4)


def test_raw_powers_and_collinear_columns_solve_as_standardised_ones(data):
    data["year"] = 1950 + data["age"]
    powers = pd.DataFrame({f"p{k}": data["year"] ** float(k) for k in (1, 2, 3, 4)})
    standard = data.join((powers - powers.mean()) / powers.std())
    raw = mfb("y ~ treat | poly(year, 4, raw=True) + x1", data)
    same(raw, mfb("y ~ treat | p1 + p2 + p3 + p4 + x1", standard), within=0.02)
    same(
        mfb("y ~ treat | x1 + x2 + I(x1 + x2)", data), mfb("y ~ treat | x1 + x2", data), within=0.05
    )


def test_the_basis_is_formulaics_with_every_level(data):
    terms = "poly(x1, 2) + bs(x2, df=4) + cr(x3, df=3) + scale(age) + region + region:x1:C(married)"
    theirs = formulaic.model_matrix(f"0 + {terms}", data, ensure_full_rank=False)
    ours = match(f"~ treat | {terms}", data, tol=0.5).basis
    assert ours.to_numpy() == pytest.approx(theirs[ours.columns].to_numpy(dtype=float))
    assert ours.shape == theirs.shape


def test_patsys_vocabulary(data):
    terms = "standardize(x1) + C(region, Treatment('west')) + Q('age') + bs(x2, df=4)"
    res = mfb(f"y ~ treat | {terms}", data, engine="patsy")
    same(res, mfb("y ~ treat | x1 + region + age + bs(x2, df=4)", data))
    design = match("~ treat | center(x1)", data, engine="patsy", method="profile", target=data[:99])
    assert design.target.iloc[0] == pytest.approx(data["x1"][:99].mean() - data["x1"].mean())


@pytest.mark.parametrize(
    "build",
    [
        patsy.dmatrix,
        lambda f, d: patsy.dmatrix(f, d, return_type="dataframe"),
        formulaic.model_matrix,
        lambda f, d: formulaic.model_matrix(f, d, output="numpy"),
        lambda f, d: formulaic.model_matrix(f, d, output="sparse"),
    ],
)
def test_model_matrices_keep_their_terms(data, build):
    basis = build("x1 + bs(x2, df=4)", data)
    res = MatchingForBalance(data["y"], data["treat"], basis, tol={"bs(x2,df=4)": 0.02}).fit()
    same(res, mfb("y ~ treat | x1 + bs(x2, df=4)", data, tol={"bs(x2, df=4)": 0.02}))
    assert res.params.index.tolist() == ["treat"]


def test_arrays_frames_and_the_statsmodels_way(data):
    expected = mfb("y ~ treat | x1 + x2", data, estimand="ATT", cov_type="HC0")
    arrays = [data["y"].to_numpy(), data["treat"].tolist(), data[["x1", "x2"]].to_numpy()]
    same(MatchingForBalance(*arrays, estimand="ATT").fit(cov_type="HC0"), expected)
    model = MatchingForBalance.from_formula("y ~ treat | x1 + x2", data)
    same(model.fit(estimand="ATT", cov_type="HC0"), expected)
    polar = pl.from_pandas(data)
    model = MatchingForBalance(
        polar["y"], polar["treat"], polar["x1", "x2", "region"], fine="region"
    )
    same(model.fit(), mfb("y ~ treat | x1 + x2", data, fine="region"))


def test_rows_are_dropped_aloud_and_before_transforms(data):
    gappy = data.astype({"treat": float}).set_axis(np.arange(300) // 2)
    rows = {"x1": np.flatnonzero(data["treat"])[:3], "y": np.flatnonzero(1 - data["treat"])[:2]}
    rows |= {"treat": [298], "region": [299]}
    for name, positions in rows.items():
        gappy.iloc[positions, gappy.columns.get_loc(name)] = "" if name == "region" else np.nan
    formula = "y ~ treat | poly(x1, 2) + center(x2) + I(x1 > 0) + region"
    with pytest.warns(
        PymfbWarning, match=r"We dropped 7 of 300.*3 in x1 \(3 treated, 0 control\)"
    ) as said:
        res = mfb(formula, gappy)
    assert said[0].filename == __file__
    clean = mfb(formula, data.drop(np.concatenate(list(rows.values()))))
    same(res, clean)
    assert res.design.basis.to_numpy() == pytest.approx(clean.design.basis.to_numpy())
    assert "2 in y (0 treated, 2 control)" in " ".join(str(res.summary()).split())
    with pytest.warns(PymfbWarning, match="We dropped 7"):
        same(mfb(formula, pl.from_pandas(gappy, nan_to_null=False)), clean)


def test_an_indicator_keeps_rows_and_balances_missingness(data):
    data.loc[::9, ["x1", "married"]] = np.nan
    data.loc[::11, "region"] = None
    design = check(match("~ treat | poly(x1, 2) + region + C(married)", data, missing="indicator"))
    assert len(design.counts) == 300
    for name, column in (("x1", "x1"), ("region", "region"), ("C(married)", "married")):
        assert (design.basis[f"{name}[(missing)]"] == data[column].isna()).all()
    assert design.basis["C(married)[1]"].sum() == data["married"].sum()


def test_levels_spelt_twice_warn(data):
    data.loc[:40, "region"] = data["region"].str.upper() + " "
    with pytest.warns(PymfbWarning, match="differ only by case or spaces.*'NORTH '"):
        match("~ treat | region", data)


def test_nothing_of_the_users_is_touched(data):
    def meddle(x):
        x[:] = 0
        return x

    before, state, filters = data.copy(), np.random.get_state(), list(warnings.filters)  # noqa: NPY002
    mfb("y ~ treat | meddle(x2) + x1 + region", data, method="cardinality").design.matched_data()
    pd.testing.assert_frame_equal(data, before)
    assert np.array_equal(np.random.get_state()[1], state[1])  # noqa: NPY002
    assert warnings.filters == filters


def test_a_level_that_pandas_read_as_missing_is_pointed_out(data, tmp_path):
    # Only those with no record overlap in x1.
    record = np.where((data["x1"] > 0) == data["treat"], data["region"], "None")
    data.assign(record=record).to_csv(tmp_path / "study.csv", index=False)
    formula = "y ~ treat | x1 + record"
    with (
        pytest.warns(PymfbWarning, match="keep_default_na"),
        pytest.raises(InfeasibleError, match=r"dropped may be the cause.*keep_default_na"),
    ):
        mfb(formula, pd.read_csv(tmp_path / "study.csv"))
    whole = pd.read_csv(tmp_path / "study.csv", keep_default_na=False, na_values=[""])
    with pytest.warns(PymfbWarning, match="does not capture"):  # y has a square of x1.
        assert mfb(formula, whole).nobs == 300
    with pytest.warns(PymfbWarning, match=r"lack only covariates\.$"):
        mfb("y ~ treat | x1", data.assign(x1=data["x1"].shift()))
