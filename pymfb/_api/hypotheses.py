"""The part of a result that statsmodels supplies: labelled effects, intervals and tests."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Concatenate, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper

from pymfb._base.errors import OptionError, PymfbError, listing
from pymfb._base.matrix import Floats
from pymfb._base.options import fraction
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.tables import multiple, together
from pymfb._storage.archive import PathLike

# The methods of a regression's result that have no meaning here, and what to do instead.
REFUSED = {
    "initialize": "Fit again with mfb() or design.estimate().",
    "predict": "For the mean outcome under each arm, use potential_outcomes().",
    "remove_data": "To keep only the figures, use tidy().",
    "t_test_pairwise": "summary() compares each arm with the control, and t_test() any two.",
}


class _Model:
    """The names that statsmodels and the table packages look for on a result's model."""

    def __init__(self, outcomes: list[str], names: list[str]) -> None:
        self.endog_names, self.exog_names = ", ".join(outcomes), names
        # statsmodels labels results through its data class, which needs only the names.
        self.data = PandasData.__new__(PandasData)
        self.data._cache = {"xnames": self.exog_names, "ynames": self.endog_names}
        self.data._param_names = self.data._cov_names = None


class StatsmodelsResults(LikelihoodModelResults):  # type: ignore[misc]
    def __init__(
        self, effects: Estimate, outcomes: list[str], names: list[str], nobs: int, cov_type: str
    ) -> None:
        super().__init__(_Model(outcomes, names), effects.values, effects.covariance)
        self.use_t = bool(np.isfinite(effects.df).any())
        self.df_resid: Any = effects.df.min().item() if self.use_t else None
        self.nobs, self.cov_type, self._effects = nobs, cov_type, effects

    @property
    def pvalues(self) -> Any:
        return self._effects.p_values

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Give each effect's interval, with its own degrees of freedom."""
        return np.column_stack(self._effects.limits(fraction("alpha", alpha)))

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
            if np.isnan(own.normalized_cov_params).any():
                raise OptionError(
                    "The test involves an effect that has no standard error. Leave that one out."
                )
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
        """Give a copy in which each hypothesis has the degrees of freedom of its own scores."""
        own, tested = copy.copy(self), self._effects.linear(self._matrix_of(hypotheses))
        own.df_resid = tested.df if np.ptp(1 / tested.df) else tested.df[0]
        if np.isfinite(tested.values).all():  # A blank point of a curve does not enter.
            own.params = np.nan_to_num(self.params)
        if not np.isnan(tested.errors).any():
            own.normalized_cov_params = np.nan_to_num(self.normalized_cov_params)
        return own

    def _matrix_of(self, hypotheses: Any) -> Floats:
        """Have statsmodels read the hypotheses. It shows their matrix only to ``cov_params``."""
        reader, matrices = copy.copy(self), []

        def cov_params(r_matrix: Floats, **_: Any) -> Floats:
            matrices.append(np.asarray(r_matrix, dtype=np.float64))
            return np.eye(len(r_matrix))

        reader.cov_params = cov_params
        LikelihoodModelResults.t_test(reader, hypotheses)
        return matrices[0]

    @contextmanager
    def _explaining(self, hypothesis: Any) -> Iterator[None]:
        try:
            yield
        except PymfbError, TypeError, Warning:
            raise
        except Exception as error:  # patsy and formulaic each have errors of their own.
            names, reason = self.model.exog_names, str(error).partition("\n")[0]
            raise OptionError(
                f"Cannot test {hypothesis!r}: {reason}. The effects are {listing(names)}. Write, "
                f"say, '{names[0]} = 0', or give a matrix with a column for each effect."
            ) from error


def _refuse(name: str) -> NoReturn:
    raise OptionError(f"{name}() belongs to a regression, and not to a match. {REFUSED[name]}")


def reader[**P, R](read: Callable[Concatenate[ArmMeans, P], R]) -> Callable[Concatenate[Any, P], R]:
    """Make a function of an estimate into a method of every result."""

    @wraps(read)
    def method(results: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return read(results._estimate, *args, **kwargs)

    return method


class Figures(LikelihoodResultsWrapper):  # type: ignore[misc]
    """What every kind of result has, given its estimate."""

    def __init__(
        self, estimate: Estimate, outcomes: list[str], names: list[str], nobs: int, cov_type: str
    ) -> None:
        self._results = StatsmodelsResults(estimate, outcomes, names, nobs, cov_type)

    def __dir__(self) -> list[str]:
        inherited = {name for name in dir(self._results) if not name.startswith("_")}
        return sorted({*inherited, *dir(type(self))} - {"llf", *REFUSED})

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each effect's confidence limits, in the columns 0 and 1.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.conf_int().round(2)
                 0     1
        treat  1.9  2.34
        """
        return pd.DataFrame(self._results.conf_int(alpha), self.params.index)

    @classmethod
    def load(cls, path: PathLike) -> NoReturn:
        """Refuse statsmodels' own loader, which unpickles. Use `pymfb.load`.

        Examples
        --------
        >>> from pymfb import Results, datasets, load, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.save("study.mfb")
        >>> load("study.mfb").params.round(2).to_dict()  # Not Results.load.
        {'treat': 2.12}
        """
        raise OptionError(f"Open a saved result with pymfb.load({str(path)!r}).")


class Effects(Figures):
    """What a result has whose figures are differences between arms."""

    overall = reader(together.overall)
    equality_test = reader(together.equality_test)
    multiple_tests = reader(multiple.multiple_tests)

    def __init__(self, estimate: ArmMeans, nobs: int, cov_type: str) -> None:
        super().__init__(estimate.effects, estimate.outcomes, estimate.names, nobs, cov_type)
        self._estimate = estimate

    def __dir__(self) -> list[str]:
        absent = set() if self._estimate.by else {"subgroups", "unmatched", "equality_test"}
        return sorted(set(super().__dir__()) - absent)
