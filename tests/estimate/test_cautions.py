"""Each caution is a record, which reaches the warning, the summary, the paper and the file."""

import re
import warnings
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression

from pymfb import compare, datasets, load, match, mfb, pool
from pymfb._base.cautions import Code
from tests.estimate.test_repeats import curved
from tests.studies import ROOT

PYTHON = re.compile(r"\w=|\w\(\)|quantiles\(|time_limit|\.str\.")
CLUSTERS = {"cov_type": "cluster", "groups": "g"}


def study(seed=0):
    data, rows = datasets.simulate(300, seed=seed), np.arange(300)
    return data.assign(g=rows % 60, half=rows % 2, gap=data["x3"].mask(rows < 9), arm=rows % 3)


def fit(terms="x1", outcome="y", changes=None, **options):
    return mfb(f"{outcome} ~ treat | {terms}", study().assign(**changes or {}), **options)


def filled(values):
    return values.fillna(0)


def apart(shift):
    return {"x1": lambda d: d["x1"] + shift * d["treat"]}


MAKERS = {
    "formula": lambda: fit("x1*x1"),
    "spelling": lambda: fit("x1 + s", changes={"s": ["a", "A ", "b"] * 100}),
    "dropped_rows": lambda: fit("gap"),
    "filled_rows": lambda: fit("filled(gap)"),
    "zero_weights": lambda: fit(sampling_weights="arm"),
    "unweighted_target": lambda: fit(
        changes={"w": 1.0}, sampling_weights="w", target=study(1).assign(w=lambda d: 1 + d["half"])
    ),
    "clusters_left_out": lambda: fit("flexible(. - gap)", **CLUSTERS),
    "unused_option": lambda: mfb("y ~ arm | x1", study(), control=0, treated=2),
    "overlap": lambda: fit(changes=apart(4), tol="soft"),
    "distribution": lambda: fit(changes={"x1": lambda d: d["x3"] * (1 + 9 * d["treat"])}, tol=0.5),
    "wider_tolerance": lambda: mfb(
        "y ~ t | x",
        {"t": [1] * 100 + [0] * 200, "x": [0] * 66 + [1] * 34 + [0, 5] * 100, "y": np.arange(300)},
        estimand="ATT",
        ratio=1,
        scale="treated",
    ),
    "borrowed_scale": lambda: fit(
        "x1 + c", changes={"c": lambda d: d["half"] * (1 - d["treat"])}, scale="treated", tol=2
    ),
    "units_left_out": lambda: fit(method="cardinality", caliper={"x3": 0.01}, tol=0.3),
    "out_of_time": lambda: fit(method="cardinality", distance="rank", time_limit=1e-9, tol=5),
    "no_match": lambda: fit(changes={"half": lambda d: d["half"] * d["treat"]}, by="half"),
    "bias": lambda: fit("x1 + x2", tol=0.3),
    "few_units": lambda: mfb("y ~ treat | x1", study()[:20], tol=0.5),
    "influential_unit": lambda: fit(changes={"y": lambda d: d["y"] + 60 * (d.index == 7)}),
    "few_clusters": lambda: fit(cov_type="cluster", groups="arm"),
    "few_events": lambda: fit(outcome="I(x3 > 1.65)"),
    "no_variation": lambda: fit(outcome="c", changes={"c": 7.0}),
    "outcome_balanced": lambda: match("~ treat | x1 + y", study(), tol=2).estimate(
        np.exp(study()["y"].to_numpy())
    ),
    "not_learned": lambda: fit("learned(x1)", repeats=1).design.estimate("x2"),
    "split_clusters": lambda: fit("learned(x1)", repeats=1).design.estimate("y", **CLUSTERS),
    "learners_disagree": lambda: curved(
        learner=[LinearRegression(), ExtraTreesRegressor(3, min_samples_leaf=2)]
    ),
    "seed": lambda: fit(
        "learned(x1)",
        outcome="c",
        changes={"c": lambda d: d["x1"] ** 2},
        learner=ExtraTreesRegressor(1, max_depth=2),
        repeats=2,
    ),
    "curvature": lambda: fit(
        outcome="Surv(t, e)",
        changes={
            "x1": lambda d: d["x3"] * (1 + d["treat"]),
            "t": lambda d: np.exp(d["x1"]),
            "e": 1,
        },
        estimand="ATT",
        horizon=1,
    ),
    "event_coding": lambda: fit(outcome="Surv(exp(y), half + 1)"),
    "coding": lambda: fit(outcome="Surv(t, half)", changes={"t": lambda d: 1950 + d["g"]}),
    "panel": lambda: fit(changes={"year": np.arange(300) // 60}),
    "baseline_level": lambda: fit("x1 + y0", "I(y - y0)", changes={"y0": lambda d: d["x2"]}),
    "not_conditional": lambda: fit(outcome="Surv(exp(y), half)", conditional=True),
    "worst_correlation": lambda: fit(
        changes={"g": np.arange(300)}, estimand="ATT", conditional=True, **CLUSTERS
    ),
    "different_targets": lambda: pool(
        [fit(method="profile", target={"x1": mean}) for mean in (0, 0.02)]
    ),
}


def squeezed(text):
    return " ".join(str(text).split())


def test_the_docs_list_each_code_once_and_each_is_tested():
    listed = re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "cautions.md").read_text("utf-8"), re.M)
    of_statistics = ["weak_instrument", "tail_quantile", "no_finite_ratio"]  # tested with those
    assert sorted(listed) == sorted(get_args(Code.__value__)) == sorted([*MAKERS, *of_statistics])


@pytest.mark.parametrize("code", MAKERS)
def test_a_caution_reaches_every_reader(code, tmp_path):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        res = MAKERS[code]()
    caution = next(each for each in res.cautions if each.code == code)
    assert {str(each) for each in res.cautions} <= {str(each.message) for each in seen}
    assert squeezed(caution) in squeezed(res.summary())
    assert caution.finding in res.methods_text()
    papers = [res.summary(), compare({"A": res})]
    for text in [res.methods_text(), res.summary().compact(), *(p.as_csv() for p in papers)]:
        assert squeezed(caution.finding) in squeezed(text).replace('""', '"')
        assert caution.advice not in squeezed(text)
        assert not PYTHON.search(str(text))
    res.save(tmp_path / "r")
    assert load(tmp_path / "r").cautions == res.cautions
    if code != "different_targets":
        assert pool([res, res]).cautions == res.cautions


def test_a_sound_study_has_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = fit("poly(x1, 2) + x2", ratio="efficient")
    assert res.cautions == res.design.cautions == []


def test_a_design_has_its_own_and_a_later_estimate_warns_only_of_the_new():
    design = match("~ treat | x1 + x2 + gap", study(), tol=0.3)
    assert [caution.code for caution in design.cautions] == ["dropped_rows"]
    with pytest.warns(Warning) as seen:
        res = design.estimate("y")
    assert [str(each.message) for each in seen] == [str(res.cautions[1])]


def test_subgroups_and_imputations_say_where():
    def imputation(seed, shift):
        data = study(seed).assign(x1=lambda d: d["x1"] + shift * d["treat"] * d["half"])
        return mfb("y ~ treat | x1", data, by="half", tol="soft")

    each = [imputation(0, 4), imputation(1, 5), imputation(2, 0)]
    (caution,) = [c for c in pool(each).cautions if c.code == "overlap"]
    assert caution.finding.startswith("In half[1]: ")
    assert caution.finding.endswith("(In 2 of 3 imputations.)")
    own = [c for res in each for c in res.cautions if c.code == "overlap"]
    figures = [re.search(r"\d\.\d+", c.finding)[0] for c in own]
    assert "\N{EN DASH}".join(sorted(figures)) in caution.finding


def test_findings_take_the_papers_labels():
    text = fit("x1 + x2 + gap", tol=0.3).methods_text(labels={"y": "Pay", "gap": "Tenure"})
    assert "bias the effect on Pay by" in text
    assert "that had missing values of Tenure." in text


def test_one_targets_rows_are_one_target_however_each_imputation_transforms_them():
    rng, target = np.random.default_rng(0), study(5)
    imputed = [{"x1": study()["x1"].mask(study().index < 30, rng.normal(size=300))} for _ in "abc"]
    fits = [fit("poly(x1, 2) + x2", changes=c, method="profile", target=target) for c in imputed]
    assert "different_targets" not in [caution.code for caution in pool(fits).cautions]
    fits[0] = fit("poly(x1, 2) + x2", changes=imputed[0], method="profile", target=target[:250])
    assert "different_targets" in [caution.code for caution in pool(fits).cautions]


def test_a_cluster_column_that_cannot_or_should_not_be_balanced_is_no_caution():
    data = study()[["y", "treat", "x1", "g"]]
    whole = mfb("y ~ treat | flexible(.)", data.assign(g=data.g + 100 * data.treat), **CLUSTERS)
    assert "g was not among the covariates" in squeezed(whole.summary())
    for res in (whole, mfb("y ~ treat | flexible(. - g)", data, **CLUSTERS)):
        assert "clusters_left_out" not in [caution.code for caution in res.cautions]


@pytest.mark.parametrize("terms", ["flexible(.)", "."])
def test_a_balanced_outcome_is_known_by_its_values(terms):
    data = study()[["treat", "x1", "x2"]]
    design = match(f"~ treat | {terms}", data)
    for values in (data["x2"].to_numpy(), pd.Series(3 - data["x2"], name="s"), data.x2.values > 0):
        assert design.estimate(values).cautions[-1].code in ("outcome_balanced", "no_variation")
    assert not design.estimate(study()["y"]).cautions[len(design.cautions) :]


def test_a_unit_that_supplies_much_of_the_variance_is_named(data):
    data.index = [f"case {k}" for k in range(300)]
    assert mfb("y ~ treat | poly(x1, 2) + x2", data).cautions == []
    data.loc["case 7", "y"] += 40
    res = mfb("y ~ treat | poly(x1, 2) + x2", data, ratio="efficient", cov_type="HC0")
    (caution,) = res.cautions
    assert (caution.code, "'case 7'" in caution.advice) == ("influential_unit", True)
    # The jackknife gives a unit's part in the variance independently.
    without = mfb("y ~ treat | poly(x1, 2) + x2", data.drop("case 7"), ratio="efficient")
    share = ((res.params - without.params) / res.bse).iloc[0] ** 2
    assert int(caution.finding.split()[3].rstrip("%")) / 100 == pytest.approx(share, abs=0.15)


def test_the_papers_prose_has_labels_and_no_code(data):
    data = data.assign(x2=data["x2"].mask(data.index < 9))
    res = mfb("y ~ treat | x1 + x2 + I(x1**2) + x1:x3", data, missing="indicator")
    labels = {"x1": "age", "x2": "tenure", "x3": "rank"}
    methods, note = res.methods_text(labels=labels), res.summary(labels=labels).compact()
    for text in (methods, " ".join(str(note).split())):
        assert "9 in tenure (" in text
        assert "with the median" in text
        assert not re.search(r"x\d|\*\*|missing\)", text)
    for words in ("square of age", "interaction of age with rank", "that tenure is missing"):
        assert words in methods


def test_a_colon_in_a_name_is_no_interaction(data):
    data = data.rename(columns={"x1": "Q1: age", "treat": "Q2: took"})
    text = mfb("y ~ `Q2: took` | `Q1: age` + x2", data).methods_text()
    assert "Q1: age" in text
    assert "Q2: took" in text
    assert "interaction" not in text
