"""The first look at the rows: what is missing, which levels occur, and a sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError
from pymfb._base.matrix import MAX_COLUMNS
from pymfb._base.words import Words
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.reading import Reader, Stamp, UsedRows
from pymfb._dask.rowwise import argument_of
from pymfb._formula.parse import Term
from pymfb._match.finding.passes.blocks import SAMPLE_ROWS
from pymfb._study import missing


@dataclass(frozen=True)
class Survey:
    """`rows` are a sample of those used, with one of each kind. If `is_whole`, they are all.

    `counts` has a row for each value of the treatment, and `places` a row for each of `rows`.
    """

    rows: pd.DataFrame
    places: np.ndarray
    is_whole: bool
    counts: pd.DataFrame
    stamps: dict[tuple[int, int], Stamp]


def survey(passes: FramePasses, reader: Reader) -> Survey:
    n = passes.n_rows()
    if not n:
        raise DataError("The data has no rows. Check any filter that you applied to it.")
    found = passes.total("reading the data", partial(_look, reader, SAMPLE_ROWS / n))
    if not found["rows"]:
        raise DataError("Every row has a missing value, or no weight. Check the formula's columns.")
    rows, places = zip(*found["rows"], strict=True)
    sample, counts = _joined(rows), found["counts"].fillna(0)
    return Survey(sample, np.vstack(places), n <= SAMPLE_ROWS, counts, found["stamps"])


def _joined(frames: tuple[pd.DataFrame, ...]) -> pd.DataFrame:
    """Stack frames, and keep categorical a column whose categories differ between them."""
    whole = pd.concat(frames)
    for name, kind in frames[0].dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and whole[name].dtype != "category":
            whole[name] = pd.Categorical(whole[name], ordered=kind.ordered)
    return whole


def _look(reader: Reader, share: float, chunk: Chunk) -> dict[str, Any]:
    part, n = reader(chunk), len(chunk.rows)
    is_known = ~missing.any_gap(part.given.gaps(reader.formula.treatment).values(), n)
    labels = np.full(n, "", dtype=object)
    if is_known.any():
        levels = part.levels(is_known)
        labels[is_known] = np.array(levels.labels, dtype=object)[levels.codes]
    has_weight = part.all_weights > 0
    marks = {("rows", "given"): has_weight, ("rows", "weightless"): ~has_weight}
    marks["rows", "kept"] = part.kept
    for name, gap in part.gaps.items():
        marks["lost", name], marks["filled", name] = (
            gap & has_weight & ~part.kept,
            gap & part.kept,
        )
    counts = pd.DataFrame(marks).groupby(labels).sum()
    if len(counts) > MAX_COLUMNS:
        raise DataError("The treatment must have two values, and has thousands. Check its column.")
    found = {"counts": counts, "stamps": {(chunk.partition, chunk.start): reader.stamp(chunk.rows)}}
    if not part.n:
        return found | {"rows": []}
    chosen = np.random.default_rng([chunk.partition, chunk.start]).random(part.n) < share
    treatment = Term("", (reader.formula.treatment,))
    for term in [*reader.formula.terms, treatment]:
        chosen[_examples(part, term, term is treatment)] = True
    places = np.column_stack([np.full(chosen.sum(), chunk.partition), part.places[chosen]])
    return found | {"rows": [(part.evaluate.frame[chosen], places)]}


def _examples(part: UsedRows, term: Term, is_factor: bool) -> np.ndarray:
    """Find a row of each combination of a term's levels and of its gaps."""
    kinds = []
    for expression in map(argument_of, term.factors):
        column = part.evaluate(expression, part.all).column
        if is_factor or isinstance(column, pd.Categorical):
            kinds.append(pd.factorize(column)[0])
        kinds += part.evaluate.gaps(expression).values()
    first = np.flatnonzero(~pd.DataFrame(dict(enumerate(kinds))).duplicated())
    if len(first) > MAX_COLUMNS:
        raise DataError(
            f"{term.name!r} has over {MAX_COLUMNS:,} different values, so it is an id or free "
            "text, not a factor that can be balanced. Leave it out, or group its values."
        )
    return first


def report_missing(
    counts: pd.DataFrame, arms: dict[str, str], policy: str, essential: list[str]
) -> list[Words]:
    """Say what was left out, as `settle_rows` does. `arms` names the treatment's values' arms."""
    by_arm = counts.groupby(lambda label: arms.get(label, "")).sum().astype(int)
    by_arm = by_arm.reindex(["treated", "control", ""], fill_value=0)
    rows = by_arm["rows"]

    def described(kind: str) -> Words:
        table = by_arm.loc[:, by_arm.columns.get_level_values(0) == kind].droplevel(0, axis=1)
        return missing.describe_counts({name: own.to_dict() for name, own in table.items()})

    weightless = rows["weightless"].sum()
    missing.report_weightless(weightless, weightless + rows["given"].sum())
    if (lost := rows["given"] - rows["kept"]).any():
        names = tuple(dict.fromkeys(name for kind, name in by_arm if kind == "lost"))
        missing.report_lost(
            lost.to_dict(), rows["given"].sum(), described("lost"), names, policy, essential
        )
    return missing.filled_notes(described("filled"))
