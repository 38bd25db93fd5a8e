"""Arrays, frames and ready-made model matrices, recast as a formula and a table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymfb._base.errors import DataError, listing
from pymfb._formula.columns import check_aligned, to_frame, to_series
from pymfb._formula.parse import Expression, Formula, Term


def from_matrices(
    endog: Any, treatment: Any, basis: Any, grouping: list[str]
) -> tuple[Formula, pd.DataFrame, dict[str, str]]:
    """Join the inputs by row. Also give the term of each column, where the matrix knows it.

    Columns of `basis` that are named in `grouping` serve for fine or exact matching alone.
    """
    given = [(endog, "y"), (treatment, "treatment"), (basis, "x")]
    parts = [as_frame(values, stem) for values, stem in given if values is not None]
    if treatment is None or basis is None or parts[-2].shape[1] != 1:
        raise DataError("Give the treatment as one column, and the basis as one or more.")
    if len({len(part) for part in parts}) > 1:
        raise DataError(
            f"The inputs have different numbers of rows: {listing(map(len, parts))}. If a model "
            "matrix dropped incomplete rows, drop the same rows from the others."
        )
    unwrapped = [getattr(values, "__wrapped__", values) for values, _ in given]
    labelled = [values for values in unwrapped if isinstance(values, pd.Series | pd.DataFrame)]
    check_aligned(labelled)
    frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    if labelled:
        frame.index = labelled[0].index
    if frame.columns.has_duplicates:
        raise DataError(
            f"{listing(frame.columns[frame.columns.duplicated()])} appears more than once among "
            "the outcome, the treatment and the basis. Keep them apart, and name them differently."
        )
    term_of = _terms(basis)
    balanced = [c for c in parts[-1].columns if term_of.get(c) not in ("1", "Intercept")]
    terms = [Term(c, (Expression.of_column(c),)) for c in balanced if c not in grouping]
    if not terms:
        raise DataError("The basis has no columns to balance. Give it at least one covariate.")
    outcomes = [] if endog is None else [Expression.of_column(c) for c in parts[0].columns]
    formula = Formula(outcomes, Expression.of_column(parts[-2].columns[0]), terms, [], [])
    return formula, frame, term_of


def as_frame(values: Any, stem: str) -> pd.DataFrame:
    """Make a frame of any array-like. Columns without names are named after `stem`."""
    names = None
    if hasattr(values, "design_info"):
        names = values.design_info.column_names
    elif hasattr(values, "model_spec"):
        if not hasattr(values.model_spec, "column_names"):
            raise DataError("The model matrix has several parts. Pass one, such as its .rhs.")
        names, values = list(values.model_spec.column_names), values.__wrapped__
    if hasattr(values, "to_pandas"):
        values = to_series(values) if np.ndim(values) == 1 else to_frame(values)
    if isinstance(values, pd.Series | pd.Categorical):
        series = pd.Series(values)
        frame = to_frame(series.to_frame(stem if series.name in (None, "") else series.name))
    elif isinstance(values, pd.DataFrame | dict):
        frame = to_frame(values)
    else:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        try:
            array = values.toarray() if sparse.issparse(values) else np.array(values)
        except ValueError:  # The rows are of unequal lengths.
            array = np.empty(0)
        if array.ndim not in (1, 2) or not array.size:
            raise DataError(
                "The outcome, treatment and basis must be arrays with one row for each unit. To "
                "name columns of a data frame, use mfb() or from_formula()."
            )
        frame = pd.DataFrame(array)
        k = frame.shape[1]
        numbered = [f"{stem}{j + 1}" for j in range(k)]
        frame.columns = pd.Index(names or (numbered if k > 1 or stem == "x" else [stem]))
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def _terms(basis: Any) -> dict[str, str]:
    """Map columns to terms by name, since the frame may have been edited since it was built."""
    if hasattr(basis, "design_info"):
        names, slices = basis.design_info.column_names, basis.design_info.term_name_slices
        return {name: term for term, span in slices.items() for name in names[span]}
    if hasattr(basis, "model_spec"):
        names, places = basis.model_spec.column_names, basis.model_spec.term_indices
        return {names[k]: str(term) for term, columns in places.items() for k in columns}
    return {}
