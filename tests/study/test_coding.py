"""A column that does not mean what it seems to is read rightly, or gets a caution."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from pymfb import DataError, datasets, load, match, mfb


@pytest.fixture
def trial():
    data, rng = datasets.simulate(600, seed=2), np.random.default_rng(2)
    life, seen = rng.exponential(500 + 300 * data["treat"]), rng.uniform(100, 1500, 600)
    data = data.assign(days=np.ceil(np.minimum(life, seen)), died=1 * (life <= seen))
    start = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 700, 600), "D")
    data = data.assign(start=start, end=start + pd.to_timedelta(data["days"], "D"))
    return data.assign(took=data["treat"] * (rng.random(600) < 0.6))


def fit(outcome, data, **options):
    return mfb(f"{outcome} ~ treat | x1", data, ratio="efficient", **options)


def suspected(result):
    return [each.code for each in result.cautions if each.code in ("coding", "event_coding")]


def test_right_input_raises_no_suspicion(trial):
    trial = trial.assign(CNSR=1 - trial["died"], censor=trial["died"], uncensored=trial["died"])
    trial["some"] = trial["days"].mask(trial.index % 9 == 0)
    trial["always"] = 1
    for event in ("died", "CNSR == 0", "1 - CNSR", "censor", "uncensored", "always"):
        for time in ("days", "end - start", "some"):
            assert not suspected(fit(f"Surv({time}, {event})", trial)), (time, event)
    res = fit("died", trial)
    assert not suspected(res.rate_ratio("I(end - start)"))
    assert not suspected(res.complier_effect("took"))
    assert not suspected(res.complier_effect("I(took * days)"))


@pytest.mark.parametrize(
    "event", ["CNSR", "CNSR == 1", "CNSR > 0", "is_censored", "os_cnsr", "alive"]
)
def test_a_censoring_flag_as_the_event(trial, event, tmp_path):
    flags = dict.fromkeys(["CNSR", "is_censored", "os_cnsr", "alive"], 1 - trial["died"])
    res = match("~ treat | x1", trial.assign(**flags)).estimate(f"Surv(days, {event})")
    res.save(tmp_path / "flag.mfb")
    assert suspected(res) == suspected(load(tmp_path / "flag.mfb")) == ["event_coding"]


@pytest.mark.parametrize("kind", [0, 1])
def test_a_time_or_an_event_that_one_kind_of_unit_lacks(trial, kind):
    lacks = (trial["died"] == kind) & (trial.index > 9)
    trial = trial.assign(time=trial["days"].mask(lacks), event=trial["died"].mask(lacks))
    for outcome in ("Surv(time, died)", "Surv(days, event)"):
        assert suspected(fit(outcome, trial)) == ["event_coding"]
    with pytest.raises(DataError, match="If they were censored"):
        match("~ treat | x1", trial).estimate("Surv(time, died)")


@pytest.mark.parametrize("per_year", [10, 12])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_times_that_differ_by_round_off_are_tied(trial, per_year, precision):
    steps, born = np.ceil(trial["days"] / 40), 600 + trial.index % 97
    ages = {"entry": born / per_year, "exit": (born + steps) / per_year}
    trial = trial.assign(steps=steps, **{k: np.asarray(v, precision) for k, v in ages.items()})
    exact = fit("Surv(steps, died)", trial, horizon=14)
    rough = fit("Surv(exit - entry, died)", trial, horizon=14 / per_year)
    assert rough.hazard_ratio().to_numpy() == pytest.approx(exact.hazard_ratio().to_numpy())
    wanted = exact.survival([3, 7, 11]).to_numpy()
    assert rough.survival(np.array([3, 7, 11]) / per_year).to_numpy() == pytest.approx(wanted)


def test_distinct_times_stay_distinct(trial):
    trial["time"] = trial["days"] + 1e-4 * (1 - trial["died"])
    assert fit("Surv(time, died)", trial).outcomes.iloc[:, 0].equals(trial["time"])


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y%m"])
def test_dates_written_as_digits(trial, spelling):
    trial = trial.assign(
        **{c: trial[c].dt.strftime(spelling).astype(int) for c in ("start", "end")}
    )
    for time in (
        "end - start",
        "(end - start) / 365",
        "end",
    ):
        assert suspected(fit(f"Surv({time}, died)", trial)) == ["coding"], time
    assert suspected(fit("died", trial).rate_ratio("I(end - start + 1)")) == ["coding"]


def test_a_date_is_no_exposure(trial):
    for given in ("end", trial["end"], trial["end"].dt.to_period("D")):
        with pytest.raises(DataError, match="is a date"):
            fit("died", trial).rate_ratio(given)


def test_take_up_in_two_other_values_and_the_first_stage(trial):
    res = fit("y", trial)
    right, first = res.complier_effect("took").iloc[0], res.design.estimate("took")
    assert right["first_stage"] == pytest.approx(first.params.iloc[0])
    assert right["first_stage_error"] == pytest.approx(first.bse.iloc[0])
    for coded in ("I(2 - took)", "I(100 * took)"):
        assert suspected(res.complier_effect(coded)) == ["coding"]
    advised = res.complier_effect("I(I(2 - took) == 1)")
    assert advised["estimate"].iloc[0] == pytest.approx(right["estimate"])


def test_take_up_that_controls_were_not_asked_about(trial):
    res = fit("y", trial.assign(asked=trial["took"].where(trial["treat"] == 1)))
    with pytest.raises(DataError, match=r"asked\.fillna\(0\)"):
        res.complier_effect("asked")
    wanted = res.complier_effect("took").to_numpy()
    assert res.complier_effect("asked.fillna(0)").to_numpy() == pytest.approx(wanted)


def test_the_e_value_of_two_other_values(trial):
    wanted = fit("died", trial).e_value()
    assert fit("I(100 * died)", trial).e_value().to_numpy() == pytest.approx(wanted.to_numpy())
    assert suspected(fit("I(died + 1)", trial).e_value()) == ["coding"]
    assert not wanted.cautions


def test_advice_on_an_event_offers_what_the_codes_can_mean(trial):
    trial = trial.assign(text=trial["died"].map({1: "Died", 0: "Survived"}))
    with pytest.raises(DataError, match="'Died'.* or .*'Survived'.*whichever marks the event"):
        fit("Surv(days, text)", trial)
    trial = trial.assign(
        CNSR=(1 - trial["died"]) * (1 + trial.index % 2), cause=1 + trial.index % 3
    )
    for event, advice in (("CNSR", "CNSR == 0"), ("cause", "cause != k")):
        with pytest.raises(DataError, match=advice):
            fit(f"Surv(days, {event})", trial)


def test_days_are_named_where_we_counted_in_them(trial, tmp_path):
    def says_days(res):
        texts = [res.summary().as_text(), res.methods_text(), res.summary().compact().as_text()]
        return {"days" in text for text in texts}

    trial = trial.rename(columns={"days": "t"})
    fit("Surv(end - start, died)", trial, horizon=300).save(tmp_path / "days.mfb")
    assert says_days(load(tmp_path / "days.mfb")) == {True}
    assert says_days(fit("I(end - start)", trial)) == {True}
    assert says_days(fit("Surv(t, died)", trial, horizon=pd.Timedelta(weeks=40))) == {True}
    assert says_days(fit("Surv(t, died)", trial)) == {False}
    assert says_days(fit("Surv((end - start) / 365.25, died)", trial)) == {False}


@pytest.mark.parametrize("terms", ["x1", "learned(x1)"])
def test_a_subgroup_without_a_match_has_no_say_in_the_horizon(trial, terms):
    trial = trial.assign(site="old")
    new = trial[trial["treat"] == 1].head(3).assign(site="new", days=0).rename(lambda k: k + 600)
    options = {"learner": Ridge(), "repeats": 1} if "learned" in terms else {}
    alone, both = (
        mfb(f"Surv(days, died) ~ treat | {terms}", each, by="site", **options)
        for each in (trial, pd.concat([trial, new]))
    )
    assert both.params.iloc[0] == pytest.approx(alone.params.iloc[0])
    again = both.design.estimate("Surv(days, died)")
    assert again.params.iloc[0] == pytest.approx(alone.params.iloc[0])


@pytest.mark.parametrize("scale", [12, 365.25])
def test_round_off_that_a_change_of_units_has_magnified(trial, scale):
    steps, born = np.ceil(trial["days"] / 40), 600 + trial.index % 97
    trial = trial.assign(
        steps=steps, entry=np.float32(born / 10), exit=np.float32((born + steps) / 10)
    )
    exact, rough = (
        fit(f"Surv({time}, died)", trial).hazard_ratio().to_numpy()
        for time in ("steps", f"(exit - entry) * {scale}")
    )
    assert rough == pytest.approx(exact)


def test_a_column_may_share_its_name_with_the_prefix_of_a_string(data):
    data = data.assign(b=data["region"].astype(str).str.encode("ascii"))
    as_bytes, as_text = (mfb(f"y ~ treat | I(b == {s}'west')", data) for s in ("b", ""))
    assert as_bytes.params.equals(as_text.params)


def test_the_name_of_a_flag_is_read_as_a_whole(trial):
    flags = ["censored_os", "rightCensored", "alive_at_end", "CNSR1"]
    events = ["un_censored", "never_censored", "death_censored_failure", "discharged_alive"]
    design = match("~ treat | x1", trial.assign(**dict.fromkeys(flags + events, trial["died"])))
    assert [n for n in flags + events if suspected(design.estimate(f"Surv(days, {n})"))] == flags


def test_the_censored_of_one_arm_lack_a_time(trial):
    blank = trial["days"].mask((trial["died"] == 0) & (trial["treat"] == 0))
    assert suspected(fit("Surv(blank, died)", trial.assign(blank=blank))) == ["event_coding"]
    unknown = trial["died"].mask(trial.index % 9 == 0)
    assert not suspected(fit("Surv(days, unknown)", trial.assign(unknown=unknown)))


def test_a_code_or_a_fractional_year_as_a_time(trial):
    months = np.ceil(trial["days"] / 30)
    for time in (months.where(trial["died"] == 1, 999), 2005 + months / 12):
        assert suspected(fit("Surv(time, died)", trial.assign(time=time))) == ["coding"]
    assert not suspected(fit("Surv(days.clip(upper=999), died)", trial))


def test_take_up_with_a_code_for_no_answer(trial):
    asked = (2 - trial["took"]).mask(trial.index < 4, 9)
    res = fit("died", trial.assign(asked=asked, visits=trial["took"] * (trial.index % 10)))
    assert suspected(res.complier_effect("asked")) == ["coding"]
    assert not suspected(res.complier_effect("visits"))


@pytest.mark.parametrize("label", ["Censored", "alive", "No event", "ongoing"])
def test_a_censoring_label_as_the_event(trial, label):
    trial["status"] = trial["died"].map({0: label, 1: "Dead"})
    wrong = fit(f"Surv(days, status == '{label}')", trial)
    (advice,) = [each.advice for each in wrong.cautions if each.code == "event_coding"]
    followed = fit(advice.split("write ")[1].rstrip(".").replace("time", "days"), trial)
    assert followed.params.iloc[0] == pytest.approx(fit("Surv(days, died)", trial).params.iloc[0])
    assert not suspected(followed) and not suspected(fit("Surv(days, status == 'Dead')", trial))


@pytest.mark.parametrize("name", ["no_event", "event_free", "ongoing"])
def test_other_names_for_no_event(trial, name):
    trial = trial.assign(**{name: 1 - trial["died"]}, ongoing_pregnancy=trial["died"])
    assert suspected(fit(f"Surv(days, {name})", trial)) == ["event_coding"]
    assert not suspected(fit(f"Surv(days, {name} == 0)", trial))
    assert not suspected(fit("Surv(days, ongoing_pregnancy)", trial))


def test_a_flag_coded_1_and_2_is_not_said_to_have_1_as_its_event(trial):
    res = fit("Surv(days, censored)", trial.assign(censored=1 + trial["died"]))
    (caution,) = [each for each in res.cautions if each.code == "event_coding"]
    assert "1 was read as censored" in caution.finding
    assert res.params.iloc[0] == pytest.approx(fit("Surv(days, died)", trial).params.iloc[0])


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m"])
def test_a_difference_of_digits_however_it_was_computed(trial, form):
    trial = trial.assign(**{c: trial[c].dt.strftime(form).astype(int) for c in ("start", "end")})
    trial = trial.assign(spell=trial["end"] - trial["start"], last=trial["end"].max())
    trial["exit"], first = trial["end"].where(trial["died"] == 1), trial["start"].min()
    for time in ("spell", "exit.fillna(last) - start", f"end - {first}"):
        assert suspected(fit(f"Surv({time}, died)", trial)) == ["coding"], time
    trial = trial[trial["spell"] > 0]
    assert suspected(fit("died", trial).e_value(exposure="spell")) == ["coding"]
    assert not suspected(fit("died", trial).e_value(exposure="days"))


def test_the_advised_conversion_takes_digits_with_gaps(trial):
    ends = trial["end"].where(trial["died"] == 1)
    trial = trial.assign(
        **{c: trial[c].dt.strftime("%Y%m%d").astype(int) for c in ("start", "end")}
    )
    res = fit("Surv(end - start, died)", trial)
    (advice,) = [each.advice for each in res.cautions if each.code == "coding"]
    code = advice[advice.index("pandas.") : advice.index(", or ")]
    converted = eval(code, {"pandas": pd, "column": trial["end"].where(ends.notna())})
    assert converted.astype(ends.dtype).equals(ends)


def test_heaped_or_short_times_are_no_differences_of_digits(trial):
    days = trial["days"]
    for time in (100 * days, 70 + days % 60, 1 + days % 30, 30 * (1 + days // 30), days / 7):
        assert not suspected(fit("Surv(time, died)", trial.assign(time=time)))
