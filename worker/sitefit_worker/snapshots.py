"""Snapshots: the needed columns of a source, frozen and encrypted.

A file is a line that gives its format, then sealed frames: a header, and one per column.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sitefit_methods.interface import Table
from sitefit_protocol.encoding import Record, pack, unpack
from sitefit_protocol.errors import ProtocolError, SetupError
from sitefit_runtime import frames
from sitefit_runtime.files import write_file
from sitefit_worker.pipe import raw
from sitefit_worker.vault import Vault

_FORMAT = b"sitefit snapshot 1\n"


class _Header(Record, frozen=True):
    rows: int
    columns: tuple[str, ...]


class Snapshots:
    """The snapshots in one folder, each in a file of its own."""

    def __init__(self, folder: Path, vault: Vault) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._folder = folder
        self._vault = vault

    def name_for(self, study: str, table: Table) -> str:
        """Returns a snapshot's name. The same rows for the same study always get the same name."""
        columns = (raw(table.columns[name]) for name in sorted(table.columns))
        return self._vault.digest(study.encode(), table.rows.to_bytes(8), *columns)

    def write(self, name: str, table: Table) -> None:
        """Encrypts `table`, and stores it under `name`."""

        def content() -> Iterator[bytes]:
            yield _FORMAT
            header = pack(_Header(table.rows, tuple(table.columns)))
            parts: list[frames.Buffer] = [header, *map(raw, table.columns.values())]
            for number, part in enumerate(parts):
                sealed = self._vault.seal(f"snapshot/{name}/{number}", part)
                yield frames.header(len(sealed))
                yield sealed

        write_file(self._folder / name, content())

    def read(self, name: str) -> Table:
        """Returns a snapshot's rows. Raises SetupError if it is missing, damaged or of a later
        format.
        """

        def part(file: BinaryIO, number: int) -> bytes:
            size_bytes = file.read(frames.HEADER_BYTES).rjust(frames.HEADER_BYTES, b"\0")
            sealed = file.read(frames.size_from(size_bytes, frames.ADMIN_FRAME_BYTES))
            return self._vault.unseal(f"snapshot/{name}/{number}", sealed)

        try:
            with (self._folder / name).open("rb") as file:
                if file.readline(len(_FORMAT)) != _FORMAT:
                    raise SetupError("A snapshot has an unknown format.", "Upgrade sitefit.")
                header = unpack(part(file, 0), _Header)
                numbered = enumerate(header.columns, start=1)
                return Table(header.rows, {c: np.frombuffer(part(file, n)) for n, c in numbered})
        except (OSError, ProtocolError):
            raise SetupError("A snapshot cannot be read.", "Approve the study again.") from None

    def delete(self, name: str) -> None:
        """Deletes a snapshot, if it exists."""
        (self._folder / name).unlink(missing_ok=True)

    def delete_all_but(self, names: Collection[str]) -> None:
        """Deletes every other file in the folder, such as those that a crash left behind."""
        for path in self._folder.iterdir():
            if path.name not in names:
                path.unlink()
