"""The columns that ``learned(...)`` adds to a basis, and the record of how they were made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Ints
from pymfb._base.monitor import Monitor
from pymfb._formula.parse import Bundle
from pymfb._learning import crossfit
from pymfb._learning.folds import deal_folds, shuffled
from pymfb._learning.learners import Learner
from pymfb._learning.own import CovariateNames
from pymfb._study.basis import Basis
from pymfb._study.treatment import Treatment

_FEWEST_IN_ARM = 10
_FEWEST_TO_FIT = 5
_MERIT_POWER = 20  # A learner's merit halves with each 3.5% by which its squared error is larger.


@dataclass(frozen=True)
class Learning:
    """What a learned design read, and how well it was predicted.

    Attributes
    ----------
    outcomes : list of str
    values : array, shape (n, outcomes)
    learners, arms : lists of str
    folds : array, shape (n,)
        Those of the first split.
    r_squared : array, shape (outcomes, learners, arms)
        Out of fold, among the arm's own units, averaged over the splits.
    merits : array, shape (outcomes, learners), or None
        1 for the learner that predicted best, and less for the others. Older files have none.
    propensity : str
        The learner of the propensity score.
    n_splits : int
    """

    outcomes: list[str]
    values: Floats
    learners: list[str]
    arms: list[str]
    folds: Ints
    r_squared: Floats
    merits: Floats | None
    propensity: str
    n_splits: int

    def reads(self, outcomes: Floats, censored: Mapping[int, str]) -> dict[int, int]:
        """Find these outcomes among those learned. They may be NaN in unmatched rows.

        The `censored` ones are known by their names, since their values depend on the match.
        """
        return {
            k: j
            for k, y in enumerate(outcomes.T)
            for j, own in enumerate(self.values.T)
            if censored.get(k) == self.outcomes[j] or ((own == y) | np.isnan(y)).all()
        }

    def owners(self, n_arms: int) -> Ints:
        """Give the learner of each score, which is -1 for the propensity scores."""
        return np.append(np.full(n_arms - 1, -1), np.indices(self.r_squared.shape)[1])

    def merit_of_scores(self, n_arms: int) -> Floats:
        merits = np.ones(self.r_squared.shape[:2]) if self.merits is None else self.merits
        return np.append(np.ones(n_arms - 1), np.repeat(merits, len(self.arms)))

    def splits(self, clusters: Ints) -> bool:
        """Say if any cluster lies in more than one fold."""
        some_fold = np.empty(clusters.max() + 1, dtype=np.int64)
        some_fold[clusters] = self.folds
        return bool((some_fold[clusters] != self.folds).any())


@dataclass(frozen=True)
class SplitScores:
    """One split's folds and predictions: the propensities, then by outcome, learner and arm."""

    folds: Ints
    values: Floats


@dataclass(frozen=True)
class Lesson:
    """What to learn: the named outcomes, in which arms, by which learners, and how many times.

    The `bundle` holds the covariates. `repeats` is None if it is automatic.
    """

    bundle: Bundle
    outcomes: list[str]
    values: Floats
    arms: list[int]
    learners: list[Learner]
    propensity: Learner
    repeats: int | None
    clusters: Ints | None
    weights: Floats | None
    lottery: NDArray[Any]
    seed: int

    def recorded(
        self, basis: Basis, treatment: Treatment, splits: list[SplitScores]
    ) -> tuple[Basis, Learning]:
        """Add to the basis the mean scores of these splits."""
        arms, learners = [treatment.arms[a] for a in self.arms], [j.name for j in self.learners]
        names = [f"learned[propensity, {arm}]" for arm in treatment.arms[:-1]]
        names = ["learned[propensity]"] if len(names) == 1 else names
        names += [f"learned[{y}, {a}, {j}]" for y in self.outcomes for j in learners for a in arms]
        values = np.mean([split.values for split in splits], axis=0)
        r_squared = np.mean([self._r_squared(split, treatment) for split in splits], axis=0)
        errors = np.log(np.maximum(np.nan_to_num(1 - r_squared, nan=1), 1e-12)).mean(axis=2)
        merits = np.exp(_MERIT_POWER * (errors.min(axis=1, keepdims=True) - errors))
        learning = Learning(
            outcomes=self.outcomes,
            values=self.values,
            learners=learners,
            arms=arms,
            folds=splits[0].folds,
            r_squared=r_squared,
            merits=np.maximum(merits, 1e-300),
            propensity=self.propensity.name,
            n_splits=len(splits),
        )
        return basis.extended(values, names, self.bundle.name, ["score"] * len(names)), learning

    def _r_squared(self, split: SplitScores, treatment: Treatment) -> Floats:
        shape = len(self.outcomes), len(self.learners), len(self.arms)
        predicted = split.values[:, len(treatment.arms) - 1 :].T.reshape(*shape, -1)
        r_squared = np.full(shape, np.nan)
        for k, j, a in np.ndindex(shape):
            own = treatment.members(self.arms[a])
            y, w = self.values[own, k], None if self.weights is None else self.weights[own]
            if np.ptp(y):
                fits = predicted[k, j, a, own], np.average(y, weights=w)
                error, variance = (np.average((y - fit) ** 2, weights=w) for fit in fits)
                r_squared[k, j, a] = 1 - error / variance
        return r_squared


def learn(
    basis: Basis, treatment: Treatment, lesson: Lesson, split: int, monitor: Monitor
) -> SplitScores:
    """Deal the folds of this split, and predict the arms and each outcome in each arm."""
    names, seed = basis.columns_of(lesson.bundle.terms), [lesson.seed, split]
    order = shuffled(basis.values(sorted(names)), treatment.codes, lesson.lottery, seed)
    # Clusters are numbered afresh, so that no splitter sees the order of the rows in their codes.
    clusters = None if lesson.clusters is None else pd.factorize(lesson.clusters[order])[0]
    weights = None if lesson.weights is None else lesson.weights[order]
    folds = deal_folds(treatment.codes[order], clusters)
    covariates = basis.values(names)[order]
    labels = CovariateNames(names, _factors(basis, names, covariates), _table)
    rows = crossfit.Training(covariates, treatment.codes[order], folds, labels, clusters, weights)
    _check_sizes(rows, treatment.arm_words)
    monitor.prefix = f"split {split + 1}, " if split else ""
    propensity = crossfit.propensity_score(rows, lesson.propensity, monitor)
    scores = crossfit.outcome_scores(
        rows, lesson.values[order], propensity, lesson.learners, lesson.arms, monitor
    )
    values = np.column_stack([propensity, *scores.swapaxes(2, 3).reshape(-1, len(order))])
    back = np.argsort(order)
    return SplitScores(folds[back], values[back])


def _factors(basis: Basis, names: list[str], values: Floats) -> dict[str, dict[str, int]]:
    """Find the terms that are one factor, and the place in `names` of each of their levels."""
    term_of = dict(zip(basis.names, basis.terms, strict=True))
    factors: dict[str, dict[str, int]] = {}
    for k, name in enumerate(names):
        if name.startswith(f"{(term := term_of[name])}["):
            factors.setdefault(term, {})[name[len(term) + 1 : -1]] = k
    return {
        term: levels
        for term, levels in factors.items()
        if np.isin(block := values[:, list(levels.values())], (0, 1)).all()
        and (block.sum(axis=1) == 1).all()
    }


def _table(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(*column) if isinstance(column, tuple) else column
            for name, column in columns.items()
        }
    )


def _check_sizes(rows: crossfit.Training, arms: list[str]) -> None:
    for code, arm in enumerate(arms):
        members = rows.arm == code
        n = int(members.sum())
        if n < _FEWEST_IN_ARM:
            raise DataError(
                f"learned() needs at least {_FEWEST_IN_ARM} units in each arm, and the {arm} arm "
                f"has {n}. Write the terms yourself."
            )
        if n - np.bincount(rows.folds[members]).max() < _FEWEST_TO_FIT:
            raise DataError(
                f"Nearly all {arm} units are in one cluster, so learned() has none to learn from "
                "when that cluster is held out. Write the terms yourself, or use flexible()."
            )
