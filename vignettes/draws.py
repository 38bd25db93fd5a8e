"""Run Monte Carlo draws in parallel, with results that do not depend on the workers."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pymfb import PymfbWarning

Draw = Callable[[int], list[dict[str, Any]]]
_BATCH = 4


def run(draw: Draw, draws: int, n_jobs: int = -1, label: str = "") -> pd.DataFrame:
    """Stack the rows of ``draw(0)``, ``draw(1)``, and so on. A draw's number is its only seed."""
    batches = [range(start, min(start + _BATCH, draws)) for start in range(0, draws, _BATCH)]
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
    rows = []
    with tqdm(total=draws, desc=label, leave=False, disable=None) as bar:
        for done, batch in parallel(joblib.delayed(_batch)(draw, seeds) for seeds in batches):
            rows += batch
            bar.update(done)
    return pd.DataFrame(rows).sort_values("draw", kind="stable", ignore_index=True)


def _batch(draw: Draw, seeds: range) -> tuple[int, list[dict[str, Any]]]:
    # One BLAS thread everywhere, since the order of a sum depends on the number of threads.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", PymfbWarning)
        return len(seeds), [{"draw": seed, **row} for seed in seeds for row in draw(seed)]


def parser(description: str | None) -> argparse.ArgumentParser:
    """Give the command-line options that every simulation shares."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--draws", type=int, default=1000)
    options.add_argument("--n-jobs", type=int, default=-1)
    options.add_argument("--dask", action="store_true", help="run on a local Dask cluster")
    return options


@contextmanager
def backend(dask: bool) -> Iterator[None]:
    """Send the draws made inside to a local Dask cluster, or leave them with joblib's processes."""
    if not dask:
        yield
        return
    from dask.distributed import Client

    cluster = Client(threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, joblib.parallel_config(backend="dask"):
        yield
