"""Write a method's pools as programs in counts.

A program's columns are, in order: one that counts each pool; with sampling weights, one that weighs
each; the dense basis columns, once for each comparison; the sparse ones likewise; and one that
counts each fine level and each exact stratum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._base.matrix import Floats, Ints, Mask, Matrix, each_block, indicators
from pymfb._base.monitor import Monitor
from pymfb._formula.columns import Levels
from pymfb._match.finding.twins import Constrained, constrained_columns
from pymfb._match.methods.base import Pool
from pymfb._match.problem.match import Problem
from pymfb._solve.merging import Merged, merge, sort_keys
from pymfb._solve.program import Program

_WIDEST_BAND = 0.25  # of a mean weight, so that very unequal weights cannot leave it all but free


@dataclass(frozen=True)
class Side:
    """A program, and the way back from it to the study.

    For each of the program's columns, `source` is the basis column (-1 if there is none),
    `per_tol` the width that one unit of tolerance gives, `offset` its width at no tolerance, and
    `arm` the pool that it constrains. `stand_in` is as in `Constrained`.
    """

    program: Program
    merged: Merged
    source: Ints
    per_tol: Floats
    offset: Floats
    arm: Ints
    stand_in: Ints

    def at(self, tol: Floats) -> Side:
        """Give the program the widths of these tolerances."""
        width = self.per_tol * np.where(self.source < 0, 0, tol[self.source]) + self.offset
        return replace(self, program=replace(self.program, width=np.maximum(width, 0)))

    def by_unit(self, counts: Floats, n: int) -> Floats:
        """Share the rows' fractional counts among their units, of `n` in the study."""
        shares, copies = np.zeros(n), self.merged.copies
        shares[self.merged.units] = np.repeat(counts / copies, copies)
        return shares


@dataclass(frozen=True)
class Weighing:
    """How sampling weights enter the programs. `weighting` says why.

    Each unit counts for its weight over its arm's entry of `means`. With no `band`, the pools are
    measured by that. With one they are counted, and the chosen units' mean weight is held within
    that share of `means`. `origin` is near the chosen units' means of the basis.
    """

    means: Floats
    origin: Floats
    band: Floats | None


def weight_band(problem: Problem, sd: float, mean: float, n_chosen: float) -> float:
    """Give a mean weight the automatic tolerance, and at least what one swap moves it by."""
    tol = max(problem.method.automatic_tolerance(), 1 / max(n_chosen, 10))
    return float(np.clip(sd * tol / mean, 1e-12, _WIDEST_BAND))


@dataclass(frozen=True)
class BalanceConstraint:
    """``|sum(signs * counts * rows) - size * total * goal| <= size * total * tolerance``.

    With sampling weights the total is known only to the share `band`. An error in it matters least
    if `origin` is first taken from the dense columns.
    """

    arm: int
    signs: Floats | None
    total: int
    goal: Floats
    origin: Floats | None = None
    band: float = 0.0


@dataclass(frozen=True)
class Tally:
    """``|sum(counts * signs * [row is in level]) - size * required[level]|``, for each level.

    It is at most ``size * width + slack``.
    """

    arm: int
    codes: Ints
    signs: Floats | None
    required: Ints
    width: float = 0
    slack: int = 0

    def columns(self) -> Columns:
        exact, n = Columns.totals(self.arm, self.required), len(self.required)
        return replace(exact, offset=np.full(n, float(self.width)), slack=self.slack)


@dataclass(frozen=True)
class Columns:
    """What a `Program` and its `Side` need to know of some adjacent columns."""

    arm: int
    centre: Floats
    source: Ints
    per_tol: Floats
    offset: Floats
    whole: Mask
    slack: Floats | int = 0

    @classmethod
    def totals(cls, arm: int, required: Ints, band: float = 0, whole: bool = True) -> Columns:
        n, centre = len(required), required.astype(float)
        return cls(arm, centre, np.full(n, -1), np.zeros(n), band * centre, np.full(n, whole))


class Builder:
    """Writes a problem's programs. It sorts each pool once, however often they are reweighed."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.study, self.monitor = problem, problem.study, monitor
        self.weighing: Weighing | None = None
        self._merged: dict[int, Merged] = {}
        self.basis, self.treatment = self.study.basis.matrix, self.study.treatment
        self.kept: Constrained = constrained_columns(problem)
        self.factors = list(self.study.groupings.values())
        self.cells = np.zeros(len(self.basis), dtype=np.int64)
        if self.factors:
            self.cells = Levels.crossed(self.factors, "").codes
        near = [(self.study.fine[name], n) for name, n in self.study.deviations.items()]
        self.tallied = [(factor, 0) for factor in self.factors] + near  # With their deviations.
        self.kinds = self.cells  # Units of different kinds are never merged.
        if near:
            self.kinds = Levels.crossed([factor for factor, _ in self.tallied], "").codes
        if self.study.is_weighted:
            self.kinds = self.study.unit_weights.view(np.int64)
            if self.factors:
                self.kinds = self.cells * len(self.cells) + pd.factorize(self.kinds, sort=True)[0]
        moments = problem.moments
        gap = moments.arm_means[0] - moments.arm_means[-1]
        self.keys = sort_keys(self.basis, moments.sd, gap, problem.plan.seed)

    def sides(self, weighing: Weighing | None = None) -> list[Side]:
        self.weighing, method = weighing, self.problem.method
        if method.solved == "joint":
            return [self._all_pools(method.pools)]
        return self.monitor.map(self._one_pool, method.pools, len(self.basis))

    def _one_pool(self, pool: Pool) -> Side:
        """Choose from one pool, for focal units or for a goal that is fixed."""
        focal, members = self.treatment.members(*pool.focal), self.problem.method.usable(pool)
        usable = members
        for factor in self.factors:
            is_required = np.bincount(factor.codes[focal], minlength=len(factor.labels)) > 0
            usable = usable & is_required[factor.codes]
        # With nothing left, the solver still needs rows to show that nothing can work.
        merged = self._merge(pool, usable if usable.any() else members)
        examples = merged.examples
        cap = np.ones(len(examples), dtype=np.int64)
        if pool.reused:
            cap *= self._focal_in_stratum(focal, examples) if pool.focal else len(focal) - 1
        tallies = []
        for factor, deviation in self.tallied:
            frequency = np.bincount(factor.codes[focal], minlength=len(factor.labels))
            width = deviation * self.problem.method.share_of_deviation
            tallies.append(Tally(pool.arm, factor.codes[examples], None, frequency, width))
        comparison = BalanceConstraint(pool.arm, None, pool.per_size, self._goal(pool))
        return self._side(merged, cap, self.cells[examples], [pool], [comparison], tallies)

    def _all_pools(self, pools: list[Pool]) -> Side:
        """Choose from every pool at once. The first one's units are focal."""
        parts = self.monitor.map(
            lambda pool: self._merge(pool, self.treatment.members(pool.arm)), pools, len(self.basis)
        )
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
                comparisons.append(
                    BalanceConstraint(pool.arm, own, pool.per_size, self._goal(pool))
                )
            elif k:
                zero = np.zeros(len(self.kept.columns))
                comparisons.append(BalanceConstraint(pool.arm, contrast, pool.per_size, zero))
            if k:
                for factor, deviation in self.tallied:
                    none, codes = np.zeros(len(factor.labels), np.int64), factor.codes[examples]
                    slack = deviation * pool.per_size
                    tallies.append(Tally(pool.arm, codes, contrast, none, slack=slack))
                    # Two arms that are each near the focal one must also be near each other.
                    for other in range(1, k) if deviation else ():
                        signs = own - (place == other)
                        tallies.append(Tally(pool.arm, codes, signs, none, slack=slack))
        cap, cells = np.ones(len(place), dtype=np.int64), len(pools) * self.cells[examples] + place
        return self._side(merged, cap, cells, pools, comparisons, tallies)

    def _focal_in_stratum(self, focal: Mask, units: Ints) -> Ints | int:
        """Count the focal units that each of `units` could serve, but at least one."""
        strata = self.study.strata
        if strata is None:
            return int(np.count_nonzero(focal))
        frequency = np.bincount(strata.codes[focal], minlength=len(strata.labels))
        return np.maximum(frequency, 1)[strata.codes[units]]

    def _merge(self, pool: Pool, usable: Mask) -> Merged:
        if pool.arm not in self._merged:
            units, lottery = np.flatnonzero(usable), self.problem.lottery
            self._merged[pool.arm] = merge(self.basis, units, self.keys, self.kinds, lottery)
        return self._merged[pool.arm]

    def _goal(self, pool: Pool) -> Floats:
        """Give a pool's goal in the units of the constrained columns."""
        means, kept = self.problem.goal(pool), self.kept
        assert means is not None
        goal = (means[kept.columns] - kept.shift) / kept.unit
        if self.study.is_weighted or not isinstance(pool.goal, tuple):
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
        comparisons: list[BalanceConstraint],
        tallies: list[Tally],
    ) -> Side:
        """Lay out the columns in the order that the module's docstring gives."""
        examples, weighing = merged.examples, self.weighing
        members = [self.treatment.codes[examples] == pool.arm for pool in pools]
        parts = []
        sizes = []
        weight = None
        if weighing is None or weighing.band is not None:
            parts += [Columns.totals(pool.arm, np.array([pool.per_size])) for pool in pools]
            sizes += [own.astype(np.float64) for own in members]
        if weighing is not None:
            weight = (self.study.unit_weights / weighing.means[self.treatment.codes])[examples]
            band = np.zeros(len(weighing.means)) if weighing.band is None else weighing.band
            parts += [
                Columns.totals(p.arm, np.array([p.per_size]), band[p.arm], False) for p in pools
            ]
            sizes += [own * weight for own in members]
            comparisons = [self._weighted(c, weight, band, pools[0]) for c in comparisons]
        is_dense = self.kept.columns < self.basis.n_dense
        parts += [self._balancing(comparison, is_dense) for comparison in comparisons]
        parts += [self._balancing(comparison, ~is_dense) for comparison in comparisons]
        parts += [tally.columns() for tally in tallies]
        rows = Matrix(
            self._dense_rows(examples, sizes, comparisons),
            self._sparse_rows(examples, comparisons, tallies),
        )
        return self._assembled(merged, rows, cap, cells, pools, parts, weight)

    def _assembled(
        self,
        merged: Merged,
        rows: Matrix,
        cap: Ints,
        cells: Ints,
        pools: list[Pool],
        parts: list[Columns],
        weight: Floats | None,
    ) -> Side:
        def joined(field: str) -> Any:
            return np.concatenate([getattr(part, field) for part in parts])

        if (anchor := self.problem.anchor) is not None:
            weight = (1.0 if weight is None else weight) / anchor[merged.examples]
        slack = np.concatenate([np.full(len(part.centre), part.slack, float) for part in parts])
        program = Program(
            rows=rows,
            copies=merged.copies,
            cap=cap,
            centre=joined("centre"),
            width=joined("offset"),
            whole=joined("whole"),
            counting=(joined("source") < 0) & (joined("offset") == 0) & (slack == 0),
            cells=pd.factorize(cells, sort=True)[0].astype(np.int64) if cells.any() else cells,
            per_size=sum(pool.per_size for pool in pools),
            weight=weight,
            slack=slack,
        )
        arm = np.concatenate([np.full(len(part.centre), part.arm) for part in parts])
        side = Side(
            program,
            merged,
            joined("source"),
            joined("per_tol"),
            joined("offset"),
            arm,
            self.kept.stand_in,
        )
        return side.at(self.problem.tol)

    def _weighted(
        self, comparison: BalanceConstraint, weight: Floats, band: Floats, first: Pool
    ) -> BalanceConstraint:
        assert self.weighing is not None
        origin, slip = comparison.goal, band[comparison.arm]
        if first.goal is None:  # Two pools are compared, and the total of each may slip.
            origin = (self.weighing.origin[self.kept.columns] - self.kept.shift) / self.kept.unit
            slip += band[first.arm]
        signs = weight if comparison.signs is None else weight * comparison.signs
        return replace(comparison, signs=signs, origin=origin, band=slip)

    def _balancing(self, comparison: BalanceConstraint, chosen: Mask) -> Columns:
        kept, total = self.kept, comparison.total
        source, whole = kept.columns[chosen], kept.whole[chosen]
        per_tol = total * (self.problem.scale[source] / kept.unit[chosen])
        centre, offset = total * comparison.goal[chosen], np.zeros(len(source))
        if comparison.origin is not None:
            is_dense = source < self.basis.n_dense
            centre, whole = np.where(is_dense, 0, centre), np.zeros_like(whole)
            per_tol *= 1 - comparison.band
            offset = (
                -total * comparison.band * np.where(is_dense, 0, np.abs(comparison.origin[chosen]))
            )
        return Columns(comparison.arm, centre, source, per_tol, offset, whole)

    def _dense_rows(
        self, examples: Ints, sizes: list[Floats], comparisons: list[BalanceConstraint]
    ) -> Floats:
        kept, head = self.kept, Matrix(self.basis.dense)
        k = int((kept.columns < self.basis.n_dense).sum())
        dense = np.empty((len(examples), len(sizes) + k * len(comparisons)))

        def fill(rows: slice) -> None:
            values = head.take(examples[rows]).dense
            if k < self.basis.n_dense:
                values = values[:, kept.columns[:k]]
            values -= kept.shift[:k]
            values /= kept.unit[:k]
            parts = [size[rows, None] for size in sizes]
            for each in comparisons:
                own = values if each.origin is None else values - each.origin[:k]
                parts.append(own if each.signs is None else own * each.signs[rows, None])
            np.concatenate(parts, axis=1, out=dense[rows])

        each_block(fill, *dense.shape)
        return dense

    def _sparse_rows(
        self, examples: Ints, comparisons: list[BalanceConstraint], tallies: list[Tally]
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
