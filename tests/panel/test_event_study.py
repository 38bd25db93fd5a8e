"""An event study against the literal calculation, R's did and published answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymfb
import r_bridge
from benchmarks import panels
from pymfb import InfeasibleError, OptionError, datasets, event_study
from pymfb._panel import trends
from tests.r import need
from tests.studies import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
KEYS = {"unit": "unit", "time": "year"}


@pytest.fixture(scope="module")
def panel():
    data = datasets.simulate_panel(300)
    return data.assign(w=1.0 + data["unit"] % 4, state=data["unit"] % 30, half=data["unit"] % 2)


@pytest.fixture(scope="module")
def res(panel):
    return event_study("y ~ treated | x1 + x2", panel, **KEYS)


@pytest.fixture(scope="module")
def castle():
    """The law is dated by the year in which it passed, which is the one before `post`."""
    data = pytest.importorskip("causaldata.castle").load_pandas().data
    first = data["year"].where(data["post"] == 1).groupby(data["sid"]).transform("min")
    return data.assign(passed=first - 1).rename(columns={"sid": "unit"})


def literal_cells(data, never, anticipation):
    """Give each cell's effect, each unit's share of its error, and its cohort's weights."""
    y, units = data.pivot(index="unit", columns="year", values="y"), data.groupby("unit").first()
    adopted, cells = units["adopted"].replace(0, np.inf), {}
    for cohort in sorted({*units["adopted"]} - {0}):
        base = cohort - 1 - anticipation
        for year in y.columns.drop(base):
            last = np.inf if never else max(year, base) + anticipation + 1
            change = y[year] - y[base]
            arms = adopted == cohort, (adopted >= last) & (adopted != cohort)
            weights = [units["w"] * own * change.notna() for own in arms]
            means = [(w * change).sum() / w.sum() for w in weights]
            a, b = (
                (w * (change - m)).fillna(0) / w.sum() for w, m in zip(weights, means, strict=True)
            )
            cells[cohort, year] = means[0] - means[1], a - b, weights[0]
    return cells


@pytest.mark.parametrize(("never", "anticipation"), [(True, 0), (False, 0), (False, 1)])
@pytest.mark.parametrize("groups", [None, "state"])
def test_cells_and_their_average_are_the_literal_ones(panel, never, anticipation, groups):
    data = panel.sample(frac=0.93, random_state=0)
    options = {"comparison": "never" if never else "not_yet", "anticipation": anticipation}
    options |= {"sampling_weights": "w", "cov_type": "HC0", "groups": groups}
    res = event_study("y ~ adopted | 1", data, **KEYS, **options)
    cells, table = literal_cells(data, never, anticipation), res.effects("cell")

    def error(scores):
        return np.linalg.norm(scores.groupby(scores.index % (30 if groups else 300)).sum())

    for key, (effect, scores, _) in cells.items():
        assert table.loc[key].tolist()[:2] == pytest.approx([effect, error(scores)])
    after = [cell for (cohort, year), cell in cells.items() if year >= cohort]
    total = sum(w.sum() for _, _, w in after)
    mean = sum(effect * w.sum() for effect, _, w in after) / total
    scores = sum(own * w.sum() + w * (effect - mean) for effect, own, w in after) / total
    assert [res.params.iloc[0], res.bse.iloc[0]] == pytest.approx([mean, error(scores)])


def test_a_cell_with_terms_is_entropy_balancing_of_the_change(panel, res):
    y, units = panel.pivot(index="unit", columns="year", values="y"), panel.groupby("unit").first()
    members, others = units["adopted"] == 2005, units["adopted"].isin([0, 2008])
    gaps = (units.loc[others, ["x1", "x2"]] - units.loc[members, ["x1", "x2"]].mean()).to_numpy()
    prices = optimize.root(lambda p: special.softmax(gaps @ p) @ gaps, np.zeros(2)).x
    change = y[2007] - y[2004]
    effect = change[members].mean() - special.softmax(gaps @ prices) @ change[others]
    cell = res.effects("cell").loc[2005, 2007]
    assert cell["estimate"] == pytest.approx(effect, abs=0.03 * cell["std_error"])


def test_later_values_of_a_covariate_change_nothing(panel, res):
    later = panel.assign(x1=panel["x1"] + 5 * panel["treated"] + (panel["year"] > 2007))
    assert event_study("y ~ treated | x1 + x2", later, **KEYS).effects().equals(res.effects())


def test_the_castle_study_has_its_reference_answer(castle):
    options = {"comparison": "never", "cov_type": "HC0"}
    res = event_study("l_homicide ~ passed | 1", castle, **KEYS, **options)
    assert [res.params.iloc[0], res.bse.iloc[0]] == pytest.approx([0.110383, 0.038724], abs=1e-6)


def test_medicaid_has_its_reference_answers():
    if not (path := FOLDER / "panels" / "medicaid_counties.csv.gz").exists():
        pytest.skip("The Medicaid panel is absent: set PYMFB_STUDIES")
    data, keys = pd.read_csv(path), {"unit": "county_code", "time": "year"}
    formula = "crude_rate_20_64 ~ treat_year | "
    plain = event_study(formula + "1", data, **keys, cov_type="HC0")
    assert [plain.params.iloc[0], plain.bse.iloc[0]] == pytest.approx([3.242478, 2.568305])
    formula += "perc_female + perc_white + perc_hispanic + unemp_rate"
    weighted = event_study(formula, data, **keys, sampling_weights="set_wt")
    assert weighted.params.iloc[0] == pytest.approx(-3.29, abs=0.1)


def test_a_cohort_outside_is_named_and_soft_balance_then_works(castle):
    formula = "l_homicide ~ passed | poverty + unemployrt + l_income"
    options = {**KEYS, "history": 3, "window": (0, 0)}
    with pytest.raises(InfeasibleError, match=r"(?s)Cohorts .*'2005'.*'2009'.*tol='soft'"):
        event_study(formula, castle, **options)
    res = event_study(formula, castle, **options, tol="soft")
    assert list(res.designs) == [2005, 2006, 2007, 2008, 2009]
    assert "overlap" in [caution.code for caution in res.cautions]


def test_a_cohort_of_one_is_as_noisy_as_a_comparison_unit():
    data = panels.states(np.repeat([2002, 0], [1, 40]), np.array([2001, 2002]), seed=0)
    changes = data.pivot(index="unit", columns="year", values="y").diff(axis=1)[2002][1:]
    res = event_study("y ~ adopted | 1", data, **KEYS)
    assert res.bse.iloc[0] == pytest.approx(changes.std() * (1 + 1 / 40) ** 0.5, rel=0.02)
    usual = event_study("y ~ adopted | 1", data, **KEYS, cov_type="HC0")
    assert usual.bse.iloc[0] == pytest.approx(changes.std(ddof=0) / 40**0.5)


@pytest.mark.slow
def test_the_castle_studys_cohorts_cover():
    rows = pd.DataFrame([row for seed in range(100) for row in panels.of_castle(seed)])
    assert rows.groupby("what")["covers"].mean().min() > 0.88


def test_balanced_and_anticipated_periods_are_no_evidence(panel):
    res = event_study("y ~ treated | x1", panel, **KEYS, history=2, anticipation=1)
    table = res.effects()
    assert (table.loc[[-4, -3, -2], ["estimate", "std_error"]] == 0).all(axis=None)
    assert res.pretrend_test()["df"] == len(table.loc[:-5]) == 3
    legend = [text.get_text() for text in res.plot().get_legend().get_texts()]
    assert {"Anticipated", "Balanced, so no evidence", "Before adoption"} <= set(legend)
    spent = event_study("y ~ treated | x1", panel, **KEYS, history=9, window=(-7, 0))
    for method in (spent.pretrend_test, spent.trend_sensitivity):
        with pytest.raises(OptionError, match="smaller history"):
            method()


def test_one_earlier_period_is_tested_by_its_own_ratio(panel):
    res = event_study("y ~ treated | 1", panel, **KEYS, window=(-2, 0), cov_type="HC0")
    row = res.effects().loc[-2]
    assert res.pretrend_test().p_value == pytest.approx(
        2 * stats.norm.sf(abs(row["estimate"]) / row["std_error"])
    )


def test_sensitivity_starts_from_the_interval_and_breaks_down_at_zero(res):
    table, effects = res.trend_sensitivity([0, 0.5, 1, 2], event=1), res.effects()
    assert table.loc[0].tolist() == pytest.approx(effects.loc[1, table.columns].tolist())
    assert table["conf_low"].is_monotonic_decreasing
    largest = effects.loc[:-1, "estimate"].diff().abs().max()
    assert table.loc[2, "conf_low"] < effects.loc[1, "estimate"] - 2 * 2 * largest
    assert res.trend_sensitivity(table.breakdown, 1).iloc[0, 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rho", [-0.5, 0.8, 0.95, 1])
def test_two_ends_miss_as_often_as_allowed_at_their_worst_distance(rho):
    first, noise = np.random.default_rng(0).standard_normal((2, 200_000))
    second = rho * first + (1 - rho**2) ** 0.5 * noise
    (limit,) = stats.norm.isf(trends._tails(np.array([rho]), 0.05))
    misses = [
        (np.minimum(first, second + d) > limit) | (np.maximum(first, second + d) < -limit)
        for d in np.linspace(0, 6, 25)
    ]
    assert np.mean(misses, axis=1).max() == pytest.approx(0.05, abs=0.002)


def test_subgroups_and_outcomes_are_those_of_separate_studies(panel):
    data, options = panel.assign(z=panel["y"] ** 2), {**KEYS, "window": (-2, 1)}
    res = event_study("y + z ~ treated | x1", data, **options, by="half")
    alone = event_study("z ~ treated | x1", data[data["half"] == 1], **options)
    own = res.effects().loc["1", "z"][["estimate", "std_error"]]
    pd.testing.assert_frame_equal(own, alone.effects()[own.columns])


def test_it_is_saved_compared_and_differenced(panel, res, tmp_path):
    res.save(tmp_path / "panel.mfb")
    loaded = pymfb.load(tmp_path / "panel.mfb")
    assert str(loaded.summary()) == str(res.summary())
    assert str(loaded.balance_summary()) == str(res.balance_summary())
    section = pymfb.mfb("y ~ treated | x1", panel[panel["year"] == 2010])
    table = pymfb.compare({"Panel": loaded, "2010": section}).to_frame()
    assert table.loc["Method", "Panel"] == "event study"
    assert float(table.loc["treated", "Panel"]) == pytest.approx(res.params.iloc[0], abs=1e-3)

    # With equal matches, the difference of two effects is the effect on the difference.
    data = panel.assign(z=panel["y"] * panel["x1"])
    a, b, gap = (event_study(f"{y} ~ treated | x2", data, **KEYS) for y in ("y", "z", "I(y - z)"))
    found = pymfb.difference(a, b).iloc[0]
    assert found.tolist()[:2] == pytest.approx([gap.params.iloc[0], gap.bse.iloc[0]])


def test_rs_did_agrees(panel):
    need("did")
    options = {"sampling_weights": "w", "anticipation": 1, "window": (-3, 2), "cov_type": "HC0"}
    both = r_bridge.compare_did(event_study("y ~ treated | 1", panel, **KEYS, **options))
    assert both.index.tolist() == ["overall", -3, -1, 0, 1, 2]
    assert both.iloc[:, :2].to_numpy() == pytest.approx(both.iloc[:, 2:].to_numpy())


def test_r_gets_each_cohorts_terms_in_its_base_period(panel):
    data = panel.assign(x1=panel["x1"] + panel["year"])
    res = event_study("y ~ treated | x1", data, **KEYS, groups="state", sampling_weights="w")
    sent = r_bridge._did._arguments(res, -1)
    assert (sent["cohort"] == (data["adopted"] - 2000).clip(0)).all()
    assert (sent["weight"] == data["w"]).all()
    in_base = (data["year"] == 2004) & (data["adopted"] != 2004)
    assert sent["x"][in_base, 0] == pytest.approx(data.loc[in_base, "x1"].to_numpy())


@pytest.mark.parametrize("n", range(18, 24))
def test_a_cohort_within_one_cluster_has_an_error(n):
    data = panels.states(np.repeat([2002, 0], [n, 40]), np.array([2001, 2002]), seed=0)
    data["state"] = (data["unit"] % 20 + 1) * (data["adopted"] == 0)
    assert event_study("y ~ adopted | 1", data, **KEYS, groups="state").bse.iloc[0] > 0
