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
from sitefit_sources.delimited import read_delimited
from sitefit_sources.file_checks import check_size
from sitefit_sources.settings import FileSettings
from sitefit_sources.table import SourceTable, edition_of

_WORKBOOKS = (".xlsx", ".xlsm")
_PARQUET = (".parquet", ".pq")
_STATS_FILES = (".sas7bdat", ".xpt", ".sav", ".zsav", ".dta")
# The path was resolved and checked: refuse a link or a pipe that has taken its place since.
_GUARDS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


def check_settings_apply(location: str, settings: FileSettings) -> None:
    """A setting that did nothing would leave the steward believing that it had."""
    suffix = Path(location).suffix.lower()
    layout, text = {"header_row", "first_row", "footer_rows"}, {"delimiter", "line_breaks"}
    if suffix in _WORKBOOKS:
        idle = {"encoding", *text}
    elif suffix in _PARQUET:
        idle = {"encoding", "sheet", *text, *layout}
    elif suffix in _STATS_FILES:
        idle = {"sheet", *text, *layout}
    else:
        idle = {"sheet"}
    if given := sorted(idle & msgspec.to_builtins(settings).keys()):
        raise SetupError(
            f"The setting `{given[0]}` means nothing for this type of file.", "Drop it."
        )


@contextmanager
def open_table(source: Source, settings: FileSettings, outbound: Outbound) -> Iterator[SourceTable]:
    name = printable(Path(source.location).name) or "The upload"
    suffix = Path(source.location).suffix.lower()
    with open_file(source.location, outbound, source.content) as file:
        edition = edition_of([digest_of(file)], settings)
        table: SourceTable
        if suffix in _WORKBOOKS:
            from sitefit_sources.workbook import read_workbook

            table = read_workbook(name, file, settings)
        elif suffix in _PARQUET:
            from sitefit_sources.typed_files import Parquet

            table = Parquet(name, file, settings)
        elif suffix in _STATS_FILES:
            from sitefit_sources.typed_files import StatsFile

            table = StatsFile(name, file, settings, suffix)
        else:
            table = read_delimited(name, file, settings)
        table.edition = edition
        yield table


@contextmanager
def open_file(
    path: str | Path, outbound: Outbound, content: bytes | None = None
) -> Iterator[BinaryIO]:
    name = printable(str(path))
    if content is not None:
        check_size(name, len(content))
        yield io.BytesIO(content)
        return
    real = outbound.check_file(path)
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
        raise SetupError(
            f"{name} cannot be read ({error.strerror}).", "Check that the site may read it."
        ) from None
    if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
        raise DataError(f"{name} changed while it was read.", "Try again once it is complete.")


def digest_of(file: BinaryIO) -> str:
    digest = hashlib.sha256()
    while block := file.read(MIB):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()
