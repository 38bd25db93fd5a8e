"""The balance table that a paper prints: the user's variables, in their own units."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pymfb._base.errors import OptionError, suggestion
from pymfb._base.numerals import Numerals, short_numerals
from pymfb._base.options import choice, column_names
from pymfb._formula.syntax import spelling
from pymfb._match.balance.describe import WHEN, borrowed_rows
from pymfb._match.problem.match import Match
from pymfb._report.cells import FLAG, Advised, Indented, Number, Table, fixed
from pymfb._report.facts import SCALES
from pymfb._report.formats import Summary
from pymfb._report.labels import Keys, Labels, blocks, level_label, readable, shortening, side_heads
from pymfb._study.basis import MISSING_LEVEL
from pymfb._study.variables import transformed_only

USUAL_COLUMNS = ("mean", "std_diff", "var_ratio_after")
_HEADS = {
    "mean": {"mean_treated": "Treated", "mean_control": "Control"},
    "sd": {"sd_treated": "SD,\ntreated", "sd_control": "SD,\ncontrol"},
    "std_diff": {"std_diff": "Std\ndiff"},
    "var_ratio": {"var_ratio": "Var\nratio"},
    "ks": {"ks": "KS"},
}
_OUTSIDE = "†"
_MOST_STRATA = 24
_VISIBLE = 0.0005  # the least standardised difference that does not print as zero
_STEPS = 3  # A mean is printed in steps of at most an SD over ten times this.
_WIDEST_RATIO = 2  # the customary limit on a ratio of variances, either way up (Rubin 2001)


def read_columns(columns: str | Sequence[str] | None) -> list[tuple[str, str]]:
    """Read the chosen statistics as pairs of a statistic and "before" or "after"."""
    valid = [name + end for end in ("", "_before", "_after") for name in _HEADS]
    chosen = [
        choice("columns", c, valid) for c in column_names("columns", columns) or USUAL_COLUMNS
    ]
    wanted = [(name, when) for when in WHEN for name in _HEADS]
    return [(name, when) for name, when in wanted if {name, f"{name}_{when}"} & set(chosen)]


def check_medians(names: list[str], table: pd.DataFrame, columns: list[tuple[str, str]]) -> None:
    """Refuse a median that the table could not show."""
    if names and "mean" not in dict(columns):
        raise OptionError("Medians take the place of means. Add 'mean' to columns=.")
    numbers = table[table["kind"] == "number"].index.get_level_values(-1).unique()
    for name in names:
        if spelling(name) not in map(spelling, numbers):
            raise OptionError(
                f"median names {name!r}, which is no number in the table. A factor or a 0/1 "
                "variable has no median, and one outside the formula must be in extra= too. "
                + (suggestion(name, numbers) if len(numbers) else "Leave median= out.")
            )


def without_first_of_two(table: pd.DataFrame) -> pd.DataFrame:
    """Keep only the second level of each factor that has two, and mark its row as `alone`."""
    table = table.assign(alone=False)
    if "level" not in table:
        return table
    n_parts = len(table.index.droplevel(-1).unique()) if table.index.nlevels > 1 else 1
    for name, own in table.dropna(subset="level").groupby("name")["level"]:
        levels = own.value_counts(sort=False)
        # A subgroup that lacks one of the levels would otherwise be left with no row.
        if len(levels) == 2 and (levels == n_parts).all() and MISSING_LEVEL not in levels:
            table = table[(table["name"] != name) | (table["level"] != levels.index[0])]
            table = table.assign(alone=table["alone"] | (table["name"] == name))
    return table


def without_most_strata(table: pd.DataFrame, match: Match) -> pd.DataFrame:
    """Of a fine or exact column with many levels, keep the least balanced before and after.

    `n_levels` says how many such a column had.
    """
    table = table.assign(n_levels=0)
    for name in [*match.study.fine, *match.study.exact] if "level" in table else []:
        own = ((table["name"] == name) & table["level"].notna()).to_numpy()
        if (n := table["level"][own].nunique()) > _MOST_STRATA:
            gaps = table.loc[own, [f"std_diff_{when}" for when in WHEN]].abs().fillna(0).round(9)
            worst = gaps.groupby(table["level"][own].to_numpy()).max()
            shown = [worst.iloc[:, 0].idxmax(), *worst.idxmax()[worst.max() > 0]]
            table.loc[own, "n_levels"] = n
            table = table[~own | table["level"].isin(shown)]
    return table


def table_one(
    match: Match,
    keys: Keys,
    table: pd.DataFrame,
    columns: list[tuple[str, str]],
    scale: str,
    digits: int,
    labels: Labels,
    last_notes: Sequence[str],
) -> Summary:
    labels = shortening(labels, keys.numerals, numerals_of(table))
    heads = {
        f"{key}_{when}": (head, f"{when.capitalize()} matching")
        for c, when in columns
        for key, head in _HEADS[c].items()
    }
    if match.method.estimand == "ATO" and "mean" in dict(columns):
        heads |= {"mean_sample": ("Whole", "Population"), "mean_matched": ("Overlap", "Population")}
    if "mean_target" in table and "mean" in dict(columns):
        heads |= {"mean_target": ("Target", "Population")}
    # Factors and 0/1 variables have no variance ratio, and a study may have no other kind.
    ratios = table[[key for key in heads if key.startswith("var")]]
    blank = ratios.columns if ratios.isna().all(axis=None) and len(heads) > ratios.shape[1] else []
    unprinted = tuple(k for k, key in enumerate(heads, 1) if key in blank)
    grids, treatment = [], match.study.treatment
    sides = side_heads(treatment.name, treatment.levels, labels)
    for title, part in blocks(table, keys, labels).items():
        header = [title, *(sides.get(head, head) for head, _ in heads.values())]
        spans = ["", *(span for _, span in heads.values())]
        rows = _rows(part, list(heads), digits, labels)
        grids.append(Table(header, rows, spans, title, unprinted=unprinted))
    shown = {name for name, when in columns if f"{name}_{when}" not in blank}
    notes = _notes(match, table, shown, scale)
    if notes and "Control" in sides:
        notes[0] += f" The control group is {sides['Control'].whole}."
    borrowed = borrowed_rows(match, table, scale) if "std_diff" in dict(columns) else table[:0]
    if names := _names(borrowed, labels):
        notes.append(f"Where the {scale} SD is zero, the sample's is used: {names}.")
    apart = (table["kind"] == "number") & (table["std_diff_after"].abs() >= _VISIBLE)
    if names := _names(table[apart & table["name"].isin(transformed_only(match.study))], labels):
        finding = f"The match balanced a function of {names}, and not the mean itself."
        notes.append(Advised(finding, "terms=True shows the function too."))
    if names := _names(table[ratios.map(_is_unequal).any(axis=1)], labels):
        notes.append(f"{FLAG} The variance ratio is outside 0.5 to 2 for {names}.")
    notes += [
        f"Of the {n:,.0f} levels of {readable(name, 1, labels)}, only the least balanced are shown."
        for name, n in table.groupby("name")["n_levels"].max().items()
        if n
    ]
    notes += last_notes
    return Summary("Balance before and after matching", grids, notes)


def numerals_of(table: pd.DataFrame) -> Numerals:
    """Shorten the levels of the described variables, some of which may be outside the formula."""
    by_name = defaultdict(list)
    for name, level in zip(table["name"], table.get("level", []), strict=False):
        if isinstance(level, str):
            by_name[name].append(level)
    return short_numerals(*by_name.values())


def row_name(row: Mapping[str, Any], labels: Labels) -> str:
    """Name a row of the described variables so that it can stand alone."""
    name = readable(row["name"], int(row["power"]), labels)
    level = row.get("level")
    return f"{name}: {level_label(row['name'], level, labels)}" if isinstance(level, str) else name


def _names(rows: pd.DataFrame, labels: Labels) -> str:
    return ", ".join(dict.fromkeys(row_name(row, labels) for row in rows.to_dict("records")))


def _rows(table: pd.DataFrame, keys: list[str], digits: int, labels: Labels) -> list[list[str]]:
    sizes: list[list[str]] = []
    rows: list[list[str]] = []
    last = None
    for row in table.to_dict("records"):
        cells = [_cell(row, key, digits) for key in keys]
        if row["kind"] == "size":
            sizes += [[row["name"], *cells]] if any(cells) else []
            continue
        name = readable(row["name"], int(row["power"]), labels)
        is_new, last = row["name"] != last, row["name"]
        has_median = any(pd.notna(row[key]) for key in row if key.startswith("median"))
        name = row_name(row, labels) if row["alone"] else name
        name += " (%)" if row["kind"] == "share" else " (median)" * has_median
        name += "" if row["in_formula"] else _OUTSIDE
        if has_median:
            rows += _quartile_rows(name, row, keys, digits)
            continue
        if isinstance(level := row.get("level"), str) and not row["alone"]:
            if is_new:
                rows.append([name, *[Number("")] * len(keys)])
            name = Indented(level_label(row["name"], level, labels))
            if level == MISSING_LEVEL:
                name = Indented("missing (%)")
        rows.append([name, *cells])
    return sizes + rows


def _quartile_rows(
    name: str, row: Mapping[str, Any], keys: list[str], digits: int
) -> list[list[str]]:
    """Put the median in the mean's place, and the other quartiles under it."""
    rows: list[list[str]] = [
        [name, *(_cell(row, k.replace("mean", "median"), digits) for k in keys)]
    ]
    for end in ("lower", "upper"):
        cells = [_cell(row, k.replace("mean", end) if "mean" in k else "", digits) for k in keys]
        rows.append([Indented(f"{end} quartile"), *cells])
    return rows


def _is_unequal(ratio: float) -> bool:
    return ratio < 1 / _WIDEST_RATIO or ratio > _WIDEST_RATIO


def _cell(row: Mapping[str, Any], key: str, digits: int) -> Number:
    value, decimals = row.get(key, math.nan), max(digits - 3, 0)
    if row["kind"] == "size":
        return fixed(value, 0)
    if key.startswith("var"):
        return Number(fixed(value, decimals + 1) + FLAG * _is_unequal(value), value)
    if key.startswith(("std_diff", "ks")):
        return fixed(value, decimals + 2)
    if row["kind"] == "share":
        return fixed(100 * value, decimals)
    # Every variable gets the same decimals, unless they would hide its spread or crowd the table.
    spread = abs(row["mean_sample"]) if row["sd"] == 0 else row["sd"]
    magnitude = math.floor(math.log10(spread)) if 0 < spread < math.inf else 0
    if math.isfinite(value) and (abs(value) >= 1e7 or magnitude < -4):
        return Number(f"{value:.{max(digits - 2, 1)}e}", value)
    finer = math.floor(math.log10(spread / _STEPS)) if 0 < spread < _STEPS else 0
    return fixed(value, max(decimals - finer - (magnitude >= 4), 0))


def _notes(match: Match, table: pd.DataFrame, shown: set[str], scale: str) -> list[str]:
    meanings = {
        "mean": "Entries are means, or per cent where marked. After matching they are weighted.",
        "std_diff": f"Std diff is treated less control, in {SCALES[scale]} before matching.",
        "var_ratio": "Var ratio is the treated variance over the control's.",
        "ks": "KS is the Kolmogorov-Smirnov distance.",
    }
    sentences = [text for name, text in meanings.items() if name in shown]
    if "median_treated_after" in table:
        sentences.append("Medians and quartiles replace only the means, and are weighted alike.")
    if match.study.weights_name:
        sentences.append("All entries use the sampling weights.")
    if "mean_target" in table and "mean" in shown:
        weighted = match.study.target and match.study.target.weights_name
        arms = "Both" if len(match.study.treatment.levels) == 2 else "All"
        sentences.append(f"{arms} arms were balanced to the {'weighted ' * bool(weighted)}target.")
    if "level" in table and ((table["level"] == MISSING_LEVEL).any()):
        sentences.append("A numeric variable's statistics leave out its missing values.")
    data = match.study.data
    if any(kind.kind == "M" and name in set(table["name"]) for name, kind in data.dtypes.items()):
        sentences.append("Dates are in days since 1970.")
    if table["in_formula"].eq(False).any():
        sentences.append(f"{_OUTSIDE} Not a term of the formula.")
    return [" ".join(sentences)] if sentences else []
