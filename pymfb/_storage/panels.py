"""The saved form of an event study: its layout and its matches. The estimate is made again."""

from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats
from pymfb._estimate.fits import Variance
from pymfb._formula.columns import Levels
from pymfb._panel.cohorts import REASONS, CohortMatch, Timing
from pymfb._panel.events import EventFit
from pymfb._panel.layout import Layout
from pymfb._panel.reading import read_timing
from pymfb._storage import agreement
from pymfb._storage.kinds import (
    FLAG,
    SCALAR,
    TEXT,
    WHOLE,
    Kind,
    array,
    codes,
    floats,
    many,
    maybe,
    named,
    one_of,
    record,
    require,
)
from pymfb._storage.words import CAUTIONS

_LARGEST = 1e70  # Its fourth power is still finite.


def _checked(effects: Floats, **fields: Any) -> EventFit:
    fit = EventFit(**fields)
    layout = fit.layout
    require((len(layout.units), len(layout.periods)) == layout.values.shape[:2], "the sizes differ")
    require(layout.units.is_unique and layout.periods.is_unique, "a unit or period is repeated")
    require(0 < len(set(layout.outcomes)) == len(layout.outcomes), "the outcomes do not fit")
    require(not (np.abs(layout.values) > _LARGEST).any(), "the outcomes are off")
    require((layout.groups is None) == (layout.clusters is None), "the clusters have no name")
    require(fit.left_out.keys() <= REASONS.keys(), "a reason is unknown")
    cells = [(own.subgroup, own.cohort, period) for own in fit.matches for period in own.periods]
    require(len(set(cells)) == len(cells), "a cell has two matches")
    for own in fit.matches:
        _check_match(layout, fit.timing, own)
    require(
        fit.subgroups and (fit.by or len({x.subgroup for x in fit.matches}) == 1), "it is empty"
    )
    found, slack = fit.estimate.effects.values, 1e-7 * np.nanmax(np.abs(layout.values))
    is_same = effects.shape == found.shape and (np.abs(effects - found) <= slack).all()
    require(is_same, "the effects are not those of the outcomes")
    return fit


def _check_match(layout: Layout, timing: Timing, own: CohortMatch) -> None:
    """Check that a match's units are those that its cells may compare."""
    study, base = own.match.study, timing.base(own.cohort)
    is_inside = 0 <= base < own.cohort < len(layout.periods)
    wanted = timing.periods(own.cohort, len(layout.periods)) if is_inside else []
    require(own.periods and set(own.periods) <= set(wanted), "the periods do not fit the cohort")
    require(len(np.unique(own.units)) == len(own.units) == len(study.data), "the units do not fit")
    is_plain = len(study.treatment.arms) == 2 and not (study.learning or study.target)
    require(is_plain and own.match.method.estimand == "ATT", "a match is not a cohort's")
    is_member = study.treatment.members(0)
    require((is_member == (layout.adoption[own.units] == own.cohort)).all(), "the cohort differs")
    for period in own.periods:
        is_seen = ~np.isnan(layout.values[own.units][:, [base, period]])
        may_compare = timing.may_compare(layout, own.cohort, period)[own.units]
        require(is_seen.all() and (may_compare | is_member).all(), "a unit does not fit its cell")


def kind(design: Kind, frame: Kind) -> Kind:
    """Build the format from the parts that it shares with the usual one."""
    labels = Kind(
        lambda entry, sizes: frame.read(entry, sizes).index,
        lambda index: frame.write(pd.DataFrame({"place": range(len(index))}, index)),
    )
    layout = record(
        Layout,
        unit=TEXT,
        time=TEXT,
        treatment=TEXT,
        units=labels,
        periods=labels,
        outcomes=many(TEXT, "outcomes"),
        values=floats("units", "periods", "outcomes", also=np.nan),
        adoption=array(np.int64, "units"),
        groups=maybe(TEXT),
        clusters=maybe(
            record(Levels, codes=codes("units", "units"), labels=many(TEXT)).checked(
                agreement.levels
            )
        ),
    )
    match = record(
        CohortMatch,
        subgroup=TEXT,
        cohort=WHOLE,
        periods=many(WHOLE),
        history=WHOLE,
        units=codes(None, "units"),
        match=design,
    )
    timing = record(
        read_timing, comparison=TEXT, history=WHOLE, anticipation=WHOLE, window=maybe(many(SCALAR))
    )
    variance = record(
        lambda **given: Variance(**given, clusters=None, conditional=False),
        adjust=FLAG,
        cov_type=one_of("cluster", "HC0"),
        groups=maybe(TEXT),
    )
    return record(
        _checked,
        layout=layout.at("panel"),
        timing=timing,
        variance=variance,
        by=maybe(TEXT),
        matches=many(match).at("cohorts"),
        left_out=named(WHOLE),
        said=CAUTIONS.at("data_cautions"),
        effects=floats(None).of(lambda fit: fit.estimate.effects.values),
    )
