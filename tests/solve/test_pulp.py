"""The route through PuLP, on whichever version is installed."""

import itertools
import warnings
from types import SimpleNamespace

import highspy
import pulp
import pytest

from pymfb import InfeasibleError, SolverError, datasets, match, mfb
from pymfb._solve.outside import general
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


def test_cbc_that_is_not_installed_has_a_remedy(small, monkeypatch):
    monkeypatch.setattr(pulp.COIN_CMD, "available", lambda _: False)
    with pytest.raises(SolverError, match=r"pip install 'pulp\[cbc\]'"):
        mfb(FORMULA, small, solver="cbc")


def cbc(**settings):
    return pulp.COIN_CMD(msg=False, **settings)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cbc(options=["ratio 0.05"]),
        lambda: cbc(options=["allow 5"]),
        lambda: cbc(maxNodes=0),
        lambda: pulp.HiGHS(msg=False, mip_max_improving_sols=2),
        lambda: pulp.HiGHS(msg=False, mip_max_nodes=1),
        lambda: pulp.HiGHS(msg=False, mip_abs_gap=9.0),
    ],
    ids=["ratio", "allow", "nodes", "solutions", "highs-nodes", "highs-gap"],
)
def test_a_search_cut_short_gives_its_match_and_a_true_bound(make):
    data, formula = datasets.simulate(300), "~ treat | poly(x1, 2) + poly(x2, 2) + x3"
    options = {"method": "profile", "estimand": "ATT", "tol": 0.03}
    design = check(match(formula, data, solver=make(), **options))
    assert design.objective <= match(formula, data, **options).objective <= design.bound


def test_cbcs_infeasible_is_no_proof_once_its_time_is_up(small, monkeypatch):
    build = general._model

    def impossible(*arguments):
        """Make CBC say what it says when time runs out in its preprocessing."""
        problem, size, variables = build(*arguments)
        problem += pulp.lpSum(variables[0]) <= -1
        return problem, size, variables

    monkeypatch.setattr(general, "_model", impossible)
    options = {"estimand": "ATT", "ratio": 2, "tol": 0.1}
    with pytest.raises(InfeasibleError):
        match("~ treat | x1", small, solver=cbc(timeLimit=3600), **options)
    clock = SimpleNamespace(monotonic=itertools.count(step=3600).__next__)
    monkeypatch.setattr(general, "time", clock)
    with pytest.raises(SolverError, match="not ruled out"):
        match("~ treat | x1", small, solver=cbc(timeLimit=3600), **options)


@pytest.mark.parametrize("solver", ["highs", "cbc"])
@pytest.mark.parametrize("unit", [1e-12, 1e16])
def test_units_do_not_change_what_a_solver_proves(small, solver, unit):
    formula, options = "~ treat | x1 + x2", {"method": "cardinality", "tol": 0.1}
    design = match(formula, small.assign(x1=small["x1"] * unit), solver=solver, **options)
    assert design.objective == design.bound == match(formula, small, **options).objective


def test_the_users_callback_is_called_for_its_own_events_alone(small):
    heard, kind = set(), highspy.cb.HighsCallbackType.kCallbackMipImprovingSolution
    callback = (lambda kind, *rest: heard.add((int(kind), rest[-1])), "mine")
    solver = pulp.HiGHS(msg=False, callbackTuple=callback, callbacksToActivate=[kind])
    mfb(FORMULA, small, tol=0.1, solver=solver)
    assert (heard, solver.callbackTuple) == ({(int(kind), "mine")}, callback)


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_a_solve_needs_no_change_to_the_warning_filters(small, solver, monkeypatch):
    solve, seen = pulp.LpProblem.solve, []

    def watched(*arguments):
        seen.append(list(warnings.filters))
        return solve(*arguments)

    monkeypatch.setattr(pulp.LpProblem, "solve", watched)
    mfb(FORMULA, small, tol=0.1, solver=solver)
    assert seen == [warnings.filters]
