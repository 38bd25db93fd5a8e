"""What a reader should know before trusting a result, as records that reach the paper."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from pymfb._base.errors import PymfbWarning
from pymfb._base.words import Words

# docs/cautions.md explains each. Programs filter on them, so none is ever renamed.
type Code = Literal[
    "formula",
    "spelling",
    "dropped_rows",
    "filled_rows",
    "zero_weights",
    "clusters_left_out",
    "unused_option",
    "overlap",
    "distribution",
    "wider_tolerance",
    "borrowed_scale",
    "units_left_out",
    "out_of_time",
    "no_match",
    "bias",
    "few_units",
    "influential_unit",
    "few_clusters",
    "few_events",
    "tail_quantile",
    "no_finite_ratio",
    "no_variation",
    "outcome_balanced",
    "not_learned",
    "split_clusters",
    "learners_disagree",
    "seed",
    "curvature",
    "event_coding",
    "coding",
    "panel",
    "baseline_level",
    "not_conditional",
    "weak_instrument",
    "worst_correlation",
    "different_targets",
    "unweighted_target",
]

_OURS = ("pymfb.", "contextlib")
_HEARD: ContextVar[list[Caution] | None] = ContextVar("heard", default=None)


@dataclass(frozen=True, init=False)
class Caution:
    """Something that deserves a look before you publish. Get them from ``results.cautions``.

    Attributes
    ----------
    code : str
        The kind of caution, such as ``"overlap"``. It stays the same from release to release.
    finding : str
        What was found, in sentences fit for a paper.
    advice : str
        What you could change in your call.
    variables : tuple of str
        The variables that the finding names.
    """

    code: Code
    finding: str
    advice: str
    variables: tuple[str, ...] = ()

    def __init__(
        self, code: Code, finding: str | Words, advice: str, variables: tuple[str, ...] = ()
    ) -> None:
        words = Words.of(finding)
        fields = {"code": code, "finding": str(words), "advice": advice}
        # The record is no field, so that cautions compare and convert by what users can see.
        vars(self).update(fields, variables=tuple(variables) or words.variables, _words=words)

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"


def words_of(said: Caution | Words) -> Words:
    """Give a finding as a record. One that was made from plain text has only that text."""
    if isinstance(said, Words):
        return said
    return vars(said).get("_words") or Words.of(said.finding)


@contextmanager
def listening() -> Iterator[list[Caution]]:
    """Give a list to which every caution that is warned of inside the block is added."""
    heard: list[Caution] = []
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def warn(*messages: Caution | str) -> None:
    """Warn, pointing at the user's own code. Plain text is for what concerns one call alone."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    heard = _HEARD.get()
    for message in messages:
        if isinstance(message, Caution) and heard is not None:
            if message in heard:
                continue
            heard.append(message)
        warnings.warn(str(message), PymfbWarning, stacklevel=level)
