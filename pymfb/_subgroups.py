"""The design and the results of a study with ``by=``, as users see them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymfb import _options as options
from pymfb._analysis.record import Variance
from pymfb._analysis.subgroups import Subgroups, analyse_subgroups
from pymfb._analysis.tables import effects_table
from pymfb._design import MAX_LISTED_PAIRS, Design
from pymfb._errors import OptionError
from pymfb._estimates import Estimates
from pymfb._matching.match import Match
from pymfb._matching.split import Split, gathered
from pymfb._report import combined, forest
from pymfb._report.formats import Summary
from pymfb._results import Results
from pymfb._storage import records
from pymfb._storage.archive import PathLike
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _needs_one(split: Split) -> OptionError:
    return OptionError(
        f"With by={split.by!r} that applies to one subgroup at a time. Call it on "
        f".subgroups[{next(iter(split.matches))!r}]."
    )


class SubgroupDesign(Design):
    """A match for each subgroup.

    Whatever has a value for each row covers all rows. Sizes, tolerances and tables have the
    subgroup as the first level of their index.
    """

    __slots__ = ("_split",)

    def __init__(self, split: Split) -> None:
        self._split = split

    def __reduce__(self) -> tuple[Any, ...]:
        return SubgroupDesign, (self._split,)

    @property
    def subgroups(self) -> dict[str, Design]:
        """The design of each subgroup that was matched."""
        return {level: Design(match) for level, match in self._split.matches.items()}

    @property
    def unmatched(self) -> dict[str, str]:
        """The reason why each other subgroup has no match."""
        return dict(self._split.unmatched)

    @property
    def status(self) -> str:
        """Either "optimal", when every subgroup's match is, or "feasible"."""
        return min(match.status for match in self._split.matches.values())

    @property
    def seconds(self) -> float:
        """How long the matches took to find."""
        return sum(match.seconds or 0 for match in self._split.matches.values())

    def summary(self, *, digits: int = 4, labels: Mapping[str, str] | None = None) -> Summary:
        """Summarise the matches. `digits` and `labels` are as for `Results.summary`."""
        digits = options.read_digits(digits)
        return combined.split_summary(self._split, digits, labels)

    def pairs(self, unit: Hashable | None = None, *, limit: int = MAX_LISTED_PAIRS) -> pd.DataFrame:
        """List matched pairs, as `Design.pairs` does."""
        designs = self.subgroups
        if unit is None:
            lists = {level: design.pairs(limit=limit) for level, design in designs.items()}
            return pd.concat(lists, names=[self._split.by])
        holders = [design for design in designs.values() if unit in design.counts.index]
        return (holders or list(designs.values()))[0].pairs(unit, limit=limit)

    def rematch(
        self, on: str | Sequence[str] | None = None, *, distance: str = "mahalanobis"
    ) -> Design:
        """Choose close pairs within each subgroup, as `Design.rematch` does."""
        matches = {k: d.rematch(on, distance=distance)._match for k, d in self.subgroups.items()}
        return SubgroupDesign(replace(self._split, matches=matches))

    def save(self, path: PathLike) -> None:
        """Write the design and the rows used to a file that `pymfb.load` opens."""
        records.save(self._split, path)

    @property
    def _match(self) -> Match:  # type: ignore[override]
        raise _needs_one(self._split)

    @property
    def _typical(self) -> Match:
        return self._split.first

    @property
    def _study(self) -> Study:
        return self._split.study

    def _each(self, get: Callable[[Match], Any]) -> Any:
        return by_subgroup(self._split, {k: get(match) for k, match in self._split.matches.items()})

    def _of_rows(self, get: Callable[[Match], np.ndarray]) -> np.ndarray:
        return gathered(self._split, get)

    def _results_of(self, outcomes: Outcomes, variance: Variance) -> Results[Design]:
        return SubgroupResults(self, analyse_subgroups(self._split, outcomes, variance))


class SubgroupResults(Results[Design]):
    """An effect for each subgroup. The rows of ``params`` are ``"treat:column[level]"``."""

    def __init__(self, design: Design, found: Subgroups) -> None:
        nobs = sum(len(match.counts) for match in found.split.matches.values())
        self._results = Estimates(found.effects, nobs, found.variance.cov_type)
        self._design, self._found = design, found

    def __reduce__(self) -> tuple[Any, ...]:
        return SubgroupResults, (self._design, self._found)

    @property
    def subgroups(self) -> dict[str, Results[Design]]:
        """The result of each subgroup that was matched."""
        return {k: Results(Design(part.match), part) for k, part in self._found.parts.items()}

    @property
    def unmatched(self) -> dict[str, str]:
        """The reason why each other subgroup has no match."""
        return dict(self._found.split.unmatched)

    @property
    def bias(self) -> pd.Series:
        """The bias that the remaining imbalance is estimated to leave in each unadjusted effect."""
        biases = np.array([part.estimate.bias for part in self._found.parts.values()])
        return pd.Series(biases.T.ravel(), self._found.effects.names, name="bias")

    def overall(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect in the matched subgroups together, each weighted by its population."""
        effects = self._found.overall_effects
        return pd.DataFrame(effects.columns(options.fraction("alpha", alpha)), effects.names)

    def equality_test(self) -> pd.DataFrame:
        """Test that the subgroups' effects are equal.

        Returns
        -------
        pandas.DataFrame
            For each outcome the Wald ``statistic``, its ``df`` and the ``p_value``, which with
            clusters comes from the F distribution.
        """
        return self._found.equality_test()

    def plot_forest(
        self,
        *,
        outcome: str | None = None,
        alpha: float = 0.05,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the subgroups' and the overall effect with their intervals, and return the axes."""
        found, alpha = self._found, options.fraction("alpha", alpha)
        name = found.outcomes.names[self._position_of(outcome)]
        own, overall = (
            effects_table(effects, self.estimand, alpha).loc[lambda table: table["outcome"] == name]
            for effects in (found.effects, found.overall_effects)
        )
        return forest.forest(own, overall, labels, ax)

    def summary(
        self, *, alpha: float = 0.05, digits: int = 4, labels: Mapping[str, str] | None = None
    ) -> Summary:
        """Summarise the matches and the effects. The options are as for `Results.summary`."""
        digits, alpha = options.read_digits(digits), options.fraction("alpha", alpha)
        return combined.subgroups_summary(self._found, alpha, digits, labels)

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row for each effect, with its ``subgroup`` and the main facts of its match."""
        split, tables = self._found.split, []
        for level, result in self.subgroups.items():
            table = result.tidy(alpha=alpha)
            tables.append(
                table.assign(term=table["term"] + f":{split.name(level)}", subgroup=level)
            )
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def methods_text(self, *, labels: Mapping[str, str] | None = None) -> str:
        """Return a methods paragraph that describes this fit, followed by its citation."""
        return combined.subgroups_paragraph(self._found, labels)

    def save(self, path: PathLike) -> None:
        """Write the result, its design and the rows used to a file that `pymfb.load` opens."""
        records.save(self._found, path)

    @property
    def _analysis(self) -> Any:  # type: ignore[override]
        raise _needs_one(self._found.split)

    _match = _analysis

    @property
    def _typical(self) -> Match:
        return self._found.split.first

    @property
    def _study(self) -> Study:
        return self._found.split.study

    @property
    def _inputs(self) -> tuple[Outcomes, Variance]:
        return self._found.outcomes, self._found.variance

    def _each(self, get: Callable[[Match], Any]) -> Any:
        return self._each_analysis(lambda analysis: get(analysis.match))

    def _each_analysis(self, get: Callable[[Any], Any]) -> Any:
        return by_subgroup(self._found.split, {k: get(p) for k, p in self._found.parts.items()})


def by_subgroup(split: Split, parts: dict[str, Any]) -> Any:
    """Stack tables or single values under an index of the subgroups."""
    first = next(iter(parts.values()))
    if first is None:
        return None
    if isinstance(first, pd.Series | pd.DataFrame):
        return pd.concat(parts, names=[split.by])
    return pd.Series(parts).rename_axis(split.by)
