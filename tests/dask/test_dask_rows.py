"""The rows that are matched and handed back are a Dask frame's own, however it was made."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pymfb import datasets, mfb

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

FEW = ["id", "y", "treat", "x1", "gappy"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Wide files with no stored index, so that each counts its rows from zero."""
    data, folder = datasets.simulate(480), tmp_path_factory.mktemp("files")
    columns = {name: data[name].to_numpy() for name in data} | {"id": np.arange(480)}
    columns |= {f"unused{k}": np.arange(480.0) for k in range(12)}
    columns["gappy"] = data["x2"].mask(data.index % 17 == 3).to_numpy()
    columns |= {"visits": [[k, 1] for k in range(480)], "hash": [b"\xff\x00"] * 480}
    columns["owner"] = [True, None, False] * 160
    for k in range(6):
        pq.write_table(pa.table(columns).slice(80 * k, 80), folder / f"part{k}.parquet")
    return folder


STEPS = {
    "as read": lambda frame: frame,
    "few columns": lambda frame: frame[FEW],
    "an empty file": lambda frame: frame[~frame["id"].between(80, 159)][FEW],
    "sample": lambda frame: frame[FEW].sample(frac=0.7, random_state=2),
    "bootstrap": lambda frame: frame.sample(frac=1, replace=True, random_state=2),
    "split": lambda frame: frame[FEW].random_split([0.8, 0.2], random_state=2)[0],
    "by size": lambda frame: frame.repartition(partition_size="9kB"),
    "by size, sample": lambda frame: frame.repartition(partition_size="60kB").sample(
        frac=0.7, random_state=2
    ),
    "fewer": lambda frame: frame[FEW].repartition(npartitions=2),
    "renumbered": lambda frame: frame[FEW].reset_index(drop=True),
    "heads": lambda frame: frame[FEW].map_partitions(pd.DataFrame.head, 70),
    "indexed": lambda frame: frame[FEW].set_index("id", drop=False).rename_axis("key"),
}


@pytest.mark.parametrize("step", STEPS)
def test_each_row_gets_the_weight_that_it_gets_in_memory(folder, step):
    frame = STEPS[step](dd.read_parquet(folder))
    rows = frame.compute()
    formula = "y ~ treat | x1 + gappy"
    res, usual = (mfb(formula, each, ratio="efficient") for each in (frame, rows))
    assert res.params.iloc[0] == pytest.approx(usual.params.iloc[0])
    wanted = np.full((len(rows), 2), np.nan)
    wanted[rows["gappy"].notna()] = np.column_stack([usual.design.weights, usual.design.counts])
    both = frame.assign(w=res.design.weights, n=res.design.counts)
    for found in (both.compute(), both[["id", "w", "n"]].compute()):
        assert found["id"].tolist() == rows["id"].tolist()
        np.testing.assert_allclose(found[["w", "n"]], wanted)
    pd.testing.assert_series_equal(res.design.weights.compute().dropna(), usual.design.weights)
    pd.testing.assert_frame_equal(res.design.matched_data().compute(), usual.design.matched_data())


def test_weights_go_back_onto_the_wider_frame(folder):
    frame, formula = dd.read_parquet(folder), "y ~ treat | x1"
    weights = mfb(formula, frame[FEW], ratio="efficient").design.weights
    wanted = mfb(formula, frame.compute(), ratio="efficient").design.weights.to_numpy()
    np.testing.assert_allclose(frame.assign(w=weights).compute()["w"], wanted)
    np.testing.assert_allclose(weights.head(7), wanted[:7])
    np.testing.assert_allclose(weights.partitions[4].compute(), wanted[320:400])


@pytest.mark.parametrize("kept", [["w"], ["y", "w"], ["x3", "y", "treat", "x1", "w"]], ids=str)
def test_any_columns_can_be_selected_beside_the_weights(kept, tmp_path):
    """Dask joins more of these files the fewer of their columns it reads."""
    data = datasets.simulate(480)
    data.attrs = {}
    dd.from_pandas(data, npartitions=16).to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    weights, wanted = (mfb("y ~ treat | x1", each).design.weights for each in (frame, data))
    np.testing.assert_allclose(frame.assign(w=weights)[kept].compute()["w"], wanted)


def test_files_that_are_alike_get_their_own_counts(folder, tmp_path):
    for k, original in enumerate([0, 1, 0, 2, 0, 1]):
        shutil.copy(folder / f"part{original}.parquet", tmp_path / f"{k}.parquet")
    frame, options = dd.read_parquet(tmp_path), {"estimand": "ATT", "ratio": 1}
    designs = (mfb("y ~ treat | x1", each, **options).design for each in (frame, frame.compute()))
    counts, wanted = (design.counts for design in designs)
    assert frame.assign(n=counts)[["y", "n"]].compute()["n"].tolist() == wanted.tolist()


def test_weights_of_a_study_beyond_the_sample_reproduce_its_effect(tmp_path, monkeypatch):
    monkeypatch.setattr("pymfb._dask.survey.SAMPLE_ROWS", 1500)
    monkeypatch.setattr("pymfb._dask.passes._CHUNK_ROWS", 400)
    data = datasets.simulate(3000).assign(**{f"unused{k}": 0.0 for k in range(12)})
    data.attrs, data["x2"] = {}, data["x2"].mask(data.index % 17 == 3)
    dd.from_pandas(data, npartitions=5).to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    res = mfb("y ~ treat | x1 + x2", frame, estimand="ATT", ratio=1)
    rows = frame.assign(w=res.design.weights)[["y", "treat", "w"]].compute().dropna()
    control, treated = (np.average(arm["y"], weights=arm["w"]) for _, arm in rows.groupby("treat"))
    assert treated - control == pytest.approx(res.params.iloc[0])


def test_arrows_reader_which_renumbers_the_files_that_it_joins(folder):
    frame = dd.read_parquet(folder, columns=FEW, filesystem="arrow")
    weights, wanted = (mfb("y ~ treat | x1", f).design.weights for f in (frame, frame.compute()))
    pd.testing.assert_series_equal(frame.assign(weights=weights).compute()["weights"], wanted)


def test_matched_rows_keep_their_types(folder):
    rows = mfb("y ~ treat | x1", dd.read_parquet(folder)).design.matched_data().compute()
    assert rows["visits"].iloc[2].tolist() == [2, 1] and rows["hash"].iloc[0] == b"\xff\x00"
    assert rows["owner"].iloc[0] is True and pd.isna(rows["owner"].iloc[1])


@pytest.mark.parametrize(
    "step",
    [
        lambda frame: frame[frame["x3"] > -1].assign(z=frame["x2"] + 1),
        lambda frame: frame.dropna(subset=["gappy"]),
        lambda frame: frame.repartition(npartitions=2),
    ],
)
def test_other_columns_are_not_read(folder, step, monkeypatch):
    frame, read, convert = step(dd.read_parquet(folder)), set(), pq.ParquetFile.read

    def watched(file, *arguments, **settings):
        table = convert(file, *arguments, **settings)
        read.update(table.column_names)
        return table

    monkeypatch.setattr(pq.ParquetFile, "read", watched)
    mfb("y ~ treat | x1", frame)
    assert "x1" in read and "unused0" not in read
