"""Small seeded problems for the solver's parts, and general solvers to check them against."""

from dataclasses import replace

import highspy
import numpy as np
from scipy import optimize, sparse

from pymfb._base.matrix import Matrix
from pymfb._solve.program import Program
from pymfb._solve.relaxed.convex import Convex


def program(seed, n=40, cap=3, most_copies=3, width=0.05, weighted=False, shift=0.3):
    """Three covariates whose means must move by `shift`, and a column that counts."""
    rng = np.random.default_rng(seed)
    counting = np.array([False, False, False, True])
    return Program(
        rows=Matrix(np.column_stack([rng.standard_normal((n, 3)), np.ones(n)])),
        copies=rng.integers(1, most_copies + 1, n),
        cap=np.full(n, cap),
        centre=2 * np.array([shift, -shift, 0, 1]),
        width=2 * np.array([width, width, width, 0]),
        whole=counting,
        counting=counting,
        cells=np.zeros(n, dtype=np.int64),
        per_size=2,
        weight=rng.uniform(10, 50, n) if weighted else None,
    )


def convex(seed, cost, n=40, weighted=False, ridge=False):
    """A problem of the shape that the relaxation poses with this cost."""
    rng = np.random.default_rng(seed)
    mass, zero = rng.uniform(1, 2, n), np.zeros(4)
    goal, width = np.array([0.3, -0.3, 0, 1]), np.array([0.05, 0.05, 0.05, 0])
    problem = Convex(
        rows=Matrix(np.column_stack([rng.standard_normal((n, 3)), np.ones(n)])),
        mass=mass / mass.sum(),
        cap=rng.uniform(2, 3, n),
        curvature=rng.uniform(0.3, 3, n) if weighted else 1.0,
        base=goal,
        slope=zero,
        width=width,
        cost=cost,
        magnitude=np.ones(4),
        precision=1e-10,
        ridge=np.array([0.5, 0.1, 0, 0]) if ridge else None,
    )
    if cost < 0:
        return replace(problem, cap=problem.cap / 3, curvature=1e-7, base=zero, slope=goal)
    if cost > 0:
        return replace(problem, curvature=1e-7, base=np.array([2, -2, 0, 1]), width=20 * width)
    return problem


def quadratic_program(curvature, matrix, low, high, least, most):
    """Minimise ``curvature @ x**2 / 2`` in HiGHS, with ``low <= matrix @ x <= high``."""
    n, matrix = len(curvature), sparse.csc_array(matrix)
    model = highspy.HighsModel()
    lp, hessian = model.lp_, model.hessian_
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = np.zeros(n), least, most
    lp.row_lower_, lp.row_upper_ = low, high
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    hessian.dim_, hessian.start_, hessian.index_ = n, np.arange(n + 1), np.arange(n)
    hessian.value_ = curvature
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(model)
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(solver.getSolution().col_value)


def soft_quadratic_program(curvature, matrix, low, high, most, ridge):
    """The same for ``x >= 0``, where a limit may be passed by d at a cost of d**2 / (2 ridge)."""
    soft = ridge > 0
    unlimited = np.full(soft.sum(), np.inf)
    # The extra variables are d / sqrt(ridge).
    x = quadratic_program(
        np.append(curvature, np.ones(soft.sum())),
        np.hstack([matrix, np.diag(np.sqrt(ridge))[:, soft]]),
        low,
        high,
        np.append(np.zeros(len(most)), -unlimited),
        np.append(most, unlimited),
    )
    return x[: len(most)]


def best_multiple(cost, matrix, base, slope, width, most, whole=False):
    """Minimise ``cost * t``, with ``|matrix @ x - base - t * slope| <= t * width``."""
    n = len(most)
    result = optimize.milp(
        np.append(np.zeros(n), cost),
        constraints=[
            optimize.LinearConstraint(np.column_stack([matrix, -slope - width]), ub=base),
            optimize.LinearConstraint(np.column_stack([matrix, -slope + width]), lb=base),
        ],
        bounds=optimize.Bounds(0, np.append(most, np.inf)),
        integrality=np.full(n + 1, int(whole)),
    )
    assert result.success
    return result.x[-1]


def largest_size(p, whole=False):
    return best_multiple(-1, p.rows.dense.T, 0 * p.centre, p.centre, p.width, p.capacity, whole)


def counts_at(p, size, whole):
    """Any counts within the limits at this size, or None if there are none."""
    result = optimize.milp(
        np.zeros(len(p.rows)),
        constraints=optimize.LinearConstraint(p.rows.dense.T, *p.limits(size)),
        bounds=optimize.Bounds(0, p.capacity),
        integrality=np.full(len(p.rows), int(whole)),
    )
    assert result.status in (0, 2)
    return result.x


def assert_valid(p, counts, size):
    """Check counts against the program's definition, without its own methods."""
    assert counts.dtype == np.int64
    assert ((counts >= 0) & (counts <= p.copies * p.cap)).all()
    assert (np.abs(counts @ p.rows.dense - size * p.centre) <= size * p.width + 1e-7).all()
