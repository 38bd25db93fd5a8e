"""Times as ratios, from runs that take turns, since a machine's speed drifts."""

from __future__ import annotations

import statistics
import time
import warnings
from collections.abc import Callable

import formulaic
import pandas as pd
from statsmodels.regression.linear_model import OLS

import pymfb
from benchmarks import shapes

_SECONDS, _LEAST_ROUNDS = 8, 3


def ratios(baseline: Callable[[], object], *others: Callable[[], object]) -> list[float]:
    """Give the median of each other call's time over the baseline's in the same round."""
    rounds: list[list[float]] = []
    while len(rounds) <= _LEAST_ROUNDS or sum(map(sum, rounds[1:])) < _SECONDS:
        rounds.append([])
        for call in (baseline, *others):
            start = time.perf_counter()
            call()
            rounds[-1].append(time.perf_counter() - start)
    # The first round pays for imports.
    return [statistics.median(r[k + 1] / r[0] for r in rounds[1:]) for k in range(len(others))]


def regression(formula: str, data: pd.DataFrame) -> Callable[[], object]:
    """Fit OLS with HC3 errors on the same terms, and write its summary."""

    def run() -> str:
        y, x = formulaic.model_matrix(formula.replace("|", "+"), data)
        return OLS(y, x).fit(cov_type="HC3").summary().as_text()

    return run


def _match(formula: str, data: pd.DataFrame, ratio: str) -> Callable[[], object]:
    return lambda: pymfb.mfb(formula, data, ratio=ratio).summary().as_text()


def weights() -> None:
    """Time the ATE under both kinds of weights, over a regression's time."""
    warnings.simplefilter("ignore")
    print("\n| rows x columns | efficient | entropy |\n|---|--:|--:|")
    for rows, columns in [(2_000, 10), (10_000, 20), (100_000, 20), (1_000_000, 20)]:
        terms, data = shapes.simulate("plain", rows, columns)
        formula = f"y ~ treat | {terms}"
        ours = [_match(formula, data, ratio) for ratio in ("efficient", "entropy")]
        cells = " | ".join(f"{each:.2f}" for each in ratios(regression(formula, data), *ours))
        print(f"| {rows:,} x {columns} | {cells} |", flush=True)
