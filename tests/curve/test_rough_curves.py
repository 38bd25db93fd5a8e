"""Curves of awkward doses, arguments and files."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pymfb
from pymfb import DataError, OptionError, PymfbWarning, datasets, dose_response, mfb

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
N, AT = 400, [-1, 0, 1]
X, NOISE, NORMAL = np.random.default_rng(0).normal(size=(3, N))
ROWS = np.arange(N)


def study(dose=NORMAL, **others):
    return pd.DataFrame({"y": dose + X + NOISE, "dose": dose, "x": X}).assign(**others)


def fit(data, **options):
    return dose_response("y ~ dose | x", data, **options)


def said(res):
    return " ".join(caution.finding for caution in res.cautions)


@pytest.mark.parametrize("at", [{0, 1}, iter([1, 0]), pd.Series([0, 1]), np.arange(2), range(2)])
def test_at_is_any_iterable(at):
    assert fit(study(), at=at).curve().index.tolist() == [0, 1]


@pytest.mark.parametrize("at", [[[0, 1], [2]], np.eye(2), "1", [], [np.nan], range(10**12)])
def test_a_wrong_at_is_refused(at):
    with pytest.raises(OptionError, match="at must be"):
        fit(study(), at=at)


def test_a_huge_bandwidth_keeps_the_slope():
    res = fit(study(), at=AT, bandwidth=1e300)
    np.testing.assert_allclose(res.params, AT, atol=0.3)
    np.testing.assert_allclose(res.slope()["estimate"], 1, atol=0.4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_round_off_makes_no_new_dose(dtype):
    dose = np.where(ROWS < 50, 0.3, (1 + ROWS % 4) * 0.1).astype(dtype)
    assert fit(study(dose)).curve().index.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert fit(study(dose), at=[0.3, 3 * 0.1]).params.index.tolist() == ["dose[0.3]"]


def test_thirds_can_be_named():
    assert fit(study((1 + ROWS % 4) / 3), at=1 / 3).params.notna().all()


def test_a_blank_slope_is_explained():
    res = fit(study(1 + ROWS % 6))
    with pytest.warns(PymfbWarning, match="slope is blank at dose = 1, 6"):
        assert res.slope()["estimate"].isna().sum() == 2


def test_a_rare_dose_does_not_blank_its_neighbours_slope():
    slopes = fit(study(np.where(ROWS, 1 + ROWS % 3, 4))).slope()["estimate"]
    np.testing.assert_allclose(slopes, [1, 1, 1, np.nan], atol=0.4)


def test_a_point_in_a_gap_has_a_caution():
    assert "At dose = 10, a match has no unit" in said(
        fit(study(NORMAL + 20 * (ROWS % 2)), at=[0, 10])
    )


def test_one_common_dose_does_not_take_the_whole_grid():
    points = fit(study(np.where(ROWS < 30, 40 + 5 * NORMAL, 40))).curve().index
    assert points.min() < 40 < points.max()
    assert points.is_unique


def test_a_blank_points_bandwidth_is_not_reported():
    res = fit(study(), at=[0, 99])
    assert f"The bandwidth was {res.support['bandwidth'][0]:.3g}." in res.methods_text()


def test_tiny_doses_are_named_in_the_balance_table():
    assert "e-12" in fit(study(NORMAL * 1e-12), at=1e-12).balance_summary().as_text()


def test_a_dose_that_few_clusters_got_has_a_caution():
    school = ROWS % 40
    res = fit(study(np.where(school < 3, 3, 1 + school % 2), school=school), groups="school")
    assert "At dose = 3, a match has under 10 effective clusters" in said(res)


def test_one_cluster_is_refused():
    with pytest.raises(DataError, match="one cluster"):
        fit(study(school=1), groups="school")


def test_one_huge_weight_has_a_caution():
    res = fit(study(w=np.where(ROWS, 1, 1e6)), at=AT, sampling_weights="w")
    assert "few_units" in [caution.code for caution in res.cautions]


def test_a_constant_outcome_has_no_test_of_flatness():
    assert fit(study(y=0.3), at=AT).flatness_test().isna().all()


def test_a_column_that_one_arm_lacks_is_refused():
    data = datasets.simulate(N)
    res = mfb("y ~ treat | x1", data.assign(z=data.x2.where(data.treat == 0)), ratio="entropy")
    with pytest.raises(DataError, match="All the treated units lack 'z'"):
        res.effect_along("z")


def test_an_untidy_frame_gives_the_same_curve_and_is_unchanged():
    untidy = study().sample(frac=1, random_state=0).convert_dtypes().set_axis(["a"] * N)
    before = untidy.copy()
    np.testing.assert_allclose(fit(untidy, at=AT).params, fit(study(), at=AT).params, atol=1e-6)
    pd.testing.assert_frame_equal(untidy, before)


@pytest.mark.parametrize("dose", [np.maximum(NORMAL, 0), np.exp(2 * NORMAL), ROWS % 3])
def test_awkward_doses_are_reported_and_saved(dose, tmp_path):
    res = fit(study(dose))
    res.save(tmp_path / "curve.mfb")
    for copy in (pymfb.load(tmp_path / "curve.mfb"), pickle.loads(pickle.dumps(res))):
        assert copy.summary().as_latex() == res.summary().as_latex()
