"""What could make an event study wrong: the cautions of its data, its matches and its estimate."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pymfb._base.cautions import Caution, words_of
from pymfb._base.errors import listing
from pymfb._base.matrix import sums_by
from pymfb._base.words import Words, joined, merged, quoted, say, variable
from pymfb._estimate.checks.influence import influence_caution, influence_limit
from pymfb._formula.parse import Formula, looks_along_rows
from pymfb._match.balance.balance import largest_differences
from pymfb._panel.cohorts import REASONS, CohortMatch
from pymfb._panel.events import EventFit

_FEW_CLUSTERS = 10  # of comparison units, whose residuals every cohort's error rests on
_ADVICE = {
    "start": "They have no period to compare with.",
    "undated": "Give the treatment as each unit's date of adoption, if you know it.",
    "unseen": "Check if they differ from the rest.",
    "weightless": "Check that they are meant to have none.",
    "covariate": "missing='indicator' keeps units that lack only terms.",
    "subgroup": "A subgroup needs both units that adopt and units to compare them with.",
    "comparison": "window= keeps the study to the event times that you can compare.",
    "members": "Check if the units that are seen differ from the rest.",
}
_CODES = {"weightless": "zero_weights", "covariate": "dropped_rows"}


def _which(why: str, n: int) -> str:
    """Turn a reason, such as "units were ...", into the object of a sentence about n of them."""
    noun, rest = re.split("(?<=unit|cell)s ", REASONS[why], maxsplit=1)
    if n > 1:
        return f"{noun}s that {rest}"
    return f"{noun} that {re.sub('^were', 'was', rest).replace('their', 'its')}"


def left_out_cautions(left_out: dict[str, int], lacked: list[str], n_filled: int) -> list[Caution]:
    cautions = []
    for why, n in left_out.items():
        terms = ": " + quoted(lacked) if why == "covariate" else ""
        finding = say("We left out {n:,} {which}{terms}.", n=n, which=_which(why, n), terms=terms)
        cautions.append(Caution(_CODES.get(why, "units_left_out"), finding, _ADVICE[why]))  # type: ignore[arg-type]
    if n_filled:
        finding = say(
            "{n:,} {units} lacked {terms} in a base period. We filled missing numbers with the "
            "median, and balanced the missingness too.",
            n=n_filled,
            units="unit" if n_filled == 1 else "units",
            terms=quoted(lacked),
        )
        cautions.append(Caution("filled_rows", finding, "Check if they differ from the rest."))
    return cautions


def level_cautions(formula: Formula, fit: EventFit) -> Iterator[Caution]:
    """Look for a term that is a level of an outcome, by what it reads or by its values."""
    for k, outcome in enumerate(formula.outcomes):
        terms = [
            term.name
            for term in formula.all_terms
            if any(set(outcome.variables) <= set(each.variables) for each in term.factors)
            and not (
                looks_along_rows(term.name) and re.search(r"diff|pct_change|[-/] ?\D", term.name)
            )
        ]
        terms = terms or [term for own in fit.main_matches for term in _copies(fit, own, k)]
        if terms:
            finding = say(
                "The match balanced {term}, a level of {name} before adoption. That abandons "
                "parallel trends, and assumes that units at one level would have fared alike. "
                "Regression to the mean can then pass for an effect.",
                term=variable(terms[0]),
                name=variable(outcome.name),
            )
            advice = "To balance earlier changes instead, leave it out and pass history=."
            yield Caution("baseline_level", finding, advice)


def _copies(fit: EventFit, own: CohortMatch, k: int) -> list[str]:
    """Name the terms that equal an outcome in some period up to the base."""
    basis, some = own.match.study.basis, slice(0, 20)
    earlier = fit.layout.values[own.units[some], : fit.timing.base(own.cohort) + 1, k]
    columns = basis.matrix.dense[some]
    n_same = np.isclose(columns[:, :, None], earlier[:, None], 1e-6).sum(axis=0)
    is_same = n_same.max(axis=1) == len(columns)
    is_same &= np.array([len(np.unique(column)) > 2 for column in columns.T], dtype=bool)
    return [basis.terms[j] for j in np.flatnonzero(is_same).tolist()]


def study_cautions(fit: EventFit) -> list[Caution]:
    return [*fit.said, *_of_matches(fit), *_of_comparisons(fit), *_of_outcomes(fit)]


def _of_matches(fit: EventFit) -> Iterator[Caution]:
    """Say once what several cohorts' matches say, after their names."""
    alike: dict[object, list[tuple[CohortMatch, Caution]]] = defaultdict(list)
    for own, cells in zip(fit.matches, fit.of_matches, strict=True):
        for caution in cells.cautions:
            form = None if caution.code == "overlap" else words_of(caution).form
            alike[caution.code, form].append((own, caution))
    for group in alike.values():
        first = group[0][1]
        if first.code == "overlap":
            yield _overlap(fit, group)
            continue
        finding = _cohorts(fit, [own for own, _ in group]) + ": "
        finding += merged([words_of(caution) for _, caution in group])
        yield Caution(first.code, finding, first.advice, first.variables)


def _overlap(fit: EventFit, group: list[tuple[CohortMatch, Caution]]) -> Caution:
    """Name every cohort that lacks overlap, and describe the match that is least balanced."""
    worst, caution = max(group, key=lambda each: largest_differences(each[0].match)[1].max())
    finding = _cohorts(fit, [worst]) + ": " + words_of(caution)
    key = worst.subgroup, worst.cohort
    if others := [own for own, _ in group if (own.subgroup, own.cohort) != key]:
        finding += " " + _cohorts(fit, others) + ", overlap is poor too."
    advice = "Use fewer terms, or drop such cohorts and see if the answer changes."
    return Caution("overlap", finding, advice, caution.variables)


def _cohorts(fit: EventFit, matches: list[CohortMatch]) -> Words:
    names: dict[tuple[str, int], Words] = {}
    for own in matches:
        where = " of " + variable(f"{fit.by}[{own.subgroup}]") if fit.by else ""
        names[own.subgroup, own.cohort] = Words.of(fit.layout.period_name(own.cohort), where)
    return f"In cohort{'s' * (len(names) > 1)} " + joined(names.values(), last=" and ")


def _of_comparisons(fit: EventFit) -> Iterator[Caution]:
    def size(own: CohortMatch) -> float:
        weights = sums_by(fit.layout.cluster_codes[own.units], own.match.arm_weights[1])
        return float(1 / (weights @ weights))

    after = [own for own in fit.matches if max(own.periods) >= own.cohort]
    if thin := [own for own in after if size(own) < _FEW_CLUSTERS - 1e-9]:
        finding = _cohorts(fit, thin) + say(
            ", some cells rest on fewer than {few} effective comparison {what}, and as few as "
            "{least:.1f}, so their standard errors are unreliable.",
            few=_FEW_CLUSTERS,
            what="clusters" if fit.layout.clusters else "units",
            least=min(map(size, thin)),
        )
        advice = "Use fewer terms, or end window= before the comparison units run out."
        yield Caution("few_clusters" if fit.layout.clusters else "few_units", finding, advice)


def _of_outcomes(fit: EventFit) -> Iterator[Caution]:
    """Look for an overall effect that has no error, or owes most of it to one unit or cluster."""
    layout, effects = fit.layout, fit.estimate.overall.effects
    treated = np.zeros(layout.n_clusters)
    for own in fit.matches:
        n_cells = sum(period >= own.cohort for period in own.periods)
        weights = n_cells * own.match.study.unit_weights * own.match.study.treatment.members(0)
        treated += sums_by(layout.cluster_codes[own.units], weights, len(treated))
    limit = influence_limit(treated.sum() ** 2 / (treated @ treated))
    each = zip(
        layout.outcomes, effects.errors, effects.scores.combined(effects.slopes), strict=True
    )
    for name, error, (scores, _) in each:
        if error == 0:
            finding = say("{name} has a standard error of zero.", name=variable(name))
            yield Caution("no_variation", finding, "Check that it changes over time.")
        elif error > 0:
            scores = np.pad(scores, (0, -len(scores) % layout.n_clusters)) / error
            shares = np.square(scores).reshape(-1, layout.n_clusters).sum(axis=0)
            if shares.max() > limit:
                labels = layout.clusters.labels if layout.clusters else layout.units
                what = "cluster" if layout.clusters else "unit"
                where = f"{what} {listing([labels[int(shares.argmax())]])}"
                yield influence_caution(what, where, shares.max(), name)
