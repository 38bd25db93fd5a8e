"""Entropy balance and least variance by their duals, against other solvers and known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pymfb
from pymfb import InfeasibleError, datasets, match, mfb
from pymfb._base.monitor import Monitor
from pymfb._match.finding import spreading
from pymfb._match.finding.passes import blocks
from tests.checks import check
from tests.r import need, rscript
from tests.studies import FOLDER

TERMS = "x1 + I(x1^2) + x2 + region"


def raked(x, goal, weights=1.0, tol=0.0):
    """Give the weights of greatest entropy, from SciPy's minimum of the dual."""
    gaps, k = (x - goal) / x.std(axis=0, ddof=1), x.shape[1]
    widths = np.tile(np.zeros(k) + tol, 2)

    def dual(parts):
        scores = gaps @ (parts[:k] - parts[k:]) + np.log(weights)
        slope = special.softmax(scores) @ gaps
        value = special.logsumexp(scores) + widths @ parts
        return value, np.r_[slope, -slope] + widths

    options = {"ftol": 1e-15, "gtol": 1e-10}
    found = optimize.minimize(
        dual, np.zeros(2 * k), jac=True, bounds=[(0, None)] * 2 * k, options=options
    ).x
    return special.softmax(gaps @ (found[:k] - found[k:]) + np.log(weights))


def fractions(design):
    """Give a design's counts before rounding."""
    problem = design._split.first.problem
    aim = spreading.entropy_aims(problem)[0] if problem.plan.ratio == "entropy" else problem.tol
    sides, spreads = spreading._fractions(problem, aim, Monitor())
    n = len(design.counts)
    return sum(side.by_unit(own.counts, n) for side, own in zip(sides, spreads, strict=True))


@pytest.mark.parametrize("weighted", [False, True])
def test_the_atts_weights_are_rs_raking(data, tmp_path, weighted):
    need("survey")
    data = data.assign(w=1 + weighted * (data["age"] / 10))
    data.to_csv(tmp_path / "d.csv", index=False)
    printed = rscript(
        """
        d <- read.csv(args[1]); f <- ~ x1 + I(x1^2) + x2 + region; t <- d$treat == 1
        totals <- colSums(model.matrix(f, d)[t, ] * d$w[t])
        pool <- survey::svydesign(~1, weights = ~w, data = d[!t, ])
        raked <- survey::calibrate(pool, f, totals, calfun = "raking", epsilon = 1e-12)
        cat(sprintf("%.14g", weights(raked)))
        """,
        tmp_path / "d.csv",
    )
    options = {"sampling_weights": "w"} if weighted else {}
    design = match(f"~ treat | {TERMS}", data, estimand="ATT", ratio="entropy", **options)
    ours = (fractions(design) * data["w"])[data["treat"] == 0]
    theirs = np.array(printed.split(), dtype=float)
    assert (ours / ours.sum()).tolist() == pytest.approx(theirs / theirs.sum(), 1e-6)


def test_very_unequal_sampling_weights_are_raked_exactly(data):
    data = data.assign(w=np.exp(1.5 * np.random.default_rng(0).normal(size=len(data))))
    design = match("~ treat | x1 + x2", data, estimand="ATT", ratio="entropy", sampling_weights="w")
    x, w, pool = data[["x1", "x2"]].to_numpy(), data["w"].to_numpy(), data["treat"].to_numpy() == 0
    ours = (fractions(design) * w)[pool]
    wanted = raked(x[pool], np.average(x[~pool], axis=0, weights=w[~pool]), w[pool])
    assert ours / ours.sum() == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("tol", ["auto", 0.02, 0.2])
def test_a_given_tolerance_is_used_and_the_automatic_one_is_not(data, tol):
    design = check(match(f"~ treat | {TERMS}", data, estimand="ATT", ratio="entropy", tol=tol))
    x, treated = design.basis.to_numpy(), design.treatment.to_numpy()
    width = 0 if tol == "auto" else tol * x.std(axis=0, ddof=1) / x[~treated].std(axis=0, ddof=1)
    wanted, found = (
        raked(x[~treated], x[treated].mean(axis=0), tol=width),
        fractions(design)[~treated],
    )
    assert found / found.sum() == pytest.approx(wanted, rel=1e-4)
    assert np.abs(design.counts[~treated] - design.ratio * found).max() < 3


def test_the_ates_matches_are_those_of_the_att_and_the_atc(data):
    ate, att, atc = (
        fractions(match(f"~ treat | {TERMS}", data, ratio="entropy", estimand=name))
        for name in ("ATE", "ATT", "ATC")
    )
    assert ate == pytest.approx(att + atc)


@pytest.mark.parametrize(
    ("kept", "effect", "error"),
    [("True", -901, 394), ("dwincl == 1", 253, 452), ("early_ra == 1", -441, 607)],
)
def test_sant_anna_and_zhaos_figures_for_the_nsw(kept, effect, error):
    path = FOLDER / "panels" / "nsw_cps_wide.csv.gz"
    if not path.exists():
        pytest.skip(f"{path.name} is absent: set PYMFB_STUDIES to the folder that holds panels/")
    data = pd.read_csv(path).query(f"treated != 1 and (experimental == 0 or {kept})")
    formula = (
        "I(re78 - re75) ~ experimental | age + educ + black + married + nodegree + hisp + re74"
    )
    res = mfb(formula, data, estimand="ATT", ratio="entropy")
    assert [*res.params, *res.bse] == pytest.approx([effect, error], abs=error / 10)


def test_a_level_that_no_treated_unit_has_gets_no_count(data):
    data.loc[(data["treat"] == 0) & (data["x3"] > 0.5), "region"] = "east"
    design = check(match(f"~ treat | {TERMS}", data, estimand="ATT", ratio="entropy"))
    assert not design.counts[data["region"] == "east"].any() and not design.cautions
    without = match(
        f"~ treat | {TERMS}", data.query("region != 'east'"), estimand="ATT", ratio="entropy"
    )
    assert fractions(design)[data["region"] != "east"] == pytest.approx(fractions(without), 1e-6)


def test_it_refuses_only_where_least_variance_does():
    rng = np.random.default_rng(0)
    x = np.r_[1.02 + 0.01 * rng.normal(size=40), rng.random(200)]
    data = pd.DataFrame({"x": x, "t": np.arange(240) < 40})
    for ratio in ("efficient", "entropy"):
        design = check(match("~ t | x", data, estimand="ATT", ratio=ratio, tol=0.3))
        assert "unused_option" not in [caution.code for caution in design.cautions]
        with pytest.raises(InfeasibleError):
            match("~ t | x", data, estimand="ATT", ratio=ratio, tol=0.01)


@pytest.mark.parametrize(
    "options",
    [{"fine": "region"}, {"fine": {"region": 2}}, {"exact": "region"}, {"solver": "highs"}],
    ids=str,
)
def test_fine_and_exact_levels_are_raked_too(data, options):
    design = check(match("~ treat | x1 + x2", data, estimand="ATT", ratio="entropy", **options))
    levels = pd.get_dummies(data["region"], dtype=float) if "solver" not in options else None
    x, treated = pd.concat([design.basis, levels], axis=1).to_numpy(), design.treatment.to_numpy()
    wanted = raked(x[~treated], x[treated].mean(axis=0))
    assert np.corrcoef(design.counts[~treated], wanted)[0, 1] > 0.97


def test_the_general_search_keeps_to_the_weights_of_entropy(data, monkeypatch):
    quick = match(f"~ treat | {TERMS}", data, ratio="entropy")
    monkeypatch.setattr(spreading, "rounded", lambda *_: None)
    searched = check(match(f"~ treat | {TERMS}", data, ratio="entropy"))
    efficient = match(f"~ treat | {TERMS}", data, ratio="efficient")
    gaps = [np.linalg.norm(each.weights - quick.weights) for each in (searched, efficient)]
    assert gaps[0] < gaps[1] / 5


def test_soft_balance_has_the_tolerances_of_least_variance(data):
    efficient, entropy = (
        check(match("~ treat | flexible(x1, x2)", data, estimand="ATT", ratio=ratio))
        for ratio in ("efficient", "entropy")
    )
    assert entropy.tol.equals(efficient.tol)
    spread = [special.entr(own.counts / own.counts.sum()).sum() for own in (efficient, entropy)]
    assert spread[1] > spread[0]


@pytest.mark.parametrize(
    "options", [{}, {"tol": 0.1}, {"fine": "region"}, {"sampling_weights": "age"}], ids=str
)
def test_least_variance_by_its_dual_is_the_searchs(data, monkeypatch, options):
    quick = mfb(f"y ~ treat | {TERMS}", data, ratio="efficient", **options)
    monkeypatch.setattr(spreading, "_can_round", lambda _: False)
    searched = mfb(f"y ~ treat | {TERMS}", data, ratio="efficient", **options)
    assert quick.design.ratio == pytest.approx(
        searched.design.ratio, abs="sampling_weights" in options
    )
    assert quick.params.iloc[0] == pytest.approx(
        searched.params.iloc[0], abs=0.03 * quick.bse.iloc[0]
    )


def test_the_ates_error_is_the_infinitesimal_jackknifes_however_the_outcome_bends():
    rng, n = np.random.default_rng(0), 600
    x = rng.normal(size=(n, 1))
    t = rng.logistic(size=n) < 0.8 * x[:, 0]
    y = np.exp(x[:, 0]) + rng.normal(size=n) / 10

    def effect(mass):
        means = []
        for arm in (t, ~t):
            gaps = x[arm, 0] - np.average(x[~arm, 0], weights=mass[~arm])
            price = optimize.brentq(lambda p, a=arm, g=gaps: mass[a] * np.exp(p * g) @ g, -9, 9)
            matches = np.average(y[arm], weights=mass[arm] * np.exp(price * gaps))
            means.append((mass[arm] @ y[arm] + mass[~arm].sum() * matches) / mass.sum())
        return means[0] - means[1]

    scores = [(effect(1 + 1e-4 * unit) - effect(1 - 1e-4 * unit)) / 2e-4 for unit in np.eye(n)]
    res = mfb("y ~ t | x", {"y": y, "t": t, "x": x[:, 0]}, ratio="entropy", cov_type="HC0")
    assert res.bse.iloc[0] == pytest.approx(np.linalg.norm(scores), rel=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"tol": "soft"}, {"sampling_weights": "w", "groups": "g"}], ids=str
)
def test_passes_over_a_dask_frame_find_the_same_match(monkeypatch, options, tmp_path):
    dd, dask = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask")
    monkeypatch.setattr("pymfb._dask.survey.SAMPLE_ROWS", blocks.SAMPLE_ROWS // 100)
    data = datasets.simulate(5000).assign(w=1.0 + np.arange(5000) % 3, g=np.arange(5000) % 70)
    wanted = mfb("y ~ treat | x1 + x2", data, ratio="entropy", **options)
    with dask.config.set(scheduler="synchronous"):
        res = mfb("y ~ treat | x1 + x2", dd.from_pandas(data, 3), ratio="entropy", **options)
        weights = res.design.weights.compute()
    assert np.abs(weights / wanted.design.weights - 1).max() < 0.03
    assert [*res.params, *res.bse] == pytest.approx(
        [*wanted.params, *wanted.bse], abs=0.02 * res.bse.iloc[0]
    )
    res.save(tmp_path / "fit.mfb")
    assert "Hainmueller" in pymfb.load(tmp_path / "fit.mfb").methods_text()


@pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")
@pytest.mark.parametrize("options", [{}, {"target": {"x1": 0.1}}], ids=str)
def test_a_match_that_falls_back_is_reported_as_least_variance(
    data, monkeypatch, options, tmp_path
):
    def fail(*_, **__):
        raise pymfb.SolverError("No room.")

    monkeypatch.setattr(spreading, "_made_whole", fail)
    wanted = mfb("y ~ treat | x1", data, ratio="efficient", **options)
    found = mfb("y ~ treat | x1", data, ratio="entropy", **options)
    found.save(tmp_path / "fit.mfb")
    for res in (found, pymfb.load(tmp_path / "fit.mfb")):
        assert "unused_option" in [caution.code for caution in res.cautions]
        assert [*res.params, *res.bse] == pytest.approx([*wanted.params, *wanted.bse])
        words = " ".join((res.summary().as_text() + res.methods_text()).split())
        assert "Hainmueller" not in words
        assert "entropy" not in words.replace("no room for weights of greatest entropy", "")
