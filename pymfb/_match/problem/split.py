"""A study with a match for each of its subgroups. One without ``by=`` is its own only subgroup."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.errors import DataError, InfeasibleError, SolverError
from pymfb._base.matrix import Floats, Mask
from pymfb._base.parts import Parts
from pymfb._base.words import Words, variable
from pymfb._match.problem.match import Match
from pymfb._study.study import Study
from pymfb._study.treatment import check_arms


@dataclass(frozen=True)
class Split:
    """The whole study, the subgroups that were matched, and why the others were not."""

    study: Study
    matches: dict[str, Match]
    unmatched: dict[str, str]

    @classmethod
    def whole(cls, match: Match) -> Split:
        return cls(match.study, {"": match}, {})

    @property
    def first(self) -> Match:
        """One of the matches, for what they all have in common."""
        return next(iter(self.matches.values()))

    @property
    def parts(self) -> Parts[Match]:
        return self.keyed(self.matches)

    def keyed[T](self, by_level: Mapping[str, T]) -> Parts[T]:
        by = self.study.by
        return Parts({(level,) if by else (): item for level, item in by_level.items()}, by)

    def rows(self, level: str) -> Mask:
        subgroups = self.study.subgroups
        if subgroups is None:
            return np.ones(len(self.study.data), dtype=bool)
        return subgroups.codes == subgroups.labels.index(level)

    @property
    def in_matched_subgroups(self) -> Mask:
        return np.any([self.rows(level) for level in self.matches], axis=0)

    def name(self, level: str) -> str:
        return f"{self.study.by}[{level}]"

    def title(self, level: str) -> Words:
        """Name a subgroup in a sentence."""
        return variable(self.name(level), self.study.shown(self.name(level)))

    def gathered(self, get: Callable[[Match], np.ndarray]) -> np.ndarray:
        """Lay the matches' values for each unit out over the whole study, with 0 if unmatched."""
        if not self.study.by:
            return get(self.first)
        parts = {level: get(match) for level, match in self.matches.items()}
        whole = np.zeros(len(self.study.data), dtype=next(iter(parts.values())).dtype)
        for level, part in parts.items():
            whole[self.rows(level)] = part
        return whole

    @cached_property
    def population(self) -> Floats:
        """Each unit's share of the estimand's population, if that is among the study's units."""
        members = self.gathered(lambda match: np.asarray(match.method.population(match.counts)))
        return self.study.unit_weights * members / (self.study.unit_weights @ members)

    @cached_property
    def shares(self) -> Floats:
        """Each matched subgroup's share of that population."""
        if not self.study.by:
            return np.ones(1)
        return np.array([self.population[self.rows(level)].sum() for level in self.matches])

    @property
    def sizes(self) -> Floats:
        """Each arm's matched units, and its effective size in the overall effect."""
        matches = self.matches.values()
        effective = 1 / (self.shares**2 @ [1 / match.effective_sizes for match in matches])
        return np.array([np.sum([match.size.kept for match in matches], axis=0), effective])

    @property
    def arm_weights(self) -> Floats:
        """The weights of the overall effect, as one row for each arm, which sums to one."""
        weights = np.zeros((len(self.study.treatment.levels), len(self.study.data)))
        for share, (level, match) in zip(self.shares, self.matches.items(), strict=True):
            weights[:, self.rows(level)] = share * match.arm_weights
        return weights


def match_each(study: Study, find: Callable[[Study, Mask | slice], Match]) -> Split:
    """Call `find` with each subgroup's study and rows. It is an error only if none has a match."""
    if study.subgroups is None:
        return Split.whole(find(study, slice(None)))
    split, errors = Split(study, {}, {}), []
    for level in study.subgroups.labels:
        rows = split.rows(level)
        try:
            part = study.only(rows)
            check_arms(part.treatment)
            split.matches[level] = find(part, rows)
        except (DataError, InfeasibleError, SolverError) as error:
            errors.append(error)
            split.unmatched[level] = " ".join(str(error).partition("What to try")[0].split())
    if not split.matches:
        reasons = [f"{split.name(k)} has no match. {why}" for k, why in split.unmatched.items()]
        errors[0].args = ("\n".join(["No subgroup could be matched.", *reasons[:10]]),)
        raise errors[0]
    return split
