"""The weighted Kaplan-Meier curve of one arm, and how each unit's weight moves it."""

import numpy as np

from pymfb._base.matrix import Floats, Mask, sums_by


def from_the_end(values: Floats) -> Floats:
    """Give each entry's sum with all later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


class SurvivalCurve:
    """`survival[j]` holds from `times[j]` until the next. A unit censored at a time outlives it.

    `place` gives each unit's time among the distinct `times`.
    """

    def __init__(self, time: Floats, event: Mask, weights: Floats) -> None:
        self.times, self.place = np.unique(time, return_inverse=True)
        self._event = event
        self._died = sums_by(self.place, weights * event)
        leaving = sums_by(self.place, weights)
        self._at_risk = from_the_end(leaving)
        # It is summed from its parts, so that it is exactly zero once all have died.
        self._left = np.append(self._at_risk[1:], 0) + sums_by(self.place, weights * ~event)
        self.survival = np.cumprod(_share(self._left, self._at_risk, 1))

    def at(self, time: float) -> tuple[float, Floats]:
        """Give the survival at a time, and its derivative in each unit's weight."""
        last = int(np.searchsorted(self.times, time, side="right")) - 1
        return self._sum(1.0 * (last < 0), 1.0 * (np.arange(len(self.times)) == last))

    def mean_up_to(self, horizon: float) -> tuple[float, Floats]:
        """Give the area under the curve, and its derivative in each unit's weight."""
        edges = np.minimum(self.times, horizon)
        return self._sum(edges[0], np.diff(edges, append=horizon))

    def _sum(self, start: float, lengths: Floats) -> tuple[float, Floats]:
        later = from_the_end(lengths * self.survival)
        step = _share(later, self._left, 0)
        drift = np.cumsum(step * _share(self._died, self._at_risk, 0))
        return start + later[0], drift[self.place] - self._event * step[self.place]


def _share(part: Floats, whole: Floats, otherwise: float) -> Floats:
    return np.divide(part, whole, out=np.full(len(part), float(otherwise)), where=whole > 0)
