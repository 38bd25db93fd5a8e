"""Matching for balance: the largest balanced match, and a treatment effect that is honest.

The names in ``__all__`` are public. Modules whose names start with an underscore are not.
"""

from importlib import metadata as _metadata

from pymfb import datasets
from pymfb._api.compare import compare, plot_effects
from pymfb._api.curves import Curve, DoseResponse, dose_response
from pymfb._api.design import Design
from pymfb._api.difference import difference
from pymfb._api.event_study import EventStudy, event_study
from pymfb._api.model import MatchingForBalance, load, match, mfb
from pymfb._api.pool import pool
from pymfb._api.results import Results
from pymfb._base.cautions import Caution
from pymfb._base.errors import (
    DataError,
    FormulaError,
    InfeasibleError,
    OptionError,
    PymfbError,
    PymfbWarning,
    SolverError,
)
from pymfb._report.formats import Summary
from pymfb._report.robustness import Robustness
from pymfb._report.sensitivity import Sensitivity

__version__ = _metadata.version("pymfb")

__all__ = [
    "Caution",
    "Curve",
    "DataError",
    "Design",
    "DoseResponse",
    "EventStudy",
    "FormulaError",
    "InfeasibleError",
    "MatchingForBalance",
    "OptionError",
    "PymfbError",
    "PymfbWarning",
    "Results",
    "Robustness",
    "Sensitivity",
    "SolverError",
    "Summary",
    "compare",
    "datasets",
    "difference",
    "dose_response",
    "event_study",
    "load",
    "match",
    "mfb",
    "plot_effects",
    "pool",
]
