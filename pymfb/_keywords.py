"""Every option, declared once: its name, type, default, choices and meaning.

Editors and type checkers read the classes. `taking` writes the same into a function's signature and
docstring for ``help``, and the table in docs/api.md is made from it.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ParamSpec, TypedDict, TypeVar

from pymfb._errors import OptionError, suggestion

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Option:
    """`values` is a tuple of the choices, or else says in words what is accepted."""

    default: Any
    values: tuple[str, ...] | str
    meaning: str

    @property
    def accepted(self) -> str:
        if isinstance(self.values, str):
            return self.values
        return "{" + ", ".join(f'"{choice}"' for choice in self.values) + "}"


# fmt: off
class DesignKeywords(TypedDict, total=False):
    method: Annotated[str, Option(
        "balance", ("balance", "cardinality", "profile"),
        "Matching for balance keeps every unit of the estimand's group. Cardinality matching "
        "keeps the largest balanced set of pairs, and profile matching the largest balanced subset "
        "of each arm.",
    )]
    estimand: Annotated[str | None, Option(
        None, ("ATE", "ATT", "ATC", "ATO"),
        "Whose average effect: everyone's, the treated's, the controls', or that of the units "
        'in which the arms overlap. It is "ATE" unless given. Cardinality matching takes none.',
    )]
    tol: Annotated[float | Mapping[str, float] | str, Option(
        "auto", '"auto", "soft", "tune", float, or dict from term or column to float',
        'The largest imbalance allowed. "auto" shrinks with the sample, so that intervals cover. '
        '"soft" balances each column as closely as the data allows at a fair price in variance. '
        'Terms that a dict leaves out get "auto".',
    )]
    scale: Annotated[str, Option(
        "sample", ("sample", "pooled", "treated", "control", "raw"),
        "The standard deviation in which `tol` and the balance table are measured.",
    )]
    ratio: Annotated[int | str | None, Option(
        None, '"max", "efficient" or int',
        'Matches for each focal unit. Unless given it is "max", or "efficient" where balance is '
        "soft. For cardinality matching it is a whole number, 1 unless given.",
    )]
    replace: Annotated[bool | None, Option(
        None, "bool",
        "Whether a unit may be matched more than once. Only matching for balance allows it, and "
        "does so unless told not to.",
    )]
    fine: Annotated[str | Sequence[str] | Mapping[str, int] | None, Option(
        None, "str, list of str, or dict from column to int",
        'Columns whose distributions must be equal in the matched arms. With ``{"column": 2}``, '
        "each level's counts may differ by 2, where a match counts for one over the ratio.",
    )]
    exact: Annotated[str | Sequence[str] | None, Option(
        None, "str or list of str", "Columns on which matched units must agree.",
    )]
    distance: Annotated[str | None, Option(
        None, ("mahalanobis", "rank", "propensity"),
        "Of the largest balanced matches, take the one whose pairs have the least total distance. "
        "It needs cardinality matching, or a whole-number `ratio`.",
    )]
    caliper: Annotated[float | Mapping[str, float] | None, Option(
        None, "dict from variable to float, or float",
        "The largest gap within a pair: in a variable's own units, or for a single number in SDs "
        'of the propensity score\'s logit. The distance is then "mahalanobis" unless given.',
    )]
    target: Annotated[Any, Option(
        None, '"sample", data frame, or dict from basis column to mean',
        "What every arm is balanced to, in cardinality or profile matching.",
    )]
    treated: Annotated[Any, Option(
        None, "object",
        "Which of the treatment's two values is the treated one, where that is not plain. With "
        "several arms, the one whose units the ATT is for.",
    )]
    control: Annotated[Any, Option(
        None, "object",
        "The reference level. Giving it allows three or more arms, each compared with it.",
    )]
    sampling_weights: Annotated[Any, Option(
        None, "str or array-like",
        "Probability weights, so that the effect is that in the population surveyed.",
    )]
    by: Annotated[str | None, Option(
        None, "str", "A column whose groups each get a match and an effect.",
    )]
    missing: Annotated[str, Option(
        "drop", ("drop", "raise", "indicator"),
        'What to do with incomplete rows. "indicator" keeps those that lack only covariates, and '
        "balances the missingness.",
    )]
    engine: Annotated[str, Option(
        "formulaic", ("formulaic", "patsy"), "Whose transforms, such as splines, the formula uses.",
    )]
    solver: Annotated[Any, Option(
        "auto", '"auto", "highs", "cbc" or a PuLP solver',
        "Our own solver is the quickest. Name another to check it, or to close a gap to the bound.",
    )]
    time_limit: Annotated[float | None, Option(
        None, "float",
        "Seconds to spend closing any gap to the bound. Unless it is given the effort is a fixed "
        "number of steps, so that the result does not depend on the machine's speed.",
    )]
    seed: Annotated[int, Option(0, "int", "Settles ties, and deals the folds of ``learned()``.")]
    progress: Annotated[bool | None, Option(
        None, "bool",
        "Whether to show a progress line after two seconds. Unless given, it is shown in a "
        "terminal or a notebook.",
    )]


class LearningKeywords(TypedDict, total=False):
    learner: Annotated[Any, Option(
        None, "scikit-learn estimator, or list of them",
        "Takes the place of the default learners of ``learned()``: a regressor, or for a 0/1 "
        "outcome a classifier.",
    )]
    propensity_learner: Annotated[Any, Option(
        None, "scikit-learn classifier",
        "Takes the place of the logistic regression by which ``learned()`` predicts the treatment.",
    )]
    repeats: Annotated[int | str, Option(
        "auto", '"auto" or int',
        'How many splits into folds ``learned()`` averages. "auto" goes on until another seed '
        "would move the effect by about a tenth of its standard error, for at most 20 splits.",
    )]


class InferenceKeywords(TypedDict, total=False):
    adjust: Annotated[bool, Option(False, "bool", "Remove the remaining imbalance by regression.")]
    cov_type: Annotated[str, Option(
        "HC3", ("HC3", "HC0", "HC1", "HC2", "cluster"),
        'The robust standard error, named as in statsmodels. "cluster" needs `groups`.',
    )]
    groups: Annotated[Any, Option(
        None, "str or array-like",
        'The clusters, for ``cov_type="cluster"``. ``"stratum:psu"`` crosses two columns.',
    )]
    cov_kwds: Annotated[Mapping[str, Any] | None, Option(
        None, "dict", 'statsmodels\' spelling of the same: ``{"groups": ...}``.',
    )]
    conditional: Annotated[bool, Option(
        False, "bool",
        "Make the interval one for the effect in these very units, and not in the population that "
        "they came from.",
    )]
    horizon: Annotated[Any, Option(
        None, "float or duration",
        "For ``Surv(time, event)``, the time up to which mean survival is compared. Unless given, "
        "it is the last at which a tenth of every arm, and ten of its units, are still at risk.",
    )]
    censoring: Annotated[str | Sequence[str] | None, Option(
        None, "str or list of str",
        'For ``Surv(time, event)``, terms on which censoring may depend, as in "age + stage". '
        "Give them if some kinds of unit drop out sooner than others.",
    )]
# fmt: on


class Keywords(DesignKeywords, LearningKeywords, InferenceKeywords, total=False):
    pass


OPTIONS: dict[str, Option] = {
    name: kind.__metadata__[0] for name, kind in Keywords.__annotations__.items()
}
# What other programs call our options.
_FOREIGN = {
    "focal": "Name the treated level with treated=.",
    **dict.fromkeys(["weights", "s.weights", "s_weights"], "Write sampling_weights=."),
    "tols": "Write tol=.",
    "cluster": "Write cov_type='cluster' and groups=.",
    **dict.fromkeys(["calipers", "near"], "Write caliper=."),
    "near_fine": "Write fine={'column': 2}.",
    "dist_mat": "Name a distance, as in distance='mahalanobis'.",
    "subset": "Select the rows of the data first.",
}
SLIP = 0.8  # A word less like an option than this is more likely to mean something else.


def check_names(given: Mapping[str, Any], valid: Collection[str], elsewhere: str = "") -> None:
    """Answer an unknown keyword with advice. `elsewhere` is that for another function's option."""
    for name in given:
        if name not in valid:
            advice = _FOREIGN.get(name) or suggestion(name, valid, SLIP)
            raise OptionError(
                f"There is no option {name!r} here. {elsewhere if name in OPTIONS else advice}"
            )


def taking(keywords: type, elsewhere: str = "") -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's ``**options`` in its signature and docstring, and check them."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature, entries = inspect.signature(function), []
        *parameters, _ = signature.parameters.values()
        for name, kind in keywords.__annotations__.items():
            option = OPTIONS[name]
            parameter = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
            parameters.append(parameter.replace(default=option.default, annotation=kind.__origin__))
            meaning = textwrap.indent(textwrap.fill(option.meaning, 92), "    ")
            entries.append(f"{name} : {option.accepted}\n{meaning}")
        valid = [parameter.name for parameter in parameters if parameter.name != "self"]

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> R:
            check_names(kwargs, valid, elsewhere)
            return function(*args, **kwargs)

        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        checked.__doc__ = (inspect.getdoc(function) or "").replace("**options", "\n".join(entries))
        return checked

    return decorate
