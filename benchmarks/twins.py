"""How near the bound at 1 times comes when the missed confounder is a twin of the benchmark.

Run it as ``python -m benchmarks.twins``. The true effect is 1, and docs/inference.md has the table.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from pymfb import PymfbWarning, mfb

N_DRAWS, N_ROWS = 100, 1000
SLOPES = {"weak": 0.3, "strong": 1.0}


def draw(slope: float, seed: int) -> dict[str, float]:
    """Simulate one study, and fit it without the twin."""
    rng = np.random.default_rng(seed)
    other, seen, hidden, noise = rng.normal(size=(4, N_ROWS))
    index = 0.5 * other + slope * (seen + hidden)
    treat = 1 * (rng.random(N_ROWS) < special.expit(index - 0.5))
    data = pd.DataFrame({"y": treat + index + noise, "treat": treat, "other": other, "seen": seen})
    res = mfb("y ~ treat | other + seen", data, estimand="ATT")
    bound = res.robustness("seen", times=[1]).table.loc[1]
    return {
        "estimate": res.params.iloc[0],
        "bound": bound["estimate"],
        "bound below truth": bound["estimate"] <= 1,
        "interval covers": bound["conf_low"] <= 1 <= bound["conf_high"],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", PymfbWarning)
    for name, slope in SLOPES.items():
        draws = pd.DataFrame([draw(slope, seed) for seed in range(N_DRAWS)], dtype=float)
        print(f"{name}\n{draws.agg(['mean', 'sem']).round(3)}")
