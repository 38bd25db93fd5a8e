"""Parse ``outcomes ~ treatment | covariates`` into expressions and terms."""

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError

from pymfb._base.errors import FormulaError, OptionError, listing, suggestion
from pymfb._formula.advice import (
    SHAPE,
    refuse_fixest,
    refuse_r,
    refuse_stata,
    warn_of_lost_terms,
    without_bar,
)
from pymfb._formula.names import caller_names
from pymfb._formula.syntax import (
    Aliases,
    bare_names,
    chains,
    check_expansion,
    expand_dot,
    has_dot,
    is_one_call,
    quote,
    split,
    without_strings,
    wrap_memberships,
)

_BUNDLE = re.compile(r"(?<![\w.])(learned|flexible)\s*\(")
_SHIFT = re.compile(r"\.(shift|diff|pct_change|rolling|expanding|ewm)\(")
_GROUP_KEYS = re.compile(r"\.groupby\((?:[^()]|\([^()]*+\))*+\)")


@dataclass(frozen=True)
class Expression:
    """Python `code` in which each key of `columns` stands for the column that is its value.

    A censored outcome is never evaluated itself. Its `parts` are the time and the event.
    """

    name: str
    code: str
    columns: dict[str, str]
    parts: tuple[Expression, ...] = ()

    @classmethod
    def of_column(cls, column: str, name: str | None = None) -> Expression:
        return cls(name or column, "_c0_", {"_c0_": column})

    @property
    def is_column(self) -> bool:
        return self.code in self.columns

    @property
    def variables(self) -> list[str]:
        return list(self.columns.values())

    @property
    def covariates(self) -> list[str]:
        """The variables that describe the row itself: no lagged one, and no key of a group."""
        if _SHIFT.search(self.code):
            return []
        rest = _GROUP_KEYS.sub("", self.code)
        return [name for alias, name in self.columns.items() if alias in rest]


@dataclass(frozen=True)
class Term:
    """The product of some expressions."""

    name: str
    factors: tuple[Expression, ...]


@dataclass(frozen=True)
class Bundle:
    """A call of ``learned`` or ``flexible``, which is its `kind`, and the terms inside it."""

    kind: str
    name: str
    terms: list[Term]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `implied` lists the columns that only a ``.`` brought in."""

    outcomes: list[Expression]
    treatment: Expression
    terms: list[Term]
    implied: list[str]
    bundles: list[Bundle]

    @property
    def all_terms(self) -> list[Term]:
        """The terms written out, and then the others that are inside bundles."""
        inside = [term for bundle in self.bundles for term in bundle.terms]
        return list({term.name: term for term in [*self.terms, *inside]}.values())

    @property
    def learned(self) -> Bundle | None:
        return next((bundle for bundle in self.bundles if bundle.kind == "learned"), None)


def variables_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.variables))


def covariates_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.covariates))


def looks_along_rows(term: str) -> bool:
    """Say from its name if a term's value in one row is taken from others."""
    return bool(_SHIFT.search(term) or _GROUP_KEYS.search(term))


def factors_of(terms: Iterable[Term]) -> list[Expression]:
    return list({factor.name: factor for term in terms for factor in term.factors}.values())


def parse_formula(
    text: object, frame: pd.DataFrame, engine: str, reserved: list[str], groups: list[str]
) -> Formula:
    """Parse the text. ``.`` leaves out the columns `reserved`, and inside a bundle `groups` too."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {SHAPE}")
    aliases = _aliases(frame)
    sides = split(aliases.hide(text), "~")
    if len(sides) != 2:
        raise FormulaError(f"The formula {text!r} has {len(sides) - 1} '~' signs. {SHAPE}")
    parts = split(sides[1], "|")
    if len(parts) == 1:
        raise without_bar(*map(aliases.reveal, sides))
    refuse_fixest(sides[0], parts, aliases)
    if not all(parts):
        raise FormulaError(f"The formula has nothing on one side of '|'. {SHAPE}")
    outcomes = _outcomes(sides[0], aliases) if sides[0] else []
    treatment = _single(parts[0], aliases, "treatment")
    taken = variables_of([*outcomes, treatment]) + reserved
    others = [name for name in map(str, frame.columns) if name not in taken]
    inside = [name for name in others if name not in groups]
    bundles, rest = _bundles(parts[1], aliases, engine, inside)
    terms = []
    if (rest or not bundles) and rest.strip() != "1":
        terms = _terms(rest, aliases, engine, others)
    covariates = covariates_of(factors_of([*terms, *(t for b in bundles for t in b.terms)]))
    check_apart([treatment], covariates, "treatment")
    check_apart(outcomes, treatment.covariates, "outcome")
    written = aliases.used(parts[1]).values()
    return Formula(outcomes, treatment, terms, [n for n in covariates if n not in written], bundles)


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
    return _terms(code, aliases, engine, others)


def check_apart(expressions: Iterable[Expression], others: Sequence[str], role: str) -> None:
    """Refuse an outcome or treatment that is computed from these other columns of its own row."""
    for expression in expressions:
        if expression.covariates and set(expression.variables) <= set(others):
            raise FormulaError(
                f"The {role} {expression.name!r} is also among the covariates or the treatment "
                f"({listing(expression.variables)}), so no effect could be seen. Take it out of "
                f"them; with '.', write '. - {quote(expression.variables[0])}'."
            )


def check_any_unbalanced(outcomes: list[Expression], balanced: Sequence[str]) -> None:
    """Refuse outcomes that are all the very columns `balanced`. Others are judged by value."""
    is_plain = all(each.is_column or each.parts for each in outcomes)
    if is_plain and set(variables_of(outcomes)) <= set(balanced):
        check_apart(outcomes, balanced, "outcome")


def _aliases(frame: pd.DataFrame) -> Aliases:
    """Let a formula name the columns, and the levels of the index."""
    columns = [str(name) for name in frame.columns]
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in columns]
    return Aliases(columns + levels)


def _bundles(
    code: str, aliases: Aliases, engine: str, others: list[str]
) -> tuple[list[Bundle], str]:
    """Take the calls of ``learned`` and ``flexible`` out of a sum. Also give the rest of it."""
    bundles, rest = [], []
    for piece in split(code, "+"):
        call = _BUNDLE.match(piece)
        if not call or not _is_bundle(piece) or not is_one_call(piece):
            rest.append(piece)
            continue
        arguments = split(piece[call.end() : -1], ",")
        if not all(arguments) or any(len(split(each, "=")) > 1 for each in arguments):
            raise FormulaError(
                f"{call[1]}() takes covariates and nothing else, as in {call[1]}(age, sex) or "
                f"{call[1]}(.)."
            )
        name = aliases.reveal(f"{call[1]}({', '.join(arguments)})")
        terms = _terms(" + ".join(arguments), aliases, engine, others, call[1] == "learned")
        bundles.append(Bundle(call[1], name, terms))
    if sum(bundle.kind == "learned" for bundle in bundles) > 1:
        raise FormulaError("A formula has one learned(). Put all its covariates in that one.")
    return bundles, " + ".join(rest) if bundles else code


def _is_bundle(code: str) -> bool:
    """Say if code calls ``learned`` or ``flexible``, and not the user's function of that name."""
    calls = list(_BUNDLE.finditer(without_strings(code)))
    return any(has_dot(code) or not callable(caller_names().get(call[1])) for call in calls)


def _outcomes(code: str, aliases: Aliases) -> list[Expression]:
    is_cbind = re.match(r"cbind\s*\(", code) and is_one_call(code)
    pieces = split(code[code.index("(") + 1 : -1], ",") if is_cbind else split(code, "+")
    outcomes = [_single(piece, aliases, "outcome") for piece in pieces]
    if len({outcome.name for outcome in outcomes}) < len(outcomes):
        raise FormulaError("An outcome is named twice. Name each once.")
    return outcomes


def _single(code: str, aliases: Aliases, role: str) -> Expression:
    refuse_stata(code, aliases)
    refuse_r(code)
    code = wrap_memberships(code)
    _check_names(code, aliases)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        tree = None
    if not isinstance(tree, ast.Name | ast.Call | ast.Attribute):
        is_interaction = role == "treatment" and bool({"*", ":"} & set(code))
        raise FormulaError(
            f"The {role} must be one column or one call, not {aliases.reveal(code)!r}. Put "
            "arithmetic inside I(), and a name with spaces inside backticks."
            + " To see how the effect varies, use by= or res.effect_along()."
            * is_interaction
        )
    if role == "outcome" and isinstance(tree, ast.Call) and ast.unparse(tree.func) == "Surv":
        return _censored(tree, aliases)
    return _expression(ast.unparse(tree), aliases)


def _censored(call: ast.Call, aliases: Aliases) -> Expression:
    whole, named = _expression(ast.unparse(call), aliases), {k.arg: k.value for k in call.keywords}
    parts = [*call.args, *(named.pop(name) for name in ["time", "event"] if name in named)]
    if len(parts) != 2 or named:
        raise FormulaError(
            f"{whole.name} cannot be read. Write Surv(time, event), with the time from the start "
            "of follow-up and whether it ended in the event. Late entry and intervals are not "
            "supported, and an outcome that is never censored needs no Surv()."
        )
    return replace(whole, parts=tuple(_expression(ast.unparse(part), aliases) for part in parts))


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


def _terms(
    written: str, aliases: Aliases, engine: str, others: list[str], as_written: bool = False
) -> list[Term]:
    """Expand a sum of terms, in which ``.`` means the columns `others`.

    Under formulaic the interactions come last, unless the order must be `as_written`.
    """
    refuse_stata(written, aliases)
    refuse_r(written)
    written = wrap_memberships(written)
    code = expand_dot(written, [aliases.alias(name) for name in others])
    if _is_bundle(written):
        raise FormulaError(
            "learned() and flexible() stand on their own in the formula of a match, joined to "
            "other terms by '+'. They find interactions themselves, and a column is left out "
            "inside the brackets, as in learned(. - id)."
        )
    _check_names(code, aliases)
    check_expansion(code, aliases)
    try:
        expand = _patsy_products if engine == "patsy" else _formulaic_products
        products = expand(code)
        warn_of_lost_terms(written, aliases, expand)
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
        raise FormulaError(f"There are no covariates to balance. {SHAPE}")
    if as_written or engine == "patsy":
        return terms
    return sorted(terms, key=lambda term: len(term.factors))


def _formulaic_products(code: str) -> list[list[str]]:
    """Formulaic reads one call and no more, so each chain of methods goes in under a name."""
    names: dict[str, str] = {}
    for start, end in reversed(chains(code)):
        chain = ast.unparse(ast.parse(code[start:end]))
        code = code[:start] + names.setdefault(chain, f"_chain{len(names)}_") + code[end:]
    parsed = formulaic.Formula(code, _ordering="none")
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("'~' and '|' cannot stand among them.")
    chain_of = {name: chain for chain, name in names.items()}
    return [[chain_of.get(factor.expr, factor.expr) for factor in term.factors] for term in parsed]


def _patsy_products(code: str) -> list[list[str]]:
    import patsy

    try:
        terms = patsy.ModelDesc.from_formula(code).rhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(f"{error.message}.") from error
    return [[factor.code for factor in term.factors] for term in terms]
