"""Excel workbooks, through openpyxl."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from importlib import import_module
from itertools import islice, repeat
from typing import Any, BinaryIO

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import SetupError
from sitefit_sources.file_checks import check_size, library_faults
from sitefit_sources.grid import SAMPLE_ROWS, Row, TextGrid, filled_cells
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import needs_extra
from sitefit_sources.text import Cell, as_cell, fold, listing, show

try:
    import openpyxl
    from openpyxl.utils import column_index_from_string

    import_module("defusedxml")  # openpyxl uses it, if it is there, to refuse XML bombs
except ImportError:
    raise needs_extra("a workbook", "excel") from None

# Such cells look filled but are stored empty. As text, they are refused where a study needs them.
_NEVER_CALCULATED = "#formula that was never calculated"
_MERGED = "#merged with the cell above"

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_KIND = "an Excel workbook"


def read_workbook(name: str, file: BinaryIO, settings: FileSettings) -> TextGrid:
    with library_faults(name, _KIND):
        with zipfile.ZipFile(file) as archive:
            check_size(f"{name}, unpacked,", sum(part.file_size for part in archive.infolist()))
        book = _load(file, results=True)
        sheet = _choose_sheet(name, book.worksheets, settings.sheet)
        has_formulas, merges = _scan(sheet)
        formulas = _load(file, results=False)[sheet.title] if has_formulas else None
    grid = TextGrid(name, _rows(name, sheet, formulas, merges), settings)
    if len(book.worksheets) > 1:
        grid.note(f"The sheet {show(sheet.title)} is read.")
    return grid


def _load(file: BinaryIO, *, results: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # about styles and other looks
        book: Any = openpyxl.load_workbook(
            file, read_only=True, data_only=results, keep_links=False
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would drop rows
    return book


def _choose_sheet(name: str, sheets: list[Any], wanted: str) -> Any:
    if wanted:
        found = [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        found = visible if len(visible) == 1 else list(filter(_holds_a_table, visible))
    if len(found) != 1:
        raise SetupError(
            f"It is not clear which sheet of {name} to read.",
            advice(
                "Use {} with one of {}.",
                setting("sheet=NAME"),
                listing(sheet.title for sheet in sheets),
            ),
        )
    return found[0]


def _holds_a_table(sheet: Any) -> bool:
    rows = islice(sheet.iter_rows(values_only=True), SAMPLE_ROWS)
    return sum(filled_cells(list(map(as_cell, row))) > 1 for row in rows) > 1


def _scan(sheet: Any) -> tuple[bool, dict[int, dict[int, int]]]:
    """What openpyxl does not tell when it streams: any formulas, and cells merged downwards.

    Merges are by first row, then by position, and give the last row.
    """
    has_formulas = False
    merges: dict[int, dict[int, int]] = {}
    block = b""
    with sheet._get_source() as xml:
        while more := xml.read(1 << 20):
            block = block[-64:] + more
            has_formulas = has_formulas or _FORMULA.search(block) is not None
            for letters, top, bottom in _MERGE.findall(block):
                position = column_index_from_string(letters.decode()) - 1
                merges.setdefault(int(top), {})[position] = int(bottom)
    return has_formulas, merges


def _rows(name: str, sheet: Any, formulas: Any, merges: dict[int, dict[int, int]]) -> Iterator[Row]:
    written = repeat(()) if formulas is None else formulas.iter_rows()
    merged: dict[int, int] = {}
    with library_faults(name, _KIND):
        for number, (cells, sources) in enumerate(zip(sheet.iter_rows(), written, strict=False), 1):
            row = [_cell(cell.value) for cell in cells]
            for position, source in enumerate(sources):
                cell = cells[position]
                if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                    row[position] = _NEVER_CALCULATED
            merged = {position: last for position, last in merged.items() if last >= number}
            for position in merged if filled_cells(row) else ():
                row += [""] * (position + 1 - len(row))
                row[position] = row[position] or _MERGED
            yield row
            tops = merges.get(number, {})
            merged |= {at: last for at, last in tops.items() if at < len(row) and row[at] != ""}


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()  # Excel stores a date as its midnight
    return as_cell(value)
