"""A program written against release 0.2.0, and files that it saved.

It must keep running as it is. Add to it only in another file. fixtures/second_release/names.json
holds what `names` gave in 0.2.0, and figures.json what `figures` gave for the files that 0.2.0
saved from `SAVED`. None of them is ever regenerated. A table may gain columns.
"""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.linear_model import Ridge

from pymfb import Design, Results, datasets, load, mfb, pool
from tests.studies import FIXTURES

FOLDER = FIXTURES / "second_release"
FORMULA = "y ~ treat | x1 + x2"


def study(n=240):
    data, rows = datasets.simulate(n, seed=2)[["y", "treat", "x1", "x2"]], np.arange(n)
    arm = np.where(data.treat == 1, "high", np.where(rows % 4 < 2, "low", "none"))
    return data.assign(
        g=rows % 2, w=1.0 + rows % 3, arm=arm, school=rows % 40, died=1 * (data.y > 1)
    )


def pooled(data, **options):
    copies = [data.assign(x2=data.x2.where(data.index % 7 > 0, value)) for value in (-0.5, 0.5)]
    return pool([mfb(FORMULA, copy, **options) for copy in copies])


PLAIN = """balance_table potential_outcomes holdout check_basis tolerance_path sensitivity.table
    design.matched_data design.basis design.tol design.shadow_prices"""
PAIRS = "balance_table design.pairs design.matched_data design.distance_matrix sensitivity.table"
# Each fit, and the tables that 0.2.0 gave for it besides those of `EVERY`.
EVERY = "params bse pvalues conf_int cov_params tidy"
PROGRAM = {
    "weights": (
        lambda d: mfb(FORMULA, d, sampling_weights="w"),
        f"{PLAIN} design.sampling_weights",
    ),
    "conditional": (lambda d: mfb(FORMULA, d, estimand="ATT", conditional=True), PLAIN),
    "risks": (lambda d: mfb("died ~ treat | x1", d), "risk_ratio odds_ratio potential_outcomes"),
    "by": (
        lambda d: mfb(FORMULA, d, by="g"),
        """balance_table overall equality_test bias subgroups unmatched design.subgroups
        design.ratio design.status design.objective design.bound design.tol design.weights
        design.matched_data""",
    ),
    "by, two outcomes": (
        lambda d: mfb("y + died ~ treat | x1", d, by="g"),
        "overall equality_test",
    ),
    "pool": (pooled, "balance_table missing_information"),
    "arms": (
        lambda d: mfb("y ~ arm | x1 + x2", d, control="none"),
        "balance_table potential_outcomes bias design.matched_data",
    ),
    "arms, risks": (lambda d: mfb("died ~ arm | x1", d, control="none"), "risk_ratio odds_ratio"),
    "near-fine": (
        lambda d: mfb(FORMULA, d, method="cardinality", fine={"g": 2}),
        "balance_table design.groupings",
    ),
    "distance": (
        lambda d: mfb(FORMULA, d, estimand="ATT", ratio=1, tol=0.2, distance="rank"),
        PAIRS,
    ),
    "caliper": (lambda d: mfb(FORMULA, d, method="cardinality", tol=0.2, caliper={"x1": 1}), PAIRS),
    "propensity": (
        lambda d: mfb(
            FORMULA, d, method="cardinality", tol=0.2, distance="propensity", caliper=0.5
        ),
        PAIRS,
    ),
    "quantiles": (lambda d: mfb("y ~ treat | quantiles(x1, 4)", d), "balance_table"),
    "soft": (lambda d: mfb(FORMULA, d, tol="soft"), "balance_table"),
    "flexible": (lambda d: mfb("y ~ treat | flexible(x1, x2)", d), "balance_table"),
    "learned": (lambda d: mfb("y ~ treat | learned(x1, x2)", d, learner=Ridge()), "balance_table"),
}
SAVED = {
    "weighted": lambda d: mfb(FORMULA, d, sampling_weights="w", tol=0.05),
    "near_fine": lambda d: mfb(FORMULA, d, fine={"g": 2}, tol=0.05),
    "by": lambda d: mfb(FORMULA, d, by="g", tol=0.1),
    "pooled": lambda d: pooled(d, tol=0.05),
}


def names(case):
    """The names of each table's levels, rows and columns. Numbered rows depend on the match."""
    fit, tables = PROGRAM[case]
    res, found = fit(study()), {}
    for path in f"{EVERY} {tables}".split():
        table = res
        for step in path.split("."):
            table = getattr(table, step)
            table = table() if callable(table) else table
        table = pd.Series(dict.fromkeys(table), dtype=object) if isinstance(table, dict) else table
        if not isinstance(table, pd.Series | pd.DataFrame):
            found[path] = [type(table).__name__, None, []]
            continue
        is_named = table.index.dtype.kind not in "if" and not path.endswith("check_basis")
        has_columns = table.ndim == 2 and not path.endswith("distance_matrix")
        found[path] = [
            list(table.index.names),
            list(map(repr, table.index.tolist())) if is_named else None,
            list(map(repr, table.columns.tolist())) if has_columns else [],
        ]
    assert res.summary().as_latex(caption="Effects", label="tab:effects")
    assert res.methods_text()
    return found


def designs(res):
    return [each.design for each in getattr(res, "imputations", [res])]


def figures(res):
    return {
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        "conf_int": res.conf_int().to_numpy().ravel().tolist(),
        "scale": [value for design in designs(res) for value in design.scale],
        "counts": [float(np.square(design.counts).sum()) for design in designs(res)],
        "means": res.balance_table()["mean_control_after"].tolist(),
    }


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


@pytest.mark.parametrize("case", PROGRAM)
def test_rows_and_columns_keep_their_names(case):
    found = names(case)
    for path, (levels, rows, columns) in recorded("names")[case].items():
        assert found[path][:2] == [levels, rows], path
        assert [name for name in found[path][2] if name in columns] == columns, path


def test_the_other_members():
    data = study()
    by = mfb(FORMULA, data, by="g", cov_type="cluster", groups="school")
    assert all(isinstance(each, Results) for each in by.subgroups.values())
    assert all(isinstance(each, Design) for each in by.design.subgroups.values())
    assert by.design.estimate("y").params.equals(by.params)
    assert by.plot_forest(ax=pyplot.subplots()[1]).has_data()
    assert [type(each) for each in pooled(data).imputations] == [Results, Results]

    close = PROGRAM["caliper"][0](data)
    assert 0 < close.design.distance_bound <= close.design.total_distance + 1e-9
    loose = mfb(FORMULA, data, estimand="ATT", ratio=1).design
    assert loose.rematch(distance="propensity").counts.equals(loose.counts)
    found = close.sensitivity([1, 2], model="rosenbaum")
    assert (found.model, found.outcome, found.alpha) == ("rosenbaum", "y", 0.05)
    assert float(found.breakdown) > 1
    assert found.summary().as_text()
    assert found.plot().has_data()
    assert close.balance_summary("w", columns=["mean", "ks"], scale="pooled", terms=True).as_html()
    assert close.plot_balance(statistic="ks").has_data()
    pyplot.close("all")


@pytest.mark.filterwarnings("error:The standard errors in this file")
@pytest.mark.parametrize("name", SAVED)
def test_saved_files_open_whole(name, tmp_path):
    res = load(FOLDER / f"{name}.mfb")
    res.save(tmp_path / "again.mfb")
    for each in (res, load(tmp_path / "again.mfb")):
        found = figures(each)
        for what, values in recorded("figures")[name].items():
            assert found[what] == pytest.approx(values, rel=1e-7, abs=1e-10), what
        assert each.summary().as_text()
        assert each.balance_summary().as_latex()
        assert each.methods_text()
        for design in designs(each):
            assert design.data.columns.tolist() == study().columns.tolist()
            assert design.estimate("died").params.notna().all()
