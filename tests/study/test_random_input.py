"""Random studies that make sense always get a match. Any others get one or a PymfbError."""

import numpy as np
import pandas as pd
import pytest

from pymfb import PymfbError, load, mfb
from tests import slow
from tests.checks import check

COLUMNS = [
    lambda r, n: r.normal(size=n),
    lambda r, n: r.normal(size=n),
    lambda r, n: r.normal(size=n) * 10.0 ** r.integers(-9, 12),
    lambda r, n: r.lognormal(size=n).astype("float32"),
    lambda r, n: r.integers(0, 100, n).astype("int8"),
    lambda r, n: pd.array(r.integers(0, 3, n), dtype="Int64"),
    lambda r, n: r.random(n) < 0.2,
    lambda r, n: np.full(n, 0.1),
    lambda r, n: r.choice(["a", "b", "B ", ""], n),
    lambda r, n: pd.Categorical(r.choice(["u", "v"], n), ["w", "v", "u"]),
    lambda r, n: r.choice(["1", "2,5", "."], n),
    lambda r, n: pd.to_datetime(r.integers(0, 9000, n), unit="D"),
    lambda r, n: r.choice([0, 1, np.inf], n, p=[0.5, 0.49, 0.01]),
]
TERMS = ["{a}"] * 8 + ["poly({a}, 2)", "C({a})", "log({a})", "I({a}^2)", "{a}:{b}", "{a}*{b}", "."]
TERMS += ["bs({a}, df=4)", "scale({a})", "I({a} > {b})", "{a}^2", "I({a} / {b})"]
OPTIONS = [
    [{}, {"estimand": "ATT"}, {"method": "cardinality"}, {"method": "profile"}],
    [{}, {"tol": 0.3}, {"tol": 0.3}, {"tol": 1, "scale": "raw"}, {"tol": 0.5, "scale": "treated"}],
    [{}] * 6
    + [{"ratio": 2}, {"replace": False}, {"fine": "b"}, {"exact": "c"}, {"engine": "patsy"}],
    [{}, {"missing": "indicator"}, {"adjust": True}, {"cov_type": "cluster", "groups": "c"}],
]


def random_fit(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    n = pick([3, 8, 20, 30, 30])
    data = pd.DataFrame({name: pick(COLUMNS)(rng, n) for name in "abc"})
    data = data.assign(t=rng.random(n) < 0.45, y=pick(COLUMNS[:8])(rng, n))
    data = data.mask(rng.random(data.shape) < pick([0, 0, 0.04])).set_axis(rng.integers(99, size=n))
    terms = [pick(TERMS).format(a=pick("abc"), b=pick("abc")) for _ in range(pick([1, 2]))]
    options = {name: value for choices in OPTIONS for name, value in pick(choices).items()}
    try:
        return mfb(f"y ~ t | {' + '.join(terms)}", data, **options)
    except PymfbError:
        return None


def sensible_fit(seed):
    """Draw untidy columns of every kind, but only terms and options that suit them."""
    rng, n = np.random.default_rng(seed), 120

    def pick(choices):
        return choices[rng.integers(len(choices))]

    numbers, factors = COLUMNS[:5], [*COLUMNS[5:7], *COLUMNS[8:10]]
    kinds = {"a": numbers, "b": numbers, "c": factors, "d": [*COLUMNS[:10], COLUMNS[11]]}
    data = pd.DataFrame({name: pick(kind)(rng, n) for name, kind in kinds.items()})
    # Gaps come in runs of five rows, and so in both arms.
    data = data.mask(np.repeat(rng.random((n // 5, 4)) < pick([0, 0.04]), 5, axis=0))
    data = data.assign(t=np.arange(n) % 5 < 2, y=pick(COLUMNS[:7])(rng, n), g=np.arange(n) % 40)
    terms = ["a", "poly(a, 2)", "I(a^2)", "a*b", "bs(b, df=4)", "scale(b)", "I(a > b)", "C(c)", "d"]
    options = pick(OPTIONS[0]) | pick([{"tol": 0.3}, {"tol": "soft"}]) | pick(OPTIONS[3][:3])
    options |= pick([{}, {"cov_type": "cluster", "groups": "g"}])
    data.index = rng.integers(99, size=n)
    return mfb(f"y ~ t | {pick(terms)} + {pick(terms)}", data, **options)


def check_fit(res, folder):
    check(res.design)
    assert np.isfinite(res.params).all()
    res.save(folder / "r")
    for report in ("summary", "balance_summary"):
        text = str(getattr(res, report)())
        assert text == str(getattr(load(folder / "r"), report)())
        assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("seed", slow.first(40, range(80)))
def test_a_sensible_study_is_never_refused(seed, tmp_path):
    check_fit(sensible_fit(seed), tmp_path)


@pytest.mark.parametrize(("n", "least"), [(64, 20), slow.case(128, 40), slow.case(400, 125)])
def test_any_other_gets_a_match_or_a_clear_error(n, least, tmp_path):
    fits = [res for seed in range(n) if (res := random_fit(seed)) is not None]
    assert len(fits) >= least  # The rest have text for numbers, an arm of one unit, and the like.
    for res in fits:
        check_fit(res, tmp_path)
