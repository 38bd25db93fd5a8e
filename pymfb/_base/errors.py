"""The errors and the warning that users see."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class PymfbError(Exception):
    """Root of every error that pymfb raises."""


class FormulaError(PymfbError, ValueError):
    """The formula cannot be read, or names something that the data lacks."""


class DataError(PymfbError, ValueError):
    """The data, or a saved file, cannot be used as it is."""


class OptionError(PymfbError, ValueError):
    """An option is misspelt, out of range, or does not apply to the chosen method."""


class SolverError(PymfbError):
    """No verified match was found, although none was proved impossible."""


class InfeasibleError(PymfbError):
    """No match meets the constraints.

    Attributes
    ----------
    smallest_tol : float
        The smallest tolerance, common to all columns, at which the constraints can be met.
        Whole counts may need a little more. Infinite if no tolerance would help, and NaN if it
        is unknown, as with a caliper or near-fine balance.
    terms : list of str
        The terms in conflict, strongest first.
    certificate : pandas.Series or None
        A separating direction, by basis column. With ``D`` the pool's basis rows less the means
        they must match, divided by the scale, ``(D @ certificate).min()`` exceeds
        ``(tol * certificate.abs()).sum()``. None where the proof is a matter of counting.
    pool : {"treated", "control"} or None
        The arm that cannot supply the matches.

    Notes
    -----
    With a fixed ratio or without replacement, the certificate's inequality holds for the mean of
    the smallest values that a match would have to use. For cardinality matching, ``D`` holds the
    differences between each control and each treated unit. With fine or exact columns, the
    direction also has a part in their levels, which is left out.
    """

    _draw: Callable[[Any, Any], Any] | None = None

    def __init__(
        self,
        message: str,
        smallest_tol: float = float("inf"),
        terms: Iterable[str] = (),
        certificate: pd.Series | None = None,
        pool: str | None = None,
    ) -> None:
        super().__init__(message)
        self.smallest_tol = smallest_tol
        self.terms = list(terms)
        self.certificate = certificate
        self.pool = pool

    def plot_overlap(self, *, labels: Mapping[str, str] | None = None, ax: Any = None) -> Any:
        """Draw the arms' propensity scores, on `ax` or a new figure, and return the axes.

        Examples
        --------
        >>> from pymfb import InfeasibleError, datasets, match
        >>> data = datasets.simulate(500).query("treat == 0 or x1 > 0.5")
        >>> try:
        ...     match("~ treat | x1 + x2", data)
        ... except InfeasibleError as error:
        ...     print(error.plot_overlap().get_xlabel())
        Propensity score for treat
        """
        if self._draw is None:
            raise OptionError("This refusal came from a design. Call its own plot_overlap().")
        return self._draw(labels, ax)


class PymfbWarning(UserWarning):
    """Something about the data or the result that deserves a look before publishing."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = [repr(_plain(item)) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def at_most(limit: float, digits: int = 6) -> str:
    """Quote an upper limit, rounded down so that it holds when it is typed back."""
    return _rounded(limit, digits, ROUND_FLOOR)


def at_least(limit: float, digits: int = 3) -> str:
    """Quote a lower limit, rounded up so that it holds when it is typed back."""
    return _rounded(limit, digits, ROUND_CEILING)


def _rounded(value: float, digits: int, direction: str) -> str:
    digits = max(digits, len(f"{value:.0f}"))  # Every digit before the point is kept.
    return f"{float(Context(digits, direction).create_decimal(repr(float(value)))):.15g}"


def nearest(word: object, choices: Iterable[object], cutoff: float = 0.6) -> str | None:
    """Find the choice that `word` is probably a misspelling of."""
    folded = {str(choice).strip().lower(): str(choice) for choice in reversed(list(choices))}
    close = difflib.get_close_matches(str(word).strip().lower(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def suggestion(word: object, choices: Iterable[object], cutoff: float = 0.6) -> str:
    """Say what `word` might have meant, and what the choices are."""
    choices = list(choices)
    close = nearest(word, choices, cutoff)
    guess = f"Did you mean {close!r}? " if close else ""
    return f"{guess}Choose from {listing(choices, 25)}."


def _plain(value: object) -> object:
    return value.item() if hasattr(value, "item") else value
