"""Times that differ only by round-off, made equal so that they count as tied."""

from collections.abc import Iterable

import numpy as np

from pymfb._base.matrix import Floats

_LONG_ERROR = 1.5e-8  # of the mean time: the root of a double's precision, as in R's survival
_SHORT_ERROR = 1.2e-7  # of a float32's size
_OLDEST = 128  # A float32 time may already be the difference of two ages up to this.
_MOST_ERROR = 1e-4  # of the mean time
_DECIMALS = 7
_TELLING_GAPS, _FAR = 5, 100  # Among untied times, so many gaps are never so much below the rest.


def without_round_off(times: Floats, sources: Iterable[Floats]) -> Floats:
    """Tie the times, which were computed from the columns `sources`. Gaps stay gaps."""
    known = ~np.isnan(times)
    distinct, places = np.unique(times[known], return_inverse=True)
    if not (distinct % 1).any():
        return times
    typical = np.abs(distinct).mean()
    error: float = _LONG_ERROR * typical
    for column in filter(_was_short, sources):
        size = max(np.nanmax(np.abs(column)), _OLDEST)
        error = max(error, min(_SHORT_ERROR * size, _MOST_ERROR * typical))
        error = max(error, _evident_error(distinct, _MOST_ERROR * typical))
    tied = times.copy()
    tied[known] = _merged(distinct, error)[places]
    return tied


def _was_short(column: Floats) -> bool:
    """Say if a column of fractions was once held as float32, as Stata holds them."""
    values = column[np.isfinite(column)]
    with np.errstate(over="ignore"):
        return bool((values % 1).any() and (values == values.astype(np.float32)).all())


def _evident_error(distinct: Floats, most: float) -> float:
    """Measure round-off that was since magnified, as when years are turned into days.

    The times then lie in tight heaps, and the gaps within heaps are far below those between them.
    """
    gaps = np.sort(np.diff(distinct))
    n_small = np.count_nonzero(gaps <= most)
    if _TELLING_GAPS <= n_small < len(gaps) and gaps[n_small] > _FAR * gaps[n_small - 1]:
        return float(2 * gaps[n_small - 1])
    return 0.0


def _merged(distinct: Floats, error: float) -> Floats:
    """Round sorted values to the decimals in which they were recorded, or else merge neighbours."""
    for decimals in range(_DECIMALS):
        rounded = distinct.round(decimals) + 0.0  # Adding zero drops the sign of -0.
        if 10.0**-decimals > 10 * error and np.abs(rounded - distinct).max() <= error:
            return rounded
    starts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > error)
    lengths = np.diff(starts, append=len(distinct))
    first, last = (np.repeat(distinct[each], lengths) for each in (starts, starts + lengths - 1))
    # A long run of close values is not one time, but many that are dense.
    return np.where(last - first <= 2 * error, first, distinct)
