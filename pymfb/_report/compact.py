"""The results table that a paper prints: the estimates, with the match's facts as notes."""

from __future__ import annotations

from pymfb._report.cells import Number, Table
from pymfb._report.formats import Summary

_LEFT_OUT = ("Outcomes", "Pairs", "Estimated bias", "Out-of-fold R2", "Expansion")


def with_compact(title: str, tables: list[Table], notes: list[str], alpha: float) -> Summary:
    """Make a summary whose first table has the facts, and whose last has the effects."""
    header = ["", "Estimate", "Std error", f"{100 * (1 - alpha):g}% CI", "p"]
    rows: list[list[str]] = [
        [name, effect, error, Number(f"[{low}, {high}]"), p]
        for name, effect, error, _, p, low, high in tables[-1].rows
    ]
    facts = [
        f"{name}: {fact.rstrip('.')}." for name, fact in tables[0].rows if name not in _LEFT_OUT
    ]
    remarks = [note.removeprefix("Note: ") for note in notes]
    compact = Summary(title, [Table(header, rows)], [" ".join([f"{title}.", *facts, *remarks])])
    return Summary(title, tables, notes, compact)
