"""Bring the manifest of an older format up to today's, one version at a time."""

from __future__ import annotations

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


_STEPS = [_from_version_1]
