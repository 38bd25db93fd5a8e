"""The results of statsmodels, linearmodels and pyfixest, read into one form.

None of them is imported. Each is known by the names of its result's members.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class ForeignFit:
    """A fitted model. Its `figures` are the estimates, errors, limits and p-values of `names`.

    `x`, `y` and `weights` are its rows before any fixed effect is absorbed, if it kept them.
    """

    names: list[str]
    figures: list[Any]
    outcome: str
    nobs: int
    method: str
    cov_type: str
    x: pd.DataFrame | None = None
    y: Any = None
    weights: Any = None
    link: str = ""
    margins: str = ""  # which derivative, if the figures are marginal effects


type Reader = Callable[[Any, float], ForeignFit]


def reader_of(result: object) -> Reader | None:
    """Give the function that reads a result with a level alpha, if it is another package's."""
    if type(result).__module__.startswith("pymfb"):
        return None
    known: dict[tuple[str, ...], Reader] = {
        ("params", "bse", "model"): _statsmodels,
        ("margeff", "margeff_se", "results"): _margins,
        ("params", "std_errors", "model"): _linearmodels,
        ("coef", "confint", "sample_info"): _pyfixest,
    }
    has_all = (read for names, read in known.items() if all(hasattr(result, x) for x in names))
    return next(has_all, None)


def _statsmodels(result: Any, alpha: float) -> ForeignFit:
    model = result.model
    x, link = getattr(model, "exog", None), getattr(getattr(model, "family", None), "link", None)
    names = list(model.data.param_names)
    rows = None
    if isinstance(x, np.ndarray) and x.shape[1] <= len(names):
        rows = pd.DataFrame(x, columns=names[: x.shape[1]], copy=False)
    return ForeignFit(
        names=names,
        figures=[result.params, result.bse, result.conf_int(alpha), result.pvalues],
        outcome=model.endog_names,
        nobs=getattr(result, "nobs", None) or len(model.endog),
        method=type(model).__name__,
        # A quantile regression calls its errors "nonrobust", whichever they are.
        cov_type="kernel" if hasattr(result, "bandwidth") else getattr(result, "cov_type", ""),
        x=rows,
        y=model.endog,
        weights=_given_weights(model),
        link=type(link).__name__ if link else "",
    )


def _given_weights(model: Any) -> Any:
    """Give the user's weights. In other models, `weights` are those of the last iteration."""
    if type(model).__name__ in ("WLS", "GEE"):
        return model.weights
    return model.freq_weights * model.var_weights if hasattr(model, "var_weights") else None


def _margins(result: Any, alpha: float) -> ForeignFit:
    """Read what statsmodels' ``get_margeff()`` returns."""
    own = _statsmodels(result.results, alpha)
    if np.ndim(result.margeff) != 1:
        return replace(own, figures=[result.margeff])
    return replace(
        own,
        names=result.summary_frame().index.tolist(),
        figures=[result.margeff, result.margeff_se, result.conf_int(alpha), result.pvalues],
        margins=result.margeff_options["method"],
    )


def _linearmodels(result: Any, alpha: float) -> ForeignFit:
    def frame(name: str) -> pd.DataFrame | None:
        # A panel model calls its tables `dataframe`, and the others `pandas`.
        own = getattr(result.model, name, None)
        return getattr(own, "dataframe", getattr(own, "pandas", None))

    y, regressors = frame("dependent"), [frame("exog"), frame("endog")]
    if y is None:  # It is a system of equations.
        return ForeignFit([], [np.empty((0, 0))], "", 0, "", "")
    return ForeignFit(
        names=result.params.index.tolist(),
        figures=[result.params, result.std_errors, result.conf_int(1 - alpha), result.pvalues],
        outcome=y.columns[0],
        nobs=result.nobs,
        method=type(result.model).__name__,
        cov_type=result._cov_type,
        x=pd.concat([own for own in regressors if own is not None and own.size], axis=1),
        y=y,
        weights=frame("weights"),
    )


def _pyfixest(result: Any, alpha: float) -> ForeignFit:
    rows = getattr(result, "model_matrix", None)  # A lean fit keeps none.
    own = ForeignFit(
        names=result.coef().index.tolist(),
        figures=[result.coef(), result.se(), result.confint(alpha), result.pvalue()],
        outcome=result.model.depvar,
        nobs=result.sample_info.n_obs,
        method=result.model.method,
        cov_type=result.variance_covariance.spec.vcov_type,
    )
    return replace(own, x=rows.independent, y=rows.dependent, weights=rows.weights) if rows else own
