"""The learners behind ``learned(...)``. scikit-learn is imported only once one is needed."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._learning.kernel import KernelRidge
from pymfb._learning.logistic import fit_logistic
from pymfb._learning.own import OwnEstimator, not_an_estimator
from pymfb._learning.pieces import evaluate
from pymfb._learning.ridge import Ridge
from pymfb._learning.selection import MOST_ROWS, select
from pymfb._learning.spread import unit_of

_EXTRAPOLATION = 0.25  # how far a prediction may pass the outcomes seen, as a share of their range
_PLAIN_SIGNAL = 0.3  # the prior SD of the log odds from the covariates that selection passed over


@dataclass(frozen=True)
class Learner:
    """An unfitted estimator, and how it is used.

    A `pooled` one is fitted to both arms at once, with the treatment as a last input. Where an arm
    has few units it can then borrow from the other; splines fitted to one arm alone extrapolate
    wildly there. Otherwise each arm has a fit of its own.
    """

    name: str
    estimator: Any
    pooled: bool = False
    reads_propensity: bool = False


def default_learners(seed: int, n_arms: int) -> list[Learner]:
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(
        max_iter=40,
        learning_rate=0.3,
        max_leaf_nodes=8,
        min_samples_leaf=10,
        max_bins=63,
        early_stopping=False,
        random_state=seed % 2**32,
    )
    return [
        Learner("splines", Splines(), pooled=True, reads_propensity=True),
        Learner("boosted trees", trees, pooled=True, reads_propensity=True),
        Learner("kernel ridge", KernelRidge(n_arms - 1), pooled=True),
        Learner("ridge", Ridge(n_arms - 1), pooled=True),
    ]


def own_learners(given: Any, seed: int) -> list[Learner]:
    """Take the user's estimator or list of them, and give each a name of its own."""
    estimators = list(given) if isinstance(given, list | tuple) else [given]
    if not estimators:
        raise not_an_estimator(given, "learner")
    learners, seen = [], Counter[str]()
    for estimator in estimators:
        own = OwnEstimator.of(estimator, "learner", seed)
        seen[own.name] += 1
        name = own.name if seen[own.name] == 1 else f"{own.name} {seen[own.name]}"
        learners.append(Learner(name, replace(own, name=name)))
    return learners


def propensity_learner(given: Any, seed: int) -> Learner:
    """Take the user's classifier, or else the default."""
    if given is None:
        return Learner("logistic regression", SelectedLogit())
    own = OwnEstimator.of(given, "propensity_learner", seed)
    if not any(hasattr(each, "predict_proba") for each in (given, type(given))):
        raise not_an_estimator(given, "propensity_learner")
    return Learner(own.name, own)


class Splines:
    """Least squares on the terms that forward selection finds. The rows come in random order."""

    def fit(self, covariates: Floats, y: Floats, weights: Floats | None = None) -> Splines:
        weights = np.ones(len(y)) if weights is None else weights
        self._terms = select(covariates[:MOST_ROWS], y[:MOST_ROWS])  # There may be none.
        columns = evaluate(self._terms, covariates)
        means, sd = weights @ columns / weights.sum(), columns.std(axis=0)
        columns, level = (columns - means) / sd, np.average(y, weights=weights)
        weighted = columns.T * weights
        self._slopes = np.linalg.lstsq(weighted @ columns, weighted @ (y - level))[0] / sd
        self._intercept = level - means @ self._slopes
        reach = _EXTRAPOLATION * np.ptp(y)
        self._limits = y.min() - reach, y.max() + reach
        return self

    def predict(self, covariates: Floats) -> Floats:
        fitted = self._intercept + evaluate(self._terms, covariates) @ self._slopes
        return np.clip(fitted, *self._limits)


class SelectedLogit:
    """A logistic regression on selected terms, and with strong shrinkage on every covariate.

    It predicts the probability and not its logit, whose long tails are dear to balance where the
    arms overlap poorly.
    """

    def fit(
        self, covariates: Floats, treated: Floats, weights: Floats | None = None
    ) -> SelectedLogit:
        self._terms = select(covariates[:MOST_ROWS], treated[:MOST_ROWS], rounds=2)
        columns = np.hstack([evaluate(self._terms, covariates), covariates])
        self._mean, self._unit = columns.mean(axis=0), unit_of(columns)
        self._unit[len(self._terms) :] *= covariates.shape[1] ** 0.5 / _PLAIN_SIGNAL
        self._model = fit_logistic((columns - self._mean) / self._unit, treated, 1, weights=weights)
        return self

    def predict(self, covariates: Floats) -> Floats:
        columns = np.hstack([evaluate(self._terms, covariates), covariates])
        return self._model.predict_proba((columns - self._mean) / self._unit)[:, 1]
