"""Real studies against figures recorded from other software."""

import pytest

from pymfb import InfeasibleError, mfb
from tests.checks import check
from tests.studies import FORMULAS, REFERENCE, case_name, study


@pytest.mark.parametrize("case", REFERENCE["balance"], ids=case_name)
def test_the_papers_method(case):
    arguments = FORMULAS[case["data"]], study(case["data"])
    options = {"estimand": case["estimand"], "tol": case["tol"], "cov_type": "HC0"}
    if case["ratio"] is None:
        with pytest.raises(InfeasibleError) as caught:
            mfb(*arguments, **options)
        assert caught.value.smallest_tol == pytest.approx(case["smallest_tol"], abs=5e-4)
        return
    res = mfb(*arguments, **options)
    check(res.design)
    assert (res.design.ratio, res.design.status) == (case["ratio"], "optimal")
    assert res.params.iloc[0] == pytest.approx(case["effect"], abs=0.05 * case["se_hc0"])
    assert res.bse.iloc[0] == pytest.approx(case["se_hc0"], rel=0.03)


@pytest.mark.parametrize("case", REFERENCE["subsets"], ids=case_name)
def test_subsets_are_as_large_as_any_on_record(case):
    arguments = FORMULAS[case["data"]], study(case["data"])
    options = {"tol": case["tol"], "scale": "pooled"}
    if case["method"] == "profile":
        options["estimand"] = "ATT"
    design = check(mfb(*arguments, method=case["method"], **options).design)
    assert case["designmatch"] <= case["best_known"] <= design.objective
    assert design.bound <= case["relaxed"]
    if case["method"] == "profile":
        assert mfb(*arguments, **options).design.ratio >= design.objective


@pytest.mark.parametrize("case", REFERENCE["fine_and_target"], ids=case_name)
def test_fine_balance_and_targets(case):
    options = {key: case[key] for key in ("tol", "fine", "target") if key in case}
    res = mfb(case["formula"], study(case["data"]), method="cardinality", scale="pooled", **options)
    assert (check(res.design).objective, res.design.status) == (case["size"], "optimal")
