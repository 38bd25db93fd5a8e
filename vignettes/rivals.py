"""The estimators that the paper compares with."""

import contextlib
import io
import warnings
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import spatial
from statsmodels.treatment.treatment_effects import TreatmentEffect


def aipw(y: Any, treat: Any, x: Any, with_error: bool = False) -> tuple[float, float]:
    """Estimate the ATE by statsmodels' AIPW, with a logit and a linear model on `x`."""
    y, treat, x = np.asarray(y), np.asarray(treat, dtype=int), sm.add_constant(np.asarray(x))
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        choice = sm.Logit(treat, x).fit(disp=False)
        model = TreatmentEffect(sm.OLS(y, x), treat, results_select=choice)
        if not with_error:
            return float(model.aipw(return_results=False)[0]), np.nan
        found = model.aipw()
    return float(found.effect[0]), float(found.sd[0])


def nearest_neighbour(y: Any, treat: Any, x: Any) -> float:
    """Estimate the ATE by matching each unit to its nearest of the other arm, with replacement."""
    y, treat, x = np.asarray(y), np.asarray(treat, dtype=bool), np.asarray(x)
    other = np.empty(len(y))
    for arm in (treat, ~treat):
        other[arm] = y[~arm][spatial.KDTree(x[~arm]).query(x[arm])[1]]
    return float(np.where(treat, y - other, other - y).mean())
