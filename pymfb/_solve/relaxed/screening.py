"""Solve a large convex problem exactly while iterating on only a few of its rows.

Prices from a subsample settle most rows: clearly unused, clearly full, or clearly in between. The
rest, the core, go to the interior-point method, and one pass over all rows confirms the answer. The
idea is Portnoy and Koenker's (1997), for quantile regression. _solve/README.md derives this form.

A poor guess costs time, never accuracy, since the last resort is to solve the whole problem. So,
but for the four tolerances, the constants here bear only on speed. Their values are empirical.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from pymfb._base.matrix import Floats, Mask
from pymfb._base.monitor import Monitor
from pymfb._solve.relaxed.convex import FINEST_PRECISION, Convex
from pymfb._solve.relaxed.interior import Point, solve_interior

# The tolerances.
_MISPLACED = 1e-7  # the error in a row's y that counts: the interior-point method's acceptable one
_NEGLIGIBLE_VALUE = 1e-3  # in t, over the number of rows: a thousandth of one row's share
_SETTLED_VALUE = 0.1  # in the same unit: what a bound may exceed a value by that no longer moves
_NO_SCORE = 1e-9  # a row that scores no more cannot lower t by more than the precision

THINNING = 8  # a subsample keeps about one row in this many
_DIRECT_ROWS = 8_000  # up to here one solve of all rows is cheaper than several of a core
_DIRECT_SAMPLE_ROWS = 4_000  # the same for a subsample, which need not be solved exactly
_MAX_ROUNDS = 30  # before the whole problem is solved instead

# The core.
_CORE_FACTOR = 2.0  # its size, over the number of rows that are expected to be misplaced
_LARGEST_CORE = 0.5  # of the rows: a larger core would save too little
_SHRINKAGE = 4  # a later core, or a batch of generated rows, is at least the first over this
_OUTLIERS_PER_COLUMN = 5  # rows of greatest leverage, whose scores are least sure, always stay in
_FEW_PER_COLUMN = 10  # so few misplaced rows just join the core, with no line search
_AMPLE_MASS = 10  # if a core could carry the mass this often, few rows will be used at all

# The damping, which is as in Levenberg and Marquardt's method: 0 is Newton's step, and at 1 a row
# that is just at a bound responds to prices as if it were free.
_SHORT_STEP = 0.5  # a shorter step shows that the model was trusted too far
_FAILED_DAMPING, _FAILED_GROWTH = 0.05, 5  # the least value, and the factor, after a failed core
_SHORT_DAMPING, _SHORT_GROWTH = 0.01, 3  # the same after a short step
_DAMPING_DECAY, _LEAST_DAMPING = 8, 0.004  # the divisor after a long step, and when to drop it
_DAMPING_RANGE = 4  # a row's damping is halved this far, in mean counts, or one cap, from its bound


def core_size_of(n_rows: int, n_columns: int) -> int:
    """Prices from m = n / THINNING rows misplace a share of the n rows that goes as sqrt(K / m)."""
    return int(_CORE_FACTOR * np.sqrt(n_columns * THINNING * n_rows))


def is_large(n_rows: int, n_columns: int, is_subsample: bool = False) -> bool:
    """Say whether screening is worth its while."""
    most_direct = _DIRECT_SAMPLE_ROWS if is_subsample else _DIRECT_ROWS
    return n_rows > most_direct and core_size_of(n_rows, n_columns) < _LARGEST_CORE * n_rows


def solve_screened(
    p: Convex, guess: Floats, row_length: Floats, monitor: Monitor, core_size: int | None = None
) -> Point:
    """Solve a problem from a guess at its prices, with a first core of `core_size` rows if given.

    Each round is a Newton step on the dual in which the core is modelled exactly. If the step
    misplaces many other rows, the next is damped by how near those rows are to changing sides.
    """
    full_size = core_size_of(len(p.mass), len(guess))
    core_size = min(full_size, core_size or full_size)
    always = _least(-row_length, _OUTLIERS_PER_COLUMN * len(guess))
    if p.cost > 0 and core_size * p.capacity.min() > _AMPLE_MASS:
        return _generate_columns(p, guess, always, core_size // _SHRINKAGE, monitor)

    # How far an error in the prices moves each row's y, up to a common factor.
    uncertainty = row_length
    if isinstance(p.curvature, np.ndarray):
        uncertainty = row_length / p.curvature
    prices = guess
    damping = 0.0
    last_t = np.inf
    unclipped = p.rows.dot(prices) / p.curvature
    for _ in range(_MAX_ROUNDS):
        # Solve for the rows nearest to a bound, on the assumption that no other changes sides.
        y = np.clip(unclipped, 0, p.cap)
        free = y == unclipped
        distance = np.minimum(np.abs(unclipped), np.abs(unclipped - p.cap))
        core = always | _least(distance / uncertainty, core_size)
        response = _response(p, free, distance, damping)
        point = solve_interior(_restrict(p, core, y, response, prices), monitor)
        if not point.converged:
            if damping >= 1:
                break
            core_size = full_size
            damping = max(_FAILED_DAMPING, _FAILED_GROWTH * damping)
            continue

        # Check that assumption on every row.
        change = p.rows.dot(point.prices - prices) / p.curvature
        new_y = np.clip(unclipped + change, 0, p.cap)
        model_error = np.abs(new_y - y - np.where(free, change, 0.0))
        model_error[core] = 0.0
        misplaced = model_error > _MISPLACED
        n_misplaced = int(np.count_nonzero(misplaced))
        is_exact = not n_misplaced and not damping
        if is_exact or (p.cost < 0 and _has_settled(p, point, last_t, unclipped + change)):
            new_y[core] = point.y
            return replace(point, y=new_y)

        # Move the prices, and set the next round's damping and core.
        many_misplaced = n_misplaced > _FEW_PER_COLUMN * len(guess)
        if many_misplaced:
            length = _line_search(p, unclipped, change, prices, point.prices)
        else:
            length = 1.0
            always |= misplaced
        last_t = point.t
        prices = prices + length * (point.prices - prices)
        unclipped = unclipped + length * change
        damping = _next_damping(damping, length, many_misplaced)
        core_size = _next_core_size(distance, change, full_size)
    return solve_interior(p, monitor)


def _response(p: Convex, free: Mask, distance: Floats, damping: float) -> Floats:
    """Give the share of a change in its unclipped y that each row is taken to follow."""
    if not damping:
        return free.astype(np.float64)
    nearness = damping / (1 + distance / np.minimum(p.cap, _DAMPING_RANGE))
    return np.where(free, 1, nearness)


def _restrict(p: Convex, core: Mask, y: Floats, response: Floats, prices: Floats) -> Convex:
    """Keep the core's rows, and replace all others by their sum and its derivative in prices."""
    kept = np.flatnonzero(core)
    outside_mass = p.mass.copy()
    outside_mass[kept] = 0.0
    hessian_weights = outside_mass * response / p.curvature
    # All of the gap falls on the core, whose counts are then as sharp as a whole solve's would be.
    precision = p.precision if p.cost else max(p.precision * p.mass[kept].sum(), FINEST_PRECISION)
    return replace(
        p,
        precision=precision,
        rows=p.rows.take(kept),
        mass=p.mass[kept],
        cap=p.cap[kept],
        curvature=p.curvature_of(kept),
        base=p.base - p.rows.total(outside_mass * y),
        hessian=p.rows.gram(hessian_weights) if hessian_weights.any() else None,
        start=prices,
    )


def _has_settled(p: Convex, point: Point, last_t: float, unclipped: Floats) -> bool:
    """Say if the largest size has stopped moving, and its prices all but prove it.

    Where one rare level limits the size, nearly every score is zero. The rows then go on changing
    sides for many rounds, to no effect.
    """
    one_row = 1 / len(unclipped)
    if abs(point.t - last_t) > max(_NEGLIGIBLE_VALUE * one_row, p.precision):
        return False
    excess = p.greatest_t(point.prices, p.curvature * unclipped) - point.t
    return excess < max(_SETTLED_VALUE * one_row, p.precision)


def _next_damping(damping: float, length: float, many_misplaced: bool) -> float:
    if length < _SHORT_STEP:
        return max(_SHORT_DAMPING, _SHORT_GROWTH * damping)
    if many_misplaced and damping > _LEAST_DAMPING:
        return damping / _DAMPING_DECAY
    return 0.0


def _next_core_size(distance: Floats, change: Floats, full_size: int) -> int:
    """Size the core by the rows that the last step could have carried past a bound."""
    in_sample = np.count_nonzero(distance[::THINNING] < np.abs(change[::THINNING]))
    needed = int(_CORE_FACTOR * THINNING * in_sample)
    return min(full_size, max(full_size // _SHRINKAGE, needed))


def _line_search(p: Convex, unclipped: Floats, change: Floats, start: Floats, end: Floats) -> float:
    """Find the share of the step from prices `start` to `end` that minimises the dual."""
    d_prices = end - start
    weighted_d_scores = p.curvature * p.mass * change

    def derivative(length: float) -> float:
        prices = start + length * d_prices
        required = p.base
        if not p.cost:  # With a cost, the width is in a constraint on the prices instead.
            required = required - p.width * np.sign(prices)
        if p.ridge is not None:
            required = required - p.ridge * prices
        y = np.clip(unclipped + length * change, 0, p.cap)
        return float(weighted_d_scores @ y - required @ d_prices)

    # Just inside the ends, where a price of zero would have no sign.
    first, last = 1e-9, 1 - 1e-9
    if derivative(last) <= 0 or derivative(first) >= 0:
        return 1.0
    # Each trial is a pass over all rows, and the next round corrects a rough answer.
    return float(optimize.brentq(derivative, first, last, rtol=0.1, xtol=1e-4))


def _generate_columns(p: Convex, prices: Floats, core: Mask, batch: int, monitor: Monitor) -> Point:
    """Solve a problem in which a few rows can carry all the mass, by adding the most promising.

    This is column generation: a row of the data is a column of the linear program.
    """
    scores, zeros = p.rows.dot(prices), np.zeros(len(core))
    for _ in range(_MAX_ROUNDS):
        core = core | _least(np.where(core, np.inf, -scores), batch)
        restricted = _restrict(p, core, y=zeros, response=zeros, prices=prices)
        # The core carries all the mass, so it is solved as a whole problem is, from a cold start.
        point = solve_interior(replace(restricted, start=None), monitor)
        if not point.converged:
            break
        scores = p.rows.dot(point.prices)
        if scores[~core].max(initial=0) <= _NO_SCORE:
            y = np.zeros(len(core))
            y[core] = point.y
            return replace(point, y=y)
    return solve_interior(p, monitor)


def _least(values: Floats, count: int) -> Mask:
    """Mark the `count` smallest values."""
    chosen = np.zeros(len(values), dtype=bool)
    chosen[np.argpartition(values, count)[:count]] = True
    return chosen
