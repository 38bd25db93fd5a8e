"""The cut and the four relaxed problems, against general LP and QP solvers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from pymfb._base.matrix import Matrix
from pymfb._base.monitor import Monitor
from pymfb._solve.program import Cut
from pymfb._solve.relaxed import relaxation, screening
from pymfb._solve.relaxed.interior import solve_interior
from pymfb._solve.relaxed.relaxation import Relaxation
from tests.solver_cases import (
    best_multiple,
    counts_at,
    largest_size,
    program,
    quadratic_program,
    soft_quadratic_program,
)


def row_weights(p):
    """What a row's squared count adds to the sum over its units."""
    return (1 if p.weight is None else p.weight) / p.copies


def least_squares(p, low, high):
    zeros = np.zeros(len(p.rows))
    return quadratic_program(row_weights(p), p.rows.dense.T, low, high, zeros, p.capacity)


def test_any_prices_give_a_valid_cut():
    p, rng = program(0), np.random.default_rng(0)
    largest, best = largest_size(p), Relaxation(p, Monitor()).cut.prices
    for noise in np.geomspace(1e-4, 10, 12):
        cut = Cut.of(p, best + noise * rng.standard_normal(4))
        bounds = np.column_stack([0 * p.capacity, p.capacity])
        most = -optimize.linprog(-p.rows.dense @ cut.prices, bounds=bounds).fun
        assert cut.supply == pytest.approx(most)
        assert cut.largest_size(p) >= largest
        assert not cut.excludes(*p.limits(int(largest)))


@pytest.mark.parametrize("seed", range(3))
def test_the_best_cut_gives_the_linear_programs_value(seed):
    p = program(seed)
    relaxed, largest = Relaxation(p, Monitor()), largest_size(p)
    assert relaxed.bound == pytest.approx(largest, rel=1e-6)
    assert relaxed.cut.excludes(*p.limits(int(largest) + 1))


def test_a_tie_break_beyond_the_bound_proves_its_size_impossible():
    p = program(0)
    size = int(largest_size(p)) + 2
    spread = Relaxation(p, Monitor()).spread(size)
    assert counts_at(p, size, whole=False) is None
    assert not spread.converged
    assert spread.cut.excludes(*p.limits(size))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("margin", [0, 0.5])
def test_the_tie_break_has_the_least_sum_of_squares(weighted, margin):
    p = program(1, weighted=weighted)
    size = int(0.8 * largest_size(p))
    spread = Relaxation(p, Monitor()).spread(size, margin)
    (low, high), inset = p.limits(size), np.where(p.counting, 0, margin * p.magnitude)
    assert spread.converged
    assert spread.counts == pytest.approx(least_squares(p, low + inset, high - inset), abs=1e-4)
    assert spread.counts == pytest.approx(p.copies * np.clip(spread.wanted, 0, p.cap), abs=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_weights_does_not_matter_to_the_tie_break(scale):
    p = program(1, weighted=True)
    plain = Relaxation(p, Monitor()).spread(40)
    scaled = Relaxation(replace(p, weight=scale * p.weight), Monitor()).spread(40)
    assert scaled.counts == pytest.approx(plain.counts, abs=1e-6)
    assert scaled.wanted == pytest.approx(plain.wanted, abs=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_uncapped_size_is_where_the_first_count_meets_its_cap(weighted):
    p = program(2, weighted=weighted)
    counts = least_squares(p, *p.limits(10))
    assert (counts < p.capacity).all()
    expected = 10 / (counts / p.capacity).max()
    assert Relaxation(p, Monitor()).uncapped_size() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_soft_balance_minimises_its_stated_objective(weighted):
    p, size, penalty = program(3, weighted=weighted), 30, np.array([2.0, 0.3, 0, 0])
    width, total = np.where(penalty > 0, 0, p.width), size * p.per_size
    # The objective is multiplied by total**2, and a miss is d / size.
    expected = soft_quadratic_program(
        row_weights(p),
        p.rows.dense.T,
        size * (p.centre - width),
        size * (p.centre + width),
        p.capacity,
        penalty * size**2 / total**2,
    )
    spread = Relaxation(p, Monitor()).penalised(size, penalty)
    assert spread.converged
    assert spread.counts == pytest.approx(expected, abs=1e-3)


def test_the_least_imbalance_is_the_linear_programs():
    p, size, width = program(4, shift=1.5), 40, np.array([1, 2, 0.5, 0])
    zero = np.zeros(4)
    expected = best_multiple(1, p.rows.dense.T / size, p.centre, zero, width, p.capacity)
    assert expected > 0.1
    assert Relaxation(p, Monitor()).least_imbalance(size, width).t == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_program_gives_the_same_answers_from_cores_alone(weighted, monkeypatch):
    p = program(5, n=9000, weighted=weighted)

    def answers():
        relaxed = Relaxation(p, Monitor())
        top, penalty = int(relaxed.bound), np.array([50.0, 5, 0, 0])
        # These start from the largest solution, from the subsample, and from the last size.
        spreads = [relaxed.spread(size) for size in (top - 2, top // 2, top // 2 + 5)]
        spreads.append(relaxed.penalised(top // 2, penalty))
        assert all(spread.converged for spread in spreads)
        least = relaxed.least_imbalance(int(1.2 * top), p.width).t
        return [relaxed.bound, relaxed.uncapped_size(), least], [s.counts for s in spreads]

    sizes = []

    def counted(problem, monitor):
        sizes.append(len(problem.mass))
        return solve_interior(problem, monitor)

    with monkeypatch.context() as patch:
        for module in (relaxation, screening):
            patch.setattr(module, "solve_interior", counted)
        values, counts = answers()
    monkeypatch.setattr(relaxation, "is_large", lambda *_: False)
    whole_values, whole_counts = answers()
    assert max(sizes) < 3000
    assert values == pytest.approx(whole_values, rel=1e-4)
    np.testing.assert_allclose(counts, whole_counts, rtol=0, atol=0.01)


def test_a_rare_level_that_limits_a_large_program_gives_the_exact_bound():
    p = program(3, n=9000, shift=0.0)
    rare = (np.arange(9000) % 300 == 0).astype(float)
    p = replace(
        p,
        rows=Matrix(np.column_stack([rare, p.rows.dense[:, 1:]])),
        centre=2 * np.array([0.02, 0, 0, 1]),
        width=2 * np.array([0.001, 0.05, 0.05, 0]),
    )
    assert Relaxation(p, Monitor()).bound == pytest.approx(rare @ p.capacity / 0.038, abs=0.3)
