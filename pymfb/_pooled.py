"""The results of several imputed data sets as one, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymfb import _options as options
from pymfb._analysis.pooling import Pooled
from pymfb._analysis.tables import effects_table
from pymfb._design import Design
from pymfb._errors import OptionError
from pymfb._estimates import Estimates
from pymfb._matching.match import Match
from pymfb._report import combined
from pymfb._report.formats import Summary
from pymfb._results import Results
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.outcomes import Outcomes


def pool(results: Iterable[Results[Design]]) -> PooledResults:
    """Combine the results of one analysis on several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of Results
        At least two, from the same formula and options.

    Returns
    -------
    Results
        Its intervals use Barnard and Rubin's degrees of freedom. It also has
        ``missing_information`` and ``imputations``, and its balance table covers each imputation.

    Raises
    ------
    OptionError
        If the results have different specifications.
    """
    listed = list(results) if isinstance(results, Iterable) else []
    if len(listed) < 2 or not all(isinstance(result, Results) for result in listed):
        raise OptionError("pool() takes a list of at least two results, one for each imputation.")
    if any(type(result) is not Results for result in listed):
        raise OptionError(
            "pool() takes no results that have by= or are already pooled. Pool one subgroup at a "
            "time, as in pool(res.subgroups['a'] for res in results)."
        )
    return PooledResults(Pooled([result._analysis for result in listed]))


class PooledResults(Results[Design]):
    """Effects pooled over imputations. Get one from `pool`."""

    def __init__(self, pooled: Pooled) -> None:
        first = pooled.parts[0]
        self._results = Estimates(pooled.effects, len(first.match.counts), first.variance.cov_type)
        self._pooled = pooled

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledResults, (self._pooled,)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in ("design", "outcomes", "groups")]

    @property
    def imputations(self) -> list[Results[Design]]:
        """The result of each imputed data set."""
        return [Results(Design(part.match), part) for part in self._pooled.parts]

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information about each effect that the missing values cost."""
        shares = self._pooled.missing_information
        return pd.Series(shares, self._pooled.effects.names, name="missing_information")

    @property
    def bias(self) -> pd.Series:
        """The mean over imputations of the bias estimated from the remaining imbalance."""
        biases = np.mean([part.estimate.bias for part in self._pooled.parts], axis=0)
        return pd.Series(biases, self._pooled.effects.names, name="bias")

    def summary(
        self, *, alpha: float = 0.05, digits: int = 4, labels: Mapping[str, str] | None = None
    ) -> Summary:
        """Summarise the matches and the effects. The options are as for `Results.summary`."""
        digits, alpha = options.read_digits(digits), options.fraction("alpha", alpha)
        return combined.pooled_summary(self._pooled, alpha, digits, labels)

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each effect, with its ``df`` and ``missing_information``."""
        pooled = self._pooled
        table = effects_table(pooled.effects, self.estimand, options.fraction("alpha", alpha))
        return table.assign(
            df=pooled.effects.df,
            missing_information=pooled.missing_information,
            imputations=len(pooled.parts),
            method=self._typical.method.name,
            nobs=self.nobs,
        )

    def methods_text(self, *, labels: Mapping[str, str] | None = None) -> str:
        """Return a methods paragraph that describes this fit, followed by its citation."""
        return combined.pooled_paragraph(self._pooled, labels)

    def save(self, path: PathLike) -> None:
        """Write every imputation's result to one file that `pymfb.load` opens."""
        records.save(self._pooled, path)

    @property
    def _analysis(self) -> Any:  # type: ignore[override]
        raise OptionError(
            "After pool() that applies to one imputation at a time. Ask it of .imputations[0]."
        )

    _match = _design = _study = _analysis

    @property
    def _typical(self) -> Match:
        return self._pooled.parts[0].match

    @property
    def _inputs(self) -> tuple[Outcomes, Any]:
        return self._pooled.parts[0].outcomes, self._pooled.parts[0].variance

    def _each(self, get: Callable[[Match], Any]) -> Any:
        tables = {k: get(part.match) for k, part in enumerate(self._pooled.parts, 1)}
        return pd.concat(tables, names=["imputation"])
