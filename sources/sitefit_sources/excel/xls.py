"""The binary workbooks of Excel 2003 and earlier, through xlrd."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

from sitefit_protocol.errors import DataError
from sitefit_sources.excel.sheets import KIND, Merges, Sheet, cell_of, table_of
from sitefit_sources.file_checks import library_faults
from sitefit_sources.grid import TextGrid
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import needs_extra
from sitefit_sources.text import Cell

try:
    import xlrd
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel
except ImportError:
    raise needs_extra("a workbook", "excel") from None

_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def read_xls(name: str, file: BinaryIO, settings: FileSettings) -> TextGrid:
    content = file.read()
    if _ENCRYPTED in content:
        raise DataError(f"{name} is protected by a password.", "Save a copy without one.")
    with library_faults(name, KIND):
        book = xlrd.open_workbook(
            file_contents=content,
            formatting_info=True,
            ragged_rows=True,
            encoding_override=settings.encoding or None,
            logfile=io.StringIO(),  # its remarks may quote cells
        )
    return table_of(name, list(map(_Sheet, book.sheets())), settings)


class _Sheet(Sheet):
    def __init__(self, sheet: Any) -> None:
        self.title, self.is_visible = sheet.name, not sheet.visibility
        self.most_rows = 1 << 16 if sheet.book.biff_version >= 80 else 1 << 14
        self._sheet = sheet
        self._epoch = MAC_EPOCH if sheet.book.datemode else WINDOWS_EPOCH
        formats = {key: each.format_str or "" for key, each in sheet.book.format_map.items()}
        self._formats = [formats.get(style.format_key, "") for style in sheet.book.xf_list]

    def rows(self) -> Iterator[list[Cell]]:
        return (list(map(self._cell, row)) for row in self._sheet.get_rows())

    def merges(self) -> Merges:
        found: Merges = {}
        for top, bottom, position, _ in self._sheet.merged_cells:
            found.setdefault(top + 1, {})[position] = bottom
        return found

    def _cell(self, cell: Any) -> Cell:
        match cell.ctype:
            case xlrd.XL_CELL_NUMBER:
                return cell_of(cell.value, self._formats[cell.xf_index])
            case xlrd.XL_CELL_BOOLEAN:
                return cell_of(bool(cell.value))
            case xlrd.XL_CELL_ERROR:
                return str(xlrd.error_text_from_code.get(cell.value, "#VALUE!"))
            case xlrd.XL_CELL_DATE:
                try:
                    return cell_of(from_excel(cell.value, self._epoch))
                except (OverflowError, ValueError):
                    return "#VALUE!"
        return str(cell.value)
