"""Time one contender on one case, in this process, and print the result as JSON."""

import json
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import shapes

PEER_SECONDS = 30
AFTERWARDS = ["balance_table", "sensitivity", "save"]
Record = dict[str, Any]


def ols(formula: str, data: pd.DataFrame, _options: Record) -> Callable[[], Record]:
    """Fit the baseline: a regression on the same terms, with robust standard errors."""
    import formulaic
    from statsmodels.regression.linear_model import OLS

    def run() -> Record:
        y, x = formulaic.model_matrix(formula.replace("|", "+"), data)
        return {"error": float(OLS(y, x).fit(cov_type="HC3").bse.iloc[1])}

    return run


def ours(formula: str, data: pd.DataFrame, options: Record) -> Callable[[], Record]:
    """Run the whole call, from the formula to the summary's text."""
    import pymfb

    def run() -> Record:
        try:
            res = pymfb.mfb(formula, data, **options)
        except pymfb.InfeasibleError:
            return {"status": "infeasible"}
        except pymfb.SolverError:
            return {"status": "timed out"}
        res.summary().as_text()
        design = res.design
        late = "time_limit" in options and design.status != "optimal"
        status = "timed out" if late else design.status
        return {"size": design.objective, "bound": design.bound, "status": status}

    return run


def highs(formula: str, data: pd.DataFrame, options: Record) -> Callable[[], Record]:
    """Hand the program in counts to HiGHS whole."""
    return ours(formula, data, options | {"solver": "highs", "time_limit": PEER_SECONDS})


def pymatchit(formula: str, data: pd.DataFrame, options: Record) -> Callable[[], Record]:
    """Give pymatchit-causal the same basis and raw tolerances, and verify its answer."""
    from pymatchit.matchers import CardinalityMatcher

    import pymfb

    design = pymfb.mfb(formula, data, **options).design
    treated, is_profile = design.treatment, design.method == "profile"
    tols = (design.tol * design.scale).to_dict()

    def run() -> Record:
        ratio = None if is_profile else 1
        matcher = CardinalityMatcher(tols=tols, ratio=ratio, solver_time_limit=PEER_SECONDS)
        start = time.perf_counter()
        try:
            weights = matcher.match(treated.astype(int), covariates=design.basis, estimand="ATT")[1]
            size = design.with_counts((weights > 0) & ~(treated & is_profile)).objective
        except ValueError, RuntimeError:
            size = None
        late = time.perf_counter() - start >= PEER_SECONDS
        return {"size": size, "status": "timed out" if late else "valid" if size else "invalid"}

    return run


def in_r(package: str) -> Callable[[str, pd.DataFrame, Record], Callable[[], Record]]:
    """Run an R package through the bridge. Its time is R's own, without start-up."""

    def contender(formula: str, data: pd.DataFrame, options: Record) -> Callable[[], Record]:
        import pymfb
        import r_bridge

        design = pymfb.mfb(formula, data, **options).design

        def run() -> Record:
            try:
                found = getattr(r_bridge, f"compare_{package}")(design, time_limit=PEER_SECONDS)
            except r_bridge.RError:
                return {"status": "absent"}
            column, valid = found.table.iloc[:, -1], "recheck" not in found.verdict
            return {
                "size": int(column["size"]) if valid and column["size"] else None,
                "status": "timed out" if found.timed_out else "valid" if valid else "invalid",
                "seconds": column["seconds"],
                "peak_mb": _peak_mb(resource.RUSAGE_CHILDREN),
            }

        return run

    return contender


def afterwards(method: str) -> Callable[[str, pd.DataFrame, Record], Callable[[], Record]]:
    """Time one method of a result that is already made."""

    def contender(formula: str, data: pd.DataFrame, options: Record) -> Callable[[], Record]:
        import pymfb

        call = getattr(pymfb.mfb(formula, data, **options), method)

        def run() -> Record:
            with tempfile.TemporaryDirectory() as folder:
                call(*([Path(folder) / "result.mfb"] if method == "save" else []))
            return {}

        return run

    return contender


CONTENDERS = {
    **{method: afterwards(method) for method in AFTERWARDS},
    "OLS": ols,
    "pymfb": ours,
    "HiGHS": highs,
    "pymatchit": pymatchit,
    "MatchIt": in_r("matchit"),
    "designmatch": in_r("designmatch"),
}


def measure(name: str, case: Record) -> Record:
    """Repeat a contender for a few seconds, and give its median time and the process's peak."""
    if "path" in case:
        formula, data = case["formula"], pd.read_csv(Path(case["path"])).dropna()
    else:
        terms, data = shapes.simulate(case["shape"], case["rows"], case["columns"])
        formula = f"{'Surv(y, died)' if 'died' in data else 'y'} ~ treat | {terms}"
    try:
        run = CONTENDERS[name](formula, data, case["options"])
    except ImportError:
        return {"status": "absent"}
    times: list[float] = []
    patience = 8 if name in ("OLS", "pymfb", *AFTERWARDS) else 1
    while (len(times) < 3 and sum(times) < patience) or (
        len(times) < 201 and sum(times) < patience / 3
    ):
        start = time.perf_counter()
        record = run()
        times.append(time.perf_counter() - start)
    return {"seconds": statistics.median(times), "peak_mb": _peak_mb(resource.RUSAGE_SELF)} | record


def _peak_mb(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1], json.loads(sys.argv[2]))))
