"""What the estimator sees of a match: weighted rows, which may come in blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats, Ints, Mask, Matrix
from pymfb._learning.regression import Centred
from pymfb._match.problem.match import Match

ROWS_AT_HAND = 20_000  # So many rows are enough for a check's first look.
_TRACE = 1e-9


@dataclass(frozen=True)
class Sample:
    """A weighted sample or a block of its rows, and the population that it stands for.

    Attributes
    ----------
    basis : Matrix, shape (n, K)
    arms, unit_weights, index : arrays, shape (n,)
        Each row's arm, sampling weight and label.
    weights : array, shape (A, n)
        A row for each arm, which over all blocks sums to one. The control's is last.
    population : array, shape (n,), or None
        Each unit's share of the population, which sums likewise. None for an outside target.
    sd, penalty : arrays, shape (K,)
        Each column's standard deviation, and its ridge penalty in the fit of the outcome.
    is_fitted : tuple of bool
        False for an arm that is itself the population, and so needs no fit.
    goal, covariance : arrays, shapes (K,) and (K, K)
        The population's basis means, and an outside target's sampling covariance, or None.
    refitted : function, or None
        Where a fitted model defines the population, what that fit adds to any scores.
    clusters, cluster_names
        Each row's cluster as its place among the names, or None.
    as_matches : array, shape (A,), or None
        The share of each arm's weight that its units have as matches, if only that is to weight
        its fit. Where that part alone is log-linear, the scores then hold however outcomes bend.
    is_whole : bool
        Whether these are all the rows.
    """

    basis: Matrix
    arms: Ints
    unit_weights: Floats
    index: pd.Index
    weights: Floats
    population: Floats | None
    sd: Floats
    penalty: Floats
    is_fitted: tuple[bool, ...]
    goal: Floats
    covariance: Floats | None = None
    refitted: Callable[[Floats], Floats] | None = None
    clusters: Ints | None = None
    cluster_names: Sequence[Any] = ()
    as_matches: Floats | None = None
    is_whole: bool = True

    @classmethod
    def of(cls, match: Match) -> Sample:
        problem, study, weights = match.problem, match.study, match.arm_weights
        members, shares = match.method.population(match.counts), None
        if members is not None:
            shares = study.unit_weights * members / (study.unit_weights @ members)
        target = study.target
        return cls(
            basis=study.basis.matrix,
            arms=study.treatment.codes,
            unit_weights=study.unit_weights,
            index=study.data.index,
            weights=weights,
            population=shares,
            sd=problem.moments.sd,
            penalty=problem.penalty,
            is_fitted=tuple(
                shares is None or not np.array_equal(own > 0, shares > 0) for own in weights
            ),
            goal=target.means if target else study.basis.matrix.total(np.asarray(shares)),
            covariance=target.covariance if target else None,
            refitted=study.propensity.refitted if match.method.estimand == "ATO" else None,
            as_matches=share_as_matches(match),
        )

    @cached_property
    def shares(self) -> Floats:
        """The `population`, or zeros if that lies outside these rows."""
        return np.zeros(len(self.arms)) if self.population is None else self.population

    @cached_property
    def is_matched(self) -> Mask:
        return np.asarray(self.weights.any(axis=0))

    def centred(self, arm: int) -> Centred:
        """Give an arm's units of positive weight, which are gathered only once."""
        if arm not in self._centred:
            basis = self.basis if self.is_fitted[arm] else Matrix(np.zeros((len(self.arms), 0)))
            weights = self.weights[arm]
            if self.as_matches is not None:  # A trace keeps in a unit that is no one's match.
                weights = np.maximum(weights - self.shares, _TRACE * weights) / self.as_matches[arm]
            self._centred[arm] = Centred(basis, weights)
        return self._centred[arm]

    @cached_property
    def _centred(self) -> dict[int, Centred]:
        return {}

    def take(self, rows: Ints) -> Sample:
        """Give some of the rows as a block, without their clusters."""
        return replace(
            self,
            basis=self.basis.take(rows),
            arms=self.arms[rows],
            unit_weights=self.unit_weights[rows],
            index=self.index[rows],
            weights=self.weights[:, rows],
            population=None if self.population is None else self.population[rows],
            refitted=None,
            clusters=None,
            cluster_names=(),
            is_whole=False,
        )


def share_as_matches(match: Match) -> Floats | None:
    if match.spreading != "entropy" or match.method.estimand != "ATE":
        return None
    masses = match.problem.moments.masses
    return 1 - masses / masses.sum()


type Job = Callable[[Sample, Floats], Any]


class Blocks(Protocol):
    """The blocks of a sample, each with its outcomes of shape (n, m), which are NaN if unknown."""

    def total(self, stage: str, job: Job) -> Any:
        """Run a job on every block, and `add` the results. It must be a pure function."""

    def at_hand(self) -> tuple[Sample, Floats]:
        """Give all the rows if they are in memory, and otherwise an even share of them."""


@dataclass(frozen=True)
class InMemory:
    """A sample that is a single block."""

    sample: Sample
    outcomes: Floats

    def total(self, stage: str, job: Job) -> Any:
        return job(self.sample, self.outcomes)

    def at_hand(self) -> tuple[Sample, Floats]:
        return self.sample, self.outcomes
