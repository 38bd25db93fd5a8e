"""Censored outcomes, against R's survival package and against derivatives by brute force."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.linear_model import Ridge

from pymfb import DataError, FormulaError, OptionError, compare, load, match, mfb, pool
from pymfb._estimate.censored.cox import log_hazard_ratios
from pymfb._estimate.censored.followed import Followed
from pymfb._study.followup import Followup
from tests.r import need
from tests.studies import study

FORMULA = "Surv(time, event) ~ t | x + z"


def draw(n=500, seed=0, n_arms=2, dropout=0.0):
    """Times are tied. With `dropout`, the frail treated units leave early."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    t = (np.outer(x, [0, 0.6, -0.3][:n_arms]) + rng.gumbel(size=(n, n_arms))).argmax(axis=1)
    death = rng.exponential(10 * np.exp(0.4 * t - x))
    exit_ = rng.exponential(25 * np.exp(-dropout * t * (x + 1)))
    data = pd.DataFrame({"x": x, "z": z, "t": t, "w": 1 + rng.random(n), "death": death})
    return data.assign(time=np.minimum(death, exit_).round(1), event=1 * (death <= exit_))


@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATO"}, {"method": "cardinality"}, {"control": 0, "sampling_weights": "w"}],
    ids=str,
)
def test_the_estimates_are_those_of_survfit_and_coxph(options, tmp_path):
    need("survival")
    res = mfb(FORMULA, draw(n_arms=2 + ("control" in options)), horizon=12.05, **options)
    res.design.matched_data().to_csv(tmp_path / "d.csv")
    code = f"""library(survival); d <- read.csv("{tmp_path / "d.csv"}"); options(digits = 12)
    km <- survfit(Surv(time, event) ~ t, d, weights = weights)
    cat(summary(km, rmean = 12.05)$table[, "rmean"], "\\n")
    cat(summary(km, times = c(0.5, 7))$surv, "\\n")
    cat(coef(coxph(Surv(time, event) ~ factor(t), d, weights = weights, eps = 1e-11)), "\\n")"""
    said = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    means, curves, logs = (np.array(line.split(), float) for line in said.stdout.splitlines())
    assert res.params.to_numpy() == pytest.approx(means[1:] - means[0], rel=1e-8)
    table, curves = res.survival([0.5, 7]), curves.reshape(-1, 2)
    assert table["treated"].to_numpy() == pytest.approx(curves[1:].T.ravel(), rel=1e-8)
    assert table["control"].unique() == pytest.approx(curves[0], rel=1e-8)
    assert np.log(res.hazard_ratio()["estimate"]).to_numpy() == pytest.approx(logs, rel=1e-7)


@pytest.mark.parametrize("censoring", [False, True])
def test_influence_values_are_derivatives(censoring):
    data = draw(150, dropout=1).eval("time = time + z / 1000 + 0.01")
    covariates = data[["x", "z"]].to_numpy() if censoring else None
    time, event = data["time"].to_numpy(), data["event"].to_numpy() == 1
    followup, w = Followup(time, event, [], False, covariates=covariates), data["w"].to_numpy()

    def mean(weights):
        return Followed(followup, weights / weights.sum(), 8).curve.mean_up_to(8)[0]

    followed = Followed(followup, w / w.sum(), 8)
    found = followed.linearised(*followed.curve.mean_up_to(8)) - mean(w)
    nudged = np.array([mean(w + 1e-6 * unit) for unit in np.eye(150)])
    assert found == pytest.approx(
        (nudged - mean(w)) * 1e6 * w.sum(), rel=0.01 * censoring, abs=0.05 if censoring else 1e-4
    )


def test_coxs_influence_values_are_derivatives():
    data = draw(90, n_arms=3)
    time, event = data["time"].round().to_numpy(), data["event"].to_numpy() == 1
    arms, w = data["t"].to_numpy(), data["w"].to_numpy()
    logs, found = log_hazard_ratios(time, event, w, arms)
    nudged = [log_hazard_ratios(time, event, w + 1e-6 * unit, arms)[0] for unit in np.eye(90)]
    assert found == pytest.approx((nudged - logs) * 1e6, abs=2e-4)


def test_censoring_weights_recover_what_was_not_seen():
    data = draw(8000, dropout=1.2)
    design = match("~ t | x + z", data)
    seen = design.estimate("pmin(death, 6)").params.iloc[0]
    naive, weighted = (
        design.estimate("Surv(time, event)", horizon=6, censoring=terms) for terms in (None, "x")
    )
    assert abs(naive.params.iloc[0] - seen) > 3 * naive.bse.iloc[0]
    assert abs(weighted.params.iloc[0] - seen) < 1.5 * weighted.bse.iloc[0]
    assert "independent of survival within each arm" in naive.methods_text()
    assert "given the arm and x" in weighted.methods_text()
    assert weighted.survival(np.arange(7))["treated"].is_monotonic_decreasing


def test_without_censoring_it_is_the_mean_of_the_capped_time():
    design = match("~ t | x + z", draw().assign(event=True, school=np.arange(500) % 60))
    for options in ({}, {"cov_type": "cluster", "groups": "school", "adjust": True}):
        res = design.estimate("Surv(death, event)", horizon=9, **options)
        plain = design.estimate("pmin(death, 9)", **options)
        assert res.conf_int().to_numpy() == pytest.approx(plain.conf_int().to_numpy())


@pytest.mark.parametrize(
    ("options", "published"),
    [
        ({"ratio": "efficient"}, {180: (-7.87, 2.57), 360: (-16.18, 5.31)}),
        ({"estimand": "ATO"}, {180: (-9.51, 2.37), 360: (-19.60, 4.95)}),
    ],
)
def test_the_catheterisation_study_agrees_with_cao_and_others(options, published):
    design = match("~ z | . - time - event", study("rhc_survival"), **options)
    for horizon, (effect, error) in published.items():
        res = design.estimate("Surv(time, event)", horizon=horizon)
        assert res.params.iloc[0] == pytest.approx(effect, abs=error / 2)


def test_every_spelling_of_time_and_event_gives_one_answer():
    data = draw().eval("time = (10 * time) // 1")
    days = pd.to_timedelta(data["time"], unit="D")
    start = pd.Timestamp("2001-03-04")
    data = data.assign(span=days, start=start, end=start + days, code=data["event"] + 1)
    design = match("~ t | x + z", data.assign(dead=data["event"] == 1))
    first = design.estimate("Surv(time, event)", horizon=90)
    for text in ("span, dead", "end - start, code == 2", "event=code, time=time"):
        res = design.estimate(f"survival::Surv({text})", horizon=pd.Timedelta(days=90))
        assert res.conf_int().equals(first.conf_int())
    assert "1 was read as censored" in res.methods_text()
    events = data.groupby("t")["event"].sum()
    assert f"{events[1]} treated, {events[0]} control" in str(res)


def test_the_coding_is_decided_on_the_whole_column():
    data = draw().assign(g=np.arange(500) % 2)
    data["code"] = np.where(data["g"] == 0, 1, data["event"] + 1)
    res = mfb("Surv(time, code) ~ t | x", data, by="g")
    assert res.params.iloc[0] == pytest.approx(0, abs=1e-9) and res.bse.iloc[0] > 0


def test_the_chosen_horizon_leaves_a_tenth_of_each_arm():
    data = draw()
    res = mfb(FORMULA, data)
    horizon = res.survival().index[0]
    assert f"up to {horizon:g}, the last time" in res.methods_text()
    at, beyond = ((data["time"] > horizon + gap).groupby(data["t"]).mean() for gap in (-0.01, 0))
    assert at.min() >= 0.1 > beyond.min()


@pytest.mark.parametrize(
    ("outcome", "options", "error", "words"),
    [
        ("Surv(time - 1, event)", {}, DataError, "negative in"),
        ("Surv(time, event * (1 + t))", {}, DataError, "Competing risks"),
        ("Surv(day, event)", {}, DataError, "is a date"),
        ("Surv(w, time, event)", {}, FormulaError, "Late entry"),
        ("Surv(time, event)", {"horizon": 500}, OptionError, "followed beyond"),
        ("Surv(time, event)", {"horizon": 0}, OptionError, "later than 0"),
        ("Surv(time, event)", {"horizon": "long"}, OptionError, "number of at least 0"),
        ("Surv(time, event)", {"censoring": "time"}, OptionError, "part of the outcome"),
        ("time", {"horizon": 5}, OptionError, "applies to a censored outcome"),
    ],
)
def test_refusals(outcome, options, error, words):
    with pytest.raises(error, match=words):
        mfb(f"{outcome} ~ t | x", draw().assign(day=pd.Timestamp("2001-01-01")), **options)


def test_an_arm_with_no_events_has_honest_intervals():
    data = draw(120).eval("event = event * (t == 0) * (time < 1)")
    res = mfb(FORMULA, data, horizon=3, method="profile", tol=5)
    n, ratio = (data.query("t == 1")["time"] >= 3).sum(), res.hazard_ratio().iloc[0]
    assert res.potential_outcomes().loc["treated", "conf_low"] < 3 * (1 - 1.5 / n)
    assert res.survival(3)["std_error"].iloc[0] > 1.5 / n
    assert (ratio["estimate"], ratio["conf_low"]) == (0, 0) and 0.05 < ratio["conf_high"] < 5
    assert "few_events" in [caution.code for caution in res.cautions]


def test_subgroups_imputations_and_files(tmp_path):
    data = draw(800).assign(g=np.arange(800) % 2)
    options = {"by": "g", "horizon": 8, "censoring": "x", "conditional": True}
    each = [mfb(FORMULA, data.assign(z=draw(800, seed)["z"]), **options) for seed in range(3)]
    res = pool(each)
    logs = [np.log(one.hazard_ratio()["estimate"]) for one in each]
    assert np.log(res.hazard_ratio()["estimate"]).tolist() == pytest.approx(np.mean(logs, axis=0))
    times = np.linspace(0, 8, 14)
    own = res.subgroups["1"].survival(times)
    assert res.survival(times).loc["1"].to_numpy() == pytest.approx(own.to_numpy())
    assert not res.conditional and "Mean survival up to" in str(compare({"a": res}))
    res.save(tmp_path / "r")
    assert str(load(tmp_path / "r")) == str(res)
    with pytest.raises(OptionError, match="differ in their horizon"):
        pool([each[0], mfb(FORMULA, data, **options | {"horizon": 7})])


def test_learned_scores_serve_the_mean_and_say_so_of_the_rest():
    res = mfb("Surv(time, event) ~ t | learned(x, z)", draw(), learner=Ridge(), repeats=2)
    assert abs(res.params - mfb(FORMULA, draw()).params).iloc[0] < res.bse.iloc[0] / 2
    assert "not_learned" not in [caution.code for caution in res.cautions]
    assert "not_learned" in [caution.code for caution in res.hazard_ratio().cautions]


def test_the_e_value_converts_the_hazard_ratio_of_a_common_event():
    res = mfb(FORMULA, draw())
    h = res.hazard_ratio()["estimate"].iloc[0]
    ratio = (1 - 0.5**h**-0.5) / (1 - 0.5**h**0.5)
    assert res.e_value()["estimate"].iloc[0] == pytest.approx(ratio + (ratio * (ratio - 1)) ** 0.5)
    with pytest.raises(OptionError, match="monotone"):
        mfb(FORMULA, draw(), adjust=True).survival(3)


def test_the_plot_has_the_curves_and_the_numbers_at_risk():
    data = draw()
    res = mfb(FORMULA, data, horizon=6, ratio="efficient")
    ax = res.plot_survival(labels={"time": "Months"})
    times, control = ax.lines[1].get_data()
    assert control == pytest.approx(res.survival(times)["control"].to_numpy())
    at_risk = [str((data.query("t == 0")["time"] >= tick).sum()) for tick in range(7)]
    assert [text.get_text() for text in ax.texts][-7:] == at_risk
    assert ax.get_xlabel() == "Months"
    pyplot.close("all")
