"""Levels as a reader should see them: 6.214, where binary arithmetic left 6.2139999999999995.

The names that programs use keep every digit. Only what is printed is shortened.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

type Numerals = Mapping[str, str]  # from a long numeral to its short form

# A number that stands alone, and is no part of a name, a version or a time of day.
_NUMERAL = re.compile(r"(?<![\w.:])-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?!\w|\.\d)")
_LONG = re.compile(r"\.\d{4}")  # a quick test, which nearly every level fails
_TYPED_DIGITS = 12  # Nobody means more than these, and a double's round-off lies beyond them.
_SINGLE_DIGITS = 7  # the same, for a float32
_SHOWN_DIGITS = 6  # of a number with no short form, such as a third
_ALL_DIGITS = 17


def short_numerals(*factors: Iterable[str]) -> Numerals:
    """Shorten the long numerals in some factors' levels, and keep each one's levels distinct."""
    return united(_of_factor(" ".join(levels)) for levels in factors)


def united(several: Iterable[Numerals]) -> Numerals:
    """Where forms of one numeral differ take the longest, since some factor needs its digits."""
    forms: dict[str, str] = {}
    for own in several:
        for numeral, short in own.items():
            forms[numeral] = max(short, forms.get(numeral, ""), key=len)
    return forms


def shortened(name: str, numerals: Numerals) -> str:
    if not numerals:
        return name
    return _NUMERAL.sub(lambda found: numerals.get(found[0], found[0]), name)


def _of_factor(levels: str) -> Numerals:
    if not _LONG.search(levels):
        return {}
    values = {numeral: float(numeral) for numeral in _NUMERAL.findall(levels)}
    long = [each for each in values if math.isfinite(values[each]) and _has_round_off(each)]
    largest = max(map(abs, values.values()), default=0)
    rounded = values | {each: _meant(values[each], largest) for each in long}
    for digits in range(_SHOWN_DIGITS, _ALL_DIGITS + 1):
        counts = Counter(rounded.values())
        clashing = [each for each in long if counts[rounded[each]] > 1]
        rounded |= {each: _rounded(values[each], digits) for each in clashing}
    end = "" if any(each.endswith(".0") for each in values) else ".0"  # as its neighbours have it
    return {
        each: each if rounded[each] == values[each] else repr(rounded[each]).removesuffix(end)
        for each in long
    }


def _has_round_off(numeral: str) -> bool:
    whole, _, decimals = numeral.partition("e")[0].partition(".")
    digits = (whole + decimals).lstrip("-0")
    has_run = any(run in digits and run in decimals for run in ("00000", "99999"))
    limit = _SINGLE_DIGITS if has_run else _TYPED_DIGITS
    return bool(_LONG.search(numeral)) and len(digits.rstrip("0")) > limit


def _meant(value: float, largest: float) -> float:
    """Guess the number that was meant, given the `largest` of its factor."""
    if abs(value) < 1e-15 * largest and abs(value) < 1e-12:  # as 0.1 + 0.2 - 0.3 leaves
        return 0.0
    typed = _rounded(value, _TYPED_DIGITS)
    if typed != value and math.isclose(typed, value, rel_tol=1e-14):
        return typed
    if abs(value) < 1e38 and float(single := np.float32(value)) == value:
        return _rounded(float(str(single)), _SINGLE_DIGITS)
    return _rounded(value, _SHOWN_DIGITS)


def _rounded(value: float, digits: int) -> float:
    """Round to significant digits, but keep every digit before the point."""
    return float(f"{value:.{max(digits, len(f'{abs(value):.0f}'))}g}")
