"""Survival, hazards, rates and quantiles, against statsmodels and sums that are worked out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.regression.quantile_regression import hall_sheather

from pymfb import mfb
from tests.estimate.by_hand import few_events

# With nothing to balance, every unit is kept with one weight.
EQUAL_WEIGHTS = {"method": "profile", "cov_type": "HC0"}
SURVIVAL = "Surv(time, event) ~ t | one"


def followed(n=160, tied=True):
    """A third are treated. Tied times are whole, so events and exits fall on any horizon."""
    rng = np.random.default_rng(0)
    t, x = 1 * (np.arange(n) % 3 == 0), rng.normal(size=n)
    death, exit_ = rng.exponential([6 * np.exp(t / 2 - x / 2), 10 * np.exp(-x / 2)])
    time = np.minimum(death, exit_)
    data = pd.DataFrame({"t": t, "x": x, "one": 1.0, "event": death <= exit_})
    return data.assign(time=np.ceil(time) if tied else time)


def arms(data):
    return {"treated": data[data["t"] == 1], "control": data[data["t"] == 0]}


def test_survival_at_an_events_time_is_kaplan_and_meiers_with_greenwoods_variance():
    data = followed()
    row, variance = mfb(SURVIVAL, data, horizon=6, **EQUAL_WEIGHTS).survival(4).iloc[0], 0
    for side, rows in arms(data).items():
        curve = sm.SurvfuncRight(rows["time"], rows["event"])
        k = curve.surv_times.tolist().index(4)
        assert row[side] == pytest.approx(curve.surv_prob[k])
        known = (rows["event"] | (rows["time"] >= 4)).sum()
        variance += curve.surv_prob_se[k] ** 2 + few_events(curve.surv_prob[k], known)
    assert row["std_error"] ** 2 == pytest.approx(variance)


def test_a_restricted_mean_allows_for_few_events_by_a_third_of_the_squared_horizon():
    data, variance = followed(tied=False).assign(event=True), 0
    for rows in arms(data).values():
        variance += rows["time"].clip(upper=2).var(ddof=0) / len(rows)
        variance += 2**2 / 3 * few_events((rows["time"] > 2).mean(), len(rows))
    res = mfb(SURVIVAL, data, horizon=2, **EQUAL_WEIGHTS)
    assert res.bse.iloc[0] ** 2 == pytest.approx(variance)


def test_a_unit_that_leaves_at_the_horizon_was_followed_to_it():
    data = followed().eval("event = event or time < 4")
    assert data.query("time == 4").groupby(["t", "event"]).ngroups == 4
    res = mfb(SURVIVAL, data, horizon=4, censoring="x", **EQUAL_WEIGHTS)
    row, means = res.survival().iloc[0], res.potential_outcomes()["estimate"]
    for side, rows in arms(data).items():
        assert means[side] == pytest.approx(rows["time"].clip(upper=4).mean())
        assert row[side] == pytest.approx(1 - (rows["event"] & (rows["time"] <= 4)).mean())


def test_the_hazard_ratio_of_tied_times_and_unequal_arms_is_efrons():
    data = followed()
    res = mfb(SURVIVAL, data, horizon=6, **EQUAL_WEIGHTS)
    assert res.design.weights.nunique() == 1
    cox = sm.PHReg(data["time"], data[["t"]], data["event"], ties="efron").fit()
    assert np.log(res.hazard_ratio()["estimate"].iloc[0]) == pytest.approx(cox.params[0])


def test_the_hazard_ratios_error_is_the_infinitesimal_jackknifes():
    data = followed(120, tied=False)
    t, event, time = (data[name].to_numpy() for name in ("t", "event", "time"))
    at_risk = time >= time[:, None]

    def log_ratio(weights):
        def score(log):
            risks = weights * np.exp(log * t)
            return (weights * event) @ (t - at_risk @ (risks * t) / (at_risk @ risks))

        return optimize.brentq(score, -3, 3, xtol=1e-14)

    nudged = np.array([log_ratio(1 + 1e-6 * unit) for unit in np.eye(120)])
    scores = pd.Series(nudged - log_ratio(np.ones(120))) / 1e-6
    scores -= scores.groupby(t).transform("mean")  # The arms' sizes are held.
    row = mfb(SURVIVAL, data, horizon=6, **EQUAL_WEIGHTS).hazard_ratio().iloc[0]
    assert row["log_std_error"] == pytest.approx(np.linalg.norm(scores), rel=1e-4)


def test_few_units_with_events_count_once_however_many_events_each_has():
    data = followed().assign(visits=0)
    data.loc[[0, 3], "visits"], data.loc[[1, 2, 4, 5, 7], "visits"] = 6, 1
    row = mfb("visits ~ t | one", data, **EQUAL_WEIGHTS).rate_ratio("one").iloc[0]
    ends = np.array(stats.binomtest(2, 7).proportion_ci())
    limits = 6 * ends / (1 - ends) * (data["t"] == 0).sum() / data["t"].sum()
    assert [row["conf_low"], row["conf_high"]] == pytest.approx(limits)


def test_a_quantiles_error_takes_the_slope_over_hall_and_sheathers_window():
    data, q, variance = followed(400, tied=False), 0.3, 0
    for rows in arms(data).values():
        y, n = rows["time"].to_numpy(), len(rows)
        window = hall_sheather(n, q)
        low, value, high = np.quantile(y, [q - window, q, q + window], method="inverted_cdf")
        below = 1.0 * (y < value)
        below[y == value] = n * q - below.sum()
        variance += ((high - low) / (2 * window)) ** 2 * below.var() / n
    row = mfb("time ~ t | one", data, **EQUAL_WEIGHTS).quantile_effects(q).iloc[0]
    assert row["std_error"] ** 2 == pytest.approx(variance, rel=1e-3)


def test_a_tied_quantiles_interval_reaches_the_next_value_as_woodruffs_does():
    y = np.repeat([0, 1, 2], [30, 71, 99])
    data = {"y": np.tile(y, 2), "t": np.repeat([0, 1], 200), "one": np.ones(400)}
    row = mfb("y ~ t | one", data, **EQUAL_WEIGHTS).quantile_effects(0.5).iloc[0]
    assert row["std_error"] == pytest.approx(np.hypot(1, 1) / 1.96)
