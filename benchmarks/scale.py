"""Time and memory on a local Dask cluster, from Parquet, beside the same fit in pandas."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb import mfb

COVARIATES = [f"x{k}" for k in range(10)]
FORMULA = f"y ~ treat | {' + '.join(COVARIATES)}"
PARTITION_ROWS = 1_000_000


def write(folder: Path, n_rows: int) -> None:
    """Write a confounded study, whose effect is 1."""
    for k in range(n_rows // PARTITION_ROWS):
        rng = np.random.default_rng([10, k])
        x = rng.standard_normal((PARTITION_ROWS, len(COVARIATES)))
        treat = rng.random(len(x)) < special.expit(x[:, :4].sum(axis=1) / 3 - 0.8)
        y = x.sum(axis=1) / 2 + treat + rng.standard_normal(len(x))
        rows = pd.DataFrame(x, columns=COVARIATES).assign(treat=treat, y=y)
        rows.to_parquet(folder / f"{k:05}.parquet", compression=None, use_dictionary=False)


def fit(folder: str, engine: str) -> dict[str, Any]:
    """Read and fit, and give the figures. The peak is this process's own."""
    if engine == "pandas":
        start = time.perf_counter()
        res = mfb(FORMULA, pd.read_parquet(folder))
    else:
        import dask.dataframe
        from dask.distributed import Client

        local = {"host": "127.0.0.1", "dashboard_address": None}
        with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", **local):
            start = time.perf_counter()
            res = mfb(FORMULA, dask.dataframe.read_parquet(folder))
    summary, seconds = str(res.summary()), time.perf_counter() - start
    return {
        "seconds": round(seconds, 1),
        "driver_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "rows": next((line for line in summary.splitlines() if line.startswith("Rows")), ""),
        "M": res.design.ratio,
        "bound": res.design.bound,
        "effect": res.params.iloc[0],
        "error": res.bse.iloc[0],
    }


def main() -> None:
    """Run each fit in a process of its own. 10^8 rows need 9 GB of temporary disk."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, nargs="*", default=[1e7, 1e8])
    parser.add_argument("--fit", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.fit:
        print(json.dumps(fit(*options.fit)))
        return
    for n_rows in map(int, options.rows):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), n_rows)
            for engine in ["dask", *["pandas"] * (n_rows <= 10**7)]:
                print(f"{n_rows:,} rows, {engine}: ", end="", flush=True)
                command = [sys.executable, "-m", "benchmarks.scale", "--fit", folder, engine]
                subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
