"""The route through PuLP, on whichever version is installed."""

import warnings

import pulp
import pytest

from pymfb import InfeasibleError, SolverError, datasets, match, mfb
from tests.checks import check, same

FORMULA = "y ~ treat | x1 + x2"


@pytest.fixture
def small():
    return datasets.simulate(70, seed=2)


@pytest.mark.parametrize("solver", ["highs", "cbc", "object"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ATT", "ratio": 3},
        {"ratio": "efficient"},
        {"estimand": "ATT", "replace": False},
        {"method": "cardinality"},
        {"method": "profile"},
    ],
    ids=str,
)
def test_each_solver_agrees_with_the_default(small, solver, options):
    solver = pulp.HiGHS(msg=False) if solver == "object" else solver
    options = {"tol": 0.3 if "replace" in options else 0.1} | options
    res = mfb(FORMULA, small, solver=solver, **options)
    assert res.design.status == "optimal"
    same(res, mfb(FORMULA, small, **options), within=0.02)


def test_infeasibility_is_explained(small):
    with pytest.raises(InfeasibleError, match="smallest tolerance"):
        mfb(FORMULA, small.assign(x1=small["x1"] + 9 * small["treat"]), solver="highs")


class StoppedEarly(pulp.HiGHS):
    """HiGHS, made to end with a first poor incumbent and the status of a time-out."""

    def callSolver(self, lp):
        model = lp.solverModel
        size = list(model.getLp().col_cost_)
        size = next(k for k, cost in enumerate(size) if cost)
        model.changeColBounds(size, 2, 2)
        model.run()
        incumbent = model.getSolution()
        model.changeColBounds(size, 0, 99)
        model.setSolution(incumbent)
        model.setOptionValue("time_limit", 0.0)
        model.run()


def test_a_time_out_returns_its_incumbent_and_is_not_optimal(small):
    design = check(match("~ treat | x1 + x2", small, tol=0.1, solver=StoppedEarly(msg=False)))
    assert (design.objective, design.status) == (2, "feasible")
    assert design.bound == match("~ treat | x1 + x2", small, tol=0.1).ratio


def test_a_time_out_with_nothing_is_an_error():
    with pytest.raises(SolverError, match="time_limit"):
        mfb(FORMULA, datasets.simulate(3000), solver="highs", time_limit=1e-4)


def test_a_solver_allowed_a_gap_proves_nothing(small):
    design = match("~ treat | x1 + x2", small, tol=0.1, solver=pulp.HiGHS(msg=False, gapRel=50))
    assert check(design).bound == match("~ treat | x1 + x2", small, tol=0.1).ratio


def test_the_users_solver_is_not_changed(small):
    solver = pulp.HiGHS(msg=False)
    mfb(FORMULA, small, tol=0.1, solver=solver, time_limit=60)
    assert solver.timeLimit is None


def test_a_missing_solver_is_named(small):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        solver = pulp.GLPK_CMD(path="no-such-program")
    with pytest.raises(SolverError, match="cannot find its solver GLPK"):
        mfb(FORMULA, small, solver=solver)
