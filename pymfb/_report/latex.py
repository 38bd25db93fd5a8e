"""Tables as LaTeX. Names stay text, and break only between words."""

import re
import textwrap
from collections.abc import Sequence

from pymfb._base.cautions import warn
from pymfb._base.errors import OptionError, listing
from pymfb._report.cells import FLAG, Indented, Marked, Number, Table
from pymfb._report.characters import commands, without_commands

_PAGE_LINES = 38  # that fit on a page, with a caption
_PIECE_ROWS = 24  # in each piece of a long table that has no longtable
# Widths in em: of a character, of the room between columns, and of the narrowest usual page.
_CHARACTER, _GUTTER = 0.54, 0.75
_SIZES = {r"\small": 37, r"\footnotesize": 40, r"\scriptsize": 43}
_WIDTHS = {".,:;ijl '": 0.3, "()[]*frst": 0.42, "0123456789acegovxyz": 0.52, "bdhknpqu": 0.57}
_COLUMN = 24  # em, in one column of two
_LONGEST_WORD, _NARROWEST_NAMES = 24, 12
# In a document of two columns a wide table spans both, and a long one gets pages of one. Neither
# can be done inside the user's own float or box, where TeX is in an inner mode.
_IF_TWO_COLUMNS = r"\par\ifinner\else\ifdim\columnwidth<\textwidth"
_ONE_COLUMN = rf"\let\pymfbresume\relax{_IF_TWO_COLUMNS}\onecolumn\let\pymfbresume\twocolumn\fi\fi"


def fragment(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Set the tables where they stand, in pieces between which a page can end."""
    tables = _narrowed(tables)
    heading, parts = rf"\textbf{{{escape(title)}}}\par\nopagebreak\medskip", []
    for table in tables:
        step = _PIECE_ROWS if len(table.rows) > _PAGE_LINES else _PAGE_LINES
        parts += [
            _tabular(table, table.rows[k : k + step]) for k in range(0, len(table.rows), step)
        ]
    body = "\n\\par\\medskip\n".join([*parts, *_notes(notes)])
    whole = f"\\begin{{center}}{_settings(tables)}\n{heading}\n{body}\n\\end{{center}}\n"
    if _is_wide(tables) and not _fits_a_page(tables, notes):
        return _checked(f"{_ONE_COLUMN}\n{whole}\\pymfbresume\n")
    return _checked(_spanning("center", whole) if _is_wide(tables) else whole)


def complete(caption: str, label: str | None, tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Set a numbered table: a float, or if it is too long for a page, a longtable."""
    if not isinstance(caption, str):
        raise OptionError(f"caption must be text, not {caption!r}.")
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./ +-]+", label)):
        raise OptionError(f"label must be a name such as 'tab:balance', not {label!r}.")
    tables = _narrowed(tables)
    head = rf"\caption{{{escape(caption)}}}" + (rf"\label{{{label}}}" if label else "")
    if _fits_a_page(tables, notes):
        body = "\n\\par\\medskip\n".join([*(_tabular(t, t.rows) for t in tables), *_notes(notes)])
        opening = f"\\begin{{table}}[htbp]\n\\centering\n{head}\n\\medskip{_settings(tables)}"
        whole = f"{opening}\n{body}\n\\end{{table}}\n"
        return _checked(_spanning("table", whole) if _is_wide(tables) else whole)
    parts = [
        r"% Needs \usepackage{booktabs,longtable}",
        rf"{_ONE_COLUMN}\par\begingroup{_settings(tables)}",
    ]
    parts.append(r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}\setlength{\LTpost}{0pt}")
    for k, table in enumerate(tables):
        if k:  # Each longtable takes a number, but these are one table.
            parts.append(r"\addtocounter{table}{-1}")
        parts += _longtable(table, "" if k else rf"{head}\\")
    parts += [rf"\smallskip\noindent{note}" for note in _notes(notes)]
    return _checked("\n".join([*parts, "\\par\\endgroup\\bigskip\\pymfbresume\n"]))


def _fits_a_page(tables: Sequence[Table], notes: Sequence[str]) -> bool:
    return sum(map(_height, tables)) + sum(len(note) // 90 + 1 for note in notes) <= _PAGE_LINES


def _is_wide(tables: Sequence[Table]) -> bool:
    return max(map(_width, tables)) > _COLUMN or not all(table.header for table in tables)


def _spanning(environment: str, whole: str) -> str:
    """Have an environment become a float across both columns, if the document has two."""
    begin = r"\csname table*\endcsname" + r"\centering" * (environment == "center")
    renewed = rf"\renewenvironment{{{environment}}}{{{begin}}}{{\csname endtable*\endcsname}}"
    return f"\\begingroup{_IF_TWO_COLUMNS}{renewed}\\fi\\fi\n{whole}\\endgroup\n"


def paragraphs(text: str) -> str:
    return _checked("\n".join(map(prose, text.splitlines())))


def _checked(latex: str) -> str:
    if lacking := without_commands(latex):
        warn(
            f"pdflatex cannot set {listing(lacking)}. Compile with XeLaTeX or LuaLaTeX and a font "
            "that has them, or give other names with labels=."
        )
    return latex


def escape(cell: str) -> str:
    if isinstance(cell, Number):
        text = re.sub(r"e([+-]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", cell)
        text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty")
        if isinstance(cell, Marked) and text:
            return f"${{{text.rstrip('*')}}}^{{{cell.after}}}$" if "*" in text else f"${text}$"
        return f"${text}$".replace(FLAG, r"\rlap{$^*$}") if text else ""
    words = []
    for word in cell.split():
        text = commands(word)
        text = re.sub("-(?=-)", "-{}", text)  # LaTeX would make a dash of two hyphens.
        if len(word) > _LONGEST_WORD:  # It may be words that are joined by these marks.
            text = re.sub(r"(\\_|[:.,/(])", r"\1\\allowbreak{}", text)
        words.append(text)
    return (r"\hangindent=2em\hspace*{1em}" if isinstance(cell, Indented) else "") + " ".join(words)


def prose(text: str) -> str:
    """Escape sentences, and set a number such as 4.3e-05 with a power of ten."""
    words = []
    for word in text.split():
        found = re.fullmatch(r"(-?\d(?:\.\d+)?e[-+]\d\d)([.,;]?)", word)
        words.append(escape(Number(found[1])) + found[2] if found else escape(word))
    return " ".join(words)


def _numbers_width(table: Table) -> float:
    heads = [max(cell.split("\n"), key=len) for cell in table.header or ()]
    columns = list(zip(heads, *table.rows, strict=True))[1:] if heads else []
    return sum(max(_cell_width(table, cell) for cell in column) + _GUTTER for column in columns)


def _cell_width(table: Table, cell: str) -> float:
    """Measure a cell. A journal's table must make the most of a page, and is measured closely."""
    if isinstance(cell, Number):  # A power of ten is set with a spaced sign for times.
        cell = re.sub(r"(?<=\d)e[+-]", "xx10", cell)
    if not table.is_centred:
        return _CHARACTER * len(cell)
    return sum(next((em for some, em in _WIDTHS.items() if x in some), 0.78) for x in cell)


def _width(table: Table) -> float:
    words = [word[:_LONGEST_WORD] for row in table.rows for word in [*row[0].split(), ""]]
    return _numbers_width(table) + max(_cell_width(table, word) for word in words)


def _height(table: Table) -> int:
    """Count a table's lines, with the names wrapped in the room that the numbers leave them."""
    room = (min(_SIZES.values()) - _numbers_width(table)) / _CHARACTER
    width = int(min(max(room, _NARROWEST_NAMES), 45))
    texts = (row[0] if table.header else row[-1] for row in table.rows)
    return 3 + sum(len(textwrap.wrap(text, width)) or 1 for text in texts)


def _narrowed(tables: Sequence[Table]) -> list[Table]:
    """Split a table that is too wide for any type, between its groups or else in half."""
    narrow = []
    for table in tables:
        n = len(table.header or ())
        if n < 3 or _width(table) <= max(_SIZES.values()):
            narrow.append(table)
            continue
        runs = table.runs()
        cut = 1 + runs[1][1] if len(runs) > 2 else (n + 1) // 2
        narrow += _narrowed([table.only(range(1, cut)), table.only(range(cut, n))])
    return narrow


def _settings(tables: Sequence[Table]) -> str:
    """Choose the largest type in which the numbers and the longest word of a name fit a page."""
    need = max(map(_width, tables))
    size = next((size for size, room in _SIZES.items() if need <= room), r"\scriptsize")
    return size + r"\setlength{\tabcolsep}{3pt}\hyphenpenalty=10000\relax"


def _layout(table: Table) -> str:
    columns = r"lp{0.68\linewidth}"
    if table.header:
        names = rf"p{{\dimexpr\linewidth-{_numbers_width(table):.1f}em\relax}}"
        columns = names + ("c" if table.is_centred else "r") * (len(table.header) - 1)
    return rf"{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"


def _head(table: Table) -> list[str]:
    if not table.header:
        return [r"\toprule"]
    lines, spans, rules, first = [r"\toprule"], [], [], 1
    for title, n in table.runs():
        spans.append(
            rf"\multicolumn{{{n}}}{{c}}{{{escape(title if n > 2 else title.split(' ')[0])}}}"
        )
        rules += [rf"\cmidrule(l){{{first}-{first + n - 1}}}"] if title else []
        first += n
    if spans:
        lines += [" & ".join(spans) + r" \\", "".join(rules)]
    side = "c" if table.is_centred else "r"
    stacks = [r"\\".join(rf"\strut {escape(x)}" for x in c.split("\n")) for c in table.header[1:]]
    cells = [
        rf"\raggedright {escape(table.header[0])}",
        *(rf"\shortstack[{side}]{{{s}}}" for s in stacks),
    ]
    return [*lines, " & ".join(cells) + r" \\", r"\midrule"]


def _body(table: Table, rows: Sequence[Sequence[str]]) -> list[str]:
    start = r"\raggedright\hangindent=1em " if table.header else ""
    # A page must not end after a heading, or between an effect and the rows indented below it.
    is_joined = [
        not any(row[1:]) or (isinstance(below[0], Indented) and not table.spans)
        for row, below in zip(rows, [*rows[1:], [""]], strict=True)
    ]
    return [
        start + " & ".join(map(escape, row)) + r" \\" + "*" * joined
        for row, joined in zip(rows, is_joined, strict=True)
    ]


def _tabular(table: Table, rows: Sequence[Sequence[str]]) -> str:
    begin = r"\begin{tabular*}{\linewidth}" + _layout(table)
    return "\n".join([begin, *_head(table), *_body(table, rows), r"\bottomrule", r"\end{tabular*}"])


def _longtable(table: Table, caption: str) -> list[str]:
    n = len(table.rows[0])
    continued = rf"\multicolumn{{{n}}}{{@{{}}l}}{{\emph{{\tablename~\thetable, continued}}}}\\"
    lines = [r"\begin{longtable}" + _layout(table), caption, *_head(table), r"\endfirsthead"]
    lines += [continued, *_head(table), r"\endhead", r"\bottomrule", r"\endfoot"]
    return [line for line in lines if line] + [*_body(table, table.rows), r"\end{longtable}"]


def _notes(notes: Sequence[str]) -> list[str]:
    text = "\\par\n".join(map(prose, notes))
    return [rf"\parbox{{\linewidth}}{{\footnotesize\raggedright {text}}}"] if notes else []
