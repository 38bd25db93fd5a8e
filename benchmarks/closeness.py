"""Close pairs: total distance, its bound, time and coverage. docs/distances.md has the figures."""

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymfb
import r_bridge
from tests.studies import FOLDER, FORMULAS

CLOSEST: dict[str, Any] = {"method": "cardinality", "distance": "mahalanobis"}
DESIGNS: dict[str, dict[str, Any]] = {
    "cardinality": CLOSEST,
    "cardinality, caliper=0.2": CLOSEST | {"caliper": 0.2},
    "ATT, ratio=1": {"estimand": "ATT", "ratio": 1, "distance": "mahalanobis"},
    "ATE, ratio=2": {"ratio": 2, "distance": "propensity"},
}


def timed(formula: str, data: pd.DataFrame, **options: Any) -> tuple[pymfb.Design, dict[str, Any]]:
    """Match, and give the design with its row of figures."""
    start = time.perf_counter()
    design = pymfb.match(formula, data, **options)
    total, bound = design.total_distance, design.distance_bound
    assert total is not None and bound
    row = {"size": design.objective, "size bound": design.bound, "total": total}
    return design, row | {
        "gap %": 100 * (total / bound - 1),
        "seconds": time.perf_counter() - start,
    }


def studies(with_r: bool = False) -> pd.DataFrame:
    """Pair each study that is at hand, at tol=0.05."""
    rows = {}
    for name, formula in FORMULAS.items():
        if (FOLDER / f"{name}.csv").exists():
            data = pd.read_csv(FOLDER / f"{name}.csv")
            design, rows[name] = timed(formula[formula.index("~") :], data, tol=0.05, **CLOSEST)
            # bmatch holds every pair in every constraint, which for the largest fills the memory.
            if with_r and design.treatment.sum() * (~design.treatment).sum() < 5e6:
                comparison = r_bridge.compare_designmatch(design)
                theirs = comparison.table["designmatch"]
                rows[name] |= {"bmatch": theirs["distance"], "its seconds": theirs["seconds"]}
    return pd.DataFrame(rows).T


def large() -> pd.DataFrame:
    """Pair 10,000 treated units from 100,000 controls."""
    treated = np.arange(110_000) < 10_000
    x = np.random.default_rng(0).standard_normal((len(treated), 6)) + 0.4 * treated[:, None]
    _, row = timed("~ z | .", pd.DataFrame(x).add_prefix("x").assign(z=treated), **CLOSEST)
    row["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return pd.DataFrame([row], ["10,000 and 100,000"])


def coverage(draws: int) -> pd.DataFrame:
    """Cover a constant effect, with an outcome that is linear in the terms balanced."""
    rows = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((400, 3))
        z = rng.random(400) < 1 / (1 + np.exp(1 - 0.5 * x[:, 0] + 0.3 * x[:, 1]))
        y = 2 * z + x @ [2, 1, 1] + rng.standard_normal(400)
        data, row = pd.DataFrame(x).add_prefix("x").assign(z=z, y=y), {}
        for name, options in DESIGNS.items():
            low, high = pymfb.mfb("y ~ z | .", data, **options).conf_int().iloc[0]
            row[name] = 100.0 * (low <= 2 <= high)
        rows.append(row)
    return pd.DataFrame(rows).agg(["count", "mean"]).T


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["large", "studies", "coverage"])
    parser.add_argument("--draws", type=int, default=500)
    given = parser.parse_args()
    parts = {
        "large": large,
        "studies": studies,
        "bmatch": lambda: studies(with_r=True),
        "coverage": lambda: coverage(given.draws),
    }
    warnings.simplefilter("ignore", pymfb.PymfbWarning)
    for part in given.parts:
        print(parts[part]().round(3).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
