"""What the statistics share: estimating one on a fit's matches, and the table that reports it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import OptionError
from pymfb._base.parts import across_copies, across_subgroups
from pymfb._base.words import Words
from pymfb._estimate.analyse import analyse
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import FOUR_COLUMNS
from pymfb._estimate.fits import Analysis, Fit, StudyFit
from pymfb._estimate.linearised import Statistic
from pymfb._report.cells import Advised, Table, alike, p_value
from pymfb._report.formats import Summary
from pymfb._report.labels import Keys, outcome_position, row_title, shortening, side_heads, worded
from pymfb._study.coding import Role
from pymfb._study.outcomes import Outcomes, read_outcomes

SIDES = ["treated", "control"]
_OWN_CODES = ("coding", "curvature", "not_learned", "bias", "no_variation", "influential_unit")
_BATCH = 10  # So many columns are estimated at once, which bounds the memory.
_HEADS = {
    "log_std_error": "Std error\nof the log",
    "conf_low": "CI from",
    "conf_high": "CI to",
    "first_stage": "First\nstage",
    "first_stage_error": "Its std\nerror",
    "p_value": "p",
}


class Reported(pd.DataFrame):  # type: ignore[misc]
    """A data frame of estimates, which also has their `cautions` and a `summary` for a paper."""

    _metadata: ClassVar[list[str]] = [
        "_title",
        "_method",
        "_keys",
        "_levels",
        "cautions",
    ]

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        title: Words,
        method: Words,
        fit: Fit,
        found: Sequence[Caution] = (),
    ) -> Reported:
        """Warn of the cautions `found` for this statistic, and keep them beside the fit's."""
        new = [each for each in dict.fromkeys(found) if each not in fit.estimate.cautions]
        warn(*new)
        made = cls(table)
        made._title, made._method, made.cautions = title, method, [*fit.estimate.cautions, *new]
        made._keys = Keys.of(fit.studies.first.split.study)
        made._levels = fit.studies.first.split.study.treatment.levels
        return made

    def summary(self, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Return the table, with its method in words and its cautions."""
        labels = shortening(labels, self._keys.numerals)
        numbers = [name for name in self.columns if name != "p_value"]
        rows: list[list[str]] = []
        flat = np.array(alike(self[numbers].to_numpy().ravel().tolist(), 4), dtype=object)
        records, grid = self.to_dict("records"), flat.reshape(len(self), -1)
        for place, row, cells in zip(self.index, records, grid, strict=True):
            tests = [p_value(row["p_value"], 3)] if "p_value" in row else []
            rows.append([row_title(self.index.names, place, self._keys, labels), *cells, *tests])
        header = [_HEADS.get(name, name.replace("_", " ").capitalize()) for name in self.columns]
        notes = [Advised(worded(c, labels), c.advice) for c in self.cautions]
        title, method = worded(self._title, labels), worded(self._method, labels)
        sides = side_heads(self._keys.treatment, self._levels, labels)
        table = Table(["", *(sides.get(head, head) for head in header)], rows)
        return Summary(title, [table], [method, *notes])


def restated(
    fit: Fit, choose: Callable[[StudyFit], Outcomes], statistic: Statistic
) -> tuple[ArmMeans, list[Caution]]:
    """Estimate a statistic of some outcomes in every subgroup and imputation, and combine them."""
    estimate = fit.remade(
        lambda own: analyse(own.split, choose(own), own.variance, statistic)
    ).estimate
    return estimate, [each for each in estimate.cautions if each.code in _OWN_CODES]


def cautions_of(fit: Fit, check: Callable[[Analysis], list[Caution]]) -> list[Caution]:
    """Check every match, and say in which subgroups and how many imputations a caution arose."""

    def of_study(own: StudyFit) -> list[Caution]:
        found = {own.split.title(level): check(part) for level, part in own.analyses.items()}
        return across_subgroups(found)

    return across_copies(fit.studies.map(of_study))


def along(
    fit: Fit,
    k: int,
    level: str,
    points: list[float],
    statistic_at: Callable[[list[float]], Statistic],
    alpha: float,
) -> tuple[pd.DataFrame, list[Caution]]:
    """Tabulate each arm's statistic of one outcome, and their difference, at several points.

    The columns that end in ``_error`` are the arms' own standard errors.
    """
    if fit.studies.first.variance.adjust:
        raise OptionError(
            f"Regression adjustment at each {level} need not leave a curve monotone. Estimate "
            "again without adjust=True, with a tolerance small enough not to need it."
        )
    tables, cautions, points = [], [], list(dict.fromkeys(points))
    for start in range(0, len(points), _BATCH):
        some = points[start : start + _BATCH]
        estimate, found = restated(fit, lambda own: own.outcomes.one(k), statistic_at(some))
        table, errors = estimate.effects.table(alpha)[FOUR_COLUMNS], estimate.joint.errors
        for place, (side, arms) in enumerate(zip(SIDES, estimate.places, strict=True)):
            table.insert(place, side, estimate.means.flat[arms])
            table[f"{side}_error"] = errors[arms]
        table = replace(estimate, outcomes=some).by_effect(table)  # type: ignore[arg-type]
        tables.append(table.rename_axis(index={"outcome": level}))
        cautions += found
    table = pd.concat(tables)
    if fit.estimate.by:
        table = table.loc[fit.estimate.subgroups]
    return table, cautions


def outcome_of(fit: Fit, outcome: str | None, censored: bool, method: str) -> int:
    """Find the outcome of the right kind. It need not be named if there is only one such."""
    own = fit.studies.first.outcomes
    fitting = [name for name in own.names if (name in own.followups) == censored]
    if outcome is not None and own.names[outcome_position(outcome, own.names)] not in fitting:
        fitting = []
    if not fitting:
        remedy = "Write it as Surv(time, event)" if censored else "Use survival() or hazard_ratio()"
        kind = "a censored outcome" if censored else "an outcome that is not censored"
        raise OptionError(f"{method}() needs {kind}. {remedy}.")
    return own.names.index(fitting[outcome_position(outcome, fitting)])


def with_column(fit: StudyFit, k: int, given: object, what: str, role: Role) -> Outcomes:
    """Put beside an outcome one more column, which the user has named or given."""
    own, more = fit.outcomes.one(k), read_outcomes(given, fit.split.study, role)
    if len(more.names) > 1 or more.followups:
        raise OptionError(f"{what} must be one column of numbers.")
    name = more.names[0] if isinstance(given, str | pd.Series) else what
    if name in own.names:
        raise OptionError(f"{what} is the outcome itself. Name another column.")
    values = np.hstack([own.values, more.values])
    return replace(own, names=[*own.names, name], values=values, cautions=more.cautions)
