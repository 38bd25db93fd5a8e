"""Parse ``outcomes ~ treatment | covariates`` into expressions and terms."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError

from pymfb._errors import FormulaError, OptionError, listing, suggestion
from pymfb._study.syntax import Aliases, bare_names, check_expansion, expand_dot, split

_SHAPE = "Write it as 'y ~ treat | x1 + x2', with one '~' and one '|'."


@dataclass(frozen=True)
class Expression:
    """Python `code` in which each key of `columns` stands for the column that is its value."""

    name: str
    code: str
    columns: dict[str, str]

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> Expression:
        return cls(name or column, "_c0_", {"_c0_": column})

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def variables(self) -> list[str]:
        return list(self.columns.values())


@dataclass(frozen=True)
class Term:
    """The product of some expressions."""

    name: str
    factors: tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `implied` lists the columns that only a ``.`` brought in."""

    outcomes: list[Expression]
    treatment: Expression
    terms: list[Term]
    implied: list[str]


def variables_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.variables))


def factors_of(terms: Iterable[Term]) -> list[Expression]:
    return list({factor.name: factor for term in terms for factor in term.factors}.values())


def parse_formula(text: object, frame: pd.DataFrame, engine: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPE}")
    aliases = _aliases(frame)
    sides = split(aliases.hide(text), "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula {text!r} has {len(sides) - 1} '~' signs. {_SHAPE}")
    parts = split(sides[1], "|")
    if len(parts) == 1:
        raise FormulaError(f"The formula has no '|' between treatment and covariates. {_SHAPE}")
    if len(parts) > 2:
        raise FormulaError(f"The formula has {len(parts)} parts after '~', not two. {_SHAPE}")
    if not all(parts):
        raise FormulaError(f"The formula has nothing on one side of '|'. {_SHAPE}")
    outcomes = _outcomes(sides[0], aliases) if sides[0] else []
    treatment = _single(parts[0], aliases, "treatment")
    taken = variables_of([*outcomes, treatment])
    others = [name for name in aliases.names[: aliases.n_columns] if name not in taken]
    terms = _terms(expand_dot(parts[1], [aliases.alias(n) for n in others]), aliases, engine)
    covariates = variables_of(factors_of(terms))
    check_apart([treatment], covariates, "treatment")
    check_apart(outcomes, covariates + treatment.variables, "outcome")
    written = aliases.used(parts[1]).values()
    return Formula(outcomes, treatment, terms, [n for n in covariates if n not in written])


def parse_outcomes(text: str, frame: pd.DataFrame) -> list[Expression]:
    aliases = _aliases(frame)
    if text in aliases.names:
        return [Expression.of_column(text)]
    return _outcomes(aliases.hide(text), aliases)


def parse_terms(
    texts: str | Sequence[str], frame: pd.DataFrame, engine: str, others: list[str]
) -> list[Term]:
    """Parse terms written as a sum, or a list of column names or sums. ``.`` means `others`."""
    aliases = _aliases(frame)
    pieces = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else list(texts)
    if not all(isinstance(piece, str) for piece in pieces):
        raise OptionError("Name the terms in a string, as 'x1 + I(x1^2)', or a list of strings.")
    codes = [aliases.alias(p) if p in aliases.names else aliases.hide(p) for p in pieces]
    code = " + ".join(code.lstrip("~ ") for code in codes)
    return _terms(expand_dot(code, [aliases.alias(n) for n in others]), aliases, engine)


def check_apart(expressions: Iterable[Expression], others: Sequence[str], role: str) -> None:
    """Refuse an outcome or treatment that the covariates determine. A change score is fine."""
    for expression in expressions:
        if expression.variables and set(expression.variables) <= set(others):
            raise FormulaError(
                f"The {role} {expression.name!r} is also among the covariates or the treatment "
                f"({listing(expression.variables)}), so no effect could be seen. Take it out of "
                f"them; with '.', write '. - {expression.variables[0]}'."
            )


def _aliases(frame: pd.DataFrame) -> Aliases:
    return Aliases([str(name) for name in frame.columns])


def _outcomes(code: str, aliases: Aliases) -> list[Expression]:
    outcomes = [_single(piece, aliases, "outcome") for piece in split(code, "+")]
    if len({outcome.name for outcome in outcomes}) < len(outcomes):
        raise FormulaError("An outcome is named twice. Name each once.")
    return outcomes


def _single(code: str, aliases: Aliases, role: str) -> Expression:
    _check_names(code, aliases)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        tree = None
    if not isinstance(tree, ast.Name | ast.Call):
        raise FormulaError(
            f"The {role} must be one column or one call, not {aliases.reveal(code)!r}. Put "
            "arithmetic inside I(), and a name with spaces inside backticks."
        )
    return _expression(ast.unparse(tree), aliases)


def _expression(code: str, aliases: Aliases) -> Expression:
    return Expression(aliases.reveal(code), code, aliases.used(code))


def _check_names(code: str, aliases: Aliases) -> None:
    """Refuse a backticked or free-standing name that is not a column, even one to be removed."""
    columns = aliases.names[: aliases.n_columns]
    unknown = [name for name in aliases.used(code).values() if name not in columns]
    unknown += [name for name in bare_names(code) if not aliases.used(name)]
    if unknown:
        raise FormulaError(
            f"The data has no column {unknown[0]!r}. {suggestion(unknown[0], columns)}"
        )


def _terms(code: str, aliases: Aliases, engine: str) -> list[Term]:
    _check_names(code, aliases)
    check_expansion(code, aliases)
    try:
        products = _patsy_products(code) if engine == "patsy" else _formulaic_products(code)
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = aliases.reveal(str(error).splitlines()[0])
        raise FormulaError(
            f"The covariates {aliases.reveal(code)!r} cannot be read: {reason} Join terms with "
            "'+', put arithmetic inside I(), and put a name with spaces inside backticks."
        ) from error
    terms = []
    for product in products:
        factors = tuple(_expression(factor, aliases) for factor in product if factor != "1")
        if factors:
            terms.append(Term(":".join(factor.name for factor in factors), factors))
    if not terms:
        raise FormulaError(f"There are no covariates to balance. {_SHAPE}")
    return terms


def _formulaic_products(code: str) -> list[list[str]]:
    parsed = formulaic.Formula(code)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("'~' and '|' cannot stand among them.")
    return [[factor.expr for factor in term.factors] for term in parsed]


def _patsy_products(code: str) -> list[list[str]]:
    import patsy

    try:
        terms = patsy.ModelDesc.from_formula(code).rhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(f"{error.message}.") from error
    return [[factor.code for factor in term.factors] for term in terms]
