"""The worker's SQLite database. A commit is on disk before it returns."""

import sqlite3
from pathlib import Path

from sitefit_protocol.errors import SetupError

# Entry N takes the database from format N to N + 1. Append; never edit.
_MIGRATIONS = (
    """
    CREATE TABLE masters (id TEXT PRIMARY KEY, signing_key TEXT NOT NULL, revoked INTEGER NOT NULL);
    CREATE TABLE sources (name TEXT PRIMARY KEY, sealed BLOB NOT NULL, connection BLOB NOT NULL);
    CREATE TABLE studies (id TEXT PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE accounts (
        id TEXT PRIMARY KEY, study TEXT NOT NULL, source TEXT NOT NULL, sketch BLOB NOT NULL,
        budget INTEGER NOT NULL, topped_up INTEGER NOT NULL DEFAULT 0,
        spent INTEGER NOT NULL DEFAULT 0
    );
    CREATE TABLE answers (account TEXT, digest TEXT, PRIMARY KEY (account, digest)) WITHOUT ROWID;
    CREATE TABLE refusals (study TEXT, digest TEXT, PRIMARY KEY (study, digest)) WITHOUT ROWID;
    CREATE TABLE anchors (seq INTEGER PRIMARY KEY, row_hash TEXT NOT NULL);
    """,
)


def open_database(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON"
    )
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > len(_MIGRATIONS):
        raise SetupError("The worker's state was written by a newer sitefit.", "Upgrade sitefit.")
    for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
        database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
    return database
