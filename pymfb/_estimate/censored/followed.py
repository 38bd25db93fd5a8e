"""One arm's follow-up under a match's weights, and the horizon that the match can bear."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymfb._base.errors import OptionError, at_most
from pymfb._base.matrix import Floats
from pymfb._estimate.censored.censoring import Censoring
from pymfb._estimate.censored.curve import SurvivalCurve
from pymfb._estimate.events import added_variance
from pymfb._match.problem.split import Split
from pymfb._study.followup import Followup, positive


class Followed:
    """The `units` of positive weight, with their `time`, `event` and final `weights`.

    Where censoring is weighted for, all follow-up stops at `until`.
    """

    def __init__(self, followup: Followup, weights: Floats, until: float) -> None:
        self.units = np.flatnonzero(weights > 0)
        self.time, self.event = followup.time[self.units], followup.event[self.units]
        self.weights = self._first = weights[self.units]
        self._censoring = None
        if followup.covariates is not None:
            covariates = followup.covariates[self.units]
            self._censoring = Censoring(self.time, self.event, self.weights, covariates, until)
            self.time, self.event = np.minimum(self.time, until), self.event & (self.time <= until)
            self.weights = self._first * self._censoring.factors

    @cached_property
    def curve(self) -> SurvivalCurve:
        return SurvivalCurve(self.time, self.event, self.weights)

    def linearised(self, value: float, derivatives: Floats) -> Floats:
        """Give each unit a statistic plus its influence value, from derivatives in `weights`."""
        if self._censoring:
            derivatives = self._censoring.chained(derivatives)
        return value + derivatives - self._first @ derivatives

    @property
    def heaviest_factor(self) -> float:
        return self._censoring.factors.max() if self._censoring else 1.0

    def for_few_events(self, time: float) -> float:
        """Give the variance that the survival at a time gains for resting on few events."""
        survival = self.curve.survival[self.curve.times <= time][-1:].prod(keepdims=True)
        # The units whose fate is known by then. With no events, they alone show that.
        known = self._first[self.event | (self.time >= time)]
        size = known.sum() ** 2 / (known @ known) if len(known) else 1.0
        return float(added_variance(survival, np.array([size]))[0]) if time > 0 else 0.0


def last_followed(followup: Followup, weights: Floats) -> float:
    """Give the last time at which an arm's curve is known. Without censoring there is none."""
    used = weights > 0
    return np.inf if followup.event[used].all() else float(followup.time[used].max())


def refuse_beyond(name: str, time: float, last: float, arm: str) -> None:
    if time > last:
        raise OptionError(
            f"{name} reaches {time:.15g}, but no matched {arm} unit was followed beyond "
            f"{at_most(last)}, so survival is unknown there. Use at most {at_most(last)}."
        )


def within_followup(followup: Followup, split: Split) -> Followup:
    """Bring a chosen horizon within every matched arm's follow-up, and refuse a given one."""
    last, arm = min(
        (last_followed(followup.only(split.rows(level)), weights), arm)
        for level, match in split.matches.items()
        for arm, weights in zip(match.study.treatment.arm_words, match.arm_weights, strict=True)
    )
    if followup.is_chosen:
        return replace(followup, horizon=positive(min(followup.horizon, last)))
    refuse_beyond("horizon", followup.horizon, last, arm)
    return followup
