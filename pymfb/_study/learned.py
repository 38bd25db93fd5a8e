"""The columns that ``learned(...)`` adds to a basis, and the record of how they were made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._errors import DataError
from pymfb._formula.parse import Bundle
from pymfb._learning import crossfit
from pymfb._learning.folds import deal_folds, shuffled
from pymfb._learning.learners import Learner
from pymfb._learning.own import Columns
from pymfb._matrix import Floats, Ints
from pymfb._monitor import Monitor
from pymfb._study.basis import Basis
from pymfb._study.treatment import Treatment

_FEWEST_IN_ARM = 10
_FEWEST_TO_FIT = 5


@dataclass(frozen=True)
class Learning:
    """What a learned design read, and how well it was predicted.

    Attributes
    ----------
    outcomes : list of str
    values : array, shape (n, outcomes)
    learners, arms : lists of str
    folds : array, shape (n,)
    r_squared : array, shape (outcomes, learners, arms)
        Out of fold, among the arm's own units.
    """

    outcomes: list[str]
    values: Floats
    learners: list[str]
    arms: list[str]
    folds: Ints
    r_squared: Floats

    def has_read(self, y: Floats) -> bool:
        """Say if `y`, which may be NaN in unmatched rows, is one of the outcomes learned."""
        known = ~np.isnan(y)
        return any(np.array_equal(own[known], y[known]) for own in self.values.T)

    def splits(self, clusters: Ints) -> bool:
        """Say if any cluster lies in more than one fold."""
        some_fold = np.empty(clusters.max() + 1, dtype=np.int64)
        some_fold[clusters] = self.folds
        return bool((some_fold[clusters] != self.folds).any())


@dataclass(frozen=True)
class Lesson:
    """What to learn: the named outcomes, in which arms, by which learners, in which folds."""

    outcomes: list[str]
    values: Floats
    arms: list[int]
    learners: list[Learner]
    clusters: Ints | None
    lottery: NDArray[Any]
    seed: int


def add_scores(
    basis: Basis, bundle: Bundle, treatment: Treatment, lesson: Lesson, monitor: Monitor
) -> tuple[Basis, Learning]:
    """Add the propensity score, and each learner's prediction of each outcome in each arm."""
    names = basis.columns_of(bundle.terms)
    order = shuffled(basis.values(sorted(names)), treatment.codes, lesson.lottery, lesson.seed)
    # Clusters are numbered afresh, so that no splitter sees the order of the rows in their codes.
    clusters = None if lesson.clusters is None else pd.factorize(lesson.clusters[order])[0]
    folds = deal_folds(treatment.codes[order], clusters)
    covariates = basis.values(names)[order]
    labels = Columns(names, _factors(basis, names, covariates), _table)
    rows = crossfit.Rows(covariates, treatment.codes[order], folds, labels, clusters)
    _check_sizes(rows, treatment.arms)
    arms, ys = lesson.arms, lesson.values[order]
    propensity = crossfit.propensity_score(rows, monitor)
    scores = crossfit.outcome_scores(rows, ys, propensity, lesson.learners, arms, monitor)

    columns = {
        f"learned[propensity, {arm}]": p
        for arm, p in zip(treatment.arms, propensity.T, strict=False)
    }
    if len(columns) == 1:
        columns = {"learned[propensity]": propensity[:, 0]}
    arm_names = [treatment.arms[arm] for arm in arms]
    r_squared = np.full((len(lesson.outcomes), len(lesson.learners), len(arms)), np.nan)
    for k, j, a in np.ndindex(r_squared.shape):
        name = f"learned[{lesson.outcomes[k]}, {arm_names[a]}, {lesson.learners[j].name}]"
        columns[name] = scores[k, j, :, a]
        own = rows.arm == arms[a]
        if variance := ys[own, k].var():
            r_squared[k, j, a] = 1 - np.mean((ys[own, k] - columns[name][own]) ** 2) / variance
    back = np.argsort(order)
    values = np.column_stack(list(columns.values()))[back]
    learners = [learner.name for learner in lesson.learners]
    return (
        basis.extended(values, list(columns), bundle.name, ["score"] * len(columns)),
        Learning(lesson.outcomes, lesson.values, learners, arm_names, folds[back], r_squared),
    )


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


def _check_sizes(rows: crossfit.Rows, arms: list[str]) -> None:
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
