"""Event studies of awkward panels, with awkward options."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, InfeasibleError, OptionError, datasets, event_study, load

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def data():
    data = datasets.simulate_panel(200).query("year <= 2007")
    return data.assign(w=1.0 + data.unit % 3, f=np.array(list("abc"))[data.unit % 3])


def study(data, formula="y ~ adopted | x1", **options):
    return event_study(formula, data, unit="unit", time="year", **options)


def spelt(data, periods, adoptions=None):
    """Put these periods in the place of 2001 to 2008."""
    times = dict(zip(range(2001, 2009), periods, strict=True))
    dates = times if adoptions is None else dict(zip(times, adoptions, strict=True))
    return data.assign(year=data.year.map(times), adopted=data.adopted.map(dates))


def test_a_month_of_adoption_counts_from_the_quarter_that_holds_it(data):
    quarters = pd.period_range("2001Q1", periods=8, freq="Q")
    res = study(spelt(data, quarters, quarters.asfreq("M", how="end")))
    pd.testing.assert_series_equal(res.params, study(data).params)


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2002-01-01", periods=8, freq="YS"),
        pd.date_range("2000-09-01", periods=8, freq="MS"),
        pd.period_range("2000-09", periods=8, freq="M"),
        pd.date_range("2000-09-01", periods=8, freq="30D"),
        [*range(201006, 201013), 201101],
    ],
    ids=["leap year", "february", "periods", "thirty days", "codes"],
)
def test_adoption_just_after_the_panel_is_anticipated_in_its_last_period(data, periods):
    res = study(spelt(data, periods), anticipation=1)
    pd.testing.assert_series_equal(res.params, study(data, anticipation=1).params)


def test_only_base_periods_need_sampling_weights(data):
    whole = study(data, sampling_weights="w").params
    late = data.assign(w=data.w.mask(data.year == 2007)).set_axis([0] * len(data))
    for weights in ("w", late.w.to_numpy()):
        pd.testing.assert_series_equal(study(late, sampling_weights=weights).params, whole)
    with pytest.raises(DataError, match="'w' are missing for 200 units in 2003, a base period"):
        study(data.assign(w=data.w.mask(data.year == 2003)), sampling_weights="w")


def test_a_subgroup_without_an_effect_is_counted(data):
    data = data.assign(apart=(data.adopted == 0) & (data.unit % 4 == 0))
    res = study(data, by="apart")
    assert res.left_out.tolist() == [data.unit[data.apart].nunique()]
    assert any("in a subgroup" in caution.finding for caution in res.cautions)


def test_a_window_is_refused_or_advised_in_event_times_that_exist(data):
    with pytest.raises(DataError, match="starts at event time 2004, and the panel ends at 3"):
        study(data, window=(2004, 2007))
    with pytest.raises(OptionError, match="from 1 to 2"):
        study(data, window=(1, 2)).trend_sensitivity()


def test_a_lack_of_units_gets_no_advice_that_would_fail(data):
    lone = data.unit == data.unit[data.adopted == 2004].iloc[0]
    for options in ({"exact": "f"}, {"ratio": 500}):
        with pytest.raises(InfeasibleError, match="'2004'") as caught:
            study(data.assign(f=data.f.mask(lone, "z")), **options)
        assert "soft" not in str(caught.value)
        assert "cardinality" not in str(caught.value)


def test_cohorts_of_one_that_lie_outside_share_one_caution(data):
    firsts = data.groupby("adopted").unit.transform("first")
    data = data[data.adopted.isin([0, 2008]) | (data.unit == firsts)]
    data = data.assign(x1=data.x1 + 9 * data.adopted.isin([2004, 2005]))
    with pytest.raises(InfeasibleError, match="tol='soft'"):
        study(data)
    res = study(data, tol="soft", history=2)
    (finding,) = (caution.finding for caution in res.cautions if caution.code == "overlap")
    assert finding.count("2004") == finding.count("2005") == 1


@pytest.mark.parametrize(
    "options",
    [
        {"by": "f", "tol": "soft", "history": 1},
        {"groups": "pair", "sampling_weights": "w", "adjust": True, "window": (-3, 1)},
        {"exact": "f", "anticipation": 1, "comparison": "never", "cov_type": "HC0"},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_result_with_dates_and_text_ids_comes_back_whole(data, options, tmp_path):
    data = data.assign(pair=data.unit // 2, unit="u" + data.unit.astype(str))
    res = study(spelt(data, pd.period_range("2001Q1", periods=8, freq="Q")), **options)
    res.save(tmp_path / "study.mfb")
    for back in (load(tmp_path / "study.mfb"), pickle.loads(pickle.dumps(res))):
        assert back.summary().as_text() == res.summary().as_text()
        pd.testing.assert_frame_equal(back.effects("cell"), res.effects("cell"))


def test_a_pretrend_test_without_errors_says_so(data):
    cohorts = data.groupby("unit").adopted.first()
    kept = [*cohorts.index[cohorts == 0][:2], cohorts.index[cohorts == 2005][0]]
    res = study(data[data.unit.isin(kept)], "y ~ adopted | x1 + x2", tol="soft")
    assert "for want of standard errors" in res.summary().as_text()
    with pytest.raises(OptionError, match="needs standard errors"):
        res.pretrend_test()


def cohorts_of_two(seed):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(300), range(30)], names=["u", "t"]).to_frame(False)
    data["x"], data["y"] = rng.normal(size=300)[data["u"]], rng.normal(size=len(data))
    return data.assign(d=((data["u"] < 50) & (data["t"] >= data["u"] // 2 + 2)) * 1)


def test_variances_are_pooled_over_small_cohorts():
    data = cohorts_of_two(1)
    options = {"window": (-1, 0), "tol": "soft", "comparison": "never"}
    res = event_study("y ~ d | x", data, unit="u", time="t", **options)
    x = data.groupby("u")["x"].first()
    within = x[:50].groupby(np.arange(50) // 2).var().mean()
    shown = res.balance_summary(columns=["sd", "var_ratio"]).to_frame().loc["x"]
    assert shown["Var ratio before"] == pytest.approx(within / x[50:].var())
    assert shown.iloc[0] == pytest.approx(within**0.5)
    table = res.balance_table(average=True)
    assert table.loc["x", "var_ratio_after"] == pytest.approx(shown["Var ratio after"])
    assert not table.columns.str.startswith("sd_").any()


def test_what_is_left_out_is_told_in_sentences_and_a_lack_names_its_units():
    data = cohorts_of_two(0).query("u < 4 or u > 200")
    data = data.assign(d=data["d"].mask(data["u"] == 299, 1))
    res = event_study("y ~ d | 1", data, unit="u", time="t", window=(-1, 0))
    assert "We left out 1 unit that was treated from the start" in res.methods_text()
    gaps = data.assign(x=data["x"].mask(data["u"] < 2))
    with pytest.raises(DataError, match="lack 'x' in its base period, 1: '0', '1'.*indicator"):
        event_study("y ~ d | x", gaps, unit="u", time="t")
    with pytest.raises(DataError, match="Cohort 2 cannot") as caught:
        event_study(
            "y ~ d | x",
            gaps.assign(x=gaps["x"].mask(gaps["t"] == 1)),
            unit="u",
            time="t",
            missing="indicator",
        )
    assert "indicator" not in str(caught.value)
