"""Programs for exact strata under sampling weights.

In each stratum the matches' weights are rescaled to the total of their focal units. An arm's mean
is then a sum of ratios, one for each stratum, which is not linear in the counts. These programs
hold its tangent at some guessed counts. They also hold the chosen units of each stratum to the mean
weight that they have in the guess, for the reason that `weighting` gives.

Swaps mend what error the tangent leaves. The verifier checks each arm's weighted share of each
stratum, and the balance of the rescaled weights. ``bound`` holds for these programs, and not for
every match that ``with_counts()`` would accept.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Floats, Ints, Matrix, indicators
from pymfb._base.monitor import Monitor
from pymfb._match.finding.programs import (
    BalanceConstraint,
    Builder,
    Columns,
    Side,
    Tally,
    weight_band,
)
from pymfb._match.methods.base import Pool
from pymfb._match.problem.match import Problem
from pymfb._solve.merging import Merged

_TRACE = 1e-9  # of a count, so that a stratum from which nothing is chosen has means too
_ROUND_OFF = 1e-13  # The solver would magnify a column that holds nothing else.


@dataclass(frozen=True)
class Guess:
    """Counts, and what a count of each unit then weighs, where the average focal unit weighs 1.

    `typical` is the mean `weight` of the counts in the unit's arm and stratum.
    """

    counts: Floats
    weight: Floats
    typical: Floats

    @classmethod
    def at(cls, problem: Problem, counts: Floats | Ints) -> Guess:
        study, shares = problem.study, np.maximum(counts, _TRACE)
        arms, weight = study.treatment.codes, problem.method.rescaled(shares) / shares
        weight *= study.unit_weights
        cells = arms + len(study.treatment.levels) * study.stratum_codes
        for pool in problem.method.pools:
            focal = study.treatment.members(*pool.focal or (pool.arm,))
            chosen = None if problem.method.keeps_every_focal_unit else shares[focal]
            weight[arms == pool.arm] /= np.average(study.unit_weights[focal], weights=chosen)
        typical = np.bincount(cells, shares * weight)[cells] / np.bincount(cells, shares)[cells]
        return cls(shares, weight, typical)


class StrataBuilder(Builder):
    """Writes the programs at a guess. The basis is dense in them, since the tangent fills it in."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self.guess, self.counted = Guess.at(problem, np.ones(len(self.basis))), False

    def sides_at(self, guess: Guess, counted: bool) -> list[Side]:
        """Give the programs in which the pools are `counted`, or else measured by their weight."""
        self.guess, self.counted = guess, counted
        return self.sides()

    def _side(
        self,
        merged: Merged,
        cap: Ints,
        cells: Ints,
        pools: list[Pool],
        comparisons: list[BalanceConstraint],
        tallies: list[Tally],
    ) -> Side:
        examples, guess, kept = merged.examples, self.guess, self.kept
        weight, typical = guess.weight[examples], guess.typical[examples]
        excess = np.where(np.abs(weight - typical) > _ROUND_OFF * typical, weight - typical, 0)
        shares = np.add.reduceat(guess.counts[merged.units], merged.copies.cumsum() - merged.copies)
        codes, n_strata = self.cells[examples], int(self.cells.max()) + 1
        members = {pool.arm: self.treatment.codes[examples] == pool.arm for pool in pools}
        dense, tail, parts, last, bands = [], [], [], [], {}
        for pool in pools:
            own, total = members[pool.arm], np.array([pool.per_size])
            bands[pool.arm] = 0.0
            if self.counted:
                dense.append(1.0 * own)
                parts.append(Columns.totals(pool.arm, total))
                bands[pool.arm] = weight_band(self.problem, weight[own].std(), 1, shares[own].sum())
                tail.append(indicators(codes, n_strata, own * excess))
                last.append(self._held(pool, codes[own], excess[own], shares[own]))
            dense.append(own * weight)
            parts.append(Columns.totals(pool.arm, total, bands[pool.arm], whole=False))

        values = (self.basis.take(examples).to_array()[:, kept.columns] - kept.shift) / kept.unit
        by_arm = {tally.arm: tally for tally in tallies}
        for each in comparisons:
            centred = values - each.goal
            centred[np.abs(centred) < _ROUND_OFF] = 0
            dense.append(centred * _signed(weight, each.signs)[:, None])
            if self.counted and each.arm in by_arm:
                # Weight that a stratum gains is taken away again by rescaling, at its mean.
                mass = indicators(codes, n_strata, members[each.arm] * shares * weight).T
                means = (mass @ centred)[codes] / np.maximum(mass.sum(axis=1), 1e-300)[codes, None]
                dense[-1] -= means * _signed(excess, by_arm[each.arm].signs)[:, None]
            # Where the focal units are chosen too, their total weight is known only to its band.
            room = each.total * (1 - bands[pools[0].arm] * (len(pools) > 1))
            per_tol, zero = room * self.problem.scale[kept.columns] / kept.unit, 0 * kept.unit
            parts.append(Columns(each.arm, zero, kept.columns, per_tol, zero, zero > 0))

        for tally in tallies:
            signs = tally.signs if self.counted else _signed(weight / typical, tally.signs)
            tail.append(indicators(codes, n_strata, signs))
            last.append(replace(tally.columns(), whole=np.full(n_strata, self.counted)))
        rows = Matrix(np.column_stack(dense), sparse.csr_array(sparse.hstack(tail, format="csr")))
        return self._assembled(merged, rows, cap, cells, pools, parts + last, weight)

    def _held(self, pool: Pool, codes: Ints, excess: Floats, shares: Floats) -> Columns:
        """Limit each stratum's weight beyond the typical: to that tolerance, and one unit's."""
        n_strata, tol = int(self.cells.max()) + 1, self.problem.method.automatic_tolerance()
        spread = np.bincount(codes, shares * np.abs(excess), n_strata) / shares.sum()
        one_unit = np.zeros(n_strata)
        np.maximum.at(one_unit, codes, np.abs(excess))
        none = Columns.totals(pool.arm, np.zeros(n_strata, dtype=np.int64), whole=False)
        return replace(none, offset=tol * pool.per_size * spread, slack=one_unit + (one_unit == 0))


def _signed(values: Floats, signs: Floats | None) -> Floats:
    return values if signs is None else values * signs
