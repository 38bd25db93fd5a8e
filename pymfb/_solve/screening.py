"""Solve a large convex problem exactly while iterating on only a few of its rows.

Prices from a subsample settle most rows: clearly unused, clearly full, or clearly in between. The
rest, the core, go to the interior-point method, and one pass over all rows confirms the answer. The
idea is Portnoy and Koenker's (1997), for quantile regression. A poor guess costs time, never
accuracy, since the last resort is to solve the whole problem.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from pymfb._matrix import Floats, Mask
from pymfb._monitor import Monitor
from pymfb._solve.interior import Convex, Point, solve_interior

THINNING = 8
_DIRECT_ROWS = 8_000
_CORE_FACTOR = 2.0
_MAX_ROUNDS = 30


def _core_size(n_rows: int, n_columns: int) -> int:
    """Prices from m rows misplace a share of the rows that goes as sqrt(K / m)."""
    return int(_CORE_FACTOR * np.sqrt(n_columns * THINNING * n_rows))


def is_large(n_rows: int, n_columns: int) -> bool:
    return n_rows > _DIRECT_ROWS and _core_size(n_rows, n_columns) < 0.5 * n_rows


def solve_screened(
    problem: Convex, guess: Floats, row_length: Floats, monitor: Monitor, size: int | None = None
) -> Point:
    """Solve a problem from a guess at its prices, with a first core of `size` rows if given.

    Each round is a Newton step on the dual in which the core is modelled exactly. If the step
    misplaces many other rows, the next is damped by how near those rows are to changing sides.
    """
    p, prices, damping = problem, guess, 0.0
    most = _core_size(len(p.mass), len(guess))
    size = min(most, size or most)
    always = _least(-row_length, 5 * len(guess))
    if p.cost > 0 and size * (p.mass * p.cap).min() > 10:
        return _generate_columns(p, guess, always, size // 4, monitor)
    wanted = p.rows.dot(prices) / p.curvature
    for _ in range(_MAX_ROUNDS):
        distance = np.minimum(np.abs(wanted), np.abs(wanted - p.cap))
        y = np.clip(wanted, 0, p.cap)
        core = always | _least(distance / row_length, size)
        between = y == wanted
        response: Floats | Mask = between
        if damping:
            response = np.where(between, 1, damping / (1 + distance / np.minimum(p.cap, 4)))
        point = solve_interior(_restrict(p, core, y, response, prices), monitor)
        if not point.converged:
            if damping >= 1:
                break
            size, damping = most, max(0.05, 5 * damping)
            continue

        change = p.rows.dot(point.prices - prices) / p.curvature
        new = np.clip(wanted + change, 0, p.cap)
        misplaced = ~core * np.abs(new - y - between * change)
        wrong = misplaced > 1e-7
        n_wrong = int(np.count_nonzero(wrong))
        # Of a linear problem only the value matters, and rows that are indifferent leave it alone.
        if p.cost and p.curvature * (p.mass * misplaced) @ np.abs(change) < 1e-3 / len(y):
            n_wrong = 0
        if not n_wrong and not damping:
            new[core] = point.y
            return replace(point, y=new)
        step = 1.0
        if n_wrong <= 10 * len(guess):
            always |= wrong
        else:
            step = _line_search(p, wanted, change, prices, point.prices)
        prices, wanted = prices + step * (point.prices - prices), wanted + step * change
        if step < 0.5:
            damping = max(0.01, 3 * damping)
        else:
            damping = damping / 8 if damping > 0.004 and n_wrong > 10 * len(guess) else 0.0
        reached = np.count_nonzero(distance[::THINNING] < np.abs(change[::THINNING])) * THINNING
        size = min(most, max(most // 4, 2 * int(reached)))
    return solve_interior(p, monitor)


def _generate_columns(p: Convex, prices: Floats, core: Mask, batch: int, monitor: Monitor) -> Point:
    """Solve a problem in which a few rows can carry all the mass, by adding the most promising."""
    scores, unused = p.rows.dot(prices), np.zeros(len(core))
    for _ in range(_MAX_ROUNDS):
        core = core | _least(np.where(core, np.inf, -scores), batch)
        point = solve_interior(
            replace(_restrict(p, core, unused, unused, prices), anchor=None), monitor
        )
        if not point.converged:
            break
        scores = p.rows.dot(point.prices)
        if scores[~core].max(initial=0) <= 1e-9:
            unused[core] = point.y
            return replace(point, y=unused)
    return solve_interior(p, monitor)


def _least(values: Floats, count: int) -> Mask:
    chosen = np.zeros(len(values), dtype=bool)
    chosen[np.argpartition(values, count)[:count]] = True
    return chosen


def _restrict(p: Convex, core: Mask, y: Floats, response: Floats | Mask, prices: Floats) -> Convex:
    """Keep the core's rows, and replace all others by their sum and its response to prices."""
    mass, kept = p.mass * ~core, np.flatnonzero(core)
    give = mass * response / p.curvature
    return replace(
        p,
        rows=p.rows.take(kept),
        mass=p.mass[kept],
        cap=p.cap[kept],
        base=p.base - p.rows.total(mass * y),
        response=p.rows.gram(give) if give.any() else None,
        anchor=prices,
    )


def _line_search(p: Convex, wanted: Floats, change: Floats, start: Floats, end: Floats) -> float:
    """Find the share of the step that minimises the dual."""
    move, pull = end - start, p.curvature * p.mass * change

    def slope(step: float) -> float:
        limits = p.base - (0 if p.cost else p.width * np.sign(start + step * move))
        if p.ridge is not None:
            limits = limits - p.ridge * (start + step * move)
        return float(pull @ np.clip(wanted + step * change, 0, p.cap) - limits @ move)

    first, last = 1e-9, 1 - 1e-9
    if slope(last) <= 0 or slope(first) >= 0:
        return 1.0
    return float(optimize.brentq(slope, first, last, rtol=0.1, xtol=1e-4))
