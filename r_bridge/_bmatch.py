"""Set a design's pairs beside those of designmatch's bmatch, at the same size."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pymfb import Design, Results
from r_bridge import _peers, _session
from r_bridge._columns import arm_sizes, own_column, tables
from r_bridge._comparison import Comparison
from r_bridge._peers import Answer, PeerProblem
from r_bridge._setup import RError
from r_bridge._to_r import design_of

_SAME = 1e-6  # relative difference of two totals


def compare_pairs(result: Results | Design, problem: PeerProblem, limit: float) -> Comparison:
    design = design_of(result)
    if design.replace or design.estimand == "ATE":
        raise RError(
            "designmatch cannot express this design: bmatch uses each unit once. Compare "
            "method='cardinality', or an ATT or ATC with replace=False."
        )
    version = _session.require(["designmatch"])["designmatch"]
    distance, ratio = design.distance_matrix().to_numpy(), design.ratio or 1
    if design.estimand == "ATC":
        distance, problem = distance.T, replace(problem, treated=~problem.treated)
    size = len(design.pairs()) // ratio
    theirs, total = _peers.closest(problem, distance, ratio, size, limit)

    column: dict[str, Any] = {"size": design.objective if theirs.is_match else 0}
    column |= arm_sizes(design, theirs.kept) | {"seconds": theirs.seconds, "distance": total}
    own = own_column(design, result, theirs.kept)
    own |= {"distance": design.total_distance, "distance_bound": design.distance_bound}
    weights = {"pymfb": design.weights.to_numpy(), "designmatch": 1.0 * theirs.kept}
    table, balance = tables(design, {"pymfb": own, "designmatch": column}, weights)
    agrees, verdict = _verdict(own["distance"], own["distance_bound"], theirs, total)
    return Comparison(
        package=f"designmatch {version}",
        agrees=agrees,
        timed_out=theirs.timed_out,
        verdict=("designmatch timed out. " if theirs.timed_out else "") + verdict,
        table=table,
        balance=balance,
        kept=pd.Series(theirs.kept, design.counts.index, name="kept"),
        notes=("bmatch was given pymfb's size and distances. pymfb's time includes finding both.",),
    )


def _verdict(own: float, bound: float, theirs: Answer, total: float) -> tuple[bool, str]:
    if theirs.fault:
        return False, f"bmatch's answer failed the recheck: {theirs.fault}."
    if not theirs.is_match:
        return False, f"bmatch returned no pairs to compare with pymfb's total of {own:,.6g}."
    totals = f"{own:,.6g} for pymfb and {total:,.6g} for bmatch"
    if total < bound * (1 - _SAME):
        return False, f"bmatch's total IS BELOW pymfb's bound, and should not be: {totals}."
    if total > own * (1 + _SAME):
        return False, f"pymfb did better. The total distances are {totals}."
    if total < own * (1 - _SAME):
        return False, f"bmatch did better, within pymfb's proved gap. The totals are {totals}."
    return True, f"They agree: both found a total distance of {own:,.6g}."
