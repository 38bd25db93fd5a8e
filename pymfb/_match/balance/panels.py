"""What to say when a panel is matched as a cross-section, or an id is balanced as a number."""

from collections.abc import Iterator

import numpy as np

from pymfb._base.cautions import Caution
from pymfb._base.matrix import Ints
from pymfb._base.words import say, variable
from pymfb._formula.advice import OUR_BAR
from pymfb._formula.syntax import quote
from pymfb._study.panel import Panel, is_named_as_id
from pymfb._study.study import Study


def panel_cautions(study: Study) -> Iterator[Caution]:
    """Look at what the match of a panel compares, and at ids among the terms."""
    panel, numbers = study.panel, _plain_numbers(study)
    if panel and (panel.unit in numbers or _is_pooled(study, panel)):
        yield panel_caution(study, panel)
    for name in numbers:
        if is_named_as_id(name) and not (panel and name == panel.unit) and _repeats(study, name):
            yield _id_as_number(name)


def panel_caution(study: Study, panel: Panel) -> Caution:
    finding = say(
        "The data follow each {unit} over {time}, but were matched as a "
        "cross-section. That is no difference in differences, and lasting differences between "
        "units can pass for an effect.",
        unit=variable(panel.unit),
        time=variable(panel.time),
    )
    if panel.unit in _plain_numbers(study):
        finding += say(
            " Only the mean of {unit} was balanced, which is no fixed effect.",
            unit=variable(panel.unit),
        )
    is_named = not f"{panel.unit} {panel.time}".count("index level ")
    keys = f"unit={panel.unit!r}, time={panel.time!r}" if is_named else "unit=, time="
    advice = f"For a difference in differences, use event_study('y ~ treated | x', data, {keys})."
    return Caution("panel", finding, f"{OUR_BAR} {advice}")


def unclustered_cautions(study: Study, groups: str | None, clusters: Ints | None) -> list[Caution]:
    """Look at the clusters of an estimate, which are those of the columns `groups`."""
    panel, numbers = study.panel, _plain_numbers(study)
    ids = [name for name in (groups or "").split(":") if name in numbers]
    said = [panel.unit, panel.time] if panel else []
    found = [_id_as_number(name) for name in ids if name not in said and not is_named_as_id(name)]
    if panel and not _holds_units(clusters, panel.units):
        finding = say(
            "Each {unit} is repeated over {time}, and the standard error takes its "
            "rows to be independent, so it may be far too small.",
            unit=variable(panel.unit),
            time=variable(panel.time),
        )
        level = panel.unit.removeprefix("index level ")
        given = repr(level) if level == panel.unit else f"data.index.get_level_values({level})"
        advice = f"Cluster the panel by its units, with groups={given}."
        found.append(Caution("panel", finding, advice))
    return found


def _plain_numbers(study: Study) -> list[str]:
    columns = set(study.basis.names)
    return [name for name in study.variables if name in columns]


def _is_pooled(study: Study, panel: Panel) -> bool:
    """Say if a lasting treatment is compared across units, or across time within them."""
    is_held = [_is_factor(study, name) for name in (panel.unit, panel.time)]
    return panel.is_lasting and not all(is_held)


def _is_factor(study: Study, name: str) -> bool:
    starts = (f"{name}[", f"C({quote(name)})[", f"factor({quote(name)})[")
    is_term = any(column.startswith(starts) for column in study.basis.names)
    return is_term or name in (*study.fine, *study.exact, study.by)


def _repeats(study: Study, name: str) -> bool:
    values = study.basis.values([name])
    return not (values % 1).any() and 2 < len(np.unique(values)) < len(values)


def _holds_units(clusters: Ints | None, units: Ints) -> bool:
    if clusters is None:
        return False
    cluster_of = np.empty(units.max() + 1, dtype=np.int64)
    cluster_of[units] = clusters
    return bool((cluster_of[units] == clusters).all())


def _id_as_number(name: str) -> Caution:
    finding = say(
        "{name} names groups of units, but only its mean was balanced, as if it were an amount.",
        name=variable(name),
    )
    advice = f"{OUR_BAR} To compare within its groups, take it out and pass fine={name!r}."
    return Caution("formula", finding, advice)
