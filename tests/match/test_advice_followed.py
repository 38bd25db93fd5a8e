"""Advice works when it is followed, with the very figures that it quotes."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from pymfb import DataError, InfeasibleError, OptionError, match, mfb, pool
from pymfb._base.errors import at_least, at_most

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")


def study(seed=0, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=list("abcy"))
    return data.assign(t=1 * (rng.random(n) < 0.3), half=np.arange(n) % 2)


def refusal(kind, call, *arguments, **options):
    with pytest.raises(kind) as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("limit", [730.4567, 0.1 + 0.2, 0.3, 1234567.8, 2.99999999e-7, 365, 0])
def test_a_quoted_limit_is_on_the_safe_side_and_near(limit):
    assert limit * (1 - 1e-5) <= float(at_most(limit)) <= limit <= float(at_least(limit))
    assert float(at_least(limit)) <= limit * 1.01


@pytest.mark.parametrize("seed", range(3))
def test_the_latest_time_holds_in_every_arm_subgroup_and_imputation(seed):
    formula, copies = "Surv(days, died) ~ t | a", [study(seed), study(seed + 10)]
    copies = [data.assign(days=1000 * data.y, died=data.b < 0.5) for data in copies]
    said = refusal(OptionError, mfb, formula, copies[0], by="half", horizon=2000)
    mfb(formula, copies[0], by="half", horizon=float(re.search(r"at most (.*)\.$", said)[1]))
    result = pool([mfb(formula, data, by="half", horizon=500) for data in copies])
    latest = float(re.search(r"at most (.*)\.$", refusal(OptionError, result.survival, 2000))[1])
    assert result.survival(latest)["estimate"].notna().all()
    refusal(OptionError, result.survival, latest + 0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"ratio": 1, "replace": False}])
def test_the_smallest_tolerance_has_a_match(seed, options):
    data = study(seed).eval("a = a + 0.6 * t").eval("b = b + 0.2 * t")
    options = {"estimand": "ATT", **options}
    said = refusal(InfeasibleError, match, "~ t | a + b + c", data, tol=0.01, **options)
    tol = float(re.search(r"could work is ([\d.]+)", said)[1])
    assert match("~ t | a + b + c", data, tol=tol, **options).objective >= 1
    refusal(InfeasibleError, match, "~ t | a + b + c", data, tol=0.85 * tol, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("caliper", [1e-4, {"a": 1e-5, "b": 2e-5}])
def test_the_smallest_caliper_serves_both_arms(seed, caliper):
    data, options = study(seed, 80), {"estimand": "ATE", "ratio": 1, "replace": True, "tol": 0.5}
    said = refusal(InfeasibleError, match, "~ t | a + b", data, caliper=caliper, **options)
    wider = ast.literal_eval(re.search(r"caliper=(\{.*\}|[\d.]*\d)", said)[1])
    assert match("~ t | a + b", data, caliper=wider, **options).objective == 1


@pytest.mark.parametrize("codes", [(1, 2), (0, 100), (-1, 0), (-1, 1), (0.1, 0.1 + 0.2)])
def test_two_codes_are_each_offered_as_the_event(codes):
    data = study().assign(event=lambda data: data.y < 0.3)
    data["my code"] = np.where(data.event, codes[1], codes[0])
    said = refusal(DataError, mfb("`my code` ~ t | a", data).risk_ratio)
    offered = re.findall(r"I\(.*?\)", said)
    for advised, meant in zip(offered, ["event", "I(y >= 0.3)"], strict=True):
        found, wanted = (mfb(f"{y} ~ t | a", data).risk_ratio() for y in (advised, meant))
        assert found.to_numpy() == pytest.approx(wanted.to_numpy())


@pytest.mark.parametrize("outcome", ["y", "I(y - 5)", "I(y - 0.5)", "np.ceil(3 * y**0.2)"])
def test_an_advised_cut_off_leaves_events_and_non_events(outcome):
    data = study(n=2000)
    said = refusal(DataError, mfb(f"{outcome} ~ t | a", data).odds_ratio)
    result = mfb(re.search(r"such as (I\(.*\))", said)[1] + " ~ t | a", data)
    assert result.potential_outcomes()["estimate"].between(0.05, 0.95).all()


def test_the_overlap_weights_of_several_arms_are_credited():
    data = study().assign(arm=np.arange(200) % 3)
    three = mfb("y ~ arm | a", data, control=0, estimand="ATO").methods_text()
    assert "Li and Li 2019)" in three
    assert "Li, F. and Li, F. (2019)" in three
    assert "multinomial logit" in three
    assert not re.search("2019|multinomial", mfb("y ~ t | a", data, estimand="ATO").methods_text())


def test_a_benchmark_is_said_to_be_no_guarantee():
    result = mfb("y ~ t | a + b", study())
    assert "guarantee" in result.robustness("a").summary().as_text()
    assert "guarantee" not in result.robustness().summary().as_text()
