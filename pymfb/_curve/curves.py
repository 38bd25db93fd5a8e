"""A curve's estimate: all its points as one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Floats, Ints, sums_by
from pymfb._base.threads import one_thread
from pymfb._curve.points import CurvePoint, PointFit
from pymfb._curve.units import CurveUnits
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.scores import Scores
from pymfb._estimate.simultaneous import adjusted_p_values

_MOST_SCORES = 1_000_000  # at once. With more, only their products are kept.


@dataclass(frozen=True)
class CurveFit:
    """The matches along a curve, and what follows from them. `said` has the data's cautions."""

    units: CurveUnits
    points: list[CurvePoint]
    said: list[Caution]

    @property
    def at(self) -> list[float]:
        return [point.window.at for point in self.points]

    @cached_property
    @one_thread()
    def fits(self) -> list[PointFit]:
        return [PointFit(self.units, point) for point in self.points]

    @property
    def lines(self) -> list[tuple[str, str]]:
        """The outcome and the arm of each line. A dose has one line for each outcome."""
        treatment = self.units.treatment
        return list(product(self.units.outcomes, treatment.levels[:-1] if treatment else [""]))

    @cached_property
    def levels(self) -> Estimate:
        """The curve, line by line."""
        return self._of_lines(0)

    @cached_property
    def slopes(self) -> Estimate:
        """Its derivative. Where each dose is its own point, that is a difference of neighbours."""
        smooth = [
            k
            for k, own in enumerate(self.points)
            if (own.window.at or not own.window.is_apart)
            and np.isfinite(self.fits[k].values[0]).all()
        ]
        if any(point.window.bandwidth for point in self.points) or len(smooth) < 2:
            return self._of_lines(1)
        differences = np.zeros((len(self.points), len(self.points)))
        differences[np.ix_(smooth, smooth)] = np.gradient(
            np.eye(len(smooth)), np.take(self.at, smooth), axis=0
        )
        found = self.levels.linear(linalg.block_diag(*[differences] * len(self.lines)))
        return replace(found, values=np.where(found.slopes.any(axis=1), found.values, np.nan))

    def flatness(self, line: int) -> tuple[float, float]:
        """Give the largest t statistic of a point less the line's mean, and its p-value."""
        rows = line * len(self.points) + np.arange(len(self.points))
        own = self.levels.take(rows[np.isfinite(self.levels.errors[rows])])
        gaps = own.linear(np.eye(len(own.values)) - 1 / max(len(own.values), 1))
        round_off = 1e-13 * np.abs(own.values).max(initial=0)
        if not (is_tested := gaps.errors > round_off).any():
            return np.nan, np.nan
        p_values = adjusted_p_values(gaps)["p_stepdown"]
        return float(np.abs(gaps.ratios[is_tested]).max()), float(np.nanmin(p_values))

    def _of_lines(self, figure: int) -> Estimate:
        """Take a dose's own figures, or each arm's less the control's."""
        shape = len(self.points), *self.fits[0].values.shape
        own = np.arange(np.prod(shape)).reshape(shape)[:, figure].transpose(2, 1, 0)
        if self.units.treatment is None:
            return self._joint.take(own.ravel())
        unit = np.eye(len(self._joint.values))
        return self._joint.linear((unit[own[:, :-1]] - unit[own[:, -1:]]).reshape(-1, len(unit)))

    @cached_property
    @one_thread()
    def _joint(self) -> Estimate:
        units, values = self.units, np.concatenate([fit.values.ravel() for fit in self.fits])
        clusters = np.arange(len(units.places)) if units.clusters is None else units.clusters
        blocks, products = list(_blocks(clusters, len(values))), np.zeros((len(values),) * 2)
        for block in blocks:
            basis, own = units.standardised(block), clusters[block] - clusters[block].min()
            by_row = (row for fit in self.fits for row in _rows(fit.scores(block, basis)))
            scores = np.array([sums_by(own, row) for row in by_row])
            scores[np.isnan(values)] = np.nan
            products += scores @ scores.T
        if len(blocks) == 1:
            return Estimate.of(values, Scores.of(scores, np.arange(scores.shape[1])))
        return Estimate.of(values, Scores.summed(products, int(clusters.max()) + 1))


def _rows(scores: Floats) -> Sequence[Floats]:
    return list(scores.reshape(-1, scores.shape[-1]))


def _blocks(clusters: Ints, n_figures: int) -> Iterator[Ints]:
    """Give the rows of so many whole clusters at a time that their scores take little memory."""
    numbers = clusters // max(1000, _MOST_SCORES // n_figures)
    return (np.flatnonzero(numbers == k) for k in range(int(numbers.max()) + 1))
