"""The file format, as one table by which records are written, read and checked.

The keys are spelt out here so that renaming a field cannot change the format. To add a field, give
it a line, and fill it in for older files in `migrations`.
"""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
from scipy import sparse

from pymfb._base.matrix import Floats, Ints, Matrix
from pymfb._base.options import Plan
from pymfb._curve.curves import CurveFit
from pymfb._estimate.fits import Combined, Fit, StudyFit, Variance
from pymfb._formula.columns import Levels
from pymfb._match.problem.match import Caliper, Match, Pairing, Problem, Repeat
from pymfb._match.problem.scales import Moments
from pymfb._match.problem.split import Split
from pymfb._panel.events import EventFit
from pymfb._storage import agreement, archive, curves, estimates, panels, without_rows
from pymfb._storage.frames import decode_frame, encode_frame
from pymfb._storage.kinds import (
    AMOUNT,
    FLAG,
    NOTHING,
    SCALAR,
    TEXT,
    WHOLE,
    Kind,
    Sizes,
    array,
    codes,
    floats,
    many,
    maybe,
    named,
    named_or_single,
    one_of,
    record,
    require,
    row,
)
from pymfb._storage.migrations import upgrade
from pymfb._storage.words import CAUTIONS, WORDS
from pymfb._study.basis import Basis, Role
from pymfb._study.followup import Followup
from pymfb._study.learned import Learning
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study
from pymfb._study.target import Target
from pymfb._study.treatment import Treatment

type Saved = Split | Fit | EventFit | CurveFit


def save(saved: Saved, path: archive.PathLike) -> None:
    archive.write(path, _written(saved))


def load(path: archive.PathLike) -> Saved:
    with archive.reading(path) as content, np.errstate(all="ignore"):
        upgrade(content)
        return _read(content, {})


def _written(saved: Saved) -> dict[str, Any]:
    if isinstance(saved, CurveFit):
        return _CURVE.write(saved)
    if isinstance(saved, EventFit):
        return _EVENT_STUDY.write(saved)
    if isinstance(saved, Combined):
        return _combined(type(saved)).write(saved)
    if (saved if isinstance(saved, Split) else saved.split).first.totals:
        return _WITHOUT_ROWS.write(saved)
    if isinstance(saved, Split):
        return (_SPLIT if saved.study.by else _WHOLE).write(saved)
    return (_SUBGROUPS if saved.split.study.by else _PLAIN).write(saved)


def _read(content: dict[str, Any], _: Sizes) -> Any:
    for level, way in Combined.ways.items():
        if f"{level}s" in content:
            return _combined(way).read(content, {})
    if "curve" in content:
        return _CURVE.read(content, {})
    if "panel" in content:
        return _EVENT_STUDY.read(content, {})
    if "totals" in content:
        return _WITHOUT_ROWS.read(content, {})
    kinds = (_SPLIT, _SUBGROUPS) if "subgroups" in content else (_WHOLE, _PLAIN)
    return kinds[content["results"] is not None].read(content, {})


# The records that the file lays out otherwise than the program does.


def _basis(dense: Floats, tail: tuple[Floats, Ints, Ints] | None, **labels: Any) -> Basis:
    if tail is None:
        return Basis(Matrix(dense), **labels)
    values, _, starts = tail
    # SciPy would follow these out of its arrays.
    require((np.diff(starts) >= 0).all() and starts[-1] == len(values), "the rows are out of order")
    matrix = sparse.csr_array(tail, shape=(len(dense), len(labels["names"]) - dense.shape[1]))
    matrix.check_format()
    require(matrix.has_canonical_format, "the columns are out of order")
    return Basis(Matrix(dense, matrix), **labels)


def _tail_of(basis: Basis) -> tuple[Floats, Ints, Ints] | None:
    tail = basis.matrix.sparse
    return None if tail is None else (tail.data, tail.indices, tail.indptr)


def _match(problem: Problem, pairing: Pairing | None, **rest: Any) -> Match:
    calipers = pairing.calipers if pairing else []
    return Match(problem=replace(problem, calipers=calipers), pairing=pairing, **rest)


def _plain(match: Match, stored: estimates.Stored, **rest: Any) -> StudyFit:
    return estimates.restored(Split.whole(match), [stored], **rest)


def _subgroups(
    study: Study, parts: dict[str, Any], unmatched: dict[str, str], **rest: Any
) -> StudyFit:
    split = Split(study, {level: part["match"] for level, part in parts.items()}, unmatched)
    agreement.split(split)
    return estimates.restored(split, [part["stored"] for part in parts.values()], **rest)


# The design.

_NO_RESULTS = NOTHING.of(lambda _: None)
_FRAME = Kind(lambda entry, _: decode_frame(entry), encode_frame)
_LEVELS = record(Levels, codes=codes("rows", "rows"), labels=many(TEXT)).checked(agreement.levels)

_TREATMENT = record(
    Treatment,
    name=TEXT,
    levels=many(TEXT, "arms"),
    codes=codes("rows", "arms"),
    treated=maybe(WHOLE),
).checked(agreement.treatment)

_BASIS = record(
    _basis,
    names=many(TEXT, "columns"),
    terms=many(TEXT, "columns"),
    roles=many(one_of(*get_args(Role.__value__)), "columns"),
    dense=floats("rows", None).of(lambda basis: basis.matrix.dense),
    tail=maybe(row(floats("entries"), codes("entries", "columns"), array(np.int64, None)))
    .at("sparse")
    .of(_tail_of),
).checked(agreement.basis)

_STUDY = record(
    Study,
    data=_FRAME,
    used=array(np.bool_, "rows given"),
    unit_weights=floats("rows"),
    treatment=_TREATMENT,
    basis=_BASIS,
    fine=named(_LEVELS),
    deviations=named(WHOLE),
    exact=many(TEXT),
    strata=maybe(_LEVELS),
    target=maybe(
        record(
            Target,
            means=floats("columns"),
            covariance=maybe(floats("columns", "columns").checked(agreement.symmetric)),
            variables=named(SCALAR).checked(agreement.figures),
            weights_name=maybe(TEXT),
        )
    ),
    variables=many(TEXT),
    engine=one_of("formulaic", "patsy"),
    missing=one_of("drop", "raise", "indicator"),
    notes=many(WORDS).at("data_notes"),
    cautions=CAUTIONS.at("data_cautions"),
    learning=maybe(
        record(
            Learning,
            outcomes=many(TEXT, "outcomes learned"),
            values=floats("rows", "outcomes learned"),
            learners=many(TEXT, "learners"),
            arms=many(TEXT, "arms learned"),
            folds=codes("rows", "rows"),
            r_squared=array(np.float64, "outcomes learned", "learners", "arms learned"),
            merits=maybe(floats("outcomes learned", "learners", least=1e-300)),
            propensity=TEXT,
            n_splits=WHOLE,
        )
    ),
    weights_name=maybe(TEXT),
    by=maybe(TEXT),
    subgroups=maybe(_LEVELS).at("levels_of_by"),
).checked(agreement.study)

# `agreement.problem` checks these values as it would a user's options.
_PLAN = record(
    Plan,
    method=TEXT,
    estimand=maybe(TEXT),
    target=maybe(one_of("sample", "outside")),
    tol=named_or_single(SCALAR),
    scale=TEXT,
    ratio=SCALAR,
    replace=FLAG,
    distance=maybe(TEXT),
    caliper=named_or_single(SCALAR),
    # A solver object is code, and matters only to later refits.
    solver=TEXT.of(lambda plan: plan.solver if isinstance(plan.solver, str) else "auto"),
    time_limit=maybe(AMOUNT),
    seed=WHOLE,
    progress=maybe(FLAG),
    has_sets=FLAG,
)

_MOMENTS = record(
    Moments,
    mean=floats("columns"),
    sd=floats("columns", least=0),
    arm_means=floats("arms", "columns"),
    arm_sds=floats("arms", "columns", least=0),
    masses=floats("arms"),
    treated=maybe(WHOLE),
)

_PROBLEM = record(
    Problem,
    study=_STUDY.at(),
    plan=_PLAN,
    moments=_MOMENTS,
    tol=floats("columns", least=0, also=np.inf),
    penalty=floats("columns", least=0),
).checked(agreement.problem)

_MATCH = record(
    _match,
    problem=_PROBLEM.at(),
    counts=codes("rows", "rows"),
    ratio=maybe(WHOLE),
    objective=WHOLE,
    bound=WHOLE,
    cautions=CAUTIONS.at("match_cautions"),
    seconds=maybe(AMOUNT),
    pairing=maybe(
        record(
            Pairing,
            focal=codes("pairs", "rows"),
            match=codes("pairs", "rows"),
            distance=floats("pairs", least=0),
            note=TEXT,
            bound=maybe(SCALAR),
            calipers=many(record(Caliper, name=TEXT, width=AMOUNT, values=floats("rows"))),
        )
    ),
    tuning=maybe(_FRAME),
    repeats=many(
        record(
            Repeat,
            scores=floats("rows", "scores"),
            counts=codes("rows", "rows"),
            size=WHOLE,
            tol=floats("columns", least=0, also=np.inf),
        )
    ),
).checked(agreement.match)

_DESIGN = record(
    lambda match, results: match,
    match=_MATCH.at("design").of(lambda match: match),
    results=_NO_RESULTS,
).apart()

_WHOLE = record(Split.whole, match=_DESIGN.at().of(lambda split: split.first))

_SPLIT = record(
    lambda results, **parts: Split(**parts),
    study=_STUDY,
    matches=named(_DESIGN).at("subgroups"),
    unmatched=named(TEXT),
    results=_NO_RESULTS,
).checked(agreement.split)

# The results.

_FOLLOWUP = record(
    Followup,
    time=floats("rows", least=0, also=np.nan),
    event=array(np.bool_, "rows"),
    variables=many(TEXT),
    horizon=AMOUNT,
    is_chosen=FLAG,
    censoring=maybe(many(TEXT)),
    covariates=maybe(floats("rows", None)),
).checked(agreement.followup)

_OUTCOMES = (
    record(
        Outcomes,
        names=many(TEXT, "outcomes"),
        values=floats("rows", "outcomes", also=np.nan),
        followups=named(_FOLLOWUP),
        in_days=many(TEXT),
        cautions=CAUTIONS,
    )
    .checked(agreement.outcomes)
    .at("results", "outcomes")
)

_VARIANCE = record(
    Variance,
    adjust=FLAG,
    cov_type=one_of("HC0", "HC1", "HC2", "HC3", "cluster"),
    groups=maybe(TEXT),
    clusters=maybe(codes("rows", "rows given")),  # A subgroup keeps the whole study's numbers.
    conditional=FLAG,
    declined=FLAG,
    names=maybe(many(TEXT)),
).at("results", "variance")

_STORED = record(
    estimates.Stored,
    means=floats("arms", "outcomes"),
    covariance=floats(None, None, also=np.nan).checked(agreement.symmetric),
    bias=floats(None),
).at("results", "estimate")

_PLAIN = record(
    _plain,
    match=_MATCH.at("design").of(lambda fit: fit.split.first),
    outcomes=_OUTCOMES,
    variance=_VARIANCE,
    stored=_STORED.of(estimates.Stored.of),
)

_PART = record(dict, match=_MATCH.at("design"), stored=_STORED.of(estimates.Stored.of)).apart()

_SUBGROUPS = record(
    _subgroups,
    study=_STUDY.of(lambda fit: fit.split.study),
    parts=named(_PART).at("subgroups").of(lambda fit: fit.analyses),
    unmatched=named(TEXT).of(lambda fit: fit.split.unmatched),
    outcomes=_OUTCOMES,
    variance=_VARIANCE,
)

_WITHOUT_ROWS = without_rows.kind(_PLAN, _MOMENTS)

_EVENT_STUDY = panels.kind(_MATCH.apart(), _FRAME)

_MEMBER = Kind(_read, _written).checked(
    lambda fit: require(isinstance(fit, StudyFit | Combined), "it is a design")
)


def _combined(way: type[Combined]) -> Kind:
    return record(
        lambda names, members: way(dict(zip(names, members, strict=True))),
        names=many(SCALAR).of(lambda fit: fit.members).checked(agreement.distinct),
        members=many(_MEMBER).at(f"{way.level}s").of(lambda fit: fit.members.values()),
    )


_CURVE = curves.kind(_BASIS, _TREATMENT)
