"""A SAS transport file may hold several data sets. pyreadstat would take them all for the first."""

import io
import re
from typing import BinaryIO

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import SetupError
from sitefit_sources.file_checks import cut_short
from sitefit_sources.text import clean, fold, listing, show

_RECORD_BYTES = 80
_LIBRARY_HEADER_BYTES = 3 * _RECORD_BYTES
_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   |MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_NAME_BYTES = {b"MEMBER  ": 8, b"MEMBV8  ": 32}


def one_data_set(name: str, file: BinaryIO, wanted: str) -> BinaryIO:
    """A transport file with only the data set that is wanted."""
    size = file.seek(0, io.SEEK_END)
    if size % _RECORD_BYTES:
        raise cut_short(name)
    headers = _headers(file)
    sets, library = [], 0
    for (start, kind), end in zip(headers.items(), [*headers, size][1:], strict=True):
        if kind in _NAME_BYTES:
            file.seek(start + 2 * _RECORD_BYTES + 8)
            title = clean(file.read(_NAME_BYTES[kind]).decode("latin-1"))
            sets.append((title, library, start, end))
        else:
            library = start
    found = [each for each in sets if not wanted or fold(each[0]) == fold(wanted)]
    if len(sets) <= 1 and found == sets:
        return file
    if len(found) != 1:
        held = f"{name} holds the data sets {listing(each[0] for each in sets)}"
        raise SetupError(
            f"{held}, and {len(found)} of them are called {show(wanted)}."
            if wanted
            else f"{held}.",
            advice("Say which one to read with {}.", setting("data_set=NAME")),
        )
    _, library, start, end = found[0]
    file.seek(library)
    header = file.read(_LIBRARY_HEADER_BYTES)
    file.seek(start)
    return io.BytesIO(header + file.read(end - start))


def _headers(file: BinaryIO) -> dict[int, bytes]:
    """The kind of each record that opens a library or a data set, by its place."""
    file.seek(0)
    found: dict[int, bytes] = {}
    done = 0
    while block := file.read(_RECORD_BYTES << 14):
        matches = _HEADER.finditer(block)
        found |= {done + m.start(): m[1] for m in matches if m.start() % _RECORD_BYTES == 0}
        done += len(block)
    return found
