"""Parquet files, through pyarrow."""

from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from sitefit_sources import limits
from sitefit_sources.file_checks import library_faults
from sitefit_sources.plain_text import stored
from sitefit_sources.settings import FileSettings
from sitefit_sources.short_floats import shortest_decimals
from sitefit_sources.table import Bulk, BulkReader, Cells, Chunk, Coded, Column, Values, needs_extra
from sitefit_sources.text import Cell, as_cell, clean
from sitefit_sources.typed_files import TypedFile

_BULK_CELLS = 1 << 20


class Parquet(TypedFile):
    def __init__(self, name: str, file: BinaryIO, settings: FileSettings) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise needs_extra("Parquet", "parquet") from None
        with library_faults(name, "Parquet"):
            # In nanoseconds, Spark's timestamps wrap around outside the years 1677 to 2262.
            self._file = pyarrow.parquet.ParquetFile(
                file,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",
                pre_buffer=False,  # or it holds all that it has read
            )
            names = self._file.schema_arrow.names
        columns = [Column(clean(text), position) for position, text in enumerate(names)]
        super().__init__(name, names, columns, settings)

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        names, done = self._names(columns), 0
        with library_faults(self.name, "Parquet"):
            size = limits.chunk_rows(len(names))
            for batch in self._file.iter_batches(size, columns=names, use_threads=False):
                cells = {name: _cells(batch.column(name)) for name in names}
                yield self._chunk(done, cells, columns)
                done += batch.num_rows

    def in_bulk(self, readers: Sequence[BulkReader]) -> Iterator[Bulk]:
        names, done = self._names([each.column for each in readers]), 0
        with library_faults(self.name, "Parquet"):
            size = max(_BULK_CELLS // len(names), 1)
            for batch in self._file.iter_batches(size, columns=names, use_threads=False):
                cells = [
                    _in_bulk(batch.column(self._stored[e.column.position]), e) for e in readers
                ]
                ids = _cells(batch.column(self._stored[self._id.position])) if self._id else None
                yield Bulk(range(done + 1, done + 1 + batch.num_rows), cells, ids)
                done += batch.num_rows


def _in_bulk(array: Any, reader: BulkReader) -> Cells:
    import pyarrow

    kinds = pyarrow.types
    if kinds.is_dictionary(array.type):
        array = array.dictionary_decode()
    if kinds.is_floating(array.type) and reader.takes_numbers:
        return _floats(array)
    repeating = (kinds.is_integer, kinds.is_string, kinds.is_large_string, kinds.is_date)
    if not any(is_kind(array.type) for is_kind in (*repeating, kinds.is_boolean)):
        return _cells(array)
    coded = array.dictionary_encode(null_encoding="encode")
    return Coded(_cells(coded.dictionary), stored(coded.indices, np.int32))


def _floats(array: Any) -> Values:
    values: Values = array.to_numpy(zero_copy_only=False)
    return values if values.dtype == np.float64 else shortest_decimals(values)


def _cells(array: Any) -> list[Cell]:
    import pyarrow

    cells: list[Cell]
    if pyarrow.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pyarrow.types.is_floating(array.type):
        cells = _floats(array).tolist()
    elif pyarrow.types.is_integer(array.type):
        cells = array.cast(pyarrow.string()).fill_null("").to_pylist()
    elif pyarrow.types.is_timestamp(array.type) or pyarrow.types.is_date(array.type):
        cells = [_moment(array, at) for at in range(len(array))]
    else:
        cells = list(map(as_cell, array.to_pylist()))
    return cells


def _moment(array: Any, at: int) -> Cell:
    try:
        return as_cell(array[at].as_py())
    except (OverflowError, ValueError):  # a placeholder, outside Python's years 1 to 9999
        return str(array.slice(at, 1).to_numpy(zero_copy_only=False)[0])
