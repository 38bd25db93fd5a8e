"""A study's covariates as the user knows them, and not as the basis codes them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymfb._base.errors import DataError, OptionError
from pymfb._base.matrix import Floats
from pymfb._formula import dates
from pymfb._formula.columns import Levels, categories, clean, find, is_missing, native, with_name
from pymfb._formula.evaluate import Evaluator
from pymfb._formula.parse import Term, looks_along_rows
from pymfb._formula.syntax import spelling
from pymfb._study import missing
from pymfb._study.basis import MISSING_LEVEL, Basis, build_basis, with_missing_level
from pymfb._study.study import Study

_MOST_LEVELS = 50
# A first argument. It never backtracks, so that no term in a saved file can make it slow.
_NAME = r"\(\s*+`?((?:\s*+[^(),`\s])++(?:\s++(?=`))?)`?\s*+"
_AS_FACTOR = re.compile(rf"\b(?:C|factor|relevel){_NAME}[,)]")
_ARGUMENT = re.compile(r"[(,] ?(\w++)(?=[,)])")
_POWER = re.compile(r"I\((\w+) *(?:\^|\*\*) *([2-9])\)")
_POLYNOMIAL = re.compile(rf"poly{_NAME},[^()]*\)")


@dataclass(frozen=True)
class Variable:
    """Numbers, which are NaN where they are missing, or a factor.

    `name` is a column of the data, or else is spelt as a basis column. `power` raises it.
    """

    name: str
    values: Floats | Levels
    in_formula: bool = True
    power: int = 1

    @classmethod
    def stacked(cls, versions: Sequence[Variable]) -> Variable:
        """Put several data sets' values of one variable end to end."""
        parts = [version.values for version in versions]
        if not any(isinstance(part, Levels) for part in parts):
            return replace(versions[0], values=np.hstack(parts))  # type: ignore[arg-type]
        factors = [part if isinstance(part, Levels) else Levels.of(part) for part in parts]
        labels = list(dict.fromkeys(label for factor in factors for label in factor.labels))
        codes = [pd.Index(labels).get_indexer(factor.labels)[factor.codes] for factor in factors]
        return replace(versions[0], values=Levels(np.concatenate(codes), labels))

    @property
    def is_binary(self) -> bool:
        values = self.values
        if isinstance(values, Levels) or not np.isin(values[:50], (0, 1)).any():
            return False
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def transformed_only(study: Study) -> set[str]:
    """Name the formula's variables that are no term themselves, as x is not in ``log(x)``."""
    terms = set(study.basis.terms)
    plain = {found[1] if (found := _POLYNOMIAL.fullmatch(t)) else t.strip("`") for t in terms}
    return set(study.variables) - plain - {*study.fine, *study.exact}


def own_variables(study: Study) -> Iterator[Variable]:
    """Give the formula's variables. One that a table cannot show gives way to its terms."""
    basis, unshown = study.basis, []
    for name in study.variables:
        if variable := column_variable(study, name):
            if name != study.by or any(name in term for term in basis.terms):
                yield variable
        else:
            unshown.append(name)
    if not study.variables and not basis.is_empty:
        unshown = [""]
    # Where a term looks along the rows, as a lag does, its variables' own values do not show it.
    if hidden := {term for term in set(basis.terms) if _stands_in(term, unshown, study)}:
        yield from _of_basis(basis.only(basis.shown & [term in hidden for term in basis.terms]))


def _stands_in(term: str, unshown: list[str], study: Study) -> bool:
    if any(name in term for name in unshown):
        return True
    if "(" not in term or term in study.variables:
        return False
    others = set(map(str, study.data.columns)) - set(study.variables)
    return looks_along_rows(term) or not others.isdisjoint(_ARGUMENT.findall(term))


def other_terms(study: Study) -> Iterator[Variable]:
    """Give the formula's powers, interactions and other expressions."""
    basis = study.basis.only(study.basis.shown)
    for variable, term in zip(_of_basis(basis), basis.terms, strict=True):
        name = _plain_column(term, study)
        if name is None and (found := _POLYNOMIAL.fullmatch(term)):
            # Orthogonal polynomials span the plain powers, whose means a reader can interpret.
            base = column_variable(study, found[1]) if found[1] in study.variables else None
            power = basis.names.index(variable.name) - basis.terms.index(term) + 1
            if base and not isinstance(base.values, Levels):
                if power > 1:
                    yield Variable(base.name, base.values**power, power=power)
                continue
        if found := _POWER.fullmatch(term):
            yield Variable(found[1], variable.values, power=int(found[2]))
        elif name is None and not term.endswith(f"[{MISSING_LEVEL}]"):
            yield variable


def extra_variables(study: Study, text: str | Sequence[str]) -> Iterator[Variable]:
    """Evaluate further terms, each on the rows in which it is known."""
    return _of_terms(study, study.extra_terms(text))


def _of_terms(study: Study, terms: Sequence[Term]) -> Iterator[Variable]:
    evaluate, written = Evaluator(study.engine, study.data), set(map(spelling, study.basis.terms))
    for term in terms:
        name = term.factors[0].variables[0] if term.factors[0].is_column else None
        as_factor = len(term.factors) == 1 and name is None
        if as_factor:
            name = _plain_column(term.name, study)
        if (
            len(term.factors) == 1
            and name
            and (variable := column_variable(study, name, as_factor))
        ):
            yield variable
            continue
        gaps = missing.find_gaps(term.factors, evaluate)
        known = ~missing.any_gap(gaps.values(), len(study.data))
        for variable in _of_basis(build_basis([term], evaluate, known)):
            values = np.full(len(known), np.nan)
            values[known] = variable.values
            if found := _POWER.fullmatch(term.name):
                base, power = found[1], int(found[2])
                in_poly = any(v.power == power and v.name == base for v in other_terms(study))
                yield Variable(base, values, in_poly or spelling(term.name) in written, power)
            else:
                yield Variable(variable.name, values, spelling(term.name) in written)


def one_variable(study: Study, text: str) -> Variable:
    """Evaluate one term as a number, or as a factor if each unit is in one of its columns."""
    terms = study.extra_terms(text)
    first, *others = variables = list(_of_terms(study, terms[:1]))
    if not others:
        return first
    if not any(isinstance(variable.values, Levels) for variable in variables):
        members = np.column_stack([variable.values for variable in variables])  # type: ignore[misc]
        if np.isin(members, (0, 1)).all() and (members.sum(axis=1) == 1).all():
            term = terms[0].name
            labels = [
                variable.name.removeprefix(f"{term}[").removesuffix("]") for variable in variables
            ]
            return Variable(term, Levels(members.argmax(axis=1), labels))
    raise OptionError(f"{text} has several columns. Plot one variable at a time.")


def _plain_column(term: str, study: Study) -> str | None:
    """Name the column, if a term is nothing but that or its factor."""
    found = _AS_FACTOR.fullmatch(term)
    name = found[1] if found else term.strip("`")
    return name if name in map(str, study.data.columns) else None


def _of_basis(basis: Basis) -> Iterator[Variable]:
    return (Variable(name, basis.matrix.column(k)) for k, name in enumerate(basis.names))


def column_variable(study: Study, name: str, as_factor: bool = False) -> Variable | None:
    terms = set(study.basis.terms)
    in_formula = name in study.variables
    as_factor |= name in (*study.fine, *study.exact) and name not in terms
    as_factor |= any(name in _AS_FACTOR.findall(term) for term in terms if "(" in term)
    try:
        series = with_name(find(study.data, name), name)
        column = categories(series) if as_factor else clean(series, name)
    except DataError:
        return None
    if dates.kind_of(native(series)) and not as_factor:
        return None
    if isinstance(column, pd.Categorical):
        levels = with_missing_level(column, is_missing(column))
        # Text of many values may be in the formula only to be cut or searched.
        is_raw = in_formula and not as_factor and name not in terms
        if is_raw and len(levels.labels) > _MOST_LEVELS:
            return None
        return Variable(name, levels, in_formula)
    if (infinite := np.isinf(column)).any():
        column = np.where(infinite, np.nan, column)
    return Variable(name, column, in_formula)
