"""Errors, coverage and times where the basis is not known, beside OLS, AIPW and DoubleML."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLIRM
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks import truths
from benchmarks.truths import Truth
from pymfb import PymfbError, datasets, mfb
from tests.studies import study
from vignettes import draws

Interval = tuple[float, float, float]  # The estimate, and its 95% limits.


def matching(terms: str, truth: Truth, **options: Any) -> Interval:
    """Estimate by pymfb."""
    given = {"estimand": truth.estimand, "conditional": truth.conditional, **options}
    res = mfb(f"y ~ z | {terms}", truth.data, **given)
    return res.params.iloc[0], *res.conf_int().iloc[0]


def ols(truth: Truth) -> Interval:
    """Regress on the treatment and every covariate."""
    x = sm.add_constant(_covariates(truth).assign(z=truth.data["z"].astype(float)))
    fit = sm.OLS(truth.data["y"], x).fit(cov_type="HC1")
    return fit.params["z"], *fit.conf_int().loc["z"]


def double_ml(outcome: Any, propensity: Any, truth: Truth) -> Interval:
    """Cross-fit the augmented inverse-probability estimator with these learners."""
    y, z = truth.data["y"].to_numpy(), truth.data["z"].to_numpy(dtype=int)
    data = DoubleMLData.from_arrays(_covariates(truth).to_numpy(), y, z)
    score = {"ATE": "ATE", "ATT": "ATTE"}[truth.estimand]
    model = DoubleMLIRM(data, outcome, propensity, score=score, draw_sample_splitting=False)
    fold = np.random.default_rng(0).permutation(len(y)) % 5
    model.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    )
    model.fit()
    return model.coef[0], *model.confint().iloc[0]


def _covariates(truth: Truth) -> pd.DataFrame:
    x = pd.get_dummies(truth.data.drop(columns=["y", "z"]), drop_first=True).astype(float)
    return (x - x.mean()) / x.std()


_BOOSTING = {"max_depth": 3, "random_state": 0}
METHODS: dict[str, Callable[[Truth], Interval]] = {
    "learned": partial(matching, "learned(.)"),
    "flexible": partial(matching, "flexible(.)"),
    "soft": partial(matching, ".", tol="soft"),
    "OLS": ols,
    "AIPW": partial(double_ml, Ridge(), LogisticRegression(solver="newton-cholesky")),
    "DoubleML": partial(
        double_ml,
        HistGradientBoostingRegressor(**_BOOSTING),
        HistGradientBoostingClassifier(**_BOOSTING),
    ),
}
# The settings that the defaults were chosen over. Ask for them with --methods.
VARIANTS = {
    f"{name},{option}={value}": partial(METHODS[name], **{option: value})
    for name in ("learned", "flexible", "soft")
    for option, value in (("adjust", True), ("ratio", "max"))
}
PUBLISHED = ["acic2016", "acic2017", "ihdp"]
# Each simulation, its number of draws, and whether the other methods run beside learned().
SIMULATIONS: dict[str, tuple[Callable[[int], Truth], int, bool]] = {
    "kang-schafer": (truths.kang_schafer, 100, True),
    **{shape: (partial(truths.smooth, shape), 40, True) for shape in truths.SHAPES},
    "sites": (truths.many_sites, 20, True),
    "simulate-200": (partial(truths.simulated, 200), 600, False),
    "simulate-1000": (partial(truths.simulated, 1000), 400, False),
    "simulate-4000": (partial(truths.simulated, 4000), 250, False),
    "noise": (truths.noise, 400, False),
}


def compare(draw: Callable[[int], Truth], methods: list[str], seed: int) -> list[dict[str, Any]]:
    """Run each method on one draw. The time is the processor's, on one thread."""
    truth, rows = draw(seed), []
    for name in methods:
        start = time.process_time()
        try:
            with warnings.catch_warnings(), joblib.parallel_config(n_jobs=1):
                warnings.simplefilter("ignore")
                estimate, low, high = (METHODS | VARIANTS)[name](truth)
        except PymfbError:
            continue
        rows.append(
            {
                "method": name,
                "error": (estimate - truth.effect) / truth.unit,
                "covered": low <= truth.effect <= high,
                "length": (high - low) / truth.unit,
                "seconds": time.process_time() - start,
            }
        )
    return rows


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Reduce the draws to one row for each method."""
    table = rows.groupby("method", sort=False).agg(
        answered=("error", "size"),
        bias=("error", "mean"),
        rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
        mae=("error", lambda error: error.abs().mean()),
        coverage=("covered", lambda covered: 100 * covered.mean()),
        length=("length", "mean"),
        seconds=("seconds", "mean"),
        slowest=("seconds", "max"),
    )
    return table.round(4)


def acic2019(track: str, methods: list[str], count: int | None, n_jobs: int) -> None:
    """Print each design's figures, and then the methods' errors beside BART's or the oracle's."""
    designs, tables = truths.designs_of_2019(track), {}
    for name in designs.index:
        draw = partial(compare, partial(truths.acic2019, name), methods)
        rows = draws.run(draw, count or {"low": 20, "high": 2}[track], n_jobs, name)
        tables[name] = summarise(rows)
        print(name, tables[name].to_string(), flush=True)
    table = pd.concat(tables, names=["design"])
    by_method = table["rmse"].unstack()
    if track == "low":
        ratios = np.exp(np.log(by_method.div(designs["bart_rmse"], axis=0)).mean())
    else:
        ratios = by_method.div(designs["oracle_rmse"], axis=0).mean()
    print(table.groupby("method")[["coverage", "length"]].mean().assign(rmse_ratio=ratios))


REAL = {
    "lalonde": ("re78 ~ treat | learned(.)", "ATT"),
    "nsw_cps": ("re78 ~ treat | learned(.)", "ATT"),
    "nhefs": (
        "wt82_71 ~ qsmk | learned(sex, race, age, C(education), smokeintensity, smokeyrs, "
        "C(exercise), C(active), wt71)",
        "ATE",
    ),
}


def reseeded(seed: int) -> list[dict[str, Any]]:
    """Fit each real study with one seed."""
    rows = []
    for name, (formula, estimand) in REAL.items():
        with joblib.parallel_config(n_jobs=1):
            res = mfb(formula, study(name), estimand=estimand, seed=seed)
        rows.append({"study": name, "effect": res.params.iloc[0], "error": res.bse.iloc[0]})
    return rows


def alarms(seed: int) -> list[dict[str, Any]]:
    """See what check_basis says of a right basis, and of one that has only the sign of x1."""
    data, rows = datasets.simulate(1000, seed=seed), []
    for terms in ("poly(x1, 2) + x2", "x2 + x3 + I(x1 > 0)"):
        found = mfb(f"y ~ treat | {terms}", data).check_basis()
        rows.append({"basis": terms, "alarm": len(found) > 0, "names_x1": "x1" in found.index})
    return rows


def main() -> None:
    """Print a table for each study."""
    options = draws.parser(__doc__)
    options.set_defaults(draws=None)
    options.add_argument(
        "parts",
        nargs="*",
        default=[*PUBLISHED, "acic2019-low", "acic2019-high", *SIMULATIONS, "seeds", "check-basis"],
    )
    options.add_argument("--methods", nargs="*", choices=[*METHODS, *VARIANTS])
    given = options.parse_args()
    with draws.backend(given.dask):
        for part in given.parts:
            print(f"\n{part}", flush=True)
            if part == "check-basis":
                rows = draws.run(alarms, given.draws or 500, given.n_jobs, part)
                print(100 * rows.drop(columns="draw").groupby("basis").mean())
                continue
            if part == "seeds":
                rows = draws.run(reseeded, given.draws or 20, given.n_jobs, part).groupby("study")
                table = rows["effect"].agg(["min", "max", "std"])
                print(table.assign(in_errors=table["std"] / rows["error"].mean()), flush=True)
                continue
            if part.startswith("acic2019") and truths.KNOWN.exists():
                methods = given.methods or ["learned", "DoubleML"]
                acic2019(part.removeprefix("acic2019-"), methods, given.draws, given.n_jobs)
                continue
            if part in SIMULATIONS:
                source, count, with_rivals = SIMULATIONS[part]
            elif truths.KNOWN.exists():
                source, with_rivals = partial(truths.published, part), True
                count = len(truths.instances(part))
            else:
                print("Skipped: the folder PYMFB_STUDIES has no 'known' in it.")
                continue
            methods = given.methods or (list(METHODS) if with_rivals else ["learned"])
            draw = partial(compare, source, methods)
            rows = draws.run(draw, given.draws or count, given.n_jobs, part)
            print(summarise(rows).to_string(), flush=True)


if __name__ == "__main__":
    main()
