"""Any two options work together and show in the summary, or the docs say why they cannot."""

import re
from itertools import combinations, product

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB

from pymfb import OptionError, datasets, mfb
from pymfb._base import keywords as _keywords
from tests.studies import ROOT

# Each option as the docs spell it: its keywords, and what the summary then says.
OPTIONS = {
    'method="cardinality"': ({"method": "cardinality"}, "Cardinality matching"),
    'method="profile"': ({"method": "profile"}, "Profile matching"),
    "estimand": ({"estimand": "ATC"}, "ATC, the average effect on the controls"),
    'estimand="ATO"': ({"estimand": "ATO"}, "ATO, the average effect in the overlap population"),
    "tol": ({"tol": 0.15}, "Tolerance 0.15 "),
    'tol="soft"': ({"tol": "soft"}, r"\(soft\)"),
    'tol="tune"': ({"tol": "tune"}, "tuned by the bootstrap"),
    "scale": ({"scale": "pooled"}, "pooled SDs"),
    "ratio=2": ({"ratio": 2}, "M = 2, as requested|at 1:2"),
    'ratio="efficient"': (
        {"ratio": "efficient"},
        "(chosen for|Weights of) least variance|weighted for overlap",
    ),
    'ratio="entropy"': ({"ratio": "entropy"}, "greatest entropy"),
    "replace=False": ({"replace": False}, "without replacement|Cardinality|Profile"),
    "fine": ({"fine": "f"}, "Fine balance f"),
    "fine=near": ({"fine": {"f": 2}}, r"f \(counts within 2\)"),
    "exact": ({"exact": "e"}, "Exact strata e"),
    "distance": ({"distance": "rank"}, "least total rank-based"),
    "caliper": ({"caliper": {"x3": 2.5}}, "Calipers 2.5 in x3"),
    "target": ({"target": "sample"}, "Target the whole sample|(Profile|for balance) .* ATE"),
    "target=rows": ({"target": "rows", "target_weights": "w"}, "Target outside means"),
    "treated": ({"treated": "b"}, r"t = b \(control: a\)|t = b, c"),
    "control": ({"control": "a"}, r"t = b, c \(control: a\)"),
    "sampling_weights": ({"sampling_weights": "w"}, "Sampling weights w"),
    "by": ({"by": "half"}, "by half: 2 matched separately"),
    "missing": ({"missing": "indicator"}, "balanced the missingness"),
    "engine": ({"engine": "patsy"}, "patsy's transforms"),
    "solver": ({"solver": "highs"}, "the solver highs"),
    "time_limit": ({"time_limit": 0.5}, "a time limit of (0.5|60) s"),
    "seed": ({"seed": 3}, "seed 3"),
    "progress": ({"progress": False}, ""),
    "learned()": ({"learner": Ridge()}, "Learned scores .* Ridge"),
    "repeats": ({"repeats": 2}, "2 splits into 5 folds"),
    "propensity_learner": ({"propensity_learner": GaussianNB()}, "score by GaussianNB"),
    "flexible()": ({"flexible": True}, "spline terms"),
    "adjust": ({"adjust": True}, "regression-adjusted"),
    "cov_type": ({"cov_type": "HC1"}, "Standard error HC1"),
    "groups": ({"cov_type": "cluster", "groups": "school"}, "clustered by school"),
    "cov_kwds": ({"cov_type": "cluster", "cov_kwds": {"groups": "school"}}, "clustered by school"),
    "conditional": ({"conditional": True}, "in these very units|conditional one does not hold"),
    "horizon": ({"horizon": 0.8}, "mean survival time up to 0.8"),
    "censoring": ({"censoring": "x3"}, "may depend on x3"),
}


def refusals():
    """Read the docs' table. A name without a value stands for all of that option's values."""
    text = (ROOT / "docs" / "extensions.md").read_text("utf-8").split("## What is refused")[1]
    for firsts, others, reason in re.findall(r"^\| (`.*?) \| (.*?) \| (.*) \|$", text, re.M):
        assert len(reason.split()) > 5
        for first, other in product(*(re.findall("`(.*?)`", each) for each in (firsts, others))):
            spelt = [
                [n for n in OPTIONS if name in (n, n.split("=")[0])] for name in (first, other)
            ]
            yield from (frozenset([a, b]) for a in spelt[0] for b in spelt[1])


REFUSED = set(refusals())
PAIRS = [(a, b) for a, b in combinations(OPTIONS, 2) if not OPTIONS[a][0].keys() & OPTIONS[b][0]]


def fit(options):
    rng, rows = np.random.default_rng(0), np.arange(180)
    data = datasets.simulate(180).assign(w=1 + rng.random(180), school=rows % 45, half=rows % 2)
    data = data.assign(f=rows // 2 % 2, e=rows // 4 % 2)
    data["t"] = np.array(["a", "b", "c"])[rows // 8 % 3 if "control" in options else rows // 8 % 2]
    if options.get("estimand") == "ATC" and "control" not in options:  # It needs a larger pool.
        data["t"] = np.where(rows // 8 % 4, "b", "a")
    if "time_limit" in options and options.keys() & {"caliper", "solver"}:
        options = options | {"time_limit": 60}  # These find nothing if a busy machine runs out.
    if "missing" in options:
        data["x1"] = data["x1"].mask(rows % 5 == 0)
    if options.get("target") == "rows":
        options = options | {"target": data[::3]}
    elif "target" in options and not isinstance(options.get("ratio"), str):
        options = {"method": "cardinality"} | options
    if options.keys() & {"distance", "caliper"} and "method" not in options:
        options = {"ratio": 1} | options
    if options.get("replace") is False and options.keys().isdisjoint({"method", "control"}):
        data["t"] = np.where(rows // 8 % 4 == 0, *("ab" if "estimand" in options else "ba"))
        options = {"estimand": "ATT"} | options
    if options.keys() & {"learner", "repeats", "propensity_learner"}:
        options = {"learner": Ridge(), "repeats": 2} | options
    terms = "x1" + " + learned(x2)" * ("learner" in options)
    terms += " + flexible(x2)" * options.pop("flexible", False)
    usual = {"treated": "b"} if "control" not in options else {}
    outcome = "Surv(exp(y / 4), x2 < 1)" if options.keys() & {"horizon", "censoring"} else "y"
    return mfb(f"{outcome} ~ t | {terms}", data, **usual | options)


def test_every_option_is_tried():
    tried = {name for options, _ in OPTIONS.values() for name in options}
    assert tried - {"flexible"} == set(_keywords.OPTIONS)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_works_or_is_refused_by_name(first, second):
    options = OPTIONS[first][0] | OPTIONS[second][0]
    if frozenset([first, second]) in REFUSED:
        with pytest.raises(OptionError, match="|".join([*options, "learned"])):
            fit(options)
        return
    res = fit(options)
    summary = " ".join(str(res.summary()).split())
    assert (res.bse > 0).all()
    for name in (first, second):
        assert re.search(OPTIONS[name][1], summary), summary
