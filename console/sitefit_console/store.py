"""The console's own SQLite files. The gateway cannot open them, so it cannot mint an account."""

import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sitefit_runtime.home import SiteHome
from sitefit_runtime.migrations import migrate_sqlite
from sitefit_web.signed_in.accounts import Accounts
from sitefit_web.signed_in.store import SqliteStore

ROLES = {
    "auditor": "Reads studies, flags and the log. Sees patient counts only in released results.",
    "steward": "Also decides on studies, investigators, sources and flags.",
    "admin": "Also manages users.",
}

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
    """
    ALTER TABLE users ADD COLUMN issuer TEXT;
    ALTER TABLE users ADD COLUMN subject TEXT;
    CREATE UNIQUE INDEX users_by_subject ON users (issuer, subject);
    ALTER TABLE users ADD COLUMN totp_key TEXT;
    ALTER TABLE users ADD COLUMN totp_step INTEGER NOT NULL DEFAULT 0;
    CREATE TABLE recovery_codes (
        owner TEXT REFERENCES users ON DELETE CASCADE, digest TEXT, PRIMARY KEY (owner, digest)
    );
    """,
)


class Store(SqliteStore):
    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        super().__init__(path, "console")
        with self.reading() as database:
            migrate_sqlite(database, migrations, str(path))


def open_state(home: SiteHome) -> Store:
    _ = home.settings  # says so plainly if there is no site
    return Store(home.console / "console.db", _MIGRATIONS)


def open_accounts(home: SiteHome) -> Accounts:
    return Accounts(open_state(home), ROLES, "sitefit-site")


def read_mark(state: Store, name: str, default: Any) -> Any:
    """A mark says how far a chore has got, or what it last found."""
    rows = state.select("SELECT value FROM marks WHERE name = ?", name)
    return json.loads(rows[0]["value"]) if rows else default


def write_mark(database: sqlite3.Connection, name: str, value: object) -> None:
    database.execute("INSERT OR REPLACE INTO marks VALUES (?, ?)", (name, json.dumps(value)))
