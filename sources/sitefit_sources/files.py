"""Opening a data file, from disk or from an upload that stays in memory."""

import hashlib
import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec

from sitefit_policies.outbound import Outbound
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.limits import MIB
from sitefit_protocol.sources import Source
from sitefit_sources.allowed_paths import MUST_BE_READABLE, check_file
from sitefit_sources.delimited import read_delimited
from sitefit_sources.file_checks import check_size
from sitefit_sources.parquet import Parquet
from sitefit_sources.settings import FileSettings
from sitefit_sources.stats_files import StatsFile
from sitefit_sources.table import SourceTable, edition_of

_TYPES = {
    **dict.fromkeys((".xlsx", ".xlsm"), "xlsx"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".sas7bdat", ".sav", ".zsav", ".dta"), "stats"),
    ".xpt": "transport",
    ".xls": "xls or text",  # many systems export text under this name
}
_LAYOUT = {"header_row", "first_row", "footer_rows"}
_TEXT = {"encoding", "delimiter", "line_breaks", *_LAYOUT}
_SETTINGS = {
    "text": _TEXT,
    "xls or text": {"sheet", *_TEXT},
    "xls": {"sheet", "encoding", *_LAYOUT},
    "xlsx": {"sheet", *_LAYOUT},
    "parquet": set(),
    "stats": {"encoding"},
    "transport": {"encoding", "data_set"},
}
# An Office container, or the first record of Excel 2, 3, 4 or 5 without one.
_XLS_STARTS = (b"\xd0\xcf\x11\xe0", b"\t\0\4\0", b"\t\2\6\0", b"\t\4\6\0", b"\t\x08")
# The path was resolved and checked: refuse a link or a pipe that has taken its place since.
_GUARDS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


def check_settings_apply(location: str, settings: FileSettings) -> None:
    _check_settings(_type_by_name(location), settings)


def idle_settings(location: str) -> set[str]:
    """Those that mean nothing for a file of this name, such as `delimiter` for a workbook."""
    return _idle_for(_type_by_name(location))


@contextmanager
def open_table(source: Source, settings: FileSettings, outbound: Outbound) -> Iterator[SourceTable]:
    name = printable(Path(source.location).name) or "The upload"
    with open_file(source.location, outbound, source.content) as file:
        edition = edition_of([digest_of(file)], settings)
        file_type = _type_of(source.location, file)
        _check_settings(file_type, settings)
        table: SourceTable
        if file_type == "xlsx":
            from sitefit_sources.excel.xlsx import read_xlsx

            table = read_xlsx(name, file, settings)
        elif file_type == "xls":
            from sitefit_sources.excel.xls import read_xls

            table = read_xls(name, file, settings)
        elif file_type == "parquet":
            table = Parquet(name, file, settings)
        elif file_type == "text":
            table = read_delimited(name, file, settings)
        else:
            table = StatsFile(name, file, settings, Path(source.location).suffix.lower())
        table.edition = edition
        yield table


def _type_by_name(location: str) -> str:
    return _TYPES.get(Path(location).suffix.lower(), "text")


def _type_of(location: str, file: BinaryIO) -> str:
    named, start = _type_by_name(location), file.read(4)
    file.seek(0)
    if named not in ("xlsx", "xls or text"):
        return named
    if start.startswith(_XLS_STARTS):
        return "xls"
    return "xlsx" if named == "xlsx" or start == b"PK\3\4" else "text"


def _idle_for(file_type: str) -> set[str]:
    return set[str]().union(*_SETTINGS.values()) - _SETTINGS[file_type]


def _check_settings(file_type: str, settings: FileSettings) -> None:
    """A setting that did nothing would leave the steward believing that it had."""
    if given := sorted(_idle_for(file_type) & msgspec.to_builtins(settings).keys()):
        raise SetupError(
            f"The setting `{given[0]}` means nothing for this type of file.", "Drop it."
        )


@contextmanager
def open_file(
    path: str | Path, outbound: Outbound, content: bytes | None = None
) -> Iterator[BinaryIO]:
    name = printable(str(path))
    if content is not None:
        check_size(name, len(content))
        yield io.BytesIO(content)
        return
    real = check_file(outbound, path)
    try:
        with open(real, "rb", opener=lambda at, flags: os.open(at, flags | _GUARDS)) as held:
            before = os.fstat(held.fileno())
            if not stat.S_ISREG(before.st_mode):
                raise SetupError(f"{name} is not a regular file.", "Give the path of a data file.")
            check_size(name, before.st_size)
            # Readers may close what they are given, and the file is looked at once more below.
            with open(held.fileno(), "rb", closefd=False) as file:
                yield file
            after = os.fstat(held.fileno())
    except OSError as error:
        raise SetupError(f"{name} cannot be read ({error.strerror}).", MUST_BE_READABLE) from None
    if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
        raise DataError(f"{name} changed while it was read.", "Try again once it is complete.")


def digest_of(file: BinaryIO) -> str:
    digest = hashlib.sha256()
    while block := file.read(MIB):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()
