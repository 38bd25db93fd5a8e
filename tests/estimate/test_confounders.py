"""E-values and robustness values, against published figures and regressions that know the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge

from pymfb import DataError, OptionError, datasets, load, mfb, pool
from pymfb._base.matrix import Matrix
from pymfb._estimate.hidden_bias import benchmarks
from pymfb._estimate.hidden_bias.e_values import e_values
from pymfb._estimate.hidden_bias.partial_r2 import (
    Regression,
    bias,
    partial_r2,
    robustness_value,
    strengths,
)
from pymfb._formula.evaluate import Evaluator
from tests.studies import study


def sample(seed=0):
    rows = np.arange(300)
    data = datasets.simulate(300, seed=seed)
    return data.assign(died=1 * (data.y > 1), g=rows % 2, h=rows % 3, w=1 + rows % 5 / 4)


def test_the_published_e_values():
    ratios = [
        [10.73, 8.02, 14.36],
        [0.80, 0.71, 0.91],
        [1.2, 0.9, 1.6],
        [0, 0, 0.5],
        [2, None, None],
    ]
    found = e_values(pd.DataFrame(ratios, columns=["estimate", "conf_low", "conf_high"]))
    expected = [[20.95, 15.52], [1.81, 1.43], [1.69, 1], [np.inf, 3.41], [3.41, np.nan]]
    assert found.to_numpy() == pytest.approx(np.array(expected), abs=0.005, nan_ok=True)


def test_each_outcome_gets_its_own_kind_of_e_value():
    data = sample()
    res = mfb("y + died ~ treat | x1 + x2", data, sampling_weights="w")
    found, weights = res.e_value(alpha=0.1), res.design.weights
    assert list(found) == ["estimate", "limit"]
    ratio = res.design.estimate("died").risk_ratio(alpha=0.1)
    assert found.loc["died"].tolist() == pytest.approx(e_values(ratio).iloc[0].tolist())
    variances = [np.cov(own.y, aweights=weights[own.index]) for _, own in data.groupby("treat")]
    effects = np.array([res.params.iloc[0], res.conf_int(0.1).iloc[0, 0]])
    ratios = np.exp(0.91 * effects / np.sqrt(np.mean(variances)))
    assert found.loc["y"].tolist() == pytest.approx(ratios + np.sqrt(ratios * (ratios - 1)))
    table = pickle.loads(pickle.dumps(found)).summary(labels={"y": "Wage"}).to_frame()
    assert table["E-value of limit"].to_dict() == dict(zip(["Wage†", "died"], found["limit"]))  # noqa: B905


def test_e_values_of_mixed_outcomes_by_subgroup_and_arm():
    data = sample().rename(columns={"g": "arm"})
    res = pool(mfb("y + died ~ h | x1", each, by="arm", control=0) for each in (data, data[5:]))
    found = res.e_value()
    assert found.loc["1"].to_numpy() == pytest.approx(res.subgroups["1"].e_value().to_numpy())
    assert len(found.summary().to_frame()) == 8


def test_the_darfur_figures():
    data = study("darfur")
    names = ["female", "age", "farmer_dar", "herder_dar", "pastvoted", "hhsize_darfur", "village"]
    controls = pd.get_dummies(data[names]).to_numpy(float)
    rest = data.directlyharmed.to_numpy(float), data.peacefactor.to_numpy(), np.ones(len(data))
    full, short = (Regression.of(Matrix(x), *rest) for x in (controls, controls[:, 1:]))
    unbalanced = partial_r2(full.treatment_left, short.treatment_left)
    bounds = full.slope - bias(full.scale, *strengths(full, short, unbalanced, np.arange(1.0, 4)))
    found = [full.slope, robustness_value(full.scale, full.slope), *bounds]
    assert found == pytest.approx([0.0973, 0.1388, 0.0752, 0.0529, 0.0304], abs=5e-5)


def share(data, response, term, others):
    with_it, without = (
        smf.wls(f"{response} ~ {terms}", data, weights=data.weight).fit().ssr
        for terms in (f"{others} + {term}", others)
    )
    return 1 - with_it / without


def weighted(res):
    """The matched rows, with each arm's weights scaled to sum to its effective size."""
    data = res.design.matched_data(weights="weight")
    scaled = data.groupby("treat").weight.transform(lambda w: w * w.sum() / (w @ w))
    return data.assign(weight=scaled)


def test_a_confounders_true_strengths_give_the_regression_that_includes_it():
    res = mfb("y ~ treat | x2 + x3", sample(), sampling_weights="w", exact="g")
    data, known = weighted(res), "x2 + x3 + g"
    true = share(data, "treat", "x1", known), share(data, "y", "x1", f"{known} + treat")
    columns = (data[name].to_numpy(float) for name in ("treat", "y", "weight"))
    fit = Regression.of(Matrix(data[["x2", "x3", "g"]].to_numpy()), *columns)
    long = smf.wls(f"y ~ treat + {known} + x1", data, weights=data.weight).fit().params["treat"]
    assert fit.slope - bias(fit.scale, *true) == pytest.approx(long, abs=1e-10)
    assert abs(fit.slope - long) > 0.3

    found, effect = res.robustness("x2", alpha=0.1), res.params.iloc[0]
    assert bias(fit.scale, found.value, found.value) == pytest.approx(effect)
    assert bias(fit.scale, found.limit, found.limit) == pytest.approx(res.conf_int(0.1).iloc[0, 0])
    shares = found.table.r2_treatment, found.table.r2_outcome
    assert found.table.estimate.tolist() == pytest.approx(list(effect - bias(fit.scale, *shares)))


@pytest.mark.parametrize(
    ("terms", "benchmark", "rest", "options"),
    [
        ("poly(x1, 2) + x2 + x1:x3", "x1", "x2", {}),
        ("x1 + I(x1^2) + x2", "I(x1 ** 2)", "x1 + x2", {"estimand": "ATT"}),
        ("x1 + x2 + C(h)", ["x1", "h"], "x2", {"method": "profile", "sampling_weights": "w"}),
        ("`a b` + np.abs(`a b`) + a + gappy", ["a b", "gappy"], "a", {"missing": "indicator"}),
        ("x1 + x2", "x1", "x2", {"method": "profile", "target": sample(1)}),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_benchmark_is_measured_under_weights_made_without_it(terms, benchmark, rest, options):
    data = sample().assign(**{"a b": lambda d: d.x1, "a": lambda d: d.x2})
    data["gappy"] = data.x3.mask(data.h == 0)
    res, short = (mfb(f"y ~ treat | {t}", data, tol=0.05, **options) for t in (terms, rest))
    own, other = weighted(res), weighted(short)
    totals = own.groupby("treat").weight.sum() / other.groupby("treat").weight.sum()
    other["weight"] *= other.treat.map(totals)
    basis = res.design.basis.set_axis([f"b{k}" for k in range(res.design.basis.shape[1])], axis=1)
    before, after = (share(x.join(basis), "treat", "+".join(basis), rest) for x in (other, own))
    found = res.robustness(benchmark, [1, 1.5]).table.r2_treatment
    assert found.tolist() == pytest.approx(np.array([1, 1.5]) * before / (1 - after))


@pytest.mark.parametrize(
    ("terms", "benchmark", "options"),
    [
        ("x1", "x1", {"sampling_weights": "w"}),
        ("x1", "x1", {"exact": "g", "method": "cardinality"}),
        ("x2", "high", {"exact": ["g", "high"]}),
        ("x2", "high", {"fine": {"high": 2}, "method": "cardinality"}),
        ("x1 + x2", "x1", {"tol": {"x1": 0.1}, "adjust": True}),
        ("x1 + x2", "x1", {"method": "cardinality", "caliper": 0.5}),
        ("flexible(x1, x2)", "x1", {}),
        ("learned(x1, x2)", "x1", {"learner": Ridge(), "repeats": 2}),
    ],
)
def test_a_balanced_confounder_still_gives_a_bound(terms, benchmark, options):
    res = mfb(f"y ~ treat | {terms}", sample().assign(high=lambda d: 1 * (d.x1 > 0)), **options)
    found = res.robustness(benchmark, [0, 1])
    assert found.table.estimate[0] == pytest.approx(res.params.iloc[0], abs=0.01)
    assert found.table.r2_treatment[1] > 0.02
    assert found.table.estimate[1] < res.params.iloc[0] - 0.2


def test_no_text_of_a_loaded_file_is_evaluated(tmp_path, monkeypatch):
    calipers = {"I(x2 / 2)": 1, "x1": 2}
    res = mfb("y ~ treat | x1 + I(x3^2)", sample(), method="cardinality", caliper=calipers)
    res.save(tmp_path / "r")
    expected = res.robustness("x1").table
    monkeypatch.setattr(Evaluator, "__call__", None)
    pd.testing.assert_frame_equal(load(tmp_path / "r").robustness("x1").table, expected)


def test_a_covariate_is_found_only_where_a_term_uses_it():
    for term in ("age", "log(age)", "sex:age", "age.clip(0, 9)", "Q('age')", "age[(missing)]"):
        assert benchmarks._uses(term, ["age"]), term
    for term in (
        "wage",
        "age2",
        "I(job == 'age')",
        "f(x, age=1)",
        "age(x)",
        "`age group`",
        "age.y",
    ):
        assert not benchmarks._uses(term, ["age"]), term


def test_the_report_and_its_plot():
    res = mfb("I(-y) ~ treat | x1 + x2", sample())
    found, labels = res.robustness(["x1", "x2"], [1, 100]), {"x1": "Age", "I(-y)": "Loss"}
    assert found.table.estimate[1] > res.params.iloc[0]
    assert found.table.loc[100].isna().all()
    frame = found.summary().to_frame()
    assert frame["95% CI to"].tolist()[:2] == [res.conf_int().iloc[0, 1], found.table.conf_high[1]]
    assert list(frame.index) == [0, 1, 100]
    assert "Age and x2 together" in found.summary(labels=labels).as_markdown()
    assert "Loss" in found.plot(labels=labels).get_ylabel()
    by_group = mfb("y ~ treat | x1", sample(), by="g")
    for each in (found, res.robustness(), by_group.robustness(), by_group.robustness("x1")):
        each.plot()
        assert max(map(len, str(each).encode("cp1252").splitlines())) <= 80
    assert res.robustness().value == found.value


def test_bad_benchmarks_are_explained():
    res = mfb("y ~ treat | x1 + g + I(1 - g) + same", sample().eval("same = 2 * x1"))
    with pytest.raises(OptionError, match="Did you mean 'same'"):
        res.robustness("sane")
    with pytest.raises(DataError, match="the other terms determine it"):
        res.robustness("same")
    with pytest.raises(OptionError, match="times must be finite numbers"):
        res.robustness("g", [-1])
    with pytest.raises(DataError, match="cannot be judged|exactly"):
        res.design.estimate(3 * res.design.data.x1.to_numpy()).robustness()


def test_the_e_value_table_says_when_the_ratios_interval_includes_one(data):
    res = mfb("even ~ treat | x1 + x2", data.assign(even=np.arange(300) % 2))
    ratio = res.risk_ratio().iloc[0]
    assert ratio["conf_low"] < 1 < ratio["conf_high"]
    assert "interval includes 1" in res.e_value().summary().as_markdown()
    assert "includes 1" not in mfb("y ~ treat | x1 + x2", data).e_value().summary().as_markdown()
