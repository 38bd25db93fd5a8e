"""A study large enough to be stored by column and solved by passes gives the usual answers."""

import numpy as np
import pandas as pd
import pytest

from pymfb import InfeasibleError, datasets, load, mfb
from pymfb._base import matrix as _matrix
from pymfb._match.finding import find
from pymfb._match.finding.passes import cores, held


@pytest.fixture
def data():
    data, rows = datasets.simulate(12_000), np.arange(12_000)
    return data.assign(g=rows % 3, school=rows % 40, w=1 + rows % 5 / 4)


@pytest.fixture
def as_very_large(monkeypatch):
    """Give a function that fits in that way, and says if the passes found the match."""

    def fit(*args, **options):
        found = []
        with monkeypatch.context() as patch:
            patch.setattr(_matrix, "VERY_LARGE", 1000)
            patch.setattr(held, "_BLOCK_CELLS", 20_000)
            patch.setattr(cores, "CORE_ROWS", 3000)
            patch.setattr(
                find,
                "match_by_passes",
                lambda *a: found.append(held.match_by_passes(*a)) or found[-1],
            )
            res = mfb(*args, **options)
            return res, any(found), str(res.balance_summary())

    return fit


@pytest.mark.parametrize(
    ("terms", "options", "by_passes"),
    [
        ("poly(x1, 2) + x2", {}, True),
        ("x1 * C(g)", {"estimand": "ATT", "ratio": "efficient", "adjust": True}, True),
        ("x1 + x2", {"tol": 0.01, "cov_type": "cluster", "groups": "school"}, True),
        ("x1 + x2", {"by": "g", "conditional": True}, False),
        ("x1 + C(school)", {}, False),
        ("x1 + x2", {"sampling_weights": "w"}, False),
        ("x1 + x2", {"method": "cardinality", "exact": "g"}, False),
        ("x1 + x2", {"estimand": "ATO"}, False),
        ("flexible(x1)", {}, False),
    ],
    ids=str,
)
def test_it_is_the_usual_answer(data, as_very_large, terms, options, by_passes):
    formula = f"y ~ treat | {terms}"
    (res, used, table), usual = (
        as_very_large(formula, data, **options),
        mfb(formula, data, **options),
    )
    assert used == by_passes
    assert np.all(res.design.objective == usual.design.objective)
    for name in ("params", "bse"):
        assert ((getattr(res, name) - getattr(usual, name)).abs() < usual.bse / 50).all()
    assert "x1" in table


def test_its_checks_are_the_usual_ones(data, as_very_large):
    usual, large = mfb("y ~ treat | x1 + x2", data), as_very_large("y ~ treat | x1 + x2", data)[0]
    for read in (
        lambda res: res.balance_table()["mean_control_after"],
        lambda res: res.sensitivity([1.5]).table,
        lambda res: res.robustness("x2").table,
        lambda res: res.quantile_effects([0.5]),
        lambda res: res.holdout(),
    ):
        assert read(large).to_numpy() == pytest.approx(read(usual).to_numpy(), abs=5e-3)


def test_it_is_saved_and_refused_as_usual(data, as_very_large, tmp_path):
    res = as_very_large("y ~ treat | poly(x1, 2) + x2", data)[0]
    res.save(tmp_path / "large.mfb")
    pd.testing.assert_frame_equal(load(tmp_path / "large.mfb").tidy(), res.tidy())
    with pytest.raises(InfeasibleError, match="smallest tolerance"):
        as_very_large("y ~ treat | I(x1 + 9 * shift) + x2", data.assign(shift=data["treat"]))


def test_a_dask_frame_gets_the_same_counts(data, as_very_large, monkeypatch):
    frames = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("pymfb._dask.survey.SAMPLE_ROWS", 1500)
    formula, options = "y ~ treat | x1 + x2", {"estimand": "ATT", "ratio": 1}
    held_here, used, _ = as_very_large(formula, data, **options)
    elsewhere = as_very_large(formula, frames.from_pandas(data, npartitions=3), **options)[0]
    assert used and elsewhere.design.counts.compute().equals(held_here.design.counts)
