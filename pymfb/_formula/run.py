"""One evaluation of one expression, and what becomes of missing values in it.

A step that is meant for gaps, such as ``fillna``, or that looks along the rows, such as ``shift``,
sees the whole column. Any other sees the rows that have values, and its result is missing in the
rest. So nothing that hides a comparison, such as ``between`` or ``cat.codes``, can fill a gap.
That sorts the steps of pandas, NumPy and the vocabulary. A user's function is tried, to find out.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from pandas.api.typing import SeriesGroupBy

from pymfb._base.matrix import Mask
from pymfb._formula import operators
from pymfb._formula.columns import middling
from pymfb._formula.functions import try_on_gaps
from pymfb._formula.operators import as_numbers, gaps_of, safely
from pymfb._formula.transforms import check_count, fit_transform, is_transform
from pymfb._formula.vocabulary import is_known
from pymfb._formula.watched import ALONG_ROWS, FOR_GAPS

_KEYWORDS_FOR_GAPS = {"na", "na_value", "na_option", "na_rep", "na_rm", "fill_value", "dummy_na"}
_SEES_ALL_ROWS = {
    *FOR_GAPS,
    *ALONG_ROWS,
    *"is_na isnan isnat isfinite nan_to_num fmax fmin nansum nanmean nanmax nanmin".split(),
    *"identity I len map replace where mask set_categories add_categories duplicated".split(),
    *"sort_values sort_index roll concat".split(),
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
    supplied, refused, lost : array, shape (n,)
        The rows in which a user's function filled a gap, gave a gap an answer that was not meant,
        or made a gap.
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
        self.supplied, self.refused, self.lost = np.zeros((3, len(index)), dtype=bool)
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
        if is_method and path == "str.decode":  # Bytes are decoded as they are read.
            return owner
        function = (
            _method(path) if is_method else operator.attrgetter(path)(owner) if path else owner
        )
        check_count(function, arguments, keywords, len(self._index))
        values = [*([owner] if is_method else []), *arguments, *keywords.values()]
        if isinstance(owner, SeriesGroupBy) and path in ("transform", "apply"):
            arguments = tuple(self._for_groups(v) if _is_users(v) else v for v in arguments)
        if is_transform(function):  # patsy's splines hand frames to its tensor product.
            values = [v.to_numpy() if isinstance(v, pd.DataFrame) else v for v in values]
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
        if not is_method and not is_known(function):  # Overflow inside it could not be seen.
            return self._users(apply, [_as_floats(value) for value in values], positional=True)
        if any(callable(value) and not isinstance(value, type) for value in values):
            return self._users(apply, values, positional=not is_method)
        sees_all = name in _SEES_ALL_ROWS or bool(_KEYWORDS_FOR_GAPS & set(keywords))
        sees_all &= not (name == "map" and any(map(callable, values)))
        if sees_all and name in ("where", "mask") and is_method and self._has_rows(values[1]):
            known = ~gaps_of(values[1])
        else:
            known = ~self._gaps([] if sees_all else values)
        result = self._on_rows(apply, values, known, positional=not is_method)
        return result if sees_all else self._condition(result)

    def _users(self, apply: Callable[..., Any], values: list[Any], positional: bool) -> Any:
        """Call a user's function, and keep only those of its answers for gaps that it means."""
        gap, result = self._gaps(values), None
        invalid: list[object] = []

        def on_all_rows(*columns: Any) -> Any:
            each = iter(columns)
            given = _replaced(values, lambda v: next(each) if self._has_rows(v) else v)
            with np.errstate(invalid="call", call=lambda *what: invalid.append(what)):
                result = apply(*given)
            if isinstance(result, Mapping):
                result = pd.DataFrame({key: np.asarray(part) for key, part in result.items()})
            elif isinstance(result, list | tuple):
                result = pd.Series(result, self._index)
            result = self.aligned(self._labelled(result, self._index, positional))
            if np.ndim(result) not in (1, 2) or len(result) != len(gap):
                raise ValueError("it does not give one value for each row")
            return result

        if gap.any():
            result, missing, refused = try_on_gaps(on_all_rows, self._columns_in(values))
            self.refused |= refused
            if invalid and missing[gap].all() and (missing & ~gap).any():
                result = None  # NumPy's complaint may be of the gaps alone.
        if result is None:
            result = self._on_rows(apply, values, ~gap, positional)
        else:
            self.undefined |= missing & ~refused & ~gap & bool(invalid)
            self.supplied |= gap & ~missing
            result = self._spread(result[~missing], ~missing) if refused.any() else result
        if self._has_rows(result) or isinstance(result, pd.DataFrame):
            self.lost |= gaps_of(self.aligned(result)) & ~(gap | self.undefined | self.refused)
        return self._condition(_unnamed(result))

    def _for_groups(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Treat a user's function in each group that has gaps as it would be on a whole column."""

        def in_group(group: pd.Series, *more: Any, **named: Any) -> Any:
            if not group.hasnans:
                return function(group, *more, **named)
            with suppress(Exception):  # If it fails on gaps, it is given the complete rows below.
                result = function(group.copy(), *more, **named)
                if np.ndim(result) == 0 or np.array_equal(pd.isna(result), group.isna()):
                    return result
            run = Run(group.index, np.ones(len(group), dtype=bool), False, {}, self._has_dates)
            result = run._users(lambda part: function(part, *more, **named), [group], True)
            for name in ("supplied", "refused", "lost"):
                if (marked := getattr(run, name)).any():
                    getattr(self, name)[self._index.get_indexer_for(group.index[marked])] = True
            return as_numbers(result) if pd.api.types.is_bool_dtype(result) else _as_floats(result)

        return in_group

    def _transform(self, apply: Callable[..., Any], values: list[Any], site: int) -> Any:
        values = [as_numbers(self.aligned(value)) for value in values]
        if any(self._has_rows(value) and _holds_text(value) for value in values):
            raise ValueError("it takes numbers or dates. To balance a factor, write its name alone")
        gap = self._gaps(values) & ~self.undefined
        if self._fill and gap.any():
            self.filled |= gap
            for k, value in enumerate(values):
                if self._has_rows(value) and np.ndim(value) == 1:
                    if (site, k) not in self._states:
                        self._states[site, k] = middling(np.asarray(value)[self._rows & ~gap])
                    values[k] = np.where(gaps_of(value) & gap, self._states[site, k], value)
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

        def taken(value: Any) -> Any:
            return value[rows] if self._has_rows(value) else value

        index = self._index if rows.all() else self._index[rows]
        given = values if rows.all() else _replaced(values, taken)
        invalid: list[object] = []
        with np.errstate(invalid="call", call=lambda *what: invalid.append(what)):
            result = self._labelled(safely(apply, given), index, positional)
        is_whole = isinstance(result, pd.Series | pd.DataFrame) and len(result) == len(index)
        if is_whole and not result.index.equals(index):
            return result
        if not rows.all():
            result = self._spread(result, rows)
        if invalid and self._has_rows(result):
            self.undefined |= gaps_of(result) & rows
        return _unnamed(result)

    @staticmethod
    def _labelled(result: Any, index: pd.Index, positional: bool) -> Any:
        """Give the rows' labels to a new Series that a function has made of an array."""
        if positional and isinstance(result, pd.Series | pd.DataFrame):
            is_new = type(result.index) is pd.RangeIndex and result.index.step == 1
            return result.set_axis(index) if is_new and len(result) == len(index) else result
        return result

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
    return callable(value) and not is_known(value)


def _replaced(values: list[Any], change: Callable[[Any], Any]) -> list[Any]:
    """Change each argument, or each member of one that is a list."""
    return [type(v)(map(change, v)) if type(v) in (list, tuple) else change(v) for v in values]


def _as_floats(value: Any) -> Any:
    return as_numbers(value) if pd.api.types.is_integer_dtype(value) else value


def _unnamed(result: Any) -> Any:
    """Only the data's own columns have names."""
    return result.rename(None) if isinstance(result, pd.Series) else result


def _holds_text(values: Any) -> bool:
    try:
        np.asarray(values, dtype=np.float64)
    except ValueError:
        return True
    return False
