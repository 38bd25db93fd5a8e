"""What a table of several results says of each, below its effects."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._estimate.fits import Fit, Variance
from pymfb._match.balance.balance import largest_differences
from pymfb._match.balance.remarks import tie_notes
from pymfb._match.problem.match import Match
from pymfb._report.cells import fixed, significant
from pymfb._report.facts import SCALES, uncounted_words
from pymfb._report.labels import Labels, shown, worded
from pymfb._report.summaries import has_few_events

type Facts = dict[str, dict[str, str]]  # rows of the table, in groups


@dataclass(frozen=True)
class ResultColumn:
    """One result. Its `design` and `sizes` are rows of the table, and its `flags` say yes."""

    design: dict[str, str]
    sizes: dict[str, str]
    matches: list[Match]
    variance: Variance
    flags: dict[str, bool]
    cautions: list[Caution]
    notes: list[str]
    n_copies: dict[str, str]
    nobs: int

    def facts(self, digits: int) -> Facts:
        first, variance = self.matches[0], self.variance
        worst = max(largest_differences(match)[1].max() for match in self.matches)
        unit, figures = SCALES[first.problem.plan.scale], max(digits - 2, 1)
        is_clustered = variance.groups or variance.cov_type == "cluster"
        options = self.flags | {
            "Conditional": variance.conditional,
            "Regression-adjusted": variance.adjust,
            "Sampling weights": first.study.weights_name,
            "Fine balance": first.study.fine,
            "Exact strata": first.study.exact,
        }
        sizes = {
            start: {name: cell for name, cell in self.sizes.items() if name.startswith(start)}
            for start in ("Units", "Periods", "Matched", "Effective size")
        }
        return sizes | {
            "design": self.design,
            "imbalance": {f"Worst imbalance ({unit})": significant(round(worst, 10), figures)},
            "errors": {"Standard errors": "clustered" if is_clustered else variance.cov_type},
            "options": {name: "yes" if is_used else "" for name, is_used in options.items()},
            "details": {
                "Terms balanced": fixed(len(set(first.study.basis.terms) - {"1"}), 0),
                "Weights": first.spreading or "",
                "Clusters": variance.groups or "units" * bool(is_clustered),
            },
            "copies": self.n_copies,
            "cautions": {"Cautions": fixed(len(self.cautions), 0)},
        }


def design_rows(
    estimand: str, method: str, horizons: Iterable[str] = (), censoring: bool = False
) -> dict[str, str]:
    return {
        "Estimand": estimand,
        "Method": method,
        "Mean survival up to": ", ".join(horizons),
        "Censoring weights": "yes" * censoring,
    }


def column_of(fit: Fit, labels: Labels) -> ResultColumn:
    """Describe a cross-section. Sizes are over all subgroups, and averaged over imputations."""
    studies, first = fit.studies.items.values(), fit.parts.first
    outcomes = fit.studies.first.outcomes
    followups = outcomes.followups
    horizons = (outcomes.time_words(name, each.horizon) for name, each in followups.items())
    censoring = any(each.censoring for each in followups.values())
    sizes: dict[str, str] = {"Units": fixed(fit.n_units, 0)}
    means = np.mean([study.split.sizes for study in studies], axis=0)
    for what, own in zip(("Matched", "Effective size"), means, strict=True):
        by_arm = zip(fit.estimate.arms, own, strict=True)
        sizes |= {f"{what}, {shown(arm, labels)}": fixed(size, 0) for arm, size in by_arm}
    notes = [worded(note, labels) for note in tie_notes(first.match)]
    if uncounted := uncounted_words(first.match):
        notes.append(f"The worst imbalance does not count {uncounted}.")
    return ResultColumn(
        design=design_rows(fit.estimate.estimand, first.match.method.name, horizons, censoring),
        sizes=sizes,
        matches=[part.match for part in fit.parts.items.values()],
        variance=first.variance,
        flags={"Widened for few events": has_few_events(fit.estimate)},
        cautions=fit.estimate.cautions,
        notes=notes,
        nobs=fit.n_units,
        n_copies={f"{x.capitalize()}s": fixed(len(studies), 0) for x in fit.studies.outer[:1]},
    )
