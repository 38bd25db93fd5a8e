"""An event study's estimate: all its cells as one, and their averages."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats
from pymfb._base.parts import Parts
from pymfb._base.threads import one_thread
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate, stack
from pymfb._estimate.fits import Variance
from pymfb._estimate.sharing import Source
from pymfb._match.problem.match import Match
from pymfb._panel.cells import Cells, borrows, cells_of
from pymfb._panel.cohorts import CohortMatch, Timing
from pymfb._panel.layout import Layout

_NO_NOISE = 1e-7  # of the outcome's SD: what round-off leaves of the error of a balanced change


class Cell(NamedTuple):
    """One outcome of one cohort in one period. `row` and `weight` are places in the `joint`."""

    subgroup: str
    outcome: str
    cohort: int
    period: int
    row: int
    weight: int

    @property
    def event(self) -> int:
        return self.period - self.cohort


@dataclass(frozen=True)
class EventFit:
    """The matches of a panel, and what follows from them.

    `left_out` counts units and cells by their reason, and `said` has the cautions of the data.
    """

    layout: Layout
    timing: Timing
    variance: Variance
    by: str | None
    matches: list[CohortMatch]
    left_out: dict[str, int]
    said: list[Caution]

    @cached_property
    def subgroups(self) -> list[str]:
        """The subgroups that have an effect after adoption."""
        return list(dict.fromkeys(x.subgroup for x in self.matches if max(x.periods) >= x.cohort))

    @cached_property
    def borrowers(self) -> list[tuple[str, int]]:
        """The subgroup and cohort that each copy of the clusters belongs to."""
        small = (own for own in self.matches if borrows(self.layout, own, self.variance))
        return list(dict.fromkeys((own.subgroup, own.cohort) for own in small))

    @cached_property
    @one_thread()
    def of_matches(self) -> list[Cells]:
        copies = {key: copy for copy, key in enumerate(self.borrowers, 1)}
        return [
            cells_of(
                self.layout,
                own,
                self.timing.base(own.cohort),
                self.variance,
                copies.get((own.subgroup, own.cohort), 0),
            )
            for own in self.matches
        ]

    @cached_property
    def joint(self) -> Estimate:
        """Every cell's effect and weight. An effect that was balanced away is exactly zero."""
        whole = stack([each.estimate for each in self.of_matches])
        scale = np.nanstd(self.layout.values, axis=(0, 1))
        is_zero = np.zeros(len(whole.values), dtype=bool)
        errors, places = whole.errors, {name: k for k, name in enumerate(self.layout.outcomes)}
        for cell in self.cells:
            is_noiseless = errors[cell.row] <= _NO_NOISE * scale[places[cell.outcome]]
            is_zero[cell.row] = cell.event < 0 and is_noiseless and self._has_terms
        slopes = np.where(is_zero[:, None], 0, whole.slopes)
        return replace(whole, values=np.where(is_zero, 0, whole.values), slopes=slopes)

    @cached_property
    def cells(self) -> list[Cell]:
        cells, row = [], 0
        for own in self.matches:
            each = list(product(own.periods, self.layout.outcomes))
            cells += [
                Cell(own.subgroup, outcome, own.cohort, period, row + k, row + len(each))
                for k, (period, outcome) in enumerate(each)
                if own.subgroup in self.subgroups
            ]
            row += len(each) + 1
        return cells

    def averages(self, key: Callable[[Cell], Hashable | None]) -> Estimate:
        """Average the cells that have one key, by their cohorts' weights. None leaves one out."""
        groups = self._grouped(key)
        rows = [
            ([cell.row for cell in own], [cell.weight for cell in own]) for own in groups.values()
        ]
        return self.joint.averages(rows, list(groups))

    @cached_property
    def estimate(self) -> ArmMeans:
        """The treated unit-periods' mean outcome, and what it would have been without treatment."""
        whole = self._means(lambda cell: cell.subgroup, self.subgroups)
        if not self.by:
            return whole
        together = self._means(lambda _: "", [""])
        return replace(whole, by=self.by, subgroups=self.subgroups, together=together)

    @cached_property
    def main_matches(self) -> list[CohortMatch]:
        """Each cohort's match for its first period after adoption, if it has such a period."""
        firsts: dict[tuple[str, int], tuple[int, CohortMatch]] = {}
        for own in self.matches:
            for period in (each for each in own.periods if each >= own.cohort):
                if period < firsts.get((own.subgroup, own.cohort), (np.inf,))[0]:
                    firsts[own.subgroup, own.cohort] = period, own
        return [own for _, own in firsts.values()]

    @property
    def parts(self) -> Parts[Match]:
        def key(own: CohortMatch) -> tuple[Hashable, ...]:
            return (self.layout.period_name(own.cohort), *([own.subgroup] if self.by else []))

        return Parts({key(own): own.match for own in self.main_matches}, self.by, ("cohort",))

    @cached_property
    def is_used(self) -> np.ndarray:
        """Marks the unit-periods that enter some cell."""
        used = np.zeros_like(self.layout.is_seen)
        for own in self.matches:
            used[own.units[:, None], [self.timing.base(own.cohort), *own.periods]] = True
        return used

    @property
    def source(self) -> Source:
        """The effects with their units, of which each has a row of its outcomes by period."""
        layout = self.layout
        periods = map(layout.period_name, range(len(layout.periods)))
        names = [f"{outcome} in {period}" for period, outcome in product(periods, layout.outcomes)]
        data = pd.DataFrame(layout.values.reshape(len(layout.units), -1), layout.units, names)
        variance = self.variance
        if clusters := layout.clusters:
            variance = replace(variance, clusters=clusters.codes, names=clusters.labels)
        meaning: dict[str, object] = {"kind": "a panel", "subgroups' column": self.by}
        copies = [(subgroup, layout.period_name(cohort)) for subgroup, cohort in self.borrowers]
        return Source(self.estimate.effects, data, set(names), variance, {}, meaning, None, copies)

    def subgroup(self, level: str) -> EventFit:
        return replace(self, by=None, matches=[x for x in self.matches if x.subgroup == level])

    def role(self, event: int) -> str:
        """Say what an event time's estimate is: "effect", "evidence", or why it is neither."""
        base = -1 - self.timing.anticipation
        if event > base:
            return "effect" if event >= 0 else "anticipated"
        if event == base:
            return "base"
        is_balanced = event >= base - self.timing.history or event in self._noiseless_events
        return "balanced" if is_balanced else "evidence"

    @cached_property
    def _noiseless_events(self) -> set[int]:
        """The event times at which the terms themselves have balanced every cell."""
        has_error = np.count_nonzero(self.joint.slopes, axis=1)
        return {x.event for x in self.cells} - {x.event for x in self.cells if has_error[x.row]}

    @property
    def _has_terms(self) -> bool:
        return not all(own.match.study.basis.is_empty for own in self.matches)

    def _grouped(self, key: Callable[[Cell], Hashable | None]) -> dict[Hashable, list[Cell]]:
        groups = defaultdict(list)
        for cell in self.cells:
            groups[key(cell)].append(cell)
        groups.pop(None, None)
        return groups

    def _means(self, level_of: Callable[[Cell], str], levels: list[str]) -> ArmMeans:
        def key(cell: Cell) -> tuple[str, str] | None:
            return (level_of(cell), cell.outcome) if cell.event >= 0 else None

        layout, effects = self.layout, self.averages(key)
        order = [effects.keys.index(each) for each in product(levels, layout.outcomes)]
        effects, groups = effects.take(order), self._grouped(key)
        shape = len(levels), 1, len(layout.outcomes)
        observed, bias = (
            np.reshape([*self._mean_of(name, [groups[k] for k in effects.keys])], shape)
            for name in ("observed", "bias")
        )
        # Only the difference of the two means has an error here, and it is put on the second.
        unit = np.eye(len(order)).reshape(*shape, -1)
        means = np.concatenate([observed, observed - effects.values.reshape(shape)], axis=1)
        slopes = np.concatenate([0 * unit, -unit], axis=1).reshape(means.size, -1)
        return ArmMeans(
            outcomes=layout.outcomes,
            treatment=layout.treatment,
            estimand="ATT",
            arms=["treated", "control"],
            joint=effects.function(means.ravel(), slopes),
            bias=np.concatenate([bias, 0 * bias], axis=1),
            sizes=np.full(means.shape, np.nan),
            cautions=[],
        )

    def _mean_of(self, name: str, groups: list[list[Cell]]) -> Iterator[Floats]:
        values = np.concatenate([np.append(getattr(own, name), 0) for own in self.of_matches])
        for own in groups:
            weights = self.joint.values[[cell.weight for cell in own]]
            yield weights @ values[[cell.row for cell in own]] / weights.sum()
