"""Fit the transforms, and the medians that fill gaps, to all the rows and exactly."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymfb._base.errors import FormulaError
from pymfb._base.matrix import Floats
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.reading import Reader
from pymfb._dask.rowwise import argument_of, transform_of
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression, factors_of
from pymfb._formula.transforms import quantile_cuts
from pymfb._match.finding.passes.blocks import Greatest

_EDGES = 20_000


@dataclass(frozen=True)
class Column:
    """An expression's numbers in the rows used. Gaps take the `filler`, or else are left out."""

    expression: Expression
    sample: Floats
    filler: float | None = None

    def of(self, evaluate: Evaluator, rows: Any) -> Floats:
        values = np.ravel(evaluate(self.expression, rows).column)
        return (
            values[~np.isnan(values)]
            if self.filler is None
            else np.nan_to_num(values, nan=self.filler)
        )


def fit_to_all(passes: FramePasses, reader: Reader, sample: Evaluator, gappy: set[str]) -> None:
    """Replace what the reader's evaluator has learned from the sample. `gappy` names the gaps."""
    fitted, everyone = reader.evaluator, np.ones(len(sample.frame), dtype=bool)
    columns: dict[str, Column] = {}
    factors = {factor.name: factor for factor in factors_of(reader.formula.terms)}
    for name, factor in factors.items():
        argument = argument_of(factor)
        values = sample(argument, everyone).column
        has_gaps = not gappy.isdisjoint(sample.gaps(argument))
        if not isinstance(values, pd.Categorical) and (has_gaps or transform_of(factor)):
            columns[name] = Column(argument, np.ravel(values)[~np.isnan(np.ravel(values))])

    to_fill = {name: each for name, each in columns.items() if sample.gaps(each.expression)}
    for name, (median,) in _order(passes, reader, to_fill, lambda _, n: [(n - 1) // 2]).items():
        columns[name] = replace(columns[name], filler=median)
        fitted.fill(factors[name], median, is_argument=bool(transform_of(factors[name])))

    calls = {name: call for name in columns if (call := transform_of(factors[name]))}
    kinds = {name: ast.unparse(call.func) for name, call in calls.items()}
    settings = {name: _settings(name, call, sample) for name, call in calls.items()}
    knotted = {name: columns[name] for name in calls if kinds[name] in ("bs", "ns", "quantiles")}
    shares = {name: _shares(name, kinds[name], settings[name]) for name in knotted}
    sizes: dict[str, int] = {}

    def ranks(name: str, n: int) -> list[int]:
        sizes[name] = n
        if kinds[name] == "quantiles":
            return [*(np.ceil(shares[name][1:-1] * n).astype(int) - 1), n - 1, _BELOW_GREATEST]
        return [
            *np.floor(shares[name] * (n - 1)).astype(int),
            *np.ceil(shares[name] * (n - 1)).astype(int),
        ]

    for name, values in _order(passes, reader, knotted, ranks).items():
        if kinds[name] == "quantiles":
            cuts = np.minimum(values[:-2], values[-1])
            fitted.state_of(factors[name]).update(quantile_cuts(cuts, shares[name][1:-1]))
        else:  # These values have the quantiles of all the rows, so the spline is fitted to them.
            (low, high), part = values.reshape(2, -1), shares[name] * (sizes[name] - 1) % 1
            _refit(fitted, factors[name], calls[name], low + part * (high - low))
    plain = {name: columns[name] for name in calls if name not in knotted}
    degrees = {name: int(settings[name].get("degree", 1)) for name in plain}
    sums = passes.total("fitting terms", partial(_powers, reader, plain, degrees)) if plain else {}
    for name, powers in sums.items():
        state = fitted.state_of(factors[name])
        _from_powers(state, kinds[name], powers, *_footing(plain[name]))


_BELOW_GREATEST = -1  # as a rank: the greatest value that is below the greatest
_PARAMETERS = {
    "poly": ["degree", "raw"],
    "bs": ["df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"],
    "ns": ["df", "knots", "intercept", "Boundary_knots"],
    "quantiles": ["k"],
}


def _settings(name: str, call: ast.Call, evaluate: Evaluator) -> dict[str, Any]:
    parameters = _PARAMETERS.get(ast.unparse(call.func), [])
    if not parameters and (call.args[1:] or call.keywords):
        raise FormulaError(f"On a Dask frame, {name} takes its variable alone. Drop the rest.")
    given = dict(zip(parameters, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    return {key: evaluate.constant(ast.unparse(node)) for key, node in given.items()}


def _shares(name: str, kind: str, settings: dict[str, Any]) -> Floats:
    """Give the shares at which a transform puts its knots, with both ends."""
    parts, df = settings.get("k", 4) if kind == "quantiles" else 1, settings.get("df")
    if df and settings.keys() & {"lower_bound", "upper_bound", "Boundary_knots"}:
        raise FormulaError(f"On a Dask frame, {name} takes df or bounds, not both. Give its knots.")
    if df and kind == "bs":
        parts = df - settings.get("degree", 3) - settings.get("include_intercept", False) + 1
    elif df and settings.get("knots") is None:
        parts = max(df - settings.get("intercept", False), 1)
    return np.arange(parts + 1) / parts


def _refit(fitted: Evaluator, factor: Expression, call: ast.Call, values: Floats) -> None:
    call = ast.Call(call.func, [ast.Name("_c0_"), *call.args[1:]], call.keywords)
    alone = Expression(factor.name, ast.unparse(call), {"_c0_": "x"})
    fitted.state_of(factor).clear()
    fitted.state_of(factor).update(fitted.state_on(alone, pd.DataFrame({"x": values})))


def _footing(column: Column) -> tuple[float, float]:
    return float(column.sample.mean()), float(column.sample.std()) or 1.0


def _powers(
    reader: Reader, columns: dict[str, Column], degrees: dict[str, int], chunk: Chunk
) -> dict[str, Floats]:
    read, sums = reader(chunk), {}
    for name, column in columns.items() if read.n else ():
        origin, unit = _footing(column)
        z = (column.of(read.evaluate, read.all) - origin) / unit
        sums[name] = np.vander(z, 2 * degrees[name] + 1, increasing=True).sum(axis=0)
    return sums


def _from_powers(
    state: dict[Any, Any], kind: str, sums: Floats, origin: float, unit: float
) -> None:
    """Work out a mean and SD, or the recurrence of orthogonal polynomials, from sums of powers."""
    n, degree = sums[0], len(sums) // 2
    if kind != "poly":
        state["center"] = origin + unit * sums[1] / n
        if state["scale"] is not None:
            state["scale"] = unit * np.sqrt((sums[2] - sums[1] ** 2 / n) / (n - state["ddof"]))
    elif state:  # Raw powers have none.
        root = linalg.cholesky(linalg.hankel(sums[: degree + 1], sums[degree:]))
        steps = np.diag(root, 1) / np.diag(root)[:-1]
        state["n"] = n
        for k, centre in enumerate(np.diff(steps, prepend=0)):
            state["centre", k] = origin + unit * centre
            state["length", k] = unit * root[k + 1, k + 1] / root[k, k]


def _order(
    passes: FramePasses,
    reader: Reader,
    columns: dict[str, Column],
    ranks: Callable[[str, int], list[int]],
) -> dict[str, Floats]:
    """Find values by their ranks, which may depend on how many there are, in two passes.

    The first counts the values at and between the sample's. The second fetches those that lie
    between the same two as a value that is wanted.
    """
    if not columns:
        return {}
    edges = {name: np.unique(each.sample) for name, each in columns.items()}
    edges = {name: own[:: 1 + len(own) // _EDGES] for name, own in edges.items()}
    counts = passes.total("ranking values", partial(_bins, reader, columns, edges, None))
    ends, wanted = {name: np.cumsum(each) for name, (each, _) in counts.items()}, {}
    for name, (own, greatest) in counts.items():
        places = np.array(ranks(name, int(own.sum())))
        # The value below the greatest is in the last bin that is used, or in the one before.
        bins = np.append(np.searchsorted(ends[name], places, "right"), np.flatnonzero(own)[-2:])
        wanted[name] = places, np.unique(bins), greatest.value
    bins_of = {name: bins for name, (_, bins, _) in wanted.items()}
    fetched = passes.total("fetching values", partial(_bins, reader, columns, edges, bins_of))
    found = {}
    for name, (places, bins, greatest) in wanted.items():
        tally = fetched[name].sort_index()
        values, sizes = tally.index.to_numpy(), counts[name][0]
        skipped = np.cumsum(np.where(np.isin(np.arange(len(sizes)), bins), 0, sizes))
        reached = tally.cumsum().to_numpy() + skipped[_bin_of(values, edges[name])]
        found[name] = values[np.searchsorted(reached, places, "right")]
        found[name][places == _BELOW_GREATEST] = values[values < greatest].max(initial=values[0])
    return found


def _bin_of(values: Floats, edges: Floats) -> np.ndarray:
    """Give even numbers to the gaps between the edges, and odd ones to the edges themselves."""
    places = np.searchsorted(edges, values)
    return 2 * places + (np.append(edges, np.nan)[places] == values)


def _bins(
    reader: Reader,
    columns: dict[str, Column],
    edges: dict[str, Floats],
    wanted: dict[str, np.ndarray] | None,
    chunk: Chunk,
) -> dict[str, Any]:
    read, found = reader(chunk), dict[str, Any]()
    for name, column in columns.items() if read.n else ():
        values = np.sort(column.of(read.evaluate, read.all))
        bins = _bin_of(values, edges[name])
        if wanted is None:
            counts = np.bincount(bins, minlength=2 * len(edges[name]) + 1)
            found[name] = counts, Greatest(values.max(initial=-np.inf))
        else:
            found[name] = pd.Series(values[np.isin(bins, wanted[name])]).value_counts()
    return found
