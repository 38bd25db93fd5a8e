"""Write each method's constraints as programs in counts.

A program's columns are, in order: one that counts each arm; the dense basis columns, once for each
comparison; the sparse ones likewise; and one that counts each fine level and each exact stratum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._formula.columns import Levels
from pymfb._matching.match import ARMS, OTHER, Problem
from pymfb._matching.twins import Constrained, constrained_columns
from pymfb._matrix import Floats, Ints, Matrix, blocks, indicators
from pymfb._monitor import Monitor
from pymfb._solve.merging import Merged, merge, sort_keys
from pymfb._solve.program import Program
from pymfb._study.study import Study


@dataclass(frozen=True)
class Side:
    """A program, and the way back from it to the study.

    For each of the program's columns, `source` is the basis column (-1 if it only counts),
    `per_tol` the width that one unit of tolerance gives, and `arm` the pool that it constrains.
    """

    program: Program
    merged: Merged
    source: Ints
    per_tol: Floats
    arm: list[str]


@dataclass(frozen=True)
class _Comparison:
    """``|sum(signs * counts * rows) - size * total * goal| <= size * total * tolerance``."""

    arm: str
    signs: Floats | None
    total: int
    goal: Floats


def groupings(study: Study) -> dict[str, Levels]:
    """Name the factors whose levels must be equally frequent in both arms."""
    return study.fine | ({" and ".join(study.exact): study.strata} if study.strata else {})


def build_sides(problem: Problem, monitor: Monitor) -> list[Side]:
    builder = _Builder(problem)
    if problem.plan.method == "cardinality":
        return [builder.both_arms(monitor)]
    return monitor.map(builder.one_pool, problem.pools, len(problem.study.data))


class _Builder:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.basis = problem, problem.study.basis.matrix
        self.kept: Constrained = constrained_columns(problem)
        self.factors = list(groupings(problem.study).values())
        n = len(self.basis)
        self.cells = Levels.crossed(self.factors, "").codes if self.factors else np.zeros(n, int)
        mean, sd = problem.moments.mean, problem.moments.sd["sample"]
        self.keys = sort_keys(self.basis, sd, mean["treated"] - mean["control"], problem.plan.seed)

    def one_pool(self, pool: str) -> Side:
        """Match the other arm M to 1, or for profile matching keep a subset of the pool."""
        problem = self.problem
        focal, usable = problem.members(OTHER[pool]), problem.members(pool)
        required = [np.bincount(f.codes[focal], minlength=len(f.labels)) for f in self.factors]
        for factor, frequency in zip(self.factors, required, strict=True):
            usable = usable & (frequency > 0)[factor.codes]
        # With nothing left, the solver still needs rows to show that nothing can work.
        merged = self._merge(np.flatnonzero(usable if usable.any() else problem.members(pool)))
        examples = merged.examples
        total = int(focal.sum()) if problem.plan.method == "balance" else 1
        cap = np.ones(len(examples), dtype=np.int64)
        if problem.reuses(pool):
            cap *= (
                np.bincount(problem.strata, focal)
                .astype(np.int64)[problem.strata[examples]]
                .clip(1)
            )
        comparison = _Comparison(pool, None, total, self._goal(pool))
        tallies = [(np.ones(len(examples)), total)]
        return self._side(merged, cap, self.cells[examples], tallies, [comparison], None, required)

    def both_arms(self, monitor: Monitor) -> Side:
        """Keep treated units, and k times as many controls."""
        problem, k = self.problem, self.problem.plan.ratio
        assert isinstance(k, int)
        units = [np.flatnonzero(problem.members(arm)) for arm in ARMS]
        arms = monitor.map(self._merge, units, len(self.basis))
        merged = Merged(
            np.concatenate([arm.units for arm in arms]), np.concatenate([a.copies for a in arms])
        )
        treated = (np.arange(len(merged.copies)) < len(arms[0].copies)).astype(np.float64)
        control = 1 - treated
        contrast = control - k * treated
        if problem.plan.target:
            goal = self._goal("treated")
            comparisons = [
                _Comparison("treated", treated, 1, goal),
                _Comparison("control", control, k, goal),
            ]
        else:
            comparisons = [_Comparison("control", contrast, k, np.zeros(len(self.kept.columns)))]
        cells = 2 * self.cells[merged.examples] + control.astype(np.int64)
        required = [np.zeros(len(factor.labels), dtype=np.int64) for factor in self.factors]
        tallies = [(treated, 1), (control, k)]
        cap = np.ones(len(treated), dtype=np.int64)
        return self._side(merged, cap, cells, tallies, comparisons, contrast, required)

    def _merge(self, units: Ints) -> Merged:
        return merge(self.basis, units, self.keys, self.cells, self.problem.lottery)

    def _goal(self, pool: str) -> Floats:
        means, reference, kept = self.problem.goal(pool), self.problem.reference(pool), self.kept
        assert means is not None and reference is not None
        goal = (means[kept.columns] - kept.shift) / kept.unit
        if reference == "outside":
            return goal
        n = int(self.problem.members(reference).sum())
        return np.where(kept.whole, np.rint(goal * n) / n, goal)

    def _side(
        self,
        merged: Merged,
        cap: Ints,
        cells: Ints,
        tallies: list[tuple[Floats, int]],
        comparisons: list[_Comparison],
        level_signs: Floats | None,
        required: list[Ints],
    ) -> Side:
        kept, examples = self.kept, merged.examples
        in_dense = kept.columns < self.basis.n_dense
        tails = [
            indicators(factor.codes[examples], len(factor.labels), level_signs)
            for factor in self.factors
        ]
        if self.basis.sparse is not None and not in_dense.all():
            wide = self.basis.sparse[examples][:, kept.columns[~in_dense] - self.basis.n_dense]
            tails[:0] = [
                wide if c.signs is None else sparse.diags_array(c.signs) @ wide for c in comparisons
            ]
        tail = sparse.csr_array(sparse.hstack(tails, format="csr")) if tails else None
        rows = Matrix(self._dense_rows(examples, [t for t, _ in tallies], comparisons), tail)

        # One entry for each column: its comparison, and its place among the kept columns.
        entries = [
            (c, j) for part in (in_dense, ~in_dense) for c in comparisons for j in part.nonzero()[0]
        ]
        places = np.array([j for _, j in entries], dtype=np.int64)
        balance = slice(len(tallies), len(tallies) + len(entries))
        centre = np.concatenate(
            [[n for _, n in tallies], [c.total * c.goal[j] for c, j in entries], *required]
        ).astype(np.float64)
        source = np.full(len(centre), -1)
        per_tol, width = np.zeros((2, len(centre)))
        whole = np.ones(len(centre), dtype=bool)
        source[balance], whole[balance] = kept.columns[places], kept.whole[places]
        per_tol[balance] = [c.total for c, _ in entries]
        per_tol[balance] *= self.problem.scale[source[balance]] / kept.unit[places]
        width[balance] = per_tol[balance] * self.problem.tol[source[balance]]
        program = Program(
            rows=rows,
            copies=merged.copies,
            cap=cap,
            centre=centre,
            width=width,
            whole=whole,
            counting=source < 0,
            cells=pd.factorize(cells, sort=True)[0].astype(np.int64),
            per_size=sum(n for _, n in tallies),
        )
        arm = [comparisons[-1].arm] * len(centre)
        arm[balance] = [c.arm for c, _ in entries]
        return Side(program, merged, source, per_tol, arm)

    def _dense_rows(
        self, examples: Ints, tallies: list[Floats], comparisons: list[_Comparison]
    ) -> Floats:
        kept = self.kept
        k = int((kept.columns < self.basis.n_dense).sum())
        dense = np.empty((len(examples), len(tallies) + k * len(comparisons)))
        for rows in blocks(*dense.shape):
            values = self.basis.dense.take(examples[rows], axis=0)
            if k < self.basis.n_dense:
                values = values[:, kept.columns[:k]]
            values -= kept.shift[:k]
            values /= kept.unit[:k]
            parts = [
                values if c.signs is None else values * c.signs[rows, None] for c in comparisons
            ]
            np.concatenate([t[rows, None] for t in tallies] + parts, axis=1, out=dense[rows])
        return dense
