"""Coverage and size for a 0/1 outcome with few events, by simulation."""

from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymfb import InfeasibleError, match
from vignettes import draws

RISKS = (0.005, 0.02, 0.1, 0.5)
TREATED = (30, 100, 300, 1000)
RATIOS = (1, 2)
# The estimand, the controls for each treated unit, and the units in a cluster.
DESIGNS = {"ATE": ("ATE", 2, 1), "ATT": ("ATT", 10, 1), "clustered ATT": ("ATT", 3, 3)}
OUTCOMES = 10  # drawn on each match, for each risk and ratio


def draw(design: str, n_treated: int, seed: int) -> list[dict[str, Any]]:
    """Draw one study, and many outcomes whose risk rises with the confounder x."""
    estimand, n_controls, size = DESIGNS[design]
    rng, n = np.random.default_rng([seed, n_treated, n_controls]), n_treated * (1 + n_controls)
    treat, cluster = np.arange(n) < n_treated, np.arange(n) // size
    x = rng.beta(2 + treat, 2)
    mean_x = 0.6 if estimand == "ATT" else 0.5 + 0.1 * treat.mean()
    options = {"cov_type": "cluster", "groups": cluster} if size > 1 else {}
    rows = []
    with suppress(InfeasibleError):
        matched = match("~ t | x", pd.DataFrame({"t": treat, "x": x}), estimand=estimand)
        for risk, ratio in product(RISKS, RATIOS):
            chance = risk * (1 + x - mean_x) * np.where(treat, 1, 1 / ratio)
            # A third of the units take their cluster's lot in place of their own.
            own, shared = rng.random((2, n, OUTCOMES))
            lot = np.where(rng.random(own.shape) < 1 / 3, shared[cluster], own)
            res = matched.estimate(1.0 * (lot < chance[:, None]), **options)
            (low, high), ratios = res.conf_int().to_numpy().T, res.risk_ratio()
            difference = risk - risk / ratio
            covered = {
                "difference": np.mean((low <= difference) & (difference <= high)),
                "ratio": np.mean((ratios["conf_low"] <= ratio) & (ratio <= ratios["conf_high"])),
            }
            rows.append(
                {"design": design, "treated": n_treated, "risk": risk, "true": ratio} | covered
            )
    return rows


def main() -> None:
    """Print the least coverage over designs and ratios, and the greatest size, in per cent."""
    parser = draws.parser(__doc__)
    parser.set_defaults(draws=2000)
    options = parser.parse_args()
    with draws.backend(options.dask):
        rows = pd.concat(
            draws.run(partial(draw, *cell), options.draws // OUTCOMES, options.n_jobs, str(cell))
            for cell in product(DESIGNS, TREATED)
        )
    cells = (
        100 * rows.groupby(["risk", "treated", "design", "true"])[["difference", "ratio"]].mean()
    )
    print(cells.unstack(["design", "true"]).round(1).to_string(), end="\n\n")
    least = cells.groupby(["risk", "treated"]).min()
    size = 100 - cells.xs(1, level="true").min(axis=1).groupby(["risk", "treated"]).min()
    print(least.assign(size=size).round(1).unstack().to_string())


if __name__ == "__main__":
    main()
