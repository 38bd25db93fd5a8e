"""check_basis(): the omitted terms, their bias, and their spelling."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pymfb import FormulaError, OptionError, PymfbWarning, datasets, mfb


def test_it_names_a_covariate_whose_sign_alone_was_balanced():
    data, terms = datasets.simulate(1000), "x2 + x3 + I(x1 > 0)"
    res = mfb(f"y ~ treat | {terms}", data)
    with pytest.warns(PymfbWarning, match="leaves out 'x1'"):
        found = res.check_basis()
    assert found.loc["x1", "imbalance"] == pytest.approx(
        res.balance_table("x1").loc["x1", "std_diff_after"], rel=1e-3
    )
    mended = mfb(f"y ~ treat | {terms} + {' + '.join(found.index)}", data)
    mean = data.eval("x1 + 0.5 * x1**2 - x2 + treat * 0.5 * x1")
    noiseless = res.design.estimate(mean.rename("mean")).params.iloc[0]
    assert found["bias"].sum() == pytest.approx(noiseless - 0.5 * data["x1"].mean(), abs=0.04)
    assert mended.check_basis().empty


def test_a_right_basis_rarely_alarms():
    fits = (mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500, seed=k)) for k in range(40))
    assert sum(len(res.check_basis()) > 0 for res in fits) <= 2


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "ATC"}, {"method": "cardinality"}, {"tol": "soft", "adjust": True}]
)
@pytest.mark.parametrize("shape", ["product", "step", "hinge", "level"])
def test_what_it_names_can_be_pasted_and_removes_the_bias(shape, options):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"my age": rng.integers(20, 60, 2000), "b": rng.uniform(-2, 2, 2000)})
    data["region"] = rng.choice(["north", "south", "west"], 2000)
    age = (data["my age"] - 40) / 12
    hidden = {
        "product": age * data["b"],
        "step": 2.0 * (data["my age"] > 48),
        "hinge": 3 * np.maximum(data["b"] - 0.5, 0),
        "level": 2 * data["b"] * (data["region"] == "west"),
    }[shape]
    data["t"] = rng.random(2000) < 1 / (1 + np.exp(1.2 - 0.5 * hidden))
    data["y"] = hidden + rng.normal(size=2000) / 2
    formula = "y ~ t | `my age` + b + region"
    res = mfb(formula, data, **options)
    found = res.check_basis()
    bias = res.design.estimate(hidden.to_numpy()).params.iloc[0]
    assert found["bias"].sum() == pytest.approx(bias, rel=0.1, abs=res.bse.iloc[0])
    mended = mfb(f"{formula} + {' + '.join(found.index)}", data, **options)
    left = mended.design.estimate(hidden.to_numpy()).params.iloc[0]
    assert abs(left) < min(mended.bse.iloc[0], abs(bias) / 2)


def test_the_dose_of_the_treatment_is_no_omitted_covariate(data):
    size = np.random.default_rng(0).uniform(1, 3, 300)
    data = data.assign(dose=data["treat"] * size, y=data["y"] + 3 * data["treat"] * size)
    formula = "y ~ treat | poly(x1, 2) + x2"
    assert mfb(formula, data).check_basis().empty
    # One that some treated units share with the controls may be a covariate that lacks overlap.
    data["dose"] *= size > 1.2
    assert any("dose" in term for term in mfb(formula, data).check_basis().index)


def test_other_columns_are_searched_and_marked(data):
    data = data.assign(note=[f"row {k}" for k in range(300)], copy=data["y"], gap=np.nan)
    data["low"] = 1 * (data["y"] < 1)
    res = mfb("y ~ treat | poly(x1, 2)", data)
    with pytest.warns(PymfbWarning, match="only if the treatment cannot have changed"):
        found = res.check_basis()
    assert (found.index[0], found["new_variable"].iloc[0]) == ("x2", True)
    assert not any("low" in term or "copy" in term for term in found.index)
    assert not {"note", "gap", "y", "treat"} & set(found.attrs["searched"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", PymfbWarning)
        assert res.check_basis(["x1", "x3"]).empty
    with pytest.raises(FormulaError, match="no column 'x9'"):
        res.check_basis("x9")


def test_one_outcome_at_a_time_and_the_others_are_no_covariates(data):
    res = mfb("y + later ~ treat | x1", data.assign(later=data["y"] + data["x3"]))
    with pytest.raises(OptionError, match="several outcomes"):
        res.check_basis()
    assert "later" not in res.check_basis(outcome="y").attrs["searched"]


def test_an_id_is_searched_only_on_request():
    data = datasets.simulate(300).assign(id=np.arange(300) ** 2)
    res = mfb("y ~ treat | poly(x1, 2) + x2", data)
    assert res.check_basis().attrs["searched"] == ["x1", "x2", "x3"]
    assert res.check_basis("id").attrs["searched"] == ["id"]
