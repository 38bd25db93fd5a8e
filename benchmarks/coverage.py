"""Coverage of 95% intervals, and variance against the efficiency bound, by simulation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import PymfbError, datasets, mfb
from vignettes import draws

FORMULA = "y ~ treat | poly(x1, 2) + poly(x2, 2) + poly(x3, 2)"
METHODS: dict[str, dict[str, Any]] = {
    "ATE": {},
    "ATT": {"estimand": "ATT"},
    "ATE, efficient": {"ratio": "efficient"},
    "ATT, efficient": {"estimand": "ATT", "ratio": "efficient"},
    "ATT, no replacement": {"estimand": "ATT", "replace": False},
    "cardinality": {"method": "cardinality"},
    "cardinality, target": {"method": "cardinality", "target": "sample"},
    "profile ATE": {"method": "profile"},
    "profile ATT": {"method": "profile", "estimand": "ATT"},
}
# Each setting changes the outcome, the options, or the basis. All but one have 1,000 rows.
SETTINGS: dict[str, dict[str, Any]] = {
    "adjust=True, tol=0.1": {"adjust": True, "tol": 0.1},
    "50 clusters": {"cov_type": "cluster", "groups": "cluster"},
    "50 clusters, treated whole": {"cov_type": "cluster", "groups": "cluster"},
    "0/1 outcome": {},
    "heteroskedastic": {},
    "tol=0.01": {"tol": 0.01},
    "tol=0.1": {"tol": 0.1},
    "tol=0.1, 200 rows": {"tol": 0.1},
    "basis misses the truth": {},
    "profile, 12 idle covariates": {"method": "profile"},
    "poor overlap": {},
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_X1, _X2 = np.meshgrid(_NODES * 3**0.5, _NODES * 3**0.5)
_MASS = np.outer(_WEIGHTS, _WEIGHTS) / 4


def log_odds(x1: Any, x2: Any) -> Any:
    """Give the log odds of treatment in `datasets.simulate`."""
    return -0.8 + 0.5 * x1 - 0.4 * x2


def efficiency_bound(estimand: str) -> float:
    """Give Hahn's (1998) bound on n times the variance, for `datasets.simulate`."""
    e = special.expit(log_odds(_X1, _X2))
    share = np.ones_like(e) if estimand == "ATE" else e
    effect = 0.5 * (_X1 - np.average(_X1, weights=_MASS * share))
    terms = share**2 / e + share**2 / (1 - e) + share * effect**2
    return float((_MASS * terms).sum() / (_MASS * share).sum() ** 2)


def by_method(names: list[str], n: int, seed: int) -> list[dict[str, Any]]:
    """Fit the named methods with their defaults."""
    data, rows = datasets.simulate(n, seed=seed), []
    for name in names:
        options = METHODS[name]
        try:
            res = mfb(FORMULA, data, **options)
        except PymfbError:
            continue
        treated, weights = res.design.treatment, res.design.weights
        truth = data.attrs["ATE" if "target" in options else options.get("estimand", "ATE")]
        if name == "cardinality" and not weights[treated].all():
            truth = 2 + 0.5 * data["x1"][treated & (weights > 0)].mean()
        elif name == "cardinality":
            truth = data.attrs["ATT"]
        # The noise has variance 1, so the weights give the variance given the covariates.
        noise = sum((weights[a] ** 2).sum() / weights[a].sum() ** 2 for a in (treated, ~treated))
        effects = 0.5 * data["x1"][treated | (res.estimand == "ATE")]
        variance = n * (noise + effects.var() / len(effects))
        has_bound = res.estimand in ("ATE", "ATT")
        ratio = variance / efficiency_bound(res.estimand) if has_bound else np.nan
        rows.append({"case": name, "n": n, "to_bound": ratio, **_errors(res, truth)})
    return rows


def by_setting(seed: int) -> list[dict[str, Any]]:
    """Fit the ATE in each of `SETTINGS`."""
    rows = []
    for name, options in SETTINGS.items():
        data, truth = _study(name, seed)
        formula = "y ~ treat | x2 + x3 + I(x1 > 0)" if "misses" in name else FORMULA
        if "idle" in name:
            idle = np.random.default_rng([2, seed]).standard_normal((len(data), 12))
            data = data.join(pd.DataFrame(idle).add_prefix("z"))
            formula += "".join(f" + z{k}" for k in range(12))
        elif "200 rows" in name:
            data = data[:200]
        try:
            res = mfb(formula, data, **options)
        except PymfbError:
            continue
        rows.append({"case": name, "n": len(data), **_errors(res, truth)})
    return rows


def _study(setting: str, seed: int) -> tuple[pd.DataFrame, float]:
    rng = np.random.default_rng([1, seed])
    data = datasets.simulate(1000, seed=seed).assign(cluster=rng.integers(50, size=1000))
    x1, x2, cluster = data["x1"], data["x2"], data["cluster"].to_numpy()
    noise, chance = rng.standard_normal(1000), rng.random(1000)
    if "clusters" in setting:
        noise += 0.5 * rng.standard_normal((2, 50))[data["treat"], cluster]
    if "whole" in setting:
        data["treat"] = (rng.random(50) < 0.4)[cluster]
        noise = rng.standard_normal(1000) + 0.5 * rng.standard_normal(50)[cluster]
    elif setting == "heteroskedastic":
        noise *= np.exp(0.5 * x1) * (1 + data["treat"])
    elif setting == "poor overlap":
        data["treat"] = chance < special.expit(3 * log_odds(x1, x2) + 1.6)
    if setting == "0/1 outcome":
        gain = special.expit(0.5 + _X1 - 0.5 * _X2) - special.expit(-0.5 + _X1 - 0.5 * _X2)
        data["y"] = chance < special.expit(data["treat"] - 0.5 + x1 - 0.5 * x2)
        return data, float((_MASS * gain).sum())
    data["y"] = x1 + 0.5 * x1**2 - x2 + data["treat"] * (2 + 0.5 * x1) + noise
    return data, 2.0


def _errors(res: Any, truth: float) -> dict[str, float]:
    low, high = res.conf_int().iloc[0]
    error = res.params.iloc[0] - truth
    return {"covered": low <= truth <= high, "error": error, "se": res.bse.iloc[0]}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Reduce draws to coverage in per cent and the variance ratio, with Monte Carlo errors."""
    groups = rows.groupby(["case", "n"], sort=False)
    table = groups.agg(fits=("covered", "size"), coverage=("covered", "mean"))
    table["coverage"] *= 100
    table["mc_error"] = 100 * groups["covered"].sem()
    table["bias/sd"] = groups["error"].mean() / groups["error"].std()
    table["se/sd"] = groups["se"].mean() / groups["error"].std()
    if "to_bound" in rows:
        table["variance/bound"] = groups["to_bound"].mean()
        table["its_mc_error"] = groups["to_bound"].sem()
    return table.round(4)


def main() -> None:
    """Print both tables."""
    options = draws.parser(__doc__)
    options.add_argument("--sizes", type=int, nargs="*", default=[200, 1000, 4000])
    options.add_argument("--methods", nargs="*", choices=list(METHODS), help="only these")
    given = options.parse_args()
    with draws.backend(given.dask):
        jobs = [partial(by_method, given.methods or list(METHODS), n) for n in given.sizes]
        for draw in jobs if given.methods else [*jobs, by_setting]:
            print(summarise(draws.run(draw, given.draws, given.n_jobs)).to_string(), flush=True)


if __name__ == "__main__":
    main()
