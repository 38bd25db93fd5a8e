"""Solve a result's own problem in R, and set the two answers side by side."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

import pymfb
from pymfb import Design, Results
from r_bridge import _peers, _session
from r_bridge._bmatch import compare_pairs
from r_bridge._columns import own_column, r_column, tables
from r_bridge._comparison import Comparison
from r_bridge._peers import Answer, PeerProblem
from r_bridge._setup import RError
from r_bridge._to_r import design_of


def compare_designmatch(result: Results | Design, *, time_limit: float = 60) -> Comparison:
    """Solve the same problem with designmatch's ``cardmatch``, ``profmatch`` or ``bmatch``.

    A design with ``distance=`` goes to ``bmatch``, at the same size, and the totals are compared.
    designmatch lacks the paper's method. For that, both packages solve cardinality matching under
    the result's tolerances, and M is checked against the size of ``profmatch``'s subset.

    Parameters
    ----------
    result : Results or Design
    time_limit : float
        Seconds for R's solves together. R is stopped if it overruns by a fifth and 3 seconds.

    Returns
    -------
    Comparison

    Raises
    ------
    RError
        If something is not installed, or designmatch cannot express the design.

    Notes
    -----
    R gets the result's own basis, tolerances, targets and fine or exact columns, as numbers only.
    Its answer is rechecked in Python. R's size is shown as a bound only if its search ended in time
    with a valid match that pymfb's does not exceed. Both standard errors are pymfb's. With several
    outcomes, the first is shown.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> from r_bridge import compare_designmatch
    >>> res = mfb("y ~ treat | x1", datasets.simulate(100), method="cardinality", tol=0.1)
    >>> compare_designmatch(res).agrees
    True
    """
    return _compare("designmatch", ["designmatch"], result, time_limit)


def compare_matchit(result: Results | Design, *, time_limit: float = 60) -> Comparison:
    """Do as `compare_designmatch` does, with MatchIt's cardinality and profile matching.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> from r_bridge import compare_matchit
    >>> res = mfb("y ~ treat | x1", datasets.simulate(100), method="cardinality", tol=0.1)
    >>> compare_matchit(res).agrees
    True
    """
    return _compare("MatchIt", ["MatchIt", "Rglpk"], result, time_limit)


def _compare(package: str, needs: list[str], result: Results | Design, limit: float) -> Comparison:
    design = design_of(result)
    if not isinstance(limit, Real) or not 0 < limit < math.inf:
        raise pymfb.OptionError(f"time_limit must be a positive number of seconds, not {limit!r}.")
    _refuse_extensions(package, design)
    problem = PeerProblem.of(design)
    if design.distance_bound is not None:
        return compare_pairs(result, problem, limit)
    if reason := _inexpressible(package, design, problem):
        raise RError(f"{package} cannot express this design: {reason}.")
    version = _session.require(needs)[package]
    treated = problem.treated
    pools = {"ATT": [~treated], "ATC": [treated]}.get(design.estimand, [treated, ~treated])

    ours: dict[str, Design | None] = {"pymfb": design}
    subsets: list[Answer] = []
    if design.method != "cardinality":
        share = limit / (len(pools) + (design.method == "balance"))
        subsets = [_peers.profile(package, problem, pool, share) for pool in pools]
    if design.method == "profile":
        theirs = _joined(subsets)
    else:
        ratio = design.ratio if design.method == "cardinality" else 1
        theirs = _peers.cardinality(package, problem, ratio or 1, limit / (1 + len(subsets)))
    if design.method == "balance":
        ours["pymfb 1:1"] = _rematched(design, "cardinality")
    like = list(ours.values())[-1]

    size = int((theirs.kept if design.method == "profile" else theirs.kept & treated).sum())
    agrees, verdict = _verdict(package, like, theirs, size)
    notes = ["Both standard errors are pymfb's, so that only the matches differ."]
    if design.method == "balance":
        holds, check = _check_ratio(package, design, subsets)
        agrees, verdict = agrees and holds, f"In cardinality matching (1:1): {verdict} {check}"
        notes.append(
            f"The first column is the paper's method, which {package} lacks: its size is M, and it "
            f"estimates the {design.estimand} with replacement. The others use each unit once, may "
            "leave treated units out, and estimate the effect in their own matched sample."
        )
    kept = theirs.kept | (~pools[0] if design.method == "profile" and len(pools) == 1 else False)
    kept &= theirs.kept.any()
    columns = {name: own_column(own, result, kept) for name, own in ours.items()}
    columns[package] = r_column(like, result, theirs, size, kept)
    weights = {name: own.weights.to_numpy() for name, own in ours.items() if own}
    table, balance = tables(design, columns, weights | {package: 1.0 * kept})
    return Comparison(
        package=f"{package} {version}",
        agrees=agrees,
        timed_out=any(answer.timed_out for answer in [theirs, *subsets]),
        verdict=verdict,
        table=table,
        balance=balance,
        kept=pd.Series(kept, design.counts.index, name="kept"),
        notes=tuple(notes),
    )


def _refuse_extensions(package: str, design: Design) -> None:
    reason = None
    if hasattr(design, "subgroups"):
        reason = "by=. Compare each of its .subgroups"
    elif design.estimand == "ATO":
        reason = "estimand='ATO', for which it has no match. Check the weights with to_r() instead"
    elif design.method == "balance" and design.target is not None:
        reason = (
            "method='balance' with target=, since it cannot weight the arms to a target. Compare "
            "method='profile', or check the weights with to_r()"
        )
    elif design.treatment.dtype != bool:
        reason = "several arms. Fit one arm and the control, without control="
    elif design.sampling_weights is not None:
        reason = "sampling_weights=. Fit without them"
    elif "near-fine" in design.groupings.columns.get_level_values("role"):
        reason = "near-fine balance. Use fine='column'"
    elif design.distance_bound is not None and package != "designmatch":
        reason = "distance= or caliper=. Use compare_designmatch"
    if reason:
        raise RError(f"The comparison with {package} does not take {reason}.")


def _inexpressible(package: str, design: Design, problem: PeerProblem) -> str | None:
    if design.method == "balance" and not design.replace:
        return "it cannot maximise M without replacement. Compare method='cardinality' instead"
    if design.method != "cardinality":
        return None
    if package == "designmatch" and design.ratio != 1:
        return "cardmatch matches only 1:1. Use ratio=1, or compare_matchit"
    if package == "MatchIt" and problem.target is not None:
        off = np.abs(problem.target - problem.x.mean(axis=0)) > 1e-9 * problem.x.std(axis=0)
        if off.any() or problem.groups.size:
            return (
                "its only target is the whole sample, with no fine or exact columns. Use "
                "compare_designmatch"
            )
    return None


def _joined(answers: list[Answer]) -> Answer:
    """Join the pools' subsets. One that is empty leaves no match."""
    kept = np.any([a.kept for a in answers], axis=0) & all(a.kept.any() for a in answers)
    fault = next((a.fault for a in answers if a.fault), None)
    return Answer(kept, any(a.timed_out for a in answers), sum(a.seconds for a in answers), fault)


def _rematched(design: Design, method: str) -> Design | None:
    """Match again under the same raw tolerances, or give None if nothing is found."""
    basis = design.basis.set_axis([f"x{k}" for k in range(len(design.tol))], axis=1)
    options: dict[str, Any] = {"tol": dict(zip(basis, design.tol * design.scale, strict=True))}
    if method == "balance":
        options["estimand"] = design.estimand
    else:
        groups = {f"g{k}": g.to_numpy() for k, (_, g) in enumerate(design.groupings.items())}
        basis, options["fine"] = basis.assign(**groups), list(groups)
    treatment = design.treatment.rename("treated")
    model = pymfb.MatchingForBalance(None, treatment, basis, method=method, scale="raw", **options)
    try:
        return model.match()
    except pymfb.InfeasibleError, pymfb.SolverError:
        return None


def _verdict(package: str, ours: Design | None, theirs: Answer, size: int) -> tuple[bool, str]:
    late = f"{package} timed out. " if theirs.timed_out else ""
    own = ours.objective if ours else 0
    if theirs.fault:
        return False, f"{late}{package}'s answer failed the recheck: {theirs.fault}."
    if not size and not own:
        return not late, f"{late}Neither package found a match."
    if size == own:
        return True, f"{late}They agree: both found a valid match of size {own:,}."
    if size > own:
        return False, (
            f"{late}{package} did better: {size:,} against {own:,}. A longer time_limit in pymfb "
            "may close the gap."
        )
    if not size:
        why = "A longer time_limit may help" if late else "Its solver failed, which proves nothing"
        return False, (
            f"{late}{package} returned no match, so there is nothing to compare with pymfb's "
            f"verified match of size {own:,}. {why}."
        )
    short = "" if late else f" {package}'s solver stopped short of the optimum."
    return False, f"{late}pymfb did better: {own:,} against {size:,}.{short}"


def _check_ratio(package: str, design: Design, subsets: list[Answer]) -> tuple[bool, str]:
    """Check M against R's subsets: giving a balanced subset to every focal unit is a match."""
    if not all(answer.is_match for answer in subsets):
        why = (
            "timed out" if any(answer.timed_out for answer in subsets) else "found no valid subset"
        )
        return True, f"M could not be checked, since {package}'s profile matching {why}."
    least = min(int(answer.kept.sum()) for answer in subsets)
    ratio, whose = design.objective, "M"
    if ratio < least and design.status == "optimal":
        largest = _rematched(design, "balance")
        if largest is None or largest.objective < least <= largest.bound:
            return True, "M could not be checked, since pymfb did not settle the largest M."
        ratio = largest.objective
        whose = "With no fixed ratio and no fine or exact columns, M"
    relation = "is at least, as it must be," if ratio >= least else "IS BELOW, and should not be,"
    late = " (R timed out on it)" * any(answer.timed_out for answer in subsets)
    return (
        ratio >= least,
        f"{whose} = {ratio:,} {relation} {package}'s profile size, {least:,}{late}.",
    )
