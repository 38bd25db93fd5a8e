"""A statistic that the data cannot show gets a word, and one that it can is exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pymfb import DataError, mfb, pool
from pymfb._estimate.censored import censoring
from pymfb._estimate.censored import cox as hazards

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")


def study(sizes, seed=0):
    rng, n = np.random.default_rng(seed), sum(sizes)
    arm = np.repeat(range(len(sizes)), sizes)
    data = {"arm": arm, "x": rng.normal(size=n), "y": rng.normal(size=n), "half": np.arange(n) % 2}
    return pd.DataFrame(data), rng


def findings(table, code):
    return [caution.finding for caution in table.cautions if caution.code == code]


def tails(result, q):
    return findings(result.quantile_effects(q), "tail_quantile")


@pytest.mark.parametrize(("sizes", "arm"), [((600, 60), "treated"), ((60, 600), "control")])
def test_a_thin_tail_is_named_on_either_side_of_either_arm(sizes, arm):
    result = mfb("y ~ arm | x", study(sizes)[0], ratio="efficient")
    below, above = tails(result, [0.02, 0.5, 0.97, 0.999])
    assert f"the {arm} arm" in below
    assert "below the 0.02 " in below
    assert "above the 0.97 " in above
    assert not tails(result, [0.2, 0.5, 0.8])


def test_the_deciles_of_a_fair_sample_are_quiet():
    result = mfb("y ~ arm | x", study((300, 300))[0])
    assert not findings(result.quantile_effects(), "tail_quantile")


def test_a_tail_in_few_clusters_or_few_heavy_units_is_thin():
    data, rng = study((800, 800))
    data["school"] = np.arange(len(data)) // 40
    assert not tails(mfb("y ~ arm | x", data, groups="school", cov_type="cluster"), 0.9)
    alike = data.assign(y=data.y / 20 + rng.normal(size=40)[data.school])
    assert tails(mfb("y ~ arm | x", alike, groups="school", cov_type="cluster"), 0.9)
    data["w"] = np.where(data.groupby("arm").y.rank(ascending=False) <= 2, 40.0, 1.0)
    assert tails(mfb("y ~ arm | x", data, sampling_weights="w", ratio="efficient"), 0.9)


def test_a_thin_tail_names_its_subgroup():
    data, _ = study((600, 600))
    data["part"] = np.where(np.arange(len(data)) % 15, "large", "small")
    (finding,) = tails(mfb("y ~ arm | x", data, by="part"), 0.95)
    assert "small" in finding


def test_quantiles_of_counts_are_exact_and_a_heap_of_zeros_is_no_thin_tail():
    data, rng = study((300, 300))
    data["y"] = rng.poisson(6, len(data)) * (rng.random(len(data)) < 0.6)
    result = mfb("y ~ arm | x", data, by="half")
    table = result.quantile_effects([0.01, 0.2, 0.6, 0.8])
    assert not findings(table, "tail_quantile")
    assert (table[["treated", "control", "estimate"]] % 1 == 0).all(axis=None)
    for (half, q), row in table.iterrows():
        own = (data.half == int(half)) & (data.arm == 0)
        wanted = np.quantile(
            data.y[own], q, weights=result.design.weights[own], method="inverted_cdf"
        )
        assert row["control"] == wanted


def followed(windows, seed=0):
    """Give each arm its events after a start, and censor them at an end."""
    data, rng = study([150] * len(windows), seed)
    start, end = np.array(windows, dtype=float)[data.arm].T
    life = start + rng.exponential(2, len(data))
    return data.assign(time=np.minimum(life, end), died=life < end)


def fit(data, **options):
    options |= {"control": 0} if data.arm.nunique() > 2 else {}
    return mfb("Surv(time, died) ~ arm | x", data, **options)


def test_a_ratio_without_a_maximum_has_the_exact_interval_of_the_common_period():
    data = followed([(0, 1), (1, 5)])
    result = fit(data.assign(x=np.arange(300) % 2), ratio=1, replace=False)
    table = result.hazard_ratio()
    assert findings(table, "no_finite_ratio")
    control = data[data.arm == 0]
    share = stats.beta.ppf(0.975, 1, control.died.sum())
    wanted = share / (1 - share) * control.time.sum() / 150
    assert table.iloc[0, :3].tolist() == pytest.approx([0, 0, wanted])
    assert result.e_value()["limit"].iloc[0] == pytest.approx(
        e_value(as_risk_ratio(wanted)), rel=1e-6
    )
    assert "no maximum" in result.e_value().summary().as_text()
    swapped = fit(data.assign(arm=1 - data.arm)).hazard_ratio().iloc[0]
    assert swapped["estimate"] == swapped["conf_high"] == np.inf
    assert 1 < swapped["conf_low"] < 100


def cox(data, weights):
    """Maximise the partial likelihood of untied events directly."""
    data = data.assign(w=weights).query("w > 0")
    at_risk, died = data.time.to_numpy() >= data.time.to_numpy()[:, None], data.died.to_numpy()

    def loss(logs):
        own = np.append(0, logs)[data.arm]
        return -(data.w * (own - np.log(at_risk @ (data.w * np.exp(own)))))[died].sum()

    return np.exp(optimize.minimize(loss, np.zeros(data.arm.max())).x)


def test_an_arm_without_a_finite_ratio_leaves_the_others_theirs():
    data = followed([(0, 1), (0, 1), (1, 5)])
    result = fit(data)
    table, two = result.hazard_ratio(), data.arm < 2
    assert table["estimate"].tolist() == pytest.approx(
        [*cox(data[two], result.design.weights[two]), 0], rel=1e-4
    )
    assert 0.01 < table["conf_high"].iloc[1] < 1


def test_a_third_arm_can_link_two_that_never_meet():
    data = followed([(0, 1), (0, 5), (1, 5)])
    result = fit(data)
    table = result.hazard_ratio()
    assert table["estimate"].tolist() == pytest.approx(cox(data, result.design.weights), rel=1e-4)
    assert not findings(table, "no_finite_ratio")


def test_an_arm_that_is_gone_before_the_first_event_of_the_control():
    table = fit(followed([(1, 5), (0, 1), (1, 5)])).hazard_ratio()
    assert table["estimate"].iloc[0] == table["conf_high"].iloc[0] == np.inf
    assert table["conf_low"].iloc[1] < 1 < table["conf_high"].iloc[1] < 2


def test_only_the_subgroup_without_a_maximum_loses_its_ratio():
    late, usual = followed([(0, 1), (1, 5), (0, 1)]), followed([(0, 2)] * 3, 1)
    data = pd.concat([late.assign(part="late"), usual.assign(part="usual")], ignore_index=True)
    table = fit(data, by="part").hazard_ratio()
    assert (table["estimate"] == 0).tolist() == [True, False, False, False]
    assert table["estimate"].iloc[1:].between(0.5, 2).all()
    (finding,) = findings(table, "no_finite_ratio")
    assert "late" in finding


def test_an_imputation_without_a_maximum_is_not_pooled_as_a_ratio_of_one():
    data = followed([(0, 1), (1, 5)])
    other = data.copy()
    other.loc[150:152, ["time", "died"]] = 0.5, True
    table = pool([fit(each, horizon=1) for each in (data, other, other)]).hazard_ratio()
    assert np.isnan(table["estimate"].iloc[0])
    assert 0.02 < table["conf_high"].iloc[0] < 0.5
    assert "1 of 3" in findings(table, "no_finite_ratio")[0]


@pytest.mark.parametrize("module", [hazards, censoring])
def test_an_iteration_that_runs_out_gives_no_number(module, monkeypatch):
    data = followed([(0, 3), (0.2, 3)])
    data["died"] &= data.y < 0.5
    monkeypatch.setattr(module, "_STEPS", 1)
    with pytest.raises(DataError, match="did not converge"):
        fit(data, censoring="x").hazard_ratio()


@pytest.mark.parametrize("seed", range(5))
def test_the_model_of_censoring_reaches_its_maximum_despite_a_rare_strong_level(seed):
    rng, n = np.random.default_rng(seed), 400
    rare = 1.0 * (np.arange(n) < 4)
    time, weights = rng.exponential(np.exp(-5 * rare)), np.full(n, 1 / n)
    event = (rng.random(n) < 0.5) & (rare == 0)
    model = censoring.Censoring(time, event, weights, rare[:, None], np.inf)
    x, at_risk = (rare - rare.mean()) / rare.std(), time >= time[:, None]

    def loss(slope):
        return 0.05 * slope**2 - (slope * x - np.log(at_risk @ np.exp(slope * x)))[~event].sum()

    slope = optimize.minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-9}).x
    assert np.log(model._risk) == pytest.approx(slope * x, rel=1e-5)


def as_risk_ratio(ratio):
    return (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def test_each_effect_is_rare_or_common_by_its_own_arms_and_subgroup():
    data, rng = study((600, 600, 600))
    rates = np.array([[0.04, 0.1, 0.9], [0.5, 1.0, 0.2]])[data.half, data.arm]
    life = rng.exponential(1 / rates)
    result = fit(data.assign(time=np.minimum(life, 1), died=life < 1), by="half")
    rare, *common = result.hazard_ratio()["estimate"]
    wanted = [e_value(ratio) for ratio in [rare, *map(as_risk_ratio, common)]]
    assert result.e_value()["estimate"].tolist() == pytest.approx(wanted)
    text = result.e_value().summary().as_text()
    assert (text.count("†"), text.count("‡")) == (2, 4)


def test_rarity_is_the_risk_at_the_horizon_and_not_the_share_of_events():
    data, rng = study((1000, 1000))
    life = rng.exponential(np.where(data.arm, 2, 4))
    end = np.where(rng.random(len(data)) < 0.8, 0.05, 1)
    data = data.assign(time=np.minimum(life, end), died=life < end)
    assert data.died.mean() < 0.1
    for horizon, convert in ((1, as_risk_ratio), (0.1, float)):
        result = fit(data, horizon=horizon)
        wanted = e_value(convert(result.hazard_ratio()["estimate"].iloc[0]))
        assert result.e_value()["estimate"].iloc[0] == pytest.approx(wanted)
