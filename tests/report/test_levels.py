"""An interval's level is printed as it was given."""

import re

import pytest

import pymfb
from pymfb._report.cells import confidence_level, tail_shares

pytestmark = pytest.mark.filterwarnings("ignore::pymfb.PymfbWarning")


@pytest.mark.parametrize(
    ("alpha", "level"),
    [
        (0.05, "95%"),
        (0.1, "90%"),
        (1 - 0.95, "95%"),
        (0.005, "99.5%"),
        (0.025, "97.5%"),
        (1e-7, "99.99999%"),
        (1 - 0.9999999, "99.99999%"),
        (5e-18, "99.9999999999999995%"),
        (0.9, "10%"),
    ],
)
def test_a_level_keeps_its_digits(alpha, level):
    assert confidence_level(alpha) == level


def test_the_tails_keep_their_digits():
    assert tail_shares(0.05) == ("0.025", "0.975")
    assert tail_shares(1e-7) == ("5e-08", "0.99999995")


def test_every_table_names_the_level():
    data = pymfb.datasets.simulate(300)
    data = data.assign(days=(data.y / 4).rpow(2.7), died=data.x3 < 1, count=data.y.abs() // 1)
    data = data.assign(years=1 + data.x3.abs(), took=data.treat * (data.x3 < 0.5))
    mean, risk, count, time = (
        pymfb.mfb(f"{outcome} ~ treat | x1", data)
        for outcome in ("y", "I(y > 1)", "count", "Surv(days, died)")
    )
    methods = [mean.e_value, mean.sensitivity, mean.robustness, mean.quantile_effects]
    methods += [risk.risk_ratio, risk.odds_ratio, time.survival, time.hazard_ratio]
    found = [method(alpha=1e-7) for method in methods]
    found += [count.rate_ratio("years", alpha=1e-7), mean.complier_effect("took", alpha=1e-7)]
    summaries = [each.summary() for each in found]
    summaries += [mean.summary(alpha=1e-7).compact(), pymfb.compare({"A": mean}, alpha=1e-7)]
    for summary in summaries:
        assert "99.99999%" in summary.as_text()
        assert not re.search(r"(95|100)% (CI|interval)", summary.as_text())
    assert "0.99999995]" in mean.summary(alpha=1e-7).as_text()
