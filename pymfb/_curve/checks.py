"""What could make a curve wrong."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.words import Words, say, variable
from pymfb._curve.curves import CurveFit

_LARGE_GAP = 0.1  # standard deviations
_FEW_UNITS, _FEW_EVENTS, _FEW_CLUSTERS = 20, 5, 30
_FEW_CLUSTERS_NEAR = 10
_FAR = 1 / 3  # bandwidths


def curve_cautions(fit: CurveFit) -> list[Caution]:
    return [*fit.said, *blank_cautions(fit), *_of_gaps(fit), *_of_balance(fit), *_of_sizes(fit)]


def slope_cautions(fit: CurveFit) -> Iterator[Caution]:
    """Explain a slope that is blank where the curve is not. A mass at zero never has one."""
    is_blank = np.isnan(fit.slopes.values) & np.isfinite(fit.levels.values)
    if points := [
        point.window.at
        for point, own in zip(fit.points, is_blank.reshape(-1, len(fit.points)).T, strict=True)
        if own.any() and (point.window.at or not point.window.is_apart)
    ]:
        finding = say(
            "The slope is blank at {where}, since the match there has one dose only, as it must at "
            "the least and the greatest, or too few units.",
            where=_where(fit, points),
        )
        yield Caution("no_match", finding, "Compare two points with t_test().")


def _where(fit: CurveFit, points: list[float]) -> Words:
    spelt = [f"{point:g}" if abs(point) < 1e5 else f"{point:.12g}" for point in points]
    listed = ", ".join(spelt if len(spelt) <= 6 else [*spelt[:3], "...", *spelt[-2:]])
    return variable(fit.units.along) + f" = {listed}"


def blank_cautions(fit: CurveFit) -> Iterator[Caution]:
    blanks = defaultdict(list)
    for point in fit.points:
        if not point.matches:
            blanks[point.lacks].append(point.window.at)
    for lacks, points in blanks.items():
        finding = say(
            "The curve is blank at {where}, since {lacks} are never seen near there, or too seldom "
            "for a balanced match.",
            where=_where(fit, points),
            lacks=lacks,
        )
        advice = "Choose at= within the data, or a larger bandwidth."
        if " with " in lacks:
            advice = "Use fewer terms or a larger bandwidth, or tol='soft' to answer anyway."
        yield Caution("no_match", finding, advice)


def _of_gaps(fit: CurveFit) -> Iterator[Caution]:
    if far := [own.window.at for own in fit.fits if any(x.nearest > _FAR for x in own.pools)]:
        finding = say(
            "At {where}, a match has no unit within a third of the bandwidth, so the curve there "
            "only bridges a gap in the data.",
            where=_where(fit, far),
        )
        yield Caution("overlap", finding, "Keep at= to the other points.")


def _of_balance(fit: CurveFit) -> Iterator[Caution]:
    units, is_shown = fit.units, fit.units.basis.shown
    gaps = np.zeros((len(fit.points), len(units.tol)))
    for row, own in zip(gaps, fit.fits, strict=True):
        row += np.max([np.abs(pool.after) for pool in own.pools], axis=0, initial=0) * is_shown
    if gaps.max() > _LARGE_GAP:
        finding = say(
            "At {where}, the match left {name} up to {gap:.2f} standard deviations from the goal, "
            "so the curve extrapolates there, and its interval cannot be trusted.",
            where=_where(
                fit, [x for x, own in zip(fit.at, gaps, strict=True) if own.max() > _LARGE_GAP]
            ),
            name=variable(units.basis.names[int(gaps.max(axis=0).argmax())]),
            gap=gaps.max(),
        )
        yield Caution("overlap", finding, "Keep at= to the other points, or use fewer terms.")


def _of_sizes(fit: CurveFit) -> Iterator[Caution]:
    units = fit.units
    if thin := [
        own.window.at
        for own in fit.fits
        if any(pool.effective_size < _FEW_UNITS or not pool.planes[0] for pool in own.pools)
    ]:
        finding = say(
            "At {where}, a match has under {few} effective units, or no more units than terms, so "
            "the curve there is unreliable or blank.",
            where=_where(fit, thin),
            few=_FEW_UNITS,
        )
        yield Caution("few_units", finding, "Use a larger bandwidth, or fewer terms.")
    shares = units.population / units.population.sum()
    if not thin and (size := 1 / (shares @ shares)) < _FEW_UNITS:
        finding = say(
            "The sampling weights leave {size:.0f} effective units, so the curve is unreliable.",
            size=size,
        )
        yield Caution("few_units", finding, "Check the largest weights.")
    if units.clusters is not None and (n := int(units.clusters.max()) + 1) < _FEW_CLUSTERS:
        finding = say("With only {n} clusters, the standard errors are themselves noisy.", n=n)
        yield Caution("few_clusters", finding, "Read the band as a rough guide.")
    if (
        units.clusters is not None
        and n >= _FEW_CLUSTERS_NEAR
        and (
            few := [
                own.window.at
                for own in fit.fits
                if any(pool.effective_clusters < _FEW_CLUSTERS_NEAR for pool in own.pools)
            ]
        )
    ):
        finding = say(
            "At {where}, a match has under {few} effective clusters, so its interval is unreliable "
            "or blank.",
            where=_where(fit, few),
            few=_FEW_CLUSTERS_NEAR,
        )
        yield Caution("few_clusters", finding, "Use a larger bandwidth, or fewer terms.")
    for k, name in enumerate(units.outcomes):
        if not np.ptp(units.values[:, k]):
            finding = say("{name} has a standard error of zero.", name=variable(name))
            yield Caution("no_variation", finding, "Check that it varies.")
        elif units.is_binary[k] and (rare := _with_few_events(fit, k)):
            finding = say(
                "At {where}, {name} has under {few} effective events or non-events, so its "
                "interval may be too short.",
                where=_where(fit, rare),
                name=variable(name),
                few=_FEW_EVENTS,
            )
            yield Caution("few_events", finding, "Use a larger bandwidth.")


def _with_few_events(fit: CurveFit, k: int) -> list[float]:
    points = []
    for own in fit.fits:
        rarer = [0.5 - abs(pool.products.outcomes[k] - 0.5) for pool in own.pools]
        if any(
            x * pool.effective_size < _FEW_EVENTS for x, pool in zip(rarer, own.pools, strict=True)
        ):
            points.append(own.window.at)
    return points
