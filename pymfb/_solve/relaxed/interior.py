"""A primal-dual interior-point method for a `Convex` problem, derived in _solve/README.md.

The problem has many variables and few constraints, so each Newton step is one weighted Gram
matrix and one solve of order K + 1. General LP and QP solvers do not exploit that shape.
"""

from dataclasses import dataclass

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._solve.relaxed.convex import Convex
from pymfb._solve.relaxed.newton import Iterate, NewtonSystem, Residuals, Step
from pymfb._solve.relaxed.starting import starting_point

# When to stop short of the precision. The best iterate so far is returned.
_MAX_STEPS = 200  # a backstop: such methods take tens of steps
_DIVERGED = 1e20  # an error far beyond any starting point's
_STALLED_LENGTH, _MAX_STALLS = 1e-6, 3  # so many steps in a row, this short, will get nowhere
_EXHAUSTED_GAP = 1e-4  # of the precision: with less gap, only round-off is left in the residuals
_IDLE_STEPS = 8  # so many without gain, once it has converged, show that round-off is the limit
_ACCEPTABLE = 1e-7  # the error that still counts as converged: LP solvers' usual tolerance

# The step. These values are customary or empirical. They set the number of steps, not the optimum.
_LEAST_CENTRING = 1e-4  # the least share of the gap to aim for, so as to stay near the path
_BLOCKED = 0.03  # the predictor's length below which its second-order term is scaled down
_CORRECTORS = 2  # each costs two passes over the rows, but no Gram matrix
_LONG_ENOUGH = 0.6  # a step of this length needs no corrector
_TRIAL_FACTOR, _TRIAL_EXTRA = 1.5, 0.15  # a corrector tries for factor * length + extra
_CENTRAL_RANGE = 10  # a product within this factor of its goal is left alone, as Gondzio does
_LEAST_GAIN = 1.01  # in the product of the two lengths, for a corrector to be kept
# A step stops short of the boundary by 100 times the gap, but by between 0.1% and 1%.
_LEAST_FRACTION, _SHORTFALL_PER_GAP, _LEAST_GAP = 0.99, 100, 1e-5

# Giving up on a problem as infeasible. No bound rests on these: a `Cut` checks the prices afresh.
_EXPLODED = 1e4  # the growth of a core's prices that is taken for divergence (empirical)
_GREATEST_IMBALANCE = 1e6  # a minimised t is about in standard deviations, so this is no limit
_GREATEST_SIZE = 2  # a maximised t is a share of the capacity, so at most 1
_PROOF_MARGIN = 1e-8  # relative to the prices, and far above the sums' round-off


@dataclass(frozen=True)
class Point:
    """A primal and dual point of a `Convex` problem."""

    y: Floats
    t: float
    prices: Floats
    converged: bool


def solve_interior(p: Convex, monitor: Monitor) -> Point:
    """Follow the central path by Mehrotra's predictor and corrector.

    Each multiplier is per unit of its inequality's mass, so the duality gap is
    ``pair_mass @ (slack * dual)``. On the path, every term of that sum is the same.
    """
    n, k = len(p.mass), len(p.width)
    pair_mass = np.concatenate([p.mass, p.mass, np.full(2 * k, p.mean_mass)])
    total_mass = pair_mass.sum()
    central = pair_mass.mean() / pair_mass  # what slack * dual is proportional to on the path
    at = starting_point(p, central, total_mass)
    best, best_error = Point(at.slack[:n].copy(), at.t, at.prices, False), np.inf
    acceptable = max(_ACCEPTABLE, p.precision)
    stalls = 0
    best_step = 0

    for n_steps in range(_MAX_STEPS):
        monitor.check()
        residuals = Residuals.of(p, at)
        gap = float(pair_mass @ (at.slack * at.dual))
        # With a cost the objective is t, about 1 at most. Without, it grows with the prices.
        objective_scale = 1.0 if p.cost else 1 + p.price_norm(at.prices)
        error = max(residuals.error, gap / objective_scale)
        if error < best_error:
            best = Point(at.slack[:n].copy(), at.t, at.prices, error < acceptable)
            best_error, best_step = error, n_steps
        if error <= p.precision or error >= _DIVERGED or np.isnan(error):
            break
        if stalls >= _MAX_STALLS or gap < _EXHAUSTED_GAP * p.precision:
            break
        if best.converged and n_steps - best_step >= _IDLE_STEPS:
            break
        if _looks_infeasible(p, at.prices, residuals.scores):
            return Point(at.slack[:n], at.t, at.prices, False)

        # The predictor aims at a gap of zero. The further it gets, the less centring is needed.
        system = NewtonSystem(p, at, residuals)
        affine = system.solve(-at.dual)
        products = _products(at, affine, affine.primal_length, affine.dual_length)
        gap_ratio = float(pair_mass @ products) / gap
        centring = max(gap_ratio**2, _LEAST_CENTRING)
        goal = centring * gap / total_mass * central
        step = _corrected_step(system, affine, goal)

        primal_length, dual_length = _step_lengths(p, step, gap)
        if max(primal_length, dual_length) < _STALLED_LENGTH:
            stalls += 1
        else:
            stalls = 0
        at = Iterate(
            slack=at.slack + primal_length * step.d_slack,
            dual=at.dual + dual_length * step.d_dual,
            t=at.t + primal_length * step.d_t,
            prices=at.prices + dual_length * step.d_prices,
        )
    return best


def _corrected_step(system: NewtonSystem, affine: Step, goal: Floats) -> Step:
    """Find a step toward ``slack * dual == goal``, given the predictor `affine`."""
    at = system.at
    # Mehrotra's corrector allows for the second-order term that the predictor left out.
    second_order = affine.d_slack * affine.d_dual
    # A predictor that is blocked at once says little of that term, which can then be vast.
    if (length := min(affine.primal_length, affine.dual_length)) < _BLOCKED:
        second_order *= length
    target = (goal - second_order) / at.slack - at.dual
    step = system.solve(target)
    # Gondzio's correctors lengthen a short step by re-centring the pairs that block it.
    for _ in range(_CORRECTORS):
        if min(step.primal_length, step.dual_length) > _LONG_ENOUGH:
            break
        primal_trial = min(1, _TRIAL_FACTOR * step.primal_length + _TRIAL_EXTRA)
        dual_trial = min(1, _TRIAL_FACTOR * step.dual_length + _TRIAL_EXTRA)
        products = _products(at, step, primal_trial, dual_trial)
        correction = np.clip(products, goal / _CENTRAL_RANGE, goal * _CENTRAL_RANGE) - products
        # A very large product blocks nothing, and must not dominate the correction.
        correction = np.maximum(correction, -_CENTRAL_RANGE * goal)
        target = target + correction / at.slack
        longer = system.solve(target)
        needed = _LEAST_GAIN * step.primal_length * step.dual_length
        if longer.primal_length * longer.dual_length < needed:
            break
        step = longer
    return step


def _products(at: Iterate, step: Step, primal_length: float, dual_length: float) -> Floats:
    """Give ``slack * dual`` after a step of these lengths."""
    return (at.slack + primal_length * step.d_slack) * (at.dual + dual_length * step.d_dual)


def _step_lengths(p: Convex, step: Step, gap: float) -> tuple[float, float]:
    """Choose primal and dual lengths that stay strictly inside the boundary."""
    fraction = max(_LEAST_FRACTION, 1 - _SHORTFALL_PER_GAP * max(gap, _LEAST_GAP))
    primal_length, dual_length = fraction * step.primal_length, fraction * step.dual_length
    # Unequal lengths suit a linear problem, whose primal and dual equations are separate. Only
    # the largest size is treated as one, and only while no Hessian ties its sums to the prices.
    if p.cost < 0 and p.hessian is None:
        return primal_length, dual_length
    length = min(primal_length, dual_length)
    return length, length


def _looks_infeasible(p: Convex, prices: Floats, scores: Floats) -> bool:
    """Say whether the constraints demand more, at these prices, than the rows can supply."""
    if p.cost < 0 and p.start is None:
        return False  # With all rows present a largest size exists, since it may be zero.
    if p.ridge is not None:
        return False  # Soft limits can always be passed.
    if p.hessian is not None and p.start is not None:
        # The rows outside the core have no bounds here, so there is no proof, only a sign.
        return p.price_norm(prices) > _EXPLODED * (1 + p.price_norm(p.start))
    demand_per_t = float(prices @ p.slope - np.abs(prices) @ p.width)
    if p.cost > 0:
        least_demand = min(0, demand_per_t * _GREATEST_IMBALANCE)
    elif p.cost < 0:
        least_demand = min(0, demand_per_t * _GREATEST_SIZE)
    else:
        least_demand = demand_per_t
    supply = p.capacity @ np.maximum(scores, 0)
    shortfall = prices @ p.base + least_demand - supply
    return bool(shortfall > _PROOF_MARGIN * p.price_norm(prices))
