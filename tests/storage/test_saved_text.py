"""The text in a saved file is only data, and its parts must agree."""

import builtins
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, load, match, mfb
from pymfb._formula.evaluate import Evaluator
from tests.editing import CODE, MAKERS, Saved, study


@pytest.fixture
def edit(tmp_path):
    """Save a result, and give the path of a copy in which some fields are changed."""

    def edited(res, changes):
        res.save(tmp_path / "sound.mfb")
        saved = Saved(tmp_path / "sound.mfb")
        old = {".".join(map(str, keys)): (keys, value) for keys, value in saved.fields()}
        new = {old[k][0]: v(old[k][1]) if callable(v) else v for k, v in changes.items()}
        return saved.write(tmp_path / "edited.mfb", new)

    return edited


def forbid_evaluation(monkeypatch):
    monkeypatch.setattr(Evaluator, "_run", lambda *_: pytest.fail("An expression was run."))


@pytest.mark.parametrize("caliper", [{"I(x3 / 2)": 0.5, "x2": 2}, 0.5])
def test_a_loaded_caliper_works_from_its_stored_values(edit, monkeypatch, caliper):
    res = mfb("y ~ treat | x1", study(), method="cardinality", tol=0.2, caliper=caliper)
    distances, path = res.design.distance_matrix(), res.tolerance_path([0.3])
    forbid_evaluation(monkeypatch)
    copy = load(edit(res, {}))
    pd.testing.assert_frame_equal(copy.design.distance_matrix(), distances)
    pd.testing.assert_frame_equal(copy.tolerance_path([0.3]), path)


def test_a_caliper_renamed_everywhere_is_still_not_run(edit, monkeypatch):
    res = mfb("y ~ treat | x1", study(), method="cardinality", tol=0.2, caliper={"x2": 1})
    changes = {"design.plan.caliper.0.0": CODE, "design.pairing.calipers.0.name": CODE}
    forbid_evaluation(monkeypatch)
    copy = load(edit(res, changes))
    assert copy.design.distance_matrix().equals(res.design.distance_matrix())
    assert copy.tolerance_path([0.2])["objective"].tolist() == [res.design.objective]


@pytest.mark.parametrize("name", ["I(x1)", "a b", "x1 + x2", f"a` + {CODE} + `b", "."])
def test_an_odd_name_is_looked_up_as_a_column(edit, monkeypatch, data, name):
    data = data[["y", "treat", "x1", "x2"]].assign(z=data["treat"] + data["x3"])
    data["y"] += 5 * data["z"]
    plain = mfb("y ~ treat | x1 + x2", data).check_basis()
    res = mfb("y ~ treat | x1 + x2", data.rename(columns={"z": name}))
    forbid_evaluation(monkeypatch)
    copy = load(edit(res, {}))
    found = copy.check_basis()
    assert found.attrs["searched"] == ["x1", "x2", name]
    assert found["bias"].tolist() == pytest.approx(plain["bias"].tolist())
    assert name in copy.balance_table("." if name != "." else [name]).index


def test_the_columns_of_an_outcomes_expression_are_no_candidates(edit):
    res = mfb("I(y - x3) ~ treat | x1", study()[["y", "treat", "x1", "x2", "x3"]])
    assert load(edit(res, {})).check_basis().attrs["searched"] == ["x1", "x2"]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("10.plain.zone", "dateutil/{}"),
        ("10.type.2", "dateutil/{}"),
        ("9.dtype", "datetime64[ns, dateutil/{}]"),
        ("9.dtype", "timestamp[ns, tz=dateutil/{}][pyarrow]"),
    ],
)
def test_no_zone_or_type_opens_a_file(edit, monkeypatch, tmp_path, key, text):
    pytest.importorskip("pyarrow")
    days = pd.date_range("2020-01-01", periods=90, tz="Europe/Paris")
    data = study().assign(
        objects=days.astype(object).to_numpy(), arrow=days.astype("timestamp[us, tz=UTC][pyarrow]")
    )
    data["objects"] = data["objects"].astype(object)
    (private := tmp_path / "private").touch()
    path = edit(match("~ treat | x1", data), {f"design.data.columns.{key}": text.format(private)})
    opened, real = [], open
    monkeypatch.setattr(builtins, "open", lambda f, *a, **k: opened.append(f) or real(f, *a, **k))
    loaded = load(path).data
    assert loaded["arrow"].tolist() == loaded["objects"].tolist() == days.tolist()
    assert str(private) not in map(str, opened)


@pytest.mark.parametrize(
    ("kind", "key", "change", "reason"),
    [
        ("design", "design.moments.sd", lambda sd: 2 * sd, "moments are not those"),
        ("design", "design.tol", lambda tol: 2 * tol, "tolerances are not those"),
        ("design", "design.plan.estimand", None, "options do not go together"),
        ("design", "design.ratio", 10**9, "ratio is not the match's"),
        ("design", "design.data.index.range.1", 10**12, "design.data, the columns differ"),
        ("design", "design.variables.0", CODE, "covariate is no column"),
        ("calipers", "design.pairing.calipers", [], "calipers are not those"),
        ("sparse", "design.basis.sparse.2", lambda starts: starts[::-1], "out of order"),
        ("result", "results.estimate.means", lambda means: 2 * means, "means are not those"),
        ("weights", "results.outcomes.values", lambda y: y + 1, "means are not those"),
        ("arms", "results.estimate.covariance", np.triu, "not symmetric"),
        ("split", "study.levels_of_by.codes", lambda codes: 1 - codes, "whole study"),
        ("pooled", "imputations.1.design.treatment.name", "other", "differ in their treatment"),
    ],
)
def test_parts_that_disagree_are_refused(edit, kind, key, change, reason):
    with pytest.raises(DataError, match=f"damaged.*{reason}.*Restore it"):
        load(edit(MAKERS[kind](), {key: change}))


def test_a_size_that_a_column_only_names_takes_no_memory(edit):
    pa = pytest.importorskip("pyarrow")
    blobs = pd.array([None] * 90, dtype=pd.ArrowDtype(pa.binary(2)))
    ranged = pd.Categorical.from_codes([-1, 1, 2] * 30, pd.RangeIndex(3))
    design = match("~ treat | x1", study().assign(blobs=blobs, ranged=ranged))
    changes = {"9.type.1": 10**7, "10.levels.range.1": 10**12}
    path = edit(design, {f"design.data.columns.{key}": size for key, size in changes.items()})
    tracemalloc.start()
    data = load(path).data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + data.memory_usage().sum() < 5e6
    assert data["blobs"].isna().all()
    assert data["ranged"].tolist()[1:3] == data["ranged"].cat.categories.tolist() == [1, 2]
