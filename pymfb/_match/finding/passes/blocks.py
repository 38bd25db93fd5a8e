"""What the solver sees of a large study: blocks of rows, and passes that sum a job over them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.monitor import Monitor

type Keys = np.typing.NDArray[np.uint64]

SAMPLE_ROWS = 100_000  # about the most rows of a sample, which must be cheap to hold in memory


@dataclass(frozen=True)
class Block:
    """Some rows, which are at these `places` of a `partition`. The `basis` is stored by column."""

    arm: Ints
    weights: Floats
    basis: Floats
    labels: pd.Index
    partition: int
    places: Ints

    @property
    def n(self) -> int:
        return len(self.arm)

    @cached_property
    def members(self) -> list[Ints]:
        return [np.flatnonzero(self.arm == arm) for arm in (0, 1)]

    def design(self, origin: Floats, units: Ints, columns: Mask | None = None) -> Floats:
        """Give these rows as a 1, and then their basis columns less the `origin`."""
        chosen = np.arange(len(origin)) if columns is None else np.flatnonzero(columns)
        rows = np.empty((1 + len(chosen), len(units)))
        rows[0] = 1
        for row, k, start in zip(rows[1:], chosen, origin, strict=True):
            np.subtract(self.basis[:, k].take(units), start, out=row)
        return rows.T

    @cached_property
    def keys(self) -> Keys:
        """A hash of each row's basis, which identical rows share."""
        return content_keys(self.basis)

    def labelled_keys(self) -> Keys:
        """Give a hash that tells identical rows apart, by their labels or else their places."""
        labels = pd.util.hash_pandas_object(self.labels, index=False)
        keys = pd.util.hash_array(self.keys + labels.to_numpy())
        if not self.labels.is_unique:
            repeated = pd.Series(keys).duplicated(keep=False).to_numpy()
            places = (self.partition << 40) + self.places[repeated]
            keys[repeated] = pd.util.hash_array(keys[repeated] + places.astype(np.uint64))
        return keys


class Passes(Protocol):
    """The blocks of one study. A lost task may be run again, so a job must be a pure function."""

    @property
    def monitor(self) -> Monitor: ...

    def total(self, stage: str, job: Callable[[Block], Any]) -> Any:
        """Run the job on every block, and `add` the results."""


@dataclass(frozen=True)
class Greatest:
    value: Any


def add(left: Any, right: Any) -> Any:
    """Add results: dicts by key, tuples by place, lists end to end, and frames by label."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    if isinstance(left, tuple):
        return tuple(map(add, left, right, strict=True))
    if isinstance(left, Greatest):
        return Greatest(np.maximum(left.value, right.value))
    if isinstance(left, pd.DataFrame | pd.Series):
        return pd.concat([left, right]).groupby(level=0, sort=False).sum()
    return left + right


@dataclass(frozen=True)
class Distinct:
    """Rows with their keys. Each part is some keys, amounts to sum, and values that a key fixes."""

    parts: list[tuple[Keys, Floats, Floats]]

    def __add__(self, other: Distinct) -> Distinct:
        both = Distinct(self.parts + other.parts)
        sizes = [len(keys) for keys, _, _ in both.parts]
        # Merging only when the rows have doubled costs little, and bounds their number.
        return Distinct([both.merged()]) if sum(sizes) > 2 * sizes[0] + SAMPLE_ROWS else both

    def merged(self) -> tuple[Keys, Floats, Floats]:
        """Give one row for each key, in the keys' order."""
        keys, amounts, values = map(np.concatenate, zip(*self.parts, strict=True))
        keys, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        sums = np.column_stack([np.bincount(codes, each, len(keys)) for each in amounts.T])
        return keys, sums.astype(np.float64), values[first]


def content_keys(rows: Floats) -> Keys:
    keys = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        keys ^= (column + 0.0).view(np.uint64)
        keys ^= keys >> np.uint64(29)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    return pd.util.hash_array(keys)


def uniform(keys: Keys, salt: int) -> Floats:
    """Draw a number between 0 and 1 from each key."""
    return (pd.util.hash_array(keys + np.uint64(salt % 2**63)) >> np.uint64(11)) / 2.0**53
