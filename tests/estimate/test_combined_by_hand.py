"""Covariances of subgroups, imputations and learners, against sums that are worked out here."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from pymfb import mfb, pool
from tests.estimate.by_hand import cluster_scores, few_events, schools

FORMULA = "y ~ treat | x1 + x2"
CLUSTERS = {"cov_type": "cluster", "groups": "school"}
LEARNED = {
    "learner": [LinearRegression(), KNeighborsRegressor(5)],
    "propensity_learner": LogisticRegression(),
    "repeats": 2,
}


def shares_of(data):
    return data["g"].value_counts(normalize=True).sort_index().to_numpy()


def test_subgroups_in_shared_clusters_and_their_estimated_shares():
    data = schools()
    res, shares = mfb(FORMULA, data, by="g", **CLUSTERS), shares_of(data)
    scores = pd.DataFrame(
        {
            level: cluster_scores(res.subgroups[level].design, rows["y"], rows["school"])
            for level, rows in data.groupby("g")
        }
    ).fillna(0)
    assert res.cov_params().to_numpy() == pytest.approx((scores.T @ scores).to_numpy())
    gap = res.params.iloc[0] - res.params.iloc[1]
    statistic = gap**2 / np.square(scores["a"] - scores["b"]).sum()
    assert res.equality_test()["statistic"].iloc[0] == pytest.approx(statistic)

    # A cluster moves the overall effect through each subgroup's effect, and through its share.
    mass = pd.crosstab(data["school"], data["g"], normalize=True).to_numpy()
    total = scores @ shares + mass @ (res.params - shares @ res.params)
    assert res.overall()["std_error"].iloc[0] == pytest.approx(np.linalg.norm(total))


@pytest.mark.parametrize("options", [{}, LEARNED], ids=["written", "learned"])
def test_a_conditional_overall_effect_takes_the_shares_as_known(options):
    data = schools()
    formula = "y ~ treat | learned(x1, x2)" if options else FORMULA
    res = mfb(formula, data, by="g", conditional=True, **options)
    variance = shares_of(data) ** 2 @ res.bse**2
    assert res.overall()["std_error"].iloc[0] ** 2 == pytest.approx(variance)


def test_the_overall_restricted_mean_keeps_each_subgroups_allowance_for_few_events():
    data = schools().eval("time = exp(x3 + treat)").assign(event=True)
    res = mfb("Surv(time, event) ~ treat | x1 + x2", data, by="g", horizon=0.5, cov_type="HC0")
    shares = shares_of(data)
    between = shares @ (res.params - shares @ res.params) ** 2 / len(data)
    variance = shares**2 @ res.bse**2 + between
    assert res.overall()["std_error"].iloc[0] ** 2 == pytest.approx(variance)


def test_clustered_subgroups_keep_the_covariance_that_their_learners_add():
    data = schools().eval("other = y + x3")
    res = mfb("y + other ~ treat | learned(x1, x2)", data, by="g", **LEARNED, **CLUSTERS)
    for level, alone in res.subgroups.items():
        names = [f"{name}:g[{level}]" for name in alone.params.index]
        block = res.cov_params().loc[names, names]
        assert block.to_numpy() == pytest.approx(alone.cov_params().to_numpy())


def test_an_overall_risk_counts_the_events_of_all_subgroups_once():
    data = schools().eval("y = 1 * (x3 > 1.2)").eval("twice = 2 * y")
    res = mfb("y + twice ~ treat | x1 + x2", data, by="g")
    rows = res.design.matched_data()
    weights = rows["weights"] / rows.groupby(["g", "treat"])["weights"].transform("sum")
    weights *= rows["g"].map(data["g"].value_counts(normalize=True))
    added = sum(
        few_events(own @ rows["y"][own.index], 1 / (own @ own))
        for _, own in weights.groupby(rows["treat"])
    )
    # Twice the outcome is no risk, and so shows the variance before any is added.
    of_risk, of_twice = res.overall()["std_error"] ** 2
    assert of_risk == pytest.approx(of_twice / 4 + added)


def test_rubins_rules_hold_for_covariances_and_for_the_overall_effect():
    data, rng = schools(), np.random.default_rng(1)
    frames = [data.assign(y=data["y"] + rng.normal(size=len(data))) for _ in range(3)]
    each = [mfb("y + I(y + x3) ~ treat | x1 + x2", frame, by="g") for frame in frames]
    res = pool(each)
    between = np.cov([own.params for own in each], rowvar=False)
    within = np.mean([own.cov_params() for own in each], axis=0)
    assert res.cov_params().to_numpy() == pytest.approx(within + 4 / 3 * between)

    effects, errors = np.array([own.overall()[["estimate", "std_error"]] for own in each]).T
    variances = (errors**2).mean(axis=1) + 4 / 3 * effects.var(axis=1, ddof=1)
    assert res.overall()["estimate"].to_numpy() == pytest.approx(effects.mean(axis=1))
    assert res.overall()["std_error"].to_numpy() ** 2 == pytest.approx(variances)


def test_learners_add_twice_the_spread_of_their_answers_weighted_by_merit():
    data = schools()
    learners = [KNeighborsRegressor(5), KNeighborsRegressor(7)]
    options = LEARNED | {"learner": learners, "repeats": 1, "estimand": "ATT"}
    res = mfb("y ~ treat | learned(x1, x2)", data, **options)
    control = (data["treat"] == 0).to_numpy()
    basis, y = res.design.basis, data["y"].to_numpy()[control]
    x = ((basis - basis[~control].mean()) / basis.std(ddof=0)).to_numpy()[control]
    chance = basis["learned[propensity]"].to_numpy()[control]
    weights = chance.clip(min=0.1) / (1 - chance).clip(min=0.1)
    weights /= weights.sum()

    def answer(kept):
        """Predict the treated units' untreated mean by a ridge regression on some columns."""
        z = np.column_stack([np.ones(len(y)), x[:, kept]])
        # A role's penalty is its number of columns over the signal that is expected of them.
        penalty = np.append(0, np.repeat([2 / 0.2, 3 / 100], [2, 3])[kept]) * (weights @ weights)
        return np.linalg.solve(z.T * weights @ z + np.diag(penalty), z.T * weights @ y)[0]

    gaps = np.array([answer([0, 1, 2, own]) for own in (3, 4)]) - answer([0, 1, 2, 3, 4])
    merits = np.square(basis.to_numpy()[control, 3:].T - y).mean(axis=1) ** -20
    # A shifted outcome has the same scores, but was not learned, and so gets no allowance.
    added = res.bse.iloc[0] ** 2 - res.design.estimate("I(y + 1)").bse.iloc[0] ** 2
    assert added == pytest.approx(2 * np.average(gaps**2, weights=merits), rel=0.01)
