"""Times as ratios, from runs that take turns, since a machine's speed drifts."""

import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable

import formulaic
import numpy as np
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


_COVARIATES = ["x1", "x2", "x3", "x4", "x5"]


def _panel(n: int) -> pd.DataFrame:
    data = pymfb.datasets.simulate_panel(n)
    more = np.random.default_rng(1).standard_normal((3, n))[:, data["unit"]]
    return data.assign(**dict(zip(_COVARIATES[2:], more, strict=True)))


def _event_study(data: pd.DataFrame) -> Callable[[], object]:
    formula = f"y ~ adopted | {' + '.join(_COVARIATES)}"
    options = {"unit": "unit", "time": "year", "comparison": "never"}
    return lambda: pymfb.event_study(formula, data, **options).effects()


def _peak(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def panels() -> None:
    """Time an event study with bands over diff-diff's without them, and ten times the units."""
    from diff_diff import CallawaySantAnna

    warnings.simplefilter("ignore")
    data = _panel(20_000)

    def peer() -> object:
        model = CallawaySantAnna(control_group="never_treated", base_period="universal")
        columns = {"outcome": "y", "unit": "unit", "time": "year", "first_treat": "adopted"}
        return model.fit(data, **columns, covariates=_COVARIATES, aggregate="event_study")

    ours, larger = _event_study(data), _event_study(_panel(200_000))
    print("\n| 20,000 units, 10 periods, 4 cohorts, 5 covariates | ratio |\n|---|--:|")
    print(f"| time over diff-diff's | {ratios(peer, ours)[0]:.2f} |", flush=True)
    print(f"| time of ten times the units | {ratios(ours, larger)[0]:.1f} |")
    print(f"| memory of ten times the units | {_peak(larger) / _peak(ours):.1f} |")


def curves() -> None:
    """Time a dose's curve over one regression, and see how its memory grows with the doses."""
    warnings.simplefilter("ignore")
    more = pd.DataFrame(np.random.default_rng(1).standard_normal((100_000, 18))).add_prefix("z")
    data = pymfb.datasets.simulate_dose(100_000).join(more)
    formula = f"y ~ dose | {' + '.join(['x1', 'x2', *more])}"

    def ours(n_doses: int) -> Callable[[], object]:
        at = np.linspace(-1.8, 1.8, n_doses)
        return lambda: pymfb.dose_response(formula, data, at=at).summary().as_text()

    print("\n| 100,000 rows, 20 terms, 25 doses | ratio |\n|---|--:|")
    print(f"| time over a regression's | {ratios(regression(formula, data), ours(25))[0]:.1f} |")
    print(f"| memory of four times the doses | {_peak(ours(100)) / _peak(ours(25)):.2f} |")
