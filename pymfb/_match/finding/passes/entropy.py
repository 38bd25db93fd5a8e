"""The prices of greatest entropy, for all pools at once, with one pass for each Newton step."""

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from pymfb._base.matrix import Floats
from pymfb._match.finding.passes.blocks import Block, Greatest, Passes
from pymfb._match.finding.passes.cores import PoolRows
from pymfb._solve.relaxed.dual import Evaluation, minimise_dual, weights_of

_LEAST_MASS = 1e-15  # of a pool's weight, in any one unit. It bounds the entropy from below.


def entropy_prices(
    passes: Passes, pools: list[PoolRows], width: Floats
) -> list[tuple[Floats, float, float]] | None:
    """Give each pool's prices, with the sum and the greatest of its units' weights."""
    last: list[Any] = []

    def evaluate(prices: Floats) -> Evaluation:
        job = partial(_sums, pools, np.split(prices, len(pools)))
        last[:] = passes.total("spreading the weight", job)
        grams = [own["gram"] for own in last]  # The first column is a 1, so they hold every sum.
        return Evaluation(
            sum(gram[0, 0] for gram in grams),
            np.concatenate([gram[0] for gram in grams]),
            lambda _: linalg.block_diag(*grams),
        )

    prices = minimise_dual(
        evaluate,
        goal=np.tile(np.eye(len(width))[0], len(pools)),
        width=np.tile(width, len(pools)),
        magnitude=np.concatenate([np.sqrt(np.diag(pool.gram)).clip(1e-3) for pool in pools]),
        floor=len(pools) * np.log(_LEAST_MASS),
    )
    if prices is None:
        return None
    each = zip(np.split(prices, len(pools)), last, strict=True)
    return [(own, sums["units"], sums["top"].value) for own, sums in each]


def _sums(pools: list[PoolRows], prices: list[Floats], block: Block) -> tuple[Any, ...]:
    found = []
    for pool, own in zip(pools, prices, strict=True):
        members, rows = pool.rows(block)
        y = weights_of(rows @ own, is_entropy=True)
        rows *= np.sqrt(y * block.weights[members] / pool.weight)[:, None]
        found.append({"gram": rows.T @ rows, "units": y.sum(), "top": Greatest(y.max(initial=0))})
    return tuple(found)
