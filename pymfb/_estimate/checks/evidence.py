"""What the checks of an estimate may look at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymfb._base.matrix import Floats, Mask
from pymfb._estimate.estimator import Estimator, Scored
from pymfb._estimate.fits import Analysis
from pymfb._estimate.linearised import Linearised
from pymfb._estimate.sample import ROWS_AT_HAND, Blocks, Sample
from pymfb._match.problem.match import Match


@dataclass(frozen=True)
class Evidence:
    """An estimate, and how it was made. `is_zero` marks the outcomes that the basis spans."""

    analysis: Analysis
    linearised: Linearised
    estimator: Estimator
    blocks: Blocks
    found: Scored
    is_zero: Mask

    @property
    def match(self) -> Match:
        return self.analysis.match

    @property
    def outcomes(self) -> dict[int, str]:
        """The outcomes to check, by place: not those that are zero, or only aid a statistic."""
        return {
            k: name
            for k, name in enumerate(self.analysis.outcomes.names)
            if name not in self.linearised.aids and not self.is_zero[k]
        }

    @cached_property
    def first_look(self) -> tuple[Sample, Floats]:
        """A limited number of rows from all over, with their outcomes."""
        sample, y = self.blocks.at_hand()
        if len(y) <= ROWS_AT_HAND:
            return sample, y
        rows = np.arange(0, len(y), 1 + len(y) // ROWS_AT_HAND)
        return sample.take(rows), y[rows]
