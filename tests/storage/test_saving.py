"""Saved and pickled results."""

import datetime
import io
import json
import os
import pickle
import stat
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, Design, Results, datasets, load, match, mfb
from pymfb._storage import archive as storage
from tests.studies import FIXTURES


def assert_alike(copy, res):
    assert isinstance(copy, Results)
    assert str(copy.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(copy.balance_table("x3"), res.balance_table("x3"))
    pd.testing.assert_frame_equal(copy.cov_params(), res.cov_params())
    pd.testing.assert_frame_equal(copy.design.matched_data(), res.design.matched_data())
    pd.testing.assert_frame_equal(
        copy.design.estimate("x3").tidy(), res.design.estimate("x3").tidy()
    )
    if res.design.ratio:
        pd.testing.assert_frame_equal(copy.design.pairs(), res.design.pairs())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": {"x1": np.inf}, "adjust": True, "cov_type": "cluster", "groups": "age"},
        {"tol": "tune", "estimand": "ATT", "conditional": True},
        {"method": "cardinality", "fine": "married", "exact": "region"},
        {"method": "profile", "target": datasets.simulate(50)},
    ],
)
def test_a_result_comes_back_whole(data, tmp_path, options):
    def own(x):
        return x**2

    res = mfb("y ~ treat | x1 + own(x2)", data, **options)
    res.save(tmp_path / "r.mfb")
    assert_alike(load(tmp_path / "r.mfb"), res)
    assert_alike(pickle.loads(pickle.dumps(res)), res)


def test_every_kind_of_column_and_label_survives(data, tmp_path):
    days = pd.date_range("2020-01-01", periods=300, freq="h")
    data = data.assign(
        nullable=pd.array([1, None, 2**60] * 100, dtype="Int64"),
        text=pd.array(["é", None, "$array"] * 100, dtype="string"),
        binned=pd.cut(data["x1"], 3),
        zoned=days.tz_localize("UTC").tz_convert("America/New_York"),
        month=days.to_period("M"),
        span=days - days[0],
        mixed=[Decimal("1.10"), datetime.date(2020, 1, 2), None, (1, "a"), {"$array": [1]}] * 60,
    ).set_index([data["region"].rename("r"), days.rename(0)])
    design = match("~ treat | x1 + C(age)", data, method="cardinality", tol=0.3).rematch("x2")
    design.save(tmp_path / "d.mfb")
    copy = load(tmp_path / "d.mfb")
    assert isinstance(copy, Design)
    pd.testing.assert_frame_equal(copy.data, data)
    assert_alike(copy.estimate("y"), design.estimate("y"))


def test_a_version_1_file_opens():
    res = load(FIXTURES / "version1.mfb")
    recorded = json.loads((FIXTURES / "version1.json").read_text())
    assert res.params.tolist() == recorded["params"]
    assert res.bse.tolist() == pytest.approx(recorded["bse"])
    assert res.design.counts.tolist() == recorded["counts"]
    assert res.design.pairs()["match"].tolist() == recorded["matches"]
    assert res.balance_table()["std_diff_after"].tolist() == pytest.approx(recorded["after"])
    assert "Dropped 1 of 160 rows" in str(res.summary())
    assert not res.conditional
    again = res.design.estimate(res.outcomes, cov_type="cluster", groups=res.groups)
    assert again.bse.tolist() == pytest.approx(recorded["bse"])


def test_a_version_2_file_opens():
    res = load(FIXTURES / "version2.mfb")
    assert res.params.round(6).to_dict() == {"treat:g[0]": 2.35409, "treat:g[1]": 2.666262}
    assert res.design.total_distance.tolist() == pytest.approx([11.974488, 14.959768])
    for fact in ("1.5 in x3", "h (counts within 2)", "5 folds", "conditional"):
        assert fact in str(res.summary())
    again = res.design.estimate("y", conditional=True)
    assert again.bse.round(6).tolist() == [0.658446, 0.361917]


@pytest.fixture
def saved(data, tmp_path):
    mfb("y ~ treat | x1", data).save(tmp_path / "r.mfb")
    return tmp_path / "r.mfb"


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_damage_is_reported(saved):
    whole = saved.read_bytes()
    flipped = whole[:1000] + bytes([whole[1000] ^ 255]) + whole[1001:]
    for content in (b"", whole[:-200], flipped, pickle.dumps(1)):
        saved.write_bytes(content)
        with pytest.raises(DataError, match="damaged"):
            load(saved)
    with pytest.raises(DataError, match="Cannot open"):
        load(saved.with_name("absent"))


def test_a_newer_version_asks_for_an_upgrade(saved):
    rewrite(saved, lambda manifest, _: manifest.update(version=99))
    with pytest.raises(DataError, match="version 99.*Upgrade"):
        load(saved)


@pytest.mark.parametrize("counts", [np.array([{}], dtype=object), np.ones(300, dtype=int)])
def test_a_pickled_array_or_an_invalid_match_is_refused(saved, counts):
    def replace(manifest, members):
        np.save(buffer := io.BytesIO(), counts)
        members[manifest["design"]["counts"]["$array"]] = buffer.getvalue()

    rewrite(saved, replace)
    with pytest.raises(DataError, match="damaged"):
        load(saved)


def test_a_failed_save_leaves_the_old_file(data, saved, monkeypatch):
    before = saved.read_bytes()
    with pytest.raises(DataError, match="Column 'code' holds objects of type"):
        mfb("y ~ treat | x2", data.assign(code=[len] * 300)).save(saved)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(DataError, match="No space left"):
        mfb("y ~ treat | x2", data).save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_saving_through_a_link_keeps_the_link_and_the_permissions(data, saved, mode):
    link = saved.with_name("link")
    link.symlink_to(saved.name)
    saved.chmod(mode)
    match("~ treat | x2", data).save(link)
    assert (link.is_symlink(), stat.S_IMODE(saved.stat().st_mode)) == (True, mode)
    assert list(load(saved).basis) == ["x2"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_new_file_is_like_any_other_and_a_pipe_is_not_replaced(saved):
    saved.with_name("other").touch()
    assert saved.stat().st_mode == saved.with_name("other").stat().st_mode
    os.mkfifo(pipe := saved.with_name("pipe"))
    with pytest.raises(DataError, match="folder or a device"):
        load(saved).save(pipe)
    assert pipe.is_fifo()


def test_lack_of_memory_is_called_that(saved, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    res = load(saved)
    monkeypatch.setattr("numpy.lib.format.read_array", exhausted)
    monkeypatch.setattr("numpy.save", exhausted)
    with pytest.raises(DataError, match="not enough memory to open"):
        load(saved)
    with pytest.raises(DataError, match="not enough memory to save"):
        res.save(saved)
    monkeypatch.setattr(storage, "_installed_memory", lambda: 1000)
    with pytest.raises(DataError, match="not enough memory to open.*unpacks to"):
        load(saved)


def test_an_array_that_claims_to_be_huge_is_damage_and_not_lack_of_memory(saved):
    def inflate(manifest, members):
        header = {"descr": "<i8", "fortran_order": False, "shape": (10**15,)}
        np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
        members[manifest["design"]["counts"]["$array"]] = buffer.getvalue()

    rewrite(saved, inflate)
    with pytest.raises(DataError, match="damaged.*size that it declares"):
        load(saved)


def test_the_size_limit_is_checked_before_unpacking(saved, monkeypatch):
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("padding", b"")
        archive.getinfo("padding").file_size = 300 * 2**20
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(DataError, match="unpack to 300 MiB.*limit.* 256 MiB"):
        load(saved)


def test_save_keeps_within_the_limit(data, saved, monkeypatch):
    monkeypatch.setattr(storage, "_ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(storage, "_GREATEST_RATIO", 1)
    match("~ treat | x1", data.assign(zero=0.0)).save(saved)
    assert load(saved).data["zero"].tolist() == [0] * 300
