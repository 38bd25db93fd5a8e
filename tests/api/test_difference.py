"""The difference of two results, which may share units and clusters."""

import numpy as np
import pandas as pd
import pytest

import pymfb
from pymfb import OptionError, datasets, difference, mfb, pool
from tests.estimate.by_hand import cluster_scores, freedom, schools

FORMULA = "y ~ treat | x1 + x2"
CLUSTERS = {"cov_type": "cluster", "groups": "school"}


def again(res, folder):
    res.save(folder / "fit.mfb")
    return pymfb.load(folder / "fit.mfb")


KINDS = {
    "plain": lambda d: mfb(FORMULA, d),
    "subgroups in clusters": lambda d: mfb(FORMULA, d, by="g", **CLUSTERS),
    "few events": lambda d: mfb("I(x3 > 2) + I(x3 > 9) ~ treat | x1", d),
    "survival": lambda d: mfb("Surv(exp(x3), x2 > 0) ~ treat | x1", d, horizon=0.3),
    "learned": lambda d: mfb("y ~ treat | learned(x1, x2)", d, repeats=2),
    "target": lambda d: mfb(FORMULA, d, method="profile", target=datasets.simulate(50, seed=2)),
    "pooled": lambda d: pool([mfb(FORMULA, d.assign(y=d["y"] + k * d["x3"])) for k in range(3)]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_less_itself_has_no_error(kind, tmp_path):
    res = KINDS[kind](schools())
    table = difference(res, again(res, tmp_path))
    assert list(table) == ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert list(table.index) == list(res.params.index)
    assert table[["estimate", "std_error"]].to_numpy() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("options", [{}, CLUSTERS], ids=str)
@pytest.mark.parametrize("outcome", ["y", "I(x3 > 1.5)"])
def test_results_that_share_nothing_have_no_covariance(outcome, options, tmp_path):
    data, formula = schools(600), f"{outcome} ~ treat | x1"
    a, b = (mfb(formula, rows, **options) for _, rows in data.groupby(data["school"] % 2))
    for each in (b, again(b, tmp_path)):
        row = difference(a, each).iloc[0]
        assert row["estimate"] == pytest.approx(a.params.iloc[0] - b.params.iloc[0])
        assert row["std_error"] == pytest.approx(np.hypot(a.bse.iloc[0], b.bse.iloc[0]))


@pytest.mark.parametrize("by_values", [False, True])
def test_different_rows_covary_through_their_clusters(by_values, tmp_path):
    data = schools(400).query("school != 3 or g == 'a'").query("school != 0 or g == 'b'")
    fits, scores = [], []
    for _, rows in data.groupby("g"):
        groups = rows["school"].to_numpy() if by_values else "school"
        fits.append(again(mfb(FORMULA, rows, cov_type="cluster", groups=groups), tmp_path))
        scores.append(cluster_scores(fits[-1].design, rows["y"], rows["school"]))
    gaps, row = scores[0].sub(scores[1], fill_value=0), difference(*fits).iloc[0]
    assert row["std_error"] == pytest.approx(np.linalg.norm(gaps))
    reach = pytest.importorskip("scipy.stats").t.ppf(0.975, freedom(gaps)) * row["std_error"]
    assert row["conf_high"] == pytest.approx(row["estimate"] + reach)


def test_two_outcomes_differ_as_they_do_in_one_fit_whatever_the_rows_order():
    data = schools().set_axis([f"unit {k}" for k in range(240)])
    both = mfb("y + x3 ~ treat | x1 + x2", data).t_test([1, -1])
    row = difference(mfb(FORMULA, data), mfb("x3 ~ treat | x1 + x2", data.iloc[::-1])).iloc[0]
    assert [row["estimate"], row["std_error"]] == pytest.approx([*both.effect, *both.sd.ravel()])


def test_effects_are_paired_by_name():
    data = schools()
    a, b = mfb("y + x3 ~ treat | x1", data), mfb("x3 + y ~ treat | x1", data)
    assert difference(a, b)["estimate"].tolist() == pytest.approx([0, 0])


def test_the_error_of_overlapping_results_agrees_with_the_bootstraps():
    def fits(data):
        options = {"ratio": "efficient"}
        short = mfb("y ~ treat | x1 + x2", data[data["x3"] > -1], **options)
        return short, mfb("y ~ treat | poly(x1, 2) + x2", data[data["x3"] < 1], **options)

    data, gaps = datasets.simulate(1000), []
    for seed in range(300):
        a, b = fits(data.sample(frac=1, replace=True, random_state=seed, ignore_index=True))
        gaps.append(a.params.iloc[0] - b.params.iloc[0])
    a, b = fits(data)
    assert difference(a, b)["std_error"].iloc[0] == pytest.approx(np.std(gaps), rel=0.1)
    assert np.hypot(a.bse.iloc[0], b.bse.iloc[0]) > 1.15 * np.std(gaps)


def test_imputations_are_compared_one_by_one():
    frames = [schools().eval(f"x2 = x2 + {k / 3} * x3") for k in range(3)]
    short, long = ([mfb(f, d) for d in frames] for f in ("y ~ treat | x2", FORMULA))
    each = pd.concat(map(difference, short, long, strict=True))
    variance = np.mean(each["std_error"] ** 2) + 4 / 3 * each["estimate"].var()
    row = difference(pool(short), pool(long)).iloc[0]
    assert [row["estimate"], row["std_error"] ** 2] == pytest.approx(
        [each["estimate"].mean(), variance]
    )


@pytest.mark.parametrize(
    ("other", "said"),
    [
        (lambda d: mfb(FORMULA, datasets.simulate(100, seed=5)), "differs between the results"),
        (lambda d: mfb(FORMULA, d.assign(y=2 * d["y"])), "'y' differs"),
        (lambda d: mfb(FORMULA, d, **CLUSTERS), "only one result has clusters"),
        (lambda d: mfb(FORMULA, d, by="g"), "different effects"),
        (lambda d: mfb(FORMULA, d, conditional=True), "conditional"),
        (lambda d: mfb(FORMULA, d.set_axis(d.index // 2)), "is repeated"),
        (lambda d: mfb(FORMULA, d).design, "estimate"),
        (lambda d: mfb(FORMULA, pytest.importorskip("dask.dataframe").from_pandas(d)), "no rows"),
    ],
)
def test_what_cannot_be_compared_is_refused(other, said):
    data = schools()
    with pytest.raises(OptionError, match=said):
        difference(mfb(FORMULA, data), other(data))


def test_clusterings_must_group_alike_but_may_be_named_otherwise():
    data = schools().eval("district = school // 2").eval("code = 100 - school")
    a, coarse, renamed = (
        mfb(FORMULA, data, cov_type="cluster", groups=name)
        for name in ("school", "district", "code")
    )
    assert difference(a, renamed)["std_error"].iloc[0] == 0
    with pytest.raises(OptionError, match="clusterings differ"):
        difference(a, coarse)


def test_a_column_that_only_one_fit_reads_may_differ():
    data = schools()
    a, b = mfb("y ~ treat | x1", data.assign(x2=0.0)), mfb(FORMULA, data)
    assert difference(a, b).equals(difference(mfb("y ~ treat | x1", data), b))


def test_what_round_off_leaves_of_equal_results_is_not_significant():
    data = schools()
    weights = {"sampling_weights": 1.0 + np.arange(240) % 3}
    for other in (data.eval("y2 = y + 1000"), data.assign(y2=data["y"].astype("float32"))):
        a, b = mfb(FORMULA, data, **weights), mfb("y2 ~ treat | x1 + x2", other, **weights)
        assert not difference(a, b)["p_value"].iloc[0] < 0.05


def test_levels_of_the_index_are_matched_by_name():
    data = schools().assign(row=np.arange(240)).set_index(["g", "row"])
    assert difference(mfb(FORMULA, data), mfb(FORMULA, data.swaplevel()))["std_error"].iloc[0] == 0


@pytest.mark.parametrize(
    ("formula", "ours", "theirs", "said"),
    [
        (FORMULA, {"by": "odd"}, {"by": "high"}, "subgroups' column"),
        ("Surv(exp(x3), x2 > 0) ~ treat | x1", {"horizon": 1}, {"horizon": 2}, "horizon"),
        ("y ~ third | x1", {"control": 0}, {"control": 1}, "control|different effects"),
        (
            FORMULA,
            {"conditional": True, "estimand": "ATT"},
            {"conditional": True},
            "different units",
        ),
    ],
)
def test_effects_that_do_not_correspond_are_refused(formula, ours, theirs, said):
    data = (
        schools()
        .assign(odd=np.arange(240) % 2, third=np.arange(240) % 3)
        .eval("high = 1 * (x3 > 0)")
    )
    with pytest.raises(OptionError, match=said):
        difference(mfb(formula, data, **ours), mfb(formula, data, **theirs))
