"""Estimate the effect of job training from survey controls, and set it beside the experiment's."""

from pymfb import datasets, mfb

FORMULA = (
    "re78 ~ treat | poly(age, 2) + poly(educ, 2) + black + hisp + marr + nodegree"
    " + re74 + re75 + I(re74 == 0) + I(re75 == 0)"
)

if __name__ == "__main__":
    data = datasets.nsw_cps()
    res = mfb(FORMULA, data, estimand="ATT", ratio="efficient")
    control, treated = data.groupby("treat")["re78"].mean()
    print(res.summary())
    print(f"\nDifference in 1978 earnings, unmatched: {treated - control:7,.0f}")
    print(f"After matching for balance:             {res.params['treat']:7,.0f}")
    print("In the randomised experiment:             1,794")
