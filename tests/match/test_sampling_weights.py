"""Sampling weights, against plain weighted means, a known truth, and R's survey and MatchIt."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from pymfb import DataError, InfeasibleError, OptionError, PymfbWarning, datasets, load, match, mfb
from pymfb._match.problem.verify import fault
from r_bridge import RError, compare_matchit
from tests import slow
from tests.checks import same
from tests.r import need, rscript

FORMULA = "y ~ treat | x1 + x2 + region"
DESIGNS = [
    {},
    {"estimand": "ATT"},
    {"estimand": "ATC", "ratio": 3},
    {"ratio": "efficient", "scale": "pooled"},
    {"estimand": "ATT", "replace": False, "tol": 0.1},
    {"method": "cardinality"},
    {"method": "cardinality", "target": "sample"},
    {"method": "profile"},
    {"method": "profile", "estimand": "ATT", "tol": 0.05, "solver": "highs", "time_limit": 5},
    {"tol": "soft"},
    {"tol": "soft", "method": "cardinality"},
]


@pytest.fixture
def survey(data):
    return data.assign(w=np.exp(np.random.default_rng(0).normal(size=300) / 2 + data["x1"] / 4))


@pytest.mark.parametrize("options", DESIGNS, ids=str)
def test_balance_and_the_estimate_use_the_product(survey, tmp_path, options):
    res = mfb(FORMULA, survey, sampling_weights="w", **options)
    design, treated = res.design, res.design.treatment

    def mean(values, weights):
        return np.average(values, axis=0, weights=weights)

    arms = [design.weights * treated, design.weights * ~treated]
    allowed = (design.tol * design.scale).to_numpy() * (1 + 1e-8)
    if design.target is None:
        assert (np.abs(mean(design.basis, arms[0]) - mean(design.basis, arms[1])) <= allowed).all()
    if design.estimand == "ATE" or design.target is not None:
        for arm in arms:
            assert (
                np.abs(mean(design.basis, arm) - mean(design.basis, survey["w"])) <= allowed
            ).all()
    if design.estimand == "ATT":
        wanted = survey["w"] * (treated + design.counts / (design.ratio or 1))
        assert design.weights.to_numpy() == pytest.approx(wanted)
    assert res.params.iloc[0] == pytest.approx(
        mean(survey["y"], arms[0]) - mean(survey["y"], arms[1])
    )
    res.save(tmp_path / "r")
    copy = load(tmp_path / "r")
    assert copy.design.sampling_weights.equals(survey["w"])
    assert "Sampling weights" in str(copy) == str(res)
    assert "probability weights" in copy.methods_text()


@pytest.mark.parametrize("options", DESIGNS[:8], ids=str)
def test_equal_weights_and_a_common_factor_change_nothing(survey, options):
    equal = mfb(FORMULA, survey, sampling_weights=np.full(300, 7.0), **options)
    assert equal.design.counts.equals(mfb(FORMULA, survey, **options).design.counts)
    one, other = (
        mfb(FORMULA, survey, sampling_weights=k * survey["w"], **options) for k in (1, 1e3)
    )
    assert other.params.iloc[0] == pytest.approx(one.params.iloc[0])
    assert other.bse.iloc[0] == pytest.approx(one.bse.iloc[0])


@pytest.mark.parametrize("options", [DESIGNS[k] for k in (0, 1, 3, 6, 7, 9)], ids=str)
def test_sampling_on_the_outcome_leaves_no_bias(options):
    data = datasets.simulate(30_000, seed=1)
    noise = data.eval("y - x1 - 0.5 * x1**2 + x2 - treat * (2 + 0.5 * x1)")
    chance = np.where((noise > 0) == data["treat"], 0.6, 0.15)
    sample = data.assign(w=1 / chance)[np.random.default_rng(0).random(30_000) < chance]
    truth, formula = data.attrs[options.get("estimand", "ATE")], "y ~ treat | poly(x1, 2) + x2"
    res = mfb(formula, sample, sampling_weights="w", **options)
    assert abs(res.params.iloc[0] - truth) < 3 * res.bse.iloc[0] < 0.15
    assert mfb(formula, sample, **options).params.iloc[0] - truth > 0.8


def test_weights_go_with_the_other_terms_and_checks(survey):
    res = mfb("y ~ treat | .", survey, sampling_weights="w", tol=0.02, conditional=True)
    assert "w" not in res.design.basis
    assert res.sensitivity().model == "marginal"
    assert "w" not in res.check_basis().attrs["searched"]
    assert res.design.shadow_prices()["price"].max() > 0
    learned = mfb(
        "y ~ treat | learned(x1, x2)", survey, sampling_weights="w", learner=LinearRegression()
    )
    assert abs(learned.params.iloc[0] - 2.1) < 3 * learned.bse.iloc[0]
    wide = match("~ treat | C(age)", survey, sampling_weights="w", tol=0.2, estimand="ATT")
    assert wide.balance_table()["std_diff_after"].abs().max() <= 0.2
    with pytest.raises(InfeasibleError, match="x1"):
        match("~ treat | x1", survey.eval("x1 = x1 + 5 * treat"), sampling_weights="w")
    with pytest.raises(OptionError, match="fine= does not work with sampling_weights="):
        match("~ treat | x1", survey, sampling_weights="w", fine="region")
    with pytest.raises(RError, match="sampling_weights="):
        compare_matchit(res)


def test_rows_of_zero_weight_are_left_out_and_counted(survey):
    survey.loc[:9, ["w", "treat", "x1"]] = 0, 9, np.nan
    with pytest.warns(PymfbWarning, match="left out 10 of 300 rows whose sampling weight is zero"):
        res = mfb(FORMULA, survey, sampling_weights="w", missing="raise")
    assert "We left out 10 of 300" in str(res)
    assert res.params.equals(mfb(FORMULA, survey[10:], sampling_weights="w").params)
    same(mfb(FORMULA, survey, sampling_weights=np.sign(survey["w"])), mfb(FORMULA, survey[10:]))


@pytest.mark.parametrize(
    ("value", "words"),
    [(-1, "negative"), (np.inf, "infinite"), (np.nan, "missing"), ("a", "not numbers")],
)
def test_bad_weights_are_named(survey, value, words):
    survey["w"] = survey["w"].astype(object).mask(survey.index == 4, value)
    with pytest.raises(DataError, match=f"weights 'w' are {words}"):
        mfb(FORMULA, survey, sampling_weights="w")
    with pytest.raises(DataError, match="one value for each"):
        mfb(FORMULA, survey, sampling_weights=[1, 2])


API = 'suppressMessages(library(survey)); data(api); d <- apistrat; d$t <- d$awards == "Yes"\n'


@pytest.fixture
def schools():
    need("survey", "MatchIt", "Rglpk")
    return pd.read_csv(io.StringIO(rscript(API + "write.csv(d, row.names = FALSE)")))


def test_rs_survey_package_agrees(schools, tmp_path):
    options = {"sampling_weights": "pw", "estimand": "ATT", "cov_type": "HC0", "adjust": True}
    res = mfb("api00 ~ t | meals + ell", schools, **options)
    res.design.weights.to_csv(tmp_path / "w.csv")
    code = """
        all <- svydesign(~1, weights = ~pw, data = d)
        treated <- svymean(~api00, subset(all, t))
        d$w <- read.csv(args[1])$weights
        both <- svyglm(api00 ~ t, svydesign(~1, weights = ~w, data = d[d$w > 0, ]))
        cat(sprintf("%.12g", c(
            sqrt(cov.wt(d["meals"], d$pw)$cov), coef(svymean(~meals, subset(all, !t))),
            coef(treated), SE(treated) * sqrt(199 / 200), coef(both)[2]
        )))
    """
    theirs = np.array(rscript(API + code, tmp_path / "w.csv").split(), dtype=float)
    treated = res.potential_outcomes().loc["treated"]
    ours = [res.design.scale["meals"], res.balance_table().loc["meals", "mean_control_before"]]
    ours += [treated["estimate"], treated["std_error"], res.design.estimate("api00").params.iloc[0]]
    assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("estimand", ["ATT", slow.case("ATE")])
@pytest.mark.parametrize(
    "column, cut",
    [
        ("enroll", 600),
        slow.case("mobility", 15),
        slow.case("col.grad", 20),
    ],
)
def test_a_profile_match_keeps_as_much_weight_as_matchits(schools, estimand, column, cut):
    schools["t"] = schools[column] > cut
    # MatchIt rescales each arm's weights to a mean of 1, which would move the ATE's target.
    schools["w"] = schools["pw"] / schools.groupby("t")["pw"].transform("mean")
    options = {"method": "profile", "estimand": estimand, "scale": "raw", "tol": 1.0}
    design = match("~ t | meals + ell", schools, sampling_weights="w", **options)
    code = f"""
        d$t <- d${column} > {cut}
        w <- d$pw / ave(d$pw, d$t)
        m <- MatchIt::matchit(t ~ meals + ell, d, method = "cardinality", estimand = "{estimand}",
            ratio = NA, s.weights = w, solver = "glpk", time = 5,
            std.tols = FALSE, tols = {1 + (estimand == "ATE")})
        cat(sprintf("%.9f", sum(w[m$weights > 0])))
    """
    assert 195 > design.weights.sum() >= float(rscript(API + code)) - 1e-6


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("time_limit", [None, 30])
def test_a_small_profile_match_has_the_greatest_weight_of_any_subset(seed, time_limit):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=34), "w": rng.uniform(1, 4, 34)})
    data["t"] = data.index >= 14
    data["x"] += 0.5 * data["t"]
    options = {"method": "profile", "estimand": "ATT", "scale": "raw", "tol": 0.05}
    design = match("~ t | x", data, sampling_weights="w", time_limit=time_limit, **options)
    pool, goal = data[:14], np.average(data["x"][14:], weights=data["w"][14:])
    subsets = (np.arange(1, 2**14)[:, None] >> np.arange(14) & 1) * pool["w"].to_numpy()
    totals = subsets.sum(axis=1)
    best = totals[np.abs(subsets @ pool["x"] / totals - goal) <= 0.05].max()
    assert design.weights[:14].sum() == pytest.approx(best)
    assert design.objective == int(best / pool["w"].mean() + 1e-9) <= design.bound
    assert design.with_counts(design.counts).objective == design.objective
    assert f"that of {design.objective} average units" in str(design)


@pytest.mark.parametrize("ratio", [1, 2, "max"])
def test_a_firm_term_that_cannot_be_met_beside_soft_ones_is_explained(survey, ratio):
    apart = survey.eval("x1 = x1 + 10 * treat")
    with pytest.raises(InfeasibleError, match="Terms in conflict: 'x1'"):
        match("~ treat | x1 + flexible(x2, x3)", apart, ratio=ratio, sampling_weights="w")


def counted(seed):
    """A study with gaps, ties and a factor, whose weights are whole numbers."""
    rng, n = np.random.default_rng(seed), 120
    data = pd.DataFrame({"x": rng.normal(size=n).round(1), "g": rng.choice(list("abc"), n)})
    data["t"], data["w"] = rng.random(n) < 0.4, rng.integers(1, 4, n) ** 2
    data["z"] = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
    return data.assign(y=data["x"] + rng.normal(size=n))


def described(found):
    """The numbers behind `balance_summary`, with z as an extra variable."""
    return found._described("z", None, False)[0]


@pytest.mark.parametrize("scale", ["sample", "pooled", "treated", "control"])
def test_every_sd_has_the_divisor_of_reliability_weights(scale):
    data = counted(0)

    def sd(name):
        rows = data.dropna(subset=name)
        groups = {"sample": [rows], "treated": [rows[rows.t]], "control": [rows[~rows.t]]}
        groups["pooled"] = groups["treated"] + groups["control"]
        return np.mean([np.cov(each[name], aweights=each["w"]) for each in groups[scale]]) ** 0.5

    design = match("~ t | x", data, sampling_weights="w", scale=scale, estimand="ATT", tol=0.1)
    assert design.scale["x"] == pytest.approx(sd("x"))
    table = described(design)
    for name in "xz":
        gap = table.loc[name, "mean_treated_before"] - table.loc[name, "mean_control_before"]
        assert table.loc[name, "std_diff_before"] == pytest.approx(gap / sd(name))


def test_the_verifier_measures_imbalance_in_the_weighted_sd():
    data = counted(0)
    design = match("~ t | x", data, sampling_weights="w", estimand="ATT", tol=0.1)
    means = [np.average(data.x, weights=design.weights * arm) for arm in (data.t, ~data.t)]
    gap = np.ptp(means) / np.cov(data.x, aweights=data.w) ** 0.5
    for factor in (0.9999, 1.0001):
        problem = replace(design._split.first.problem, tol=np.array([factor * gap]))
        assert (fault(replace(design._split.first, problem=problem)) is None) == (factor > 1)


@pytest.mark.parametrize("seed", slow.first(5, range(8)))
def test_whole_weights_are_repeated_rows_and_a_common_factor_is_nothing(seed):
    data, formula, options = counted(seed), "y ~ t | x + g", {"tol": 0.1, **DESIGNS[seed]}
    res = mfb(formula, data, sampling_weights="w", **options)
    repeated = mfb(formula, data.loc[data.index.repeat(data["w"])], **options)
    before = ["mean_treated_before", "mean_control_before", "ks_before"]
    pd.testing.assert_frame_equal(res.balance_table()[before], repeated.balance_table()[before])
    ours, theirs = (described(each)[before][2:] for each in (res, repeated))
    pd.testing.assert_frame_equal(ours, theirs)
    for factor in (1e-9, 0.3, 1e9):
        other = mfb(formula, data, sampling_weights=factor * data["w"], **options)
        assert other.design.counts.equals(res.design.counts)
        pd.testing.assert_frame_equal(other.balance_table(), res.balance_table())
        pd.testing.assert_frame_equal(described(other), described(res))
        assert [*other.params, *other.bse] == pytest.approx([*res.params, *res.bse])
