"""The effect of taking a treatment, where what was matched is an offer or an instrument."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymfb._base.cautions import Caution
from pymfb._base.errors import DataError
from pymfb._base.options import fraction
from pymfb._base.words import say, variable
from pymfb._estimate.fits import Fit
from pymfb._estimate.linearised import Linearised, usual
from pymfb._match.problem.match import Match
from pymfb._report.cells import confidence_level
from pymfb._report.labels import outcome_position
from pymfb._statistics.common import Reported, restated, with_column
from pymfb._study.outcomes import Outcomes

_STRONG = 10.0  # the customary least F statistic of a first stage


@np.errstate(divide="ignore", invalid="ignore")
def complier_effect(
    fit: Fit, took: Any, *, outcome: str | None = None, alpha: float = 0.05
) -> Reported:
    """Return the effect of `took` on those who take it only because they are in the treated arm.

    It is the effect on the outcome over the effect on `took`. That needs an offer that changes the
    outcome only through `took`, and that keeps nobody from taking it.

    Parameters
    ----------
    took : str or array-like
        Whether, or how much, each unit took the treatment.
    outcome : str, optional
        Which outcome, if there are several.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``. The limits are Fieller's, and
        infinite if the offer may not change `took` at all. ``first_stage`` is the effect on `took`,
        and ``first_stage_error`` its standard error. It also has ``cautions``, and ``summary()``
        for a paper.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> data = datasets.simulate(500).eval("took = treat * (x3 > 0)")
    >>> res = mfb("y ~ treat | x1 + x2", data)
    >>> res.complier_effect("took")["estimate"].round(1).tolist()
    [3.9]
    """
    k, alpha = outcome_position(outcome, fit.estimate.outcomes), fraction("alpha", alpha)
    estimate, cautions = restated(
        fit, lambda own: with_column(own, k, took, "took", "yes or no"), _both
    )
    effects, (name, taken) = estimate.effects, estimate.outcomes
    top, bottom = effects.values.reshape(2, -1)
    tops, bottoms = np.arange(len(effects.values)).reshape(2, -1)
    v_top, v_both, v_bottom = (
        effects.covariance[pair] for pair in ((tops, tops), (tops, bottoms), (bottoms, bottoms))
    )
    ratio, unit = top / bottom, np.eye(len(effects.values))
    finite = np.nan_to_num(ratio, posinf=0, neginf=0)
    residual = effects.linear(unit[tops] - finite[:, None] * unit[bottoms])

    # The effects that a test of top - effect * bottom does not reject solve a quadratic.
    critical = special.stdtrit(residual.df, alpha / 2) ** 2
    a, b = bottom**2 - critical * v_bottom, top * bottom - critical * v_both
    reach = np.sqrt(np.maximum(b**2 - a * (top**2 - critical * v_top), 0))
    columns = {
        "estimate": ratio,
        "std_error": residual.errors / np.abs(bottom),
        "conf_low": np.where(a <= 0, -np.inf, (b - reach) / a),
        "conf_high": np.where(a <= 0, np.inf, (b + reach) / a),
        "first_stage": bottom,
        "first_stage_error": np.sqrt(v_bottom),
    }
    table = replace(estimate.of_outcome(0), outcomes=[name]).by_effect(pd.DataFrame(columns))
    if (strength := np.nan_to_num(bottom**2 / v_bottom, posinf=np.inf).min()) < _STRONG:
        finding = say(
            "{offer} changes {taken} only weakly, with a first-stage F of "
            "{strength:.1f}. The interval allows for that, and the standard error does not.",
            offer=variable(estimate.treatment),
            taken=variable(taken),
            strength=strength,
        )
        cautions.append(Caution("weak_instrument", finding, "Report the interval.", (taken,)))
    method = say(
        "This is the effect of {offer} on {name} over its effect on {taken}. It "
        "assumes that {offer} acts only through {taken}, and moves it in one "
        "direction. The {level} interval is Fieller's.",
        offer=variable(estimate.treatment),
        name=variable(name),
        taken=variable(taken),
        level=confidence_level(alpha),
    )
    title = say(
        "Effect of {taken} on {name} among compliers", taken=variable(taken), name=variable(name)
    )
    return Reported.of(table, title, method, fit, cautions)


def _both(outcomes: Outcomes, match: Match) -> Linearised:
    if np.ptp(outcomes.values[match.weights > 0, 1]) == 0:
        raise DataError(
            f"{outcomes.names[1]} is the same for every matched unit, so there are no compliers. "
            "Name the column that says who took the treatment."
        )
    return usual(outcomes, match)
