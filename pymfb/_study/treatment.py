"""The arms of a study, and which of them is the control."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError, FormulaError, listing
from pymfb._base.matrix import Ints, Mask
from pymfb._base.numerals import short_numerals, shortened
from pymfb._base.words import Words, figure, joined
from pymfb._formula.columns import Levels, categories, label
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression
from pymfb._formula.syntax import spelling
from pymfb._formula.text import warn_of_respellings

type Arms = tuple[int, ...]

_MOST_ARMS = 20
_PLAIN = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "treated", "treatment", "treat"], True),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "control", "untreated"], False),
}


@dataclass(frozen=True)
class Treatment:
    """Each unit's arm, as a position in `levels`, which is how the data spells the arms.

    The control comes last. `treated` is the position of the treated arm, if there is one. A study
    whose rows are elsewhere has no codes, and its arms' sizes were `counted`.
    """

    name: str
    codes: Ints
    levels: list[str]
    treated: int | None
    counted: list[int] | None = None

    @property
    def control(self) -> int:
        return len(self.levels) - 1

    @property
    def all_arms(self) -> Arms:
        return tuple(range(len(self.levels)))

    @property
    def arms(self) -> list[str]:
        """What to call the arms. Two are called after their roles."""
        return ["treated", "control"] if len(self.levels) == 2 else self.levels

    @cached_property
    def shown_levels(self) -> list[str]:
        """The levels, without any round-off in their numbers."""
        numerals = short_numerals(self.levels)
        return [shortened(level, numerals) for level in self.levels]

    @property
    def arm_words(self) -> list[str]:
        """What a sentence calls them. A bare number there would be read as a count."""
        arms = self.arms if len(self.levels) == 2 else self.shown_levels
        if all(arm[:1].isalpha() for arm in arms):
            return arms
        return [f"{self.name if self.name.isidentifier() else 'level'}[{arm}]" for arm in arms]

    @cached_property
    def sizes(self) -> list[int]:
        return self.counted or np.bincount(self.codes, minlength=len(self.levels)).tolist()

    def members(self, *arms: int) -> Mask:
        chosen = np.zeros(len(self.codes), dtype=bool)
        for arm in arms:
            chosen |= self.codes == arm
        return chosen

    def group_of(self, estimand: str) -> Arms:
        """List the arms over whose units an estimand averages."""
        if estimand == "ATE":
            return self.all_arms
        arm = self.control if estimand == "ATC" else self.treated
        assert arm is not None
        return (arm,)

    def tally(self, numbers: Iterable[float], last: str = ", ", style: str = ",") -> Words:
        """Write a number for each arm, as in "120 treated, 480 control"."""
        pairs = zip(numbers, self.arm_words, strict=True)
        return joined((figure(format(n, style)) + f" {arm}" for n, arm in pairs), last=last)


def code_treatment(
    expression: Expression, evaluate: Evaluator, rows: Mask, treated: object, control: object
) -> Treatment:
    name, original = expression.name, evaluate(expression, rows).original
    if original is None:
        raise FormulaError(f"The treatment {name} gives several columns. It must give one.")
    value = Levels.of(categories(original))
    labels = value.labels
    if expression.is_column and original.dtype.kind == "b":
        labels = [str(level == "1") for level in labels]
    keys = [_key(level) for level in labels]
    if len(labels) == 2 and keys[0] == keys[1] and keys[0] not in _PLAIN:
        keys = list(labels)
    elif len(set(keys)) > 2 and control is not None:
        warn_of_respellings(labels, name)
        keys = list(labels)
    spelt = {key: level.strip() for key, level in zip(keys[::-1], labels[::-1], strict=True)}
    spelt = {key: spelt[key] for key in keys}
    if len(spelt) < 2 or (len(spelt) > 2 and control is None):
        remedy = "Matching needs both treated and control units; check any filter on the data."
        if len(spelt) > 2:
            any_dose = f" or I({name} > 0)" * ("0" in spelt)
            remedy = (
                f"Keep two of them, or define the treated with I({name} == ...){any_dose}. "
                "If each is an arm, name the reference with control=. If they are amounts, use "
                "dose_response()."
            )
        raise DataError(
            f"The treatment {name!r} must have two values, and has {len(spelt):,}: "
            f"{listing(labels)}. {remedy}"
        )
    if len(spelt) > _MOST_ARMS:
        raise DataError(
            f"The treatment {name!r} has {len(spelt):,} values, and the limit is {_MOST_ARMS} "
            "arms. Group them, with cut() for example, or for an amount use dose_response()."
        )
    first, last = _roles(name, spelt, treated, control)
    order = [*(key for key in spelt if key != last), last]
    codes = np.array([order.index(key) for key in keys])[value.codes]
    place = None if first is None else order.index(first)
    return Treatment(name, codes, [spelt[key] for key in order], place)


def _roles(
    name: str, spelt: dict[str, str], treated: object, control: object
) -> tuple[str | None, str]:
    """Give the keys of the treated level, if there is one, and of the control."""
    first = None if treated is None else _find_level(name, spelt, "treated", treated)
    last = None if control is None else _find_level(name, spelt, "control", control)
    if first is None and last is None:
        if {_PLAIN.get(key) for key in spelt} != {True, False}:
            raise DataError(
                f"The treatment {name!r} has the values {listing(spelt.values())}, and it is not "
                "plain which is the treated one. Say so with treated=..."
            )
        first = next(key for key in spelt if _PLAIN[key])
    if first == last:
        raise DataError(f"treated= and control= both name {treated!r}. Give each its own level.")
    if last is None:
        last = next(key for key in spelt if key != first)
    if len(spelt) == 2:
        first = next(key for key in spelt if key != last)
    return first, last


def _find_level(name: str, spelt: dict[str, str], option: str, value: object) -> str:
    wanted = label(pd.Timestamp(value) if isinstance(value, np.datetime64) else value)
    same = {"1": "true", "true": "1", "0": "false", "false": "0"}.get(_key(wanted))
    found = [key for key in (wanted, _key(wanted), same) if key and key in spelt]
    found += [key for key in spelt if _key(key) == _key(wanted)]
    # A date can be written in several ways.
    found += [key for key in spelt if spelling(f"[{spelt[key]}]") == spelling(f"[{wanted}]")]
    if not found:
        raise DataError(
            f"{option}={value!r} is not a value of {name!r}. Use one of {listing(spelt.values())}."
        )
    return found[0]


def check_arms(treatment: Treatment) -> None:
    for arm, n in zip(treatment.arm_words, treatment.sizes, strict=True):
        if n < 2:
            count = "only one unit" if n else "no units"
            raise DataError(
                f"The {arm} arm of {treatment.name!r} has {count}, which gives no variance and no "
                "standard error. Each arm needs at least two."
            )


def _key(level: str) -> str:
    return level.strip().casefold()
