"""One pass over the finished match: it is verified, and its tables are summed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Floats, Ints
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.reading import Reader
from pymfb._formula.columns import Levels
from pymfb._match.balance.balance import statistics_of
from pymfb._match.balance.describe import row_of_sums, size_rows, with_all_columns
from pymfb._match.finding.passes.blocks import Block, Greatest
from pymfb._match.finding.passes.counts import Counts
from pymfb._match.problem.match import Problem
from pymfb._match.problem.totals import Totals
from pymfb._match.problem.verify import RELATIVE_SLACK
from pymfb._study.largest_ks import NO_DISTANCE, KSDistance
from pymfb._study.study import Study
from pymfb._study.variables import Variable, column_variable, own_variables

_BINS, _REACH = 16_384, 8.0  # of a grid for the KS distance, and its ends in SDs


@dataclass(frozen=True)
class Weigher:
    """A unit's weight is its sampling weight times `own` plus its count times `factors`, by arm."""

    counts: Counts
    own: Floats
    factors: Floats

    def __call__(self, block: Block) -> tuple[Ints, Floats]:
        counts = self.counts(block)
        return counts, block.weights * (self.own[block.arm] + counts * self.factors[block.arm])


class _Weights:
    """Some rows' weights `both` before and after matching, and the same with a row for each arm."""

    def __init__(self, arm: Ints, both: Floats) -> None:
        self.arm, self.both = arm, both
        self.by_arm = np.vstack([w * (arm == each) for w in both for each in (0, 1)])
        self.squares = np.einsum("ij,ij->i", self.by_arm, self.by_arm)
        self.units = np.count_nonzero(self.by_arm, axis=1)


@dataclass(frozen=True)
class _Grid:
    """Where one column's distribution functions are compared: at `edges`, or else evenly."""

    origin: float
    unit: float
    edges: Floats | None

    @classmethod
    def of(cls, sample: Floats, is_whole: bool) -> _Grid:
        known = sample[~np.isnan(sample)] if not np.isnan(sample).all() else np.zeros(1)
        # Rounding to a power of two makes the grid the same for nearly any sample.
        unit = 2.0 ** np.ceil(np.log2(known.std() or 1))
        return cls(
            unit * np.rint(known.mean() / unit), unit, np.unique(known) if is_whole else None
        )

    def sums(self, values: Floats, weights: _Weights) -> dict[str, Any]:
        """Sum in each arm, before and after matching."""
        if (gap := np.isnan(values)).any():
            known = _Weights(weights.arm[~gap], weights.both[:, ~gap])
            return self.sums(values[~gap], known) | {"missing": weights.by_arm @ gap}
        z = (values - self.origin) / self.unit
        if self.edges is None:
            position = (z.clip(-_REACH, _REACH) + _REACH) * (_BINS / 2 / _REACH)
            n, bins = _BINS + 1, np.ceil(position).astype(np.int64)
        else:
            n, bins = len(self.edges), np.searchsorted(self.edges, values)
        places = bins + n * weights.arm
        return {
            "steps": np.vstack([np.bincount(places, w, 2 * n).reshape(2, n) for w in weights.both]),
            "powers": np.column_stack([weights.by_arm @ z, weights.by_arm @ z**2]),
            "squares": weights.squares,
            "units": weights.units,
            "other": int(np.count_nonzero((values != 0) & (values != 1))),
        }


@dataclass(frozen=True)
class _Plan:
    """The `variables` that are not basis columns are read with the help of the sample's study."""

    reader: Reader
    weigher: Weigher
    origin: Floats
    grids: dict[str, _Grid]
    variables: list[str]
    study: Study


def summed(
    passes: FramePasses,
    reader: Reader,
    weigher: Weigher,
    problem: Problem,
    size: int,
    sample: Study,
    is_whole: bool,
) -> Totals:
    names, variables = problem.study.basis.names, list(own_variables(sample))
    grids = {n: _Grid.of(sample.basis.matrix.column(k), is_whole) for k, n in enumerate(names)}
    apart = [each for each in variables if each.name not in names or _has_gaps(each)]
    for each in apart:
        if not isinstance(each.values, Levels):
            grids[f" {each.name}"] = _Grid.of(each.values, is_whole)
    plan = _Plan(
        reader, weigher, problem.moments.mean, grids, [v.name for v in apart], problem.study
    )
    found = passes.total("verifying the match", partial(_gather, plan))
    imbalances = _verified(problem, size, found)

    columns = {name: _Summed(grids[name], own) for name, own in found["columns"].items()}
    own = [columns[name] for name in names]
    means, spreads, ks = (
        np.array([getattr(each, what) for each in own]).T for what in ("means", "spreads", "ks")
    )
    first, described = own[0], list(_described(variables, columns, found["levels"]))
    table = statistics_of(means[1:], spreads[1:], first.effective[1:, None], ks, problem.scale)
    rows = size_rows(first.units[1:], first.effective[1:])
    for key, facts, sums in described:
        effective = getattr(sums, "effective", first.effective)
        own_spreads = sums.spreads if facts["kind"] == "number" else None
        rows[key] = facts | row_of_sums(
            sums.means, own_spreads, effective, sums.ks, problem.plan.scale
        )
    distances = [
        KSDistance(facts["name"], float(sums.ks[1]), facts["kind"] == "number")
        for _, facts, sums in described
    ]
    return Totals(
        kept=first.units[3:].astype(int).tolist(),
        effective_sizes=first.effective[3:],
        means=means[3:],
        imbalances=imbalances,
        largest_ks=max(distances, key=lambda ks: np.nan_to_num(ks.distance), default=NO_DISTANCE),
        balance=table.set_axis(pd.Index(names, name="column")),
        described=with_all_columns(pd.DataFrame.from_dict(rows, orient="index")),
        masses=weigher.own * found["everyone"][:, 0] + weigher.factors * found["chosen"][:, 0],
    )


def _has_gaps(variable: Variable) -> bool:
    return not isinstance(variable.values, Levels) and bool(np.isnan(variable.values).any())


def _gather(plan: _Plan, chunk: Chunk) -> dict[str, Any] | None:
    part = plan.reader(chunk)
    if not part.n:
        return None
    block = part.block
    counts, after = plan.weigher(block)
    arm, weights, levels = block.arm, _Weights(block.arm, np.array([block.weights, after])), {}
    values = dict(zip(plan.reader.names, np.ascontiguousarray(block.basis.T), strict=True))
    study = replace(plan.study, data=part.evaluate.frame)
    for name in plan.variables:
        variable = column_variable(study, name)
        if variable and isinstance(own := variable.values, Levels):
            sums = [np.bincount(own.codes, w) for w in weights.by_arm]
            levels[name] = pd.DataFrame(np.transpose(sums), own.labels)
        elif variable:
            values[f" {name}"] = own
    members = block.members
    arms = [(block.design(plan.origin, own), own) for own in members]
    return {
        "columns": {name: plan.grids[name].sums(each, weights) for name, each in values.items()},
        "levels": levels,
        "chosen": np.array([(counts * block.weights)[own] @ rows for rows, own in arms]),
        "everyone": np.array([block.weights[own] @ rows for rows, own in arms]),
        "totals": tuple(int(counts[own].sum()) for own in members),
        "sizes": np.bincount(arm, minlength=2),
        "most": Greatest(np.array([counts[own].max(initial=0) for own in members])),
        "negative": int(np.count_nonzero(counts < 0)),
    }


def _verified(problem: Problem, size: int, found: dict[str, Any]) -> Floats:
    """Check the counts as `verify` does, from sums that the solver had no part in."""
    pools, sizes, imbalances = problem.method.pools, found["sizes"].tolist(), []
    faults = ["a count is negative"] * bool(found["negative"])
    if sizes != problem.study.treatment.sizes:
        faults.append("the frame's rows changed between passes")
    if any(found["totals"][arm] for arm in {0, 1} - {pool.arm for pool in pools}):
        faults.append("it uses a unit of the wrong arm")
    for pool in pools:
        arm, focal = pool.arm, 1 - pool.arm
        total, most = (size * sizes[focal], sizes[focal]) if pool.focal else (sizes[arm], 1)
        if found["totals"][arm] != total or found["most"].value[arm] > most:
            faults.append(f"the matches are not {size:,} different units to 1")
        chosen, goal = found["chosen"][arm], found["everyone"][focal]
        gaps = np.abs(chosen[1:] / chosen[0] - goal[1:] / goal[0])
        round_off = 1e-12 * problem.moments.sd + 1e-13 * np.abs(problem.moments.mean)
        within = gaps <= problem.tol * problem.scale * (1 + RELATIVE_SLACK) + round_off
        if not within.all():
            faults.append(f"{problem.study.basis.names[int(within.argmin())]} is out of balance")
        imbalances.append(gaps / problem.scale)
    if faults:
        raise SolverError(
            f"The match failed verification: {faults[0]}. Nothing is returned rather than a wrong "
            "match. The frame must give the same rows in the same order each time: persist it, or "
            "write it to Parquet first."
        )
    return np.array(imbalances)


class _Summed:
    """A column in five groups: all units, each arm before matching, and each arm after."""

    def __init__(self, grid: _Grid, found: dict[str, Any]) -> None:
        def with_all(values: Floats) -> Floats:
            return np.concatenate([values[:2].sum(axis=0, keepdims=True), values])

        self.masses, powers = with_all(found["steps"].sum(axis=1)), with_all(found["powers"])
        self.missing = with_all(found["missing"]) if "missing" in found else None
        self.units, self.is_binary = 1.0 * with_all(found["units"]), not found["other"]
        with np.errstate(divide="ignore", invalid="ignore"):
            first, second = (powers / self.masses[:, None]).T
            self.effective = self.masses**2 / with_all(found["squares"])
            reached = np.cumsum(found["steps"], axis=1) / self.masses[1:, None]
        self.means = grid.origin + grid.unit * first
        self.spreads = grid.unit**2 * np.where(
            second - first**2 > 1e-13 * second, second - first**2, 0
        )
        self.ks = np.abs(reached[0::2] - reached[1::2]).max(axis=1)


@dataclass(frozen=True)
class _Share:
    """The same of a level, whose groups are the whole study's."""

    means: Floats

    @property
    def ks(self) -> Floats:
        return np.abs(self.means[1::2] - self.means[2::2])


def _described(
    variables: list[Variable], columns: dict[str, _Summed], levels: dict[str, pd.DataFrame]
) -> Iterator[tuple[str, dict[str, Any], Any]]:
    masses = next(iter(columns.values())).masses
    for variable in variables:
        name = variable.name
        facts = {"name": name, "power": 1, "in_formula": True, "kind": "share"}
        if isinstance(variable.values, Levels):
            for level in dict.fromkeys([*variable.values.labels, *levels[name].index]):
                own = levels[name].loc[level].to_numpy()
                share = _Share(np.append(own[:2].sum(), own) / masses)
                yield f"{name}[{level}]", facts | {"level": level}, share
            continue
        sums = columns.get(f" {name}") or columns[name]
        yield name, facts | {"kind": "share" if sums.is_binary else "number"}, sums
        if sums.missing is not None:
            yield (
                f"{name}[(missing)]",
                facts | {"level": "(missing)"},
                _Share(sums.missing / masses),
            )
