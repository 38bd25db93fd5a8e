"""A unit or a cluster that supplies much of an effect's variance."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymfb._base.cautions import Caution
from pymfb._base.errors import listing
from pymfb._base.words import say, variable
from pymfb._estimate.checks.evidence import Evidence

_ONE_UNITS_SHARE = 0.4  # of the variance. Among 30 like units, one passes it in under 1% of draws.
_CHANCE = 0.01  # that one of fewer, like clusters passes the share that is asked of them


def of_influence(evidence: Evidence) -> Iterator[Caution]:
    estimate, fitted = evidence.analysis.estimate, evidence.found.fitted
    labels, columns = zip(*evidence.found.extremes, strict=True)
    by_arm = np.transpose(columns).reshape(*fitted.bias.shape, -1)
    what, where, limit = "unit", "row labelled", _ONE_UNITS_SHARE
    if fitted.clusters:
        what, where, limit = "cluster", "cluster", influence_limit(fitted.effective_sizes.min())
    for k, name in evidence.outcomes.items():
        errors = estimate.of_outcome(k).effects.errors
        if not (errors > 0).all():
            continue
        shares = np.square((by_arm[:-1, k] - by_arm[-1, k]) / errors[:, None]).max(axis=0)
        if shares.max() > limit:
            label = listing([labels[shares.argmax()]])
            yield influence_caution(what, f"{where} {label}", shares.max(), name)


def influence_limit(n_clusters: float) -> float:
    """Give the share of a variance that one of so many like clusters seldom passes."""
    n = max(n_clusters, 2)
    return max(_ONE_UNITS_SHARE, special.betaincinv(1 / 2, (n - 1) / 2, 1 - _CHANCE / n))


def influence_caution(what: str, where: str, share: float, outcome: str) -> Caution:
    finding = say(
        "One {what} supplies {share:.0%} of the variance of the effect on {name}.",
        what=what,
        share=share,
        name=variable(outcome),
    )
    advice = (
        f"Look at the {where}, for an outlying outcome or a rare value of a covariate. Merging "
        "rare values, or a logarithm, may help."
    )
    return Caution("influential_unit", finding, advice)
