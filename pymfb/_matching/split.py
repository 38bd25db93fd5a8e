"""A study split into subgroups, each with a match of its own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymfb._errors import DataError, InfeasibleError, SolverError, prefixing, warn
from pymfb._matching.match import Match
from pymfb._matrix import Mask
from pymfb._study.study import Study
from pymfb._study.treatment import check_arms


@dataclass(frozen=True)
class Split:
    """The whole study, the subgroups that were matched, and why the others were not."""

    study: Study
    matches: dict[str, Match]
    unmatched: dict[str, str]

    @property
    def by(self) -> str:
        assert self.study.by is not None
        return self.study.by

    @property
    def first(self) -> Match:
        """One of the matches, for what they all have in common."""
        return next(iter(self.matches.values()))

    def rows(self, level: str) -> Mask:
        assert self.study.subgroups is not None
        return self.study.subgroups.codes == self.study.subgroups.labels.index(level)

    def name(self, level: str) -> str:
        return f"{self.by}[{level}]"


def match_each(study: Study, find: Callable[[Study, Mask], Match]) -> Split:
    """Call `find` with each subgroup's study and rows. It is an error only if none has a match."""
    assert study.subgroups is not None
    split, errors = Split(study, {}, {}), []
    for level in study.subgroups.labels:
        rows = split.rows(level)
        try:
            with prefixing(f"In {split.name(level)}: "):
                part = study.only(rows)
                check_arms(part.treatment)
                split.matches[level] = find(part, rows)
        except (DataError, InfeasibleError, SolverError) as error:
            errors.append(error)
            split.unmatched[level] = " ".join(str(error).partition("What to try")[0].split())
    reasons = [f"{split.name(level)} has no match. {why}" for level, why in split.unmatched.items()]
    if not split.matches:
        errors[0].args = ("\n".join(["No subgroup could be matched.", *reasons[:10]]),)
        raise errors[0]
    for reason in reasons:
        warn(reason)
    return split


def gathered(split: Split, values: Callable[[Match], np.ndarray]) -> np.ndarray:
    """Lay the subgroups' values for each unit out over the whole study, with 0 where unmatched."""
    parts = {level: values(match) for level, match in split.matches.items()}
    whole = np.zeros(len(split.study.data), dtype=next(iter(parts.values())).dtype)
    for level, part in parts.items():
        whole[split.rows(level)] = part
    return whole
