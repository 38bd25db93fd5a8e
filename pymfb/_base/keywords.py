"""Every option, declared once: its name, type, default, choices and meaning.

Editors and type checkers read the classes. `taking` writes the same into a function's signature and
docstring for ``help``, and the table in docs/api.md is made from it.
"""

import functools
import inspect
import textwrap
from annotationlib import Format
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

from pymfb._base.errors import OptionError, suggestion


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
        'How the match is formed. "balance" keeps every unit whose effect you ask for, and '
        'reuses the others as matches. Choose "cardinality" for the largest balanced set of '
        'pairs, even if some treated units must go. Choose "profile" for the largest unweighted '
        "subset of each arm that resembles a target population.",
    )]
    estimand: Annotated[str | None, Option(
        None, ("ATE", "ATT", "ATC", "ATO"),
        'Whose average effect you want: everyone\'s ("ATE", unless given), the treated\'s, the '
        "controls', or that of the units in which the arms overlap. Change it if overlap is poor "
        "or your question is about one arm. Cardinality matching takes none.",
    )]
    tol: Annotated[float | Mapping[str, float] | str, Option(
        "auto", '"auto", "soft", "tune", float, or dict from term or column to float',
        'The largest difference in means allowed, in standard deviations. Keep "auto", which '
        'shrinks with the sample so that intervals cover. If no match exists, "soft" balances '
        'each column as closely as is worth the variance. "tune" chooses by bootstrap. Terms '
        'that a dict leaves out get "auto".',
    )]
    scale: Annotated[str, Option(
        "sample", ("sample", "pooled", "treated", "control", "raw"),
        "The standard deviation in which `tol` and the balance table are measured. Change it to "
        'follow another program, or use "raw" for the variables\' own units.',
    )]
    ratio: Annotated[int | str | None, Option(
        None, '"max", "efficient", "entropy" or int',
        'How many matches each unit gets. For a paper use "efficient", the weights of least '
        'variance, or "entropy", which is entropy balancing. Give a whole number for sets that you '
        'can inspect. Unless given it is "max", the most possible, but "efficient" with a target '
        "or soft balance, and 1 for cardinality matching.",
    )]
    replace: Annotated[bool | None, Option(
        None, "bool",
        "Whether a unit may be matched more than once, as it is by default under "
        '``method="balance"`` alone. Pass False for disjoint sets, if controls are plentiful.',
    )]
    fine: Annotated[str | Sequence[str] | Mapping[str, int] | None, Option(
        None, "str, list of str, or dict from column to int",
        "Categorical columns whose shares must be equal in the matched arms. If that is too "
        'strict, ``{"column": 2}`` lets each level\'s weighted counts differ by 2.',
    )]
    exact: Annotated[str | Sequence[str] | None, Option(
        None, "str or list of str",
        "Columns on which matched units must agree. Use it when comparisons must stay within a "
        "region or a year, say. If some strata are small, prefer ``fine``.",
    )]
    distance: Annotated[str | None, Option(
        None, ("mahalanobis", "rank", "propensity"),
        "Give it if the pairs themselves should be alike. Of the largest balanced matches, the "
        "one with the least total distance is taken. It needs cardinality matching, or a "
        "whole-number `ratio`.",
    )]
    caliper: Annotated[float | Mapping[str, float] | None, Option(
        None, "dict from variable to float, or float",
        "The largest gap within a pair, to rule out poor pairs. A dict is in the variables' own "
        "units, and a number in SDs of the propensity score's logit. The distance is then "
        '"mahalanobis" unless given.',
    )]
    target: Annotated[Any, Option(
        None, '"sample", data frame, or dict from basis column to mean',
        "The population that every arm must resemble. Give it to carry the effect over to another "
        "population.",
    )]
    target_weights: Annotated[Any, Option(
        None, "str or array-like",
        "The weights of the target's rows. Give them if the target is itself a survey.",
    )]
    treated: Annotated[Any, Option(
        None, "object",
        "The treated value, where the coding does not make it plain. With several arms, it names "
        "the arm whose ATT you want.",
    )]
    control: Annotated[Any, Option(
        None, "object",
        "The reference level. Give it to compare three or more arms.",
    )]
    sampling_weights: Annotated[Any, Option(
        None, "str or array-like",
        "Probability weights. Give them for a survey, to get the effect in the population "
        "surveyed.",
    )]
    by: Annotated[str | None, Option(
        None, "str",
        "A column of subgroups. Give it to get a separate match and effect in each.",
    )]
    missing: Annotated[str, Option(
        "drop", ("drop", "raise", "indicator"),
        'What to do with incomplete rows. Choose "raise" if you expect none, or "indicator" to '
        "keep those that lack only covariates and to balance the missingness.",
    )]
    engine: Annotated[str, Option(
        "formulaic", ("formulaic", "patsy"),
        'The library that supplies transforms such as splines. Choose "patsy" to reuse a formula '
        "written for it.",
    )]
    solver: Annotated[Any, Option(
        "auto", '"auto", "highs", "cbc" or a PuLP solver',
        "The program that searches for the match. pymfb's own is much the quickest. Name "
        "another, on a small study, to check the answer or to seek a larger match when the "
        'status is only "feasible".',
    )]
    time_limit: Annotated[float | None, Option(
        None, "float",
        "Seconds to spend seeking a larger match or closer pairs. Give it if the status is only "
        '"feasible". Without it the effort is a fixed number of steps, so the result does not '
        "depend on the machine's speed.",
    )]
    seed: Annotated[int, Option(
        0, "int",
        "Settles ties between equally good matches, and deals the folds of ``learned()``. Change "
        "it to see whether those choices matter.",
    )]
    progress: Annotated[bool | None, Option(
        None, "bool",
        "Whether to show a progress line after two seconds, as is done in a terminal or a "
        "notebook. Pass False to hide it.",
    )]


class LearningKeywords(TypedDict, total=False):
    learner: Annotated[Any, Option(
        None, "scikit-learn estimator, or list of them",
        "Replaces the outcome models of ``learned()``, if you know a better one for your data. "
        "It is a regressor, or for a 0/1 outcome a classifier.",
    )]
    propensity_learner: Annotated[Any, Option(
        None, "scikit-learn classifier",
        "Replaces the logit by which ``learned()`` predicts the treatment, if you expect a logit "
        "to fit badly.",
    )]
    repeats: Annotated[int | str, Option(
        "auto", '"auto" or int',
        'How many random splits ``learned()`` averages. "auto" goes on until another seed would '
        "move the effect by about a tenth of its standard error, for at most 20 splits. Give a "
        "small number for a quick look.",
    )]


class InferenceKeywords(TypedDict, total=False):
    adjust: Annotated[bool, Option(
        False, "bool",
        "Whether to remove the remaining imbalance by regression. Use it if you had to loosen "
        "`tol`.",
    )]
    cov_type: Annotated[str, Option(
        "HC3", ("HC3", "HC0", "HC1", "HC2", "cluster"),
        'The kind of standard error. "HC3" is robust to heteroskedasticity, and the most '
        'cautious in small samples. With `groups` it is "cluster". '
        "The others correct less for leverage, and serve to reproduce other "
        "software.",
    )]
    groups: Annotated[Any, Option(
        None, "str or array-like",
        "The clusters, such as schools, in which units were sampled or treated. Standard errors "
        'are then clustered. Write ``"stratum:psu"`` if their numbers repeat across strata.',
    )]
    cov_kwds: Annotated[Mapping[str, Any] | None, Option(
        None, "dict",
        'Use ``{"groups": ...}`` if you prefer statsmodels\' way to give the clusters.',
    )]
    conditional: Annotated[bool, Option(
        False, "bool",
        "Pass True if you want the interval for the effect in these very units (the sample "
        "average effect), and not in the population that they came from.",
    )]
    horizon: Annotated[Any, Option(
        None, "float or duration",
        "For ``Surv(time, event)``, the time up to which mean survival is compared. Choose it in "
        "advance if you can. Otherwise it is the last at which a tenth of every arm, and ten of "
        "its units, are still at risk.",
    )]
    censoring: Annotated[str | Sequence[str] | None, Option(
        None, "str or list of str",
        'For ``Surv(time, event)``, terms on which censoring may depend, as in "age + stage". '
        "Give them if some kinds of unit drop out sooner than others.",
    )]
# fmt: on


class Keywords(DesignKeywords, LearningKeywords, InferenceKeywords, total=False):
    pass


class DoseKeywords(TypedDict, total=False):
    """Those of the options above that a dose's curve takes."""

    tol: float | Mapping[str, float] | str
    sampling_weights: Any
    missing: str
    engine: str
    groups: Any


class PanelKeywords(TypedDict, total=False):
    """Those of the options above that an event study takes."""

    tol: float | Mapping[str, float] | str
    ratio: int | str | None
    fine: str | Sequence[str] | Mapping[str, int] | None
    exact: str | Sequence[str] | None
    sampling_weights: Any
    by: str | None
    missing: str
    engine: str
    time_limit: float | None
    seed: int
    progress: bool | None
    adjust: bool
    cov_type: str
    groups: Any
    cov_kwds: Mapping[str, Any] | None


OPTIONS: dict[str, Option] = {
    name: kind.__metadata__[0] for name, kind in Keywords.__annotations__.items()
}
# What other programs call our options.
_FOREIGN = {
    "focal": "Name the treated level with treated=.",
    **dict.fromkeys(["weights", "s.weights", "s_weights"], "Write sampling_weights=."),
    "tols": "Write tol=.",
    "cluster": "Write groups=.",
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


def taking[**P, R](
    keywords: type, elsewhere: str = ""
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Spell out a function's ``**options`` in its signature and docstring, and check them."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        # As text, since a method's annotations may name a class that is not yet complete.
        signature = inspect.signature(function, annotation_format=Format.STRING)
        entries = []
        *parameters, _ = signature.parameters.values()
        for name in keywords.__annotations__:
            option, kind = OPTIONS[name], Keywords.__annotations__[name]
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
