"""Coverage of the ATO's intervals, by simulation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import mfb
from vignettes import draws

# How strongly the covariates pull towards treatment, the number of arms, and further options.
STUDIES: dict[str, tuple[float, int, str, dict[str, Any]]] = {
    "good overlap": (0.5, 2, "x + z", {}),
    "very poor overlap": (4, 2, "x + z", {}),
    "very poor, weighted": (4, 2, "x + z", {"sampling_weights": "w"}),
    "very poor, clustered": (4, 2, "x + z", {"cov_type": "cluster", "groups": "school"}),
    "very poor, flexible": (4, 2, "flexible(x, z)", {}),
    "three arms": (2, 3, "x + z", {"control": 0}),
}


def population(n: int, pull: float, n_arms: int, seed: int) -> pd.DataFrame:
    """Draw a study in which the effect varies, with each unit's true `tilt` towards overlap."""
    rng, school = np.random.default_rng([6, seed]), np.arange(n) // 5
    x, z, noise = rng.standard_normal((3, n))
    odds = np.outer(x + z / 2, [0, pull, -pull / 2][:n_arms]) - [0, 1, 0][:n_arms]
    t = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    effect = 1 + 2 * x
    columns = {"x": x, "z": z, "t": t, "y": x + np.sin(z) + t * effect + noise, "school": school}
    tilt = 1 / (1 / special.softmax(odds, axis=1)).sum(axis=1)
    return pd.DataFrame(columns).assign(effect=effect, tilt=tilt)


def draw(name: str, truth: float, seed: int) -> list[dict[str, Any]]:
    """Estimate the first arm's effect from 1,000 rows."""
    pull, n_arms, terms, options = STUDIES[name]
    data, rng = population(4000, pull, n_arms, seed), np.random.default_rng([7, seed])
    if "sampling_weights" in options:  # Units with high outcomes are sampled more often.
        data["w"] = np.where(data["y"] > 1, 2, 4)
        data = data[rng.random(len(data)) < 1 / data["w"]]
    if "groups" in options:  # Each school has an effect of its own.
        data["y"] += data["t"] * rng.standard_normal(len(data))[data["school"]]
    res = mfb(f"y ~ t | {terms}", data[:1000], estimand="ATO", **options)
    low, high = res.conf_int().iloc[0]
    return [{"study": name, "coverage": 100.0 * (low <= truth <= high)}]


def main() -> None:
    """Print each study's coverage, in per cent."""
    options = draws.parser(__doc__).parse_args()
    with draws.backend(options.dask):
        for name, (pull, n_arms, *_) in STUDIES.items():
            everyone = population(2_000_000, pull, n_arms, 0)
            truth = np.average(everyone["effect"], weights=everyone["tilt"])
            rows = draws.run(partial(draw, name, truth), options.draws, options.n_jobs, name)
            print(f"{name}: {rows['coverage'].mean():.1f}", flush=True)


if __name__ == "__main__":
    main()
