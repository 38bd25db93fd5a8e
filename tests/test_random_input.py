"""Whatever the frame and the formula, the answer is a verified match or a PymfbError."""

import numpy as np
import pandas as pd
import pytest

from pymfb import PymfbError, load, mfb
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


@pytest.mark.parametrize("start", range(0, 400, 50))
def test_random_frames_and_formulas(start, tmp_path):
    fits = [res for seed in range(start, start + 50) if (res := random_fit(seed)) is not None]
    assert len(fits) >= 5
    for res in fits:
        check(res.design)
        assert np.isfinite(res.params).all()
        res.save(tmp_path / "r")
        for report in ("summary", "balance_summary"):
            text = str(getattr(res, report)())
            assert text == str(getattr(load(tmp_path / "r"), report)())
            assert max(map(len, text.splitlines())) <= 80
