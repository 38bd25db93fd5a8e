"""The paper's theorem by simulation: root-n times the RMSE, beside the efficiency bound."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import special, stats

from pymfb import PymfbError, mfb
from vignettes import draws, rivals

SIZES = (250, 500, 1000, 2000, 4000, 8000, 16000)
COVARIATES = 8


def _truth(uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give the covariates, the propensity, the untreated mean and the effect."""
    x = (2 * uniform - 1) * 3**0.5
    total = x.sum(axis=1) / COVARIATES**0.5
    return x, special.expit(0.6 * total - 0.4), total + 0.5 * x[:, 0] ** 2, 1 + 0.5 * x[:, 0]


def efficiency_bound() -> float:
    """Give the least possible root-n times RMSE, by quasi-Monte Carlo integration."""
    _, chance, _, effect = _truth(stats.qmc.Sobol(COVARIATES, seed=0).random_base2(16))
    return float(np.sqrt(np.mean(1 / chance + 1 / (1 - chance)) + effect.var()))


def draw(seed: int) -> list[dict[str, Any]]:
    """Estimate an ATE of 1 at every size. pymfb and AIPW get the covariates and their squares."""
    rows = []
    for n in SIZES:
        rng = np.random.default_rng([n, seed])
        x, chance, untreated, effect = _truth(rng.random((n, COVARIATES)))
        treat = rng.random(n) < chance
        y = untreated + treat * effect + rng.standard_normal(n)
        basis = np.hstack([x, x**2])
        found = {
            "AIPW": rivals.aipw(y, treat, basis)[0],
            "nearest neighbour": rivals.nearest_neighbour(y, treat, x),
        }
        try:
            data = pd.DataFrame(basis).add_prefix("b").assign(y=y, treat=treat)
            found["pymfb"] = mfb("y ~ treat | .", data).params.iloc[0]
        except PymfbError:
            found["pymfb"] = np.nan
        rows += [{"n": n, "method": k, "loss": n * (v - 1) ** 2} for k, v in found.items()]
    return rows


def simulate(n_draws: int, n_jobs: int = -1) -> pd.DataFrame:
    """Give root-n times the RMSE, its Monte Carlo error, and the number of draws estimated."""
    losses = draws.run(draw, n_draws, n_jobs, "theorem").groupby(["n", "method"])["loss"]
    value = np.sqrt(losses.mean())
    table = {"rmse": value, "mc_error": losses.sem() / (2 * value), "fits": losses.count()}
    return pd.DataFrame(table).unstack()


def figure(table: pd.DataFrame) -> Figure:
    """Draw each method's curve, and the bound."""
    drawn, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    looks = {"pymfb": ("black", "o-"), "AIPW": ("0.55", "s--"), "nearest neighbour": ("0.3", "^:")}
    for method, (colour, style) in looks.items():
        errors = table["mc_error", method]
        ax.errorbar(
            table.index, table["rmse", method], errors, fmt=style, color=colour, label=method
        )
    ax.axhline(efficiency_bound(), color="black", linewidth=0.7, label="efficiency bound")
    ax.set(xscale="log", xlabel="n", ylabel=r"$\sqrt{n}\,\times$ RMSE", ylim=(0, None))
    ax.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
    ax.minorticks_off()
    ax.legend(frameon=False)
    return drawn


if __name__ == "__main__":
    given = draws.parser(__doc__).parse_args()
    with draws.backend(given.dask):
        print(simulate(given.draws, given.n_jobs).round(2).to_string())
