"""The functions that a formula may call, and the caller's own names."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from pymfb._errors import listing

MOST_PER_TRANSFORM = 200


def caller_names() -> Mapping[str, Any]:
    """Find the variables of the nearest calling code that is not pymfb's."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymfb."):
        frame = frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def vocabulary(engine: str) -> dict[str, Any]:
    if engine == "formulaic":
        return _FORMULAIC
    import patsy.builtins

    return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | _COMMON


def _factor(values: Any, *_contrast: Any, levels: Any = None, **_coding: Any) -> pd.Categorical:
    """Mark values as categories. Every level is balanced, so a contrast changes nothing."""
    factor = pd.Categorical(values)
    if levels is not None:
        unlisted = [value for value in factor.unique() if value not in list(levels)]
        if unlisted:
            raise ValueError(f"its levels leave out {listing(unlisted)}")
    return factor


@stateful_transform
def _poly(x: Any, degree: int = 1, raw: bool = False, _state: Any = None) -> Any:
    if not isinstance(degree, int | np.integer) or not 1 <= degree <= MOST_PER_TRANSFORM:
        raise ValueError(
            f"poly takes one variable and a whole degree from 1 to {MOST_PER_TRANSFORM}"
        )
    x = np.asarray(x, dtype=np.float64)
    if not np.isfinite(x).all():
        raise ValueError("its argument has infinite or undefined values, as from log(0)")
    if not _state and len(np.unique(x[:1000])) <= degree and len(np.unique(x)) <= degree:
        distinct = len(np.unique(x))
        raise ValueError(
            f"a degree of {degree} needs more than {degree} distinct values, and the data has "
            f"{distinct}. Use a degree of at most {max(distinct - 1, 1)}, or the plain variable"
        )
    return TRANSFORMS["poly"](x, degree, raw=raw, _state=_state)


def _limited(spline: Callable[..., Any]) -> Callable[..., Any]:
    @stateful_transform
    def limited(x: Any, df: int | None = None, *args: Any, _state: Any = None, **named: Any) -> Any:
        if df is not None and df > MOST_PER_TRANSFORM:
            raise ValueError(f"df may be at most {MOST_PER_TRANSFORM}")
        return spline(x, df, *args, _state=_state, **named)

    return limited


def _of_one(name: str) -> Callable[[Any], Any]:
    """Wrap a NumPy function, which would take a second argument as the place for its output."""
    return lambda x: getattr(np, name)(x)


_COMMON: dict[str, Any] = {
    "np": np,
    "C": _factor,
    "factor": _factor,
    "TRUE": True,
    "FALSE": False,
    "ifelse": np.where,
    "exp10": lambda x: 10.0**x,
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    **{name: _of_one(name) for name in ("sqrt", "log2", "log10", "log1p", "exp", "abs")},
}
_FORMULAIC: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "lag")},
    **{name: _limited(TRANSFORMS[name]) for name in ("bs", "cr", "cs", "cc")},
    "poly": _poly,
    **_COMMON,
}
