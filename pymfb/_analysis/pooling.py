"""One result from those of several imputed data sets, by Rubin's rules."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymfb._analysis.effects import Effects
from pymfb._analysis.record import Analysis
from pymfb._errors import OptionError
from pymfb._lazy import lazy
from pymfb._matrix import Floats


@dataclass(frozen=True)
class Pooled:
    """The analyses of the imputations, which have one specification."""

    parts: list[Analysis]

    def __post_init__(self) -> None:
        first, *others = map(_specification, self.parts)
        for number, other in enumerate(others, 2):
            for what, value in first.items():
                if other[what] != value:
                    raise OptionError(
                        f"Results 1 and {number} differ in their {what}: {value!r} and "
                        f"{other[what]!r}. pool() takes one analysis, repeated on each imputation."
                    )

    @lazy
    def effects(self) -> Effects:
        """The mean effects, their total covariance, and Barnard and Rubin's degrees of freedom."""
        each = [part.effects for part in self.parts]
        share, complete = self._share_between, np.min([effects.df for effects in each], axis=0)
        with np.errstate(divide="ignore"):
            # Their reciprocals add, and an infinite one adds nothing.
            observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-12)
            df = 1 / (share**2 / (len(each) - 1) + 1 / observed)
        values = np.mean([effects.values for effects in each], axis=0)
        return replace(each[0], values=values, covariance=self._within + self._between, df=df)

    @property
    def missing_information(self) -> Floats:
        share = self._share_between
        return share + (1 - share) * 2 / (self.effects.df + 3)

    @property
    def _within(self) -> Floats:
        return np.mean([part.effects.covariance for part in self.parts], axis=0)

    @property
    def _between(self) -> Floats:
        values = np.array([part.effects.values for part in self.parts])
        return (1 + 1 / len(values)) * np.atleast_2d(np.cov(values, rowvar=False))

    @property
    def _share_between(self) -> Floats:
        total = np.diag(self._within + self._between)
        return np.diag(self._between) / np.where(total > 0, total, np.inf)


def _specification(analysis: Analysis) -> dict[str, Any]:
    study, plan, variance = analysis.match.study, analysis.match.problem.plan, analysis.variance
    treatment, basis = study.treatment, study.basis
    options: tuple[str, ...] = ("method", "estimand", "target", "tol", "scale", "ratio", "replace")
    options += ("distance", "caliper")
    return {
        "outcomes": analysis.outcomes.names,
        "treatment": (treatment.name, treatment.levels, treatment.treated),
        "terms": sorted({term for term in basis.terms if not term.endswith("[(missing)]")}),
        **{name: getattr(plan, name) for name in options},
        "fine": (sorted(study.fine), study.deviations),
        "exact": sorted(study.exact),
        "sampling_weights": study.weights_name,
        "learners": study.learning.learners if study.learning else None,
        **{
            name: getattr(variance, name)
            for name in ("adjust", "cov_type", "groups", "conditional")
        },
        "number of rows": len(study.data),
    }
