"""A program written against release 0.3.0, and files that it saved in format version 3.

It must keep running as it is. fixtures/third_release/names.json holds what `names` gave in 0.3.0,
and figures.json what `figures` gave for the files that 0.3.0 saved from `SAVED`. None of them is
ever regenerated. A table may gain columns.
"""

import json

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from pymfb import compare, load, mfb, plot_effects
from tests.studies import FIXTURES
from tests.test_second_release import FORMULA, pooled, study

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
FOLDER = FIXTURES / "third_release"
SURVIVAL = "Surv(exp(y / 4), g) ~ treat | x1 + x2"


def on_dask(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)


SAVED = {
    "overlap": lambda d: mfb(FORMULA, d, estimand="ATO", sampling_weights="w"),
    "survival": lambda d: mfb(SURVIVAL, d, horizon=1.5, censoring="x2"),
    "learned": lambda d: mfb("y ~ treat | learned(x1, x2)", d, learner=Ridge(), repeats=3),
    "pooled_subgroups": lambda d: pooled(d, by="g", tol=0.2),
    "dask": lambda d: mfb(FORMULA, on_dask(d), cov_type="cluster", groups="school"),
}


def figures(res):
    return {
        "params": res.params.tolist(),
        "bse": res.bse.tolist(),
        "conf_int": res.conf_int().to_numpy().ravel().tolist(),
        "means": res.balance_table()["mean_control_after"].tolist(),
        "cautions": [caution.code for caution in res.cautions],
    }


def names():
    data = study()
    data = data.assign(took=data.treat * (data.index % 5 > 0), count=np.rint(data.y.abs()))
    res, censored = mfb(FORMULA, data), SAVED["survival"](data)
    tables = {
        "survival": censored.survival([1, 1.5]),
        "hazard_ratio": censored.hazard_ratio(),
        "rate_ratio": res.design.estimate("count").rate_ratio("w"),
        "quantile_effects": res.quantile_effects([0.25, 0.5]),
        "complier_effect": res.complier_effect("took"),
        "e_value": res.e_value(),
        "robustness": res.robustness(benchmark="x2").table,
        "overlap": SAVED["overlap"](data).balance_table(),
        "averaged": pooled(data).balance_table(average=True),
        "table_one": res.balance_summary(median=["x1"]).to_frame(),
        "compare": compare({"First": res, "Second": res}).to_frame(),
    }
    assert plot_effects({"First": res}).has_data()
    assert res.methods_text(latex=True)
    return {
        name: [list(table.index.names), *([*map(str, axis)] for axis in table.axes)]
        for name, table in tables.items()
    }


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def test_rows_and_columns_keep_their_names():
    found = names()
    for table, (levels, rows, columns) in recorded("names").items():
        assert found[table][:2] == [levels, rows], table
        assert [name for name in found[table][2] if name in columns] == columns, table


@pytest.mark.filterwarnings("error:The standard errors in this file")
@pytest.mark.parametrize("name", SAVED)
def test_saved_files_open_whole(name, tmp_path):
    res = load(FOLDER / f"{name}.mfb")
    res.save(tmp_path / "again.mfb")
    for each in (res, load(tmp_path / "again.mfb")):
        found, wanted = figures(each), recorded("figures")[name]
        assert set(found["cautions"]) >= set(wanted.pop("cautions"))
        for what, values in wanted.items():
            assert found[what] == pytest.approx(values, rel=1e-7, abs=1e-10), what
        assert each.summary().as_text()
        assert each.balance_summary().as_latex()
        assert each.methods_text()
