"""One evaluation of one expression, and what becomes of missing values in it.

A step that is meant for gaps, such as ``fillna``, or that looks along the rows, such as ``shift``,
sees the whole column. Any other sees the rows that have values, and its result is missing in the
rest. So nothing that hides a comparison, such as ``between`` or ``cat.codes``, can fill a gap.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from pymfb._formula import operators
from pymfb._formula.columns import middling
from pymfb._formula.operators import as_numbers, gaps_of, safely
from pymfb._formula.transforms import fit_transform, is_transform
from pymfb._matrix import Mask

_MEANT_FOR_GAPS = {
    *"fillna isna isnull notna notnull is_na isnan isnat isfinite nan_to_num fmax fmin".split(),
    *"ffill bfill interpolate combine_first add_categories nansum nanmean nanmax nanmin".split(),
    *"na na_value na_option na_rep fill_value dummy_na".split(),  # These are keywords.
}
_SEES_ALL_ROWS = _MEANT_FOR_GAPS | {
    *"shift diff pct_change groupby rolling expanding ewm sort_values sort_index roll".split(),
    *"identity I len map replace where mask set_categories duplicated concat".split(),
}


class Run:
    """The steps of an expression, on columns that have this `index`.

    Transforms are fitted to `rows`, and keep what they learn in `states`. With `fill` they take
    their argument's median where it is missing.

    Attributes
    ----------
    filled : array, shape (n,)
        The rows in which that was done.
    undefined : array, shape (n,)
        The rows in which some step had no answer, as ``log(-1)`` has none.
    passed_on : bool
        Whether such a value went into a comparison or a transform.
    conditions : list
        Each comparison's result, and the text that it was made on, if any.
    """

    def __init__(
        self, index: pd.Index, rows: Mask, fill: bool, states: dict[Any, Any], has_dates: bool
    ) -> None:
        self._index, self._rows, self._fill = index, rows, fill
        self._states, self._has_dates = states, has_dates
        self.filled, self.undefined = np.zeros((2, len(index)), dtype=bool)
        self.passed_on = False
        self.conditions: list[tuple[pd.Series, list[Any]]] = []

    def aligned(self, value: Any) -> Any:
        """Put a column whose rows were reordered back in order, as assigning it would."""
        if not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(self._index):
            return value
        if value.index.is_unique and self._index.is_unique and value.index.isin(self._index).all():
            return value.reindex(self._index)
        raise ValueError("its rows cannot be told from their labels; give the data a unique index")

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        left, right = self.aligned(left), self.aligned(right)
        result = operators.arithmetic(name, left, right)
        self._note_undefined(result, [left, right])
        return result

    def compare(self, name: str, left: Any, right: Any) -> Any:
        left, right = self._column(left), self._column(right)
        self.passed_on |= bool(self.undefined.any())
        return self._condition(operators.compare(name, left, right, self._has_dates), left, right)

    def is_in(self, values: Any, wanted: Any) -> Any:
        values = self._column(values)
        if not self._has_rows(values):
            return values in wanted
        return self._condition(operators.is_in(values, wanted, self._has_dates), values)

    def logic(self, name: str, left: Any, right: Any) -> Any:
        sides = (operators.truth(self._column(side)) for side in (left, right))
        return _unnamed(getattr(operator, name)(*sides))

    def negate(self, value: Any) -> Any:
        return _unnamed(np.logical_not(operators.truth(self._column(value))))

    def attribute(self, owner: Any, path: str) -> Any:
        result = operator.attrgetter(path)(owner)
        if "." in path and self._has_rows(owner) and self._has_rows(result):
            known = ~gaps_of(owner)
            return result if known.all() else self._spread(result[known], known)
        return result

    def call(self, site: int, owner: Any, path: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Call `owner`, or its method `path`. The `site` numbers the call in its expression."""
        is_method = bool(path) and self._has_rows(owner)
        function = (
            _method(path) if is_method else operator.attrgetter(path)(owner) if path else owner
        )
        values = [*([owner] if is_method else []), *arguments, *keywords.values()]
        if not self._columns_in(values):
            return function(*arguments, **keywords)
        if function is np.where and len(values) == 3:
            return operators.choose(*map(self._column, values))
        if path == "isin":
            return self.is_in(*values[:2])
        n_positional = len(values) - len(keywords)

        def apply(*given: Any) -> Any:
            named = dict(zip(keywords, given[n_positional:], strict=True))
            if is_transform(function):
                return fit_transform(function, self._states, site, given[:n_positional], named)
            return function(*given[:n_positional], **named)

        if is_transform(function):
            return self._transform(apply, values, site)
        name = path.rpartition(".")[2] or getattr(function, "__name__", "")
        own = [each for each in [function, *values] if _is_users(each)]
        if _is_users(function):  # Overflow inside it could not be seen.
            values = [as_numbers(v) if pd.api.types.is_integer_dtype(v) else v for v in values]
        if own:
            sees_all = any(_names_in(each.__code__) & _MEANT_FOR_GAPS for each in own)
        else:
            sees_all = name in _SEES_ALL_ROWS or bool(_MEANT_FOR_GAPS & set(keywords))
        if sees_all and name in ("where", "mask") and is_method and self._has_rows(values[1]):
            known = ~gaps_of(values[1])
        else:
            known = ~self._gaps([] if sees_all else values)
        result = self._on_rows(apply, values, known, positional=not is_method)
        return result if sees_all else self._condition(result)

    def _transform(self, apply: Callable[..., Any], values: list[Any], site: int) -> Any:
        values = [as_numbers(self.aligned(value)) for value in values]
        if any(self._has_rows(value) and _holds_text(value) for value in values):
            raise ValueError("it takes numbers or dates. To balance a factor, write its name alone")
        gap = self._gaps(values) & ~self.undefined
        if self._fill and gap.any():
            self.filled |= gap
            for k, value in enumerate(values):
                if self._has_rows(value) and np.ndim(value) == 1:
                    middle = middling(np.asarray(value)[self._rows & ~gap])
                    middle = self._states.setdefault((site, k), middle)
                    values[k] = np.where(gaps_of(value) & gap, middle, value)
        usable = ~self._gaps(values)
        for value in filter(self._has_rows, values):
            infinite = np.isinf(np.asarray(value, dtype=np.float64)).reshape(len(usable), -1)
            self.undefined |= infinite.any(axis=1)
        self.passed_on |= bool(self.undefined.any())
        try:
            rows = self._rows & usable & ~self.undefined
            return self._on_rows(apply, values, rows, positional=True)
        except ValueError as error:
            if self.undefined.any():
                raise ValueError("its argument has infinite or undefined values") from error
            raise

    def _on_rows(
        self, apply: Callable[..., Any], values: list[Any], rows: Mask, positional: bool
    ) -> Any:
        """Call a function on some rows, and leave the others missing."""
        index = self._index if rows.all() else self._index[rows]
        given = values if rows.all() else self._take(values, rows)
        invalid: list[object] = []
        with np.errstate(invalid="call", call=lambda *what: invalid.append(what)):
            result = safely(apply, given)
        if isinstance(result, pd.Series | pd.DataFrame) and len(result) == len(index):
            if positional and type(result.index) is pd.RangeIndex and result.index.step == 1:
                result = result.set_axis(index)  # A new Series, made of an array.
            elif not result.index.equals(index):
                return result
        if not rows.all():
            result = self._spread(result, rows)
        if invalid and self._has_rows(result):
            self.undefined |= gaps_of(result) & rows
        return _unnamed(result)

    def _spread(self, result: Any, rows: Mask) -> Any:
        """Lengthen a result for some rows to one for all, if it has a value for each."""
        if isinstance(result, FactorValues):
            inner = self._spread(result.__wrapped__, rows)
            return FactorValues(inner, metadata=result.__formulaic_metadata__)
        if isinstance(result, Mapping):
            return {key: self._spread(value, rows) for key, value in result.items()}
        if np.ndim(result) not in (1, 2) or len(result) != rows.sum():
            return result
        if np.ndim(result) == 2:
            full = np.full((len(rows), np.shape(result)[1]), np.nan)
            full[rows] = result
            is_frame = isinstance(result, pd.DataFrame)
            return pd.DataFrame(full, self._index, result.columns) if is_frame else full
        series = pd.Series(result)
        nullable = {"b": "boolean", "i": "Int64", "u": "UInt64"}.get(series.dtype.kind)
        values = series.astype(nullable or series.dtype).array
        places = np.where(rows, np.cumsum(rows) - 1, -1)
        return pd.Series(values.take(places, allow_fill=True), self._index)

    def _condition(self, result: Any, *compared: Any) -> Any:
        if isinstance(result, pd.Series) and result.dtype.kind == "b":
            self.conditions.append((result, list(compared)))
        return result

    def _note_undefined(self, result: Any, inputs: list[Any]) -> None:
        if self._has_rows(result) and (gap := gaps_of(result)).any():
            self.undefined |= gap & ~self._gaps(inputs)

    def _gaps(self, values: Iterable[Any]) -> Mask:
        gap = np.zeros(len(self._index), dtype=bool)
        for column in self._columns_in(values):
            gap |= gaps_of(column)
        return gap

    def _columns_in(self, values: Iterable[Any]) -> list[Any]:
        """Find the columns among arguments, and in lists of them such as ``np.select`` takes."""
        listed = (each for v in values for each in (v if isinstance(v, list | tuple) else [v]))
        return list(filter(self._has_rows, listed))

    def _take(self, value: Any, rows: Mask) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._take(each, rows) for each in value)
        return value[rows] if self._has_rows(value) else value

    def _has_rows(self, value: Any) -> bool:
        if isinstance(value, pd.Series):
            return value.index.equals(self._index)
        is_array = isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray)
        return is_array and value.ndim in (1, 2) and len(value) == len(self._index)

    def _column(self, value: Any) -> Any:
        value = self.aligned(getattr(value, "__wrapped__", value))
        is_array = self._has_rows(value) and np.ndim(value) == 1
        return pd.Series(value, self._index) if is_array and type(value) is not pd.Series else value


def _method(path: str) -> Callable[..., Any]:
    return lambda owner, *args, **named: operator.attrgetter(path)(owner)(*args, **named)


def _is_users(value: Any) -> bool:
    libraries = ("formulaic", "numpy", "pandas", "patsy", "pymfb", "scipy")
    is_function = isinstance(value, FunctionType)
    return is_function and (value.__module__ or "").partition(".")[0] not in libraries


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _unnamed(result: Any) -> Any:
    """Only the data's own columns have names."""
    return result.rename(None) if isinstance(result, pd.Series) else result


def _holds_text(values: Any) -> bool:
    try:
        np.asarray(values, dtype=np.float64)
    except ValueError:
        return True
    return False
