"""Open XML workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from itertools import islice, repeat
from typing import Any, BinaryIO

from sitefit_protocol.limits import MIB
from sitefit_sources.excel.sheets import KIND, Merges, Sheet, cell_of, table_of
from sitefit_sources.file_checks import check_size, library_faults
from sitefit_sources.grid import SAMPLE_ROWS, TextGrid
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import needs_extra
from sitefit_sources.text import Cell

try:
    import openpyxl
    from openpyxl.utils import column_index_from_string

    import_module("defusedxml")  # openpyxl uses it, if it is there, to refuse XML bombs
except ImportError:
    raise needs_extra("a workbook", "excel") from None

# It looks filled but is stored empty. As text, it is refused where a study needs it.
_NEVER_CALCULATED = "#formula that was never calculated"

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_STRICT_NAME = re.compile(rb"""(=["'])http://purl\.oclc\.org/ooxml/(\w{1,40})/""")
_USUAL_NAME = rb"\1http://schemas.openxmlformats.org/\2/2006/"


def read_xlsx(name: str, file: BinaryIO, settings: FileSettings) -> TextGrid:
    with library_faults(name, KIND):
        with zipfile.ZipFile(file) as archive:
            check_size(f"{name}, unpacked,", sum(part.file_size for part in archive.infolist()))
            if _is_strict(archive):
                file = _with_usual_names(archive)
        sheets = [_Sheet(file, sheet) for sheet in _load(file, results=True).worksheets]
    return table_of(name, sheets, settings)


class _Sheet(Sheet):
    most_rows = 1 << 20

    def __init__(self, file: BinaryIO, sheet: Any) -> None:
        self.title, self.is_visible = sheet.title, sheet.sheet_state == "visible"
        self._file = file
        self._sheet = sheet

    def first_rows(self) -> Iterator[list[Cell]]:
        rows = islice(self._sheet.iter_rows(values_only=True), SAMPLE_ROWS)
        return (list(map(cell_of, row)) for row in rows)

    def rows(self) -> Iterator[list[Cell]]:
        has_formulas, _ = self._scanned
        book = _load(self._file, results=False) if has_formulas else None
        written = repeat(()) if book is None else book[self.title].iter_rows()
        for cells, sources in zip(self._sheet.iter_rows(), written, strict=False):
            row = list(map(_cell, cells))
            for position, source in enumerate(sources):
                cell = cells[position]
                if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                    row[position] = _NEVER_CALCULATED
            yield row

    def merges(self) -> Merges:
        return self._scanned[1]

    @cached_property
    def _scanned(self) -> tuple[bool, Merges]:
        """What openpyxl does not tell when it streams: any formulas, and merged cells."""
        has_formulas = False
        merges: Merges = {}
        block = b""
        with self._sheet._get_source() as xml:
            while more := xml.read(MIB):
                block = block[-64:] + more
                has_formulas = has_formulas or _FORMULA.search(block) is not None
                for letters, top, bottom in _MERGE.findall(block):
                    position = column_index_from_string(letters.decode()) - 1
                    merges.setdefault(int(top), {})[position] = int(bottom)
        return has_formulas, merges


def _cell(cell: Any) -> Cell:
    if cell.value is None:
        return ""
    is_plain = cell.data_type != "n" or not cell.parent.parent._cell_styles
    return cell_of(cell.value, "" if is_plain else cell.number_format)


def _load(file: BinaryIO, *, results: bool) -> Any:
    with warnings.catch_warnings(action="ignore"):  # about styles and other looks
        book: Any = openpyxl.load_workbook(
            file, read_only=True, data_only=results, keep_links=False
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would drop rows
    return book


def _is_strict(archive: zipfile.ZipFile) -> bool:
    if "_rels/.rels" not in archive.namelist():
        return False
    with archive.open("_rels/.rels") as links:
        return _STRICT_NAME.search(links.read(MIB)) is not None


def _with_usual_names(strict: zipfile.ZipFile) -> BinaryIO:
    """Strict Open XML has other namespaces, in which openpyxl would find no sheet."""
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
        for part in dict.fromkeys(strict.namelist()):
            with strict.open(part) as old, usual.open(part, "w", force_zip64=True) as new:
                rest = b""
                while more := old.read(MIB):
                    block = _STRICT_NAME.sub(_USUAL_NAME, rest + more)
                    rest = block[-128:]  # a name may straddle two blocks
                    new.write(block[:-128])
                new.write(rest)
    return copy
