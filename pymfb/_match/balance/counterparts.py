"""Which units have no counterpart in another arm, in the user's variables, and what to do then."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymfb._base.matrix import Mask
from pymfb._base.monitor import Monitor
from pymfb._base.numerals import short_numerals, shortened
from pymfb._base.words import Words, figure, joined, say, variable
from pymfb._formula.columns import Levels
from pymfb._match.finding.overlap import IF_SEPARATED, is_separated
from pymfb._match.finding.weighting import sides_of
from pymfb._match.methods.base import Method
from pymfb._match.problem.match import Match
from pymfb._solve.relaxed.relaxation import Relaxation
from pymfb._study.study import Study
from pymfb._study.variables import own_variables

_MOST_VARIABLES = 3
_TELLING_GAP = 0.5  # in standard deviations


def without_counterparts(method: Method) -> tuple[Words, tuple[str, ...]]:
    """Describe the largest group of units that lie beyond all of a pool that must match them.

    Also give the variables that are named. The text is empty if there are no such units.
    """
    study, treatment, worst = method.study, method.treatment, None
    for pool in method.pools:
        own, chances = treatment.members(pool.arm), study.propensity.log_chances[:, pool.arm]
        for arm in pool.goal if isinstance(pool.goal, tuple) else pool.focal:
            alone = treatment.members(arm) & (chances < chances[own].min())
            share = alone.sum() / treatment.sizes[arm]
            if share and (worst is None or share > worst[0]):
                worst = share, alone, arm, pool.arm
    if worst is None:
        return Words(), ()
    _, alone, arm, other = worst
    gaps = sorted(
        _differences(study, alone, treatment.members(other)), key=lambda gap: gap[:2], reverse=True
    )
    told = gaps[:1] + [gap for gap in gaps[1:_MOST_VARIABLES] if gap[0] > _TELLING_GAP]
    arms = treatment.arm_words
    text = say(
        "By their propensity scores, {alone:,} of the {n:,} "
        "{arm} units {have} no counterpart among the {other} units.",
        have="has" if alone.sum() == 1 else "have",
        alone=alone.sum(),
        n=treatment.sizes[arm],
        arm=arms[arm],
        other=arms[other],
    )
    if told:
        text += " They differ from those most in " + joined(words for *_, words in told) + "."
    return text, tuple(name for _, name, _ in told)


def _differences(study: Study, alone: Mask, pool: Mask) -> Iterator[tuple[float, str, Words]]:
    """Give each variable's gap between these units and the pool, its name, and the gap in words."""
    for own in own_variables(study):
        name, values = variable(own.name), own.values
        if isinstance(values, Levels):
            shares = [
                np.bincount(values.codes[rows], minlength=len(values.labels)) / rows.sum()
                for rows in (alone, pool)
            ]
            level = int(np.argmax(shares[0] - shares[1]))
            column = f"{own.name}[{values.labels[level]}]"
            name = variable(column, shortened(column, short_numerals(values.labels)))
            values = 1.0 * (values.codes == level)
        known = ~np.isnan(values)
        if (alone & known).any() and (pool & known).any() and (sd := values[known].std()):
            means = [values[rows & known].mean() for rows in (alone, pool)]
            words = joined((figure(f"{mean:.0%}") for mean in means), " against ")
            if not np.isin(values[known], (0, 1)).all():
                decimals = max(0, 1 - int(np.floor(np.log10(sd))))
                printed = (figure(f"{mean:,.{decimals}f}") for mean in means)
                words = "a mean of " + joined(printed, " against ")
            yield abs(means[0] - means[1]) / sd, own.name, name + " (" + words + ")"


def next_step(method: Method) -> str:
    """Advise the ATO, and name the options that must give way to it."""
    plan, study = method.plan, method.study
    if study.treatment.counted:
        return "Fit a sample in memory, with estimand='ATO', and look at its plot_overlap()."
    if is_separated(study):
        return IF_SEPARATED
    in_the_way = {
        "method": method.solved != "shared",
        "target": plan.target,
        "ratio": isinstance(plan.ratio, int) and (plan.ratio > 1 or method.solved == "shared"),
        "replace": not plan.replace and method.solved == "shared",
        "fine": study.fine,
        "exact": study.exact,
        "distance": plan.distance,
        "caliper": plan.caliper is not None,
        "solver": plan.solver != "auto",
        "tol": plan.tol not in ("auto", "soft"),
    }
    without = [f"{name}=" for name, is_set in in_the_way.items() if is_set]
    return (
        f"Use estimand='ATO'{f', without {_joined(without)}' if without else ''}. It gives the "
        "effect among the units that do overlap, and plot_overlap() shows which those are."
    )


def _joined(names: list[str]) -> str:
    return " or ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def can_tighten(match: Match) -> bool:
    """Say if the arms overlap well enough for half of the match's tolerances."""
    problem, monitor = match.problem, Monitor()
    sides = sides_of(replace(problem, tol=problem.tol / 2), monitor)
    relaxed = (Relaxation(side.program, monitor) for side in sides)
    return all((each.rough_bound or each.bound) >= 1 for each in relaxed)
