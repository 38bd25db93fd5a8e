"""A program written against release 0.4.0, and files that it saved in format version 4.

It must keep running as it is. fixtures/fourth_release/names.json holds what `names` gave in 0.4.0,
and figures.json what `figures` gave for the files that 0.4.0 saved from `SAVED`. None of them is
ever regenerated. A table may gain columns.
"""

import json

import pytest
import statsmodels.formula.api as smf

from pymfb import (
    Curve,
    DoseResponse,
    EventStudy,
    compare,
    datasets,
    difference,
    dose_response,
    event_study,
    load,
    mfb,
)
from tests.studies import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
FOLDER = FIXTURES / "fourth_release"
FORMULA = "y ~ treat | x1 + x2"


def study():
    return datasets.simulate(200).eval("w = 1 + index % 3").eval("school = index % 40")


def panel():
    options = {"comparison": "never", "history": 1, "anticipation": 1, "window": (-4, 1)}
    data = datasets.simulate_panel(200).eval("state = unit % 40")
    return event_study(
        "y ~ adopted | x1", data, unit="unit", time="year", groups="state", **options
    )


def dose():
    data = datasets.simulate_dose(300).eval("w = 1 + index % 3")
    return dose_response(
        "y ~ dose | x1 + x2", data, at=[-1, 0.5], bandwidth=1.5, sampling_weights="w"
    )


SAVED = {
    "entropy": lambda: mfb(FORMULA, study(), ratio="entropy", groups="school"),
    "target": lambda: mfb(FORMULA, study(), target=study()[::2], target_weights="w"),
    "unadjusted": lambda: mfb("y ~ treat | 1", study()),
    "event_study": panel,
    "dose_response": dose,
    "effect_along": lambda: SAVED["entropy"]().effect_along("x3", at=[-0.5, 0.5]),
}
KINDS = {"event_study": EventStudy, "dose_response": DoseResponse, "effect_along": Curve}


def figures(res):
    return {"params": res.params.tolist(), "conf_int": res.conf_int().to_numpy().ravel().tolist()}


def names():
    res, events, curve, along = (SAVED[name]() for name in ("entropy", *KINDS))
    fits = {"OLS": smf.ols("y ~ treat", study()).fit(), "Match": res}
    tables = {
        "difference": difference(res, mfb("y ~ treat | x1", study(), groups="school")),
        "multiple_tests": res.multiple_tests(),
        "propensity": res.design.propensity[:2].to_frame(),
        **{by: events.effects(by) for by in ("event", "cohort", "period", "cell")},
        "pretrend_test": events.pretrend_test(),
        "trend_sensitivity": events.trend_sensitivity([0, 1], event=0),
        "panel": events.panel[:2],
        "tidy": events.tidy(),
        "cohorts_balance": events.balance_table(),
        "dose": curve.params,
        "curve": curve.curve(),
        "slope": curve.slope(),
        "flatness_test": curve.flatness_test(),
        "support": curve.support,
        "curves_balance": curve.balance_table(),
        "along": along.params,
        "journal": compare(fits, style="journal", stars=True, term="treat").to_frame(),
    }
    assert events.trend_sensitivity().breakdown >= 0
    assert list(events.designs) == [2004, 2005, 2007, 2008]
    assert events.left_out.empty
    return {
        name: [list(table.index.names), *([*map(str, axis)] for axis in table.axes)]
        for name, table in tables.items()
    }


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def test_rows_and_columns_keep_their_names():
    found = names()
    for table, (levels, rows, *columns) in recorded("names").items():
        assert found[table][:2] == [levels, rows], table
        for own in columns:
            assert [name for name in found[table][2] if name in own] == own, table


@pytest.mark.parametrize("name", SAVED)
def test_saved_files_open_whole(name, tmp_path):
    res = load(FOLDER / f"{name}.mfb")
    res.save(tmp_path / "again.mfb")
    for each in (res, load(tmp_path / "again.mfb")):
        assert isinstance(each, KINDS.get(name, type(res)))
        for what, values in recorded("figures")[name].items():
            assert figures(each)[what] == pytest.approx(values, rel=1e-6), what
        assert each.summary().as_text()
        assert each.balance_summary().as_latex()
        assert each.methods_text()
