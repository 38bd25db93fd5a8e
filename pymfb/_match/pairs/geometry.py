"""Points whose Euclidean distances are the chosen ones, and the variables that have calipers."""

import numpy as np
import pandas as pd
from scipy import stats

from pymfb._base.errors import DataError, OptionError
from pymfb._base.matrix import Floats
from pymfb._base.options import Plan
from pymfb._formula.columns import native
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import factors_of, variables_of
from pymfb._learning.logistic import log_odds
from pymfb._match.problem.match import Caliper
from pymfb._study.basis import Basis, build_basis
from pymfb._study.missing import find_gaps
from pymfb._study.study import Study

DISTANCES = {
    "mahalanobis": "Mahalanobis",
    "rank": "rank-based Mahalanobis",
    "propensity": "propensity logit",
}
PROPENSITY = "the propensity score's logit"
_RIDGE = 1e-6  # It keeps the logit finite where a level is found in one arm only.
_SPARE_BITS = 4  # A column whose numbers all end in so many zeros was never rounded.


def points_of(study: Study, distance: str, covariates: Basis | None = None) -> Floats:
    """Map the rows to points. By default the covariates are the user's own basis columns."""
    values = (covariates or study.basis.only(study.basis.shown)).matrix.to_array()
    points = _whitened(values, ranked=distance == "rank")
    if distance == "propensity":
        return log_odds(points, study.treatment.members(0).astype(int), _RIDGE)[:, 1:]
    return points


def calipers_of(study: Study, plan: Plan) -> list[Caliper]:
    """Evaluate the calipers of a plan that the user has just given."""
    if plan.caliper is None:
        return []
    if not isinstance(plan.caliper, dict):
        logit = points_of(study, "propensity")[:, 0]
        return [Caliper(PROPENSITY, plan.caliper, logit / (logit.std(ddof=1) or 1))]
    calipers = []
    for name, width in plan.caliper.items():
        terms = study.extra_terms([name])
        evaluate = Evaluator(study.engine, _widened(study.data, variables_of(factors_of(terms))))
        if find_gaps(factors_of(terms), evaluate):
            raise DataError(
                f"A caliper cannot be checked where {name!r} is missing. Fill it in, or drop those "
                "rows."
            )
        matrix = build_basis(terms, evaluate, np.ones(len(study.data), dtype=bool)).matrix
        if matrix.n_columns > 1:
            raise OptionError(
                f"A caliper needs one number for each unit, and {name!r} is a factor or has "
                "several columns. For a factor use exact=."
            )
        calipers.append(Caliper(name, width, matrix.column(0)))
    return calipers


def _widened(data: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Give those of the named columns that are short floats as the decimals that they stand for.

    In float32, 3.2 less 3.1 is 0.10000014, which a caliper of 0.1 would forbid.
    """
    data = data.copy(deep=False)
    for k in np.flatnonzero([str(label) in names for label in data.columns]):
        column = native(data.iloc[:, k])
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
        if dtype in (np.float16, np.float32):
            short, places = np.unique(column.to_numpy(dtype, na_value=np.nan), return_inverse=True)
            values = short.astype(np.float64)
            digits = np.frexp(values)[0] * 2.0 ** (np.finfo(dtype).nmant + 1 - _SPARE_BITS)
            if (digits > np.floor(digits)).any():
                decimals = short.astype(str).astype(np.float64)
                values = np.where(values == np.floor(values), values, decimals)
            data.isetitem(k, values[places])
    return data


def _whitened(values: Floats, ranked: bool) -> Floats:
    """Map rows to points whose Euclidean distances are the Mahalanobis ones.

    The rank-based distance gives every column the variance of untied ranks, so that a rare level
    does not count for more than a common one (Rosenbaum, Design of Observational Studies).
    """
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.shape[1]:
        return np.zeros((len(values), 1))
    if ranked:
        values = stats.rankdata(values, axis=0)
    n = len(values)
    centred = values - values.mean(axis=0)
    standard = centred / centred.std(axis=0, ddof=1)
    variances, axes = np.linalg.eigh(standard.T @ standard / (n - 1))
    kept = variances > 1e-10 * variances.max()
    scaled = centred / np.sqrt(n * (n + 1) / 12) if ranked else standard
    return scaled @ (axes[:, kept] / np.sqrt(variances[kept]))
