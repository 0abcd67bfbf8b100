"""CSV and TSV: the encoding, the separator, and quotes that can be trusted."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import BinaryIO

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_sources import limits, plain_text
from sitefit_sources.grid import SAMPLE_ROWS, Row, TextGrid, is_blank, usual_width
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import Bulk, BulkReader
from sitefit_sources.text import has_stray_bytes, show

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"\x1f\x8b": "compressed",
    b"%PDF-": "a PDF",
    b"SQLite format 3": "an SQLite database (its location is sqlite:///PATH)",
}
_DELIMITERS = "\t;|^,"  # on a tie the comma loses, as it also marks decimals
_EXCEL_HINT = re.compile(r'"?sep=([,;|^\t])"?\s*', re.IGNORECASE)
_MARKUP = re.compile(r"\s*(<(\?xml|!doctype|html|head|meta|style|table)[\s>]|mime-version:)", re.I)
_LINE_END = re.compile(r"\r\n|\r|\n")
_BATCH_ROWS = 128


class _Delimited(TextGrid):
    def __init__(
        self,
        name: str,
        rows: Iterator[Row],
        settings: FileSettings,
        file: BinaryIO,
        encoding: str,
        delimiter: str,
    ) -> None:
        super().__init__(name, rows, settings, delimiter=delimiter)
        self._file = file
        self._layout = plain_text.Layout(
            encoding, delimiter, self._width, self._first_number, self.columns[0]
        )

    def in_bulk(self, readers: Sequence[BulkReader]) -> Iterator[Bulk] | None:
        is_regular = self._width == len(self._header) and not self._settings.footer_rows
        if not (is_regular and plain_text.suits(self._file, self._layout)):
            return None
        return self._plain(readers)

    def _plain(self, readers: Sequence[BulkReader]) -> Iterator[Bulk]:
        id_column = self.id_column(self._settings.id)
        for bulk in plain_text.read_plain(self._file, self._layout, readers, id_column):
            self._last_number = int(bulk.places[-1])
            yield bulk


def read_delimited(name: str, file: BinaryIO, settings: FileSettings) -> TextGrid:
    _check_line_lengths(name, file)
    encoding = _encoding(name, file, settings.encoding)
    wide = encoding.startswith(("utf-16", "utf-32"))
    # Undecodable bytes are kept, so that they matter only in a cell that a study reads.
    text = io.TextIOWrapper(file, encoding, "replace" if wide else "surrogateescape", newline="")
    head = list(islice(text, SAMPLE_ROWS))
    if _MARKUP.match("".join(head[:5])):
        raise DataError(
            f"{name} is a web page or XML, not a table of text.",
            "Open it in a spreadsheet, and save it as CSV or .xlsx.",
        )
    delimiter = "\t" if settings.delimiter == "tab" else str(settings.delimiter)
    if head and (hint := _EXCEL_HINT.fullmatch(head[0])):
        delimiter, head[0] = delimiter or hint[1], "\n"
    csv.field_size_limit(limits.CELL_CHARACTERS)
    delimiter = delimiter or _find_delimiter(head)
    batches = _batches(name, chain(head, text), delimiter, settings.line_breaks)
    grid = _Delimited(name, chain.from_iterable(batches), settings, file, encoding, delimiter)
    if any(map(has_stray_bytes, head)):
        grid.note(
            advice(
                "Bytes that are not UTF-8 are read as Windows-1252; {} changes that.",
                setting("encoding"),
            )
        )
    if not _ends_in_line_end(file):
        grid.note("The last line has no line end. Check that the file was not cut short.")
    return grid


def check_encoding(encoding: str) -> str:
    try:
        b"text".decode(encoding, "surrogateescape")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise SetupError(
            f"There is no encoding {show(encoding)}.", "Use a name such as utf-8, cp1252 or cp1250."
        ) from None


def _check_line_lengths(name: str, file: BinaryIO) -> None:
    """Done ahead, since the csv module would take a line of any length into memory."""
    file.seek(0)
    unbroken = 0
    while block := file.read(limits.LINE_BYTES // 16):
        end = block.rfind(b"\n")
        end = end if end >= 0 else block.rfind(b"\r")
        unbroken = len(block) - end if end >= 0 else unbroken + len(block)
        if unbroken > limits.LINE_BYTES:
            raise DataError(
                f"{name} has a line longer than the limit of {limits.LINE_BYTES:,} bytes.",
                "Check that it is a CSV file.",
            )


def _ends_in_line_end(file: BinaryIO) -> bool:
    position = file.tell()
    file.seek(max(0, file.seek(0, io.SEEK_END) - 4))
    ending = file.read().rstrip(b"\0")
    file.seek(position)
    return ending.endswith((b"\n", b"\r"))


def _encoding(name: str, file: BinaryIO, stated: str) -> str:
    file.seek(0)
    start = file.read(256)
    file.seek(0)
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise DataError(
                f"{name} is not text: it is {what}.",
                "Save it as CSV or a workbook, with the matching file extension.",
            )
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if stated:
        return {"utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(
            encoding := check_encoding(stated), encoding
        )
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return encoding
    return "utf-8"


def _find_delimiter(lines: list[str]) -> str:
    def agreeing_rows(delimiter: str) -> int:
        try:
            parsed = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = [row for row in parsed if not is_blank(row)]
        except csv.Error:
            return 0
        width = usual_width(rows) if rows else 0
        return sum(len(row) == width for row in rows) if width > 1 else 0

    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    if len(present) > 1:
        present = sorted(filter(agreeing_rows, present), key=agreeing_rows, reverse=True)
    elif present and sum(present[0] in line for line in lines) * 2 < len(lines):
        present = list(filter(agreeing_rows, present))
    return present[0] if present else ","


def _batches(
    name: str, lines: Iterator[str], delimiter: str, line_breaks: bool
) -> Iterator[list[list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    done = 0
    while True:
        rows: list[list[str]] = []
        lines_before = reader.line_num
        try:
            rows.extend(islice(reader, _BATCH_ROWS))
        except csv.Error as error:
            raise _unreadable(name, done + len(rows) + 1, error) from None
        if not rows:
            return
        if reader.line_num - lines_before > len(rows) and not line_breaks:
            for number, row in enumerate(rows, done + 1):
                _check_no_rows_swallowed(name, number, row, delimiter)
        done += len(rows)
        yield rows


def _unreadable(name: str, number: int, error: csv.Error) -> DataError:
    if "field limit" in str(error):
        cause = f"a cell is longer than the limit of {limits.CELL_CHARACTERS:,} characters"
    elif "end of data" in str(error):
        cause = "a quote opens and never closes, or the file was cut short"
    else:
        cause = "a quoted cell has text after its closing quote"
    return DataError(f"{name}, row {number}: {cause}.", "Check the quotes from that row on.")


def _check_no_rows_swallowed(name: str, number: int, row: list[str], delimiter: str) -> None:
    """Two stray quotes in one column make valid CSV that has lost the rows between them."""
    for position, cell in enumerate(row):
        if "\n" not in cell and "\r" not in cell:
            continue
        first, *between, last = _LINE_END.split(cell)
        if (
            first.count(delimiter) >= len(row) - 1 - position
            and all(line.count(delimiter) >= len(row) - 1 for line in between if line.strip())
            and last.count(delimiter) >= position
            and cell.count(delimiter) == (len(row) - 1) * (1 + sum(map(bool, between)))
        ):
            raise DataError(
                f"{name}, row {number}, column {position + 1}: a quoted cell seems to hold "
                "whole rows.",
                advice(
                    "Remove the stray quotes, or use {} if it is one cell.",
                    setting("line_breaks=true"),
                ),
            )
