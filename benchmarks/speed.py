"""Time and memory beside a regression and the peers, each run in a process of its own."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from benchmarks import interleaved
from benchmarks.contenders import AFTERWARDS, PEER_SECONDS
from benchmarks.shapes import SHAPES
from tests.studies import FOLDER, FORMULAS

Case = tuple[str, dict[str, Any], list[str]]
PEERS = ["HiGHS", "pymatchit", "MatchIt", "designmatch"]


def simulated(shape: str, rows: int, columns: int = 20, **options: Any) -> dict[str, Any]:
    """Describe a simulated case."""
    return {"shape": shape, "rows": rows, "columns": columns, "options": options}


def real(name: str, **options: Any) -> dict[str, Any]:
    """Describe a case on one of the six public studies."""
    return {"path": str(FOLDER / f"{name}.csv"), "formula": FORMULAS[name], "options": options}


def sizes() -> Iterator[Case]:
    """List the default ATE at each size."""
    grid = [(500, 6), *((10**k, 20) for k in range(3, 8)), (10**5, 10), (10**5, 50), (10**5, 200)]
    for rows, columns in grid:
        contenders = ["pymfb", "OLS"] if rows <= 10**6 else ["pymfb"]
        yield f"{rows:,} x {columns}", simulated("plain", rows, columns), contenders


def shapes() -> Iterator[Case]:
    """List the hard shapes."""
    for shape in SHAPES:
        yield f"1,000,000 {shape}", simulated(shape, 10**6), ["pymfb"]
    yield "100,000 factors only", simulated("factors only", 10**5), ["pymfb"]
    for shape in ("plain", "poor overlap"):
        case = simulated(shape, 10**6, method="cardinality")
        yield f"1,000,000 {shape}, cardinality", case, ["pymfb"]


def extras() -> Iterator[Case]:
    """List what is asked of a large result, and the options that add to the work."""
    yield "1,000,000 plain", simulated("plain", 10**6), ["OLS", "pymfb", *AFTERWARDS]
    yield "1,000,000 weighted", simulated("weighted", 10**6, sampling_weights="w"), ["pymfb"]
    yield "1,000,000 three arms", simulated("three arms", 10**6, control=0), ["pymfb"]
    yield "1,000,000 ATO", simulated("plain", 10**6, estimand="ATO"), ["pymfb"]
    yield "1,000,000 survival", simulated("survival", 10**6), ["pymfb"]


def peers() -> Iterator[Case]:
    """List the real studies under constraints that the peers can express."""
    for name in FORMULAS:
        yield f"{name}, ATT", real(name, estimand="ATT", tol=0.01), ["pymfb", "OLS", "HiGHS"]
    subsets = {"tol": 0.02, "scale": "pooled"}
    for name in FORMULAS:
        yield f"{name}, cardinality", real(name, method="cardinality", **subsets), ["pymfb", *PEERS]
    case = real("nhefs", method="profile", estimand="ATT", **subsets)
    yield "nhefs, profile", case, ["pymfb", *PEERS]


def run(name: str, case: dict[str, Any]) -> dict[str, Any]:
    """Measure one contender. One that overruns its limit threefold is stopped."""
    command = [sys.executable, "-m", "benchmarks.contenders", name, json.dumps(case)]
    limit = 3 * PEER_SECONDS if name in PEERS else None
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=False)
    except subprocess.TimeoutExpired:
        return {"status": "timed out", "seconds": limit}
    if done.returncode:
        return {"status": "no data" if "FileNotFoundError" in done.stderr else "failed"}
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    """Print each part as a Markdown table."""
    parts = {"sizes": sizes, "shapes": shapes, "extras": extras, "peers": peers}
    apart = {
        "weights": interleaved.weights,
        "panels": interleaved.panels,
        "curves": interleaved.curves,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join([*parts, *apart])}, defaults; by default all"
    )
    styles = {"seconds": ".3f", "peak_mb": ",.0f", "size": ",", "bound": ",", "status": ""}
    for part in parser.parse_args().parts or [*parts, *apart, "defaults"]:
        if part in apart:
            apart[part]()
            continue
        if part == "defaults":
            subprocess.run([sys.executable, "-m", "benchmarks.defaults"], check=True)
            continue
        print(f"\n| {part} | contender | {' | '.join(styles)} |\n|---|---|{'--:|' * len(styles)}")
        for title, case, contenders in parts[part]():
            for name in contenders:
                found = run(name, case)
                cells = [format(found[k], s) if found.get(k) else "" for k, s in styles.items()]
                print(f"| {title} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
