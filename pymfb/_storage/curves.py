"""The saved form of a curve: its units and its matches' prices. The estimate is made again."""

from typing import Any

import numpy as np

from pymfb._base.matrix import Floats
from pymfb._curve.curves import CurveFit
from pymfb._curve.matches import LocalMatch, Near, goal_of
from pymfb._curve.points import CurvePoint
from pymfb._curve.units import CurveUnits
from pymfb._curve.windows import Window
from pymfb._storage.kinds import (
    AMOUNT,
    FLAG,
    SCALAR,
    TEXT,
    Kind,
    codes,
    floats,
    many,
    maybe,
    one_of,
    record,
    require,
)
from pymfb._storage.words import CAUTIONS


def _checked(levels: Floats, **fields: Any) -> CurveFit:
    fit = CurveFit(**fields)
    units = fit.units
    require((units.treatment is None) == (units.estimand is None), "the estimand does not fit")
    require((units.groups is None) == (units.clusters is None), "the clusters have no name")
    require(units.clusters is None or np.bincount(units.clusters).all(), "a cluster is empty")
    require(
        np.isfinite(fit.at).all() and (np.diff(fit.at) > 0).all(), "the points are out of order"
    )
    require(any(point.matches for point in fit.points), "it is empty")
    for point in (own for own in fit.points if own.matches):
        goal = goal_of(units, point.window)
        require(goal is not None and len(point.matches) == len(units.pools), "a match is missing")
        for pool, match in zip(units.pools, point.matches, strict=True):
            near = Near.of(units, point.window, np.flatnonzero(pool))
            require(goal is not None and match.holds(near, goal), "a match is not balanced")
    found = fit.levels  # Round-off on another machine may move a count by one.
    slack = 0.01 * found.errors + 1e-9 * np.abs(units.values).max()
    is_same = (
        levels.shape == found.values.shape and not (np.abs(levels - found.values) > slack).any()
    )
    require(is_same, "the curve is not that of the outcomes")
    return fit


def kind(basis: Kind, treatment: Kind) -> Kind:
    """Build the format from the parts that it shares with the usual one."""
    units = record(
        CurveUnits,
        along=TEXT,
        places=floats("rows"),
        basis=basis,
        tol=floats("columns", least=0),
        penalty=floats("columns", least=0),
        outcomes=many(TEXT, "outcomes"),
        values=floats("rows", "outcomes"),
        weights=floats("rows", least=1e-300),
        weights_name=maybe(TEXT),
        groups=maybe(TEXT),
        clusters=maybe(codes("rows", "rows")),
        treatment=maybe(treatment),
        estimand=maybe(one_of("ATE", "ATT", "ATC")),
    )
    point = record(
        CurvePoint,
        window=record(Window, at=SCALAR, bandwidth=AMOUNT, is_apart=FLAG),
        matches=many(record(LocalMatch, prices=floats(None), allowed=floats(None, least=0))),
        lacks=TEXT,
    )
    return record(
        _checked,
        units=units.at("curve"),
        points=many(point),
        said=CAUTIONS.at("data_cautions"),
        levels=floats(None, also=np.nan).of(lambda fit: fit.levels.values),
    )
