"""A user's own estimator: how it is copied, seeded, given its columns, and heard when it fails.

A copy is fitted to each arm in each fold, under the settings of ``sklearn.set_config``, and yours
is left as it was. It gets any sampling weights if its ``fit``, or that of its pipeline's last step,
takes ``sample_weight``.

Columns come in the order written inside ``learned()``. A factor has a 0/1 column for each level,
and the flags of missing values come last. A learner gets them as a NumPy array, or as a data frame
if its settings name a column or it fails on the array. The names are those of ``design.basis``.
What it gets depends on what the learner does:

- Selects by position, as in ``monotonic_cst=[1, 0]`` or ``X[:, 0]``: An array.
- Names a column, as in ``monotonic_cst={"age": 1}`` or ``["region[north]"]``: A data frame of
  numbers.
- Names a factor, as in ``categorical_features=["region"]``, or selects the dtype ``"category"``: A
  data frame in which that factor is one categorical column, whose levels are text.
- Refuses brackets, commas and colons in names, as LightGBM does: A data frame with underscores for
  them, as in ``region_north``. Any learner may ask for that spelling.

Randomness follows ``seed``. Every ``random_state`` left at ``None`` is set to it, in inner
estimators and splitters too. NumPy's global state is seeded for each fit and then restored. If a
learner draws from that state in a backend of threads, its fits are repeated one at a time.

A splitter such as ``GroupKFold`` gets the clusters of ``groups=`` if it belongs to a search that is
the learner or ends its pipeline. Anywhere else it needs
``sklearn.set_config(enable_metadata_routing=True)``.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymfb._base.errors import OptionError, listing
from pymfb._base.matrix import Floats, Ints

# What is said by code that wanted named columns and got an array.
_WANTS_NAMES = re.compile(
    r"(?i)data ?frame|feature.names|ndarray' object has no attribute|only integers, slices"
)
# What LightGBM and XGBoost say of a name such as region[north].
_WANTS_PLAIN_NAMES = re.compile(r"special JSON characters|may not contain \[")


@dataclass(frozen=True)
class CovariateNames:
    """The covariates' names, and a way to put them on an array without importing pandas here.

    `factors` gives the place of each level of each factor. `table` makes a data frame from a dict
    in which a factor is a pair of codes and levels.
    """

    names: list[str]
    factors: dict[str, dict[str, int]]
    table: Callable[[dict[str, Any]], Any]

    def labelled(self, values: Floats, asked: Collection[str], plain: bool) -> Any:
        """Name the columns. A factor that is `asked` for by its own name becomes one column."""
        whole = {k: name for name in self.factors.keys() & asked for k in self._places(name)}
        columns: dict[str, Any] = {}
        for k, name in enumerate(self.names):
            if k not in whole:
                columns[name] = values[:, k]
            elif (factor := whole[k]) not in columns:
                codes = values[:, self._places(factor)].argmax(axis=1)
                columns[factor] = (codes, list(self.factors[factor]))
        if plain:
            columns = dict(zip(_plain(columns), columns.values(), strict=True))
        return self.table(columns)

    def _places(self, factor: str) -> list[int]:
        return list(self.factors[factor].values())


@dataclass(frozen=True)
class OwnEstimator:
    """A seeded copy of an estimator that was given as `option`, and scikit-learn's settings."""

    name: str
    option: str
    model: Any
    seed: int
    config: dict[str, Any]

    @classmethod
    def of(cls, given: Any, option: str, seed: int) -> OwnEstimator:
        import sklearn

        # A stack has no `predict` until it is fitted, although its class has.
        predicts = any(hasattr(each, "predict") for each in (given, type(given)))
        if isinstance(given, type) or not hasattr(given, "fit") or not predicts:
            raise not_an_estimator(given, option)
        name, seed = type(_last_step(given)[1]).__name__, seed % 2**32
        try:
            # A clone can share parts with its original, as that of a FrozenEstimator does.
            model = deepcopy(sklearn.clone(given, safe=False))
            for part in _parts(model):
                _seed(part, seed)
        except Exception as error:
            raise OptionError(
                f"The learner {name} cannot be copied: {_reason(error)}. Each fold needs a copy, "
                f"so give {option}= one that sklearn.clone accepts."
            ) from error
        return cls(name, option, model, seed, sklearn.get_config())

    def fit_predict(
        self,
        train: Floats,
        y: Floats,
        test: Floats,
        columns: CovariateNames,
        extras: Mapping[str, Any],
    ) -> Floats:
        """Fit a fresh copy, and predict the mean of `y` in the rows `test`.

        It gets an array, unless its settings name a column. Code can want either form without
        showing it, so if one fails the other is tried. `extras` are the training rows' ``groups``
        and ``sample_weight``, each of which may be None.
        """
        import sklearn

        asked = _names_asked(self.model, columns)
        plain = not asked <= {*columns.names, *columns.factors}
        forms = ["plain" if plain else "named", "array"][:: 1 if asked else -1]
        errors: dict[str, Exception] = {}
        while forms:
            form = forms.pop(0)
            inputs = [  # These are copies, since an estimator may overwrite them.
                np.array(x) if form == "array" else columns.labelled(x, asked, form == "plain")
                for x in (train, test)
            ]
            try:
                with sklearn.config_context(**self.config):
                    return self._attempt(inputs[0], np.array(y), inputs[1], extras)
            except MemoryError:
                raise
            except Exception as error:
                errors[form] = error
                if form != "array":
                    named, labels = error, list(inputs[0])
                if form == "named" and _WANTS_PLAIN_NAMES.search(str(error)):
                    if odd := sorted(asked.difference(_plain(asked))):
                        advice = f"Ask for {listing(odd)} as {listing(_plain(odd))}. "
                        raise self._failure(error, advice) from error
                    forms.insert(0, "plain")
        if _WANTS_NAMES.search(str(errors["array"])):
            raise self._failure(named, f"Its columns are {listing(labels, 25)}. ") from named
        raise self._failure(errors["array"]) from errors["array"]

    def _attempt(self, train: Any, y: Floats, test: Any, extras: Mapping[str, Any]) -> Floats:
        from sklearn.base import clone, is_classifier

        model = clone(self.model, safe=False)
        if hasattr(model, "get_metadata_routing") and is_classifier(model):
            _check_binary(y)  # Its own complaint would be of labels and targets.
        model.fit(
            train, y, **self._groups(extras["groups"]), **self._weights(extras["sample_weight"])
        )
        if not hasattr(model, "classes_"):
            return np.asarray(model.predict(test), dtype=np.float64).reshape(len(test))
        _check_binary(y)
        if not hasattr(model, "predict_proba"):
            raise ValueError(
                "a classifier needs predict_proba, which CalibratedClassifierCV can give it"
            )
        return np.asarray(model.predict_proba(test), dtype=np.float64)[:, 1]

    def _groups(self, clusters: Ints | None) -> dict[str, Ints]:
        """Give the arguments of `fit` that take the clusters to a splitter such as GroupKFold."""
        if clusters is None:
            return {}
        if self.config["enable_metadata_routing"]:
            return {"groups": clusters} if any(map(_splits_groups, _parts(self.model))) else {}
        prefix, last = _last_step(self.model)
        return {f"{prefix}groups": clusters} if _splits_groups(getattr(last, "cv", None)) else {}

    def _weights(self, weights: Floats | None) -> dict[str, Floats]:
        """Give the arguments of `fit` that take sampling weights to an estimator that has them."""
        from sklearn.utils.metadata_routing import get_routing_for_object
        from sklearn.utils.validation import has_fit_parameter

        if weights is None:
            return {}
        prefix, last = _last_step(self.model)
        takes = has_fit_parameter(last, "sample_weight")
        if self.config["enable_metadata_routing"] and (prefix or not takes):
            prefix = ""
            takes = bool(get_routing_for_object(self.model).consumes("fit", ["sample_weight"]))
        return {f"{prefix}sample_weight": weights.copy()} if takes else {}

    def _failure(self, error: Exception, advice: str = "") -> OptionError:
        reason = _reason(error)
        if "groups" in reason and any(map(_splits_groups, _parts(self.model))):
            advice += (
                "Its splitter needs clusters, which come from cov_type='cluster' and groups=. "
                "Unless it belongs to an outermost search, they reach it only after "
                "sklearn.set_config(enable_metadata_routing=True). Or split with KFold. "
            )
        return OptionError(
            f"The learner {self.name} failed: {reason}. {advice}Check its settings, or give "
            f"{self.option}= another."
        )


def not_an_estimator(given: Any, option: str) -> OptionError:
    kind, example = "regressor or a list of them", "RandomForestRegressor()"
    if option == "propensity_learner":
        kind, example = "classifier that has predict_proba", "RandomForestClassifier()"
    return OptionError(
        f"{option}={given!r} is not valid. Give a scikit-learn {kind}, as in {option}={example}."
    )


def _settings(part: Any) -> Mapping[str, Any]:
    if isinstance(part, type) or not hasattr(part, "get_params"):
        return {}
    try:
        return part.get_params(deep=False)
    except TypeError:  # A class of the user's own may not know `deep`.
        return part.get_params()


def _parts(part: Any) -> Iterator[Any]:
    """Walk through an estimator and all that its settings hold, as far as the grid of a search."""
    yield part
    inner: list[Any]
    if isinstance(part, dict):
        inner = [*part, *part.values()]
    elif isinstance(part, list | tuple | set):
        inner = list(part)[1:] if _is_step(part) else list(part)
    elif getattr(part, "ndim", None) == 1 and np.asarray(part).dtype.kind in "OU":
        inner = list(part)  # Names in an array or an index.
    else:  # A bare word, as in strategy="mean", names no column.
        inner = [each for each in _settings(part).values() if not isinstance(each, str)]
    for each in inner:
        yield from _parts(each)


def _is_step(part: Any) -> bool:
    """Say if this is ``(name, estimator, ...)``, whose name is not that of a column."""
    if len(part) < 2 or isinstance(part, set) or not isinstance(part[0], str):
        return False
    return hasattr(part[1], "fit") or str(part[1]) in ("passthrough", "drop")


def _last_step(model: Any, prefix: str = "") -> tuple[str, Any]:
    """Find the end of a pipeline, and the prefix that takes an argument of `fit` to it."""
    from sklearn.pipeline import Pipeline

    if not isinstance(model, Pipeline) or not model.steps:
        return prefix, model
    return _last_step(model.steps[-1][1], f"{prefix}{model.steps[-1][0]}__")


def _seed(part: Any, seed: int) -> None:
    unseeded = [k for k, v in _settings(part).items() if k.endswith("random_state") and v is None]
    if unseeded:
        part.set_params(**dict.fromkeys(unseeded, seed))
    elif (
        not isinstance(part, type) and getattr(part, "__dict__", {}).get("random_state", 0) is None
    ):
        part.random_state = seed  # A splitter has no `set_params`.


def _splits_groups(part: Any) -> bool:
    if not (hasattr(part, "get_n_splits") and hasattr(part, "get_metadata_routing")):
        return False
    return bool(part.get_metadata_routing().consumes("split", ["groups"]))


def _names_asked(model: Any, columns: CovariateNames) -> set[str]:
    """Find the columns and factors that an estimator's settings name."""
    from sklearn.compose import make_column_selector

    known, asked = {*columns.names, *columns.factors, *_plain(columns.names)}, set()
    for part in _parts(model):
        if isinstance(part, str) and part in known:
            asked.add(part)
        elif isinstance(part, make_column_selector) and part.pattern:
            asked.update(name for name in columns.names if re.search(part.pattern, name))
        if isinstance(part, make_column_selector) and _selects_types(part):
            sample = columns.labelled(np.zeros((1, len(columns.names))), columns.factors, False)
            asked.update(columns.factors.keys() & part(sample))
    return asked


def _selects_types(selector: Any) -> bool:
    return selector.dtype_include is not None or selector.dtype_exclude is not None


def _plain(names: Collection[str]) -> list[str]:
    """Spell ``region[north]`` as ``region_north``, and keep the names distinct."""
    plain: list[str] = []
    for name in names:
        new = re.sub(r'[][{}<":,]+', "_", name.removesuffix("]"))
        while new != name and (new in names or new in plain):
            new += "_"
        plain.append(new)
    return plain


def _check_binary(y: Floats) -> None:
    if not np.isin(y, (0, 1)).all():
        raise ValueError("a classifier needs a 0/1 outcome")


def _reason(error: BaseException) -> str:
    """Give all that an error says, with its causes, and without the tracebacks a search quotes."""
    text = re.sub(r"Traceback \(most recent call last\):\n(?: .*\n)+|-{20,}", "", str(error))
    reason = " ".join(text.split()).rstrip(".")
    if not reason or isinstance(error, KeyError):
        reason = f"{type(error).__name__} {reason}".strip()
    cause = _reason(error.__cause__) if error.__cause__ else ""
    return reason if cause in reason else f"{reason} ({cause})"
