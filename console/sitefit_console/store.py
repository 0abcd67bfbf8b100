"""The console's own SQLite files. The gateway cannot open them, so it cannot mint an account."""

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome
from sitefit_runtime.migrations import migrate_sqlite

_WAIT_SECONDS = 10

_MIGRATIONS = (
    """
    CREATE TABLE users (
        name TEXT PRIMARY KEY, role TEXT NOT NULL, password_hash TEXT,
        added_at REAL NOT NULL, signed_in_at REAL
    );
    CREATE TABLE links (
        digest TEXT PRIMARY KEY, user TEXT REFERENCES users ON DELETE CASCADE, expires REAL NOT NULL
    );
    CREATE TABLE sessions (
        digest TEXT PRIMARY KEY, user TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
        started_at REAL NOT NULL, seen_at REAL NOT NULL
    );
    CREATE TABLE attempts (name_digest TEXT NOT NULL, address TEXT NOT NULL, at REAL NOT NULL);
    CREATE TABLE flags (
        id INTEGER PRIMARY KEY, kind TEXT NOT NULL, subject TEXT NOT NULL, summary TEXT NOT NULL,
        study TEXT NOT NULL, count INTEGER NOT NULL, evidence TEXT NOT NULL,
        first_at REAL NOT NULL, last_at REAL NOT NULL,
        acknowledged_at REAL, acknowledged_by TEXT NOT NULL DEFAULT '',
        note TEXT NOT NULL DEFAULT ''
    );
    CREATE INDEX open_flags ON flags (kind, subject) WHERE acknowledged_at IS NULL;
    CREATE TABLE seen (
        kind TEXT, subject TEXT, occasion TEXT, PRIMARY KEY (kind, subject, occasion)
    ) WITHOUT ROWID;
    CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
)


class Store:
    """Each use has its own connection, so any thread or process may share the file."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        try:
            if not path.exists():  # closing a descriptor would drop this process's locks
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        except OSError as error:
            raise self._failed(str(error.strerror)) from None
        with self.reading() as database:
            migrate_sqlite(database, migrations, str(path))

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.as_uri()}?mode=rw"
        try:
            with closing(
                sqlite3.connect(address, _WAIT_SECONDS, isolation_level=None, uri=True)
            ) as database:
                database.row_factory = sqlite3.Row
                yield database
        except sqlite3.Error as error:
            raise self._failed(str(error)) from None

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with self.reading() as database:
            database.execute("PRAGMA foreign_keys = ON")
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")

    def select(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self.reading() as database:
            return database.execute(query, values).fetchall()

    def change(self, statement: str, *values: object) -> int:
        """Returns how many rows it changed."""
        with self.writing() as database:
            return database.execute(statement, values).rowcount

    def _failed(self, cause: str) -> SetupError:
        return SetupError(
            f"The console cannot use {self.path}: {cause}.",
            "Check the disk, and that the file belongs to the console's user.",
            code="console-store",
        )


def open_state(home: SiteHome) -> Store:
    _ = home.settings  # says so plainly if there is no site
    return Store(home.console / "console.db", _MIGRATIONS)


def read_mark(state: Store, name: str, default: Any) -> Any:
    """A mark says how far a chore has got, or what it last found."""
    rows = state.select("SELECT value FROM marks WHERE name = ?", name)
    return json.loads(rows[0]["value"]) if rows else default


def write_mark(database: sqlite3.Connection, name: str, value: object) -> None:
    database.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", (name, json.dumps(value)))
