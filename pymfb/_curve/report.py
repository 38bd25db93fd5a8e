"""A curve's tables, summary and methods paragraph."""

from importlib import metadata
from itertools import compress, product

import numpy as np
import pandas as pd

from pymfb._base.cautions import Caution
from pymfb._curve.curves import CurveFit
from pymfb._estimate.estimate import Estimate
from pymfb._estimate.simultaneous import with_bands
from pymfb._report.bands import curve_grid
from pymfb._report.cells import Number, Table, brief, fixed, p_value
from pymfb._report.formats import Summary
from pymfb._report.labels import Labels, label_of, listed, worded
from pymfb._report.summaries import answer_first

_LIMITS = ["conf_low", "conf_high", "band_low", "band_high"]
_WHOM = {"ATE": "all units", "ATT": "the treated", "ATC": "the controls"}


def spelt(point: float) -> str:
    return f"{point:.12g}"


def indexed(fit: CurveFit, by_point: bool = True) -> pd.Index:
    """Index rows by their outcome and arm, where there are several, and then by the point."""
    keys = [(*line, point) for line, point in product(fit.lines, fit.at if by_point else [0])]
    index = pd.MultiIndex.from_tuples(keys, names=["outcome", "arm", fit.units.along])
    is_spare = [len({key[k] for key in keys}) == 1 for k in (0, 1)] + [not by_point]
    spare = [k for k in range(3) if is_spare[k]]
    return index.droplevel(spare[1:] if len(spare) == 3 else spare)


def row_names(fit: CurveFit) -> list[str]:
    units, names = fit.units, []
    for (outcome, arm), point in product(fit.lines, fit.at):
        start = [outcome] if len(units.outcomes) > 1 else []
        if treatment := units.treatment:
            start.append(treatment.name + f"[{arm}]" * (len(treatment.levels) > 2))
        names.append(":".join([*start, f"{units.along}[{spelt(point)}]"]))
    return names


def line_table(fit: CurveFit, estimate: Estimate, alpha: float) -> pd.DataFrame:
    table = with_bands(estimate, indexed(fit), alpha)
    table.loc[table["estimate"].isna().to_numpy()] = np.nan
    if estimate is fit.levels and fit.units.treatment is None:
        is_risk = np.repeat(fit.units.is_binary, len(fit.at))
        table.loc[is_risk, _LIMITS] = table.loc[is_risk, _LIMITS].clip(0, 1)
    return table


def support_table(fit: CurveFit) -> pd.DataFrame:
    """Describe each point's match. Of several arms it gives the least, or the worst."""
    rows = []
    for own in fit.fits:
        sizes = [(pool.products.n, pool.effective_size) for pool in own.pools] or [(0, 0.0)]
        gaps = [np.abs(pool.after[fit.units.basis.shown]).max() for pool in own.pools]
        least = [min(column) for column in zip(*sizes, strict=True)]
        rows.append([own.window.bandwidth, *least, max(gaps, default=np.nan)])
    columns = ["bandwidth", "n_units", "effective_size", "worst_std_diff"]
    return pd.DataFrame(rows, pd.Index(fit.at, name=fit.units.along), columns)


def balance_table(fit: CurveFit) -> pd.DataFrame:
    basis, columns = fit.units.basis, {}
    pools = [(own.window.at, pool) for own in fit.fits for pool in own.pools]
    for when in ("before", "after"):
        gaps = np.array([getattr(pool, when) for _, pool in pools])
        worst = np.abs(gaps).argmax(axis=0)
        columns[f"std_diff_{when}"] = gaps[worst, np.arange(len(worst))]
        columns[f"at_{when}"] = np.array([pools[k][0] for k in worst])
    return pd.DataFrame(columns, pd.Index(basis.names, name="column"))[basis.shown]


def balance_summary(fit: CurveFit, labels: Labels) -> Summary:
    along, rows = label_of(fit.units.along, labels), []
    for name, (before, at, after, _) in balance_table(fit).iterrows():
        rows.append(
            [
                label_of(str(name), labels),
                fixed(before, 3),
                Number(spelt(at)) if 0 < abs(at) < 1e-3 else fixed(at, _decimals(fit)),
                fixed(after, 3),
            ]
        )
    header = ["", "Std diff\nbefore", f"Worst at\n{along}", "Std diff\nafter"]
    note = (
        f"Each entry is the mean of the units near one point less that of "
        f"{_goal_words(fit, labels)}, in sample SDs, at the point where it is largest."
    )
    return Summary("Balance along the curve", [Table(header, rows)], [note])


def _decimals(fit: CurveFit) -> int:
    return min(4, max(len(f"{point:f}".rstrip("0").partition(".")[2]) for point in fit.at))


def _goal_words(fit: CurveFit, labels: Labels) -> str:
    if fit.units.estimand is None:
        return "the whole sample"
    return f"{_WHOM[fit.units.estimand]} near that {label_of(fit.units.along, labels)}"


def _question(fit: CurveFit, labels: Labels) -> str:
    units = fit.units
    outcomes, along = listed(labels, units.outcomes), label_of(units.along, labels)
    if units.treatment is None or units.estimand is None:
        return f"the mean of {outcomes} if every unit had the same {along}"
    treatment = label_of(units.treatment.name, labels)
    return (
        f"the effect of {treatment} on {outcomes}, among {_WHOM[units.estimand]} with each {along}"
    )


def _terms_words(fit: CurveFit, labels: Labels) -> str:
    basis = fit.units.basis
    if basis.is_empty:
        return "nothing but the distance from the point"
    terms = [label_of(term, labels) for term in dict.fromkeys(compress(basis.terms, basis.shown))]
    terms += ["splines and products of the covariates"] * bool(
        basis.has_role("bend", "product").any()
    )
    terms += ["learned scores"] * bool(basis.has_role("score").any())
    return listed(None, terms)


def _window_words(fit: CurveFit) -> str:
    widths = [own.window.bandwidth for own in fit.points if own.window.bandwidth and own.matches]
    if not widths:
        return "none, since each value is a point of its own"
    ends = dict.fromkeys(brief(width, 3) for width in (min(widths), max(widths)))
    return " to ".join(ends) + ", with zero a point of its own" * fit.points[0].window.is_apart


def _errors_words(fit: CurveFit, labels: Labels) -> str:
    groups = fit.units.groups
    return f"clustered by {label_of(groups, labels)}" if groups else "robust (HC3)"


def _line_names(fit: CurveFit, labels: Labels) -> list[str]:
    """Give what to put before a figure of each line, which is nothing if there is just one."""
    if len(fit.lines) == 1:
        return [""]
    keys = indexed(fit, by_point=False).to_frame().to_numpy()
    return ["".join(f"{label_of(part, labels)}, " for part in key) for key in keys]


def _flatness_words(fit: CurveFit, labels: Labels) -> str:
    words = []
    for k, name in enumerate(_line_names(fit, labels)):
        p = fit.flatness(k)[1]
        words.append(
            name + ("no p-value" if np.isnan(p) else f"p = {p_value(p, 3)}".replace("= <", "< "))
        )
    return "; ".join(words)


def curve_summary(
    fit: CurveFit, cautions: list[Caution], alpha: float, digits: int, labels: Labels
) -> Summary:
    units, support = fit.units, support_table(fit)
    names = [line + spelt(point) for line, point in product(_line_names(fit, labels), fit.at)]
    heads = label_of(units.along, labels), "Effect" if units.treatment else "Mean"
    grid = curve_grid(line_table(fit, fit.levels, alpha), heads, names, alpha, digits)
    sizes = support["effective_size"][support["n_units"] > 0]
    facts = [
        ["Flatness test", _flatness_words(fit, labels)],
        ["Units", f"{len(units.places):,}"],
        ["Balanced", _terms_words(fit, labels)],
        ["Bandwidth", _window_words(fit)],
        ["Effective size", f"{sizes.min():,.0f} to {sizes.max():,.0f} in a point's match"],
        *([["Sampling weights", label_of(name, labels)]] if (name := units.weights_name) else []),
        ["Standard error", _errors_words(fit, labels)],
    ]
    tables = [
        *answer_first([["Estimand", _question(fit, labels)]], grid, cautions, labels),
        Table(None, facts),
    ]
    title = f"Effect along {heads[0]}" if units.treatment else "Dose response"
    notes = ["The band holds all the rows at once."]

    def compact() -> Summary:
        return Summary(title, [grid], [curve_methods(fit, cautions, labels)])

    return Summary(title, tables, notes, compact)


def curve_methods(fit: CurveFit, cautions: list[Caution], labels: Labels) -> str:
    units, balance = fit.units, balance_table(fit).abs().max()
    who = "each arm's units" if units.treatment else "the units"
    weights = label_of(units.weights_name, labels) if units.weights_name else None
    sentences = [
        f"We estimated {_question(fit, labels)}, in {len(units.places):,} units, with pymfb "
        f"{metadata.version('pymfb')}.",
        f"At each of {len(fit.at)} points, {who} nearby were given the weights closest to "
        f"Epanechnikov's kernel that balance them to {_goal_words(fit, labels)}"
        f"{', softly,' * bool(units.penalty.any())} on {_terms_words(fit, labels)}.",
        f"The bandwidth was {_window_words(fit)}.",
        f"The largest difference at any point went from {brief(balance['std_diff_before'], 2)} to "
        f"{brief(balance['std_diff_after'], 2)} standard deviations.",
        "A weighted regression on those terms and a local quadratic removed what remained.",
        "This assumes that the terms capture all confounding, and that the curve is smooth.",
        *([f"Units were weighted by {weights}."] if weights else []),
        f"Standard errors are {_errors_words(fit, labels)}, and bands hold for all points at once.",
        f"A test of flatness by the largest t statistic gave {_flatness_words(fit, labels)}.",
    ]
    return " ".join(sentences + [worded(caution, labels) for caution in cautions])
