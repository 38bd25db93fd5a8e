"""The record of a study: its rows, arms, weights and basis."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymfb._base.cautions import Caution
from pymfb._base.errors import DataError
from pymfb._base.matrix import Floats, Ints, Mask
from pymfb._base.numerals import Numerals, short_numerals, shortened
from pymfb._base.words import Words
from pymfb._formula.columns import Levels
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Expression, Term, factors_of, parse_terms
from pymfb._learning.overlap import Propensity
from pymfb._study import missing
from pymfb._study.basis import Basis, build_basis
from pymfb._study.learned import Learning
from pymfb._study.panel import Panel, find_panel
from pymfb._study.target import Target
from pymfb._study.treatment import Treatment

_LEAST_CHANCE = 1e-4
# One over the variance of the log odds that all the columns of a role are expected to explain.
_SHRINKAGE = {"term": 0, "score": 0, "covariate": 0.25, "bend": 1, "product": 2}


@dataclass(frozen=True)
class Study:
    """The rows used, and all that matching needs to know of them.

    `used` marks them among the rows given. `deviations` say by how much the counts of those `fine`
    columns that are only near-fine may differ. `strata` crosses the `exact` columns. `notes` and
    `cautions` say what was done to the data. `unit_weights` say how much each unit counts in every
    mean. No outcome has been read, unless there is a `learning`.
    """

    data: pd.DataFrame
    used: Mask
    treatment: Treatment
    basis: Basis
    fine: dict[str, Levels]
    deviations: dict[str, int]
    exact: list[str]
    strata: Levels | None
    target: Target | None
    variables: list[str]
    engine: str
    missing: str
    notes: list[Words]
    unit_weights: Floats
    weights_name: str | None
    by: str | None
    subgroups: Levels | None
    learning: Learning | None = None
    cautions: list[Caution] = field(default_factory=list)

    @cached_property
    def is_weighted(self) -> bool:
        if self.treatment.counted:
            return self.weights_name is not None
        return bool(np.ptp(self.unit_weights) > 0)

    @cached_property
    def propensity(self) -> Propensity:
        """A logit of the arm on the basis, in which only the written terms are not shrunk.

        Of any learned scores it takes the propensities alone, as log odds.
        """
        basis, n_arms = self.basis, len(self.treatment.arms)
        kept = ~basis.has_role("score")
        if self.learning:
            scores, chances = basis.scores, basis.scores[:, : n_arms - 1]
            logs = np.log(np.clip(np.c_[chances, 1 - chances.sum(axis=1)], _LEAST_CHANCE, None))
            scores[:, : n_arms - 1] = logs[:, :-1] - logs[:, -1:]
            basis = basis.with_scores(scores)
            kept[np.flatnonzero(~kept)[: n_arms - 1]] = True
        basis = basis.only(kept)
        sizes = Counter(basis.roles)
        ridge = np.array([_SHRINKAGE[role] * sizes[role] for role in basis.roles])
        return Propensity.fit(basis.matrix, self.treatment.codes, self.unit_weights, ridge)

    @cached_property
    def numerals(self) -> Numerals:
        """Short forms of the long numerals in the levels of the arms, the terms and the groups."""
        by_term = defaultdict(list)
        for name, term in zip(self.basis.names, self.basis.terms, strict=True):
            by_term[term].append(name.removeprefix(term))
        groups = (self.subgroups, self.strata, *self.fine.values())
        levels = [factor.labels for factor in groups if factor]
        return short_numerals(self.treatment.levels, *by_term.values(), *levels)

    def shown(self, name: str) -> str:
        """Write a level, or a name that holds one, for a reader."""
        return shortened(name, self.numerals)

    def only(self, rows: Mask) -> Study:
        """Give the study of some rows, on the basis as it was fitted to all."""
        used = self.used.copy()
        used[self.used] = rows
        return replace(
            self,
            data=self.data[rows],
            used=used,
            treatment=replace(self.treatment, codes=self.treatment.codes[rows]),
            basis=replace(self.basis, matrix=self.basis.matrix.take(np.flatnonzero(rows))),
            fine={name: factor.only(rows) for name, factor in self.fine.items()},
            strata=self.strata.only(rows) if self.strata else None,
            notes=[],
            cautions=[],
            unit_weights=self.unit_weights[rows],
            by=None,
            subgroups=None,
        )

    @property
    def plain_columns(self) -> list[str]:
        """The variables that are balanced or matched on as they are, and not through a function."""
        terms = set(self.basis.terms)
        held = [*self.fine, *self.exact, self.by]
        return [
            name
            for name in self.variables
            if name in terms or name in held or not any(name in term for term in terms)
        ]

    @cached_property
    def panel(self) -> Panel | None:
        return find_panel(self.data, self.variables, self.treatment)

    @property
    def groupings(self) -> dict[str, Levels]:
        """The factors whose levels must be equally frequent in the matched arms."""
        fine = {name: factor for name, factor in self.fine.items() if name not in self.deviations}
        return fine | ({" and ".join(self.exact): self.strata} if self.strata else {})

    @property
    def stratum_codes(self) -> Ints:
        return self.strata.codes if self.strata else np.zeros(len(self.data), dtype=np.int64)

    def by_arm(self, weights: Floats, arms: Sequence[int] | None = None) -> Floats:
        """Split weights into one row for each arm, or each of `arms`, that sums to one."""
        chosen = self.treatment.all_arms if arms is None else arms
        rows = weights * (self.treatment.codes == np.array(chosen)[:, None])
        rows /= rows.sum(axis=1, keepdims=True)
        return rows

    def lottery(self, units: Ints, seed: int) -> NDArray[np.uint64]:
        """Draw a number for each unit from its label and the seed, not from its row."""
        index = self.data.index
        draw = pd.util.hash_pandas_object(index[units], index=False).to_numpy()
        if not index.is_unique:
            draw = draw ^ pd.util.hash_array(units + len(index))
        return pd.util.hash_array(draw + np.uint64(seed % 2**64))

    def extra_terms(self, text: str | Sequence[str]) -> list[Term]:
        others = [str(name) for name in self.data.columns if name != self.treatment.name]
        return parse_terms(text, self.data, self.engine, others)

    def extra_basis(self, text: str | Sequence[str]) -> Basis:
        """Evaluate further terms on the rows used. The text is run, so it must be the user's."""
        return self.basis_of(self.extra_terms(text))

    def column_basis(self, name: str) -> Basis:
        """Code one column of the data. Its name is only looked up, whatever it spells."""
        return self.basis_of([Term(name, (Expression.of_column(name),))])

    def basis_of(self, terms: list[Term]) -> Basis:
        evaluate = Evaluator(self.engine, self.data)
        gaps = missing.find_gaps(factors_of(terms), evaluate)
        if gaps and self.missing != "indicator":
            name, gap = next(iter(gaps.items()))
            raise DataError(
                f"Column {name!r} is missing in {gap.sum():,} of the rows used. Fill it in, or "
                "match with missing='indicator'."
            )
        return build_basis(terms, evaluate, np.ones(len(self.data), dtype=bool))
