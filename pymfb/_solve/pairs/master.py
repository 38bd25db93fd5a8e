"""The linear program over the pairs generated so far. This package's docstring derives it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymfb._base.errors import SolverError
from pymfb._base.matrix import Floats, Ints, Mask, indicators
from pymfb._solve.highs import new_solver
from pymfb._solve.pairs.neighbours import Edges, check_time
from pymfb._solve.pairs.pairwise import Pairwise

_PRIMAL, _DUAL = 4, 1  # HiGHS's names for its simplex methods
_NO_SLACK = 1e-6  # Less in the slack columns is the simplex method's error, and no broken limit.


@dataclass(frozen=True)
class Optimum:
    """A solution. Units are numbered with the focal ones first.

    `prices` are those of the program's columns. `duals` are those of the units' degrees, and NaN
    for a unit that has no pair yet. `is_strained` says that some constraint was broken at a cost.
    """

    value: float
    flows: Floats
    counts: Floats
    prices: Floats
    duals: Floats
    is_strained: bool


class Master:
    """Minimise ``distance @ flows``, with ``rows.T @ counts`` within limits.

    Each unit's flows sum to its count times its `degree`. A limit may be broken at a high cost, so
    that there are prices even while the pairs at hand cannot meet it.
    """

    def __init__(self, problem: Pairwise) -> None:
        self.rows, self.degree, self.cap = problem.rows, problem.degrees, problem.cap
        self.unit, self.n_focal = problem.program.magnitude, problem.n_focal
        self.monitor = problem.space.monitor
        self.edges = Edges.joined([])
        self._solver, k = new_solver(self.monitor), len(self.unit)
        self._row_of, self._column_of = np.full((2, len(self.cap)), -1)
        self._edge_columns = np.zeros(0, dtype=np.int64)
        self._add_rows(k)
        both_ways = sparse.hstack([sparse.eye_array(k), -sparse.eye_array(k)])
        self._slacks = self._add_columns(np.zeros(2 * k), np.full(2 * k, np.inf), both_ways)
        self._penalty = 0.0
        self.add_units(np.arange(self.n_focal))

    def set_limits(self, low: Floats, high: Floats) -> None:
        for k, limits in enumerate(zip(low / self.unit, high / self.unit, strict=True)):
            self._solver.changeRowBounds(k, *limits)

    def set_penalty(self, penalty: float) -> None:
        self._penalty, n = penalty, len(self._slacks)
        self._solver.changeColsCost(n, self._slacks, np.full(n, penalty))

    def fix_counts(self, counts: Ints | None, moved: Mask | None = None) -> None:
        """Hold the counts at given values, or free them. Units that `moved` may lack pairs."""
        if counts is not None and moved is not None:
            units = np.flatnonzero(moved)
            self.add_units(units)
            self._loosen(units)
        present = np.flatnonzero(self._row_of >= 0)
        low, high = (0 * self.cap, self.cap) if counts is None else (counts, counts)
        columns = self._column_of[present]
        self._solver.changeColsBounds(
            len(present), columns, 1.0 * low[present], 1.0 * high[present]
        )

    def add_units(self, units: Ints) -> None:
        new = np.unique(units[self._row_of[units] < 0])
        first, k = self._solver.getNumRow(), len(self.unit)
        self._row_of[new] = first + np.arange(len(new))
        self._add_rows(len(new))
        values = sparse.diags_array(1 / self.unit) @ self.rows.take(new).to_sparse().T
        between = sparse.csr_array((first - k, len(new)))
        matrix = sparse.vstack([values, between, sparse.diags_array(-1.0 * self.degree[new])])
        self._column_of[new] = self._add_columns(np.zeros(len(new)), self.cap[new], matrix)

    def add_edges(self, edges: Edges) -> int:
        """Add those that are new, and count them."""
        edges = edges.without(self.edges)
        self.add_units(self.n_focal + edges.pool)
        ends, n_rows = (edges.focal, self.n_focal + edges.pool), self._solver.getNumRow()
        matrix = sum(indicators(self._row_of[end], n_rows).T for end in ends)
        columns = self._add_columns(edges.distance, np.ones(len(edges.distance)), matrix)
        self._edge_columns = np.append(self._edge_columns, columns)
        self.edges = Edges.joined([self.edges, edges])
        return len(columns)

    def solve(self, after_new_edges: bool = False) -> Optimum:
        """Go on from the last basis, which new columns leave feasible and new limits optimal."""
        solver = self._solver
        if not self._run(_PRIMAL if after_new_edges else _DUAL):
            solver.clearSolver()
            if not self._run(_DUAL):
                raise SolverError("HiGHS could not choose the pairs. Try a slightly different tol.")
        solution, present = solver.getSolution(), self._row_of >= 0
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return Optimum(
            value=solver.getInfo().objective_function_value,
            flows=x[self._edge_columns],
            counts=np.where(present, x[self._column_of], 0),
            prices=duals[: len(self.unit)] / self.unit,
            duals=np.where(present, duals[self._row_of], np.nan),
            is_strained=bool(x[self._slacks].sum() > _NO_SLACK),
        )

    def _run(self, strategy: int) -> bool:
        """Say if the simplex method ends at an optimum. HiGHS's clock runs on from call to call."""
        solver = self._solver
        check_time(self.monitor)
        solver.setOptionValue("simplex_strategy", strategy)
        solver.setOptionValue("time_limit", solver.getRunTime() + self.monitor.seconds_left)
        self.monitor.wait_for(solver.run)
        return bool(solver.getModelStatus().name == "kOptimal")

    def _loosen(self, units: Ints) -> None:
        rows, signs = np.repeat(self._row_of[units], 2), np.tile([1.0, -1.0], len(units))
        matrix = indicators(rows, self._solver.getNumRow(), signs).T
        costs, caps = np.full(len(rows), self._penalty), np.full(len(rows), np.inf)
        self._slacks = np.append(self._slacks, self._add_columns(costs, caps, matrix))

    def _add_rows(self, n: int) -> None:
        none = np.zeros(0, dtype=np.int32)
        self._solver.addRows(n, np.zeros(n), np.zeros(n), 0, np.zeros(n, np.int32), none, none)

    def _add_columns(self, cost: Floats, cap: Floats | Ints, matrix: sparse.sparray) -> Ints:
        n = len(cost)
        first = self._solver.getNumCol()
        by_column = sparse.csc_array(matrix)
        entries = by_column.nnz, by_column.indptr[:-1], by_column.indices, by_column.data
        self._solver.addCols(n, cost, np.zeros(n), 1.0 * cap, *entries)
        return first + np.arange(n)
