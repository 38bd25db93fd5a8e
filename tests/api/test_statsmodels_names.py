"""What a result inherits from statsmodels works, or says what to do instead."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from pymfb import OptionError, PymfbError, mfb

CLUSTERED = {"cov_type": "cluster", "groups": "age"}


@pytest.mark.parametrize("options", [{}, CLUSTERED], ids=["plain", "clustered"])
def test_every_listed_name_works_or_refuses(data, options, tmp_path):
    res = mfb("y ~ treat | x1", data, tol=0.1, **options)
    given = {"r_matrix": "treat = 2", "covariate": "x1", "path": tmp_path / "r.mfb"}
    given |= {"took": "married", "exposure": "age", "column": "x2"}
    refused = []
    for name in dir(res):
        value = getattr(res, name)
        if callable(value) and not name.startswith("_"):
            wanted = inspect.signature(value).parameters.values()
            needed = [p.name for p in wanted if p.default is p.empty and p.name in given]
            try:
                str(value(**{key: given[key] for key in needed}))
            except PymfbError:
                refused.append(name)
    plt.close("all")
    assert (
        refused
        == "hazard_ratio load odds_ratio plot_survival rate_ratio risk_ratio survival".split()
    )


@pytest.mark.parametrize("options", [{}, CLUSTERED], ids=["plain", "clustered"])
def test_f_and_t_tests_agree_with_the_interval(data, options):
    res = mfb("y ~ treat | x1", data, **options)
    z = (res.params.iloc[0] - 2) / res.bse.iloc[0]
    p = 2 * (stats.t(res.df_resid) if options else stats.norm).sf(abs(z))
    for test in (res.f_test("treat = 2"), res.wald_test("treat = 2", use_f=True, scalar=True)):
        assert (test.fvalue, test.pvalue) == pytest.approx((z**2, p))
    test = res.t_test("treat = 2", use_t=True)
    assert test.pvalue == pytest.approx(p)
    assert test.conf_int() == pytest.approx(res.conf_int().to_numpy())


def test_a_joint_f_test_is_the_chi_square_over_its_degrees(data):
    res = mfb("y + x3 ~ treat | x1", data)
    gap = res.params.to_numpy() - [2, 0]
    chi2, test = gap @ np.linalg.solve(res.cov_params(), gap), res.f_test((np.eye(2), [2, 0]))
    assert (test.fvalue, test.pvalue) == pytest.approx((chi2 / 2, stats.chi2.sf(chi2, 2)))


def test_what_only_a_regression_has_is_refused(data):
    res = mfb("y ~ treat | x1", data)
    for name in ("predict", "remove_data", "t_test_pairwise", "initialize"):
        with pytest.raises(OptionError, match=f"{name}.. belongs to a regression"):
            getattr(res, name)()
    for test in (res.t_test, res.f_test, res.wald_test):
        with pytest.raises(OptionError, match="Cannot test 'x1 = 0'.*effects are 'treat'"):
            test("x1 = 0")
