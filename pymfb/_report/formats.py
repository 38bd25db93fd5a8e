"""One report in five formats. In each, a name stays text whatever characters it holds."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from pymfb._report.cells import Number, Table

WIDTH = 80
_NARROWEST_NAMES = 14
_LATEX_PAGE_ROWS = 36
_LATEX_LONG_NAME = 26
_GREEK = "αβγδεζηθκμνξπρστφχψω"
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "-": "-{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    **{char: f"$\\{unicodedata.name(char).split()[-1].lower()}$" for char in _GREEK},
    "λ": r"$\lambda$",
}


class Summary:
    """Tables and notes, ready to print or to put in a paper.

    Printing gives `as_text`, and a notebook shows `as_html`.
    """

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
        self._title, self._tables, self._notes = title, list(tables), list(notes)

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Return plain text of at most 80 columns."""
        lines = [line.center(WIDTH) for line in _wrap(self._title, WIDTH)]
        for table in self._tables:
            lines += ["=" * WIDTH, *(_text_grid(table) if table.header else _text_facts(table))]
        lines.append("=" * WIDTH)
        for note in self._notes:
            lines += _wrap(note, WIDTH, indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return an HTML fragment."""
        # The classes keep a notebook's MathJax from reading $ signs in names as mathematics.
        parts = ['<div class="pymfb tex2jax_ignore mathjax_ignore" style="max-width:52em">']
        parts.append(f"<p><strong>{html.escape(self._title)}</strong></p>")
        for table in self._tables:
            parts.append(f'<table style="{_HTML_TABLE}">')
            if table.header:
                parts.append(f"<thead>{_html_row(table.header, 'th', 'right')}</thead>")
            align = "right" if table.header else "left"
            parts += ["<tbody>", *(_html_row(row, "td", align) for row in table.rows)]
            parts.append("</tbody></table>")
        parts += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX that needs only the booktabs package."""
        parts = [rf"\textbf{{{_latex(self._title)}}}"]
        for table in self._tables:
            for start in range(0, len(table.rows), _LATEX_PAGE_ROWS):
                parts.append(_latex_tabular(table, table.rows[start : start + _LATEX_PAGE_ROWS]))
        if self._notes:
            notes = "\\par\n".join(map(_latex, self._notes))
            parts.append(rf"\parbox{{\linewidth}}{{\footnotesize {notes}}}")
        return (
            "\\begin{center}\\small\\setlength{\\tabcolsep}{3pt}\n"
            + "\n\\par\\medskip\n".join(parts)
            + "\n\\end{center}\n"
        )

    def as_markdown(self) -> str:
        """Return GitHub-flavoured Markdown."""
        parts = [f"**{_markdown(self._title)}**"]
        for table in self._tables:
            header = table.header or ["", ""]
            rows = [[_markdown(cell) for cell in row] for row in [header, *table.rows]]
            rows.insert(1, [":--"] + ["--:" if table.header else ":--"] * (len(header) - 1))
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        return "\n\n".join([*parts, *map(_markdown, self._notes)]) + "\n"

    def as_csv(self) -> str:
        """Return CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        rows: list[list[str]] = [[self._title]]
        for table in self._tables:
            rows += [[], *([table.header] if table.header else []), *table.rows]
        rows += [[], *([note] for note in self._notes)]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return out.getvalue()


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def _text_facts(table: Table) -> list[str]:
    width = max(len(name) for name, _ in table.rows) + 3
    return [
        (name if i == 0 else "").ljust(width) + line
        for name, fact in table.rows
        for i, line in enumerate(_wrap(fact, WIDTH - width))
    ]


def _text_grid(table: Table) -> list[str]:
    """Lay out a grid. Long names wrap, and columns that do not fit continue below."""
    assert table.header
    depth = max(cell.count("\n") for cell in table.header)
    heads = [[""] * (depth - cell.count("\n")) + cell.split("\n") for cell in table.header]
    grid = [list(line) for line in zip(*heads, strict=True)] + table.rows
    widths = [max(len(row[k]) for row in grid) + 2 for k in range(len(table.header))]
    least = min(widths[0], _NARROWEST_NAMES)
    n = max([2, *(k for k in range(2, len(widths) + 1) if least + sum(widths[1:k]) <= WIDTH)])
    name_width = min(widths[0], WIDTH - sum(widths[1:n]))
    spare = (WIDTH - name_width - sum(widths[1:n])) // (n - 1)
    numbers = [width + spare for width in widths[1:n]]
    name_width = WIDTH - sum(numbers)
    lines = []
    for row in grid:
        values = "".join(cell.rjust(width) for cell, width in zip(row[1:n], numbers, strict=True))
        names = _wrap(row[0], name_width, indent="  ")
        lines += [a.ljust(name_width) + b for a, b in zip_longest(names, [values], fillvalue="")]
    lines.insert(depth + 1, "-" * WIDTH)
    if n == len(widths):
        return lines
    header, *rows = ([row[0], *row[n:]] for row in [table.header, *table.rows])
    return [*lines, "-" * WIDTH, *_text_grid(Table(header, rows))]


_HTML_TABLE = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;margin:1em 0"


def _html_row(row: Sequence[str], tag: str, align: str) -> str:
    cells = []
    for k, cell in enumerate(row):
        style = f"padding:0.15em 0.7em;text-align:{align if k else 'left'};"
        if tag == "th":
            style += "border-bottom:1px solid;vertical-align:bottom;white-space:pre"
        elif isinstance(cell, Number):
            style += "white-space:nowrap;font-variant-numeric:tabular-nums"
        else:
            style += "white-space:pre-wrap;overflow-wrap:anywhere"
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _latex(cell: str) -> str:
    if isinstance(cell, Number):
        text = re.sub(r"e([+-]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", cell)
        return "$" + text.replace(",", "{,}").replace("inf", r"\infty") + "$" if text else ""
    words = []
    for word in cell.split():
        glue = r"\allowbreak{}" if len(word) > 20 else ""
        words.append(glue.join(_LATEX.get(char, char) for char in word))
    return " ".join(words)


def _latex_tabular(table: Table, rows: Sequence[Sequence[str]]) -> str:
    lines = [r"\toprule"]
    body = [[_latex(cell) for cell in row] for row in rows]
    if table.header:
        long = max(len(row[0]) for row in table.rows) > _LATEX_LONG_NAME
        columns = (r"p{0.26\linewidth}" if long else "l") + "r" * (len(table.header) - 1)
        for row in body if long else ():
            row[0] = r"\raggedright " + row[0]
        heads = [r"\\".join(rf"\strut {_latex(x)}" for x in c.split("\n")) for c in table.header]
        lines += [" & ".join(rf"\shortstack[r]{{{h}}}" for h in heads) + r" \\", r"\midrule"]
    else:
        columns = r"lp{0.68\linewidth}"
    lines += [" & ".join(row) + r" \\" for row in body]
    begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}}}"
    return "\n".join([begin, *lines, r"\bottomrule", r"\end{tabular*}"])


def _markdown(cell: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(cell.split()))


def _csv_cell(cell: str) -> str:
    if isinstance(cell, Number):
        return cell.replace(",", "")
    text = " ".join(cell.splitlines())
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
