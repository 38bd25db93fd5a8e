"""Three or more arms."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from pymfb import DataError, InfeasibleError, OptionError, datasets, load, match, mfb
from r_bridge import RError, compare_matchit
from tests.checks import same

FORMULA = "y ~ arm | x1 + x2"
EFFECTS = {"high": 3, "low": 1, "none": 0}


@pytest.fixture
def trial():
    rng, data = np.random.default_rng(0), datasets.simulate(600).drop(columns="treat")
    lure = 0.4 * np.column_stack([data["x1"], data["x2"], 0 * data["x1"]])
    data["arm"] = np.array(list(EFFECTS))[(lure + rng.gumbel(size=(600, 3))).argmax(axis=1)]
    data["y"] = data["arm"].map(EFFECTS) + 2 * data["x1"] - data["x2"] + rng.normal(size=600)
    return data.assign(region=rng.choice(["north", "south"], 600), w=rng.uniform(1, 3, 600))


@pytest.mark.parametrize(
    ("options", "reference"),
    [
        ({}, None),
        ({"estimand": "ATT", "treated": "low", "conditional": True}, "low"),
        ({"estimand": "ATC", "ratio": 2, "exact": "region"}, "none"),
        ({"ratio": "efficient", "scale": "pooled", "adjust": True}, None),
        ({"sampling_weights": "w"}, None),
        ({"tol": "soft"}, None),
        ({"tol": "tune"}, None),
        ({"method": "profile"}, None),
        ({"method": "profile", "estimand": "ATT", "treated": "high"}, "high"),
        ({"method": "cardinality", "fine": "region"}, "none"),
        ({"method": "cardinality", "treated": "low", "sampling_weights": "w"}, "low"),
        ({"method": "cardinality", "target": "sample"}, None),
    ],
    ids=str,
)
def test_every_arm_is_balanced_and_compared_with_the_control(trial, tmp_path, options, reference):
    res = mfb(FORMULA, trial, control="none", **options)
    design = res.design
    means = {
        arm: np.average(trial[["x1", "x2", "y"]], 0, design.weights * (trial["arm"] == arm))
        for arm in EFFECTS
    }
    goal = means.get(reference, np.average(trial[["x1", "x2"]], 0, design.sampling_weights))
    for mean in means.values():
        assert (np.abs(mean[:2] - goal[:2]) <= design.tol * design.scale * (1 + 1e-8)).all()
    assert res.params.index.tolist() == ["arm[high]", "arm[low]"]
    plain = [means[arm][2] - means["none"][2] for arm in ("high", "low")]
    assert res.params.tolist() == pytest.approx(plain, abs=0.01 if res.adjust else 1e-9)
    assert (np.abs(res.params - [3, 1]) < 3.5 * res.bse).all()
    assert design.treatment.tolist() == trial["arm"].tolist()
    res.save(tmp_path / "r")
    for report in ("summary", "balance_summary", "methods_text", "tidy"):
        assert str(getattr(load(tmp_path / "r"), report)()) == str(getattr(res, report)())


def test_an_att_is_that_of_each_pair_of_arms_alone(trial):
    options = {"estimand": "ATT", "treated": "high", "ratio": 20, "tol": 0.01, "scale": "treated"}
    res = mfb(FORMULA, trial, control="none", **options)
    contrast = res.t_test("arm[high] - arm[low] = 0")
    for other, effect, error in (
        ("none", res.params.iloc[0], res.bse.iloc[0]),
        ("low", contrast.effect[0], contrast.sd[0, 0]),
    ):
        pair = mfb(FORMULA, trial[trial["arm"].isin(["high", other])], **options)
        assert (effect, error) == pytest.approx((pair.params.iloc[0], pair.bse.iloc[0]), rel=0.01)
    assert res.wald_test(np.eye(2), scalar=True).pvalue < 1e-9


def test_sets_tables_and_plots(trial):
    design = match("~ arm | x1 + x2", trial, control="none", method="cardinality").rematch()
    sets = design.matched_data().groupby("matched_set")["arm"].agg(lambda arms: tuple(sorted(arms)))
    assert set(sets) == {tuple(EFFECTS)}
    assert design.balance_table().index.tolist()[::2] == [("high", "x1"), ("low", "x1")]
    res = design.estimate(["y", "I(y > 1)"])
    assert res.params.index[1:3].tolist() == ["y:arm[low]", "I(y > 1):arm[high]"]
    risks = design.estimate("I(y > 1)")
    means = risks.potential_outcomes()["estimate"]
    assert risks.risk_ratio()["estimate"].tolist() == pytest.approx(means[:2] / means["none"])
    for ax in (
        res.plot_balance(),
        res.plot_weights(),
        *map(res.plot_distribution, ["x1", "region"]),
    ):
        assert ax.get_legend()
    everyone = match("~ arm | x1", trial, control="none", ratio=2)
    served = trial["arm"][everyone.pairs(0)["match"]].value_counts()
    assert served.to_dict() == {arm: 2 for arm in EFFECTS if arm != trial["arm"][0]}


@pytest.mark.parametrize("terms", ["flexible(x1, x2)", "learned(x1, x2)"])
def test_a_basis_can_be_found_for_them(trial, terms):
    res = mfb(f"y ~ arm | {terms}", trial, control="none")
    assert (np.abs(res.params - [3, 1]) < 3.5 * res.bse).all()
    assert res.bse.max() < 0.15
    with pytest.raises(OptionError, match="learner"):
        mfb(FORMULA, trial, control="none", learner=LinearRegression())


def test_control_alone_settles_two_arms(data):
    same(
        mfb("y ~ treat | x1", data.assign(treat=data["treat"] + 4), control=4),
        mfb("y ~ treat | x1", data),
    )


def test_refusals(trial):
    with pytest.raises(DataError, match="has 3.*control="):
        mfb(FORMULA, trial)
    with pytest.raises(DataError, match="control='nil' is not a value"):
        mfb(FORMULA, trial, control="nil")
    with pytest.raises(DataError, match="both name"):
        mfb(FORMULA, trial, control="none", treated="none")
    for options, words in (
        ({"estimand": "ATT"}, "needs treated="),
        ({"replace": False}, "several arms"),
    ):
        with pytest.raises(OptionError, match=words):
            mfb(FORMULA, trial, control="none", **options)
    apart = trial.assign(x1=trial["x1"].mask(trial["arm"] == "low", trial["x1"] + 4))
    with pytest.raises(InfeasibleError, match="balances the low units") as caught:
        mfb(FORMULA, apart, control="none", estimand="ATC")
    assert caught.value.pool == "low"
    res = mfb(FORMULA, trial, control="none")
    with pytest.raises(RError, match="several arms"):
        compare_matchit(res)
    assert isinstance(res.holdout(), pd.DataFrame)
