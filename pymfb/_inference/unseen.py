"""The noise of the outcomes that the population's own arm would have had under another arm.

Those outcomes are never seen, and the arm's own say nothing of them, since the treatment may damp
or amplify the noise. So it is judged from the other arm's residuals.
"""

from __future__ import annotations

import numpy as np

from pymfb._matrix import Floats, Ints

_FEWEST_CLUSTERS = 10


def shows_correlation(weights: Floats, clusters: Ints) -> bool:
    """Say if enough clusters hold two of an arm's units to show how alike such units are."""
    return int(np.count_nonzero(np.bincount(clusters, weights > 0) > 1)) >= _FEWEST_CLUSTERS


def clustered_growth(residuals: Floats, weights: Floats, shares: Floats, clusters: Ints) -> float:
    """Give the factor by which the unseen noise multiplies an arm's clustered standard error.

    The error is the noise summed with `weights`, less that summed with the population's `shares`.
    Two units of a cluster are given one correlation: the residuals', or else the worst possible.
    """
    own, unseen = np.bincount(clusters, weights), np.bincount(clusters, shares)
    correlations = np.array([0.0, 1.0])
    if shows_correlation(weights, clusters) and (variance := weights @ residuals**2) > 0:
        scores = weights * residuals
        products = np.square(np.bincount(clusters, scores)).sum() - scores @ scores
        correlations = np.clip([products / (own @ own - weights @ weights) / variance], 0, 1)
    apart = 1 - correlations
    seen = correlations * (own @ own) + apart * (weights @ weights)
    both = correlations * np.square(own - unseen).sum() + apart * np.square(weights - shares).sum()
    return float(np.sqrt((both / seen).max()))
