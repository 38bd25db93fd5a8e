"""A match or an analysis as a manifest, and back.

The keys are the file format. They are spelt out here so that renaming a field cannot change it.
"""

from __future__ import annotations

from typing import Any

from scipy import sparse

from pymfb._analysis.record import Analysis, Variance
from pymfb._formula.columns import Levels
from pymfb._inference.effect import Estimate
from pymfb._matching.match import Match, Pairing, Problem
from pymfb._matching.scales import Moments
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
        *["solver", "time_limit", "seed", "progress"],
    ],
    Pairing: ["focal", "match", "distance", "note"],
    Learning: ["outcomes", "values", "learners", "arms", "folds", "r_squared"],
    Outcomes: ["names", "values"],
    Variance: ["adjust", "cov_type", "groups", "clusters", "conditional"],
    Estimate: ["means", "covariance", "bias"],
}


def save(record: Match | Analysis, path: archive.PathLike) -> None:
    if isinstance(record, Match):
        archive.write(path, {"design": _encode_match(record), "results": None})
        return
    results = {
        "outcomes": _encode(record.outcomes),
        "variance": _encode(record.variance),
        "estimate": _encode(record.estimate),
        "cautions": record.cautions,
    }
    archive.write(path, {"design": _encode_match(record.match), "results": results})


def load(path: archive.PathLike) -> Match | Analysis:
    with archive.reading(path) as content:
        upgrade(content)
        match, results = _decode_match(content["design"]), content["results"]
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


def _encode(record: Any) -> Any:
    if record is None:
        return None
    return {key: getattr(record, key) for key in _KEYS[type(record)]}


def _decode(kind: type, entry: dict[str, Any] | None) -> Any:
    return None if entry is None else kind(**{key: entry[key] for key in _KEYS[kind]})


def _encode_match(match: Match) -> dict[str, Any]:
    problem, study = match.problem, match.study
    plan, tail = _encode(problem.plan), study.basis.matrix.sparse
    if not isinstance(plan["solver"], str):
        plan["solver"] = "auto"  # A solver object is code, and matters only to later refits.
    if isinstance(plan["tol"], dict):
        plan["tol"] = list(plan["tol"].items())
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
        "exact": study.exact,
        "strata": _encode(study.strata),
        "target": _encode(study.target),
        "variables": study.variables,
        "engine": study.engine,
        "missing": study.missing,
        "data_notes": study.notes,
        "learning": _encode(study.learning),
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
        "pairing": _encode(match.pairing),
        "tuning": None if match.tuning is None else encode_frame(match.tuning),
    }


def _decode_match(entry: dict[str, Any]) -> Match:
    basis, plan, tail = entry["basis"], entry["plan"], None
    if basis["sparse"] is not None:
        n, k = basis["dense"].shape
        tail = sparse.csr_array(tuple(basis["sparse"]), shape=(n, len(basis["names"]) - k))
        tail.check_format()
    if isinstance(plan["tol"], list):
        plan["tol"] = dict(plan["tol"])
    study = Study(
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
        exact=entry["exact"],
        strata=_decode(Levels, entry["strata"]),
        target=_decode(Target, entry["target"]),
        variables=entry["variables"],
        engine=entry["engine"],
        missing=entry["missing"],
        notes=entry["data_notes"],
        learning=_decode(Learning, entry["learning"]),
    )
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
        pairing=_decode(Pairing, entry["pairing"]),
        tuning=None if entry["tuning"] is None else decode_frame(entry["tuning"]),
    )
