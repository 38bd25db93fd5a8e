"""Comparisons with the real designmatch and MatchIt."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import r_bridge
from pymfb import datasets, match, mfb
from r_bridge import RError, _compare, _peers, _setup
from r_bridge import __main__ as check
from tests.r import need
from tests.studies import FORMULAS, study

FORMULA = "y ~ treat | x1 + x2 + region"
NEEDS = {"designmatch": ("designmatch",), "MatchIt": ("MatchIt", "Rglpk")}


@pytest.fixture(params=NEEDS)
def package(request):
    need(*NEEDS[request.param])
    return request.param


@pytest.fixture
def compare(package):
    return getattr(r_bridge, f"compare_{package.lower()}")


@pytest.fixture
def small(data):
    return data[:70].sample(frac=1, random_state=0).set_axis([f"r{k % 60}" for k in range(70)])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"method": "cardinality"}),
        ("y ~ treat | x1 + x2", {"method": "cardinality", "fine": "region", "exact": "married"}),
        ("y ~ treat | x1 + x2", {"method": "cardinality", "target": "sample"}),
        (FORMULA, {"method": "profile", "estimand": "ATT"}),
        ("y ~ treat | x1 + x2", {"method": "profile"}),
        ("y ~ treat | x1", {"method": "profile", "estimand": "ATC"}),
        ("y ~ treat | x1", {"method": "profile", "target": {"x1": 0.3}}),
    ],
    ids=["cardinality", "fine", "target", "profile", "profile-ate", "one-covariate", "outside"],
)
def test_r_finds_a_match_of_the_same_size(compare, small, formula, options):
    res = mfb(formula, small, tol=0.1, **options)
    found = compare(res)
    assert found.agrees, found.summary()
    ours, theirs = (column for _, column in found.table.items())
    assert ours["size"] == theirs["size"] == res.design.objective
    assert ours["effect"] == res.params.iloc[0]
    control, treated = small[found.kept.to_numpy()].groupby("treat")["y"].mean()
    assert theirs["effect"] == pytest.approx(treated - control)
    assert max(map(len, found.summary().splitlines())) <= 80


@pytest.mark.parametrize("options", [{}, {"estimand": "ATT", "ratio": 2}])
def test_the_papers_method_is_checked_against_profile_matching(compare, small, options):
    found = compare(mfb("y ~ treat | x1 + x2", small, tol=0.1, **options))
    assert found.agrees, found.summary()
    assert "is at least, as it must be" in found.verdict
    assert "their own matched sample" in found.notes[-1]


def test_a_recorded_case_on_shuffled_rows(compare):
    data = study("germancities").sample(frac=1, random_state=1)
    res = mfb(FORMULAS["germancities"], data, method="cardinality", tol=0.1, scale="pooled")
    assert compare(res).table.loc["size"].tolist() == [20, 20]


def test_no_overlap_is_no_match(package, compare):
    x = np.arange(20.0)[:, None].repeat(2, axis=1)
    problem = _peers.PeerProblem(
        x, np.full(2, 0.1), x[:, 0] > 9, None, np.empty((20, 0), dtype=int)
    )
    answers = (
        _peers.cardinality(package, problem, 1, 9),
        _peers.profile(package, problem, x[:, 0] < 10, 9),
    )
    assert [(a.is_match, a.timed_out) for a in answers] == [(False, False)] * 2

    # Only reusing a control balances these, so no subset does.
    data = pd.DataFrame({"treat": [1, 1, 1, 0, 0], "x": [0.1, 0.2, 0.7, 0, 1]})
    assert (
        "Neither package" in compare(match("~ treat | x", data, estimand="ATT", tol=1e-6)).verdict
    )


def test_the_time_limit_holds_and_is_reported(compare):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 25))).add_prefix("x")
    data["treat"] = rng.random(1500) < 0.3 + 0.2 * np.tanh(data["x0"])
    design = match("~ treat | .", data, method="profile", estimand="ATT", tol=0.01)
    found = compare(design, time_limit=1)
    assert found.timed_out
    assert "timed out" in found.verdict
    assert np.isnan(found.table.iloc[:, -1]["bound"])


def test_r_doing_better_is_said_plainly(compare, small):
    best = match("~ treat | x1", small, method="cardinality", tol=0.3)
    poor = best.with_counts(
        match("~ treat | x1", small, method="cardinality", exact="age", tol=0.3).counts
    )
    assert f"did better: {best.objective} against {poor.objective}" in compare(poor).verdict


def test_matchit_takes_a_ratio(small):
    need(*NEEDS["MatchIt"])
    assert r_bridge.compare_matchit(
        mfb(FORMULA, small, method="cardinality", ratio=2, tol=0.2)
    ).agrees


def test_the_recheck_catches_an_unbalanced_answer(data):
    design = match("~ treat | x1", data, method="profile", estimand="ATT")
    problem = _peers.PeerProblem.of(design)
    pool = ~problem.treated
    assert problem.excess(design.counts.to_numpy() > 0, problem.goal(pool)) is None
    answer = _peers.Answer(pool, False, 0, problem.excess(pool, problem.goal(pool)))
    agrees, verdict = _compare._verdict("R", design, answer, pool.sum())
    assert not agrees
    assert "failed the recheck: a mean is off by" in verdict


@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        ("compare_designmatch", {"method": "cardinality", "ratio": 2}, "only 1:1"),
        ("compare_designmatch", {"replace": False, "estimand": "ATT"}, "without replacement"),
        ("compare_matchit", {"method": "cardinality", "target": {"x1": 0.2}}, "only target"),
    ],
)
def test_what_r_cannot_express_is_refused(function, options, reason):
    with pytest.raises(RError, match=reason):
        getattr(r_bridge, function)(mfb("y ~ treat | x1", datasets.simulate(300), **options))


def test_each_lack_has_its_command(monkeypatch, tmp_path):
    assert "rpy2-rinterface<3.6.6" in _setup.rpy2_command("4.2.2")
    assert "rpy2>=3.6.7" in _setup.rpy2_command("4.5.3")
    monkeypatch.setenv("R_HOME", str(tmp_path))
    with pytest.raises(RError, match="R was not found.*apt-get install"):
        r_bridge.to_r(mfb("y ~ treat | x1", datasets.simulate(50)))


def test_a_missing_package_and_a_broken_rpy2(monkeypatch, tmp_path):
    need()
    with pytest.raises(RError, match=r'install.packages\("nosuchpackage"\)'):
        r_bridge._session.require(["nosuchpackage"])
    report = subprocess.run([sys.executable, "-m", "r_bridge"], capture_output=True, text=True)
    assert (report.returncode, "designmatch" in report.stdout) == (0, True)
    (tmp_path / "rpy2.py").write_text("raise RuntimeError('symbol not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(RError, match="symbol not found.*pip install"):
        r_bridge._session.installed()
    (tmp_path / "rpy2.py").write_text("raise OSError('libstdc++.so.6: version CXXABI not found')")
    with pytest.raises(RError, match="comes from conda.*LD_PRELOAD"):
        r_bridge._session.installed()


@pytest.mark.parametrize("method", ["cardinality", "profile"])
def test_units_do_not_change_rs_answer(compare, small, method):
    data = small.assign(x1=1e12 * small["x1"], x2=1e-9 * (small["x2"] + 1000))
    found = compare(match("~ treat | x1 + x2", data, tol=0.1, method=method))
    size = match("~ treat | x1 + x2", small, tol=0.1, method=method).objective
    assert found.table.loc["size"].tolist() == [size, size], found.summary()


@pytest.mark.parametrize("pairs", [0, 1])
def test_a_failure_of_rs_solver_proves_nothing(small, monkeypatch, pairs):
    design = match("~ treat | x1", small, method="cardinality", tol=9)
    rows = [1, len(small)][: 2 * pairs]
    said = {"rows": rows, "seconds": [0.1], "failure": [""], "said": ["problem infeasible"]}
    monkeypatch.setattr(r_bridge._session, "require", lambda _: {"MatchIt": "4"})
    monkeypatch.setattr(r_bridge._session, "call", lambda *_, **__: said)
    found = r_bridge.compare_matchit(design)
    assert not found.agrees
    assert np.isnan(found.table.loc["bound", "MatchIt"])
    assert ("did better" in found.verdict) == bool(pairs)
    assert ("stopped short" if pairs else "proves nothing") in found.verdict


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cardinality", "distance": "mahalanobis"},
        {"method": "cardinality", "caliper": {"x3": 1}, "exact": "married"},
        {"estimand": "ATT", "ratio": 2, "replace": False, "distance": "rank"},
    ],
)
def test_bmatch_finds_the_same_total_distance(data, options):
    need("designmatch")
    few = pd.concat([data[data.treat == 0][:45], data[data.treat == 1][:10]])
    result = mfb("y ~ treat | x1 + x2", few, tol=0.4, **options)
    comparison = r_bridge.compare_designmatch(result)
    assert comparison.agrees, comparison.verdict
    totals = comparison.table.loc["distance"].tolist()
    assert totals == pytest.approx([result.design.total_distance] * 2)
    assert "Total distance" in comparison.summary()


def test_what_the_peers_cannot_pair_is_refused_by_name(small):
    design = match("~ treat | x1", small, estimand="ATT", ratio=1, distance="rank")
    with pytest.raises(RError, match="uses each unit once"):
        r_bridge.compare_designmatch(design)
    with pytest.raises(RError, match="does not take distance="):
        r_bridge.compare_matchit(design)
    with pytest.raises(RError, match="near-fine"):
        r_bridge.compare_designmatch(match("~ treat | x1", small, fine={"married": 2}))


@pytest.mark.skipif(sys.platform != "linux", reason="The library has other names elsewhere")
def test_a_python_that_r_cannot_load_is_reported(monkeypatch, tmp_path, capsys):
    settings = {"LIBDIR": str(tmp_path), "LDVERSION": "9.9"}
    monkeypatch.setattr(_setup.sysconfig, "get_config_var", settings.get)
    monkeypatch.setattr(check, "installed", lambda: dict.fromkeys(_setup.PACKAGES, "1"))
    monkeypatch.setattr(check, "r_version", lambda: "4.5.3")
    monkeypatch.setattr(check.metadata, "version", lambda _: "1")
    check.main()
    assert "shared library" in capsys.readouterr().out
    (tmp_path / "libpython9.9.so.1.0").touch()
    check.main()
    assert "shared library" not in capsys.readouterr().out
