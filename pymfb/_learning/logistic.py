"""The one logistic regression, behind every propensity score."""

import warnings
from typing import Any

import numpy as np

from pymfb._base.matrix import Floats, Ints


def fit_logistic(
    columns: Any,
    arms: Floats | Ints,
    ridge: float,
    tol: float = 1e-4,
    weights: Floats | None = None,
) -> Any:
    """Fit scikit-learn's model by Newton's method, with `ridge` on each slope's half square."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(alpha=ridge, solver="newton-cholesky", tol=tol)
    return model.fit(columns, arms, weights)


def log_odds(columns: Any, arms: Ints, ridge: float, weights: Floats | None = None) -> Floats:
    """Fit to full precision, and give each row's log odds of each arm, up to a common shift."""
    # Where the arms are separated, scikit-learn warns as it changes to another method. Its advice
    # is about settings that our users do not have.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"sklearn\.")
        odds = fit_logistic(columns, arms, ridge, 1e-12, weights).decision_function(columns)
    return odds if odds.ndim == 2 else np.column_stack([np.zeros(len(odds)), odds])
