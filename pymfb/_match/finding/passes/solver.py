"""From a problem to whole counts, for a study that is too large to copy or to fetch."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymfb._base.errors import InfeasibleError, SolverError
from pymfb._base.matrix import Floats, sums_by
from pymfb._match.finding.infeasible import absent_from, never_vary
from pymfb._match.finding.passes.blocks import (
    Block,
    Keys,
    Passes,
    content_keys,
)
from pymfb._match.finding.passes.cores import PoolRows, Question
from pymfb._match.finding.passes.counts import Counts, PricedCounts, adjustable_rows
from pymfb._match.finding.passes.entropy import entropy_prices
from pymfb._match.finding.passes.fractions import Refinement, refine
from pymfb._match.finding.room import entropy_aims
from pymfb._match.problem.match import Problem
from pymfb._match.problem.scales import Moments

_ROUGH_STEP = 3e-3  # of a mean count. It saves passes where whole counts will make up the error.
_NO_CAP = 1e6  # in mean counts. It stands for no cap, since the interior-point method needs one.
_SIZE_ALLOWANCE = 1e-6  # so that a solve's error does not round a whole size down
# How far below M to look for whole counts. The strides grow, since each try costs a search.
_SMALLER_SIZES = (0, 1, 2, 4, 16, 64)


class ArmSums:
    """Each arm's sums of products of a 1 and the basis less its `origin`, by one pass."""

    def __init__(self, passes: Passes, sample: Floats) -> None:
        origin = np.quantile(sample, 0.5, axis=0, method="lower")
        found = passes.total("measuring the basis", partial(_arm_sums, origin))
        self.origin = origin
        self.grams, self.squares = found
        self.masses = self.grams[:, 0, 0]

    def moments(self, sizes: list[int], is_weighted: bool) -> Moments:
        grams = np.concatenate([self.grams.sum(axis=0, keepdims=True), self.grams])
        masses = grams[:, 0, 0, None]
        squares = np.append(self.squares.sum(), self.squares)[:, None]
        gaps = grams[:, 0, 1:] / masses
        second = np.einsum("akk->ak", grams)[:, 1:] / masses
        spread = np.where(second - gaps**2 > 1e-13 * second, second - gaps**2, 0)
        sd = np.sqrt(spread / (1 - squares / masses**2))
        means = self.origin + gaps
        return Moments(means[0], sd[0], means[1:], sd[1:], self.masses, treated=0)


def _arm_sums(origin: Floats, block: Block) -> tuple[Floats, Floats]:
    arms = [block.design(origin, own) * np.sqrt(block.weights[own, None]) for own in block.members]
    return np.array([own.T @ own for own in arms]), sums_by(block.arm, block.weights**2, 2)


class Solver:
    """The paper's method. A pool supplies its `needs` for each unit of M, which is also its cap.

    A `sample` of the basis shows which rows have many copies.
    """

    def __init__(self, passes: Passes, problem: Problem, sums: ArmSums, sample: Floats) -> None:
        self.passes, self.problem = passes, problem
        keys, copies = np.unique(content_keys(sample), return_counts=True)
        heavy = keys[copies > 1]
        self.columns = (problem.moments.sd > 0) & np.isfinite(problem.tol)
        self.needs = [pool.per_size for pool in problem.method.pools]
        self.pools = [self._pool(pool, sums, heavy) for pool in problem.method.pools]

    def _pool(self, pool: Any, sums: ArmSums, heavy: Keys) -> PoolRows:
        problem, columns, arm = self.problem, self.columns, pool.arm
        goal, sd = np.asarray(problem.goal(pool))[columns], problem.moments.sd[columns]
        change = np.eye(1 + len(columns))[:, np.append(True, columns)]
        change[0, 1:] = sums.origin[columns] - goal
        change /= np.append(1, sd)
        gram = change.T @ sums.grams[arm] @ change / sums.masses[arm]
        values, axes = np.linalg.eigh(gram)
        whiten = axes / np.sqrt(values.clip(0) + 1e-9)
        n = problem.study.treatment.sizes[arm]
        return PoolRows(arm, n, sums.masses[arm], columns, goal, sd, gram, whiten, heavy)

    @property
    def width(self) -> Floats:
        return self._width_of(self.problem.tol)

    def _width_of(self, tol: Floats) -> Floats:
        problem, columns = self.problem, self.columns
        return np.append(0, (tol * problem.scale)[columns] / problem.moments.sd[columns])

    def solve(self) -> tuple[Counts, int, int]:
        """Give the counts, M and its bound."""
        plan, size = self.problem.plan, self.problem.method.fixed_size
        if plan.ratio == "entropy" and (found := self._of_entropy()):
            return found
        if plan.ratio not in ("max", "entropy"):
            answers = self._least_variance(size, [None] * len(self.pools))
            if all(answer.point for answer in answers):
                fullest = max(each.core.top / each.units for each in answers)
                size = size or max(1, int((1 + _SIZE_ALLOWANCE) / fullest))
                return self._whole(answers, size, size)
        largest = [Refinement.afresh(pool, Question(self.width, True)) for pool in self.pools]
        refine(self.passes, "bounding the size", largest, shared=True)
        bound = int(min(map(self._bound, largest)))
        self.passes.monitor.bound = bound
        if bound < (size or 1):
            raise self._refusal(int(np.argmin([*map(self._bound, largest)])), bound)
        if plan.ratio == "entropy" or not all(answer.point for answer in largest):
            raise _not_found()
        sizes = [int(answer.units + _SIZE_ALLOWANCE) for answer in largest]
        size = size or max(1, min(*sizes, bound) if plan.ratio == "max" else 1)
        # A pool that limits M has no freedom left, so its largest solution is its tie-break too.
        loose = [each if own > size + 1 else None for each, own in zip(largest, sizes, strict=True)]
        again = self._least_variance(size, loose, skip=True)
        answers = [
            new if old else last for new, old, last in zip(again, loose, largest, strict=True)
        ]
        if not all(answer.point for answer in answers):
            raise _not_found()
        return self._whole(answers, size, bound if plan.ratio == "max" else size)

    def _of_entropy(self) -> tuple[Counts, int, int] | None:
        for aim in entropy_aims(self.problem):
            if found := entropy_prices(self.passes, self.pools, self._width_of(aim)):
                break
        else:
            return None
        size = max(1, int((1 + _SIZE_ALLOWANCE) * min(units / top for _, units, top in found)))
        question, seed = Question(self.width, False, is_entropy=True), self.problem.plan.seed
        unlisted = np.zeros(0, dtype=np.uint64), np.zeros(0)
        priced = [
            PricedCounts(pool, question, prices, *unlisted, size * need / units, need, seed)
            for pool, need, (prices, units, _) in zip(self.pools, self.needs, found, strict=True)
        ]
        return self._rounded([(own, None) for own in priced], size, size)

    def _bound(self, answer: Refinement) -> float:
        """Turn a bound on the weight chosen into one on M, at the mean weight that is chosen."""
        if not self.problem.study.is_weighted or not answer.point or answer.point.t < 1e-9:
            return answer.bound * answer.core.pool.n + _SIZE_ALLOWANCE
        return answer.bound * answer.units / answer.point.t + _SIZE_ALLOWANCE

    def _least_variance(
        self, size: int | None, largest: list[Refinement | None], skip: bool = False
    ) -> list[Refinement]:
        """Find each pool's counts of least variance at this M, or if None without any cap."""
        answers = []
        for pool, last in zip(self.pools, largest, strict=True):
            question = Question(self.width, False, min(pool.n / size, _NO_CAP) if size else _NO_CAP)
            if last:
                answers.append(Refinement.after(last, question, self.passes.monitor))
            else:
                answers.append(Refinement(None) if skip else Refinement.afresh(pool, question))
            if size and self.problem.study.is_weighted:
                answers[-1].cap_at = partial(_cap, size)
            elif size:  # Nothing but the rounding then depends on the last digits of the prices.
                answers[-1].settled_step = _ROUGH_STEP
        refine(self.passes, "spreading the weight", answers)
        return answers

    def settle_soft_columns(self, room: Floats) -> None:
        """Give each soft column of `problem` the tolerance that it attains, and this `room`."""
        problem = self.problem
        penalty = np.append(0, self.problem.penalty[self.columns])
        width = np.where(penalty > 0, 0, self.width)
        answers = []
        for pool in self.pools:
            question = Question(width, False, _NO_CAP, ridge=penalty / pool.n)
            answers.append(Refinement.afresh(pool, question))
        refine(self.passes, "weighing balance against variance", answers)
        attained = np.zeros(len(problem.tol))
        for pool, answer in zip(self.pools, answers, strict=True):
            if not answer.point:
                raise _not_found()
            misses = np.abs(penalty / pool.n * answer.point.prices)[1:] * pool.sd
            attained[self.columns] = np.maximum(attained[self.columns], misses)
        tol = attained / problem.scale + room
        self.problem = replace(problem, tol=np.where(problem.penalty > 0, tol, problem.tol))

    def _whole(self, answers: list[Refinement], size: int, bound: int) -> tuple[Counts, int, int]:
        priced = []
        for answer, need in zip(answers, self.needs, strict=True):
            scale = need if answer.core.question.is_largest else size * need / answer.units
            priced.append(PricedCounts.of(answer, scale, need, self.problem.plan.seed))
        return self._rounded(list(zip(priced, answers, strict=True)), size, bound)

    def _rounded(
        self, pools: list[tuple[PricedCounts, Refinement | None]], size: int, bound: int
    ) -> tuple[Counts, int, int]:
        priced, rows = [own for own, _ in pools], adjustable_rows(self.passes, pools)
        reductions = (0,) if self.problem.method.fixed_size else _SMALLER_SIZES
        for less in reductions:
            found = [
                own.at((size - less) * need, self.width, self.passes.monitor)
                for own, need in zip(rows, self.needs, strict=True)
            ]
            if all(each is not None for each in found):
                places, counts = np.vstack([own.places for own in rows]), np.hstack(found)  # type: ignore[arg-type]
                if self.problem.plan.ratio != "max":  # M was not maximised, so is its own bound.
                    bound -= less
                return Counts(priced).with_listed(places, counts), size - less, bound
        raise _not_found()

    def _refusal(self, k: int, bound: int) -> InfeasibleError:
        study, pool = self.problem.study, self.problem.method.pools[k]
        remedy = f"Use ratio='max', which can be at most {bound:,}."
        if not bound:
            remedy = (
                "The arms do not overlap enough. To see where, and for the ATO, fit a sample in "
                "memory: data.sample(frac=0.01).compute(). Or use tol='soft'."
            )
            if (absent := absent_from(self.problem, pool)).any():
                remedy = (
                    f"{never_vary(study.basis.names, absent)} "
                    "among them, as when a level is found in one arm only. Merge that level, drop "
                    "its rows, or leave the term out."
                )
        arm = study.treatment.arms[pool.arm]
        return InfeasibleError(
            f"No match balances the {arm} units to the other arm within the tolerance. {remedy}",
            float("nan"),
            dict.fromkeys(study.basis.terms),
            pool=arm,
        )


def _cap(size: int, units: float) -> float:
    return min(units / size, _NO_CAP)


def _not_found() -> SolverError:
    return SolverError(
        "No match was found, although none is ruled out. Try ratio='efficient', or a larger tol."
    )
