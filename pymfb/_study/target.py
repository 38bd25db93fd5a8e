"""The means that an outside target population has on the basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from pymfb._errors import DataError, OptionError, listing, suggestion
from pymfb._matrix import Floats, Mask
from pymfb._study.basis import Basis, build_basis
from pymfb._study.columns import Column, clean, find, is_missing, label, to_frame
from pymfb._study.evaluate import Evaluator
from pymfb._study.flexible import Expansion
from pymfb._study.formula import Term, factors_of, variables_of
from pymfb._study.syntax import spelling


@dataclass(frozen=True)
class Target:
    """Basis means, and their sampling covariance if they come from a sample."""

    means: Floats
    covariance: Floats | None


def gives_means(target: Any) -> bool:
    if isinstance(target, Mapping):
        return all(np.ndim(value) == 0 for value in target.values())
    return isinstance(target, pd.Series)


def target_of_means(means: Mapping[Any, Any] | pd.Series, basis: Basis) -> Target:
    names = {spelling(name): name for name in basis.names}
    given = {}
    for key, value in means.items():
        if spelling(key) not in names:
            raise OptionError(
                f"target names {key!r}, which is no basis column. {suggestion(key, basis.names)}"
            )
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise OptionError(f"The target mean of {key!r} must be a number, not {value!r}.")
        given[names[spelling(key)]] = float(value)
    if lacking := [name for name in basis.names if name not in given]:
        raise OptionError(
            f"target gives no mean for {listing(lacking)}. Give one for every basis column, or "
            "pass the target's rows as a data frame."
        )
    return Target(np.array([given[name] for name in basis.names]), None)


def target_of_rows(
    table: Any,
    basis: Basis,
    terms: Sequence[Term],
    expansions: Sequence[Expansion],
    columns: Mapping[str, Column],
    evaluate: Evaluator,
    gaps: Mapping[str, Mask],
) -> Target:
    """Run the target's rows through the transforms as they were fitted to the study.

    They go through beneath the study's own rows, whose values must come out as before. That
    catches a transform, such as ``I(x - x.mean())``, that would quietly refit itself.
    """
    frame, n = to_frame(table, "target"), len(basis.matrix)
    joined, joined_gaps = {}, {}
    for name in variables_of(factors_of(terms)):
        own, other = columns[name], clean(find(frame, name, "target"), name)
        gap = is_missing(other)
        if name in gaps:
            joined_gaps[name] = np.concatenate([gaps[name], gap])
        elif gap.any():
            raise DataError(
                f"Column {name!r} is missing in {gap.sum():,} rows of the target. Drop or fill "
                "those rows."
            )
        joined[name] = _stack(own, other, name)
        if gap.any():
            joined[name][n + np.flatnonzero(gap)] = joined[name][int(gaps[name].argmax())]
    both = build_basis(terms, joined, evaluate, joined_gaps)
    for expansion in expansions:
        both = expansion.apply(both)
    if unseen := [name for name in both.names if name not in basis.names]:
        raise DataError(
            f"The target has {listing(unseen)}, which the study lacks, so no match can resemble "
            "it. Drop those rows of the target, or merge the levels."
        )
    order = [both.names.index(name) for name in basis.names]
    probe = np.random.default_rng(0).random(n)
    before = basis.matrix.total(probe)
    after = both.matrix.total(np.append(probe, np.zeros(len(frame))))[order]
    size = np.sqrt(np.diag(basis.matrix.gram(probe)) * n)
    if (changed := np.abs(after - before) > 1e-9 * size).any():
        raise DataError(
            f"{basis.terms[changed.argmax()]} depends on all the rows at once, so it cannot be "
            "applied to the target. Use center(), scale(), poly() or fixed numbers instead."
        )
    rows = both.matrix.take(n + np.arange(len(frame)))
    weights = np.full(len(rows), 1 / len(rows))
    means = rows.total(weights)
    origin = np.where(np.arange(len(means)) < rows.n_dense, means, 0)
    centred = type(rows)(rows.dense - means[: rows.n_dense], rows.sparse)
    covariance = (centred.gram(weights) - np.outer(means - origin, means - origin)) / len(rows)
    return Target(means[order], covariance[np.ix_(order, order)])


def _stack(own: Column, other: Column, name: str) -> Column:
    if isinstance(own, pd.Categorical):
        parts = [pd.Categorical(part) for part in (own, other)]
        if parts[0].dtype != parts[1].dtype:
            parts = [
                part.rename_categories(pd.Index(map(label, part.categories), dtype=object))
                for part in parts
            ]
        return pd.Categorical(union_categoricals(parts, ignore_order=True))
    if isinstance(other, pd.Categorical):
        raise DataError(f"Column {name!r} holds numbers in the study but not in the target.")
    return np.concatenate([own, other])
