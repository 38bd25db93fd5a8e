"""Bring the manifest of an older format up to today's, one version at a time.

Version 3 has ``one_is_censored`` in each follow-up, in place of the outcomes' ``cautions``. It
lacks their ``in_days``, the clusters' ``names``, and without rows the ``cluster_scores``, so that
such a result keeps its one number of degrees of freedom. Its notes and findings are finished
sentences, which stay as they are. A target has only its basis means, and not its ``variables``.

Version 2 has its cautions as plain sentences, in ``data_notes``, ``match_notes`` and
``results.cautions``, and its imputations have no ``names``. With ``by=`` it also holds the
``overall`` effects and their joint ``covariance``.

Version 1 has ``is_treated`` in place of ``codes``, and its moments by the arms' names. It lacks
``unit_weights``, ``roles``, ``penalty``, ``learning``, ``deviations``, the plan's ``distance`` and
``caliper``, the pairing's ``bound`` and ``calipers``, and ``results.variance.conditional``. It
holds nullable and Arrow columns as ``objects``, and periods by their starts, as the kind
``period``.
"""

from typing import Any

import numpy as np

from pymfb._storage.kinds import array


def upgrade(manifest: dict[str, Any]) -> None:
    for step in _STEPS[manifest["version"] - 1 :]:
        step(manifest)


def _from_version_1(manifest: dict[str, Any]) -> None:
    design = manifest["design"]
    design["basis"]["roles"] = ["term"] * len(design["tol"])
    design["penalty"] = np.zeros(len(design["tol"]))
    design |= dict.fromkeys(["learning", "weights_name", "by", "levels_of_by"])
    design["deviations"] = []
    design["plan"] |= {"distance": None, "caliper": None}
    if design["pairing"] is not None:
        design["pairing"] |= {"bound": None, "calipers": []}
    treatment, moments = design["treatment"], design["moments"]
    codes = (~array(np.bool_, None).read(treatment["is_treated"], {})).astype(np.int64)
    levels = [treatment["treated_level"], treatment["control_level"]]
    design["treatment"] = {
        "name": treatment["name"],
        "codes": codes,
        "levels": levels,
        "treated": 0,
    }
    design["unit_weights"] = np.ones(len(codes))
    design["moments"] = {
        "mean": moments["mean"]["sample"],
        "sd": moments["sd"]["sample"],
        "arm_means": np.array([moments["mean"]["treated"], moments["mean"]["control"]]),
        "arm_sds": np.array([moments["sd"]["treated"], moments["sd"]["control"]]),
        "masses": np.bincount(codes).astype(np.float64),
        "treated": 0,
    }
    if manifest["results"] is not None:
        manifest["results"]["variance"]["conditional"] = False


def _from_version_2(entry: dict[str, Any]) -> None:
    if "imputations" in entry:
        entry["names"] = list(range(1, len(entry["imputations"]) + 1))
        for member in entry["imputations"]:
            _from_version_2(member)
        return
    if entry["results"] is not None:
        entry["results"]["outcomes"]["followups"] = []
        entry["results"]["variance"]["declined"] = False
    parts = [part for _, part in entry["subgroups"]] if "subgroups" in entry else [entry]
    designs = [part["design"] for part in parts]
    # Each arm could use all of a near-fine deviation, so two could be twice that apart.
    plan, n_arms = designs[0]["plan"], len(designs[0]["treatment"]["levels"])
    stretch = 2 if n_arms > 2 or plan["estimand"] == "ATE" else 1
    for study in [*designs, *([entry["study"]] if "study" in entry else [])]:
        study["deviations"] = [[name, stretch * most] for name, most in study["deviations"]]
        study["data_cautions"], study["data_notes"] = _sorted_out(study["data_notes"])
    for design in designs:
        design["repeats"] = []
        if design["learning"] is not None:
            design["learning"] |= {
                "merits": None,
                "propensity": "logistic regression",
                "n_splits": 1,
            }
        design["match_cautions"], _ = _sorted_out(design["match_notes"])  # The rest are found anew.
        if design["deviations"] and n_arms > 2 and plan["estimand"] is None:
            # Joint pools that are held less tightly could keep more than the old bound.
            arms = np.unique(design["treatment"]["codes"], return_counts=True)[1]
            design["bound"] = int(arms.min())


def _from_version_3(entry: dict[str, Any]) -> None:
    for member in entry.get("imputations", []):
        _from_version_3(member)
    parts = [part for _, part in entry.get("subgroups", [])] or [entry]
    for holder in (part.get("design") or part.get("problem") for part in parts):
        if holder:
            holder["plan"]["has_sets"] = True
    if (target := entry.get("design", {}).get("target")) is not None:
        target |= {"variables": [], "weights_name": None}
    if entry.get("results") is None:
        return
    if "totals" in entry:
        results = entry["results"]
        results |= {"n_clusters": results["variance"]["counted"], "cluster_scores": None}
        results["variance"]["is_piecemeal"] = False
        results["unchecked"] = ["for an influential unit, or bends in the outcome"]
        return
    entry["results"]["variance"]["names"] = None
    outcomes = entry["results"]["outcomes"]
    outcomes["in_days"] = []
    outcomes["cautions"] = [
        {
            "code": "event_coding",
            "finding": f"The events of {name} were coded 1 and 2, and 1 was read as censored.",
            "advice": "If 1 marks the event, write Surv(time, event == 1).",
            "variables": [name],
        }
        for name, followup in outcomes["followups"]
        if followup["one_is_censored"]
    ]


def _sorted_out(notes: list[str]) -> tuple[list[dict[str, Any]], list[str]]:
    """Give the sentences that were cautions as records, and the others as they are."""
    cautions, others = [], []
    for note in notes:
        for start, (code, advice) in _OLD_CAUTIONS.items():
            if note.startswith(start):
                finding = note.removesuffix(advice).strip()
                cautions.append(
                    {"code": code, "finding": finding, "advice": advice, "variables": []}
                )
                break
        else:
            others.append(note)
    return cautions, others


_OLD_CAUTIONS = {
    "Dropped ": ("dropped_rows", "missing='indicator' keeps rows that lack only covariates."),
    "Left out by the caliper": ("units_left_out", "A wider caliper keeps more."),
    **{
        f"Left out {k}": ("zero_weights", "Check that they are meant to have none.")
        for k in range(10)
    },
    "The automatic tolerance": ("wider_tolerance", "Pass tol= to fix it yourself."),
}
_STEPS = [_from_version_1, _from_version_2, _from_version_3]
