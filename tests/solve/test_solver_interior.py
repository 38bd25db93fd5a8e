"""The Newton step, the interior-point method and screening, each against a general solver."""

from dataclasses import replace

import numpy as np
import pytest

from pymfb._base.matrix import Matrix
from pymfb._base.monitor import Monitor
from pymfb._solve.relaxed import screening
from pymfb._solve.relaxed.interior import solve_interior
from pymfb._solve.relaxed.newton import Iterate, NewtonSystem, Residuals
from pymfb._solve.relaxed.smoothing import sharpened
from pymfb._solve.relaxed.starting import starting_point
from tests.solver_cases import best_multiple, convex, soft_quadratic_program


@pytest.mark.parametrize("cost", [-1.0, 0.0, 1.0])
@pytest.mark.parametrize("extras", [False, True])
def test_a_newton_step_solves_the_unreduced_equations(cost, extras):
    rng, n, k = np.random.default_rng(0), 9, 4
    p = replace(convex(1, 0.0, n, weighted=extras), cost=cost, slope=rng.standard_normal(k))
    hessian, start, ridge = np.zeros((k, k)), np.zeros(k), np.zeros(k)
    if extras:
        hessian, start, ridge = np.cov(rng.random((k, 9))), rng.random(k), rng.random(k)
        p = replace(p, hessian=hessian, start=start, ridge=ridge)
    a, m = p.rows.dense, p.mass

    def unpack(point):
        y, u, (t,), prices, z = np.split(point, np.cumsum([n, k, 1, k]))
        return y, u, t, prices, z, np.concatenate([y, p.cap - y, t - u, t + u])

    y, u, t = rng.uniform(0.2, 1.8, n), rng.uniform(-0.5, 0.5, k), 1.0
    here = np.concatenate([y, u, [t], rng.standard_normal(k), rng.uniform(0.1, 2, 2 * n + 2 * k)])
    *_, prices, dual, slack = unpack(here)
    target = 5 * rng.standard_normal(len(dual))

    def equations(point):
        """Equations (1) and (2) of pymfb/_solve/README.md."""
        y, u, t, prices, z, x = unpack(point)
        lower, upper, plus, minus = np.split(z, np.cumsum([n, n, k]))
        added = hessian @ (prices - start) + ridge * prices
        r_t = cost + p.slope @ prices - m.mean() * (plus + minus).sum()
        return np.concatenate(
            [
                a.T @ (m * y) - p.base - t * p.slope - p.width * u + added,
                a @ prices - p.curvature * y + lower - upper,
                p.width * prices + m.mean() * (plus - minus),
                [r_t if cost else t - 1],
                (z - dual) + dual / slack * (x - slack) - target,
            ]
        )

    jacobian = np.column_stack([equations(here + e) - equations(here) for e in np.eye(len(here))])
    *_, new_t, new_prices, new_dual, new_slack = unpack(
        here - np.linalg.solve(jacobian, equations(here))
    )
    at = Iterate(slack, dual, t, prices)
    step = NewtonSystem(p, at, Residuals.of(p, at)).solve(target)
    assert t + step.d_t == pytest.approx(new_t, abs=1e-8)
    assert prices + step.d_prices == pytest.approx(new_prices, abs=1e-8)
    assert slack + step.d_slack == pytest.approx(new_slack, abs=1e-8)
    assert dual + step.d_dual == pytest.approx(new_dual, abs=1e-8)
    assert (slack + step.primal_length * step.d_slack).min() == pytest.approx(0, abs=1e-12)
    assert (dual + step.dual_length * step.d_dual).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cost", [-1.0, 1.0])
def test_linear_problems_reach_the_value_of_a_general_solver(cost, seed):
    p = convex(seed, cost)
    point = solve_interior(p, Monitor())
    expected = best_multiple(cost, p.rows.dense.T * p.mass, p.base, p.slope, p.width, p.cap)
    assert point.converged
    assert expected > 0.1
    assert point.t == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ridge", [False, True])
def test_quadratic_problems_reach_the_solution_of_a_general_solver(weighted, ridge):
    p = convex(2, 0.0, weighted=weighted, ridge=ridge)
    point = solve_interior(p, Monitor())
    expected = soft_quadratic_program(
        p.mass * p.curvature,
        p.rows.dense.T * p.mass,
        p.base - p.width,
        p.base + p.width,
        p.cap,
        p.ridge if ridge else np.zeros(4),
    )
    assert point.converged
    assert point.y == pytest.approx(expected, abs=1e-4)
    from_prices = np.clip(p.rows.dense @ point.prices / p.curvature, 0, p.cap)
    assert point.y == pytest.approx(from_prices, abs=1e-6)


def test_a_repeated_column_changes_nothing():
    p, twice = convex(0, 0.0), [0, 1, 2, 3, 3, 0]
    fields = {name: getattr(p, name)[twice] for name in ("base", "slope", "width", "magnitude")}
    point = solve_interior(replace(p, rows=Matrix(p.rows.dense[:, twice]), **fields), Monitor())
    assert point.converged
    assert point.y == pytest.approx(solve_interior(p, Monitor()).y, abs=1e-6)


def test_an_infeasible_problem_gives_prices_that_prove_it():
    p = replace(convex(0, 0.0), base=np.array([3.0, 0, 0, 1]))
    point = solve_interior(p, Monitor())
    supply = (p.mass * p.cap) @ np.maximum(p.rows.dense @ point.prices, 0)
    assert not point.converged
    assert supply < point.prices @ p.base - np.abs(point.prices) @ p.width


@pytest.mark.parametrize(
    ("cost", "options", "cap_factor"),
    [
        (-1.0, {}, 1),
        (1.0, {}, 1),
        (1.0, {}, 1000),  # Few rows carry the mass, so columns are generated.
        (0.0, {}, 1),
        (0.0, {"weighted": True}, 1),
        (0.0, {"weighted": True, "ridge": True}, 1),
    ],
)
def test_screening_agrees_with_the_whole_solve_and_never_needs_it(
    cost, options, cap_factor, monkeypatch
):
    p, sample = convex(0, cost, 4000, **options), convex(1, cost, 500, **options)
    p, sample = (replace(q, cap=cap_factor * q.cap) for q in (p, sample))
    if not cost:  # One y near its bound is only as sharp as the gap's root.
        p = replace(p, precision=1e-13)
    if cap_factor > 1:
        p, sample = (replace(q, base=np.array([5.0, -5, 0, 1])) for q in (p, sample))
    sizes = []

    def counted(problem, monitor):
        sizes.append(len(problem.mass))
        return solve_interior(problem, monitor)

    monkeypatch.setattr(screening, "solve_interior", counted)
    guess, length = solve_interior(sample, Monitor()).prices, np.linalg.norm(p.rows.dense, axis=1)
    screened = screening.solve_screened(p, guess, length, Monitor())
    whole = solve_interior(p, Monitor())
    assert screened.converged
    assert whole.converged
    assert max(sizes) < 1000
    assert screened.t == pytest.approx(whole.t, abs=1e-6)
    if not cost:
        assert screened.y == pytest.approx(whole.y, abs=1e-4)


@pytest.mark.parametrize("scale", [0, 1, 100])
def test_screening_from_a_useless_guess_is_still_exact(scale):
    p = convex(0, 0.0, 4000, weighted=True)
    guess = scale * np.array([-3.0, 2, 5, -1])
    screened = screening.solve_screened(p, guess, np.ones(4000), Monitor())
    assert screened.converged
    whole = solve_interior(p, Monitor())
    assert screened.prices == pytest.approx(whole.prices, abs=1e-6)
    # The duality gap bounds this mean. One y near its bound is only as sharp as the gap's root.
    assert p.mass @ (screened.y - whole.y) ** 2 < p.precision


def test_a_warm_start_is_inside_and_nearly_stationary():
    p = convex(0, 0.0, 400, weighted=True)
    prices = solve_interior(p, Monitor()).prices
    at = starting_point(replace(p, start=prices), np.ones(808), total_mass=2.0)
    assert (at.slack > 0).all()
    assert np.ptp(at.slack * at.dual) < 1e-12
    residuals = Residuals.of(p, at)
    assert np.abs(residuals.r_y).max() < 0.05 * np.abs(residuals.scores).max()
    assert np.abs(residuals.r_u).max() < 0.05 * np.abs(p.width * prices).max()


@pytest.mark.parametrize("seed", range(4))
def test_sharpening_brings_a_rough_bound_near_the_linear_programs(seed):
    p, sample = convex(seed, -1.0, 4000), convex(seed + 10, -1.0, 200)
    best = best_multiple(-1, p.rows.dense.T * p.mass, p.base, p.slope, p.width, p.cap)
    guess, length = solve_interior(sample, Monitor()).prices, np.linalg.norm(p.rows.dense, axis=1)
    sharp, n_band = sharpened(p, guess, length, 2000, 8, Monitor())
    before, after = (p.greatest_t(prices, p.rows.dot(prices)) for prices in (guess, sharp))
    assert -1e-9 < after - best < (before - best) / 10
    assert n_band < 400
