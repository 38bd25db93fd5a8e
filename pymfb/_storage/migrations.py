"""Bring the manifest of an older format up to today's, one version at a time."""

from __future__ import annotations

from typing import Any

import numpy as np


def upgrade(manifest: dict[str, Any]) -> None:
    for step in _STEPS[manifest["version"] - 1 :]:
        step(manifest)


def _from_version_1(manifest: dict[str, Any]) -> None:
    design = manifest["design"]
    design["basis"]["roles"] = ["term"] * len(design["tol"])
    design["penalty"] = np.zeros(len(design["tol"]))
    design["learning"] = None
    if manifest["results"] is not None:
        manifest["results"]["variance"]["conditional"] = False


_STEPS = [_from_version_1]
