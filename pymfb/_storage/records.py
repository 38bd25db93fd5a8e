"""A match or an analysis as a manifest, and back.

The keys are the file format. They are spelt out here so that renaming a field cannot change it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from pymfb._analysis.pooling import Pooled
from pymfb._analysis.record import Analysis, Variance
from pymfb._analysis.subgroups import Subgroups
from pymfb._formula.columns import Levels
from pymfb._inference.effect import Estimate
from pymfb._matching.match import Caliper, Match, Pairing, Problem
from pymfb._matching.scales import Moments
from pymfb._matching.split import Split
from pymfb._matching.verify import fault
from pymfb._matrix import Matrix
from pymfb._options import Plan
from pymfb._storage import archive
from pymfb._storage.frames import decode_frame, encode_frame
from pymfb._storage.migrations import upgrade
from pymfb._study.basis import Basis
from pymfb._study.learned import Learning
from pymfb._study.outcomes import Outcomes
from pymfb._study.study import Study
from pymfb._study.target import Target
from pymfb._study.treatment import Treatment

# The keys of each flat record. Each is also the name of the field that it fills.
_KEYS: dict[type, list[str]] = {
    Treatment: ["name", "codes", "levels", "treated"],
    Levels: ["codes", "labels"],
    Target: ["means", "covariance"],
    Moments: ["mean", "sd", "arm_means", "arm_sds", "masses", "treated"],
    Plan: [
        *["method", "estimand", "target", "tol", "scale", "ratio", "replace"],
        *["distance", "caliper", "solver", "time_limit", "seed", "progress"],
    ],
    Pairing: ["focal", "match", "distance", "note", "bound", "calipers"],
    Caliper: ["name", "width", "values"],
    Learning: ["outcomes", "values", "learners", "arms", "folds", "r_squared"],
    Outcomes: ["names", "values"],
    Variance: ["adjust", "cov_type", "groups", "clusters", "conditional"],
    Estimate: ["means", "covariance", "bias"],
}

Record = Match | Analysis | Split | Subgroups | Pooled


def save(record: Record, path: archive.PathLike) -> None:
    archive.write(path, _encode_record(record))


def load(path: archive.PathLike) -> Record:
    with archive.reading(path) as content:
        upgrade(content)
        return _decode_record(content)


def _encode_record(record: Record) -> dict[str, Any]:
    if isinstance(record, Match):
        return {"design": _encode_match(record), "results": None}
    if isinstance(record, Analysis):
        results = {
            "outcomes": _encode(record.outcomes),
            "variance": _encode(record.variance),
            "estimate": _encode(record.estimate),
            "cautions": record.cautions,
        }
        return {"design": _encode_match(record.match), "results": results}
    if isinstance(record, Pooled):
        return {"imputations": [_encode_record(part) for part in record.parts]}
    split = record if isinstance(record, Split) else record.split
    parts: Mapping[str, Record] = record.matches if isinstance(record, Split) else record.parts
    entry = {
        "study": _encode_study(split.study),
        "subgroups": [[level, _encode_record(part)] for level, part in parts.items()],
        "unmatched": list(split.unmatched.items()),
        "results": None,
    }
    if isinstance(record, Subgroups):
        entry["results"] = {
            "outcomes": _encode(record.outcomes),
            "variance": _encode(record.variance),
            "overall": record.overall,
            "covariance": record.covariance,
        }
    return entry


def _decode_record(entry: dict[str, Any]) -> Any:
    if "imputations" in entry:
        return Pooled([_decode_record(part) for part in entry["imputations"]])
    if "subgroups" in entry:
        return _decode_subgroups(entry)
    match, results = _decode_match(entry["design"]), entry["results"]
    if reason := fault(match):
        raise ValueError(reason)
    if results is None:
        return match
    return Analysis(
        match=match,
        outcomes=_decode(Outcomes, results["outcomes"]),
        variance=_decode(Variance, results["variance"]),
        estimate=_decode(Estimate, results["estimate"]),
        cautions=results["cautions"],
    )


def _decode_subgroups(entry: dict[str, Any]) -> Split | Subgroups:
    parts = {level: _decode_record(part) for level, part in entry["subgroups"]}
    results = entry["results"]
    split = Split(
        study=_decode_study(entry["study"]),
        matches={level: part.match for level, part in parts.items()} if results else parts,
        unmatched=dict(entry["unmatched"]),
    )
    if results is None:
        return split
    return Subgroups(
        split=split,
        outcomes=_decode(Outcomes, results["outcomes"]),
        variance=_decode(Variance, results["variance"]),
        parts=parts,
        overall=results["overall"],
        covariance=results["covariance"],
    )


def _encode(record: Any) -> Any:
    if record is None:
        return None
    return {key: getattr(record, key) for key in _KEYS[type(record)]}


def _decode(kind: type, entry: dict[str, Any] | None) -> Any:
    return None if entry is None else kind(**{key: entry[key] for key in _KEYS[kind]})


def _encode_study(study: Study) -> dict[str, Any]:
    tail = study.basis.matrix.sparse
    return {
        "data": encode_frame(study.data),
        "used": study.used,
        "unit_weights": study.unit_weights,
        "treatment": _encode(study.treatment),
        "basis": {
            "names": study.basis.names,
            "terms": study.basis.terms,
            "roles": study.basis.roles,
            "dense": study.basis.matrix.dense,
            "sparse": None if tail is None else [tail.data, tail.indices, tail.indptr],
        },
        "fine": [[name, _encode(factor)] for name, factor in study.fine.items()],
        "deviations": list(study.deviations.items()),
        "exact": study.exact,
        "strata": _encode(study.strata),
        "target": _encode(study.target),
        "variables": study.variables,
        "engine": study.engine,
        "missing": study.missing,
        "data_notes": study.notes,
        "learning": _encode(study.learning),
        "weights_name": study.weights_name,
        "by": study.by,
        "levels_of_by": _encode(study.subgroups),
    }


def _encode_match(match: Match) -> dict[str, Any]:
    problem, plan = match.problem, _encode(match.problem.plan)
    if not isinstance(plan["solver"], str):
        plan["solver"] = "auto"  # A solver object is code, and matters only to later refits.
    for key in ("tol", "caliper"):
        if isinstance(plan[key], dict):
            plan[key] = list(plan[key].items())
    if pairing := _encode(match.pairing):
        pairing["calipers"] = [_encode(caliper) for caliper in pairing["calipers"]]
    return _encode_study(match.study) | {
        "plan": plan,
        "moments": _encode(problem.moments),
        "tol": problem.tol,
        "penalty": problem.penalty,
        "counts": match.counts,
        "ratio": match.ratio,
        "objective": match.objective,
        "bound": match.bound,
        "match_notes": match.notes,
        "seconds": match.seconds,
        "pairing": pairing,
        "tuning": None if match.tuning is None else encode_frame(match.tuning),
    }


def _decode_study(entry: dict[str, Any]) -> Study:
    basis, tail = entry["basis"], None
    if basis["sparse"] is not None:
        n, k = basis["dense"].shape
        tail = sparse.csr_array(tuple(basis["sparse"]), shape=(n, len(basis["names"]) - k))
        tail.check_format()
    return Study(
        data=decode_frame(entry["data"]),
        used=entry["used"],
        unit_weights=entry["unit_weights"],
        treatment=_decode(Treatment, entry["treatment"]),
        basis=Basis(
            matrix=Matrix(basis["dense"], tail),
            names=basis["names"],
            terms=basis["terms"],
            roles=basis["roles"],
        ),
        fine={name: _decode(Levels, factor) for name, factor in entry["fine"]},
        deviations=dict(entry["deviations"]),
        exact=entry["exact"],
        strata=_decode(Levels, entry["strata"]),
        target=_decode(Target, entry["target"]),
        variables=entry["variables"],
        engine=entry["engine"],
        missing=entry["missing"],
        notes=entry["data_notes"],
        learning=_decode(Learning, entry["learning"]),
        weights_name=entry["weights_name"],
        by=entry["by"],
        subgroups=_decode(Levels, entry["levels_of_by"]),
    )


def _decode_match(entry: dict[str, Any]) -> Match:
    study, plan = _decode_study(entry), entry["plan"]
    for key in ("tol", "caliper"):
        if isinstance(plan[key], list):
            plan[key] = dict(plan[key])
    if pairing := entry["pairing"]:
        pairing["calipers"] = [_decode(Caliper, caliper) for caliper in pairing["calipers"]]
    return Match(
        problem=Problem(
            study=study,
            plan=_decode(Plan, plan),
            moments=_decode(Moments, entry["moments"]),
            tol=entry["tol"],
            penalty=entry["penalty"],
        ),
        counts=entry["counts"],
        ratio=entry["ratio"],
        objective=entry["objective"],
        bound=entry["bound"],
        notes=entry["match_notes"],
        seconds=entry["seconds"],
        pairing=_decode(Pairing, pairing),
        tuning=None if entry["tuning"] is None else decode_frame(entry["tuning"]),
    )
