"""The matching methods, one to a file, and the reading of the options that choose among them."""

from collections.abc import Mapping
from typing import Any

from pymfb._base import options
from pymfb._match.methods.balance import Balance
from pymfb._match.methods.base import Choices, Method
from pymfb._match.methods.cardinality import Cardinality
from pymfb._match.methods.cohort import Cohort
from pymfb._match.methods.overlap import Overlap
from pymfb._match.methods.profile import Profile
from pymfb._match.methods.weighted import Targeted, Unadjusted
from pymfb._study.study import Study

METHODS: dict[str, type[Method]] = {each.name: each for each in (Balance, Cardinality, Profile)}


def method_of(study: Study, plan: options.Plan) -> Method:
    kind = _kind(plan.method, plan.estimand, plan.target)
    is_free = plan.replace and not isinstance(plan.ratio, int) and not (study.fine or study.exact)
    if kind is Balance and is_free and study.basis.is_empty:
        return Unadjusted(study, plan)
    return (kind if plan.has_sets else Cohort)(study, plan)


def _kind(name: str, estimand: str | None, target: str | None) -> type[Method]:
    if name == Balance.name and estimand == "ATO":
        return Overlap
    return Targeted if name == Balance.name and target == "outside" else METHODS[name]


def read_plan(given: Mapping[str, Any], has_bundles: bool = False) -> options.Plan:
    """Check the options of the match. A formula with ``learned`` or ``flexible`` `has_bundles`."""
    tol = options.tolerances(options.given_or_usual(given, "tol"))
    given = {name: value for name, value in given.items() if value is not None}
    name = options.choice("method", options.given_or_usual(given, "method"), [*METHODS])
    estimand = options.pick(given, "estimand") if "estimand" in given else None
    method = _kind(name, estimand, options.target_kind(given.get("target")))
    caliper, distance = options.caliper(given.get("caliper")), None
    if caliper is not None or "distance" in given:
        distance = options.pick(given, "distance")
    groupings = {
        "fine": options.deviations(given.get("fine")),
        "exact": options.column_names("exact", given.get("exact")),
    }
    settled = method.settle(
        Choices(
            estimand=estimand,
            target=options.target_kind(given.get("target")),
            ratio=options.ratio(given.get("ratio")),
            replace=options.flag("replace", given["replace"]) if "replace" in given else None,
            groupings=[name for name, columns in groupings.items() if columns],
            closeness=distance and ("distance" if caliper is None else "caliper"),
            soft=has_bundles or tol == "soft",
        )
    )
    return options.Plan(
        method=method.name,
        estimand=settled.estimand,
        target=settled.target,
        tol=tol,
        scale=options.pick(given, "scale"),
        ratio=settled.ratio,
        replace=bool(settled.replace),
        distance=distance,
        caliper=caliper,
        solver=options.solver(options.given_or_usual(given, "solver")),
        time_limit=options.seconds(given.get("time_limit")),
        seed=options.whole_number("seed", options.given_or_usual(given, "seed"), 0),
        progress=options.flag("progress", given["progress"]) if "progress" in given else None,
    )
