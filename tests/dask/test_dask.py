"""A Dask frame gives what the same rows give in memory, however they are stored."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

from pymfb import (
    DataError,
    FormulaError,
    InfeasibleError,
    OptionError,
    compare,
    datasets,
    load,
    match,
    mfb,
)
from pymfb._dask import survey
from pymfb._match.finding.passes import cores
from tests.editing import uses_of

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

CLUSTERS = {"cov_type": "cluster", "groups": "school"}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def beyond_the_sample(monkeypatch):
    """Make a small study take the route of a large one."""
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 1500)
    monkeypatch.setattr(cores, "CORE_ROWS", 3000)


def study(n):
    data, rng = datasets.simulate(n), np.random.default_rng(1)
    data["site"] = rng.choice(["a", "b", "c"], n)
    data.loc[:39, "site"] = "rare"
    data = data.assign(w=1 + rng.random(n) + (data["y"] > 1), school=np.arange(n) % 45)
    data = data.assign(age=(40 + 4 * data["x1"]).round(), died=data["y"] > 1)
    return data.assign(gappy=np.exp(data["x2"]).mask(rng.random(n) < 0.1))


def scattered(data):
    """One partition is empty, most hold one arm, and a level is in only some."""
    data, n = data.sort_values("treat", kind="stable"), len(data)
    ends = [0, 30, 30, n // 3, n - 1, n]
    return dd.from_map(lambda k: data[ends[k] : ends[k + 1]], range(5), meta=data[:0])


def assert_alike(res, usual, within):
    assert res.design.ratio == usual.design.ratio
    assert res.design.status == "optimal"
    for name in ("params", "bse"):
        assert ((getattr(res, name) - getattr(usual, name)).abs() <= within * usual.bse).all()
    pd.testing.assert_series_equal(res.design.scale, usual.design.scale)


CALLS = [
    ("y ~ treat | poly(x1, 3) + x2 + site", {}),
    ("y + died ~ treat | bs(x1, df=5) + ns(x2, 3)", {"estimand": "ATT", **CLUSTERS}),
    (
        "y ~ treat | scale(x1) + quantiles(age, 4) + gappy",
        {"estimand": "ATC", "ratio": "efficient"},
    ),
    ("y ~ treat | x1 + bs(gappy, df=4) + log(gappy)", {"missing": "indicator", "ratio": 50}),
    ("y ~ treat | x1 * site + I(x2 > 0)", {"tol": "soft", "adjust": True, "cov_type": "HC1"}),
    ("y ~ treat | x1 + x2", {"sampling_weights": "w", "ratio": "efficient", **CLUSTERS}),
    ("y ~ treat | site + I(x1 > 0) + I(x2 > 0)", {"estimand": "ATT", "tol": 0.01}),
]


@pytest.mark.parametrize(("formula", "options"), CALLS, ids=str)
def test_a_small_study_is_the_same_as_in_memory(formula, options):
    data = study(700).sort_values("treat", kind="stable")
    res, usual = mfb(formula, scattered(data), **options), mfb(formula, data, **options)
    assert_alike(res, usual, 1e-7)
    assert res.cautions == usual.cautions and res.methods_text() == usual.methods_text()
    assert res.design.counts.compute().equals(usual.design.counts)
    pd.testing.assert_frame_equal(res.balance_table(), usual.balance_table())
    assert str(res.balance_summary()) == str(usual.balance_summary())


@pytest.mark.parametrize(("formula", "options"), CALLS, ids=str)
def test_so_is_one_that_is_solved_by_passes(formula, options, beyond_the_sample):
    data = study(20_000)
    res, usual = mfb(formula, scattered(data), **options), mfb(formula, data, **options)
    if "tol" in options and options["tol"] == "soft":
        assert res.design.ratio == pytest.approx(usual.design.ratio, rel=0.01)
        assert res.params.iloc[0] == pytest.approx(usual.params.iloc[0], abs=usual.bse.iloc[0] / 20)
    else:
        assert_alike(res, usual, 0.05)
        usual.design.with_counts(res.design.counts.compute())  # The verifier in memory accepts it.
    before = [name for name in usual.balance_table() if "before" in name and "ks" not in name]
    pd.testing.assert_frame_equal(res.balance_table()[before], usual.balance_table()[before])
    assert res.balance_table()["ks_before"].to_numpy() == pytest.approx(
        usual.balance_table()["ks_before"].to_numpy(), abs=0.005
    )


def test_the_partitions_and_their_order_do_not_matter(beyond_the_sample):
    data = study(12_000)
    unknown = dd.from_pandas(data, npartitions=3).astype({"site": "category"})
    shuffled = dd.from_pandas(data.sample(frac=1, random_state=0), npartitions=5, sort=False)
    first, other = (mfb("y ~ treat | poly(x1, 2) + site", each) for each in (unknown, shuffled))
    assert_alike(first, other, 0.002)


@pytest.mark.parametrize("n", [1200, 8000])
def test_parquet_gives_the_same_match_whichever_columns_are_read(n, tmp_path, beyond_the_sample):
    """Dask joins files when few of their columns are selected."""
    data = study(n)
    dd.from_pandas(data, npartitions=8).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    res = mfb("y ~ treat | x1 + x2", frame[frame["x3"] > -2], estimand="ATT", ratio=1)
    assert res.design.estimate("y", **CLUSTERS).params.iloc[0] == pytest.approx(res.params.iloc[0])
    rows, weights = res.design.matched_data().compute(), res.design.weights.compute()
    assert rows["weights"].to_dict() == weights[weights > 0].to_dict()
    means = rows.groupby("treat")[["x1", "y", "weights"]].apply(
        lambda arm: arm.T @ arm["weights"] / arm["weights"].sum()
    )
    gaps = means.loc[1] - means.loc[0]
    assert gaps["y"] == pytest.approx(res.params.iloc[0])
    assert abs(gaps["x1"]) <= (res.design.tol * res.design.scale)["x1"]


def test_rows_that_change_their_order_are_refused():
    data, rng = study(600), np.random.default_rng(0)
    frame = dd.from_map(lambda _: data.sample(frac=1, random_state=rng), [0], meta=data[:0])
    with pytest.raises(DataError, match="not in the same order"):
        mfb("y ~ treat | x1", frame)


@pytest.mark.parametrize("terms", ["x3 * site", "x2 + site"])
def test_a_size_that_one_level_limits(terms, beyond_the_sample):
    data = study(12_000)[40:]
    data["site"] = data["site"].mask((data["x1"] < -1) & (data["site"] == "b"), "a")
    formula = f"y ~ treat | {terms}"
    assert_alike(mfb(formula, scattered(data)), mfb(formula, data), 0.05)


@pytest.mark.parametrize("terms", ["bs(x1, df=6) + site", "x1 * I(x2 > 0)"])
def test_a_size_that_a_tail_limits_is_still_the_largest(terms, beyond_the_sample):
    data, formula = study(12_000)[40:], f"~ treat | {terms}"
    design, usual = (match(formula, each, estimand="ATT") for each in (scattered(data), data))
    assert (design.ratio, design.status) == (usual.ratio, "optimal")
    usual.with_counts(design.counts.compute())  # The verifier in memory accepts it.


def test_identical_rows_with_one_label(beyond_the_sample):
    data = study(8000).set_axis([0] * 8000)
    res = mfb("y ~ treat | site + I(x1 > 0)", scattered(data), estimand="ATT", ratio=1)
    counts = res.design.counts.compute()
    assert counts.sum() == data["treat"].sum()
    assert counts.max() <= 2  # Copies of a row share its count, and none takes it all.


@pytest.mark.parametrize("terms", ["k", "I(k == 2)"])
def test_unknown_categories_of_numbers(terms):
    data = study(600).assign(k=np.arange(600) // 150)
    frame = dd.from_pandas(data, npartitions=3).astype({"k": "category"})
    formula = f"y ~ treat | x1 + {terms}"
    res, usual = mfb(formula, frame), mfb(formula, data.astype({"k": "category"}))
    assert_alike(res, usual, 1e-6)


def test_weights_and_matched_rows_stay_lazy():
    data = study(400).assign(note="text")
    design = match("~ treat | x1 + gappy", dd.from_pandas(data, npartitions=3), estimand="ATT")
    usual = match("~ treat | x1 + gappy", data, estimand="ATT")
    assert isinstance(design.weights, dd.Series) and isinstance(design.matched_data(), dd.DataFrame)
    rows = design.matched_data().compute()
    pd.testing.assert_frame_equal(rows, usual.matched_data(), check_dtype=False)
    assert design.estimate("y").params.iloc[0] == pytest.approx(usual.estimate("y").params.iloc[0])


def test_every_method_works_or_says_why_not(tmp_path):
    res = mfb(
        "died ~ treat | x1 + x2 + site", dd.from_pandas(study(400), npartitions=2), **CLUSTERS
    )
    res.save(tmp_path / "r")
    copy = load(tmp_path / "r")
    assert "saved without its rows" in str(copy)
    for report in ("tidy", "balance_table", "balance_summary", "risk_ratio", "methods_text"):
        assert str(getattr(copy, report)()) == str(getattr(res, report)())
    assert "Effective size" in str(compare({"a": res, "b": copy}))
    for each in (res, copy):
        for name, use in uses_of(each, tmp_path).items():
            try:
                use()
            except OptionError as error:
                assert "Dask frame" in str(error) or name.endswith("load"), name


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ("I(x1 - x1.mean())", {}, r"\.mean might give another value"),
        ("x1.shift(1)", {}, r"\.shift"),
        ("study(x1)", {}, "your function study"),
        ("I(poly(x1, 2) * 2)", {}, r"poly\(\)"),
        ("cut(x1, 4)", {}, "list of breaks"),
        ("cut(x1, c(4))", {}, "list of breaks"),
        ("I(age.isin(school))", {}, "used as a list of values"),
        ("I(age %in% school)", {}, "used as a list of values"),
        ("np.isin(age, school + 1)", {}, "used as a list of values"),
        ("I(x1 - x1 @ x2)", {}, "a matrix product"),
        ("I(x1 - np.matmul(x1, x2))", {}, "np.matmul"),
        ("flexible(x1)", {}, r"flexible\(\) does not work"),
        ("x1", {"exact": "site"}, "exact= does not work"),
        ("x1", {"method": "cardinality"}, "method='cardinality' does not work"),
        ("x1", {"conditional": True}, "conditional=True does not work"),
    ],
)
def test_refusals_come_before_any_work(terms, options, words):
    def never(_):
        raise AssertionError("a partition was read")

    frame = dd.from_map(never, [0], meta=study(50)[:0])
    with pytest.raises((OptionError, FormulaError), match=words):
        mfb(f"y ~ treat | {terms}", frame, **options)


def test_arms_that_do_not_overlap_are_refused(beyond_the_sample):
    frame = dd.from_pandas(study(8000).eval("x1 = x1 + 9 * treat"), npartitions=2)
    with pytest.raises(InfeasibleError, match="do not overlap"):
        mfb("y ~ treat | x1", frame)
    data = study(8000).query("site != 'rare' or treat == 1")
    with pytest.raises(InfeasibleError, match=r"site\[rare\]' never varies"):
        mfb("y ~ treat | x1 + site", scattered(data), estimand="ATT")


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_the_largest_match_under_sampling_weights(estimand, beyond_the_sample):
    data, options = study(20_000), {"sampling_weights": "w", "estimand": estimand}
    res, usual = (mfb("y ~ treat | x1 + x2", each, **options) for each in (scattered(data), data))
    assert res.design.ratio == pytest.approx(usual.design.ratio, rel=0.002)
    assert res.params.iloc[0] == pytest.approx(usual.params.iloc[0], abs=usual.bse.iloc[0] / 20)


def test_a_worker_that_dies_costs_only_time(tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    data = study(600)

    def part(k):
        with (tmp_path / "reads").open("a") as log:
            log.write("x")
        if (tmp_path / "reads").stat().st_size >= 7 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return data[200 * k : 200 * (k + 1)]

    local = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**local):
        res = mfb("y ~ treat | poly(x1, 2)", dd.from_map(part, range(3), meta=data[:0]))
    assert (tmp_path / "died").exists()
    assert_alike(res, mfb("y ~ treat | poly(x1, 2)", data), 1e-7)


def test_an_interrupt_ends_the_passes():
    data, reads = study(600), []

    def part(k):
        reads.append(k)
        if len(reads) == 5:
            signal.raise_signal(signal.SIGINT)
        return data[200 * k : 200 * (k + 1)]

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mfb("y ~ treat | x1", dd.from_map(part, range(3), meta=data[:0]))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(reads) == 5
