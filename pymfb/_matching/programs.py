"""Write a method's pools as programs in counts.

A program's columns are, in order: one that counts each pool; the dense basis columns, once for each
comparison; the sparse ones likewise; and one that counts each fine level and each exact stratum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._formula.columns import Levels
from pymfb._matching.match import Problem
from pymfb._matching.twins import Constrained, constrained_columns
from pymfb._matrix import Floats, Ints, Mask, Matrix, blocks, indicators
from pymfb._methods.base import Pool
from pymfb._monitor import Monitor
from pymfb._solve.merging import Merged, merge, sort_keys
from pymfb._solve.program import Program


@dataclass(frozen=True)
class Side:
    """A program, and the way back from it to the study.

    For each of the program's columns, `source` is the basis column (-1 if there is none),
    `per_tol` the width that one unit of tolerance gives, and `arm` the pool that it constrains.
    """

    program: Program
    merged: Merged
    source: Ints
    per_tol: Floats
    arm: Ints


@dataclass(frozen=True)
class _Comparison:
    """``|sum(signs * counts * rows) - size * total * goal| <= size * total * tolerance``."""

    arm: int
    signs: Floats | None
    total: int
    goal: Floats


@dataclass(frozen=True)
class _Tally:
    """``sum(counts * signs * [row is in level]) == size * required[level]``, for each level."""

    arm: int
    codes: Ints
    signs: Floats | None
    required: Ints


@dataclass(frozen=True)
class _Columns:
    """What a `Program` and its `Side` need to know of some adjacent columns."""

    arm: int
    centre: Floats
    source: Ints
    per_tol: Floats
    whole: Mask

    @classmethod
    def counting(cls, arm: int, required: Ints) -> _Columns:
        n = len(required)
        return cls(arm, required.astype(float), np.full(n, -1), np.zeros(n), np.ones(n, dtype=bool))


def build_sides(problem: Problem, monitor: Monitor) -> list[Side]:
    builder, method = _Builder(problem), problem.method
    if method.solved == "joint":
        return [builder.all_pools(method.pools, monitor)]
    return monitor.map(builder.one_pool, method.pools, len(problem.study.data))


class _Builder:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.study = problem, problem.study
        self.basis, self.treatment = self.study.basis.matrix, self.study.treatment
        self.kept: Constrained = constrained_columns(problem)
        self.factors = list(self.study.groupings.values())
        self.cells = np.zeros(len(self.basis), dtype=np.int64)
        if self.factors:
            self.cells = Levels.crossed(self.factors, "").codes
        moments = problem.moments
        gap = moments.arm_means[0] - moments.arm_means[-1]
        self.keys = sort_keys(self.basis, moments.sd, gap, problem.plan.seed)

    def one_pool(self, pool: Pool) -> Side:
        """Choose from one pool, for focal units or for a goal that is fixed."""
        focal, members = self.treatment.members(*pool.focal), self.treatment.members(pool.arm)
        required = [np.bincount(f.codes[focal], minlength=len(f.labels)) for f in self.factors]
        usable = members
        for factor, frequency in zip(self.factors, required, strict=True):
            usable = usable & (frequency > 0)[factor.codes]
        # With nothing left, the solver still needs rows to show that nothing can work.
        merged = self._merge(np.flatnonzero(usable if usable.any() else members))
        examples = merged.examples
        cap = np.ones(len(examples), dtype=np.int64)
        if pool.reused:
            strata = self.study.stratum_codes
            cap = np.bincount(strata, focal).astype(np.int64)[strata[examples]].clip(1)
        tallies = [
            _Tally(pool.arm, factor.codes[examples], None, frequency)
            for factor, frequency in zip(self.factors, required, strict=True)
        ]
        comparison = _Comparison(pool.arm, None, pool.per_size, self._goal(pool))
        return self._side(merged, cap, self.cells[examples], [pool], [comparison], tallies)

    def all_pools(self, pools: list[Pool], monitor: Monitor) -> Side:
        """Choose from every pool at once. The first one's units are focal."""
        units = [np.flatnonzero(self.treatment.members(pool.arm)) for pool in pools]
        parts = monitor.map(self._merge, units, len(self.basis))
        merged = Merged(
            np.concatenate([part.units for part in parts]),
            np.concatenate([part.copies for part in parts]),
        )
        examples = merged.examples
        place = np.repeat(np.arange(len(pools)), [len(part.copies) for part in parts])
        comparisons, tallies = [], []
        for k, pool in enumerate(pools):
            own = (place == k).astype(np.float64)
            contrast = own - pool.per_size * (place == 0)
            if pool.goal is not None:
                comparisons.append(_Comparison(pool.arm, own, pool.per_size, self._goal(pool)))
            elif k:
                zero = np.zeros(len(self.kept.columns))
                comparisons.append(_Comparison(pool.arm, contrast, pool.per_size, zero))
            if k:
                for factor in self.factors:
                    none = np.zeros(len(factor.labels), dtype=np.int64)
                    tallies.append(_Tally(pool.arm, factor.codes[examples], contrast, none))
        cap, cells = np.ones(len(place), dtype=np.int64), len(pools) * self.cells[examples] + place
        return self._side(merged, cap, cells, pools, comparisons, tallies)

    def _merge(self, units: Ints) -> Merged:
        return merge(self.basis, units, self.keys, self.cells, self.problem.lottery)

    def _goal(self, pool: Pool) -> Floats:
        """Give a pool's goal in the units of the constrained columns."""
        means, kept = self.problem.goal(pool), self.kept
        assert means is not None
        goal = (means[kept.columns] - kept.shift) / kept.unit
        if not isinstance(pool.goal, tuple):
            return goal
        # The mean of n integers is a multiple of 1 / n. Making it one again removes round-off.
        n = sum(self.treatment.sizes[arm] for arm in pool.goal)
        return np.where(kept.whole, np.rint(goal * n) / n, goal)

    def _side(
        self,
        merged: Merged,
        cap: Ints,
        cells: Ints,
        pools: list[Pool],
        comparisons: list[_Comparison],
        tallies: list[_Tally],
    ) -> Side:
        """Lay out the columns in the order that the module's docstring gives."""
        is_dense = self.kept.columns < self.basis.n_dense
        parts = [_Columns.counting(pool.arm, np.array([pool.per_size])) for pool in pools]
        parts += [self._balancing(comparison, is_dense) for comparison in comparisons]
        parts += [self._balancing(comparison, ~is_dense) for comparison in comparisons]
        parts += [_Columns.counting(tally.arm, tally.required) for tally in tallies]
        source = np.concatenate([part.source for part in parts])
        per_tol = np.concatenate([part.per_tol for part in parts])
        program = Program(
            rows=Matrix(
                self._dense_rows(merged.examples, pools, comparisons),
                self._sparse_rows(merged.examples, comparisons, tallies),
            ),
            copies=merged.copies,
            cap=cap,
            centre=np.concatenate([part.centre for part in parts]),
            width=per_tol * np.where(source < 0, 0, self.problem.tol[source]),
            whole=np.concatenate([part.whole for part in parts]),
            counting=source < 0,
            cells=pd.factorize(cells, sort=True)[0].astype(np.int64),
            per_size=sum(pool.per_size for pool in pools),
        )
        arm = np.concatenate([np.full(len(part.centre), part.arm) for part in parts])
        return Side(program, merged, source, per_tol, arm)

    def _balancing(self, comparison: _Comparison, chosen: Mask) -> _Columns:
        kept = self.kept
        source = kept.columns[chosen]
        per_tol = comparison.total * (self.problem.scale[source] / kept.unit[chosen])
        centre = comparison.total * comparison.goal[chosen]
        return _Columns(comparison.arm, centre, source, per_tol, kept.whole[chosen])

    def _dense_rows(
        self, examples: Ints, pools: list[Pool], comparisons: list[_Comparison]
    ) -> Floats:
        kept, arms = self.kept, self.treatment.codes[examples]
        k = int((kept.columns < self.basis.n_dense).sum())
        dense = np.empty((len(examples), len(pools) + k * len(comparisons)))
        for rows in blocks(*dense.shape):
            values = self.basis.dense.take(examples[rows], axis=0)
            if k < self.basis.n_dense:
                values = values[:, kept.columns[:k]]
            values -= kept.shift[:k]
            values /= kept.unit[:k]
            parts = [arms[rows, None] == pool.arm for pool in pools]
            parts += [
                values if c.signs is None else values * c.signs[rows, None] for c in comparisons
            ]
            np.concatenate(parts, axis=1, out=dense[rows])
        return dense

    def _sparse_rows(
        self, examples: Ints, comparisons: list[_Comparison], tallies: list[_Tally]
    ) -> sparse.csr_array | None:
        columns = self.kept.columns[self.kept.columns >= self.basis.n_dense] - self.basis.n_dense
        parts = []
        if self.basis.sparse is not None and len(columns):
            values = self.basis.sparse[examples][:, columns]
            for comparison in comparisons:
                signs = comparison.signs
                parts.append(values if signs is None else sparse.diags_array(signs) @ values)
        parts += [indicators(tally.codes, len(tally.required), tally.signs) for tally in tallies]
        return sparse.csr_array(sparse.hstack(parts, format="csr")) if parts else None
