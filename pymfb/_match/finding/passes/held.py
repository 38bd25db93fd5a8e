"""The blocks of a study that is in memory. Passes over them spare it a second copy of its basis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pymfb._base.errors import InfeasibleError, SolverError
from pymfb._base.monitor import Monitor
from pymfb._match.finding.passes.blocks import SAMPLE_ROWS, Block, add
from pymfb._match.finding.passes.solver import ArmSums, Solver
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.verify import fault
from pymfb._study.study import Study

_BLOCK_CELLS = 1_600_000  # 13 MB of doubles, so that a block's working copies stay small


@dataclass(frozen=True)
class Held:
    study: Study
    monitor: Monitor

    def total(self, stage: str, job: Callable[[Block], Any]) -> Any:
        def of_half(starts: range) -> Any:
            return reduce(add, (job(self._block(start)) for start in starts), None)

        self.monitor.stage = stage
        n = len(self.study.data)
        starts = range(0, n, self._block_rows)
        halves = [starts[: len(starts) // 2], starts[len(starts) // 2 :]]
        return add(*self.monitor.map(of_half, halves, n))

    @property
    def _block_rows(self) -> int:
        return _BLOCK_CELLS // (self.study.basis.matrix.n_columns + 4)

    def _block(self, start: int) -> Block:
        self.monitor.check()
        study, rows = self.study, slice(start, start + self._block_rows)
        arm, basis = study.treatment.codes[rows], study.basis.matrix.dense[rows]
        places = np.arange(start, start + len(arm))
        return Block(arm, study.unit_weights[rows], basis, study.data.index[rows], 0, places)


def match_by_passes(problem: Problem, monitor: Monitor) -> Match | None:
    """Give the optimal match of a large and plain problem, or leave it to the general solver.

    That one can search for longer, widen an automatic tolerance, and explain a refusal.
    """
    if not _suits(problem):
        return None
    study = problem.study
    passes = Held(study, monitor)
    sample = study.basis.matrix.dense[:: 1 + len(study.data) // SAMPLE_ROWS]
    try:
        solver = Solver(passes, problem, ArmSums(passes, sample), sample)
        rule, size, bound = solver.solve()
    except InfeasibleError, SolverError:
        return None
    counts = np.empty(len(study.data), dtype=np.int64)
    passes.total("verifying the match", lambda block: counts.put(block.places, rule(block)))
    match = Match(problem, counts, size, size, bound, [])
    return match if match.status == "optimal" and not fault(match) else None


def _suits(problem: Problem) -> bool:
    study, plan = problem.study, problem.plan
    return (
        study.basis.matrix.is_by_column
        and plan.replace
        and problem.anchor is None
        and plan.solver == "auto"
        and plan.time_limit is None
        and all(pool.focal for pool in problem.method.pools)
        and len(study.treatment.arms) == 2
        and study.basis.matrix.sparse is None
        and not (study.fine or study.strata or study.is_weighted or problem.penalty.any())
    )
