"""An estimate together with the matches and outcomes behind it: of one match, or of several."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import mean
from typing import Any, ClassVar

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.options import Inference
from pymfb._base.parts import Parts, across_copies
from pymfb._estimate.arm_means import ArmMeans
from pymfb._match.problem.match import Match
from pymfb._match.problem.split import Split
from pymfb._study.outcomes import Outcomes, read_groups
from pymfb._study.study import Study

type Label = Callable[[str], str]


@dataclass(frozen=True)
class Variance:
    """How to estimate: `clusters` numbers each row's cluster of the column `groups`, among `names`.

    A conditional interval that was asked for and cannot be given is `declined`. If the clusters of
    a Dask frame could be left out of the fit only a part at a time, it `is_piecemeal`.
    """

    adjust: bool
    cov_type: str
    groups: str | None
    clusters: Ints | None
    conditional: bool
    declined: bool = False
    names: list[str] | None = None  # Files of formats 1 to 3 have none.
    is_piecemeal: bool = False

    @classmethod
    def of(cls, inference: Inference, study: Study) -> Variance:
        plain = cls(inference.adjust, inference.cov_type, None, None, inference.conditional)
        if (groups := inference.groups) is None:
            return plain
        name = groups if isinstance(groups, str) else getattr(groups, "name", None) or "groups"
        clusters = read_groups(groups, study)
        return replace(plain, groups=str(name), clusters=clusters.codes, names=clusters.labels)

    def only(self, rows: Mask | slice) -> Variance:
        return self if self.clusters is None else replace(self, clusters=self.clusters[rows])


@dataclass(frozen=True)
class Analysis:
    """The estimate of one match. `unchecked` says what the checks could not look for."""

    match: Match
    outcomes: Outcomes
    variance: Variance
    estimate: ArmMeans
    unchecked: tuple[str, ...] = ()

    def allowed_for(self, source: str) -> Floats:
        """Give each effect's standard deviation from one source, over its standard error."""
        effects = self.estimate.effects
        is_real = effects.errors > 1e-12 * np.abs(self.estimate.means).max()
        return np.sqrt(effects.share_of(source)) * is_real

    def of_outcome(self, k: int) -> Analysis:
        return replace(self, outcomes=self.outcomes.one(k), estimate=self.estimate.of_outcome(k))


@dataclass(frozen=True)
class StudyFit:
    """The estimate of one data set, and the `analyses` of its subgroups. Without any it has one."""

    split: Split
    outcomes: Outcomes
    variance: Variance
    analyses: dict[str, Analysis]
    estimate: ArmMeans

    @classmethod
    def of(cls, analysis: Analysis) -> StudyFit:
        split = Split.whole(analysis.match)
        return cls(split, analysis.outcomes, analysis.variance, {"": analysis}, analysis.estimate)

    @property
    def studies(self) -> Parts[StudyFit]:
        return Parts({(): self})

    @property
    def parts(self) -> Parts[Analysis]:
        return self.split.keyed(self.analyses)

    @property
    def n_units(self) -> int:
        return sum(match.n_units for match in self.split.matches.values())

    def remade(self, make: Callable[[StudyFit], StudyFit]) -> StudyFit:
        return make(self)

    def subgroup(self, level: str) -> StudyFit:
        return StudyFit.of(self.analyses[level])

    @property
    def n_clusters(self) -> int:
        """The number of clusters that hold a matched unit."""
        if self.variance.clusters is None:
            return self.estimate.joint.scores.n_clusters or 0
        matched = self.split.gathered(lambda match: match.weights) > 0
        return len(np.unique(self.variance.clusters[matched]))


class Combined(ABC):
    """A way to make one estimate from those of several results, which are its `members`.

    A subclass names what a member is, as its `level`, and gives the `estimate` and its words. The
    tables, ratios, plots, checks and saved files of every result then work for it.
    """

    level: ClassVar[str]
    ways: ClassVar[dict[str, type[Combined]]] = {}

    def __init_subclass__(cls) -> None:
        Combined.ways[cls.level] = cls  # A saved file names its way by this.

    def __init__(self, members: Mapping[Hashable, Fit]) -> None:
        self.members = dict(members)
        self.estimate: ArmMeans = self.combine(
            [member.estimate for member in self.members.values()]
        )

    @abstractmethod
    def combine(self, estimates: list[ArmMeans]) -> ArmMeans:
        """Make the estimate, or refuse members that do not go together."""

    @abstractmethod
    def facts(self, label: Label) -> list[list[str]]:
        """Give the summary's rows, each a name and a fact. `label` gives a variable's label."""

    @abstractmethod
    def sentences(self) -> list[str]:
        """Say for a methods paragraph how the members were combined."""

    @cached_property
    def studies(self) -> Parts[StudyFit]:
        return self._under_keys(lambda member: member.studies)

    @cached_property
    def parts(self) -> Parts[Analysis]:
        return self._under_keys(lambda member: member.parts)

    @property
    def n_units(self) -> int:
        return round(mean(member.n_units for member in self.members.values()))

    @property
    def cautions(self) -> list[Caution]:
        """The members' cautions, each said once."""
        members = Parts({(name,): fit for name, fit in self.members.items()}, outer=(self.level,))
        return across_copies(members.map(lambda fit: fit.estimate.cautions))

    def remade(self, make: Callable[[StudyFit], StudyFit]) -> Combined:
        """Make each data set's fit anew, and combine them in the same way."""
        return type(self)({name: each.remade(make) for name, each in self.members.items()})

    def subgroup(self, level: str) -> Combined:
        return type(self)({name: each.subgroup(level) for name, each in self.members.items()})

    def _under_keys(self, get: Callable[[Fit], Parts[Any]]) -> Parts[Any]:
        own = {name: get(member) for name, member in self.members.items()}
        items = {(name, *key): item for name in own for key, item in own[name].items.items()}
        first = next(iter(own.values()))
        return Parts(items, first.by, (self.level, *first.outer))


type Fit = StudyFit | Combined
