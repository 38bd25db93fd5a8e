"""An interior-point method for the one convex problem behind every relaxation.

The problem has many variables and few constraints, so each Newton step is one weighted Gram
matrix and one K-by-K solve. General LP and QP solvers do not exploit that shape.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymfb._matrix import Floats, Matrix
from pymfb._monitor import Monitor

_MAX_STEPS = 200
_CORRECTORS = 2
_ACCEPTABLE = 1e-7


@dataclass(frozen=True)
class Convex:
    """Minimise ``cost * t + curvature / 2 * mass @ y**2`` over ``0 <= y <= cap`` and ``t``, with

        |rows.T @ (mass * y) - base - t * slope| <= t * width.

    A cost of zero holds ``t`` at 1. Masses sum to about one, `magnitude` is the typical size of
    each column, and `precision` the gap and residual at which to stop. At the optimum,
    ``y = clip(rows @ prices / curvature, 0, cap)``.

    `response`, if given, stands for further rows that are at neither bound: they add
    ``response @ (prices - anchor)`` to the sums.

    `ridge`, if given, softens the constraints. A column may pass its limit by any amount d, at a
    cost of ``d**2 / (2 * ridge)``. That adds ``ridge * prices`` to the sums.
    """

    rows: Matrix
    mass: Floats
    cap: Floats
    curvature: float
    base: Floats
    slope: Floats
    width: Floats
    cost: float
    magnitude: Floats
    precision: float
    response: Floats | None = None
    anchor: Floats | None = None
    ridge: Floats | None = None


@dataclass(frozen=True)
class Point:
    """A primal and dual point of a `Convex` problem."""

    y: Floats
    t: float
    prices: Floats
    converged: bool


def solve_interior(problem: Convex, monitor: Monitor) -> Point:
    """Follow the central path by Mehrotra's predictor and corrector.

    Every inequality is a slack paired with a multiplier. They are stacked as ``y``, ``cap - y``,
    ``t - u`` and ``t + u``, where ``width * u`` is the imbalance. A row's multipliers are per unit
    of its mass.
    """
    p = problem
    n, k = len(p.mass), len(p.width)
    y = np.minimum(p.cap / 2, 1.0 if p.anchor is not None else 1 / p.mass.sum())
    t = 0.5 if p.cost < 0 else 1.0
    slack = np.concatenate([y, p.cap - y, np.full(2 * k, t)])
    weight = np.concatenate([p.mass, p.mass, np.full(2 * k, p.mass.mean())])
    share = weight.mean() / weight
    dual = share / slack / weight.sum() * 2
    prices = np.zeros(k) if p.anchor is None else p.anchor.copy()
    if p.anchor is not None:
        pull = p.rows.dot(prices) - p.curvature * y
        dual[:n] += np.maximum(-pull, 0)
        dual[n : 2 * n] += np.maximum(pull, 0)
    best, best_error, stalls = Point(y, t, prices, False), np.inf, 0

    for _ in range(_MAX_STEPS):
        monitor.check()
        newton = _Newton(p, slack, dual, weight, t, prices)
        gap = float(weight @ (slack * dual))
        error = max(newton.error, gap / newton.gap_unit)
        if error < best_error:
            best, best_error = Point(slack[:n].copy(), t, prices, error < _ACCEPTABLE), error
        if not p.precision < error < 1e20 or stalls >= 3 or gap < 1e-4 * p.precision:
            break
        # A largest size always exists if all rows are present, since it may be zero.
        if (p.cost >= 0 or p.anchor is not None) and newton.proves_infeasible():
            return Point(slack[:n], t, prices, False)

        # Predict with the affine step, then aim at the point of the path that it suggests.
        affine = newton.step(-dual)
        predicted = float(weight @ affine.products(slack, dual)) / gap
        centre = max(predicted**2, 1e-4) * gap / weight.sum() * share
        aim = (centre - affine.slack * affine.dual) / slack - dual
        step = newton.step(aim)
        # Gondzio's correctors lengthen a short step by re-centring the pairs that block it.
        for _ in range(_CORRECTORS):
            if min(step.forward, step.backward) > 0.6:
                break
            trial = step.products(slack, dual, stretch=1.5, extra=0.15)
            aim = (
                aim
                + np.maximum(np.clip(trial, centre / 10, centre * 10) - trial, -10 * centre) / slack
            )
            longer = newton.step(aim)
            if longer.forward * longer.backward < 1.01 * step.forward * step.backward:
                break
            step = longer

        caution = max(0.99, 1 - 100 * max(gap, 1e-5))
        forward, backward = caution * step.forward, caution * step.backward
        if p.cost >= 0 or p.response is not None:
            forward = backward = min(forward, backward)
        stalls = stalls + 1 if max(forward, backward) < 1e-6 else 0
        slack, t = slack + forward * step.slack, t + forward * step.t
        dual, prices = dual + backward * step.dual, prices + backward * step.prices
    return best


@dataclass(frozen=True)
class _Step:
    """A direction, and how far the primal and the dual can go along it, at most 1."""

    slack: Floats
    dual: Floats
    t: float
    prices: Floats
    forward: float
    backward: float

    def products(self, slack: Floats, dual: Floats, stretch: float = 1, extra: float = 0) -> Floats:
        forward, backward = (min(1, stretch * r + extra) for r in (self.forward, self.backward))
        return (slack + forward * self.slack) * (dual + backward * self.dual)


def _reach(value: Floats, change: Floats) -> float:
    """Find the longest step, at most 1, that keeps `value` positive."""
    return 1 / max(1.0, -float((change / value).min()))


class _Newton:
    """The optimality conditions linearised at one point, reduced to the prices and ``t``."""

    def __init__(
        self, p: Convex, slack: Floats, dual: Floats, weight: Floats, t: float, prices: Floats
    ) -> None:
        n, k = len(p.mass), len(p.width)
        self.p, self.prices, self.small = p, prices, weight[-1]
        self.slack, self.dual = slack, dual
        self.parts = lower, upper, plus, minus = (
            slice(0, n),
            slice(n, 2 * n),
            slice(2 * n, 2 * n + k),
            slice(2 * n + k, None),
        )
        y, u = slack[lower], (slack[minus] - slack[plus]) / 2
        self.ratio = ratio = dual / slack
        self.scores = p.rows.dot(prices)

        # Residuals of feasibility, and of stationarity in y, u and t.
        self.r_sums = p.rows.total(p.mass * y) - p.base - t * p.slope - p.width * u
        if p.response is not None and p.anchor is not None:
            self.r_sums += p.response @ (prices - p.anchor)
        if p.ridge is not None:
            self.r_sums += p.ridge * prices
        self.r_y = self.scores - p.curvature * y + dual[lower] - dual[upper]
        self.r_u = p.width * prices + self.small * (dual[plus] - dual[minus])
        self.r_t = p.cost + p.slope @ prices - self.small * dual[2 * n :].sum() if p.cost else 0.0
        price_size = 1 + float(np.abs(prices) @ p.magnitude)
        self.gap_unit = 1.0 if p.cost else price_size
        unsettled = max(np.abs(self.r_y).max(), np.abs(self.r_u).max(), abs(self.r_t))
        drift = np.abs(slack[plus] + slack[minus] - 2 * t).max()
        self.error: float = max(
            np.abs(self.r_sums / p.magnitude).max(), unsettled / price_size, drift
        )

        self.give = 1 / (p.curvature + ratio[lower] + ratio[upper])
        self.stiff = self.small * (ratio[plus] + ratio[minus])
        self.tilt = self.small * (ratio[plus] - ratio[minus]) / self.stiff
        system = np.zeros((k + 1, k + 1))
        system[:k, :k] = p.rows.gram(p.mass * self.give)
        if p.response is not None:
            system[:k, :k] += p.response
        diagonal, typical = system.ravel()[:: k + 2][:k], p.magnitude**2
        diagonal += p.width**2 / self.stiff
        if p.ridge is not None:
            diagonal += p.ridge
        self.scale = np.ones(k + 1)
        self.scale[:k] = (diagonal + 1e-18 * (diagonal / typical).max() * typical) ** -0.5
        system[k, k] = 1.0
        if p.cost:
            border = p.slope + self.tilt * p.width
            system[:k, k], system[k, :k] = -border, border
            system[k, k] = 4 * self.small**2 * (ratio[plus] * ratio[minus] / self.stiff).sum()
            self.scale[k] = 1 / (np.abs(border * self.scale[:k]).max() + system[k, k] ** 0.5)
        system *= self.scale[:, None] * self.scale
        diagonal += 1e-13  # Collinear columns leave some prices undetermined.
        self.factors, self.pivots, _ = lapack.dgetrf(system, overwrite_a=True)

    def proves_infeasible(self) -> bool:
        p = self.p
        if p.ridge is not None:
            return False  # Soft limits can always be passed, so the proof below does not hold.
        if p.response is not None and p.anchor is not None:
            # No proof is at hand, but prices that explode are a sign.
            return bool(
                np.abs(self.prices) @ p.magnitude > 1e4 * (1 + np.abs(p.anchor) @ p.magnitude)
            )
        per_t = float(self.prices @ p.slope - np.abs(self.prices) @ p.width)
        supply = (p.mass * p.cap) @ np.maximum(self.scores, 0)
        least = min(0, per_t * (1e6 if p.cost > 0 else 2)) if p.cost else per_t
        shortfall = self.prices @ p.base + least - supply
        return bool(shortfall > 1e-8 * (np.abs(self.prices) @ p.magnitude))

    def step(self, aim: Floats) -> _Step:
        """Solve for the step with ``d_dual + dual / slack * d_slack == aim``."""
        p = self.p
        lower, upper, plus, minus = self.parts
        push = self.give * (self.r_y + aim[lower] - aim[upper])
        lean = self.small * (aim[minus] - aim[plus]) - self.r_u
        right = np.zeros(len(self.scale))
        right[:-1] = p.width * lean / self.stiff - self.r_sums - p.rows.total(p.mass * push)
        if p.cost:
            right[-1] = self.small * (aim[plus] + aim[minus]).sum() + self.tilt @ lean - self.r_t
        solved = self.scale * lapack.dgetrs(self.factors, self.pivots, self.scale * right)[0]
        d_prices, d_t = solved[:-1], float(solved[-1])
        d_y = self.give * p.rows.dot(d_prices) + push
        d_u = (lean - p.width * d_prices) / self.stiff + self.tilt * d_t
        d_slack = np.concatenate([d_y, -d_y, d_t - d_u, d_t + d_u])
        d_dual = aim - self.ratio * d_slack
        reaches = _reach(self.slack, d_slack), _reach(self.dual, d_dual)
        return _Step(d_slack, d_dual, d_t, d_prices, *reaches)
