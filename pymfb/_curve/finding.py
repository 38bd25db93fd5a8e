"""Match every point of a curve, and say of those without a match which units they lack."""

from collections.abc import Sequence

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.errors import DataError, InfeasibleError
from pymfb._base.matrix import Floats
from pymfb._base.threads import one_thread
from pymfb._curve.checks import blank_cautions
from pymfb._curve.curves import CurveFit
from pymfb._curve.matches import Near, find_match, fractional_prices, goal_of
from pymfb._curve.points import CurvePoint
from pymfb._curve.units import CurveUnits
from pymfb._curve.windows import Window, windows_of

_MOST_CELLS = 200_000_000  # A window's basis is written out in full.
_NEARLY_FIRM = 0.01  # a penalty that leaves a gap only where the data force one


@one_thread()
def fit_curve(
    units: CurveUnits, at: Sequence[float] | None, bandwidth: float | None, said: list[Caution]
) -> CurveFit:
    if (cells := len(units.places) * len(units.tol)) > _MOST_CELLS:
        raise DataError(
            f"The rows times the columns of the basis are {cells:,}, and a curve's limit is "
            f"{_MOST_CELLS:,}. Group the levels of the largest factor."
        )
    fit = CurveFit(units, [_point(units, own) for own in windows_of(units, at, bandwidth)], said)
    if not any(point.matches for point in fit.points):
        cautions = list(blank_cautions(fit))
        why = " ".join(caution.finding for caution in cautions)
        raise InfeasibleError(
            f"No point has a match. {why}\nWhat to try: {cautions[0].advice}", np.nan, ()
        )
    return fit


def _point(units: CurveUnits, window: Window) -> CurvePoint:
    goal, matches = goal_of(units, window), []
    if goal is None or not _surrounds(units.places[units.population > 0], window):
        return CurvePoint(window, [], lacks="units")
    for k, pool in enumerate(units.pools):
        near = Near.of(units, window, np.flatnonzero(pool))
        if (match := find_match(units, near, goal)) is None:
            arm = f"{units.treatment.arm_words[k]} " if units.treatment else ""
            return CurvePoint(window, [], lacks=f"{arm}units{_kinds(units, near, goal)}")
        matches.append(match)
    return CurvePoint(window, matches)


def _surrounds(places: Floats, window: Window) -> bool:
    near = places[window.kernel(places) > 0]
    return bool(len(near) and near.min() <= window.at <= near.max())


def _kinds(units: CurveUnits, near: Near, goal: Floats) -> str:
    """Name the columns in which even the closest weights stay far from the goal."""
    if not len(near.rows):
        return ""
    penalty = np.full(len(units.tol), _NEARLY_FIRM)
    if (prices := fractional_prices(near, goal, np.zeros(len(goal)), penalty)) is None:
        return ""
    fractions = near.kernel * np.maximum(prices[0] + near.balanced @ prices[1:], 0)
    gaps, kinds = near.gaps(fractions, goal)[:-1] * (units.penalty == 0), []
    for k in np.argsort(-np.abs(gaps))[:3].tolist():
        name = units.basis.names[k]
        is_level = (
            name != units.basis.terms[k] and np.isin(units.basis.matrix.column(k), (0, 1)).all()
        )
        if abs(gaps[k]) > np.abs(gaps).max() / 2 and not (is_level and gaps[k] > 0):
            kinds.append(name if is_level else f"a {'high' if gaps[k] < 0 else 'low'} {name}")
    return f" with {' or '.join(sorted(kinds))}" if kinds else ""
