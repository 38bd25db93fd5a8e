"""E-values as users see them."""

from collections.abc import Mapping
from typing import ClassVar

import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.words import Words
from pymfb._estimate.hidden_bias.e_values import e_values
from pymfb._report.cells import Advised, Interval, Table, confidence_level, fixed
from pymfb._report.formats import Summary
from pymfb._report.labels import Keys, row_title, shortening, worded

_MEANING = (
    "A missed confounder could explain the estimate away if, given the covariates, its risk ratios "
    "with the treatment and with the outcome both reached the E-value. If both were smaller, it "
    "could not. The E-value of the limit says the same of the interval's end nearer to no effect "
    "(VanderWeele and Ding 2017)."
)
_INCLUDES_ONE = (
    "Where the ratio's interval includes 1, its limit has an E-value of 1. Near the margin, that "
    "can be so although the interval of the difference excludes 0."
)
_SOURCES = {
    "means": "An effect of d standard deviations is taken as a risk ratio of exp(0.91 d).",
    "rates": "A rate ratio is taken as the risk ratio.",
    "hazards": (
        "The event is rare, with a mean risk at the horizon of at most 15% in the two arms, so the "
        "hazard ratio is taken as the risk ratio."
    ),
    "common hazards": (
        "The event is common, so a hazard ratio h is taken as a risk ratio of "
        "(1 - 0.5^sqrt(h)) / (1 - 0.5^sqrt(1/h))."
    ),
}


class EValues(pd.DataFrame):  # type: ignore[misc]
    """A data frame of E-values that can also be printed for a paper."""

    _metadata: ClassVar[list[str]] = ["_ratios", "_alpha", "_notes", "_keys", "cautions"]

    @classmethod
    def of(
        cls,
        ratios: pd.DataFrame,
        alpha: float,
        notes: list[Words],
        cautions: list[Caution],
        keys: Keys,
    ) -> EValues:
        made = cls(e_values(ratios))
        made._ratios, made._alpha, made._notes = ratios, alpha, notes
        made.cautions, made._keys = cautions, keys
        return made

    def summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Return the ratios and their E-values, with a sentence on what these mean."""
        labels = shortening(labels, self._keys.numerals)
        table = pd.concat([self._ratios, e_values(self._ratios).add_prefix("e_")], axis=1)
        used = [source for source in _SOURCES if source in set(table.get("source", []))]
        marks = dict(zip(used, "†‡§¶", strict=False))
        rows: list[list[str]] = []
        for place, row in zip(table.index, table.to_dict("records"), strict=True):
            name = row_title(table.index.names, place, self._keys, labels)
            ratio, low, high, *values = (
                fixed(row[key], 2)
                for key in ("estimate", "conf_low", "conf_high", "e_estimate", "e_limit")
            )
            name += marks.get(row.get("source"), "")
            rows.append([name, ratio, Interval.of(low, high), *values])
        level = f"{confidence_level(self._alpha)} CI"
        header = ["", "Risk\nratio", level, "E-value of\nestimate", "E-value of\nlimit"]
        notes = [_MEANING, *(f"{mark} {_SOURCES[source]}" for source, mark in marks.items())]
        if (table["e_limit"] == 1).any():
            notes.append(_INCLUDES_ONE)
        notes += [worded(note, labels) for note in self._notes]
        cautions = [Advised(worded(each, labels), each.advice) for each in self.cautions]
        return Summary("E-values", [Table(header, rows)], [*notes, *cautions])
