"""Put one matching problem to designmatch or MatchIt, and recheck what comes back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymfb import Design
from r_bridge import _session
from r_bridge._setup import RError

type Floats = NDArray[np.float64]
type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Answer:
    """The units that R kept. `fault` says why they are no valid match, if they are not."""

    kept: Mask
    timed_out: bool
    seconds: float
    fault: str | None

    @property
    def is_match(self) -> bool:
        return bool(self.kept.any()) and not self.fault


@dataclass(frozen=True)
class PeerProblem:
    """A design's constraints in raw units. `groups` codes its fine and exact columns."""

    x: Floats
    tol: Floats
    treated: Mask
    target: Floats | None
    groups: NDArray[np.int64]

    @classmethod
    def of(cls, design: Design) -> PeerProblem:
        x, tol = design.basis.to_numpy(dtype=float), (design.tol * design.scale).to_numpy()
        columns = np.flatnonzero((np.ptp(x, axis=0) > 0) & np.isfinite(tol))
        if not len(columns):
            raise RError("The design constrains no column, so there is nothing for R to solve.")
        if len(columns) == 1:  # profmatch crashes on one column, and a twin changes nothing.
            columns = np.repeat(columns, 2)
        target = None if design.target is None else design.target.to_numpy()[columns]
        codes = [levels.factorize()[0] for _, levels in design.groupings.items()]
        groups = np.array(codes, dtype=np.int64).reshape(-1, len(x)).T
        return cls(x[:, columns], tol[columns], design.treatment.to_numpy(), target, groups)

    def standardised(self) -> PeerProblem:
        """Give the same problem in standard deviations. Dollars squared break R's solvers."""
        mean, sd = self.x.mean(axis=0), self.x.std(axis=0)
        target = None if self.target is None else (self.target - mean) / sd
        return replace(self, x=(self.x - mean) / sd, tol=self.tol / sd, target=target)

    def goal(self, pool: Mask) -> Floats:
        return self.x[~pool].mean(axis=0) if self.target is None else self.target

    def excess(self, kept: Mask, goal: Floats) -> str | None:
        gap = np.abs((self.x[kept] - goal).mean(axis=0))
        over = gap > self.tol * (1 + 1e-9) + 1e-12 * self.x.std(axis=0)
        if not over.any():
            return None
        return f"a mean is off by {gap[over][0]:.6g}, and its tolerance is {self.tol[over][0]:.6g}"


def cardinality(package: str, problem: PeerProblem, ratio: int, seconds: float) -> Answer:
    p, sent = problem, problem.standardised()
    order = np.argsort(~p.treated, kind="stable")  # cardmatch assumes that the treated come first.
    levels = [column[:, None] == np.unique(column) for column in p.groups.T]
    if package == "designmatch":
        groups = p.groups[order] if levels else None
        own: dict[str, Any] = {"x": sent.x[order], "tol": sent.tol}
        own |= {"target": sent.target, "groups": groups}
    else:  # MatchIt has no fine balance, but indicators with no tolerance amount to it.
        x = np.hstack([sent.x, *levels])
        tol = np.pad(sent.tol, (0, x.shape[1] - len(p.tol)))
        own = {"x": x[order], "tol": tol, "ratio": ratio, "to_sample": p.target is not None}
    said = _session.call(
        f"{package.lower()}_cardinality", package, seconds, treated=p.treated[order], **own
    )
    kept, timed_out, taken = _read(said, package, order, len(p.x), seconds)
    return Answer(kept, timed_out, taken, _set_fault(p, kept, ratio))


def closest(
    problem: PeerProblem, distance: Floats, ratio: int, size: int, seconds: float
) -> tuple[Answer, float]:
    """Run bmatch at one size. Also give its pairs' total distance."""
    p, sent = problem, problem.standardised()
    order, allowed = np.argsort(~p.treated, kind="stable"), np.isfinite(distance)
    prohibitive = 1 + size * ratio * distance[allowed].max()
    own: dict[str, Any] = {"x": sent.x[order], "tol": sent.tol, "target": sent.target}
    own |= {"groups": p.groups[order] if p.groups.size else None, "ratio": ratio, "size": size}
    own |= {"treated": p.treated[order], "distance": np.where(allowed, distance, prohibitive)}
    said = _session.call("designmatch_closest", "designmatch", seconds, **own)
    kept, timed_out, taken = _read(said, "designmatch", order, len(p.x), seconds)
    fault, total = _set_fault(p, kept, ratio), np.nan
    if said and kept.any() and not fault:
        # The treated come first, and then each one's controls in turn.
        focal, matches = np.split(np.array(said["rows"], dtype=int) - 1, [(kept & p.treated).sum()])
        total = float(distance[np.repeat(focal, ratio), matches - len(distance)].sum())
        if len(focal) != size:
            fault = f"its size is {len(focal):,}, not {size:,}"
        elif np.isinf(total):
            fault = "one of its pairs breaks a caliper or a stratum"
    return Answer(kept, timed_out, taken, fault), np.nan if fault else total


def _set_fault(p: PeerProblem, kept: Mask, ratio: int) -> str | None:
    levels = [column[:, None] == np.unique(column) for column in p.groups.T]
    arms = kept & p.treated, kept & ~p.treated
    if ratio * arms[0].sum() != arms[1].sum():
        return f"it has {arms[0].sum():,} treated units and {arms[1].sum():,} controls"
    if any((ratio * level[arms[0]].sum(0) != level[arms[1]].sum(0)).any() for level in levels):
        return "it is not finely balanced"
    if not kept.any():
        return None
    goal = p.x[arms[0]].mean(axis=0) if p.target is None else p.target
    return p.excess(arms[0], goal) or p.excess(arms[1], goal)


def profile(package: str, problem: PeerProblem, pool: Mask, seconds: float) -> Answer:
    goal, function = problem.goal(pool), f"{package.lower()}_profile"
    sent = problem.standardised()
    said = _session.call(
        function, package, seconds, x=sent.x[pool], tol=sent.tol, target=sent.goal(pool)
    )
    kept, timed_out, taken = _read(said, package, np.flatnonzero(pool), len(pool), seconds)
    return Answer(kept, timed_out, taken, problem.excess(kept, goal) if kept.any() else None)


def _read(
    said: dict[str, Any] | None, package: str, sent: NDArray[np.intp], n: int, seconds: float
) -> tuple[Mask, bool, float]:
    """Map R's row numbers back to the data's. A time-out shows only in what R printed."""
    kept = np.zeros(n, dtype=bool)
    if said is None:
        return kept, True, seconds
    rows, taken, failure = np.array(said["rows"], dtype=int), said["seconds"][0], said["failure"][0]
    words = said["said"][0].lower()
    timed_out = (
        "time limit" in words or "in the time" in words or (taken >= seconds and bool(failure))
    )
    found_none = any(sign in failure.lower() + words for sign in ("infeasible", "no units were"))
    if failure and not (timed_out or found_none):
        raise RError(f"{package} failed: {failure}")
    if len(set(rows)) < len(rows) or ((rows < 1) | (rows > len(sent))).any():
        raise RError(f"{package} returned row numbers that repeat or do not exist.")
    kept[sent[rows - 1]] = True
    return kept, timed_out, taken
