"""Old audit rows, moved out of the database into files.

The list of archives lies beside the public keys, where on the appliance only root can write. So a
gateway that drops rows cannot pass them off as archived.
"""

import gzip
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import msgspec

from sitefit_gateway.audit.rows import Row
from sitefit_protocol.encoding import Record, Versioned, from_json, to_json
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.home import SiteHome

_FORMAT = b'{"kind":"sitefit-audit-archive","version":1}\n'
_LONGEST_LINE = 16 * 1024 * 1024


class Archive(Record, frozen=True, kw_only=True):
    name: str  # of the file, when it was written
    first: int
    last: int
    row_hash: str  # of the last row


class _ArchiveList(Versioned, frozen=True, kw_only=True):
    archives: tuple[Archive, ...]


def listed(home: SiteHome) -> tuple[Archive, ...]:
    if not home.archives_file.exists():
        return ()
    return from_json(read_file(home.archives_file), _ArchiveList, "list of audit archives").archives


def add_to_list(home: SiteHome, archive: Archive) -> None:
    write_file(home.archives_file, to_json(_ArchiveList(archives=(*listed(home), archive))), 0o644)


def predecessor(archives: Sequence[Archive]) -> tuple[int, str]:
    """The number and hash of the row from which whatever comes after these archives follows."""
    return (archives[-1].last, archives[-1].row_hash) if archives else (0, "")


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    """Gzipped JSON Lines, after a line that gives the format."""

    def content(remaining: Iterator[Row]) -> Iterator[bytes]:
        yield gzip.compress(_FORMAT)
        while some := list(islice(remaining, 5000)):
            yield gzip.compress(msgspec.json.Encoder().encode_lines(some), compresslevel=6)

    write_file(path, content(iter(rows)))


def read_rows_from(path: Path) -> Iterator[Row]:
    decoder = msgspec.json.Decoder(Row)
    try:
        with gzip.open(path) as file:
            if file.readline(len(_FORMAT)) != _FORMAT:
                raise EOFError
            while line := file.readline(_LONGEST_LINE):
                yield decoder.decode(line)
    except (gzip.BadGzipFile, EOFError, zlib.error, msgspec.DecodeError, UnicodeError):
        raise SetupError(
            f"{path} is damaged, or is not an audit archive that this sitefit can read.",
            "Use the file exactly as `sitefit-site audit archive` wrote it.",
        ) from None
