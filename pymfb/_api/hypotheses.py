"""The part of a result that statsmodels supplies: labelled effects, intervals and tests."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
from scipy import stats
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModelResults

from pymfb._base.errors import OptionError, PymfbError, listing
from pymfb._base.options import fraction
from pymfb._estimate.arm_means import ArmMeans

# The methods of a regression's result that have no meaning here, and what to do instead.
REFUSED = {
    "initialize": "Fit again with mfb() or design.estimate().",
    "predict": "For the mean outcome under each arm, use potential_outcomes().",
    "remove_data": "To keep only the figures, use tidy().",
    "t_test_pairwise": "summary() compares each arm with the control, and t_test() any two.",
}


class _Model:
    """The names that statsmodels and the table packages look for on a result's model."""

    def __init__(self, estimate: ArmMeans) -> None:
        self.endog_names = ", ".join(estimate.outcomes)
        self.exog_names = estimate.names
        # statsmodels labels results through its data class, which needs only the names.
        self.data = PandasData.__new__(PandasData)
        self.data._cache = {"xnames": self.exog_names, "ynames": self.endog_names}
        self.data._param_names = self.data._cov_names = None


class StatsmodelsResults(LikelihoodModelResults):  # type: ignore[misc]
    def __init__(self, estimate: ArmMeans, nobs: int, cov_type: str) -> None:
        effects = estimate.effects
        super().__init__(_Model(estimate), effects.values, effects.covariance)
        self.use_t = bool(np.isfinite(effects.df).any())
        self.df_resid = effects.df.min().item() if self.use_t else None
        self.nobs, self.cov_type, self._effects = nobs, cov_type, effects

    @property
    def pvalues(self) -> Any:
        return self._effects.table(0.05)["p_value"].to_numpy(copy=True)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Give each effect's interval, with its own degrees of freedom."""
        table = self._effects.table(fraction("alpha", alpha))
        return table[["conf_low", "conf_high"]].to_numpy(copy=True)

    @property
    def llf(self) -> float:
        raise AttributeError("Matching has no likelihood.")

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests, which are infinite without clusters."""
        return np.inf if self.df_resid is None else self.df_resid

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test each linear hypothesis, such as ``"treat = 2"``, as statsmodels does."""
        with self._explaining(r_matrix):
            return LikelihoodModelResults.t_test(self._for(r_matrix), r_matrix, *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, as statsmodels does."""
        with self._explaining(r_matrix):
            own = self._for(r_matrix)
            own.df_resid = np.min(own.df_resid_inference)
            test = LikelihoodModelResults.wald_test(own, r_matrix, *args, **kwargs)
        if test.distribution == "F" and np.isinf(own.df_resid_inference):
            # SciPy's F has no infinite denominator. Its limit is a chi-square over its degrees.
            test.pvalue = np.squeeze(stats.chi2.sf(test.fvalue * test.df_num, test.df_num))[()]
        return test

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        if hasattr(self, "params"):  # statsmodels' constructor calls it once.
            _refuse("initialize")
        super().initialize(*args, **kwargs)

    def predict(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("predict")

    def remove_data(self) -> NoReturn:
        _refuse("remove_data")

    def t_test_pairwise(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("t_test_pairwise")

    def _for(self, hypotheses: Any) -> StatsmodelsResults:
        """Give a copy in which each hypothesis has the least degrees of freedom of its effects."""

        def involves(effects: np.ndarray) -> np.ndarray:
            only = np.diag(1.0 * effects)
            return LikelihoodModelResults.t_test(self, hypotheses, cov_p=only).sd.ravel() > 0

        own, df = copy.copy(self), self._effects.df
        least = np.min([np.where(involves(df == d), d, np.inf) for d in np.unique(df)], axis=0)
        own.df_resid = least if np.ptp(1 / least) else least[0]
        if not involves(np.isnan(self._effects.errors)).any():
            own.normalized_cov_params = np.nan_to_num(self.normalized_cov_params)
        return own

    @contextmanager
    def _explaining(self, hypothesis: Any) -> Iterator[None]:
        try:
            yield
        except (PymfbError, TypeError, Warning):
            raise
        except Exception as error:  # patsy and formulaic each have errors of their own.
            names, reason = self.model.exog_names, str(error).partition("\n")[0]
            raise OptionError(
                f"Cannot test {hypothesis!r}: {reason}. The effects are {listing(names)}. Write, "
                f"say, '{names[0]} = 0', or give a matrix with a column for each effect."
            ) from error


def _refuse(name: str) -> NoReturn:
    raise OptionError(f"{name}() belongs to a regression, and not to a match. {REFUSED[name]}")
