"""A time limit on the search for pairs, with a clock that moves one second whenever it is read."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from pymfb import PymfbWarning, SolverError, match
from pymfb._base import monitor as _monitor
from pymfb._solve.pairs import closest, pricing
from tests.match.test_closest import DESIGNS, check_pairs, literal, small

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
FORMULA, USUAL = "~ treat | a + b", {"tol": 0.3, "distance": "mahalanobis"}


@pytest.fixture
def clock(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(_monitor, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    monkeypatch.setattr(closest, "_ALL_PAIRS", 0)
    return ticks


@pytest.mark.parametrize(
    "options", [*DESIGNS[1::2], DESIGNS[3] | {"exact": "g"}, DESIGNS[0] | {"caliper": {"c": 1}}]
)
def test_pairs_are_valid_and_the_bound_true_whenever_the_time_ends(clock, options):
    data = small(0, 12, 30)
    size, least = literal(data, 0.3, options)
    bounds = []
    for limit in (2, 15, 25, 30, 35, 40, 50, 60, 80, 2000):
        try:
            found = match(FORMULA, data, time_limit=limit, **USUAL, **options)
        except SolverError as error:
            assert "caliper" in options
            assert "longer time_limit" in str(error)
            continue
        check_pairs(found, data, options)
        assert found.objective == size <= found.bound
        assert found.distance_bound - 1e-6 <= least <= found.total_distance + 1e-6
        bounds.append(found.distance_bound)
    assert bounds[0] == 0 or "caliper" in options
    assert found.pairs().equals(match(FORMULA, data, **USUAL, **options).pairs())


@pytest.mark.parametrize("first_order", [False, True])
def test_the_search_stops_soon_after_the_limit_and_says_so(clock, monkeypatch, first_order):
    if first_order:
        monkeypatch.setattr(pricing, "_MANY_PAIRS", 0)
    data, options = small(1, 60, 150), USUAL | {"estimand": "ATE", "ratio": 2}
    whole = match(FORMULA, data, **options)
    steps = next(clock)
    with pytest.warns(PymfbWarning, match="close pairs was stopped.*longer time_limit"):
        found = match(FORMULA, data, time_limit=steps / 3, **options)
    assert next(clock) - steps < steps / 3 + 20
    assert found.distance_bound <= whole.total_distance < found.total_distance


def test_no_pairs_in_time_is_not_called_infeasible(clock):
    with pytest.raises(SolverError, match=r"time_limit=1, though none are ruled out"):
        match(FORMULA, small(0), method="cardinality", caliper=0.5, time_limit=1)


def test_pairs_made_in_haste_are_the_closest_for_their_counts_in_a_small_study(clock):
    found = match(FORMULA, small(0, 12, 30), method="cardinality", time_limit=1, **USUAL)
    again = found.with_counts(found.counts).rematch(distance="mahalanobis")
    assert found.total_distance == pytest.approx(np.sum(again.pairs().distance))
