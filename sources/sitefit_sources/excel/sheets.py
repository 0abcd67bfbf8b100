"""From a workbook's sheets to a table, whatever its format."""

import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources.file_checks import library_faults
from sitefit_sources.grid import SAMPLE_ROWS, Row, TextGrid, filled_cells
from sitefit_sources.settings import FileSettings
from sitefit_sources.text import Cell, as_cell, as_percent, fold, listing, show

KIND = "an Excel workbook"
Merges = dict[int, dict[int, int]]  # by first row, then by position: the last row

# It looks filled but is stored empty. As text, it is refused where a study needs it.
_MERGED = "#merged with the cell above"
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


class Sheet(ABC):
    title: str
    is_visible: bool
    most_rows: int  # that the format can hold

    @abstractmethod
    def rows(self) -> Iterator[list[Cell]]:
        """From row 1, with the blank ones."""

    @abstractmethod
    def merges(self) -> Merges: ...

    def first_rows(self) -> Iterator[list[Cell]]:
        return islice(self.rows(), SAMPLE_ROWS)


def table_of(name: str, sheets: Sequence[Sheet], settings: FileSettings) -> TextGrid:
    with library_faults(name, KIND):
        sheet = _chosen(name, sheets, settings.sheet)
    grid = TextGrid(name, _rows(name, sheet), settings)
    if len(sheets) > 1:
        grid.note(f"The sheet {show(sheet.title)} is read.")
    return grid


def cell_of(value: object, number_format: str = "") -> Cell:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()  # Excel stores a date as its midnight
    if isinstance(value, int | float) and _is_percent(number_format) and type(value) is not bool:
        return as_percent(value)
    return as_cell(value)


@lru_cache(maxsize=256)
def _is_percent(number_format: str) -> bool:
    """Whether a cell shows a hundred times what it holds. A quoted % is only a unit."""
    return "%" in _LITERALS.sub("", number_format)


def _chosen(name: str, sheets: Sequence[Sheet], wanted: str) -> Sheet:
    if wanted:
        found = [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
    else:
        visible = [sheet for sheet in sheets if sheet.is_visible]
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


def _holds_a_table(sheet: Sheet) -> bool:
    return sum(filled_cells(row) > 1 for row in sheet.first_rows()) > 1


def _rows(name: str, sheet: Sheet) -> Iterator[Row]:
    merged: dict[int, int] = {}
    with library_faults(name, KIND):
        merges = sheet.merges()
        for number, row in enumerate(sheet.rows(), 1):
            if number == sheet.most_rows and filled_cells(row):
                raise DataError(
                    f"{name} fills all {number:,} rows that its format allows, so more were "
                    "probably cut off.",
                    "Export it again from its origin, as CSV.",
                )
            merged = {position: last for position, last in merged.items() if last >= number}
            for position in merged if filled_cells(row) else ():
                row += [""] * (position + 1 - len(row))
                row[position] = row[position] or _MERGED
            yield row
            tops = merges.get(number, {})
            merged |= {at: last for at, last in tops.items() if at < len(row) and row[at] != ""}
