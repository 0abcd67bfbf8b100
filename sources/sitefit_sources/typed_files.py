"""Files that state their own columns and types: Parquet, SAS, SPSS and Stata."""

import io
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from sitefit_protocol.errors import DataError
from sitefit_sources import limits
from sitefit_sources.file_checks import library_faults
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import Chunk, Column, SourceTable, needs_extra
from sitefit_sources.text import Cell, as_cell, clean

_STATS_READERS = {
    ".sas7bdat": ("read_sas7bdat", "a SAS file"),
    ".xpt": ("read_xport", "a SAS transport file"),
    ".sav": ("read_sav", "an SPSS file"),
    ".zsav": ("read_sav", "an SPSS file"),
    ".dta": ("read_dta", "a Stata file"),
}
_TRANSPORT_RECORD_BYTES = 80


class _TypedFile(SourceTable):
    def __init__(self, name: str, stored: list[str], columns: list[Column], settings: FileSettings):
        super().__init__(name, columns, settings)
        self.date_order = settings.dates
        self._stored = stored  # the names exactly as the file has them
        self._id = self.id_column(settings.id)

    def _names(self, columns: Sequence[Column]) -> list[str]:
        """At least one, so that rows can be counted."""
        wanted = [*columns, self._id] if self._id else columns
        return list(dict.fromkeys(self._stored[c.position] for c in wanted)) or self._stored[:1]

    def _chunk(self, done: int, cells: dict[str, list[Cell]], columns: Sequence[Column]) -> Chunk:
        rows = len(next(iter(cells.values())))
        return Chunk(
            range(done + 1, done + 1 + rows),
            [cells[self._stored[column.position]] for column in columns],
            cells[self._stored[self._id.position]] if self._id else None,
        )


class Parquet(_TypedFile):
    def __init__(self, name: str, file: BinaryIO, settings: FileSettings) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise needs_extra("Parquet", "parquet") from None
        with library_faults(name, "Parquet"):
            self._file = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
            stored = self._file.schema_arrow.names
        columns = [Column(clean(text), position) for position, text in enumerate(stored)]
        super().__init__(name, stored, columns, settings)

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        names, done = self._names(columns), 0
        with library_faults(self.name, "Parquet"):
            size = limits.chunk_rows(len(names))
            for batch in self._file.iter_batches(size, columns=names, use_threads=False):
                cells = {name: _arrow_cells(batch.column(name)) for name in names}
                yield self._chunk(done, cells, columns)
                done += batch.num_rows


def _arrow_cells(array: Any) -> list[Cell]:
    import pyarrow

    cells: list[Cell]
    if pyarrow.types.is_floating(array.type):
        cells = array.to_numpy(zero_copy_only=False).tolist()
    elif pyarrow.types.is_integer(array.type):
        cells = array.cast(pyarrow.string()).fill_null("").to_pylist()
    else:
        cells = list(map(as_cell, array.to_pylist()))
    return cells


class StatsFile(_TypedFile):
    """Value labels become choices, and the file's own missing values are missing."""

    def __init__(self, name: str, file: BinaryIO, settings: FileSettings, suffix: str) -> None:
        try:
            import pyreadstat
        except ImportError:
            raise needs_extra("SAS, SPSS or Stata files", "stats-files") from None
        function, self._kind = _STATS_READERS[suffix]
        self._reader = getattr(pyreadstat, function)
        self._file = file
        self._encoding = settings.encoding or None
        if suffix == ".xpt" and file.seek(0, io.SEEK_END) % _TRANSPORT_RECORD_BYTES:
            raise _cut_short(name)
        _, about = self._read(name, metadataonly=True)
        self._stated_rows = about.number_rows
        labels = about.variable_value_labels
        columns = [
            Column(
                clean(text),
                position,
                label=clean(about.column_names_to_labels.get(text) or ""),
                choices={clean(as_cell(k)): clean(v) for k, v in labels.get(text, {}).items()},
            )
            for position, text in enumerate(about.column_names)
        ]
        super().__init__(name, about.column_names, columns, settings)

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        # All rows at once: reading from an offset would start at the top each time.
        names = self._names(columns)
        values, _ = self._read(self.name, usecols=names)
        rows = len(values[names[0]])
        if rows < (self._stated_rows or 0):
            raise _cut_short(self.name)
        size = limits.chunk_rows(len(names))
        for done in range(0, rows, size):
            cells = {name: list(map(as_cell, values[name][done : done + size])) for name in names}
            yield self._chunk(done, cells, columns)

    def _read(self, name: str, **options: object) -> Any:
        self._file.seek(0)
        with library_faults(name, self._kind):
            return self._reader(
                self._file, output_format="dict", encoding=self._encoding, **options
            )


def _cut_short(name: str) -> DataError:
    return DataError(f"{name} was cut short.", "Copy or export it again.")
