"""Hand a frame's chunks to the estimator, as the blocks of a weighted sample."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Matrix
from pymfb._base.options import Inference
from pymfb._dask.passes import Chunk, FramePasses
from pymfb._dask.reading import Reader, UsedRows
from pymfb._dask.tables import Weigher
from pymfb._estimate.analyse import analyse_match
from pymfb._estimate.checks.listed import data_cautions
from pymfb._estimate.estimator import Estimator
from pymfb._estimate.fits import StudyFit, Variance
from pymfb._estimate.linearised import Linearised
from pymfb._estimate.sample import ROWS_AT_HAND, Job, Sample, share_as_matches
from pymfb._formula.columns import Levels, categories, find, is_missing
from pymfb._formula.parse import Expression, variables_of
from pymfb._match.problem.match import Match
from pymfb._study.outcomes import Outcomes, outcome_column, require_known
from pymfb._study.study import Study

_UNCHECKED = (
    "for a panel's repeated units, or a change beside its earlier level. Those checks need the "
    "outcome and groups= in the call of mfb()"
)


@dataclass(frozen=True)
class WeightedRows:
    """Reads a chunk as a block of the `sample`, which has no rows itself.

    `masses` are the arms' total weights in the match, and `shares` what a unit of sampling weight
    in each arm is of the population.
    """

    reader: Reader
    weigher: Weigher
    outcomes: list[Expression]
    groups: list[str]
    sample: Sample
    masses: Floats
    shares: Floats

    @classmethod
    def of(
        cls,
        match: Match,
        reader: Reader,
        weigher: Weigher,
        outcomes: list[Expression],
        groups: list[str],
    ) -> WeightedRows:
        assert match.totals and match.totals.masses is not None
        problem, study = match.problem, match.study
        group = study.treatment.group_of(match.method.estimand)
        sample = Sample(
            basis=study.basis.matrix,
            arms=study.treatment.codes,
            unit_weights=study.unit_weights,
            index=study.data.index,
            weights=np.zeros((2, 0)),
            population=np.zeros(0),
            sd=problem.moments.sd,
            penalty=problem.penalty,
            is_fitted=(group != (0,), group != (1,)),
            goal=problem.moments.mean_of(group),
            as_matches=share_as_matches(match),
            is_whole=False,
        )
        inside = np.isin([0, 1], group)
        shares = inside / (inside @ problem.moments.masses)
        return cls(reader, weigher, outcomes, groups, sample, match.totals.masses, shares)

    def __call__(self, part: UsedRows) -> tuple[Sample, Floats]:
        rows = part.block
        weights = self.weigher(rows)[1]
        y = np.column_stack([outcome_column(e, part.evaluate, part.all) for e in self.outcomes])
        require_known(Outcomes([each.name for each in self.outcomes], y), weights > 0, part.arm)
        block = replace(
            self.sample,
            basis=Matrix(np.ascontiguousarray(rows.basis)),
            arms=rows.arm,
            unit_weights=rows.weights,
            index=rows.labels,
            weights=np.array([weights * (rows.arm == arm) / self.masses[arm] for arm in (0, 1)]),
            population=rows.weights * self.shares[rows.arm],
        )
        if self.groups:
            clusters = Levels.crossed([self._levels(part, name) for name in self.groups], ":")
            block = replace(block, clusters=clusters.codes, cluster_names=clusters.labels)
        return block, y

    def _levels(self, part: UsedRows, name: str) -> Levels:
        column = categories(find(part.evaluate.frame, name).rename(name))
        if is_missing(column).any():
            raise DataError(
                f"The cluster column {name!r} is missing in some of the rows used. Give each "
                "a cluster, or drop those rows before matching."
            )
        levels = Levels.of(column)
        if len(self.groups) == 1:
            return levels
        # Clusters are known across chunks by their crossed names, which must not run together.
        return Levels(levels.codes, [label.replace(":", r"\:") for label in levels.labels])


class _Chunks:
    """The blocks of a frame. Their first pass also brings back one row in every `step`."""

    def __init__(self, passes: FramePasses, rows: WeightedRows, step: int) -> None:
        self._passes, self._rows, self._step = passes, rows, step
        self._at_hand: tuple[Sample, Floats] | None = None

    def total(self, stage: str, job: Job) -> Any:
        step = 0 if self._at_hand else self._step
        sums, thinned = self._passes.total(stage, partial(_on_block, self._rows, job, step))
        self._at_hand = self._at_hand or _joined(thinned)
        return sums

    def at_hand(self) -> tuple[Sample, Floats]:
        assert self._at_hand
        return self._at_hand


def _on_block(rows: WeightedRows, job: Job, step: int, chunk: Chunk) -> tuple[Any, Any] | None:
    part = rows.reader(chunk)
    if not part.n:
        return None
    block, y = rows(part)
    kept = np.arange(0, part.n, step) if step else None
    return job(block, y), [] if kept is None else [(block.take(kept), y[kept])]


def _joined(parts: list[tuple[Sample, Floats]]) -> tuple[Sample, Floats]:
    blocks, outcomes = zip(*parts, strict=True)
    by_row = ("arms", "unit_weights", "weights", "population")
    whole = replace(
        blocks[0],
        basis=Matrix(np.vstack([block.basis.dense for block in blocks])),
        index=pd.RangeIndex(sum(map(len, outcomes))),
        **{name: np.hstack([getattr(block, name) for block in blocks]) for name in by_row},
    )
    return whole, np.vstack(outcomes)


def estimated(
    passes: FramePasses, rows: WeightedRows, match: Match, inference: Inference, sample: Study
) -> StudyFit:
    """Estimate on the whole frame. The `sample` has the rows that were read before matching."""
    names = [each.name for each in rows.outcomes]
    of_data = _data_cautions(sample, rows, inference)
    analysis = analyse_match(
        match,
        Linearised(Outcomes(names, np.zeros((0, len(names))))),
        Variance(inference.adjust, inference.cov_type, inference.groups, None, conditional=False),
        Estimator(rows.sample, inference.cov_type, inference.adjust),
        _Chunks(passes, rows, 1 + match.n_units // ROWS_AT_HAND),
        [*match.study.cautions, *(of_data or [])],
    )
    return StudyFit.of(replace(analysis, unchecked=(_UNCHECKED,) if of_data is None else ()))


def _data_cautions(sample: Study, rows: WeightedRows, inference: Inference) -> list[Caution] | None:
    """Run the checks that read the data's own columns, if the sample has those that they need."""
    held = {*map(str, sample.data.columns), *sample.data.index.names}
    if not held >= {*variables_of(rows.outcomes), *rows.groups}:
        return None
    evaluate = rows.reader.evaluator.frozen_on(sample.data)
    everyone = np.ones(len(sample.data), dtype=bool)
    values = np.column_stack([outcome_column(each, evaluate, everyone) for each in rows.outcomes])
    outcomes = Outcomes([each.name for each in rows.outcomes], values)
    return data_cautions(sample, outcomes, Variance.of(inference, sample))
