"""Tests and intervals for a 0/1 outcome with few events, or none."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymfb import DataError, load, mfb, pool


def two_by_two(events, sizes, **options):
    """Fit a study in which every unit of an arm has the same weight."""
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, sizes, strict=True)])
    data = pd.DataFrame({"y": 1 * y, "t": np.repeat([1, 0], sizes), "x": 1.0})
    data = data.assign(school=data.index % 50, half=data.index % 2)
    return mfb("y ~ t | x", data, **{"method": "profile", "cov_type": "HC0"} | options)


@pytest.mark.parametrize("n_treated", [30, 100])
def test_exact_coverage_of_the_difference(n_treated):
    """With very many controls, the coverage is a sum over the treated arm's events."""
    sizes, ks = (n_treated, 4000), np.arange(26)
    limits = np.array([two_by_two((k, 2000), sizes).conf_int().iloc[0] for k in ks]) + 0.5
    for risk in np.linspace(0.002, 12 / n_treated, 150):
        covers = (limits[:, 0] <= risk) & (risk <= limits[:, 1])
        assert stats.binom.pmf(ks, n_treated, risk) @ covers > 0.93, risk


@pytest.mark.parametrize("events", [(0, 2), (1, 0), (0, 0), (2, 1)])
def test_with_hardly_any_events_the_ratios_test_is_fishers(events):
    table = [[k, n - k] for k, n in zip(events, (40, 600), strict=True)]
    tails = [stats.fisher_exact(table, side).pvalue for side in ("less", "greater")]
    res = two_by_two(events, (40, 600))
    for ratio in (res.risk_ratio(), res.odds_ratio()):
        assert ratio["p_value"].iloc[0] == pytest.approx(min(1, 2 * min(tails)), rel=0.1)


def test_no_events_give_the_limits_of_clopper_and_pearson_and_an_open_ratio():
    res = two_by_two((0, 20), (40, 600))
    risks, ratio = res.potential_outcomes(), res.risk_ratio().iloc[0]
    assert risks.loc["treated", ["conf_low", "conf_high"]].tolist() == pytest.approx(
        [0, 1 - 0.025 ** (1 / 40)]
    )
    assert res.params.iloc[0] == pytest.approx(-20 / 600)
    assert (ratio["estimate"], ratio["conf_low"]) == (0, 0)
    assert 2.5 < ratio["conf_high"] < 3.5
    assert "few_events" in [caution.code for caution in res.cautions]
    assert "fewer than 40 effective events" in res.methods_text()
    other = two_by_two((20, 0), (600, 40)).risk_ratio().iloc[0]
    assert (other["estimate"], other["conf_high"]) == (np.inf, np.inf)
    assert other["conf_low"] == pytest.approx(1 / ratio["conf_high"])


def test_non_events_are_treated_as_events_are():
    few, many = two_by_two((1, 20), (40, 600)), two_by_two((39, 580), (40, 600))
    assert many.bse.iloc[0] == pytest.approx(few.bse.iloc[0])
    low, high = few.odds_ratio().iloc[0][["conf_low", "conf_high"]]
    assert many.odds_ratio().iloc[0][["conf_low", "conf_high"]].tolist() == pytest.approx(
        [1 / high, 1 / low]
    )
    assert two_by_two((40, 580), (40, 600)).potential_outcomes()["conf_high"].max() == 1


def test_the_correction_fades_to_nothing():
    def excess(k):
        plain = np.sqrt(2 * k / 1000 * (1 - k / 1000) / 1000)
        return two_by_two((k, k), (1000, 1000)).bse.iloc[0] / plain - 1

    assert excess(2) > excess(10) > excess(30) > 0
    assert excess(30) < 0.02
    assert excess(41) == pytest.approx(0, abs=1e-12)
    near, past = (two_by_two((k, 80), (1000, 1000)).risk_ratio().iloc[0] for k in (39, 41))
    assert near["conf_high"] / 39 == pytest.approx(past["conf_high"] / 41, rel=0.02)


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "cluster", "groups": "school"}, {"by": "half"}, {"conditional": True}],
    ids=str,
)
@pytest.mark.parametrize("pooled", [False, True])
def test_every_figure_agrees_however_the_result_was_made(options, pooled, tmp_path):
    res = two_by_two((0, 20), (40, 600), **options)
    res = pool([res, two_by_two((0, 22), (40, 600), **options)]) if pooled else res
    res.save(tmp_path / "r")
    for each in (res, load(tmp_path / "r")):
        tidy, test = each.tidy(), each.t_test(np.eye(len(each.params)))
        assert each.pvalues.min() > 0.3
        assert each.overall()["p_value"].iloc[0] > 0.3
        assert np.ravel(test.pvalue) == pytest.approx(each.pvalues.to_numpy())
        assert test.conf_int() == pytest.approx(each.conf_int().to_numpy())
        assert tidy["std_error"].tolist() == each.bse.tolist()
        assert f"{each.pvalues.iloc[0]:.3f}" in str(each.summary())
        assert each.potential_outcomes()["conf_low"].min() == 0
        assert (each.risk_ratio()["conf_high"] > 1).all()
    if not pooled:
        bounds = res.sensitivity([1])
        assert bounds.table["p_value"].to_numpy() == pytest.approx(res.pvalues.to_numpy())


@pytest.mark.parametrize("events", [(3, 12), (9, 4)])
def test_a_ratios_interval_ends_at_one_where_alpha_is_its_p_value(events):
    res = two_by_two(events, (200, 300), cov_type="cluster", groups="school")
    limits = res.risk_ratio(alpha=res.risk_ratio()["p_value"].iloc[0]).iloc[0]
    assert np.abs(limits[["conf_low", "conf_high"]] - 1).min() < 1e-6


def test_a_subgroup_of_zeros_does_not_make_an_amount_into_a_risk(data):
    data["cost"] = np.where(data["married"], 0, 1000 * data["y"])
    res = mfb("cost ~ treat | x1", data, by="married")
    assert res.bse["treat:married[1]"] == 0
    assert "no_variation" in [caution.code for caution in res.cautions]


@pytest.mark.parametrize("by", [None, "married"])
def test_one_of_several_outcomes_has_the_ratios_that_it_has_alone(data, by):
    design = mfb("y ~ treat | x1 + x2", data.assign(died=1 * (data["y"] > 2)), by=by).design
    both, alone = design.estimate("y + died"), design.estimate("died")
    for name in ("risk_ratio", "odds_ratio", "e_value"):
        found, expected = getattr(both, name)(outcome="died"), getattr(alone, name)()
        assert found.index.equals(expected.index)
        assert found.to_numpy() == pytest.approx(expected.to_numpy())
    with pytest.raises(DataError, match="outcome='died'"):
        both.risk_ratio()
    assert "Pay: training" in str(both.summary(labels={"y": "Pay", "treat": "training"}).compact())
