"""The report's tables as a workbook: a sheet for each, and one with every number as released."""

import io
from collections.abc import Sequence
from typing import Any

import openpyxl
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from sitefit._manuscript.document import Document, Table, safe
from sitefit_protocol.outcome import Cell

_RULE = Side(style="thin")
_LONGEST = 32_767  # characters in one of Excel's cells


def render(document: Document) -> bytes:
    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for table in (document.flow, *document.tables):
        _table(book.create_sheet(table.name or "Patients"), table)
    if document.variables:
        _table(book.create_sheet("Variables"), document.variables)
    sheet = book.create_sheet("As released" if document.is_rounded else "Unrounded")
    sheet.column_dimensions["A"].width = 36
    line = 1
    for name, grid in document.released:
        _put(sheet, line, [f"{name}: {grid.title}"], is_bold=True)
        _put(sheet, line + 1, [grid.index_name, *grid.columns], is_bold=True)
        for at, (label, row) in enumerate(zip(grid.index, grid.rows, strict=True), line + 2):
            _put(sheet, at, [label, *row])
        line += len(grid.index) + 3
    if document.why_missing:
        _put(sheet, line, ["Statistics that have no value"], is_bold=True)
    for at, name_and_reason in enumerate(document.why_missing, line + 1):
        _put(sheet, at, name_and_reason)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _put(sheet: Any, line: int, values: Sequence[Cell], *, is_bold: bool = False) -> list[Any]:
    cells = [sheet.cell(line, column) for column in range(1, len(values) + 1)]
    for cell, value in zip(cells, values, strict=True):
        cell.value = safe(value)[:_LONGEST] or None if isinstance(value, str) else value
        if isinstance(cell.value, str):
            # Or openpyxl stores "=1+1" as a formula, and Excel makes it one at the first edit.
            cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
        if is_bold:
            cell.font = Font(bold=True)
    return cells


def _table(sheet: Any, table: Table) -> None:
    _put(sheet, 1, [". ".join(filter(None, [table.name, table.title]))], is_bold=True)
    headers = table.headers
    lines = [*headers, *([row.label, *row.cells] for row in table.rows)]
    kinds = ["plain"] * len(headers) + [row.kind for row in table.rows]
    for number, (texts, kind) in enumerate(zip(lines, kinds, strict=True)):
        is_ruled = number + 1 in (len(headers), len(lines))
        for column, cell in enumerate(
            _put(sheet, number + 3, texts, is_bold=number < len(headers))
        ):
            cell.border = Border(top=None if number else _RULE, bottom=_RULE if is_ruled else None)
            side, indent = ("center", 0) if column else ("left", 2 * (kind == "indented"))
            cell.alignment = Alignment(horizontal=side, indent=indent, wrap_text=True)
        sheet.row_dimensions[number + 3].height = 16 * max(t.count("\n") + 1 for t in texts)
    start = 2
    for span in table.spans:
        if span.columns > 1:
            sheet.merge_cells(None, 3, start, 3, start + span.columns - 1)
        start += span.columns
    for column, down in enumerate(zip(*lines[len(headers) - 1 :], strict=True), 1):
        longest = max(len(line) for text in down for line in text.split("\n"))
        sheet.column_dimensions[get_column_letter(column)].width = min(longest + 6, 90)
    for line, note in enumerate(table.all_notes, len(lines) + 4):
        _put(sheet, line, [note])
