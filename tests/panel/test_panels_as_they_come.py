"""However a panel is spelt it gives one answer, and what is no panel is refused."""

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, PymfbWarning, datasets, event_study, mfb

KEYS = {"unit": "unit", "time": "year"}
DATA = datasets.simulate_panel(120)


def fit(data, formula="y ~ adopted | 1", **options):
    return event_study(formula, data, **KEYS, **options)


def timed(spell):
    adopted = DATA["adopted"].where(DATA["adopted"] > 0, 2001)
    return DATA.assign(year=spell(DATA["year"]), adopted=spell(adopted).where(DATA["adopted"] > 0))


def dates(years):
    return pd.to_datetime(years.astype(str))


SPELLINGS = {
    "0 and 1": lambda: DATA.assign(adopted=DATA["treated"]),
    "missing": lambda: DATA.assign(adopted=DATA["adopted"].replace(0, np.nan)),
    "infinity": lambda: DATA.assign(adopted=DATA["adopted"].replace(0, np.inf)),
    "after the end": lambda: DATA.assign(adopted=DATA["adopted"].replace(0, 2020)),
    "between periods": lambda: DATA.assign(adopted=(DATA["adopted"] - 0.5).clip(0)),
    "gaps": lambda: timed(lambda year: 1950 + (year - 2000) ** 2),
    "codes": lambda: timed(lambda year: 201000 + (year - 2001) // 4 * 100 + (year - 2001) % 4 + 1),
    "dates": lambda: timed(dates),
    "periods": lambda: timed(lambda year: dates(year).dt.to_period("Y")),
    "text ids": lambda: DATA.assign(unit="firm " + DATA["unit"].astype(str)),
    "index": lambda: DATA.set_index(["unit", "year"]),
    "shuffled": lambda: DATA.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_one_answer(name):
    data = SPELLINGS[name]()
    before = data.copy()
    pd.testing.assert_frame_equal(fit(data).effects(), fit(DATA).effects())
    assert data.equals(before)


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (pd.concat([DATA, DATA[:1]]), "y ~ treated | 1", "repeat a unit and period"),
        (DATA, "y ~ I(treated * (year < 2010)) | 1", "goes off again.*cummax"),
        (DATA, "y ~ I(adopted > 0) | 1", "who is treated but not when"),
        (DATA.assign(unit=DATA.index), "y ~ treated | 1", "repeated cross-sections"),
        (DATA.assign(x1=DATA["x1"].mask(DATA["year"] == 2004)), "y ~ treated | x1", "x1.* 2004"),
    ],
)
def test_what_cannot_be_studied_is_refused(data, formula, message):
    with pytest.raises(DataError, match=message):
        fit(data, formula)


def test_what_is_left_out_is_counted():
    data = DATA[DATA["adopted"].gt(0) & DATA["year"].ge(2004)]
    with pytest.warns(PymfbWarning, match="treated from the start"):
        res = fit(data, window=(0, 9))
    n_first = DATA.loc[DATA["adopted"] == 2004, "unit"].nunique()
    assert res.left_out.tolist() == [n_first, 3 * 3]  # Three cohorts have no comparison from 2008.
    assert list(res.designs) == [2005, 2007]


def test_a_level_of_the_outcome_is_cautioned():
    with pytest.warns(PymfbWarning, match="abandons parallel trends"):
        fit(DATA.assign(level=DATA["y"]), "y ~ treated | level", window=(0, 0), tol="soft")


def test_mfb_names_this_call():
    with pytest.warns(PymfbWarning, match="event_study.*unit='unit', time='year'"):
        mfb("y ~ treated | x1", DATA, groups="unit")
