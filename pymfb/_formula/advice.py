"""What to say of a formula written for another program, or one in which a term vanishes."""

import re
from collections.abc import Callable, Sequence

from pymfb._base.cautions import Caution, warn
from pymfb._base.errors import FormulaError, listing
from pymfb._base.words import say, variable
from pymfb._formula.syntax import Aliases, has_dot, skeleton, split, without_strings

SHAPE = "Write it as 'y ~ treat | x1 + x2', with one '~' and one '|'."
OUR_BAR = "The terms after '|' are covariates to balance, and not fixed effects as in fixest."
_LAG = "Sort the rows by time, and write I({0}.groupby(unit).{1}), with your column of units."
_FUNCTIONS = {
    **dict.fromkeys(["lag", "l", "L", "shift"], _LAG.format("x", "shift(1)")),
    **dict.fromkeys(["lead", "f", "F"], _LAG.format("x", "shift(-1)")),
    **dict.fromkeys(["diff", "d", "D"], _LAG.format("x", "diff()")),
    **dict.fromkeys(["i", "ordered"], "For a factor write C(x)."),
    **dict.fromkeys(["s", "rcs", "pspline"], "For a smooth term write ns(x, 4) or flexible(x)."),
    **{name: f"Write it as a method: x.{name}()." for name in ("mean", "median")},
    "sd": "Write it as a method: x.std().",
    **dict.fromkeys(
        ["quantile", "ntile", "xtile"],
        "To balance the quartiles write quantiles(x, 4), and for one cut-off x.quantile(0.25).",
    ),
    "ln": "Write log(x).",
    "offset": "For a rate, leave it out and call rate_ratio() on the result, with the exposure.",
    "strata": "To match within strata, pass their column as exact=.",
    "cluster": "For clustered errors, pass cov_type='cluster' and the column as groups=.",
    "cbind": "It joins outcomes, before the '~'. Join terms with '+'.",
}
# R's remainder binds more tightly than Python's, so a silent translation could change the result.
_R_ONLY = {
    "%%": "Write (a % b).",
    "%/%": "Write (a // b).",
    "&&": "Write (a > 0) & (b > 0).",
    "||": "Write (a > 0) | (b > 0).",
    "as.Date(": "Compare a date with text, as in I(day > '2020-06-01').",
    "as.character(": "For a factor write C(x).",
}
_STATA_PREFIXES = {"L": "shift({})", "F": "shift(-{})", "D": "diff({})"}


def unknown_function(name: str, known: Sequence[str]) -> str:
    """Advise on a function. A near spelling may mean something else, so only a slip is guessed."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    shown = [each for each in known if not each.startswith("_")]
    slips = [each for each in shown if len(name) > 2 and set(each.lower()) == set(name.lower())]
    guess = f"Did you mean {slips[0]!r}? " if slips else ""
    return f"{guess}Define it, use np., or choose from {listing(sorted(shown), 60)}."


def refuse_r(code: str) -> None:
    """Show our spelling of what R has and a formula lacks."""
    for theirs, advice in _R_ONLY.items():
        if theirs in without_strings(code):
            raise FormulaError(f"{theirs.rstrip('(')!r} is R's spelling. {advice}")


def refuse_stata(code: str, aliases: Aliases) -> None:
    """Show our spelling of Stata's factor and time-series operators."""
    columns = aliases.names[: aliases.n_columns]
    prefixed = re.compile(r"(?<![\w.])(i|c|ib?\d*|ibn|[LFDlfd]\d*)\.([^\W\d]\w*)\b(?!\s*\()")
    found = [each for each in prefixed.finditer(without_strings(code)) if each[2] in columns]
    for each in found:
        if step := _STATA_PREFIXES.get(each[1][0].upper()):
            advice = _LAG.format(each[2], step.format(each[1][1:] or 1))
            raise FormulaError(f"{each[0]} is Stata's spelling. {advice}")
    if found or "#" in without_strings(code):
        ours = prefixed.sub(lambda each: each[2] if each[1] == "c" else f"C({each[2]})", code)
        ours = re.sub(r"\b(\w+)##?\1\b", r"poly(\1, 2)", aliases.reveal(ours))
        ours = re.sub(r"(?<=[\w)]) +(?=[\w`])", " + ", ours.replace("##", "*").replace("#", ":"))
        raise FormulaError(
            f"{aliases.reveal(code)!r} is Stata's spelling. Write {ours!r}: C() makes a factor, "
            "'*' stands for '##', and ':' for '#'."
        )


def without_bar(left: str, right: str) -> FormulaError:
    """Show our spelling of MatchIt's ``treat ~ x``, and of a regression's ``y ~ treat + x``."""
    first, *rest = split(right, "+")
    message = f"The formula has no '|' between treatment and covariates. {SHAPE}"
    if left:
        message += (
            f" If {left} is the treatment, as in MatchIt, write mfb('y ~ {left} | {right}') with "
            f"your outcome for y, or match('~ {left} | {right}')."
        )
    if rest:
        message += f" If {first} is the treatment, write '{left} ~ {first} | {' + '.join(rest)}'."
    return FormulaError(message)


def refuse_fixest(left: str, parts: list[str], aliases: Aliases) -> None:
    """Show our spelling of ``y ~ treat + x | unit + year``, and refuse a second bar."""
    first, *controls = split(parts[0], "+")
    if len(parts) == 2 and not (first and controls and all(controls)):
        return
    fault = f"The formula has {len(parts)} parts after '~', not two. {SHAPE}"
    if len(parts) == 2:
        ours = aliases.reveal(f"{left} ~ {first} | {' + '.join(controls)}").strip()
        fault = (
            f"The treatment must be one column or one call, not {aliases.reveal(parts[0])!r}. Put "
            f"arithmetic inside I(). If the others are controls, write {ours!r}."
        )
    raise FormulaError(f"{fault} {OUR_BAR} For a panel, event_study() takes unit= and time=.")


def warn_of_lost_terms(
    code: str, aliases: Aliases, products: Callable[[str], list[list[str]]]
) -> None:
    """Warn of a variable crossed with itself, and of a '-' that has nothing to remove."""
    bare, start = skeleton(code), 0
    cuts = [at for at, char in enumerate(bare) if char in "+-"]
    for end in [*cuts, len(code)]:
        piece, before = code[start:end].strip(), code[: max(start - 1, 0)]
        removes = start and bare[start - 1] == "-" and piece not in ("0", "1")
        if removes and not has_dot(code[:end]):
            present = {frozenset(term) for term in products(before)} if before.strip() else set()
            if not any(frozenset(term) in present for term in products(piece) if term != ["1"]):
                lost = aliases.reveal(piece)
                finding = say(
                    "In a formula '-' removes a term, so {term} is not balanced.",
                    term=variable(lost),
                )
                advice = (
                    "For a difference write I(a - b). For a range of columns, join each with '+'."
                )
                warn(Caution("formula", finding, advice))
        if piece:
            _warn_of_squares(piece, aliases, products)
        start = end + 1


def _warn_of_squares(
    piece: str, aliases: Aliases, products: Callable[[str], list[list[str]]]
) -> None:
    factors = split(piece, "*:")
    seen: set[str] = set()
    for factor in factors:
        if factor.startswith("(") and factor.endswith(")") and not skeleton(factor).strip():
            warn_of_lost_terms(factor[1:-1], aliases, products)
        if len(factors) == 1 or has_dot(factor):
            continue
        own = {part for term in products(factor) for part in term} - {"1"}
        for name in map(aliases.reveal, sorted(own & seen)):
            finding = say(
                "In a formula {name} crossed with itself is just {name}, so its square is not "
                "balanced.",
                name=variable(name),
            )
            warn(Caution("formula", finding, f"Write I({name}^2) or poly({name}, 2) for that."))
        seen |= own
