"""How often an event study's intervals and bands cover, in panels with a known truth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb import datasets, event_study
from vignettes import draws

Rows = list[dict[str, Any]]
KEYS = {"unit": "unit", "time": "year"}
FORMULA = "y ~ adopted | x1 + x2"
COHORTS = np.array([2004, 2005, 2007, 2008])
CASTLE = np.repeat([2005, 2006, 2007, 2008, 2009, 0], [1, 13, 4, 2, 1, 29])


def effect(event: Any) -> Any:
    """Give the true effect of `datasets.simulate_panel`."""
    return np.where(event >= 0, 1 + 0.2 * event, 0)


def truths(by: str, index: pd.Index) -> np.ndarray:
    """Give the true averages, when the cohorts are equally likely."""
    if by == "event":
        return effect(index.to_numpy())
    if by == "cell":
        return effect(np.array([period - cohort for cohort, period in index]))
    events = [np.arange(2011 - x) if by == "cohort" else x - COHORTS[x >= COHORTS] for x in index]
    return np.array([effect(own).mean() for own in events])


def coverage(res: Any, truth_of: Callable[..., Any], overall: float) -> Rows:
    """Say whether each interval and band covers, and whether the pre-trend test accepts."""
    low, high = res.conf_int().iloc[0]
    rows = [{"what": "overall", "row": 0, "covers": low <= overall <= high}]
    rows.append({"what": "pre-trend test", "row": 0, "covers": res.pretrend_test().p_value > 0.05})
    for by in ("event", "cohort", "period", "cell"):
        table = res.effects(by).query("std_error > 0")
        truth = truth_of(by, table.index)
        covers = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
        rows += [{"what": by, "row": str(key), "covers": own} for key, own in covers.items()]
        band = (table["band_low"] <= truth) & (truth <= table["band_high"])
        rows.append({"what": f"{by} band", "row": 0, "covers": band.all()})
    return rows


def of_kind(kind: str, seed: int) -> Rows:
    """Fit 1,000 units: plain, in 50 clusters with shocks, weighted, or lacking a tenth of rows."""
    data, rng = datasets.simulate_panel(1000, seed=seed), np.random.default_rng([1, seed])
    options: dict[str, Any] = {}
    if kind == "clusters":  # A cluster's units share shocks, and any that adopt do so together.
        state = data["unit"] % 50
        adopted = rng.choice(COHORTS, 50)[state] * (data["adopted"] > 0)
        data["y"] -= data["treated"] * effect(data["year"] - data["adopted"])
        data["y"] += (adopted > 0) * effect(data["year"] - adopted)
        data["y"] += 0.3 * rng.standard_normal((50, 10))[state, data["year"] - 2001]
        data, options = data.assign(state=state, adopted=adopted), {"groups": "state"}
    elif kind == "weights":
        data["w"] = rng.lognormal(0, 0.5, 1000)[data["unit"]]
        options = {"sampling_weights": "w"}
    elif kind == "unbalanced":
        data = data[rng.random(len(data)) > 0.1]
    overall = effect(np.concatenate([np.arange(2011 - cohort) for cohort in COHORTS])).mean()
    return coverage(event_study(FORMULA, data, **KEYS, **options), truths, overall)


def states(adopted: np.ndarray, years: np.ndarray, seed: int) -> pd.DataFrame:
    """Draw a panel with no effect, whose noise is partly a random walk."""
    noise, steps = np.random.default_rng(seed).standard_normal((2, len(adopted), len(years)))
    index = pd.MultiIndex.from_product([range(len(adopted)), years], names=list(KEYS.values()))
    y = noise + 0.5 * steps.cumsum(axis=1)
    columns = {"y": y.ravel(), "adopted": np.repeat(adopted, len(years))}
    return pd.DataFrame(columns, index).reset_index()


def of_castle(seed: int) -> Rows:
    """Fit 50 states in cohorts of 1, 13, 4, 2 and 1."""
    res = event_study("y ~ adopted | 1", states(CASTLE, np.arange(2000, 2011), seed), **KEYS)
    return coverage(res, lambda *_: 0, 0)


def of_edge(seed: int) -> Rows:
    """Let the trends move, on adoption, by exactly m times their largest earlier move."""
    rows, data = [], states(np.repeat([2006, 0], [22, 24]), np.arange(2001, 2007), seed)
    for m, move in [(0.1, 1), (0.1, 10), (1, 0), (1, 0.5), (1, 5)]:
        gap = move * ((data["year"] >= 2003) + m * (data["year"] == 2006))
        moved = data.assign(y=data["y"] + gap * (data["adopted"] > 0))
        low, high = event_study("y ~ adopted | 1", moved, **KEYS).trend_sensitivity(m).iloc[0]
        rows.append({"what": f"m {m}, move {move}", "row": 0, "covers": low <= 0 <= high})
    return rows


def of_history(seed: int) -> Rows:
    """Give the overall effect with and without the earlier changes balanced."""
    data = datasets.simulate_panel(1000, seed=seed)
    fits = {k: event_study(FORMULA, data, **KEYS, history=k, comparison="never") for k in (0, 9)}
    return [{"history": k, "effect": res.params.iloc[0]} for k, res in fits.items()]


def main() -> None:
    """Print the least, mean and greatest coverage over each table's rows."""
    kinds = ("plain", "clusters", "weights", "unbalanced")
    studies = {kind: partial(of_kind, kind) for kind in kinds}
    studies |= {"castle": of_castle, "edge": of_edge, "history": of_history}
    parser = draws.parser(__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    given = parser.parse_args()
    with draws.backend(given.dask):
        for name in given.studies or studies:
            rows = draws.run(studies[name], given.draws, given.n_jobs, name)
            if name == "history":
                table = rows.groupby("history")["effect"].agg(["mean", "std"]).round(3)
            else:
                each = 100 * rows.groupby(["what", "row"], sort=False)["covers"].mean()
                table = each.groupby("what", sort=False).agg(["min", "mean", "max"]).round(1)
            print(f"\n{name}\n{table}", flush=True)


if __name__ == "__main__":
    main()
