"""Entropy balance beside least variance in Sant'Anna and Zhao's designs, and a weighted target."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymfb import datasets, mfb
from vignettes import draws

FORMULA = "y ~ treat | z1 + z2 + z3 + z4"


def study(design: int, seed: int, n: int = 1000) -> pd.DataFrame:
    """Draw a study with no effect. In design 2 only the outcome is linear, in 3 the log odds."""
    rng = np.random.default_rng([design, seed])
    x = rng.standard_normal((4, n))
    z = [np.exp(x[0] / 2), 10 + x[1] / (1 + np.exp(x[0])), (0.6 + x[0] * x[2] / 25) ** 3]
    z = np.array([*z, (20 + x[0] + x[3]) ** 2])
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    w, v = {1: (z, z), 2: (z, x), 3: (x, z)}[design]
    y = 210 + [27.4, 13.7, 13.7, 13.7] @ w + rng.normal(0, 2**0.5, n)
    treat = rng.random(n) < special.expit(0.75 * np.array([-1, 0.5, -0.25, -0.1]) @ v)
    return pd.DataFrame(z.T, columns=["z1", "z2", "z3", "z4"]).assign(y=y, treat=treat)


def unrounded(data: pd.DataFrame) -> float:
    """Give entropy balancing's ATT, by a general-purpose optimiser."""
    treated, controls = data[data["treat"]], data[~data["treat"]]
    gaps = (controls.filter(like="z") - treated.filter(like="z").mean()).to_numpy()
    prices = optimize.root(lambda p: special.softmax(gaps @ p) @ gaps, np.zeros(4), tol=1e-12).x
    return treated["y"].mean() - special.softmax(gaps @ prices) @ controls["y"]


def row(case: str, res: Any, truth: float) -> dict[str, Any]:
    """Give a fit's error, and whether its interval covers."""
    low, high = res.conf_int().iloc[0]
    return {"case": case, "error": res.params.iloc[0] - truth, "covers": low <= truth <= high}


def of_design(design: int, seed: int) -> list[dict[str, Any]]:
    """Fit one draw under both kinds of weights."""
    data = study(design, seed)
    fits = [("ATT", "efficient"), ("ATT", "entropy"), *[("ATE", "entropy")] * (design == 3)]
    rows = [row(f"{e} {r}", mfb(FORMULA, data, estimand=e, ratio=r), 0) for e, r in fits]
    return [*rows, {"case": "ATT unrounded", "error": unrounded(data), "covers": np.nan}]


def of_target(seed: int) -> list[dict[str, Any]]:
    """Carry a study over to a survey of 300, whose weights tilt x1 to a mean of 0.3."""
    people = datasets.simulate(300, seed=10**6 + seed).eval("w = exp(0.3 * x1)")
    data, options = datasets.simulate(1000, seed=seed), {"target": people, "target_weights": "w"}
    return [
        row(ratio, mfb("y ~ treat | poly(x1, 2) + x2", data, ratio=ratio, **options), 2.15)
        for ratio in ("efficient", "entropy")
    ]


def main() -> None:
    """Print the bias, RMSE and coverage in each design."""
    given = draws.parser(__doc__).parse_args()
    studies = {f"design {k}": partial(of_design, k) for k in (1, 2, 3)} | {"target": of_target}
    with draws.backend(given.dask):
        for name, draw in studies.items():
            rows = draws.run(draw, given.draws, given.n_jobs, name)
            rows = rows.assign(rmse=rows["error"] ** 2, covers=100 * rows["covers"].astype(float))
            table = rows.groupby("case", sort=False)[["error", "rmse", "covers"]].mean()
            print(f"\n{name}\n{table.assign(rmse=table['rmse'] ** 0.5).round(3)}", flush=True)


if __name__ == "__main__":
    main()
