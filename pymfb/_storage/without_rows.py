"""The saved form of a match on a Dask frame: its figures and tables, and none of its rows."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.matrix import Floats, Matrix
from pymfb._estimate.arm_means import ArmMeans
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.fits import Analysis, StudyFit, Variance
from pymfb._estimate.scores import ScoreBlock, Scores
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.split import Split
from pymfb._match.problem.totals import Totals
from pymfb._storage import agreement
from pymfb._storage.kinds import (
    AMOUNT,
    FLAG,
    TEXT,
    WHOLE,
    Kind,
    array,
    floats,
    many,
    maybe,
    one_of,
    record,
    require,
)
from pymfb._storage.words import CAUTIONS, WORDS
from pymfb._study.basis import Basis
from pymfb._study.largest_ks import KSDistance
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study
from pymfb._study.treatment import Treatment

_WHEN = ("before", "after")
_COMPARED = ("mean_treated", "mean_control", "std_diff", "var_ratio", "ks")
_BALANCE = [f"{name}_{when}" for when in _WHEN for name in _COMPARED]
_SPREADS = [f"sd_{arm}_{when}" for when in _WHEN for arm in ("treated", "control")]
_DESCRIBED = [*_BALANCE, *_SPREADS, "sd", "mean_sample", "mean_matched"]


def _study(treatment: Treatment, names: list[str], terms: list[str], **rest: Any) -> Study:
    require(0 < len(set(names)) == len(names), "the names do not fit")
    basis = Basis(Matrix(np.zeros((0, len(names)))), names, terms, ["term"] * len(names))
    none: dict[str, Any] = dict.fromkeys(["strata", "target", "by", "subgroups"])
    empty: dict[str, Any] = {"fine": {}, "deviations": {}, "exact": [], "unit_weights": np.zeros(0)}
    used = np.zeros(0, dtype=bool)
    return Study(
        pd.DataFrame(), used, treatment, basis, engine="formulaic", **none, **empty, **rest
    )


def _treatment(name: str, levels: list[str], counted: list[int]) -> Treatment:
    require(len(levels) == 2 and 1 < min(counted) <= max(counted) < 2**53, "there are not two arms")
    return Treatment(name, np.zeros(0, dtype=np.int64), levels, 0, counted)


def _described(values: Floats, keys: list[str], **words: list[Any]) -> pd.DataFrame:
    require(len(set(keys)) == len(keys) >= 2, "the rows do not fit")
    table = pd.DataFrame(values, keys, _DESCRIBED)
    return table.assign(**words, power=1, in_formula=True)


def _words(column: str) -> Any:
    return lambda table: [
        x if isinstance(x, str) else None for x in table.get(column, [None] * len(table))
    ]


_TOTALS = record(
    lambda balance, **rest: Totals(balance=pd.DataFrame(balance, columns=_BALANCE), **rest),
    kept=many(WHOLE, "arms"),
    effective_sizes=floats("arms", least=1 - 1e-9),
    means=floats("arms", "columns"),
    imbalances=floats("pools", "columns", least=0),
    largest_ks=record(KSDistance, name=TEXT, distance=AMOUNT, is_number=FLAG).at("hole"),
    balance=array(np.float64, "columns", None).of(lambda own: own.balance[_BALANCE].to_numpy()),
    described=record(
        _described,
        keys=many(TEXT, "variables").of(lambda table: table.index),
        values=array(np.float64, "variables", None).of(lambda table: table[_DESCRIBED].to_numpy()),
        name=many(TEXT, "variables").of(_words("name")),
        kind=many(one_of("size", "number", "share"), "variables").of(_words("kind")),
        level=many(maybe(TEXT), "variables").of(_words("level")),
    ),
    passes=WHOLE,
)


def _match(problem: Problem, totals: Totals, objective: int, bound: int, **rest: Any) -> Match:
    agreement.plan_of(problem)
    is_plain = problem.plan.replace and problem.plan.estimand in ("ATE", "ATT", "ATC")
    require(is_plain, "such a match has rows")
    require(len(totals.imbalances) == len(problem.method.pools), "the pools do not fit")
    require((totals.imbalances <= problem.tol * (1 + 1e-6) + 1e-9).all(), "it is out of balance")
    require(0 < objective <= bound < 2**53, "the size passes its bound")
    totals.balance.index = pd.Index(problem.study.basis.names, name="column")
    counts = np.zeros(0, dtype=np.int64)
    ratio = problem.method.ratio_at(objective)
    return Match(problem, counts, ratio, objective, bound, totals=totals, **rest)


def _whole(match: Match, results: dict[str, Any] | None) -> Split | StudyFit:
    if results is None:
        return Split.whole(match)
    variance, treatment, names = results["variance"], match.study.treatment, results["outcomes"]
    require(names and len(results["covariance"]) == 2 * len(names), "the estimate does not fit")
    require(len(results["means"]) == 1, "there are subgroups")
    require((variance.groups is None) == (not results["n_clusters"]), "the clusters do not fit")
    joint = _joint(
        *(results[name] for name in ("means", "covariance", "n_clusters", "cluster_scores"))
    )
    estimate = ArmMeans(
        names,
        treatment.name,
        match.method.estimand,
        treatment.arms,
        joint,
        *(results[name] for name in ("bias", "sizes", "cautions")),
    )
    outcomes = Outcomes(names, np.zeros((0, len(names))))
    return StudyFit.of(Analysis(match, outcomes, variance, estimate, tuple(results["unchecked"])))


def _joint(
    means: Floats, covariance: Floats, n_clusters: int | None, scores: Floats | None
) -> Estimate:
    """Keep the saved covariance. The clusters' scores serve only for the degrees of freedom."""
    summed = Scores.summed(covariance, n_clusters)
    if scores is not None:
        require(scores.shape == (means.size, n_clusters), "the scores do not fit the clusters")
        require((np.abs(scores) < 1e70).all(), "a score is too large")
        summed = replace(summed, blocks=(ScoreBlock(0, scores),))
    return Estimate.of(means.ravel(), summed)


def _cluster_scores(fit: StudyFit) -> Floats | None:
    joint = fit.estimate.joint
    return joint.slopes @ joint.scores.blocks[0].values if joint.scores.blocks else None


def kind(plan: Kind, moments: Kind) -> Kind:
    """Build the format from the parts that it shares with the usual one."""
    study = record(
        _study,
        treatment=record(
            _treatment, name=TEXT, levels=many(TEXT, "arms"), counted=many(WHOLE, "arms")
        ),
        names=many(TEXT, "columns").of(lambda own: own.basis.names),
        terms=many(TEXT, "columns").of(lambda own: own.basis.terms),
        variables=many(TEXT),
        missing=one_of("drop", "raise", "indicator"),
        notes=many(WORDS),
        cautions=CAUTIONS,
        weights_name=maybe(TEXT),
    )
    problem = record(
        Problem,
        study=study,
        plan=plan,
        moments=moments.checked(lambda own: require(own.treated == 0, "no arm is treated")),
        tol=floats("columns", least=0, also=np.inf),
        penalty=floats("columns", least=0),
    )
    match = record(
        _match,
        problem=problem,
        totals=_TOTALS,
        objective=WHOLE,
        bound=WHOLE,
        cautions=CAUTIONS,
        seconds=maybe(AMOUNT),
    )
    variance = record(
        lambda **given: Variance(**given, clusters=None, conditional=False),
        adjust=FLAG,
        cov_type=one_of("HC0", "HC1", "HC2", "HC3", "cluster"),
        groups=maybe(TEXT),
        is_piecemeal=FLAG,
    )
    figures = {
        "outcomes": many(TEXT, "outcomes"),
        "means": floats("subgroups", "arms", "outcomes"),
        "bias": floats("subgroups", "arms", "outcomes"),
        "sizes": floats("subgroups", "arms", "outcomes", least=1e-9, also=np.nan),
        "cautions": CAUTIONS,
    }
    estimate = {name: each.of(attrgetter(f"estimate.{name}")) for name, each in figures.items()}
    covariance = floats(None, None, also=np.nan).checked(agreement.symmetric)
    estimate |= {
        "covariance": covariance.of(lambda fit: fit.estimate.joint.covariance),
        "n_clusters": maybe(WHOLE).of(lambda fit: fit.n_clusters or None),
        "cluster_scores": maybe(floats(None, None)).of(_cluster_scores),
        "unchecked": many(TEXT).of(lambda fit: fit.parts.first.unchecked),
    }
    return record(
        _whole,
        match=match.at().of(lambda own: (own if isinstance(own, Split) else own.split).first),
        results=maybe(record(dict, variance=variance, **estimate)).of(
            lambda own: None if isinstance(own, Split) else own
        ),
    )
