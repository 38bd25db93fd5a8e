"""Every default call on seventeen studies, timed against a regression on the RHC study."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymfb
from benchmarks import contenders, truths
from tests.studies import FOLDER, FORMULAS

CALLS: dict[str, dict[str, Any]] = {"cardinality": {"method": "cardinality"}}
for _estimand in ("ATE", "ATT", "ATC"):
    CALLS |= {
        _estimand: {"estimand": _estimand},
        f"{_estimand} ratio=1": {"estimand": _estimand, "ratio": 1},
        f"{_estimand} replace=False": {"estimand": _estimand, "replace": False},
        f"{_estimand} profile": {"estimand": _estimand, "method": "profile"},
    }


def studies() -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Give each study's name, formula and data, where its file is at hand."""
    for name, formula in FORMULAS.items():
        if (FOLDER / f"{name}.csv").exists():
            yield name, formula, pd.read_csv(FOLDER / f"{name}.csv")
    if truths.KNOWN.exists():
        for k in range(10):
            yield f"acic{k + 1}", "y ~ z | .", truths.published("acic2016", 3 * k).data
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.standard_normal((200, 40))).add_prefix("x")
    yield "200x40", "y ~ z | .", wide.assign(z=np.arange(200) < 70, y=rng.standard_normal(200))


def time_call(formula: str, data: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """Time one call, from the formula to the summary's text or to the error."""
    start = time.perf_counter()
    try:
        res = pymfb.mfb(formula, data, **options)
        res.summary().as_text()
        design = res.design
        row = {"status": design.status, "size": design.objective, "bound": design.bound}
        row |= {"tol": design.tol.median(), "has_error": bool(np.isfinite(res.bse).all())}
    except (pymfb.InfeasibleError, pymfb.SolverError) as error:
        row = {"status": type(error).__name__}
    return row | {"seconds": time.perf_counter() - start}


def main() -> None:
    """Print every cell, and then the slowest and those with a large gap."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="names of studies; by default all")
    only, rows = parser.parse_args().only, []
    warnings.simplefilter("ignore")
    rhc = {"path": str(FOLDER / "rhc.csv"), "formula": FORMULAS["rhc"], "options": {}}
    baseline = (
        contenders.measure("OLS", rhc)["seconds"] if (FOLDER / "rhc.csv").exists() else np.nan
    )
    for name, formula, data in studies():
        if not only or name in only:
            for call, options in CALLS.items():
                rows.append({"study": name, "call": call, **time_call(formula, data, options)})
    table = pd.DataFrame(rows).assign(to_ols=lambda cells: cells["seconds"] / baseline)
    print(table.round(4).to_string(index=False))
    print(f"\nOLS on RHC takes {baseline:.3f} s. The slowest cells:")
    print(table.nlargest(5, "seconds").round(4).to_string(index=False))
    gap = table["bound"] - table["size"]
    wide = (gap > np.maximum(1, 0.01 * table["bound"])) | (table["status"] == "SolverError")
    print(f"\n{wide.sum()} of {len(table)} cells end over 1% and one unit from their bound:")
    print(table[wide].round(4).to_string(index=False))


if __name__ == "__main__":
    main()
