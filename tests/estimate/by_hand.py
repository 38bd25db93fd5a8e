"""Scores and variances by the textbook's route: one statsmodels regression for each refit."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from pymfb import datasets


def schools(n=240):
    """Give two subgroups with unlike effects, in twelve schools of unequal sizes and mixes."""
    rng, data = np.random.default_rng(0), datasets.simulate(n)
    school = rng.choice(12, n, p=np.arange(4, 16) / 114)
    g = np.where(rng.random(n) < 0.15 + school / 15, "a", "b")
    y = data["y"] + data["treat"] * (3 * (g == "a") + rng.normal(size=12)[school])
    return data.assign(school=school, g=g, y=y)


def arm_fits(design, y):
    """Give the treated arm's weights and regression, and then the control's."""
    x = sm.add_constant(design.basis.to_numpy(dtype=float))
    # statsmodels may mistake the round-off of a redundant column for a direction.
    x = x[:, np.abs(np.diag(np.linalg.qr(x, mode="r"))) > 1e-9]
    for arm in (design.treatment, ~design.treatment):
        weights = (design.weights * arm / design.weights[arm].sum()).to_numpy()
        yield weights, sm.WLS(np.asarray(y), x, weights).fit()


def cluster_scores(design, y, clusters):
    """Give each cluster's share of the error of an ATE, with residuals from fits without it."""
    y, clusters, scores = np.asarray(y), np.asarray(clusters), {}
    fits = list(arm_fits(design, y))
    effects = fits[0][1].fittedvalues - fits[1][1].fittedvalues
    for cluster in np.unique(clusters):
        own = clusters == cluster
        scores[cluster] = (effects.mean() - effects[~own].mean()).item()
        for sign, (weights, fit) in zip((1, -1), fits, strict=True):
            without = sm.WLS(y, fit.model.exog, weights * ~own).fit()
            scores[cluster] += sign * (weights * own) @ without.resid
    return pd.Series(scores)


def few_events(risk, n):
    """Give the variance that the manual adds to a risk among n units."""
    a = 3 * max(1 - n * min(risk, 1 - risk) / 40, 0)
    q = (n * risk + a) / (n + 2 * a)
    return (q * (1 - q) * (1 + a / n) - risk * (1 - risk)) / n


def freedom(scores):
    """Give the degrees of freedom that the manual derives from the clusters' scores."""
    scores = np.asarray(scores)
    return np.clip(3 * np.sum(scores**2) ** 2 / np.sum(scores**4) - 3, 1, len(scores) - 1)
