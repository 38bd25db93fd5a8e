"""The checks of a result use its sampling weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from pymfb import mfb


@pytest.fixture(scope="module")
def survey():
    """A tenth of the rows stand for half of the population, and are its noisy half."""
    rng, n = np.random.default_rng(3), 4000
    x, rural = rng.normal(size=n), 1 * (rng.random(n) < 0.1)
    treat = rng.random(n) < special.expit(0.4 * x + rural - 0.6)
    y = 2 * x + treat + 2 * rural + (0.3 + 2 * rural) * rng.normal(size=n)
    return pd.DataFrame({"y": y, "t": treat, "x": x, "rural": rural, "w": 1 + 8 * rural})


def test_check_basis_measures_imbalance_as_the_balance_table_does(survey):
    res = mfb("y ~ t | x", survey, estimand="ATT", ratio="efficient", sampling_weights="w")
    shown = res.balance_table("rural").loc["rural", "std_diff_after"]
    assert res.check_basis("rural").loc["rural", "imbalance"] == pytest.approx(shown, rel=2e-3)


def test_the_holdout_error_is_the_populations(survey):
    res = mfb("y ~ t | x + rural", survey, ratio="efficient", sampling_weights="w")
    assert res.holdout(0.5)["rmse"].iloc[0] == pytest.approx(np.hypot(0.3, 2.3) / 2**0.5, rel=0.1)
