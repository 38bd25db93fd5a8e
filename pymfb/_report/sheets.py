"""Tables as a data frame and as a workbook, in which numbers stay numbers and text stays text."""

import math
import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymfb._base.errors import OptionError, PymfbError
from pymfb._report.cells import FLAG, Indented, Interval, Marked, Number, Table, Wrapped

_ENDS = ("from", "to")
# What XML cannot hold, and the start of text that a spreadsheet would take for its code for that.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_WIDEST_COLUMN, _WIDTH_OF_PROSE, _LINE_HEIGHT = 40, 80, 15


def frame(tables: Sequence[Table]) -> pd.DataFrame:
    """Give the main table or else the last. If it is one part of several, give them all."""
    tables = [table for table in tables if table.is_main] or tables
    if not tables[-1].part:
        return _frame(tables[-1])
    parts = [table for table in tables if table.part]
    return pd.concat(map(_frame, parts), keys=[table.part for table in parts])


def _frame(table: Table) -> pd.DataFrame:
    header, rows = _simple(table)
    names, values, heading = [], [], ""
    for name, *cells in rows:
        if isinstance(name, Indented):
            name = f"{heading}: {name}"
        else:
            heading = name
        if any(cells) or isinstance(name, Number):
            names.append(_value(name))
            values.append([_value(cell) for cell in cells])
    corner, *columns = header or ["", "value"]
    index = pd.Index(names, name=corner.removeprefix(table.part).strip() or None)
    return pd.DataFrame(values, index, columns)


def _value(cell: str) -> float | str:
    return cell.value if isinstance(cell, Number) else str(cell) or math.nan


def _simple(table: Table) -> tuple[list[str], list[list[str]]]:
    """Give headings of one line, and a column or else a row to each end of an interval."""
    heads = table.flattened().header or []
    header = [x.whole if isinstance(x, Wrapped) else x.replace("\n", " ") for x in heads]
    rows = [list(row) for row in table.rows]
    for k in reversed(range(len(header))):
        if rows and all(isinstance(row[k], Interval) for row in rows):
            header[k : k + 1] = [f"{header[k]} {end}" for end in _ENDS]
            for row in rows:
                row[k : k + 1] = _ends(row[k])
    apart: list[list[str]] = []
    for name, *cells in rows:
        if any(isinstance(cell, Interval) for cell in cells):
            names = [type(name)(f"{name} {end}") for end in _ENDS]
            apart += map(list, zip(names, *map(_ends, cells), strict=True))
        else:
            apart.append([name, *cells])
    return header, apart


def _ends(cell: str) -> Sequence[str]:
    return cell.ends if isinstance(cell, Interval) else (cell, cell)


def write_workbook(path: Any, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
    """Write everything on one sheet, in the order in which it prints."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(".xlsx"):
        raise OptionError(f"A workbook's name must end in .xlsx, as 'table.xlsx' does: {path!r}.")
    try:
        from openpyxl import Workbook
        from openpyxl.styles import Alignment, Border, Font, Side
    except ImportError as error:
        raise PymfbError("to_excel() needs openpyxl. Run: pip install openpyxl") from error

    lines: list[tuple[str, list[str]]] = [("title", [title])]
    for header, rows in map(_simple, tables):
        lines += [("gap", []), *([("header", header)] if header else [])]
        lines += [("row" if header else "prose", row) for row in rows]
    lines += [("gap", []), *(("prose", [note]) for note in notes)]

    book, widths = Workbook(), {"A": 0, "B": 0}
    sheet = book.active
    for place, (kind, texts) in enumerate(lines, 1):
        for k, text in enumerate(texts):
            cell = sheet.cell(place, k + 1)
            _fill(cell, text)
            side, is_prose = "right" if k and kind != "prose" else "left", kind == "prose"
            indent = int(isinstance(text, Indented))
            cell.alignment = Alignment(side, "top", wrap_text=kind != "title", indent=indent)
            if kind in ("title", "header"):
                cell.font = Font(name=cell.font.name, size=cell.font.size, bold=True)
                cell.border = Border(bottom=Side("thin" if kind == "header" else None))
            if kind != "title" and not (is_prose and k == len(texts) - 1):
                letter = cell.column_letter
                widths[letter] = max(widths.get(letter, 0), len(text) + 2 * indent)
        if kind == "prose":  # It runs across the table, and a merged cell must be told its height.
            sheet.merge_cells(None, place, len(texts), place, len(texts) + 7)
            n_lines = 1 + len(texts[-1]) // _WIDTH_OF_PROSE
            sheet.row_dimensions[place].height = min(_LINE_HEIGHT * n_lines, 400)
    for letter, width in widths.items():
        sheet.column_dimensions[letter].width = min(max(width + 2, 11), _WIDEST_COLUMN)
    book.save(path)


def _fill(cell: Any, text: str) -> None:
    if isinstance(text, Number) and math.isfinite(text.value):
        cell.value, cell.number_format = text.value, _number_format(text)
    elif text:
        cell.value = _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
        # The type keeps it text in the file, and the prefix keeps it so when it is edited.
        cell.data_type, cell.quotePrefix = "s", True


def _number_format(text: str) -> str:
    """Show a number as it prints."""
    decimals = re.search(r"\.(\d+)", text)
    places = "." + "0" * len(decimals[1]) if decimals else ""
    if text.startswith("<"):
        return f'[{text}]"{text}";0{places}'
    code = f"0{places}E+00" if "e" in text else f"#,##0{places}"
    if isinstance(text, Marked):
        return f'"{text.before}"{code}"{text.after}"'.replace('""', "")
    return f'{code}"{FLAG}"' if text.endswith(FLAG) else code
