"""Sharpen a guess at the prices of the largest size, at about two passes over the rows a step.

A row is empty or full as its score is negative or positive. Blurring that into a ramp across a band
of scores gives the dual a Hessian, and so a Newton step. The band narrows as the steps shorten. A
step is kept only if it lowers the bound, so the constants here, which are empirical, bear only on
speed. _solve/README.md has the derivation.
"""

from dataclasses import replace

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._base.monitor import Monitor
from pymfb._solve.program import TINY
from pymfb._solve.relaxed.convex import Convex
from pymfb._solve.relaxed.interior import solve_interior

_LEAST_BAND_PER_COLUMN = 20  # with fewer rows, the Hessian is too noisy to step by
_BAND_PER_CROSSING = 2  # the next band, over the number of rows that a step carries across zero
_NARROWING = 6  # the most that one step divides the band by
_STEP_PRECISION = 1e-5  # far finer than the blurring's own error
_LENGTHS = (1, 0.5, 0.2)  # the shares of a step that are tried


def sharpened(
    p: Convex, guess: Floats, row_length: Floats, n_band: int, steps: int, monitor: Monitor
) -> tuple[Floats, int]:
    """Take at most `steps` steps, from a band of `n_band` rows. Also give the last band's size."""
    least = _LEAST_BAND_PER_COLUMN * len(p.width)
    prices, scores = guess, p.rows.dot(guess)
    for _ in range(steps):
        step = solve_interior(_blurred(p, prices, scores, row_length, n_band), monitor)
        d_prices = step.prices - prices
        d_scores = p.rows.dot(d_prices)
        n_crossing = int(np.count_nonzero((scores > 0) != (scores + d_scores > 0)))
        length = _length(p, prices, scores, d_prices, d_scores)
        if length:
            prices = prices + length * d_prices
            scores = scores + length * d_scores

        needed = max(least, n_band // _NARROWING, _BAND_PER_CROSSING * n_crossing)
        if needed >= n_band and length < 1:  # The step left the band, and was no good.
            break
        n_band = min(needed, n_band)
        if n_band <= 2 * least:
            break
    return prices, n_band


def _length(p: Convex, prices: Floats, scores: Floats, d_prices: Floats, d_scores: Floats) -> float:
    """Find a share of the step that lowers the bound, or else 0."""
    bound = p.greatest_t(prices, scores)
    for length in _LENGTHS:
        if p.greatest_t(prices + length * d_prices, scores + length * d_scores) < bound:
            return length
    return 0.0


def _blurred(p: Convex, prices: Floats, scores: Floats, row_length: Floats, n_band: int) -> Convex:
    """Replace the rows by their sum under the ramp and its derivative in prices: equations (8)."""
    distance = np.abs(scores) / row_length
    half_width = np.partition(distance, n_band)[n_band] + TINY
    band = np.flatnonzero(distance < half_width)
    filled = p.capacity * (scores > 0)
    steepness = p.capacity[band] / (2 * half_width * row_length[band])
    filled[band] = p.capacity[band] / 2 + steepness * scores[band]
    # The interior-point method needs a row. One more among so many changes nothing that matters.
    kept = np.zeros(1, dtype=np.int64)
    return replace(
        p,
        rows=p.rows.take(kept),
        mass=p.mass[kept],
        cap=p.cap[kept],
        base=p.base - p.rows.total(filled),
        hessian=p.rows.take(band).gram(steepness),
        start=prices,
        precision=_STEP_PRECISION,
    )
