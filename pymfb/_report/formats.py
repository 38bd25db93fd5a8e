"""One report in several formats. In each, a name stays text whatever characters it holds."""

import csv
import html
import io
import os
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import zip_longest
from typing import Any
from unicodedata import normalize

import pandas as pd

from pymfb._report import latex, sheets
from pymfb._report.cells import FLAG, Indented, Marked, Number, Table, advised

WIDTH = 80
_NARROWEST_NAMES, _LONGEST_WORD = 14, 28
_HIGH_POWER = re.compile("[¹²³]*[⁰⁴-⁹][⁰¹²³⁴-⁹]*")  # The code page of Windows lacks these digits.


class Summary:
    """Tables and notes, ready to print or to put in a paper.

    Printing it, or showing it in a notebook, gives each caution with its advice. The formats for
    a paper give the findings alone.
    """

    def __init__(
        self,
        title: str,
        tables: Sequence[Table],
        notes: Sequence[str],
        compact: Callable[[], Summary] | None = None,
    ) -> None:
        self._title, self._whole, self._compact = title, list(tables), compact
        self._tables = [table.printed() for table in tables]
        self._notes, self._advised = [note for note in notes if note], list(map(advised, notes))

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def __getstate__(self) -> dict[str, Any]:
        """Finish the compact form, so that a pickle holds words and none of the user's rows."""
        if self._compact is None:
            return vars(self)
        return vars(self) | {"_compact": partial(copy, self._compact())}

    def _repr_html_(self) -> str:
        tables = [
            Table(t.header, [[*map(advised, r)] for r in t.rows], t.spans) for t in self._tables
        ]
        return Summary(self._title, tables, self._advised).as_html()

    def as_text(self) -> str:
        """Return plain text of at most 80 columns.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> max(map(len, res.summary().as_text().splitlines()))
        80
        """
        lines = [line.center(WIDTH) for line in _wrap(self._title, WIDTH)]
        for table in _plain(self._tables):
            lines += ["=" * WIDTH, *(_text_grid(table) if table.header else _text_facts(table))]
        lines.append("=" * WIDTH)
        for note in self._advised:
            lines += _wrap(note, WIDTH, indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return an HTML fragment.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> "<table" in res.summary().as_html()
        True
        """
        # The classes keep a notebook's MathJax from reading $ signs in names as mathematics.
        parts = ['<div class="pymfb tex2jax_ignore mathjax_ignore" style="max-width:52em">']
        parts.append(f"<p><strong>{html.escape(self._title)}</strong></p>")
        for table in self._tables:
            parts.append(f'<table style="{_HTML_TABLE}">')
            if table.header:
                head = _html_spans(table) + _html_row(table.header, "th", "right")
                parts.append(f"<thead>{head}</thead>")
            align = "right" if table.header else "left"
            parts += ["<tbody>", *(_html_row(row, "td", align) for row in table.rows)]
            parts.append("</tbody></table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return _HIGH_POWER.sub(_entities, "\n".join([*parts, "</div>"]))

    def as_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        r"""Return LaTeX that uses the booktabs package.

        Parameters
        ----------
        caption, label : str, optional
            With either, it is a complete numbered table, for ``\ref{label}``. One that is too long
            for a page then needs the longtable package too. The caption is text, and is escaped.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> latex = res.summary().as_latex(caption="The effect", label="tab:effect")
        >>> "label{tab:effect}" in latex
        True
        """
        if caption is None and label is None:
            return latex.fragment(self._title, self._tables, self._notes)
        title = self._title if caption is None else caption
        return latex.complete(title, label, self._tables, self._notes)

    def compact(self) -> Summary:
        """Return only the estimates, with a note that describes the match, for a paper.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.summary().compact().to_frame().iloc[0, :2].astype(float).round(2).tolist()
        [2.12, 0.11]
        """
        return self if self._compact is None else self._compact()

    def as_markdown(self) -> str:
        """Return GitHub-flavoured Markdown.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> "| x1" in res.balance_summary().as_markdown()
        True
        """
        parts = [f"**{_markdown(self._title)}**"]
        for table in _plain(self._tables):
            header = table.header or ["", ""]
            rows = [[_markdown(cell) for cell in row] for row in [header, *table.rows]]
            rows.insert(1, [":--"] + ["--:" if table.header else ":--"] * (len(header) - 1))
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join([*parts, *map(_markdown, self._notes)]) + "\n"

    def as_csv(self) -> str:
        """Return CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> "Effective size" in res.balance_summary().as_csv()
        True
        """
        rows: list[list[str]] = [[self._title]]
        for table in _plain(self._whole):
            rows += [[], *([table.header] if table.header else []), *table.rows]
        rows += [[], *([note] for note in self._notes)]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return out.getvalue()

    def to_frame(self) -> pd.DataFrame:
        """Return the main table as a data frame, with its numbers unrounded.

        Notes
        -----
        For a result that is the table of effects. An indented row takes its heading's name, as in
        ``"education (%): 2"``, and the two ends of an interval get a column or a row each. Where a
        table is repeated for each subgroup or arm, their names are the outer level of the index.
        The columns of ``compare`` hold both numbers and words, so select a row before you compute
        with it.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> round(float(res.balance_summary().to_frame().loc["x1", "Std diff before"]), 2)
        0.53
        """
        return sheets.frame(self._whole)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the title, tables and notes to an ``.xlsx`` workbook. It needs openpyxl.

        Numbers are stored unrounded and shown as they print. Text is never read as a formula.

        Examples
        --------
        >>> from pymfb import datasets, mfb
        >>> res = mfb("y ~ treat | poly(x1, 2) + x2", datasets.simulate(500))
        >>> res.balance_summary().to_excel("table1.xlsx")
        """
        sheets.write_workbook(path, self._title, self._tables, self._notes)


class Printed(ABC):
    """Something that shows itself as its summary."""

    __slots__ = ()

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _plain(tables: list[Table]) -> Iterator[Table]:
    for table in map(Table.flattened, tables):
        yield Table(table.header, [[_lowered(name), *cells] for name, *cells in table.rows])


def _lowered(name: str) -> str:
    """Write a high power as ``^4``, and keep the kind of the cell."""
    return type(name)(_HIGH_POWER.sub(lambda found: "^" + normalize("NFKC", found[0]), name))


def _entities(found: re.Match[str]) -> str:
    return found[0].encode("ascii", "xmlcharrefreplace").decode()


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _text_facts(table: Table) -> list[str]:
    width = max(len(name) + (1 if name.endswith(":") else 3) for name, _ in table.rows)
    return [
        (name if i == 0 else "").ljust(width) + line
        for name, fact in table.rows
        for i, line in enumerate(_wrap(advised(fact), WIDTH - width))
    ]


def _text_grid(table: Table) -> list[str]:
    """Lay out a grid. Long names wrap, and columns that do not fit continue below."""
    assert table.header
    depth = max(cell.count("\n") for cell in table.header)
    heads = [[""] * (depth - cell.count("\n")) + cell.split("\n") for cell in table.header]
    grid = [list(line) for line in zip(*heads, strict=True)] + table.rows
    widths = [max(len(row[k]) for row in grid) + 2 for k in range(len(table.header))]
    widths[0] += 2 if any(isinstance(row[0], Indented) for row in grid) else 0
    longest = max(len(word) for row in grid for word in [*row[0].split(), ""]) + 2
    least = min(widths[0], max(_NARROWEST_NAMES, min(longest, _LONGEST_WORD)))
    n = max([2, *(k for k in range(2, len(widths) + 1) if least + sum(widths[1:k]) <= WIDTH)])
    if n < len(widths):
        first, rest = table.only(range(1, n)), table.only(range(n, len(widths)))
        return [*_text_grid(first), "-" * WIDTH, *_text_grid(rest)]
    name_width = min(widths[0], WIDTH - sum(widths[1:n]))
    spare = (WIDTH - name_width - sum(widths[1:n])) // (n - 1)
    numbers = [width + spare for width in widths[1:n]]
    name_width = WIDTH - sum(numbers)
    lines = []
    for row in grid:
        values = "".join(cell.rjust(width) for cell, width in zip(row[1:n], numbers, strict=True))
        name = f"  {row[0]}" if isinstance(row[0], Indented) else row[0]
        names = _wrap(name, name_width, indent="  ")
        lines += [a.ljust(name_width) + b for a, b in zip_longest(names, [values], fillvalue="")]
    lines.insert(depth + 1, "-" * WIDTH)
    return lines


_HTML_TABLE = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;margin:1em 0"


def _html_spans(table: Table) -> str:
    cells = [
        f'<th colspan="{n}" style="text-align:center">{html.escape(title)}</th>'
        for title, n in table.runs()
    ]
    return f"<tr>{''.join(cells)}</tr>" if cells else ""


def _html_row(row: Sequence[str], tag: str, align: str) -> str:
    cells = []
    for k, cell in enumerate(row):
        style = f"padding:0.15em 0.7em;text-align:{align if k else 'left'};"
        if tag == "th":
            style += "border-bottom:1px solid;vertical-align:bottom;white-space:pre"
        elif isinstance(cell, Number):
            style += "white-space:nowrap;font-variant-numeric:tabular-nums"
        else:
            style += "white-space:pre-wrap;overflow-wrap:break-word"
            style += ";padding-left:1.7em" if isinstance(cell, Indented) else ""
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _markdown(cell: str) -> str:
    indent = "&emsp;" if isinstance(cell, Indented) else ""
    return indent + re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(cell.split()))


def _csv_cell(cell: str) -> str:
    if isinstance(cell, Number):
        text = re.sub(r",(?=\d)", "", cell)
        if isinstance(cell, Marked):  # A spreadsheet would read parentheses as a minus sign.
            return text.strip("()")
        return text.removesuffix(FLAG)
    text = " ".join(cell.splitlines())
    text = "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return f"  {text}" if isinstance(cell, Indented) else text
