"""The ATO, and the way to it from a study whose arms overlap poorly."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from sklearn.linear_model import Ridge

from pymfb import DataError, InfeasibleError, datasets, load, match, mfb


def draw(seed=0, n=800, pull=1.5, n_arms=2):
    """The effect varies, and the outcome is not linear."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, n))
    lure = np.outer(x + z / 2, [0, pull, -pull / 2][:n_arms])
    t = (lure + rng.gumbel(size=lure.shape)).argmax(axis=1)
    y = x + np.sin(2 * z) + t * (1 + 2 * x) + noise / 2
    return pd.DataFrame({"x": x, "z": z, "t": t, "y": y, "w": rng.integers(1, 4, n)})


def overlap_weighting(data, weights):
    """The textbook estimate, by statsmodels' logit."""
    x = sm.add_constant(data[["x", "z"]])
    e = sm.GLM(data["t"], x, sm.families.Binomial(), var_weights=weights).fit(tol=1e-13).predict()
    own = weights * np.abs(data["t"] - e)
    means = [np.average(data["y"], weights=own * (data["t"] == arm)) for arm in (1, 0)]
    return means[0] - means[1], own


@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_and_error_are_those_of_overlap_weighting(weighted):
    data = draw(n=300)
    weights = 1.0 * data["w"] ** weighted
    options = {"sampling_weights": "w"} if weighted else {}
    res = mfb("y ~ t | x + z", data, estimand="ATO", cov_type="HC0", **options)
    effect, own = overlap_weighting(data, weights)
    assert res.params.iloc[0] == pytest.approx(effect, abs=0.05 * res.bse.iloc[0])
    assert res.design.weights.to_numpy() == pytest.approx(own.to_numpy(), abs=0.05)
    # The infinitesimal jackknife, which refits the logit as each unit's weight is nudged.
    nudged = [overlap_weighting(data, weights * (1 + 1e-5 * unit))[0] for unit in np.eye(300)]
    assert res.bse.iloc[0] == pytest.approx(np.hypot.reduce(nudged - effect) / 1e-5, rel=0.01)


def test_the_error_of_three_arms_is_the_bootstraps():
    data, rng = draw(n=500, n_arms=3), np.random.default_rng(0)

    def fit(rows):
        return mfb("y ~ t | x + z", data.iloc[rows], estimand="ATO", control=0)

    res = fit(np.arange(500))
    again = [fit(rng.integers(500, size=500)).params for _ in range(80)]
    assert res.bse.to_numpy() == pytest.approx(np.std(again, axis=0), rel=0.2)
    table = res.balance_table()
    gaps = (table["mean_treated_after"] - table["mean_target"]).abs()
    assert (gaps <= 1.1 * table["tol"] * data[["x", "z"]].std().max()).all()


def test_nsw_keeps_the_effective_sizes_of_overlap_weighting():
    res = mfb("re78 ~ treat | .", datasets.nsw_cps(), estimand="ATO")
    row = res.tidy().iloc[0]
    assert row["estimate"] == pytest.approx(1149.3, abs=10)  # By statsmodels' logit, as are these.
    assert [row["ess_treated"], row["ess_control"]] == pytest.approx([175.7, 593.5], rel=0.01)
    design = res.design
    assert design.ratio is None and design.objective == design.bound
    assert design.counts.groupby(design.treatment).sum().tolist() == [design.objective] * 2


@pytest.mark.parametrize("n_levels", [3, 40])
def test_a_level_in_one_arm_gets_no_weight(n_levels):
    data = draw().assign(site=np.arange(800) % n_levels)
    lone = (data["t"] == 1) & (data.index < 60)
    design = match(
        "~ t | x + C(site)", data.assign(site=data["site"].mask(lone, 99)), estimand="ATO"
    )
    assert not design.weights[lone].any()
    with pytest.raises(DataError, match="more often than the design allows"):
        design.with_counts(design.counts + lone)


def test_separated_arms_are_refused():
    data = draw().assign(t=lambda d: d["x"] > d["z"])
    with pytest.raises(InfeasibleError, match="wholly separated"):
        mfb("y ~ t | x + z", data, estimand="ATO")
    with pytest.raises(InfeasibleError, match="The ATO has no match either"):
        mfb("y ~ t | x + z", data)


@pytest.mark.parametrize("terms", ["x + flexible(x, z)", "x + learned(x, z)"])
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w", "control": 0}], ids=str)
def test_with_a_basis_that_is_not_written_out(terms, options, tmp_path):
    data = draw(n_arms=2 + len(options) // 2)
    learning = {"learner": [Ridge(), Ridge(50)], "repeats": 2} if "learned" in terms else {}
    res = mfb(f"y ~ t | {terms}", data, estimand="ATO", **options, **learning)
    written = mfb("y ~ t | x + z", data, estimand="ATO", **options)
    assert ((res.params - written.params).abs() < written.bse).all()
    assert res.design.tol["x"] == 1 / 800
    res.save(tmp_path / "r")
    assert str(load(tmp_path / "r")) == str(res)


def poorly_overlapping(seed):
    """Some units lie beyond the other arm: in one variable, in a sum of two, or in a level."""
    rng, n = np.random.default_rng(seed), [200, 600, 2000][seed % 3]
    data = pd.DataFrame({"age": rng.normal(40, 10, n), "pay": rng.lognormal(size=n)})
    data["site"] = rng.choice(["a", "b", "c"], n)
    barred = [data["age"] < 47, data["age"] + 9 * data["pay"] < 58, data["site"] != "a"][
        seed // 3 % 3
    ]
    data["t"] = ~barred & (rng.random(n) < 0.5)
    return data.assign(y=data["age"] / 5 + data["t"] + rng.normal(size=n) / 3)


STARTS = [{}, {"estimand": "ATC", "ratio": 1}, {"method": "profile"}, {"tol": "soft"}, {"tol": 0.2}]


@pytest.mark.parametrize("seed", range(45))
def test_following_the_advice_leads_out(seed):
    data, options = poorly_overlapping(seed), STARTS[seed // 9]
    try:
        said = " ".join(map(str, mfb("y ~ t | age + pay + site", data, **options).cautions))
    except InfeasibleError as error:
        said = str(error)
    assert re.search(r"no counterpart among the treated units. They differ from those", said)
    assert ["age", "age|pay", "site"][seed // 3 % 3].count(re.search(r"most in (\w+)", said)[1])
    estimand, without = re.search(r"Use estimand='(\w+)'(.*?)\. ", said).groups()
    kept = {name: value for name, value in options.items() if f"{name}=" not in without}
    res = mfb("y ~ t | age + pay + site", data, **kept | {"estimand": estimand})
    assert not any(re.search(r"estimand=|method=|\btol\b", c.advice) for c in res.cautions)
    assert abs(res.params.iloc[0] - 1) < 4 * res.bse.iloc[0]


def test_a_tolerance_at_the_edge_is_not_sent_back():
    data = poorly_overlapping(1)
    with pytest.raises(InfeasibleError) as caught:
        mfb("y ~ t | age", data)
    res = mfb("y ~ t | age", data, tol=1.05 * caught.value.smallest_tol)
    advice = {caution.code: caution.advice for caution in res.cautions}
    assert "estimand='ATO', without tol=" in advice["bias"]
    assert not any(re.search("(smaller|larger) tol", each) for each in advice.values())


def test_the_plot_shows_each_arms_scores_even_after_a_refusal():
    data = draw()
    e = sm.Logit(data["t"], sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    ax = match("~ t | x + z", data, estimand="ATO").plot_overlap(labels={"t": "Training"})
    treated, after, controls, _ = (patch.get_data().values for patch in ax.patches)
    for shares, arm in ((treated, 1), (-controls, 0)):
        counts = np.histogram(e[data["t"] == arm], np.linspace(0, 1, 41))[0]
        assert shares == pytest.approx(100 * counts / counts.sum())
    assert after.sum() == pytest.approx(100)
    assert ax.get_xlabel() == "Propensity score for Training"
    with pytest.raises(InfeasibleError) as caught:
        mfb("y ~ t | age", poorly_overlapping(1))
    assert len(pickle.loads(pickle.dumps(caught.value)).plot_overlap().patches) == 2
    pyplot.close("all")


def test_a_dose_that_separates_the_arms_is_named_and_no_method_is_advised():
    data = datasets.simulate(400).eval("dose = treat * (1 + x3**2)")
    formula = "y ~ treat | x1 + x2 + dose"
    for options in ({}, {"estimand": "ATO"}):
        with pytest.raises(InfeasibleError, match="separated: 'dose' can tell") as refusal:
            mfb(formula, data, **options)
        assert not any(word in str(refusal.value) for word in ("cardinality", "soft"))
    (caution,) = [c for c in mfb(formula, data, tol="soft").cautions if c.code == "overlap"]
    assert caution.advice.startswith("Leave out any term") and "ATO" not in caution.advice
