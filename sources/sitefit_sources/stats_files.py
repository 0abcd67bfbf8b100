"""SAS, SPSS and Stata files, through pyreadstat."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from sitefit_sources import limits, sas_transport
from sitefit_sources.file_checks import cut_short, library_faults
from sitefit_sources.settings import FileSettings
from sitefit_sources.short_floats import before_truncation, shortest_decimals
from sitefit_sources.stats_formats import format_of
from sitefit_sources.table import Chunk, Column, needs_extra
from sitefit_sources.text import Cell, Lookup, as_cell, clean, show
from sitefit_sources.typed_files import TypedFile

_READERS = {
    ".sas7bdat": ("read_sas7bdat", "SAS", "a SAS file"),
    ".xpt": ("read_xport", "SAS", "a SAS transport file"),
    ".sav": ("read_sav", "SPSS", "an SPSS file"),
    ".zsav": ("read_sav", "SPSS", "an SPSS file"),
    ".dta": ("read_dta", "Stata", "a Stata file"),
}
_FULL_SIZE = 8


class StatsFile(TypedFile):
    """Value labels become choices, and the file's own missing values are missing."""

    def __init__(self, name: str, file: BinaryIO, settings: FileSettings, suffix: str) -> None:
        try:
            import pyreadstat
        except ImportError:
            raise needs_extra("SAS, SPSS or Stata files", "stats-files") from None
        function, self._program, self._kind = _READERS[suffix]
        self._reader = getattr(pyreadstat, function)
        self._is_transport = suffix == ".xpt"
        if self._is_transport:
            file = sas_transport.one_data_set(name, file, settings.data_set)
        self._file = file
        self._encoding = settings.encoding or None
        _, self._about = self._read(name, metadataonly=True)
        stored, displays = self._about.column_names, self._about.original_variable_types
        self._formats = {
            text: format_of(self._program, displays.get(text) or "") for text in stored
        }
        super().__init__(name, stored, list(map(self._column, range(len(stored)))), settings)
        self._codes = Lookup((code, True) for code in self.missing)

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        # All rows at once: reading from an offset would start at the top each time.
        names = self._names(columns)
        values, _ = self._read(self.name, usecols=names)
        rows = len(values[names[0]])
        if rows < (self._about.number_rows or 0):
            raise cut_short(self.name)
        size = limits.chunk_rows(len(names))
        for done in range(0, rows, size):
            cells = {name: self._cells(name, values[name][done : done + size]) for name in names}
            yield self._chunk(done, cells, columns)

    def _column(self, position: int) -> Column:
        text = self._about.column_names[position]
        labels = self._about.variable_value_labels.get(text, {})
        return Column(
            clean(text),
            position,
            label=clean(self._about.column_names_to_labels.get(text) or ""),
            choices={clean(as_cell(code)): clean(label) for code, label in labels.items()},
            period=self._formats[text].period,
        )

    def _cells(self, name: str, values: Any) -> list[Cell]:
        if self._about.readstat_variable_types[name] == "string":
            return list(map(as_cell, values))
        if self._formats[name].spell is None:
            return list(map(as_cell, self._in_full(name, values)))
        values = values if self._formats[name].is_date else self._in_full(name, values)
        spelled = {value: self._spelled(name, value) for value in dict.fromkeys(values)}
        return [spelled.get(value, "") for value in values]

    def _in_full(self, name: str, values: Any) -> Any:
        """The numbers that were meant, where the file has too few bytes for them."""
        if self._about.readstat_variable_types[name] == "float":
            return shortest_decimals(np.array(values, dtype=np.float32)).tolist()
        size = self._about.variable_storage_width.get(name) or _FULL_SIZE
        if self._program == "SAS" and size < _FULL_SIZE:
            numbers = np.array(values, dtype=np.float64)
            return before_truncation(numbers, size, is_ibm=self._is_transport).tolist()
        return values

    def _spelled(self, name: str, value: float | None) -> Cell:
        """A value that has a label, or is no date, stays a number, for the steward to explain."""
        spell, cell = self._formats[name].spell, as_cell(value)
        assert spell is not None
        if value is None or not clean(cell):
            return ""
        if self._codes.get(clean(cell)):
            self.note(
                f"In column {show(name)}, the stored number {clean(cell)} is read as missing."
            )
            return ""
        if value not in self._about.variable_value_labels.get(name, ()):
            with suppress(OverflowError, ValueError):
                return spell(value)
        return cell

    def _read(self, name: str, **options: object) -> Any:
        self._file.seek(0)
        with library_faults(name, self._kind):
            # pyreadstat knows only some of the date formats, and mistakes a few.
            return self._reader(
                self._file,
                output_format="dict",
                encoding=self._encoding,
                disable_datetime_conversion=True,
                **options,
            )
