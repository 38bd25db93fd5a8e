"""Every type of column and label comes back from a file, with pyarrow or without it."""

import datetime as dt
import os
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from pymfb import DataError, PymfbWarning, datasets, load, match
from pymfb._storage import frames
from tests.studies import ROOT

try:
    import pyarrow as pa
except ImportError:
    pa = None

FAR = np.array(["9999-12-30T12:00", "NaT", "1500-06-01"], dtype="datetime64[s]")
NEAR = pd.Series(pd.to_datetime(["2020-01-01 23:00", None, "2020-07-01 01:00"], utc=True))


def plain_columns():
    def objects(*values):
        return pd.Series(values, dtype=object)

    columns = {
        "uint": pd.array([2**64 - 1, None, 0], dtype="UInt64"),
        "real": pd.array([0.1, None, np.inf], dtype="Float32"),
        "flag": pd.array([True, None, False], dtype="boolean"),
        "text": pd.array(["é", None, "nan"], dtype="string"),
        "words": ["a", np.nan, "b"],
        "far": FAR,
        "far zoned": pd.Series(FAR).dt.tz_localize("UTC"),
        "far levels": pd.Categorical(FAR, ordered=True),
        "far days": objects(dt.date.max, None, dt.date.min),
        "far times": objects(dt.datetime.max, None, dt.datetime.min),
        "far stamps": objects(pd.Timestamp(FAR[0]), pd.NaT, pd.Timestamp(1)),
        "zoned stamps": objects(*NEAR.dt.tz_convert("Europe/Paris")),
        "long": np.array([10**11, "NaT", -1], dtype="timedelta64[s]"),
        "long objects": objects(dt.timedelta(10**6, 0, 1), None, pd.Timedelta(-1)),
        "offset": NEAR.dt.tz_convert(dt.timezone(dt.timedelta(hours=5.5), "CET")),
        "zone": NEAR.dt.tz_convert("America/New_York"),
        "spans": pd.arrays.IntervalArray.from_breaks(pd.date_range("2020", periods=4, tz="UTC")),
    }
    for frequency in ("Y", "Q-MAR", "M", "W-WED", "D", "2h"):
        columns[frequency] = pd.PeriodIndex(["9999-01-20", None, "1500-01-01"], freq=frequency)
    return {name: pd.Series(values) for name, values in columns.items()}


def arrow_columns():
    if pa is None:
        return {}

    arrays = [
        pa.array([2**63 + 1, None, 0], pa.uint64()),
        pa.array([0.5, None, 2], pa.float32()),
        pa.array([True, None, False]),
        pa.array(["a", None, "b"]),
        pa.array(["a", None, "b"], pa.large_string()),
        pa.array([b"ab", None, b"cd"], pa.binary(2)),
        pa.array([Decimal("1.10"), None, Decimal("2.25")], pa.decimal128(5, 2)),
        pa.array([dt.date.max, None, dt.date(2020, 1, 2)]),
        pa.array([dt.time(1, 2), None, dt.time(3, 4)]),
        pa.array(FAR, from_pandas=True),
        pa.array([1, None, 10**18], pa.timestamp("ns", "Europe/Paris")),
        pa.array([1, None, 10**12], pa.timestamp("ms", "+05:30")),
        pa.array([10**11, None, -1], pa.duration("s")),
        pa.DictionaryArray.from_arrays([2, None, 0], ["low", "mid", "high"], ordered=True),
        pa.chunked_array([pa.array(part).dictionary_encode() for part in ([5, None], [7])]),
        pa.array([[1, None], None, []]),
        pa.array([{"a": 1, "b": ["x"]}, None, {"a": None, "b": []}]),
        pa.array([[("k", 1)], None, []], pa.map_(pa.string(), pa.int8())),
        pa.nulls(3),
    ]
    return {str(array.type): pd.Series(pd.arrays.ArrowExtensionArray(array)) for array in arrays}


COLUMNS = plain_columns() | arrow_columns()


def study(columns):
    repeated = {name: c.iloc[[0, 1, 2] * 10].reset_index(drop=True) for name, c in columns.items()}
    return datasets.simulate(30)[["treat", "x1"]].assign(**repeated)


def save(data, path):
    match("~ treat | x1", data, tol=0.5).save(path)
    return path


def shown(column):
    return [None if gap else str(v) for v, gap in zip(column, column.isna(), strict=True)]


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_type_and_values(name, tmp_path):
    data = study({name: COLUMNS[name]})
    found = load(save(data, tmp_path / "d.mfb")).data[name]
    assert shown(found) == shown(data[name])
    assert name == "offset" or found.dtype == data[name].dtype


@pytest.mark.parametrize(
    "name", [n for n in COLUMNS if not n.startswith(("list", "struct", "map"))]
)
def test_labels_keep_their_values(name, tmp_path):
    data = study({name: COLUMNS[name]})
    data.index = pd.Index(data.pop(name), dtype=COLUMNS[name].dtype)
    found = load(save(data, tmp_path / "d.mfb")).data.index
    assert (shown(found), found.name) == (shown(data.index), name)


WITHOUT_ARROW = """
import os, sys
sys.path.insert(0, os.path.dirname(sys.argv[1]))
import pymfb
from tests.storage.test_saved_columns import pa, shown
assert pa is None
print(ascii({name: shown(column) for name, column in pymfb.load(sys.argv[1]).data.items()}))
"""


def test_a_file_opens_without_pyarrow_and_in_other_environments(tmp_path):
    """PYMFB_OTHER_PYTHON names another environment's interpreter, which must open it too."""
    data = study(COLUMNS)
    path = save(data, tmp_path / "d.mfb")
    (tmp_path / "pyarrow.py").write_text("raise ModuleNotFoundError('pyarrow')")
    expected = ascii({name: shown(column) for name, column in data.items()})
    for python in {sys.executable, os.environ.get("PYMFB_OTHER_PYTHON", sys.executable)}:
        found = subprocess.check_output([python, "-c", WITHOUT_ARROW, path], text=True, cwd=ROOT)
        assert found.strip() == expected


@pytest.mark.parametrize("zone", [tz.gettz("Asia/Tokyo"), tz.tzoffset("mine", 9 * 3600)], ids=str)
def test_another_librarys_zone_keeps_its_clock_time(zone, tmp_path):
    data = study({"when": NEAR.dt.tz_convert(zone)})
    assert load(save(data, tmp_path / "d.mfb")).data["when"][0].hour == 8


def test_an_unknown_zone_gives_the_same_instants_and_a_warning():
    entry = frames.encode_frame(NEAR.to_frame("when"))
    entry["columns"][0]["zone"] = "Mars/Olympus"
    with pytest.warns(PymfbWarning, match="Mars/Olympus.*UTC"):
        assert shown(frames.decode_frame(entry)["when"]) == shown(NEAR)


def test_numpys_own_dates_stay_dates(tmp_path):
    dates = pd.Series([np.datetime64(1, "ns"), np.timedelta64(1, "ns"), None], dtype=object)
    found = load(save(study({"when": dates}), tmp_path / "d.mfb")).data["when"]
    assert found[:2].tolist() == [pd.Timestamp(1), pd.Timedelta(1)]


@pytest.mark.parametrize(
    ("dtype", "value", "expected"),
    [
        ("int64[pyarrow]", 2**60 + 1, 2**60 + 1),
        ("dictionary<values=string, indices=int32, ordered=0>[pyarrow]", "a", "a"),
        ("decimal128(5, 2)[pyarrow]", ["decimal", "1.10"], Decimal("1.10")),
        ("timestamp[s][pyarrow]", ["timestamp", "9999-12-30T12:00:00"], pd.Timestamp(FAR[0])),
        ("duration[s][pyarrow]", ["duration", "P1DT0H0M0S"], pd.Timedelta(days=1)),
    ],
)
def test_version_1s_arrow_columns_open(dtype, value, expected):
    entry = frames.encode_frame(pd.DataFrame({"old": [0, 0]}))
    entry["columns"] = [{"kind": "objects", "dtype": dtype, "values": [value, ["NA", None]]}]
    assert shown(frames.decode_frame(entry)["old"]) == [str(expected), None]


@pytest.mark.skipif(pa is None, reason="needs pyarrow")
def test_a_date_that_python_cannot_hold_is_refused_by_name(tmp_path):
    days = pd.Series(pd.arrays.ArrowExtensionArray(pa.array([10**7, 0, 1], pa.date32())))
    with pytest.raises(DataError, match="Column 'days', of type date32.*cannot be saved"):
        save(study({"days": days}), tmp_path / "d.mfb")
