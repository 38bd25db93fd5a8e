"""The simulation of the paper's section 4, on Redding and Sturm's 122 German cities."""

import itertools
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.figure import Figure

from pymfb import PymfbError, mfb
from vignettes import draws, rivals

COVARIATES = ["log2pop", "popgrowth1939", "indrate"]
ORDERS = (1, 2, 3, 4)
TOLERANCES = (0.005, 0.01, 0.05, 0.1, 0.2)
_KEPT_BELOW = 0.25


def repaired(cities: pd.DataFrame) -> pd.DataFrame:
    """Give each city its own treatment and later populations.

    Those columns list the 20 treated cities first, and the 1939 columns list them among the others.
    Of all ways to interleave the two lists, take that in which 1950's sizes are nearest 1939's.
    """
    later = ["treat", "pop50", "pop60", "pop70", "pop80", "pop88"]
    before, after = cities["log2pop"].to_numpy(), np.log2(cities["pop50"].to_numpy())
    n_treated = int(cities["treat"].sum())
    # For each number of treated cities placed so far: the least squared error, and its order.
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for place, size in enumerate(before):
        options = defaultdict(list)
        for placed, (error, order) in best.items():
            for row, then in ((placed, placed + 1), (n_treated + place - placed, placed)):
                if then <= n_treated and row < len(cities):
                    options[then].append((error + (after[row] - size) ** 2, [*order, row]))
        best = {placed: min(ways) for placed, ways in options.items()}
    return cities.assign(**cities[later].iloc[best[n_treated][1]].set_axis(cities.index))


def population(cities: pd.DataFrame) -> pd.DataFrame:
    """Fit the treatment and outcome models to the real cities, and give their predictions."""
    x = (cities[COVARIATES] - cities[COVARIATES].mean()) / cities[COVARIATES].std()
    pairs = itertools.combinations_with_replacement(COVARIATES, 2)
    terms = sm.add_constant(x.assign(**{f"{a}:{b}": x[a] * x[b] for a, b in pairs}))

    def sparse(fit: Any) -> pd.Series:
        coefficients = fit.params[terms.columns].where(fit.pvalues < _KEPT_BELOW, 0)
        return terms @ coefficients.fillna(0) + fit.params["const"] * (coefficients["const"] == 0)

    choice = sm.Logit(cities["treat"], terms).fit(disp=False, maxiter=200)
    outcome = sm.OLS(np.log2(cities["pop88"]), terms.assign(treat=cities["treat"])).fit()
    effect = outcome.params["treat"] * (outcome.pvalues["treat"] < _KEPT_BELOW)
    return x.assign(score=sparse(choice), untreated=sparse(outcome), effect=effect)


def draw(cities: pd.DataFrame, seed: int) -> list[dict[str, Any]]:
    """Simulate one study under each treatment model, and estimate in every way."""
    score, rows = cities["score"], []
    models = {
        "as printed": score / 50,
        "limited overlap": 0.3 * (score - score.mean()) / score.std(),
    }
    for model, shift in models.items():
        rng = np.random.default_rng(seed)
        treat = (shift + rng.uniform(-0.5, 0.5, len(cities)) > 0).astype(int)
        y = cities["untreated"] + cities["effect"] * treat + rng.standard_normal(len(cities))
        data, truth = cities[COVARIATES].assign(y=y, treat=treat), cities["effect"].iloc[0]
        effect, error = rivals.aipw(y, treat, data[COVARIATES], with_error=True)
        rows.append({"model": model, "method": "AIPW", **_score(effect, error, truth)})
        for order, tol in sorted({(k, 0.1) for k in ORDERS} | {(2, t) for t in TOLERANCES}):
            terms = " + ".join(f"poly({name}, {order}, raw=True)" for name in COVARIATES)
            row = {"model": model, "method": "pymfb", "order": order, "tol": tol}
            try:
                res = mfb(f"y ~ treat | {terms}", data, tol=tol)
            except PymfbError:
                rows.append(row)
                continue
            design = res.design
            basis, arm = design.basis / design.scale, design.treatment
            gap = design.counts[~arm] @ basis[~arm] / design.counts[~arm].sum() - basis[arm].mean()
            before = basis[arm].mean() - basis[~arm].mean()
            row |= {"M": design.ratio, "imbalance": gap.abs().mean(), "before": before.abs().mean()}
            rows.append(row | _score(res.params.iloc[0], res.bse.iloc[0], truth))
    return rows


def _score(effect: float, error: float, truth: float) -> dict[str, float]:
    return {"mse": (effect - truth) ** 2, "coverage": float(abs(effect - truth) < 1.96 * error)}


def simulate(cities: pd.DataFrame, n_draws: int, n_jobs: int = -1) -> pd.DataFrame:
    """Average the draws for each model, method, order and tolerance, over those that matched."""
    rows = draws.run(partial(draw, population(cities)), n_draws, n_jobs, "cities")
    groups = rows.fillna({"order": 0, "tol": 0}).groupby(["model", "method", "order", "tol"])
    table = groups[["mse", "M", "before", "imbalance", "coverage"]].mean()
    table.insert(0, "matched", groups["mse"].count() / n_draws)
    table.insert(2, "mse_error", groups["mse"].sem())
    return table.assign(coverage_error=groups["coverage"].sem())


def figures(table: pd.DataFrame) -> Figure:
    """Draw the paper's four figures."""
    figure, axes = pyplot.subplots(2, 2, figsize=(8.5, 6.2), layout="constrained")
    mse, ratio, imbalance, coverage = axes.ravel()
    for model, colour, marker in (("as printed", "black", "o"), ("limited overlap", "0.55", "s")):
        look = {"color": colour, "marker": marker, "label": model}
        ours, rival = table.loc[model, "pymfb"], table.loc[model, "AIPW"].iloc[0]
        by_order, by_tol = ours.xs(0.1, level="tol"), ours.xs(2, level="order")
        mse.errorbar(by_order.index, by_order["mse"], by_order["mse_error"], **look)
        ratio.plot(by_order["M"], **look)
        imbalance.plot(
            pd.concat([pd.Series([by_order["before"].iloc[0]]), by_order["imbalance"]]), **look
        )
        coverage.errorbar(by_tol.index, by_tol["coverage"], by_tol["coverage_error"], **look)
        for ax, column in ((mse, "mse"), (coverage, "coverage")):
            ax.axhline(rival[column], color=colour, linestyle="--", label=f"AIPW, {model}")
    moments = {"xlabel": "Highest moment balanced", "xticks": ORDERS}
    mse.set(ylabel="Mean squared error", yscale="log", **moments)
    ratio.set(ylabel="Average M", **moments)
    imbalance.set(
        ylabel="Average imbalance", xlabel="Highest moment (0: unmatched)", xticks=range(5)
    )
    coverage.set(ylabel="Coverage of 95% intervals", xlabel="Tolerance", xscale="log")
    handles, labels = mse.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    options = draws.parser(__doc__)
    options.add_argument("path", help="the germancities data of designmatch, as CSV")
    given = options.parse_args()
    with draws.backend(given.dask):
        print(
            simulate(repaired(pd.read_csv(given.path)), given.draws, given.n_jobs)
            .round(3)
            .to_string()
        )
