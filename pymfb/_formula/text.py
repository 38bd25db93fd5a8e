"""Text and categories that are not what they seem: numbers, ids, or one level spelt twice."""

import re
import unicodedata
from numbers import Real

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import DataError, listing
from pymfb._base.words import quoted, say
from pymfb._formula.columns import Column, label

_NUMBER = re.compile(r"[(+\-\u2212$€£¥\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[\s%$€£¥)-]*")
_QUANTITY = re.compile(_NUMBER.pattern + r"[^\W\d]{1,6}\.?\s*")
_DATE = re.compile(
    r"\s*\d{1,4}([-/.]\d{1,2}[-/.]|[-/. ]?[A-Za-z]{3,9}[-/. ]?)\d{1,4}([ T][\d:.+Z-]+)?\s*"
)
_FEW_LEVELS = 12


def refuse_disguised_numbers(values: pd.Categorical, name: str, may_be_factor: bool = True) -> None:
    """Refuse text that is mostly numbers or dates, which would be taken for a factor."""
    levels = [label(level) for level in values.categories]
    rows = np.bincount(values.codes[values.codes >= 0], minlength=len(levels))
    disguises = [
        (_DATE, "dates", "pandas.to_datetime"),
        (_NUMBER, "numbers", "pandas.to_numeric, or read_csv's thousands, decimal and na_values"),
    ]
    if len(levels) > _FEW_LEVELS:
        disguises.append((_QUANTITY, "numbers", "pandas.to_numeric, without the unit"))
    for pattern, kind, remedy in disguises:
        like = np.array([bool(pattern.fullmatch(level)) for level in levels]) & (rows > 0)
        if 2 * rows[like].sum() > rows.sum() or 2 * like.sum() > (rows > 0).sum():
            used = [level for level, n in zip(levels, rows, strict=True) if n]
            odd = [level for level in used if not re.fullmatch(r"-?\d*\.?\d+", level)]
            found, advice = f"such as {listing(odd or used, 3)}", f"Convert it with {remedy}"
            if odd and not any(char.isdigit() for level in odd for char in level):
                found = f"mixed with {listing(odd, 3)}"
                advice = (
                    f"If that marks a missing value, read the file with na_values={odd[:3]!r}, or "
                    "use pandas.to_numeric with errors='coerce'"
                )
            advice += f"; or write C({name}) if the values are categories" * may_be_factor
            raise DataError(f"Column {name!r} holds {kind} stored as text, {found}. {advice}.")


def numbers_rows(values: Column, name: str) -> bool:
    """Say if a column of numbers is an id: whole, distinct, and close-packed or named like one."""
    if isinstance(values, pd.Categorical) or np.count_nonzero(~np.isnan(values)) < 30:
        return False
    compact = np.nanmax(values) - np.nanmin(values) < 3 * len(values)
    compact |= np.ptp(np.diff(values)) == 0 or bool(re.search(r"(?i)(^|[_. ])id$", name))
    return bool(compact and not (values % 1 > 0).any() and pd.Index(values).dropna().is_unique)


def check_levels(levels: list[str], n_rows: int, name: str) -> None:
    """Refuse an id or free text, and warn of levels that look like one level spelt twice."""
    n = len(levels)
    if (n >= 10 and n_rows < 2 * n) or (n > 100 and n_rows < 5 * n):
        raise DataError(
            f"{name!r} has {n:,} different values in {n_rows:,} rows ({listing(levels, 3)}), so it "
            "is an id or free text, or has too few rows in each level to be a term. Take it out of "
            "the formula, or group its values. To compare within its levels, as fixed effects do, "
            "pass it as fine=, with an estimand other than the ATO."
        )
    warn_of_respellings(levels, name)


def warn_of_respellings(levels: list[str], name: str) -> None:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_plain(level), []).append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    if alike:
        finding = say(
            "Levels of {name} differ only by case or spaces, Unicode form or a final full stop "
            "({levels}), and are kept apart.",
            name=quoted([name]),
            levels=listing(alike),
        )
        advice = (
            "If they are the same, clean them with "
            ".str.normalize('NFKC').str.strip().str.rstrip('.').str.lower()."
        )
        warn(Caution("spelling", finding, advice))


def _plain(level: str) -> str:
    """Reduce a level to what a reader sees. Category Cf holds the characters of no width."""
    letters = unicodedata.normalize("NFKC", level).casefold()
    seen = (char for char in letters if not char.isspace() and unicodedata.category(char) != "Cf")
    return "".join(seen).rstrip(".\u3002")


def warn_of_labelled_numbers(values: pd.Categorical, name: str) -> None:
    """Warn of a number that a Stata or SPSS file's value labels have turned into categories."""
    levels = list(values.remove_unused_categories().categories)
    is_number = [isinstance(level, Real) for level in levels]
    if len(levels) > _FEW_LEVELS:  # Some files keep the numbers as text.
        is_number = [bool(_NUMBER.fullmatch(label(level))) for level in levels]
    labelled = [level for level, number in zip(levels, is_number, strict=True) if not number]
    from_file = values.ordered or values.categories.dtype.kind == "f"
    if 2 * len(labelled) < len(levels) and (labelled or (from_file and len(levels) > _FEW_LEVELS)):
        labels = f" and the label {listing(labelled, 3)}" if labelled else ""
        finding = say(
            "{name} is a categorical of numbers{labels}, so it is balanced as a factor of "
            "{n:,} levels.",
            name=quoted([name]),
            labels=labels,
            n=len(levels),
        )
        advice = (
            "For a number, read the file with convert_categoricals=False. For a factor, write "
            f"C({name})."
        )
        warn(Caution("spelling", finding, advice))
