"""The kinds of field from which `records` builds the format. Each writes, reads and checks itself.

A length has a name, such as "rows". The first field that has it fixes it, and the others must
agree. So no number in a file sets aside more memory than its arrays already fill.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np

type Sizes = dict[str, int]


class Damage(ValueError):
    """What is wrong with a file, and under which of its keys."""

    def __init__(self, reason: str, keys: tuple[str, ...] = ()) -> None:
        super().__init__(f"in {'.'.join(keys)}, {reason}" if keys else reason)
        self.reason, self.keys = reason, keys


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Damage(otherwise)


@dataclass(frozen=True)
class Kind:
    """How a value is read and written. In a record, its name is by default key and attribute."""

    read: Callable[[Any, Sizes], Any]
    write: Callable[[Any], Any] = lambda value: value
    keys: tuple[str, ...] | None = None
    get: Callable[[Any], Any] | None = None

    def at(self, *keys: str) -> Kind:
        """Keep the field under these nested keys. With none, its own keys join the record's."""
        return replace(self, keys=keys)

    def of(self, get: Callable[[Any], Any]) -> Kind:
        """Write what `get` takes from the record."""
        return replace(self, get=get)

    def checked(self, check: Callable[[Any], object]) -> Kind:
        """Pass each value that is read to `check`, which raises if its parts disagree."""

        def read(entry: Any, sizes: Sizes) -> Any:
            check(value := self.read(entry, sizes))
            return value

        return replace(self, read=read)

    def apart(self) -> Kind:
        """Give each value lengths of its own."""
        return replace(self, read=lambda entry, _: self.read(entry, {}))


def record(build: Callable[..., Any], /, **fields: Kind) -> Kind:
    """Keep an object as a dict. The fields are read in order, and passed to `build` by name."""
    places = {name: (name,) if kind.keys is None else kind.keys for name, kind in fields.items()}

    def read(entry: Any, sizes: Sizes) -> Any:
        values = {}
        for name, keys in places.items():
            try:
                values[name] = fields[name].read(reduce(getitem, keys, entry), sizes)
            except Damage as error:
                raise Damage(error.reason, keys + error.keys) from error.__cause__
            except (LookupError, TypeError, ValueError) as error:
                raise Damage(f"{type(error).__name__}: {error}"[:300], keys) from error
        return build(**values)

    def write(value: Any) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        for name, kind in fields.items():
            written = kind.write(kind.get(value) if kind.get else getattr(value, name))
            *outer, last = places[name] or [""]
            inner = reduce(lambda level, key: level.setdefault(key, {}), outer, entry)
            inner.update({last: written} if last else written)
        return entry

    return Kind(read, write)


def scalar(wanted: str, is_valid: Callable[[Any], object]) -> Kind:
    return Kind(lambda entry, _: entry).checked(
        lambda entry: require(is_valid(entry), f"there should be {wanted}")
    )


# Encoding refuses half of a surrogate pair, which JSON can spell and pandas cannot hold.
TEXT = scalar("text", lambda entry: type(entry) is str and entry.encode() is not None)
FLAG = scalar("true or false", lambda entry: type(entry) is bool)
WHOLE = scalar("a whole number of at least 0", lambda entry: type(entry) is int and entry >= 0)
AMOUNT = scalar(
    "a finite number of at least 0",
    lambda entry: type(entry) in (int, float) and 0 <= float(entry) < math.inf,
)
SCALAR = scalar("a single value", lambda entry: isinstance(entry, str | int | float | None))
NOTHING = scalar("nothing", lambda entry: entry is None)


def one_of(*choices: str) -> Kind:
    return scalar(f"one of {choices}", lambda entry: type(entry) is str and entry in choices)


def maybe(kind: Kind) -> Kind:
    return Kind(
        lambda entry, sizes: None if entry is None else kind.read(entry, sizes),
        lambda value: None if value is None else kind.write(value),
    )


def many(kind: Kind, length: str | None = None) -> Kind:
    def read(entry: Any, sizes: Sizes) -> list[Any]:
        require(type(entry) is list, "there should be a list")
        agree(sizes, length, len(entry))
        return [kind.read(item, sizes) for item in entry]

    return Kind(read, lambda values: [kind.write(value) for value in values])


def row(*kinds: Kind) -> Kind:
    """Keep a fixed number of values, each of its own kind, as a list."""

    def read(entry: Any, sizes: Sizes) -> tuple[Any, ...]:
        require(type(entry) is list and len(entry) == len(kinds), f"{len(kinds)} items are needed")
        return tuple(kind.read(item, sizes) for kind, item in zip(kinds, entry, strict=True))

    return Kind(read, lambda values: [k.write(v) for k, v in zip(kinds, values, strict=True)])


def named(kind: Kind) -> Kind:
    """Keep a dict as a list of pairs, so that no name can be taken for a key of the format."""
    pairs = many(row(TEXT, kind))

    def read(entry: Any, sizes: Sizes) -> dict[str, Any]:
        values = dict(pairs.read(entry, sizes))
        require(len(values) == len(entry), "a name is repeated")
        return values

    return Kind(read, lambda values: pairs.write(values.items()))


def named_or_single(kind: Kind) -> Kind:
    each = named(kind)
    return Kind(
        lambda entry, sizes: (each if type(entry) is list else kind).read(entry, sizes),
        lambda value: (each if isinstance(value, dict) else kind).write(value),
    )


def array(dtype: type, *shape: str | None) -> Kind:
    """Keep an array. A length of None may be anything."""
    wanted: np.dtype[Any] = np.dtype(dtype)

    def read(entry: Any, sizes: Sizes) -> Any:
        is_array = isinstance(entry, np.ndarray) and entry.ndim == len(shape)
        require(
            is_array and entry.dtype.kind.replace("u", "i") == wanted.kind,
            f"there should be a {len(shape)}-dimensional array of {wanted}",
        )
        for length, found in zip(shape, entry.shape, strict=True):
            agree(sizes, length, found)
        return entry.astype(wanted, copy=False)

    return Kind(read)


def floats(*shape: str | None, least: float = -math.inf, also: float | None = None) -> Kind:
    """Keep finite numbers. They may `also` be NaN, or else infinity."""

    def check(values: Any) -> None:
        if also is not None:
            values = values[~np.isnan(values) if math.isnan(also) else values != also]
        if values.size:
            low, high = values.min(), values.max()
            require(np.isfinite([low, high]).all() and low >= least, "a number is out of range")

    return array(np.float64, *shape).checked(check)


def codes(length: str | None, below: str) -> Kind:
    """Keep whole numbers from 0 that are less than the length `below`, which is already fixed."""

    def read(entry: Any, sizes: Sizes) -> Any:
        values = array(np.int64, length).read(entry, sizes)
        require(((values >= 0) & (values < sizes[below])).all(), "a number is out of range")
        return values

    return Kind(read)


def agree(sizes: Sizes, length: str | None, found: int) -> None:
    if length is not None:
        known = sizes.setdefault(length, found)
        require(found == known, f"there are {found:,} {length}, and elsewhere {known:,}")
