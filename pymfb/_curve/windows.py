"""Where a curve is estimated, and from which units. No outcome is read here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymfb._base.errors import OptionError, listing
from pymfb._base.matrix import Floats, Mask
from pymfb._curve.units import CurveUnits

_WIDTH = 4.0  # standard deviations, times n ** -0.2
_FEW_VALUES = 5  # With no more, each is its own point. With more, a window holds as many.
_LEAST_ZEROS, _LEAST_SHARE_OF_ZEROS = 10, 0.01
_SUPPORTED = (0.05, 0.95)
_MOST_POINTS = 25
_WIDEST = 10  # ranges of the data. The kernel is flat by then, and wider ones lose precision.


@dataclass(frozen=True)
class Window:
    """The units within `bandwidth` of `at`. With none, they are those at that very value.

    If zero `is_apart`, units at zero are in no other point's window.
    """

    at: float
    bandwidth: float
    is_apart: bool

    def distances(self, places: Floats) -> Floats:
        return (places - self.at) / (self.bandwidth or np.inf)

    def kernel(self, places: Floats) -> Floats:
        """Give Epanechnikov's weights."""
        if not self.bandwidth:
            return (places == self.at).astype(np.float64)
        weights = np.maximum(1 - np.square(self.distances(places)), 0)
        return weights * (places != 0) if self.is_apart else weights


def windows_of(
    units: CurveUnits, at: Sequence[float] | None, bandwidth: float | None
) -> list[Window]:
    is_apart = _has_mass_at_zero(units.places)
    smooth = (units.places != 0) | (not is_apart)
    values = np.unique(units.places[smooth])
    zero = [0.0] * is_apart
    if len(values) <= _FEW_VALUES and bandwidth is None:
        own = sorted([*zero, *values.tolist()])
        at = at and sorted({_snapped(point, own) for point in at})
        if others := [point for point in at or [] if point not in own]:
            raise OptionError(
                f"{units.along!r} has only the values {listing(own)}, so each is a point of its "
                f"own, and there is none at {listing(others)}. To smooth, give a bandwidth=."
            )
        return [Window(point, 0.0, is_apart) for point in at or own]
    inside = smooth & (units.population > 0) if (units.population[smooth] > 0).any() else smooth
    places, weights = units.places[inside], units.population[inside] + 1e-300
    points = at or sorted({*zero, *_grid(places, weights, values)})
    usual = _usual_bandwidth(units.places[smooth], units.weights[smooth])

    def width_at(point: float) -> float:
        if point in zero:
            return 0.0
        if bandwidth:
            return min(bandwidth, _WIDEST * float(np.ptp(units.places)))
        return max(usual, _least_bandwidth(units, smooth, values, point))

    return [Window(point, width_at(point), is_apart) for point in points]


def _snapped(point: float, values: list[float]) -> float:
    """Give the value from which a point differs only by round-off, or else the point."""
    nearest = min(values, key=lambda value: abs(value - point))
    return nearest if abs(nearest - point) <= 1e-6 * np.diff(values).min() else point


def _has_mass_at_zero(places: Floats) -> bool:
    """Say if many units have none, where that is the least amount or far the commonest."""
    values, counts = np.unique(places, return_counts=True)
    n_zeros = int(counts[values == 0].sum())
    if n_zeros < max(_LEAST_ZEROS, _LEAST_SHARE_OF_ZEROS * len(places)):
        return False
    return 0 in (values[0], values[-1]) or bool(n_zeros > 3 * counts[values != 0].max())


def _quantiles(places: Floats, weights: Floats, shares: Sequence[float]) -> Floats:
    order = np.argsort(places)
    below = np.cumsum(weights[order] / weights.sum())
    return places[order][np.searchsorted(below, shares)]


def _grid(places: Floats, weights: Floats, values: Floats) -> list[float]:
    """Take round numbers over the well-supported values, or those values if they are few."""
    low, high = _quantiles(places, weights, _SUPPORTED)
    if low == high and (others := places != low).any():  # One value fills the middle.
        return [float(low), *_grid(places[others], weights[others], values)]
    if len(own := values[(values >= low) & (values <= high)]) <= _MOST_POINTS:
        return own.tolist()
    least = (high - low) / (_MOST_POINTS - 1)
    power = int(np.floor(np.log10(least)))
    step = next(k for k in (1, 2, 5, 10) if k * 10.0**power >= least)
    first, last = np.ceil(low / step / 10.0**power), np.floor(high / step / 10.0**power)
    return [float(f"{k * step}e{power}") for k in range(int(first), int(last) + 1)]


def _usual_bandwidth(places: Floats, weights: Floats) -> float:
    """Take the lesser of two measures of spread, since a long tail inflates the usual one."""
    shares = weights / weights.sum()
    sd = np.sqrt(shares @ np.square(places - shares @ places))
    quartiles = np.ptp(_quantiles(places, weights, (0.25, 0.75))) / 1.349
    return float(_WIDTH * min(sd, quartiles or sd) * (shares @ shares) ** 0.2)


def _least_bandwidth(units: CurveUnits, smooth: Mask, values: Floats, point: float) -> float:
    """Reach far enough for some distinct values, and in each pool for enough units to match."""

    def reach(places: Floats, n: float) -> float:
        k = min(int(n), len(places)) - 1
        return float(np.partition(np.abs(places - point), k)[k]) if len(places) else 0.0

    for_terms = 20 + 4 * int(np.sum(units.penalty == 0))
    pools = [units.places[pool & smooth] for pool in units.pools]
    for_units = [reach(own, max(0.8 * len(own) ** 0.8, for_terms)) for own in pools]
    return 1.1 * max(reach(values, _FEW_VALUES), *for_units)  # The kernel is zero at its ends.
