"""The means that an outside target population has on the basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, FormulaError, OptionError, listing, suggestion
from pymfb._base.matrix import Floats, Mask
from pymfb._base.words import say, variable
from pymfb._formula import dates
from pymfb._formula.columns import categories, clean, find, is_missing, label, native, to_frame
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.operators import as_numbers
from pymfb._formula.parse import Term, factors_of, variables_of
from pymfb._formula.syntax import spelling
from pymfb._study.basis import MISSING_LEVEL, Basis, build_basis, with_missing_level
from pymfb._study.flexible import Expansion
from pymfb._study.sampling import read_weights

_MOST_VALUES = 50  # A number with more is not shown level by level.


@dataclass(frozen=True)
class Target:
    """Basis means, and their sampling covariance if they come from a sample.

    A sample's `variables` have their own means, and each level its share, under the keys of a
    paper's first table. `weights_name` names its weights.
    """

    means: Floats
    covariance: Floats | None
    variables: dict[str, float] = field(default_factory=dict)
    weights_name: str | None = None


@dataclass(frozen=True)
class TargetRows:
    """A target's rows of positive weight, with `weights` that sum to one."""

    frame: pd.DataFrame
    weights: Floats
    weights_name: str | None


def read_target_rows(table: Any, weights: Any, sampling_weights: str | None) -> TargetRows:
    frame = to_frame(table, "target")
    if weights is not None:
        name, values = read_weights(weights, frame, "target")
        shares = values[values > 0] / np.nanmax(values)  # Their own sum might overflow.
        return TargetRows(frame[values > 0], shares / shares.sum(), name)
    if sampling_weights in [*map(str, frame.columns)]:
        finding = say(
            "The target holds the sampling weights {name}, but its rows were counted equally.",
            name=variable(str(sampling_weights)),
        )
        advice = (
            f"If the target is a survey, pass target_weights={sampling_weights!r}. If not, drop "
            "that column from it."
        )
        warn(Caution("unweighted_target", finding, advice))
    return TargetRows(frame, np.full(len(frame), 1 / len(frame)), None)


def gives_means(target: Any) -> bool:
    if isinstance(target, Mapping):
        return all(np.ndim(value) == 0 for value in target.values())
    return isinstance(target, pd.Series)


def _need_terms(basis: Basis) -> None:
    if basis.is_empty:
        raise OptionError(
            "target= needs terms, since only their means carry the effect over to it. Put in the "
            "formula what differs between the populations, or leave target= out."
        )


def target_of_means(means: Mapping[Any, Any] | pd.Series, basis: Basis) -> Target:
    _need_terms(basis)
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
    given: TargetRows,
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
    _need_terms(basis)
    frame, n = given.frame, len(basis.matrix)
    factors = factors_of(terms)
    stacked = {
        name: _stack(native(find(evaluate.frame, name)), native(find(frame, name, "target")), name)
        for name in variables_of(factors)
    }
    frozen = evaluate.frozen_on(pd.DataFrame(stacked, pd.RangeIndex(len(used) + len(frame))))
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
    weights, means = given.weights, rows.total(given.weights)
    # Sparse columns cannot be centred, and the `offset` makes up for that.
    offset = np.where(np.arange(len(means)) < rows.n_dense, 0, means)
    centred = type(rows)(rows.dense - means[: rows.n_dense], rows.sparse)
    cross = np.outer(centred.total(weights**2), offset)
    covariance = centred.gram(weights**2) - cross - cross.T
    covariance += (weights @ weights) * np.outer(offset, offset)
    variables: dict[str, float] = {}
    for name, column in stacked.items():
        variables |= _described(name, column, np.append(np.zeros(len(used)), weights))
    return Target(means[order], covariance[np.ix_(order, order)], variables, given.weights_name)


def _described(name: str, column: pd.Series, weights: Floats) -> dict[str, float]:
    """Give a column's mean, its share of gaps, and unless they are many, its values' shares."""
    values = clean(column.rename(name), name)
    gaps = is_missing(values)
    found = {f"{name}[{MISSING_LEVEL}]": float(weights @ gaps)}
    if not isinstance(values, pd.Categorical) and (known := weights @ ~gaps):
        found[name] = float(weights[~gaps] @ values[~gaps] / known)
    if isinstance(values, pd.Categorical) or column.nunique() <= _MOST_VALUES:
        levels = with_missing_level(categories(column.rename(name)), gaps)
        shares = np.bincount(levels.codes, weights).tolist()
        found |= {f"{name}[{level}]": x for level, x in zip(levels.labels, shares, strict=True)}
    return found


def _stack(own: pd.Series, other: pd.Series, name: str) -> pd.Series:
    """Put the target's values beneath the study's, in the study's type."""
    if isinstance(own.dtype, pd.CategoricalDtype):
        same = {label(level): level for level in own.cat.categories}
        other = other.astype(object).map(lambda v: same.get(label(v), v), na_action="ignore")
        own = own.cat.add_categories([v for v in other.dropna().unique() if label(v) not in same])
        other = other.astype(own.dtype)
    elif not isinstance(clean(own, name), pd.Categorical):
        if isinstance(clean(other, name), pd.Categorical):
            kind = dates.kind_of(own) or "number"
            raise DataError(
                f"Column {name!r} holds {kind}s in the study but not in the target. Convert the "
                "target's column."
            )
        if not dates.are_alike(own, other):
            own, other = as_numbers(own), as_numbers(other)
        elif own.dtype.kind == other.dtype.kind == "f" and own.dtype == np.float32:
            other = other.astype(np.float32)
        elif isinstance(own.dtype, pd.DatetimeTZDtype):
            other = other.dt.tz_convert(own.dt.tz)
    return pd.concat([own, other], ignore_index=True)
