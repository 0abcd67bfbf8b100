"""The site's sources, with their secrets and the mappings that stewards have made."""

import re
import sqlite3
from typing import Any, NamedTuple

import msgspec

from sitefit_protocol.encoding import Versioned
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Mapping, Source
from sitefit_worker.vault import Vault


class HeldSource(Versioned, frozen=True, kw_only=True):
    """What is stored of a source apart from its connection, and so without its secret."""

    name: str
    kind: str
    location: str
    refresh_hours: float | None
    mapping: Mapping


class ConnectionSummary(NamedTuple):
    """All of a stored connection that a steward may be shown."""

    settings: dict[str, Any]
    has_secret: bool
    is_upload: bool


class Sources:
    """The sources, by name. Giving a name that no source has raises SetupError."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        # Kept, since a connection may hold a large upload, and sources are listed often.
        self._summaries: dict[str, ConnectionSummary] = {}

    def names(self) -> list[str]:
        """Returns the sources' names, in alphabetical order."""
        return [name for (name,) in self._database.execute("SELECT name FROM sources ORDER BY 1")]

    def get(self, name: str) -> HeldSource:
        """Returns a source without its connection."""
        sealed = self._column("SELECT sealed FROM sources WHERE name = ?", name)
        return self._vault.unseal_record(f"source/{name}", sealed, HeldSource)

    def connection(self, name: str) -> Source:
        """Returns all that is needed to read a source, including its secret or its
        uploaded file.
        """
        sealed = self._column("SELECT connection FROM sources WHERE name = ?", name)
        return self._vault.unseal_record(f"connection/{name}", sealed, Source)

    def summary(self, name: str) -> ConnectionSummary:
        """Returns a source's settings, and whether it has a secret or an upload."""
        if name not in self._summaries:
            source = self.connection(name)
            self._summaries[name] = ConnectionSummary(
                source.settings, bool(source.secret), source.content is not None
            )
        return self._summaries[name]

    def add(self, name: str, source: Source, refresh_hours: float | None) -> None:
        """Stores a new source. Raises SetupError if the name or the interval will not do."""
        if not re.fullmatch(r"\w[\w.-]{0,63}", name):
            raise SetupError(
                f"{name!r} cannot name a source.", "Use up to 64 letters, digits, dots and dashes."
            )
        if name in self.names():
            raise SetupError(
                f"There is already a source {name}.",
                "Use another name, or change that one with `sitefit-site source replace`.",
            )
        self._store(name, source, refresh_hours, {})

    def replace(self, name: str, source: Source, refresh_hours: float | None) -> None:
        """Gives a source another connection and schedule, and keeps its mappings."""
        self._store(name, source, refresh_hours, self.get(name).mapping)
        self._erase_old_pages()

    def remove(self, name: str) -> None:
        """Deletes a source, and erases its secret and upload from the disk."""
        self.get(name)
        with self._database:
            self._database.execute("DELETE FROM sources WHERE name = ?", (name,))
        self._summaries.pop(name, None)
        self._erase_old_pages()

    def remember(self, name: str, mapping: Mapping) -> None:
        """Adds `mapping` to those that the source offers to later studies."""
        held = self.get(name)
        held = msgspec.structs.replace(held, mapping=held.mapping | mapping)
        with self._database:
            self._database.execute(
                "UPDATE sources SET sealed = ? WHERE name = ?",
                (self._vault.seal_record(f"source/{name}", held), name),
            )

    def _store(
        self, name: str, source: Source, refresh_hours: float | None, mapping: Mapping
    ) -> None:
        if refresh_hours is not None and not 0 < refresh_hours <= 24 * 366:
            raise SetupError("The refresh interval is out of range.", "Give hours, up to a year.")
        held = HeldSource(
            name=name,
            kind=source.kind,
            location=source.location,
            refresh_hours=refresh_hours,
            mapping=mapping,
        )
        self._summaries.pop(name, None)
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO sources VALUES (?, ?, ?)",
                (
                    name,
                    self._vault.seal_record(f"source/{name}", held),
                    self._vault.seal_record(f"connection/{name}", source),
                ),
            )

    def _erase_old_pages(self) -> None:
        """An upload or a secret that is gone may linger in SQLite's write-ahead log."""
        self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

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
