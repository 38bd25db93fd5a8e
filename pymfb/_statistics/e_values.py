"""E-values, each from the ratio that suits its outcome."""

from typing import Any

import numpy as np

from pymfb._base.cautions import Caution, warn, words_of
from pymfb._base.matrix import Floats
from pymfb._base.options import fraction
from pymfb._base.words import Words, say, variable
from pymfb._estimate.censored.followed import Followed
from pymfb._estimate.fits import Fit, StudyFit
from pymfb._estimate.hidden_bias.e_values import LIMITS, effect_ratios
from pymfb._estimate.hidden_bias.sensitivity import outcome_variances
from pymfb._estimate.linearised import usual
from pymfb._estimate.tables.ratios import ratios as risk_ratios
from pymfb._report.e_values import EValues
from pymfb._report.labels import Keys, outcome_position
from pymfb._statistics.common import restated
from pymfb._statistics.hazards import hazard_ratio, period_words
from pymfb._statistics.rates import rate_ratio
from pymfb._study.coding import Coded, suspicions
from pymfb._study.outcomes import Outcomes

_RARE = 0.15  # Up to this risk, a hazard ratio is near the risk ratio.


def e_value(
    fit: Fit, *, outcome: str | None = None, exposure: Any = None, alpha: float = 0.05
) -> EValues:
    """Give the least risk ratio by which a missed confounder could explain each effect away.

    That is its ratio with both the treatment and the outcome. A 0/1 or 0/100 outcome gives its
    risk ratio, and a censored one its hazard ratio. For any other, a risk ratio is approximated
    from the effect in standard deviations.

    Parameters
    ----------
    outcome : str, optional
        One of several outcomes. By default each is given.
    exposure : str or array-like, optional
        The time at risk, if the outcomes are counts. Their rate ratios are then used.
    alpha : float

    Returns
    -------
    pandas.DataFrame
        By effect, the E-value of the ``estimate``, and of the confidence ``limit`` that is nearer
        to no effect. Its ``summary(labels=)`` gives a `Summary` for a paper.

    Notes
    -----
    For a ratio R above 1 the E-value is R + sqrt(R(R - 1)), and a ratio below 1 is first inverted
    (VanderWeele and Ding 2017). For an outcome that is neither 0/1 nor censored, an effect of d
    standard deviations is taken as a risk ratio of exp(0.91 d). The variance behind d is the mean
    of the two arms' weighted variances after matching. A hazard ratio is converted to a risk ratio
    if the Kaplan-Meier risk at the horizon, averaged over its own two arms in its own subgroup, is
    above 15%. If the interval already includes no effect, ``limit`` is 1.

    Examples
    --------
    >>> from pymfb import datasets, mfb
    >>> res = mfb("I(y > 1) ~ treat | x1 + x2", datasets.simulate(500))
    >>> res.e_value().round(1).to_dict("list")
    {'estimate': [3.5], 'limit': [2.9]}
    """
    alpha, outcomes = fraction("alpha", alpha), fit.studies.first.outcomes
    table = effect_ratios(fit.estimate, outcome_variances(fit), alpha)
    names, level = outcomes.names, int(bool(fit.estimate.by))
    if outcome is not None:
        names = [names[outcome_position(outcome, names)]]
        table = table[table.index.get_level_values(level) == names[0]].copy()
    notes = [Words.of(period_words(fit, name)) for name in names if name in outcomes.followups]
    basis: Any
    cautions: list[Caution] = []
    miscoded: list[Caution] = []  # rate_ratio() has warned of these.
    for name in names:
        if name in outcomes.followups:
            hazards = hazard_ratio(fit, outcome=name, alpha=alpha)
            notes += [words_of(each) for each in hazards.cautions if each.code == "no_finite_ratio"]
            ratios, is_common = hazards[LIMITS].copy(), _risks(fit, name) > _RARE
            ratios.loc[is_common] = _as_risk_ratios(ratios.to_numpy()[is_common])
            basis = np.where(is_common, "common hazards", "hazards")
        elif exposure is not None:
            rates = rate_ratio(fit, exposure, outcome=name, alpha=alpha)
            ratios, basis = rates[LIMITS], "rates"
            miscoded += [c for c in rates.cautions if c.code == "coding" and c not in miscoded]
        elif len(values := _values(fit, name)) != 2 or values.tolist() == [0, 1]:
            continue
        elif values[0] == 0:
            ratios, basis = _risk_ratios(fit, name, alpha)[LIMITS], "risks"
            notes.append(
                say(
                    "A value of {value:g} in {name} was taken as the event.",
                    value=values[1],
                    name=variable(name),
                )
            )
        else:
            cautions += suspicions(Coded(name, values, np.ones(2, dtype=bool), {}), "yes or no")
            continue
        rows = table.index.get_level_values(level) == name
        table.loc[rows, LIMITS], table.loc[rows, "source"] = ratios.to_numpy(), basis
    warn(*cautions)
    keys = Keys.of(fit.studies.first.split.study)
    return EValues.of(table, alpha, list(dict.fromkeys(notes)), miscoded + cautions, keys)


def _values(fit: Fit, name: str) -> Floats:
    """Give the distinct values of an outcome among the matched units."""
    k, parts = fit.estimate.outcomes.index(name), fit.parts.items.values()
    return np.unique(np.hstack([part.outcomes.values[part.match.weights > 0, k] for part in parts]))


def _risk_ratios(fit: Fit, name: str, alpha: float) -> Any:
    """Take an outcome that is 0 or one other value, such as 100, for a no or a yes."""
    k = fit.estimate.outcomes.index(name)

    def recoded(own: StudyFit) -> Outcomes:
        return Outcomes([name], np.abs(np.sign(own.outcomes.values[:, [k]])))

    return risk_ratios(restated(fit, recoded, usual)[0], alpha, odds=False)


def _risks(fit: Fit, name: str) -> Floats:
    """Give each effect's risk at the horizon: the mean of its two arms', over any imputations."""
    risks = []
    for part in fit.parts.items.values():
        followup = part.outcomes.followups[name]
        for weights in part.match.arm_weights:
            curve = Followed(followup, weights, followup.horizon).curve
            risks.append(1 - curve.at(followup.horizon)[0])
    by_arm = np.reshape(risks, (-1, *fit.estimate.means.shape[:2])).mean(axis=0)
    return ((by_arm[:, :-1] + by_arm[:, -1:]) / 2).ravel()


def _as_risk_ratios(hazards: Any) -> Any:
    """Convert the hazard ratios of a common event, as VanderWeele (2017) does."""
    with np.errstate(divide="ignore"):
        return (1 - 0.5 ** np.sqrt(hazards)) / (1 - 0.5 ** np.sqrt(1 / hazards))
