"""Merging, rounding, swaps, diving and the search over sizes, each on its own."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pymfb._base.matrix import Matrix, indicators
from pymfb._base.monitor import Monitor
from pymfb._solve.merging import merge, sort_keys
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._solve.whole import rounding
from pymfb._solve.whole.diving import settle_outliers
from pymfb._solve.whole.exhaustive import branch
from pymfb._solve.whole.rounding import round_counts
from pymfb._solve.whole.search import Search
from pymfb._solve.whole.swaps import polish, repair
from pymfb._solve.whole.tabu import TabuSearch
from tests.solver_cases import assert_valid, counts_at, largest_size, program, quadratic_program


@pytest.mark.parametrize("keys_collide", [False, True])
def test_merging_finds_the_distinct_rows(keys_collide):
    rng = np.random.default_rng(0)
    rows = Matrix(rng.integers(0, 3, (200, 2)) * 1.0, indicators(rng.integers(0, 2, 200), 2))
    cells = rng.integers(0, 2, 200)
    keys = np.zeros(200) if keys_collide else sort_keys(rows, np.ones(4), rng.random(4), seed=0)
    merged = merge(rows, np.arange(200), keys, cells, lambda units: units)
    table = np.column_stack([rows.to_array(), cells])
    assert sorted(merged.units) == list(range(200))
    assert len(merged.copies) == len(np.unique(table, axis=0))
    assert (table[merged.units] == np.repeat(table[merged.examples], merged.copies, axis=0)).all()

    counts = rng.integers(0, 20, len(merged.copies))
    runs = np.split(merged.share(counts), np.cumsum(merged.copies)[:-1])
    assert [run.sum() for run in runs] == counts.tolist()
    assert max(np.ptp(run) for run in runs) == 1


def test_merging_keeps_the_integer_optimum():
    p = program(0, n=8, cap=1, width=0.2)
    units = p.take(np.repeat(np.arange(8), p.copies))
    units = replace(units, copies=np.ones_like(units.copies))
    keys = sort_keys(units.rows, np.ones(4), np.arange(4.0), seed=0)
    merged = merge(units.rows, np.arange(len(keys)), keys, units.cells, lambda drawn: drawn)
    fewer = replace(units.take(merged.examples), copies=merged.copies)
    assert len(fewer.rows) == 8
    assert largest_size(fewer, whole=True) == pytest.approx(largest_size(units, whole=True))


@pytest.mark.parametrize("seed", range(3))
def test_rounding_keeps_crossed_counting_columns_exact(seed):
    rng, p = np.random.default_rng(seed), program(seed, n=90, width=0.3)
    first, second = rng.integers(0, 3, (2, 90))
    counting = np.arange(9) >= 3
    p = replace(
        p,
        rows=Matrix(np.column_stack([p.rows.dense[:, :3], np.eye(3)[first], np.eye(3)[second]])),
        centre=np.array([0, 0, 0, 1, 1, 1, 1, 1, 1.0]),
        width=np.where(counting, 0, 1.0),
        whole=counting,
        counting=counting,
        cells=3 * first + second,
        per_size=3,
    )
    fractional = Relaxation(p, Monitor()).spread(31).counts
    counts = round_counts(p, 31, fractional, rng, Monitor())
    assert (counts @ p.rows.dense[:, 3:] == 31).all()
    assert ((counts >= 0) & (counts <= p.capacity)).all()
    assert np.abs(np.bincount(p.cells, counts - fractional)).max() < 1


def test_rounding_small_counts_is_unbiased():
    p, rng = program(0, n=10, cap=1, most_copies=1, width=9), np.random.default_rng(0)
    fractional = np.array([0.1, 0.9, 0.3, 0.7, 0.5, 0.5, 0.2, 0.8, 0, 0])
    draws = [round_counts(p, 2, fractional, rng, Monitor()) for _ in range(1000)]
    assert np.mean(draws, axis=0) == pytest.approx(fractional, abs=0.06)


def test_corrections_take_out_most_of_the_rounding_error(monkeypatch):
    p = program(0, n=5000, cap=1, most_copies=1, width=1e-4)
    fractional = Relaxation(p, Monitor()).spread(1000).counts

    def errors():
        rngs = map(np.random.default_rng, range(10))
        counts = np.array([round_counts(p, 1000, fractional, rng, Monitor()) for rng in rngs])
        assert (counts.sum(axis=1) == 2000).all()
        return np.abs((counts - fractional) @ p.rows.dense).sum(axis=1)

    corrected = errors()
    monkeypatch.setattr(rounding, "_CORRECTIONS", 0)
    plain = errors()
    assert (corrected <= plain).all()
    assert corrected.sum() < plain.sum() / 2


@pytest.mark.parametrize("seed", range(3))
def test_a_swap_is_the_best_of_all_pairs(seed):
    p, start = program(seed, n=7, shift=0), np.array([2, 0, 1, 3, 1, 0, 1])
    (low, high), a = p.limits(4), p.rows.dense
    unit = np.maximum(a.std(axis=0), 0.3 * p.magnitude)

    def violation(counts):
        return np.square((counts @ a - np.clip(counts @ a, low, high)) / unit).sum()

    moves = (start + up - down for up, down in itertools.permutations(np.eye(7, dtype=int), 2))
    least = min(violation(c) for c in moves if (c >= 0).all() and (c <= p.capacity).all())
    spread, rng = Relaxation(p, Monitor()).spread(4), np.random.default_rng(0)
    search = TabuSearch(p, (low, high), start, start @ a, np.arange(7), spread, rng)
    assert search.swap(0, proximity=0, shortlist_proximity=0) == (least == 0)
    assert violation(search.all_counts()) == pytest.approx(least)


@pytest.mark.parametrize("seed", range(3))
def test_swaps_repair_counts_where_an_integer_solver_finds_some(seed):
    p, rng = program(seed, cap=1, width=0.02), np.random.default_rng(0)
    spread, start = Relaxation(p, Monitor()).spread(10), np.repeat([1, 0], 20)
    assert counts_at(p, 10, whole=True) is not None
    assert not p.accepts(start, 10)
    assert_valid(p, repair(p, 10, start, spread, 500, rng, Monitor()), 10)
    beyond = replace(p, centre=np.array([9.0, 0, 0, 2]))
    assert counts_at(beyond, 10, whole=True) is None
    assert repair(beyond, 10, start, spread, 20, rng, Monitor()) is None


@pytest.mark.parametrize("weighted", [False, True])
def test_polish_brings_any_valid_counts_near_the_least_sum_of_squares(weighted):
    p = program(0, cap=12, most_copies=1, weighted=weighted)
    weight = p.weight if weighted else np.ones(40)
    start = np.rint(counts_at(p, 80, whole=True)).astype(np.int64)
    best = quadratic_program(weight, p.rows.dense.T, *p.limits(80), np.zeros(40), p.capacity)
    counts = polish(p, 80, start, Relaxation(p, Monitor()).spread(80), np.random.default_rng(0))
    assert_valid(p, counts, 80)
    assert weight @ start**2 > 1.5 * weight @ best**2
    assert weight @ counts**2 < 1.05 * weight @ best**2


@pytest.mark.parametrize("weighted", [False, True])
def test_diving_makes_outliers_whole_and_solves_the_rest_again(weighted):
    p = program(0, n=60, most_copies=1, weighted=weighted)
    dense = p.rows.dense.copy()
    dense[0, 0], dense[1, 1] = 40, -30
    p = replace(p, rows=Matrix(dense))
    spread = Relaxation(p, Monitor()).spread(25)
    remainder = settle_outliers(p, 25, spread, np.random.default_rng(0), Monitor())
    fixed = np.setdiff1d(np.arange(60), remainder.free)
    assert fixed.tolist() == [0, 1]
    least, most = np.zeros(60), p.capacity.copy()
    least[fixed] = most[fixed] = remainder.settled[fixed]
    weight = p.weight if weighted else np.ones(60)
    expected = quadratic_program(weight, dense.T, *p.limits(25), least, most)
    assert remainder.relaxation.spread(1).counts == pytest.approx(expected[2:], abs=1e-3)


def test_branch_and_bound_settles_each_size_as_enumeration_does():
    p = program(1, n=12, cap=1, most_copies=1, width=0.15)
    sums = np.array(list(itertools.product([0, 1], repeat=12))) @ p.rows.dense
    outcomes = set()
    for size in range(1, 7):
        exists = (np.abs(sums - size * p.centre) <= size * p.width).all(axis=1).any()
        start = np.zeros(12, dtype=np.int64)
        counts, impossible = branch(p, size, start, np.arange(12), 1000, Monitor())
        assert (counts is not None, impossible) == (exists, not exists)
        outcomes.add(bool(exists))
    assert outcomes == {False, True}


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_and_proves_the_integer_optimum(seed):
    p = program(seed, n=20, cap=1, width=0.03)
    solution = Search([Relaxation(p, Monitor())], 0, Monitor(), patience="full").largest()
    assert solution.size == solution.bound == round(largest_size(p, whole=True))
    assert_valid(p, solution.counts[0], solution.size)
