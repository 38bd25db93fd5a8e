"""Each claim of the methods paragraph and the summary, worked out again from the weights."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

from pymfb import compare, datasets, mfb

DESIGNS = [
    {},
    {"estimand": "ATT", "treated": "b", "ratio": 2},
    {"estimand": "ATC", "ratio": "efficient", "scale": "pooled"},
    {"method": "cardinality", "ratio": 2, "treated": "b"},
    {"method": "cardinality", "target": "sample"},
    {"method": "profile"},
    {"method": "profile", "estimand": "ATT", "treated": "b"},
]
EXTRAS = [{"tol": 1 / 30}, {"tol": "soft"}, {"sampling_weights": "w"}, {"fine": {"site": 2}}]
NUMBER = r"(\d[\d,]*(?:\.\d+)?(?:e-\d+)?)"


def study(n_arms):
    rng, n = np.random.default_rng(n_arms), 360
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.exponential(size=n)})
    data = data.assign(site=rng.integers(3, size=n), w=1 + rng.random(n), y=rng.normal(size=n))
    lure = np.outer(data["x"] + (data["site"] == 0), [0, 0.4, -0.4][:n_arms])
    codes = (lure + rng.gumbel(size=lure.shape)).argmax(axis=1)
    return data.assign(arm=np.array(["a", "b", "c"])[codes], school=np.arange(n) // 6)


def figures(pattern, text):
    found = re.search(pattern.replace("#", NUMBER), text)
    assert found, (pattern, text)
    return [float(figure.replace(",", "")) for figure in found.groups() if figure]


@pytest.mark.parametrize(
    ("n_arms", "design", "extra"), list(product((2, 3), DESIGNS, EXTRAS)), ids=str
)
def test_every_claim_holds(n_arms, design, extra):
    if "fine" in extra and design.get("method") == "profile":
        extra = {"adjust": True, "cov_type": "cluster", "groups": "school"}
    data = study(n_arms)
    res = mfb("y ~ arm | x + z", data, control="a", **design, **extra)
    text, summary = res.methods_text(), " ".join(str(res.summary()).split())
    order, weights = [*"bc"[: n_arms - 1], "a"], res.design.weights
    sampled = data["w"] if "sampling_weights" in extra else pd.Series(1.0, data.index)
    each = ", ".join([r"# \w+"] * (n_arms - 1))

    def means(w):
        sums = data[["x", "z"]].mul(w, axis=0).groupby(data["arm"]).sum()
        return sums.div(w.groupby(data["arm"]).sum(), axis=0) / res.design.scale

    by_arm = weights.groupby(data["arm"])
    effective = (by_arm.sum() ** 2 / (weights**2).groupby(data["arm"]).sum())[order]
    assert figures(rf"from {each} and # \w+ units", text) == by_arm.size()[order].tolist()
    assert figures(rf"sample sizes were {each} and #", text) == effective.round().tolist()
    kept = (weights > 0).groupby(data["arm"]).sum()
    assert figures(rf"Units matched {each}, #", summary) == kept[order].tolist()

    after = means(weights)
    gaps = [(m - m.loc["a"]).abs().max(axis=None) for m in (means(sampled), after)]
    assert figures("went from # to #", text) == pytest.approx(gaps, rel=0.05, abs=1e-9)
    limit = figures("within #(?: to #)? (?:sample|pooled) SDs", text)[-1]
    whole = np.average(data[["x", "z"]], 0, sampled) / res.design.scale
    if "balanced between the arms" in text:
        assert np.ptp(after, axis=0).max() <= limit * (1 + 1e-8)
    elif anchor := re.search(r"balanced in each other arm to the (\w) arm's", text):
        assert (after - after.loc[anchor[1]]).abs().max(axis=None) <= limit * (1 + 1e-8)
    else:
        assert re.search("balanced (in each arm to the whole sample's|to the target's)", text)
        assert (after - whole).abs().max(axis=None) <= limit * (1 + 1e-8)

    if "fine" in extra:
        counts = weights.groupby([data["arm"], data["site"]]).sum().unstack()
        assert np.ptp(counts, axis=0).max() <= figures("counts were within #", text)[0] + 1e-9
    if res.design.method == "balance":
        pairs = res.design.pairs()
        served = pairs.groupby(["focal", data["arm"][pairs["match"]].to_numpy()]).size()
        assert set(served) == set(figures("was matched to # of", text))
    if shape := re.search(r"Matching ([\d:]+)(?: \(([a-c:]+)\))? without", text):
        arms = shape[2].split(":") if shape[2] else order
        assert ":".join(map(str, kept[arms] // kept.min())) == shape[1]
    is_largest = "ratio" not in design or design.get("method") == "cardinality"
    if is_largest and not (extra.get("tol") == "soft" and res.design.method == "balance"):
        assert ("the most possible" in text) == (res.design.status == "optimal")
    if "groups" in extra:
        assert figures(r"\(# clusters", summary) == [data["school"][weights > 0].nunique()]
    assert ("regression-adjusted" in text) == ("regression-adjusted" in summary) == res.adjust
    assert ("sampling weights" in text) == ("sampling_weights" in extra)


def test_a_term_without_a_limit_is_not_called_balanced():
    text = mfb("y ~ arm | x + z", study(2), control="a", tol={"z": np.inf}).methods_text()
    assert "The means of x were balanced" in text
    assert "No limit was set on the imbalance of z." in text


def test_one_cluster_is_called_one():
    res = mfb("y ~ arm | x", study(2), control="a", cov_type="cluster", groups=np.zeros(360))
    assert "(1 clusters" in str(res.summary())


def test_the_methods_paragraph_names_terms_in_words():
    formula = "y ~ treat | poly(x1, 2) + I(x2 > 0) + poly(x3, degree=4) + I(x2 * x3)"
    text = mfb(formula, datasets.simulate(600), ratio="efficient").methods_text(
        labels={"x1": "age"}
    )
    assert (
        "The means of a quadratic in age, an indicator that x2 > 0, a polynomial of degree 4 in x3 "
        "and x2 * x3 were" in text
    )
    assert "the number that gave the least variance" in text


def test_a_largest_difference_says_which_columns_it_does_not_count():
    res = mfb("y ~ treat | flexible(x1, x2)", datasets.simulate(300))
    words = "the added splines and products"
    assert f"difference, not counting {words}, went" in res.methods_text()
    assert f"does not count {words}" in compare({"A": res}).as_csv()
    assert "not counting" not in mfb("y ~ treat | x1", datasets.simulate(300)).methods_text()


def test_a_subset_that_the_seed_chose_says_so_wherever_it_is_reported():
    data = datasets.simulate(200)
    for options, is_tied in [
        ({"method": "cardinality"}, True),
        ({"method": "cardinality", "distance": "mahalanobis"}, False),
        ({}, False),
    ]:
        res = mfb("y ~ treat | x1", data, seed=4, **options)
        for text in (res, res.summary().compact(), res.methods_text(), compare({"A": res})):
            assert ("the seed (4) chooses" in " ".join(str(text).split())) == is_tied
