"""The outcome of a comparison with R, and its summary."""

import textwrap
from dataclasses import dataclass

import pandas as pd

_WIDTH = 80
_ROWS = {
    "size": ("Size", ",.0f"),
    "bound": ("Bound", ",.0f"),
    "treated": ("Treated kept", ",.0f"),
    "controls": ("Controls kept", ",.0f"),
    "imbalance": ("Largest imbalance", ".4g"),
    "effect": ("Effect", ",.5g"),
    "std_error": ("Standard error", ",.5g"),
    "in_common": ("Units in common", ",.0f"),
    "distance": ("Total distance", ",.6g"),
    "distance_bound": ("Least possible", ",.6g"),
    "seconds": ("Seconds", ".2f"),
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """pymfb's answer beside an R package's.

    Attributes
    ----------
    package : str
        The R package and its version.
    agrees : bool
        Whether both matches are valid and of one size, or neither side has one. Optima tie, so
        their units may differ. For the paper's method, M must also pass its check. With a
        distance, the totals must be equal.
    timed_out : bool
        Whether R ran out of time.
    verdict : str
    table : pandas.DataFrame
        A column for each answer, R's last. ``in_common`` counts the units shared with R's.
    balance : pandas.DataFrame
        Each answer's standardised differences, with those before matching and the tolerances.
    kept : pandas.Series
        True for the units in R's match.
    notes : tuple of str
    """

    package: str
    agrees: bool
    timed_out: bool
    verdict: str
    table: pd.DataFrame
    balance: pd.DataFrame
    kept: pd.Series
    notes: tuple[str, ...]

    def summary(self) -> str:
        """Return both answers, their balance and the verdict, as text.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> from r_bridge import compare_matchit
        >>> res = mfb("y ~ treat | x1", datasets.simulate(100), method="cardinality", tol=0.1)
        >>> "They agree" in compare_matchit(res).summary()
        True
        """
        answers = [
            [title, *(_number(value, style) for value in self.table.loc[row])]
            for row, (title, style) in _ROWS.items()
            if row in self.table.index
        ]
        balance = [
            [str(name), *(_number(value, "z.4f") for value in row)]
            for name, row in self.balance.iterrows()
        ]
        rule = "=" * _WIDTH
        lines = [f"pymfb and {self.package}".center(_WIDTH).rstrip(), rule]
        lines += [*_grid(["", *self.table.columns], answers), rule]
        lines += [*_grid(["Std. difference", *self.balance.columns], balance), rule]
        for paragraph in (f"Verdict: {self.verdict}", *self.notes):
            lines += textwrap.wrap(paragraph, _WIDTH, subsequent_indent="  ")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def _number(value: float, style: str) -> str:
    if pd.isna(value):
        return "-"
    return format(value, ",.0f" if abs(value) >= 1e4 else style)


def _grid(header: list[str], rows: list[list[str]]) -> list[str]:
    width = min(14, 60 // (len(header) - 1))
    first = _WIDTH - width * (len(header) - 1)
    lines = []
    for name, *cells in [header, *rows]:
        *above, last = textwrap.wrap(name, first, subsequent_indent="  ") or [""]
        lines += [*above, last.ljust(first) + "".join(cell.rjust(width) for cell in cells)]
    return [lines[0], "-" * _WIDTH, *lines[1:]]
