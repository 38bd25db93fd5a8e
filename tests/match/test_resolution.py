"""The automatic tolerance starts where whole units can reach, and large data takes short cuts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymfb import InfeasibleError, PymfbWarning, SolverError, datasets, match
from pymfb._match.finding import find, infeasible
from pymfb._solve.whole.attempts import Attempts
from pymfb._study.distributions import widest_gaps
from tests.checks import check


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 30))).add_prefix("x")
    return data.assign(t=np.arange(900) < 300, sex=rng.choice(["f", "m"], 900))


@pytest.mark.parametrize("options", [{"method": "cardinality"}, {"estimand": "ATT", "ratio": 1}])
@pytest.mark.parametrize("scale", ["sample", "raw"])
def test_many_columns_get_room_at_once(wide, options, scale):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PymfbWarning)
        design = check(match("~ t | .", wide, scale=scale, **options))
    in_sds = design.tol * design.scale / design.basis.std()
    assert in_sds.to_numpy() == pytest.approx(0.7 * 31**0.5 / 300, rel=0.02)
    assert design.objective >= 0.99 * design.bound


def test_a_rare_level_gets_room_for_half_a_unit_and_a_given_tolerance_none(wide):
    wide["rare"] = wide.index % 100 == 0
    design = check(match("~ t | x0 + x1 + rare", wide, method="profile", estimand="ATT"))
    assert design.tol["x0"] == 2 / 300 < design.tol["rare"]
    assert design.tol["rare"] * design.scale["rare"] * design.objective == pytest.approx(
        0.5, rel=0.05
    )
    assert (match("~ t | x0 + x1 + rare", wide, method="profile", tol=0.002).tol == 0.002).all()


def test_a_rough_bound_on_the_ampler_pool_changes_nothing(monkeypatch):
    data = datasets.simulate(40_000)
    quick = check(match("~ treat | x1 + x2", data))
    monkeypatch.setattr(find, "_PLAINLY_MORE", np.inf)
    full = match("~ treat | x1 + x2", data)
    assert (quick.objective, quick.bound) == (full.objective, full.bound)


@pytest.mark.parametrize("draw", [np.random.Generator.standard_cauchy, np.random.Generator.random])
@pytest.mark.parametrize("decimals", [0, 2, 12])
def test_the_ks_distance_of_large_data_is_exact(draw, decimals):
    values = draw(np.random.default_rng(0), 80_000).round(decimals)
    first = np.arange(80_000) < 30_000
    values[first] += 0.01 * decimals
    steps = np.where(first, 1 / 30_000, -1 / 50_000)
    exact = stats.ks_2samp(values[first], values[~first], method="asymp").statistic
    assert widest_gaps(values, steps[None])[0] == pytest.approx(exact, abs=1e-10)


def test_arms_balanced_to_a_target_get_less_room(wide):
    terms = " + ".join(f"x{k}" for k in range(16))
    design = check(match(f"~ t | {terms}", wide, method="cardinality", target="sample"))
    in_sds = design.tol * design.scale / design.basis.std()
    assert in_sds["x0"] == pytest.approx(0.35 * 16**0.5 / design.bound, rel=0.05)


def test_a_time_limit_buys_a_longer_search_where_the_tolerance_cannot_widen(monkeypatch):
    attempt = Attempts.attempt
    monkeypatch.setattr(
        Attempts, "attempt", lambda self, size, effort: effort > 2 and attempt(self, size, 1)
    )
    data = datasets.simulate(200)
    with pytest.raises(SolverError, match="time_limit=60"):
        match("~ treat | x1 + x2", data, method="cardinality")
    assert check(match("~ treat | x1 + x2", data, method="cardinality", time_limit=60)).objective


def test_a_subsample_cannot_widen_the_tolerance_where_the_arms_do_not_overlap():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100_000, 5))).add_prefix("x")
    data[:100] += 1.755
    with pytest.raises(InfeasibleError, match="within tol=1e-05"):
        match("~ t | .", data.assign(t=data.index < 100), estimand="ATT")


def test_hundreds_of_levels_leave_no_gap():
    rng, data = np.random.default_rng(0), datasets.simulate(12_000)
    for k in (1, 2, 3):
        data[f"g{k}"] = pd.qcut(data[f"x{k}"] + rng.normal(size=12_000), 100, labels=False)
    design = check(match("~ treat | x1 + C(g1) + C(g2) + C(g3)", data, method="cardinality"))
    assert design.status == "optimal"


def test_a_tolerance_that_is_widened_is_not_diagnosed_first(monkeypatch):
    monkeypatch.setattr(infeasible, "least_whole_imbalance", None)
    # The treated's total is 34, and that of their matches can only be a multiple of 5.
    data = pd.DataFrame({"t": [1] * 100 + [0] * 200, "x": [0] * 66 + [1] * 34 + [0, 5] * 100})
    with pytest.warns(PymfbWarning, match="automatic tolerance is"):
        check(match("~ t | x", data, estimand="ATT", ratio=1, scale="treated"))
