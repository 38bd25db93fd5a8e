"""The means that an outside target population has on the basis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError, FormulaError, OptionError, listing, suggestion
from pymfb._base.matrix import Floats, Mask
from pymfb._formula import dates
from pymfb._formula.columns import clean, find, label, native, to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.operators import as_numbers
from pymfb._formula.parse import Term, factors_of, variables_of
from pymfb._formula.syntax import spelling
from pymfb._study.basis import Basis, build_basis
from pymfb._study.flexible import Expansion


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
    evaluate: Evaluator,
    used: Mask,
) -> Target:
    """Run the target's rows through the transforms as they were fitted to the study.

    They go through beneath the study's own rows, whose values must come out as before. That
    catches a transform, such as ``I(x - x.mean())``, that would quietly refit itself.
    """
    frame, n = to_frame(table, "target"), len(basis.matrix)
    factors = factors_of(terms)
    stacked = {
        name: _stack(native(find(evaluate.frame, name)), native(find(frame, name, "target")), name)
        for name in variables_of(factors)
    }
    frozen = evaluate.frozen_on(pd.DataFrame(stacked))
    try:
        for factor in factors:
            lacked_before = any(gap[used].any() for gap in evaluate.gaps(factor).values())
            for name, gap in frozen.gaps(factor).items():
                if (lacking := int(gap[len(used) :].sum())) and not lacked_before:
                    raise DataError(
                        f"Column {name!r} is missing in {lacking:,} rows of the target. Drop or "
                        "fill those rows."
                    )
        both = build_basis(terms, frozen, np.append(used, np.ones(len(frame), dtype=bool)))
    except (DataError, FormulaError) as error:
        raise type(error)(f"The formula cannot be applied to the target. {error}") from error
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
    size = np.sqrt(basis.matrix.total_of_squares(probe) * n)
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


def _stack(own: pd.Series, other: pd.Series, name: str) -> pd.Series:
    """Put the target's values beneath the study's, in the study's type."""
    if isinstance(own.dtype, pd.CategoricalDtype):
        same = {label(level): level for level in own.cat.categories}
        other = other.astype(object).map(lambda v: same.get(label(v), v), na_action="ignore")
        own = own.cat.add_categories([v for v in other.dropna().unique() if label(v) not in same])
        other = other.astype(own.dtype)
    elif not isinstance(clean(own, name), pd.Categorical):
        if isinstance(clean(other, name), pd.Categorical):
            raise DataError(f"Column {name!r} holds numbers in the study but not in the target.")
        if not dates.are_alike(own, other):
            own, other = as_numbers(own), as_numbers(other)
        elif own.dtype.kind == other.dtype.kind == "f" and own.dtype == np.float32:
            other = other.astype(np.float32)
        elif isinstance(own.dtype, pd.DatetimeTZDtype):
            other = other.dt.tz_convert(own.dt.tz)
    return pd.concat([own, other], ignore_index=True)
