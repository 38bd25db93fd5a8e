"""The one logistic regression, behind every propensity score."""

from __future__ import annotations

from typing import Any

from pymfb._matrix import Floats, Ints


def fit_logistic(
    columns: Floats,
    arms: Floats | Ints,
    ridge: float,
    tol: float = 1e-4,
    weights: Floats | None = None,
) -> Any:
    """Fit scikit-learn's model by Newton's method, with `ridge` on each slope's half square."""
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=1 / ridge, solver="newton-cholesky", tol=tol)
    return model.fit(columns, arms, weights)
