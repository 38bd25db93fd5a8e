"""An estimate: some figures that remember each unit's share of their error.

There are two ways to make one estimate from others: `stack` them, or take a `function` of one.
Covariances, degrees of freedom and tests are worked out here, and nowhere else.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymfb._base.matrix import Floats, Ints
from pymfb._estimate.scores import Scores

FOUR_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
_ROUND_OFF = 1e-13  # So little of the variances that were added and subtracted is no variance.

type RowKeys = Sequence[Hashable]


@dataclass(frozen=True)
class WaldTest:
    """A test that `df` figures are zero. It is an F test if `df_denominator` is finite."""

    statistic: float
    df: int
    p_value: float
    df_denominator: float


@dataclass(frozen=True)
class Estimate:
    """R figures, whose errors are linear in those of the B figures that have the `scores`.

    Attributes
    ----------
    values : array, shape (R,)
    keys : sequence
        What each row is called.
    slopes : array, shape (R, B)
    scores : Scores
    allowances : dict of arrays, shape (R, R)
        What the covariance must allow for beyond the scores, by its source.
    imputations : tuple of Estimate
        Those that were pooled into this one, if any were.
    """

    values: Floats
    keys: RowKeys
    slopes: Floats
    scores: Scores
    allowances: dict[str, Floats] = field(default_factory=dict)
    imputations: tuple[Estimate, ...] = ()

    @classmethod
    def of(cls, values: Floats, scores: Scores, keys: RowKeys | None = None) -> Estimate:
        return cls(values, _or_numbers(keys, len(values)), np.eye(len(values)), scores)

    def function(self, values: Floats, slopes: Floats, keys: RowKeys | None = None) -> Estimate:
        """Apply the delta method to functions with these `values`, and a row of `slopes` each."""
        is_unused = slopes == 0  # Zero times a slope that is not finite must stay zero.
        with np.errstate(invalid="ignore"):
            composed = slopes @ np.where(is_unused.all(axis=0)[:, None], 0, self.slopes)
            allowances = {name: slopes @ own @ slopes.T for name, own in self.allowances.items()}
        imputations = tuple(own.function(values, slopes) for own in self.imputations)
        keys = _or_numbers(keys, len(values))
        return Estimate(values, keys, composed, self.scores, allowances, imputations)

    def linear(self, slopes: Floats, keys: RowKeys | None = None) -> Estimate:
        values = np.where(slopes == 0, 0, self.values) * slopes
        return self.function(values.sum(axis=1), slopes, keys)

    def averages(
        self, groups: Sequence[tuple[Sequence[int], Sequence[int]]], keys: RowKeys | None = None
    ) -> Estimate:
        """Average some rows by weights that are rows too, and so have errors of their own.

        Each group lists the rows to average, and the row of each one's weight.
        """
        means, slopes = np.zeros(len(groups)), np.zeros((len(groups), len(self.values)))
        for k, (rows, weights) in enumerate(groups):
            values, mass = self.values[rows], self.values[weights]
            means[k] = (shares := mass / mass.sum()) @ values
            slopes[k, rows] = shares
            np.add.at(slopes[k], weights, (values - means[k]) / mass.sum())
        return self.function(means, slopes, keys)

    def take(self, rows: Ints | Sequence[int]) -> Estimate:
        rows = np.asarray(rows, dtype=np.int64)
        allowances = {name: own[np.ix_(rows, rows)] for name, own in self.allowances.items()}
        imputations = tuple(own.take(rows) for own in self.imputations)
        keys = [self.keys[row] for row in rows.tolist()]
        return Estimate(
            self.values[rows], keys, self.slopes[rows], self.scores, allowances, imputations
        )

    def allowing(self, source: str, covariance: Floats) -> Estimate:
        """Add to what the covariance allows for one source."""
        if not covariance.any():
            return self
        total = self.allowances.get(source, 0) + covariance
        return replace(self, allowances=self.allowances | {source: total})

    def without(self, source: str) -> Estimate:
        kept = {name: own for name, own in self.allowances.items() if name != source}
        return replace(self, allowances=kept)

    def renumbered(self, numbers: Ints) -> Estimate:
        """Give the units the numbers that they have in a larger study."""
        return replace(self, scores=self.scores.renumbered(numbers))

    @cached_property
    def of_scores(self) -> Floats:
        """The covariance without its allowances."""
        products, slopes = self.scores.products, self.slopes
        with np.errstate(invalid="ignore"):
            covariance = slopes @ products @ slopes.T
            gross = np.square(np.abs(slopes) @ np.sqrt(np.abs(np.diag(products))))
        is_exact = np.diag(covariance) <= _ROUND_OFF * gross
        covariance[is_exact], covariance[:, is_exact] = 0, 0
        lacking = np.flatnonzero(slopes[:, self.scores.lacking].any(axis=1))
        covariance[np.ix_(lacking, lacking)] = np.nan
        return covariance

    @cached_property
    def covariance(self) -> Floats:
        """It is NaN among the rows that have no standard error."""
        covariance = self.of_scores + sum(self.allowances.values())
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
        return covariance

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def share_of(self, source: str) -> Floats:
        """Give the share of each row's variance that one allowance makes up."""
        if source not in self.allowances:
            return np.zeros(len(self.values))
        total = np.diag(self.covariance)
        return np.clip(np.diag(self.allowances[source]) / np.where(total > 0, total, np.inf), 0, 1)

    @cached_property
    def df(self) -> Floats:
        """Each row's degrees of freedom, which are infinite for the normal distribution."""
        if not self.imputations:
            return self._df_of_clusters()
        complete = np.min([own.df for own in self.imputations], axis=0)
        share = self.share_of("imputations")
        # Barnard and Rubin's (1999) two degrees of freedom, whose reciprocals add.
        observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-12)
        with np.errstate(divide="ignore"):
            return 1 / (share**2 / (len(self.imputations) - 1) + 1 / observed)

    @property
    def missing_information(self) -> Floats:
        """The share of each row's information that missing values cost."""
        share = self.share_of("imputations")
        return share + (1 - share) * 2 / (self.df + 3)

    def _df_of_clusters(self) -> Floats:
        """Count, less one, the like clusters that would supply the variance as evenly.

        The normal scores of G like clusters have (sum s^2)^2 / sum s^4 near (G + 2) / 3.
        """
        n_clusters = self.scores.n_clusters
        df = np.full(len(self.values), np.inf if n_clusters is None else n_clusters - 1.0)
        if n_clusters is None or not self.scores.blocks:
            return np.maximum(df, 1)
        each = self.scores.combined(np.nan_to_num(self.slopes, posinf=0, neginf=0))
        for row, ((scores, n_held), error) in enumerate(zip(each, self.errors, strict=True)):
            if 0 < error < np.inf:
                unevenness = max(np.sum((scores / error) ** 4), 1e-300)
                df[row] = min((n_held or n_clusters) - 1, 3 / unevenness - 3)
        return np.maximum(df, 1)

    @property
    def ratios(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    @property
    def p_values(self) -> Floats:
        return 2 * special.stdtr(self.df, -np.abs(self.ratios))

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        reach = -special.stdtrit(self.df, alpha / 2) * self.errors
        return self.values - reach, self.values + reach

    def table(self, alpha: float) -> pd.DataFrame:
        """Tabulate the rows in order, without their keys."""
        return pd.DataFrame(self.figures(alpha), columns=[*FOUR_COLUMNS, "statistic", "p_value"])

    def figures(self, alpha: float) -> Floats:
        """Give that table's numbers."""
        columns = [self.values, self.errors, *self.limits(alpha), self.ratios, self.p_values]
        return np.column_stack(columns)

    def wald_test(self) -> WaldTest:
        """Test that all the rows are zero, with the least degrees of freedom of any."""
        tested = self.take(np.flatnonzero(self.errors > 0))
        if not len(tested.values):
            return WaldTest(np.nan, 0, np.nan, np.inf)
        correlation = tested.covariance / np.outer(tested.errors, tested.errors)
        inverse, rank = linalg.pinvh(correlation, rtol=1e-10, return_rank=True)
        statistic, df = float(tested.ratios @ inverse @ tested.ratios), float(tested.df.min())
        if np.isinf(df):
            return WaldTest(statistic, rank, float(special.chdtrc(rank, statistic)), df)
        return WaldTest(statistic, rank, float(special.fdtrc(rank, df, statistic / rank)), df)


def stack(estimates: Sequence[Estimate]) -> Estimate:
    """Put estimates end to end. They covary through the units that they share, and only so."""
    assert not any(own.imputations for own in estimates), "Stack each imputation's, and then pool."
    sources = dict.fromkeys(name for own in estimates for name in own.allowances)
    allowances = {
        name: linalg.block_diag(
            *(own.allowances.get(name, np.zeros((len(own.values),) * 2)) for own in estimates)
        )
        for name in sources
    }
    return Estimate(
        np.concatenate([own.values for own in estimates]),
        [key for own in estimates for key in own.keys],
        linalg.block_diag(*(own.slopes for own in estimates)),
        Scores.stack([own.scores for own in estimates]),
        allowances,
    )


def by_rubins_rules(imputations: Sequence[Estimate]) -> Estimate:
    values = np.array([own.values for own in imputations])
    within = np.mean([own.covariance for own in imputations], axis=0)
    between = (1 + 1 / len(values)) * np.atleast_2d(np.cov(values, rowvar=False))
    pooled = Estimate.of(values.mean(axis=0), Scores.summed(within), imputations[0].keys)
    return replace(pooled, allowances={"imputations": between}, imputations=tuple(imputations))


def _or_numbers(keys: RowKeys | None, n: int) -> RowKeys:
    return range(n) if keys is None else keys
