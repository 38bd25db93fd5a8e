"""Columns that behave as pandas' own, and note what a function does with their gaps.

pandas answers a comparison with a gap by False. These can give the contrary answer instead, which
shows whether a function's result rests on it. Nullable types cannot show that: they lose a gap in
``isin``, ``to_numpy``, ``where`` and a mask, and ``np.isnan`` does not find it.

A function's name and source are never read, so a helper, a lambda, a partial, a callable object and
``np.vectorize`` are alike, whether the formula calls them or passes them to ``apply``, ``map``,
``pipe`` or a group's ``transform``.

A value is set aside if it changes when a comparison with the gap is answered the other way. Once
the gap is in a NumPy array or a data frame, a value is also set aside if an input far outside the
data would get it too. These tests can err either way: ``np.nan_to_num(x.to_numpy()) > 1`` is set
aside, while ``math.log(v) > 1`` and a data frame's ``sum(axis=1)``, which skips gaps, count as
filling.
"""

import sys
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Mask
from pymfb._formula.operators import gaps_of

_COMPARISONS = "eq ne lt le gt ge".split()
_ARITHMETIC = "add sub mul truediv floordiv mod pow".split()
FOR_GAPS = "fillna isna isnull notna notnull ffill bfill interpolate combine_first".split()
ALONG_ROWS = "shift diff pct_change groupby rolling expanding ewm".split()


@dataclass
class Trial:
    """One call, in which the comparisons of a gap whose numbers are in `contrary` are reversed.

    `minded` holds the numbers of the columns whose gaps the function was seen to deal with, and
    `escaped` those whose gaps went where they cannot be watched fully, as into a NumPy array.
    """

    contrary: Container[int] = ()
    comparisons: dict[object, int] = field(default_factory=dict)
    looks_along: bool = False
    minded: set[int] = field(default_factory=set)
    escaped: set[int] = field(default_factory=set)

    def reverses(self, comparison: object) -> bool:
        """Say if this comparison is to be reversed. A repeated one keeps its number."""
        return self.comparisons.setdefault(comparison, len(self.comparisons)) in self.contrary

    def watch(self, column: pd.Series, number: int) -> pd.Series:
        return type("Series", (_Watched,), {"_trial": self, "_number": number})(column.copy())


def plain(value: Any) -> Any:
    if isinstance(value, _Array):
        return np.asarray(value)
    return pd.Series(value) if isinstance(value, _Watched) else value


class _Gap(float):
    """The NaN that a function of single values is given."""

    trial: Trial
    number: int

    def compare(self, name: str, other: Any) -> bool:
        answer = name == "ne"
        if other is self:  # "v != v" asks whether v is missing.
            return answer
        return answer != self.trial.reverses((self.number, name, repr(other)))

    def __bool__(self) -> bool:
        return self.compare("ne", 0)

    def __hash__(self) -> int:
        self.trial.escaped.add(self.number)
        return 0

    def __float__(self) -> float:
        self.trial.escaped.add(self.number)
        return np.nan

    def __str__(self) -> str:
        return "gap" if self.compare("eq", "") else "nan"

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
        result = getattr(ufunc, method)(*(np.nan if v is self else v for v in inputs), **named)
        return self if isinstance(result, float) and np.isnan(result) else result


class _Array(np.ndarray[Any, Any]):
    """A column's numbers, as ``to_numpy`` gives them."""

    trial: Trial

    def __array_finalize__(self, source: Any) -> None:
        self.trial = getattr(source, "trial", None) or Trial()

    def __array_ufunc__(self, ufunc: Any, method: str, /, *inputs: Any, **named: Any) -> Any:
        if "out" in named:
            named["out"] = tuple(map(plain, named["out"]))
        result = getattr(ufunc, method)(*map(plain, inputs), **named)
        if type(result) is not np.ndarray:
            return result
        if ufunc in _UFUNCS and method == "__call__" and inputs[0] is not inputs[1]:
            unknown = pd.isna(plain(inputs[0])) | pd.isna(plain(inputs[1]))
            return result ^ unknown if unknown.any() and self.trial.reverses(object()) else result
        return _watched_array(result, self.trial)


def _watched_array(values: Any, trial: Trial) -> Any:
    if values.dtype.kind == "f":
        values = values.view(_Array)
        values.trial = trial
    return values


class _Watched(pd.Series):  # type: ignore[misc]
    """A column, or whatever pandas derives from it."""

    _trial: Trial
    _number: int
    _unknown: Mask | None = None  # The gaps behind a comparison's result.

    @property
    def _constructor(self) -> type:
        return type(self)

    def _compare(self, name: str, other: Any, *more: Any, **named: Any) -> Any:
        asks_if_missing = other is self  # As "x != x" does.
        column, other = plain(self), plain(other)
        result = getattr(column, name)(other, *more, **named)
        if name == "isin":
            unknown = gaps_of(column) & ~result.to_numpy(dtype=bool)
        elif isinstance(other, str) and not other.strip():
            unknown = column.isna().to_numpy()
        else:
            unknown = gaps_of(column) | (gaps_of(other) if np.ndim(other) == 1 else False)
        if unknown.any() or column.dtype.kind == "f":
            self._trial.minded.add(self._number)
        if not unknown.any() or asks_if_missing:
            return type(self)(result)
        return self._answer(result, unknown)

    def _answer(self, result: pd.Series, unknown: Mask) -> Any:
        answers = result.to_numpy(dtype=bool, na_value=False)
        reverse = self._trial.reverses(object())
        result = type(self)(answers ^ (unknown & reverse), self.index)
        object.__setattr__(result, "_unknown", unknown)
        return result

    def _items(self) -> Any:
        items = plain(self).to_numpy(dtype=object, copy=True)
        rows = np.flatnonzero(plain(self).isna())
        if rows.size and isinstance(items[rows[0]], float):
            gap = _Gap("nan")
            gap.trial, gap.number = self._trial, self._number
            items[rows] = np.array([gap], dtype=object)
            self._trial.minded.add(self._number)
        return items

    def _each(self, name: str, *arguments: Any, **named: Any) -> Any:
        column, function = plain(self), next(iter([*arguments, *named.values()]))
        is_ours = callable(function) and not isinstance(function, np.ufunc)
        if not is_ours or column.dtype == "category" or not (gap := column.isna().to_numpy()).any():
            result = getattr(column, name)(*arguments, **named)
        else:  # One gap stands for all, since it is slow to work with.
            rows = ~gap
            rows[gap.argmax()] = True
            items = type(self)(column[rows])._items()
            result = getattr(pd.Series(items, dtype=object), name)(*arguments, **named)
            places = np.where(gap, gap.argmax(), np.cumsum(rows) - 1)
            result = result.take(places).set_axis(column.index)
        return type(self)(result) if isinstance(result, pd.Series) else result

    def _escape(self) -> pd.Series:
        if (column := plain(self)).hasnans:
            self._trial.escaped.add(self._number)
        return column

    def astype(self, dtype: Any, *more: Any, **named: Any) -> Any:
        if dtype in (bool, "bool") and plain(self).hasnans:
            return self._answer(plain(self).astype(bool), plain(self).isna().to_numpy())
        return super().astype(dtype, *more, **named)

    def to_numpy(self, *arguments: Any, **named: Any) -> Any:
        if "na_value" in named and not pd.isna(named["na_value"]):
            self._trial.minded.add(self._number)
            return plain(self).to_numpy(*arguments, **named)
        return _watched_array(self._escape().to_numpy(*arguments, **named), self._trial)

    @property
    def values(self) -> Any:
        return self.to_numpy() if self.dtype == np.float64 else self._escape().values

    def tolist(self) -> list[Any]:
        return self._items().tolist()

    to_list = tolist

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if dtype is not None and np.dtype(dtype).kind == "O":
            # np.vectorize asks for this, just after a plain array from which it takes only a type.
            self._trial.escaped.discard(self._number)
            return self._items()
        return np.array(self._escape(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
        if (name := _UFUNCS.get(ufunc)) and method == "__call__" and inputs[0] is self:
            return self._compare(name, inputs[1])
        if ufunc in (np.isnan, np.isfinite, np.isnat, np.fmax, np.fmin):
            self._trial.minded.add(self._number)
        result = getattr(ufunc, method)(*map(plain, inputs), **named)
        return type(self)(result) if isinstance(result, pd.Series) else result

    def __array_function__(self, function: Any, types: Any, given: Any, named: Any) -> Any:
        if function is np.nan_to_num:
            self._trial.minded.add(self._number)
        if function in (np.nan_to_num, np.where):
            given = tuple(map(plain, given))
        return np.empty(0).__array_function__(function, (np.ndarray,), given, named)


def _through(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **named: method(self, name, *arguments, **named)


def _mind(self: _Watched, name: str, *arguments: Any, **named: Any) -> Any:
    caller = sys._getframe(2).f_globals.get("__name__", "")
    if not caller.startswith("pandas."):  # pandas' own housekeeping shows nothing.
        self._trial.minded.add(self._number)
        self._trial.looks_along |= name in ALONG_ROWS
        if name == "fillna" and self._unknown is not None:
            return self.mask(self._unknown, bool(next(iter([*arguments, *named.values()]))))
    return getattr(pd.Series, name)(self, *arguments, **named)


_UFUNCS = {
    getattr(np, ufunc): f"__{name}__"
    for ufunc, name in zip(
        "equal not_equal less less_equal greater greater_equal".split(), _COMPARISONS, strict=True
    )
}
for _name in _COMPARISONS:
    setattr(_Gap, f"__{_name}__", _through(_Gap.compare, _name))
for _name in [*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), "neg", "abs"]:
    setattr(_Gap, f"__{_name}__", lambda self, *_: self)
for _name in [*_COMPARISONS, *_UFUNCS.values(), "isin"]:
    setattr(_Watched, _name, _through(_Watched._compare, _name))
for _name in ("map", "apply"):
    setattr(_Watched, _name, _through(_Watched._each, _name))
for _name in FOR_GAPS + ALONG_ROWS:
    setattr(_Watched, _name, _through(_mind, _name))
