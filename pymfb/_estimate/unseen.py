"""The noise of the outcomes that the population's own arm would have had under another arm.

Those outcomes are never seen, and the arm's own say nothing of them, since the treatment may damp
or amplify the noise. So it is judged from the other arm's residuals.

With clusters, any two units of a cluster get the correlation rho that those residuals show, held
between 0 and 1. Let w be each unit's weight and v its share of the population, and let W and V be
their sums in a cluster. The other arm's clustered variance is multiplied by

    [rho sum (W - V)^2 + (1 - rho) sum (w - v)^2] / [rho sum W^2 + (1 - rho) sum w^2]

If under ten clusters hold two of the other arm's units, rho cannot be judged. It is then 0 or 1,
whichever gives the wider interval, and the result has the caution ``worst_correlation``.
"""

import numpy as np

from pymfb._base.matrix import Floats, Ints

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
