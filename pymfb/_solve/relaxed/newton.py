"""One Newton step on the optimality conditions of a `Convex` problem.

The section "The Newton system" of _solve/README.md derives it, and numbers its equations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymfb._base.matrix import Floats
from pymfb._solve.relaxed.convex import Convex

# Collinear columns leave some prices undetermined. This is added to the scaled system's unit
# diagonal: a few hundred times round-off, so that it survives the factorisation.
_REGULARISATION = 1e-13
# A diagonal entry may be zero. For scaling it counts as this share of the largest, which is below
# round-off and so leaves the others as they are.
_LEAST_DIAGONAL = 1e-18


class Inequalities(NamedTuple):
    """Views of a vector that has one entry for each inequality."""

    lower: Floats  # y >= 0, shape (n,)
    upper: Floats  # cap - y >= 0, shape (n,)
    plus: Floats  # t - u >= 0, shape (K,)
    minus: Floats  # t + u >= 0, shape (K,)


def split(p: Convex, stacked: Floats) -> Inequalities:
    n, k = len(p.mass), len(p.width)
    return Inequalities(
        stacked[:n], stacked[n : 2 * n], stacked[2 * n : 2 * n + k], stacked[2 * n + k :]
    )


class Iterate(NamedTuple):
    """A point inside the inequalities, each of which has a positive slack and multiplier.

    `slack` and `dual` are stacked as in `Inequalities`. The slacks also hold ``y``, and ``u``,
    which is
    each column's imbalance over its width.
    """

    slack: Floats
    dual: Floats
    t: float
    prices: Floats


class Step(NamedTuple):
    """A direction, and how far the primal and the dual can go along it, at most 1."""

    d_slack: Floats
    d_dual: Floats
    d_t: float
    d_prices: Floats
    primal_length: float
    dual_length: float


class Residuals(NamedTuple):
    """How far an iterate is from feasibility, and from stationarity in y, u and t: equations (1).

    `scores` is ``rows @ prices``, and `error` is the largest residual relative to its scale.
    """

    r_sums: Floats
    r_y: Floats
    r_u: Floats
    r_t: float
    scores: Floats
    error: float

    @classmethod
    def of(cls, p: Convex, at: Iterate) -> Residuals:
        slack, dual = split(p, at.slack), split(p, at.dual)
        y, u = slack.lower, (slack.minus - slack.plus) / 2
        scores = p.rows.dot(at.prices)

        r_sums = p.rows.total(p.mass * y) - p.base - at.t * p.slope - p.width * u
        if p.hessian is not None and p.start is not None:
            r_sums += p.hessian @ (at.prices - p.start)
        if p.ridge is not None:
            r_sums += p.ridge * at.prices
        r_y = scores - p.curvature * y + dual.lower - dual.upper
        r_u = p.width * at.prices + p.mean_mass * (dual.plus - dual.minus)
        r_t = 0.0
        if p.cost:
            plus_and_minus = at.dual[2 * len(y) :]
            r_t = p.cost + p.slope @ at.prices - p.mean_mass * plus_and_minus.sum()

        primal_error = np.abs(r_sums / p.magnitude).max()
        dual_error = max(np.abs(r_y).max(), np.abs(r_u).max(), abs(r_t))
        # The slacks t - u and t + u are updated apart from t, so round-off can part them from it.
        slack_error = np.abs(slack.plus + slack.minus - 2 * at.t).max()
        error = max(primal_error, dual_error / (1 + p.price_norm(at.prices)), slack_error)
        return cls(r_sums, r_y, r_u, r_t, scores, error)


class NewtonSystem:
    """The optimality conditions linearised at one iterate, reduced to the prices and ``t``.

    Making it costs one Gram matrix and one factorisation. Each `solve` reuses them.
    """

    def __init__(self, p: Convex, at: Iterate, residuals: Residuals) -> None:
        self.p, self.at, self.residuals = p, at, residuals
        self.theta = at.dual / at.slack
        theta = split(p, self.theta)
        # What is left of the Hessian once the multipliers are eliminated: equations (3) and (4).
        self.inverse_hessian_y = 1 / (p.curvature + theta.lower + theta.upper)
        self.hessian_u = p.mean_mass * (theta.plus + theta.minus)
        self.du_dt = p.mean_mass * (theta.plus - theta.minus) / self.hessian_u
        self.scale, self.factors, self.pivots = _factorise(p, self._matrix(theta))

    def _matrix(self, theta: Inequalities) -> Floats:
        """Form the bordered matrix of equation (5)."""
        p, k = self.p, len(self.p.width)
        matrix = np.zeros((k + 1, k + 1))
        matrix[:k, :k] = p.rows.gram(p.mass * self.inverse_hessian_y)
        if p.hessian is not None:
            matrix[:k, :k] += p.hessian
        diagonal = _leading_diagonal(matrix)
        diagonal += p.width**2 / self.hessian_u
        if p.ridge is not None:
            diagonal += p.ridge
        if p.cost:
            border = p.slope + self.du_dt * p.width
            matrix[:k, k] = -border
            matrix[k, :k] = border
            matrix[k, k] = 4 * p.mean_mass**2 * (theta.plus * theta.minus / self.hessian_u).sum()
        else:
            matrix[k, k] = 1.0  # The last equation reads d_t = 0.
        return matrix

    def solve(self, target: Floats) -> Step:
        """Find the step that removes the residuals, with ``d_dual + theta * d_slack == target``."""
        p, r = self.p, self.residuals
        lower, upper, plus, minus = split(p, target)

        # The parts of (3) and (4) that do not depend on d_prices or d_t.
        offset_y = self.inverse_hessian_y * (r.r_y + lower - upper)
        right_u = p.mean_mass * (minus - plus) - r.r_u

        # Solve (5).
        right = np.zeros(len(self.scale))
        right[:-1] = p.width * right_u / self.hessian_u - r.r_sums - p.rows.total(p.mass * offset_y)
        if p.cost:
            right[-1] = p.mean_mass * (plus + minus).sum() + self.du_dt @ right_u - r.r_t
        scaled, _ = lapack.dgetrs(self.factors, self.pivots, self.scale * right)
        solution = self.scale * scaled
        d_prices, d_t = solution[:-1], float(solution[-1])

        # Substitute back into (3), (4) and (2).
        d_y = self.inverse_hessian_y * p.rows.dot(d_prices) + offset_y
        d_u = (right_u - p.width * d_prices) / self.hessian_u + self.du_dt * d_t
        d_slack = np.concatenate([d_y, -d_y, d_t - d_u, d_t + d_u])
        d_dual = target - self.theta * d_slack
        primal_length = _step_to_boundary(self.at.slack, d_slack)
        dual_length = _step_to_boundary(self.at.dual, d_dual)
        return Step(d_slack, d_dual, d_t, d_prices, primal_length, dual_length)


def _factorise(p: Convex, matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Scale the matrix in place to entries of at most about 1. Give the scale, LU and pivots."""
    k = len(p.width)
    diagonal, typical = _leading_diagonal(matrix), p.magnitude**2
    least = _LEAST_DIAGONAL * (diagonal / typical).max() * typical
    scale = np.ones(k + 1)
    scale[:k] = (diagonal + least) ** -0.5
    if p.cost:
        # The corner can tend to zero, so the border has a say in the last scale.
        scale[k] = 1 / (np.abs(matrix[k, :k] * scale[:k]).max() + matrix[k, k] ** 0.5)
    matrix *= scale[:, None] * scale
    diagonal += _REGULARISATION
    factors, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
    return scale, factors, pivots


def _leading_diagonal(matrix: Floats) -> Floats:
    """Give a writable view of the diagonal, without its last entry."""
    return matrix.ravel()[:: len(matrix) + 1][:-1]


def _step_to_boundary(value: Floats, change: Floats) -> float:
    """Find the longest step, at most 1, that keeps `value` from falling below zero."""
    return 1 / max(1.0, -float((change / value).min()))
