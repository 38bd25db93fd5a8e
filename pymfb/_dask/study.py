"""The entry point: check the call, read the frame, match, and keep the way back to its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymfb._base.cautions import listening, warn
from pymfb._base.errors import DataError, FormulaError, OptionError
from pymfb._base.matrix import Floats, sums_by
from pymfb._base.monitor import Monitor
from pymfb._base.options import Inference, Plan, read_inference, read_reading
from pymfb._dask.estimating import WeightedRows, estimated
from pymfb._dask.fitting import fit_to_all
from pymfb._dask.handing_back import Weighed
from pymfb._dask.partitions import settled
from pymfb._dask.passes import FramePasses
from pymfb._dask.reading import FrameBlocks, Reader
from pymfb._dask.rowwise import check_rowwise
from pymfb._dask.survey import Survey, report_missing, survey
from pymfb._dask.tables import Weigher, summed
from pymfb._estimate.fits import StudyFit
from pymfb._formula.columns import Levels, categories, find
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.names import caller_names
from pymfb._formula.parse import (
    Expression,
    Formula,
    factors_of,
    parse_formula,
    parse_outcomes,
    variables_of,
)
from pymfb._match.balance.panels import panel_cautions
from pymfb._match.choose import find_design
from pymfb._match.finding.passes.blocks import Block
from pymfb._match.finding.passes.counts import Counts
from pymfb._match.finding.passes.solver import ArmSums, Solver
from pymfb._match.finding.room import usual_room
from pymfb._match.finding.soft import penalties
from pymfb._match.methods import method_of, read_plan
from pymfb._match.problem.match import Match, Problem
from pymfb._match.problem.scales import tolerances
from pymfb._study.outcomes import group_columns, refuse_balanced
from pymfb._study.panel import named_as_keys
from pymfb._study.reading import read_study
from pymfb._study.study import Study

_MOST_COLUMNS = 500
_IN_MEMORY = (
    "It needs all the rows in one place. Leave it out, or pass data.compute(), of a sample if need "
    "be: data.sample(frac=0.1).compute()."
)


def is_dask_frame(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def match_frame(
    text: str, given: Any, options: Mapping[str, Any], needs_outcome: bool
) -> tuple[Match, Formula]:
    plan, reading, inference = read_plan(options), read_reading(options), read_inference(options)
    header = given._meta
    groups = group_columns(inference.groups, header)
    formula = parse_formula(text, header, reading.engine, reading.reserved, groups)
    if needs_outcome and not formula.outcomes:
        raise FormulaError("There is no outcome. Write it before '~', or use match().")
    _check_call(formula, plan, options)
    _check_estimate(formula.outcomes, inference, header)
    expressions = [*formula.outcomes, formula.treatment, *factors_of(formula.terms)]
    for each in expressions:
        check_rowwise(each, caller_names(), may_fit=each in factors_of(formula.terms))
    evaluator = Evaluator(reading.engine, header).portable(expressions)
    reader = Reader(formula, evaluator, reading.sampling_weights, reading.missing)

    with Monitor(progress=plan.progress) as monitor, listening() as heard:
        frame = settled(given)
        keys = named_as_keys([str(name) for name in header.columns]) + groups
        passes = FramePasses(_narrowed(frame, reader, keys), monitor)
        seen = survey(passes, reader)
        reader, evaluate = replace(reader, stamps=seen.stamps), evaluator.unfitted_on(seen.rows)
        sample = read_study(formula, evaluate, replace(reading, missing=_kept(reading.missing)))
        reader = replace(
            reader, evaluator=evaluate.frozen_on(header), arms=_arms(sample, evaluate, formula)
        )
        study = _without_rows(sample, seen, reader)
        if not seen.is_whole:
            gappy = {name for kind, name in seen.counts if kind == "filled"}
            fit_to_all(passes, reader, evaluate, gappy)
            sample = read_study(
                formula,
                reader.evaluator.frozen_on(seen.rows),
                replace(reading, missing=_kept(reading.missing)),
            )
        if len(sample.basis.names) > _MOST_COLUMNS:
            raise DataError(
                f"The basis has {len(sample.basis.names):,} columns, and on a Dask frame the limit "
                f"is {_MOST_COLUMNS}. Group the factors' levels, or use fewer terms."
            )
        warn(*panel_cautions(sample))
        reader, study = (
            replace(reader, names=sample.basis.names),
            replace(study, cautions=list(heard)),
        )
        blocks = FrameBlocks(passes, reader)
        if seen.is_whole:
            match, counts = _match_sample(study, sample, seen, plan, monitor)
        else:
            match, counts = _match_by_passes(study, sample, blocks, plan)
        weigher = _weigher(blocks, match, counts)
        totals = summed(
            passes, reader, weigher, match.problem, match.objective, sample, seen.is_whole
        )
        rows = MatchedFrame(given, frame, reader, weigher, sample, plan.progress)
        totals = replace(totals, passes=passes.count)
        return replace(match, totals=totals, rows=rows, seconds=monitor.elapsed), formula


def _kept(policy: str) -> str:
    return "indicator" if policy == "indicator" else "drop"


def _check_call(formula: Formula, plan: Plan, options: Mapping[str, Any]) -> None:
    named = "fine exact distance caliper target target_weights by time_limit".split()
    named += ["learner", "propensity_learner"]
    unfit = {f"{name}=": options.get(name) is not None for name in named}
    unfit |= {f"{bundle.kind}()": True for bundle in formula.bundles}
    unfit |= {
        f"method={plan.method!r}": not plan.replace and options.get("replace") is None,
        "estimand='ATO'": plan.estimand == "ATO",
        "replace=False": options.get("replace") is False,
        "tol='tune'": plan.tol == "tune",
        "solver=": plan.solver != "auto",
        "repeats=": options.get("repeats", "auto") not in ("auto", None),
        "engine='patsy'": read_reading(options).engine != "formulaic",
    }
    _refuse(unfit)
    if not isinstance(options.get("sampling_weights"), str | None):
        raise OptionError("On a Dask frame, sampling_weights= must name a column. Assign it first.")


def _check_estimate(outcomes: list[Expression], inference: Inference, header: pd.DataFrame) -> None:
    _refuse(
        {
            "Surv()": any(outcome.parts for outcome in outcomes),
            "horizon=": inference.horizon is not None,
            "censoring=": inference.censoring is not None,
            "conditional=True": inference.conditional,
        }
    )
    if not isinstance(inference.groups, str | None):
        raise OptionError("On a Dask frame, groups= must name a column. Assign it first.")
    for name in group_columns(inference.groups, header):
        find(header, name)


def _refuse(unfit: Mapping[str, bool]) -> None:
    for what in (what for what, is_given in unfit.items() if is_given):
        raise OptionError(f"{what} does not work on a Dask frame. {_IN_MEMORY}")


def _narrowed(frame: Any, reader: Reader, more: list[str]) -> Any:
    """Keep the columns that are read, so that Parquet's others never are."""
    if reader.weights:
        find(frame._meta, reader.weights)
    kept = [
        name for name in frame.columns if str(name) in {*reader.variables, *more, reader.weights}
    ]
    return frame if len(kept) == len(frame.columns) else frame[kept]


def _arms(sample: Study, evaluate: Evaluator, formula: Formula) -> dict[str, int]:
    if len(sample.treatment.levels) > 2:
        _refuse({"A treatment of several arms": True})
    levels = Levels.of(categories(evaluate(formula.treatment, sample.used).original))
    first = np.unique(levels.codes, return_index=True)[1]
    return dict(zip(levels.labels, sample.treatment.codes[first].tolist(), strict=True))


def _without_rows(sample: Study, seen: Survey, reader: Reader) -> Study:
    """Give the study as the driver holds it: its names and sizes, and none of its rows."""
    treatment, kept = sample.treatment, seen.counts["rows", "kept"]
    sizes = kept.groupby(lambda label: reader.arms.get(label, -1)).sum()
    arms = {label: treatment.arms[arm] for label, arm in reader.arms.items()}
    essential = variables_of([*reader.formula.outcomes, reader.formula.treatment])
    study = sample.only(np.zeros(len(sample.data), dtype=bool))
    return replace(
        study,
        used=study.used[:0],
        treatment=replace(study.treatment, counted=[int(sizes[arm]) for arm in (0, 1)]),
        notes=report_missing(seen.counts, arms, reader.missing, essential),
    )


def _match_sample(
    study: Study, sample: Study, seen: Survey, plan: Plan, monitor: Monitor
) -> tuple[Match, Counts]:
    """Match a study whose sample is all of it, as in memory."""
    found = find_design(sample, plan, monitor)
    match = replace(found, problem=replace(found.problem, study=study), counts=found.counts[:0])
    return match, Counts().with_listed(seen.places, found.counts)


def _match_by_passes(
    study: Study, sample: Study, blocks: FrameBlocks, plan: Plan
) -> tuple[Match, Counts]:
    values = sample.basis.matrix.to_array()
    sums = ArmSums(blocks, values)
    moments = sums.moments(study.treatment.sizes, study.is_weighted)
    tol = tolerances(method_of(study, plan), moments)
    problem = Problem(study, plan, moments, tol, penalties(plan, study))
    if study.basis.is_empty and not problem.method.maximises:
        arms = tuple(pool.arm for pool in problem.method.pools)
        size = sum(study.treatment.sizes[arm] for arm in arms)
        return Match(problem, np.zeros(0, dtype=np.int64), None, size, size, []), Counts(once=arms)
    solver = Solver(blocks, problem, sums, values)
    if problem.penalty.any():
        solver.settle_soft_columns(usual_room(problem))
    counts, size, bound = solver.solve()
    return Match(solver.problem, np.zeros(0, dtype=np.int64), size, size, bound, []), counts


def _weigher(blocks: FrameBlocks, match: Match, counts: Counts) -> Weigher:
    study = match.study
    own = np.isin([0, 1], study.treatment.group_of(match.method.estimand)).astype(np.float64)
    if match.ratio is None:  # Without terms, each arm gets the weight of the estimand's group.
        masses = match.problem.moments.masses
        return Weigher(counts, own @ masses / masses, np.zeros(2))
    weigher = Weigher(counts, own, np.full(2, 1 / match.objective))
    if not (study.is_weighted and own.all()):
        return weigher
    # An arm's matches stand for the rest of the population, so they get its total weight.
    chosen = blocks.total("weighing the matches", partial(_chosen_weight, counts))
    return replace(weigher, factors=match.problem.moments.masses[::-1] / chosen)


def _chosen_weight(counts: Counts, block: Block) -> Floats:
    return sums_by(block.arm, counts(block) * block.weights, 2)


@dataclass(frozen=True)
class MatchedFrame:
    """The frame behind a match, and the rule that gives its rows their counts and weights.

    `given` is the user's frame, and `frame` the same rows in the partitions that were matched.
    The `sample` has some of the rows, for the checks that read the data's own columns.
    """

    given: Any
    frame: Any
    reader: Reader
    weigher: Weigher
    sample: Study
    progress: bool | None

    def column(self, name: str) -> Any:
        """Give the "counts" or the "weights" of the rows used, lazily."""
        weighed = Weighed(self.reader, self.weigher, name)
        if self.frame.known_divisions:
            return weighed.column_by_label(_narrowed(self.frame, self.reader, []))
        return weighed.column_by_place(self.given)

    def matched_data(self, weights: str) -> Any:
        if weights in self.frame.columns:
            raise DataError(f"There is already a column {weights!r}. Choose another with weights=.")
        return Weighed(self.reader, self.weigher, "weights").matched_rows(self.frame, weights)

    def estimate(self, match: Match, outcome: Any, inference: Inference) -> StudyFit:
        header, texts = self.frame._meta, [outcome] if isinstance(outcome, str) else outcome
        if not isinstance(texts, list | tuple) or not all(
            isinstance(t, str | Expression) for t in texts
        ):
            raise OptionError(
                "On a Dask frame, name the outcome as text. Assign it to the frame first."
            )
        outcomes = [
            each
            for text in texts
            for each in (parse_outcomes(text, header) if isinstance(text, str) else [text])
        ]
        refuse_balanced(outcomes, match.study)
        _check_estimate(outcomes, inference, header)
        for each in outcomes:
            check_rowwise(each, caller_names(), may_fit=False)
        reader = replace(self.reader, evaluator=self.reader.evaluator.portable(outcomes))
        groups = group_columns(inference.groups, header)
        frame = _narrowed(self.frame, reader, [*groups, *variables_of(outcomes)])
        with Monitor(progress=self.progress) as monitor:
            rows = WeightedRows.of(match, reader, self.weigher, outcomes, groups)
            return estimated(FramePasses(frame, monitor), rows, match, inference, self.sample)
