"""learned() and flexible() where there is nothing to learn, as for a placebo or a rare outcome."""

import numpy as np
import pandas as pd
import pytest

from pymfb import mfb
from pymfb._learning.learners import SelectedLogit, Splines, default_learners


def noise(n=150, n_treated=50):
    rng, row = np.random.default_rng(3), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x1", "x2"])
    data = data.assign(treat=row < n_treated, w=rng.uniform(0.5, 2, n), arm=row % 3)
    return data.assign(rare=1 * (row % 30 == 7), once=1 * (row == n - 1), same=2.7, town="Ely")


@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 1.5, 150)], ids=["plain", "weighted"])
def test_splines_that_select_nothing_predict_the_mean(weights):
    x, y = noise()[["x1", "x2"]].to_numpy(), noise()["y"].to_numpy()
    assert Splines().fit(x, y, weights).predict(x) == pytest.approx(np.average(y, weights=weights))


def test_every_learner_stays_among_the_arms_means_on_a_constant_covariate():
    data = noise()
    x, y = data[["same", "treat"]].to_numpy(float), data["y"].to_numpy()
    low, high = sorted(data.groupby("treat")["y"].mean())
    for learner in default_learners(0, 2):
        predicted = learner.estimator.fit(x, y, None).predict(x)
        assert low - 1e-6 <= predicted.min() and predicted.max() <= high + 1e-6, learner.name
    assert SelectedLogit().fit(x[:, :1], x[:, 1]).predict(x[:, :1]) == pytest.approx(
        1 / 3, abs=1e-3
    )


@pytest.mark.parametrize("bundle", ["learned", "flexible"])
@pytest.mark.parametrize(
    ("outcome", "covariates", "data", "options"),
    [
        ("y", "x1, x2", noise(), {}),
        ("y", "x1", noise(), {"sampling_weights": "w"}),
        ("y", "same", noise(), {"estimand": "ATE"}),
        ("y", "town, once", noise(), {}),
        ("rare", "x1, x2", noise(), {}),
        ("once", "x1", noise(), {}),  # It is constant outside one fold.
        ("y", "x1", noise(n_treated=10), {"estimand": "ATT"}),
        ("rare", "x1", noise(20, 10), {"estimand": "ATO"}),
    ],
)
def test_the_effect_is_near_the_plain_difference(bundle, outcome, covariates, data, options):
    if bundle == "learned":
        options = options | {"repeats": 2}
    res = mfb(f"{outcome} ~ treat | {bundle}({covariates})", data, **options)
    means = data.groupby("treat")[outcome].mean()
    assert abs(res.params.iloc[0] - (means[True] - means[False])) < res.bse.iloc[0] < 1


def test_three_arms_without_signal():
    data = noise()
    res = mfb("y ~ arm | learned(x1)", data, control=0, repeats=1)
    means = data.groupby("arm")["y"].mean().to_numpy()
    assert (np.abs(res.params - (means[1:] - means[0])) < res.bse).all()


def test_a_covariate_that_was_constant_in_the_fit_moves_no_prediction():
    data = noise()
    x, y = data[["x1", "same", "treat"]].to_numpy(float), data["y"].to_numpy()
    models = [learner.estimator.fit(x, y, None) for learner in default_learners(0, 2)]
    for model in [*models, SelectedLogit().fit(x, 1.0 * (y > 0))]:
        assert model.predict(x + np.array([0, 1, 0])) == pytest.approx(model.predict(x))
