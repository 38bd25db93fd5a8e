"""What is kept of a match whose rows are elsewhere, or are gone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import pandas as pd

from pymfb._base.errors import OptionError
from pymfb._base.matrix import Floats
from pymfb._study.largest_ks import KSDistance


@dataclass(frozen=True)
class Totals:
    """The figures that a `Match` would work out from its rows, and its two tables of balance."""

    kept: list[int]
    effective_sizes: Floats
    means: Floats
    imbalances: Floats
    largest_ks: KSDistance
    balance: pd.DataFrame
    described: pd.DataFrame
    passes: int = 0
    masses: Floats | None = None  # each arm's total weight, which a file does not keep


def rows_needed(what: str) -> OptionError:
    return OptionError(
        f"{what} needs all the rows in one place, and this match was made on a Dask frame. Fit a "
        "sample in memory for it: data.sample(frac=0.1).compute()."
    )


def needing_rows[Class: type](*names: str) -> Callable[[Class], Class]:
    """Have these members of a design or a result refuse, by name, a match that has no rows."""

    def guarded(name: str, member: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(member)
        def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
            if self._matches.first.totals:
                raise rows_needed(name)
            return member(self, *args, **kwargs)

        return method

    def decorate(cls: Class) -> Class:
        for name in names:
            member = getattr(cls, name)
            if isinstance(member, property) and member.fget:
                setattr(cls, name, property(guarded(name, member.fget)))
            else:
                setattr(cls, name, guarded(f"{name}()", member))
        return cls

    return decorate
