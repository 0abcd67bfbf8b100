"""The site's sources, with their secrets and the mappings that stewards have made."""

import re
import sqlite3

import msgspec

from sitefit_protocol.encoding import Versioned
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Mapping, Source
from sitefit_worker.vault import Vault


class HeldSource(Versioned, frozen=True, kw_only=True):
    name: str
    kind: str
    location: str
    refresh_hours: float | None
    mapping: Mapping


class Sources:
    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault

    def names(self) -> list[str]:
        return [name for (name,) in self._database.execute("SELECT name FROM sources ORDER BY 1")]

    def get(self, name: str) -> HeldSource:
        sealed = self._column("SELECT sealed FROM sources WHERE name = ?", name)
        return self._vault.unseal_record(f"source/{name}", sealed, HeldSource)

    def connection(self, name: str) -> Source:
        """Holds the secret, or the uploaded file."""
        sealed = self._column("SELECT connection FROM sources WHERE name = ?", name)
        return self._vault.unseal_record(f"connection/{name}", sealed, Source)

    def add(self, name: str, source: Source, refresh_hours: float | None, replace: bool) -> None:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name):
            raise SetupError(
                f"{name!r} cannot name a source.", "Use up to 64 letters, digits, dots and dashes."
            )
        if refresh_hours is not None and not 0 < refresh_hours <= 24 * 366:
            raise SetupError("The refresh interval is out of range.", "Give hours, up to a year.")
        exists = name in self.names()
        if exists and not replace:
            raise SetupError(f"There is already a source {name}.", "Rename it, or use --replace.")
        held = HeldSource(
            name=name,
            kind=source.kind,
            location=source.location,
            refresh_hours=refresh_hours,
            mapping=self.get(name).mapping if exists else {},
        )
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO sources VALUES (?, ?, ?)",
                (
                    name,
                    self._vault.seal_record(f"source/{name}", held),
                    self._vault.seal_record(f"connection/{name}", source),
                ),
            )

    def remove(self, name: str) -> None:
        self.get(name)
        with self._database:
            self._database.execute("DELETE FROM sources WHERE name = ?", (name,))
        self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # an upload may linger there

    def remember(self, name: str, mapping: Mapping) -> None:
        held = self.get(name)
        held = msgspec.structs.replace(held, mapping=held.mapping | mapping)
        with self._database:
            self._database.execute(
                "UPDATE sources SET sealed = ? WHERE name = ?",
                (self._vault.seal_record(f"source/{name}", held), name),
            )

    def _column(self, query: str, name: str) -> bytes:
        row = self._database.execute(query, (name,)).fetchone()
        if row is None:
            raise SetupError(
                f"There is no source {name!r}.",
                f"Use one of: {', '.join(names)}."
                if (names := self.names())
                else "Add one with `sitefit-site source add`.",
                code="no-source",
            )
        return bytes(row[0])
