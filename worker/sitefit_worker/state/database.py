"""The worker's SQLite database. A commit is on disk before it returns."""

import sqlite3
from contextlib import suppress
from pathlib import Path

from sitefit_runtime.migrations import migrate_sqlite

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
    # An account was one extract's. Now several share it, and their sketches lie apart.
    # Anchors came a minute apart at the least.
    """
    CREATE TABLE extracts (
        id TEXT PRIMARY KEY, account TEXT NOT NULL, study TEXT NOT NULL, source TEXT NOT NULL,
        released INTEGER NOT NULL
    );
    INSERT INTO extracts SELECT id, id, study, source, spent FROM accounts ORDER BY rowid;
    CREATE TABLE sketches (id TEXT PRIMARY KEY, sealed BLOB NOT NULL);
    INSERT INTO sketches SELECT id, sketch FROM accounts;
    ALTER TABLE accounts RENAME TO old_accounts;
    CREATE TABLE accounts (
        id TEXT PRIMARY KEY, budget INTEGER NOT NULL, topped_up INTEGER NOT NULL,
        spent INTEGER NOT NULL
    );
    INSERT INTO accounts SELECT id, budget, topped_up, spent FROM old_accounts;
    DROP TABLE old_accounts;
    ALTER TABLE answers RENAME TO old_answers;
    CREATE TABLE answers (account TEXT NOT NULL, digest TEXT NOT NULL, UNIQUE (account, digest));
    INSERT INTO answers SELECT account, digest FROM old_answers;
    DROP TABLE old_answers;
    ALTER TABLE anchors RENAME TO old_anchors;
    CREATE TABLE anchors (seq INTEGER PRIMARY KEY, row_hash TEXT NOT NULL, at REAL NOT NULL);
    INSERT INTO anchors
        SELECT seq, row_hash, strftime('%s') - 60 * row_number() OVER (ORDER BY seq DESC)
        FROM old_anchors;
    DROP TABLE old_anchors;
    CREATE TABLE unrecorded (id TEXT PRIMARY KEY, act TEXT NOT NULL);
    """,
    """
    CREATE TABLE rosters (id TEXT PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE populations (id TEXT PRIMARY KEY, sealed BLOB NOT NULL);
    CREATE TABLE releases (id TEXT PRIMARY KEY, sealed BLOB NOT NULL, row_sets BLOB NOT NULL);
    CREATE TABLE retracted (id TEXT PRIMARY KEY, at REAL NOT NULL);
    """,
    "CREATE TABLE notes (id TEXT PRIMARY KEY, sealed BLOB NOT NULL)",
    """
    CREATE TABLE follow_up_grants (study TEXT PRIMARY KEY, used INTEGER NOT NULL);
    CREATE TABLE counted_follow_ups (result TEXT PRIMARY KEY) WITHOUT ROWID;
    """,
)


def open_database(path: Path) -> sqlite3.Connection:
    """Opens the worker's database, making or migrating it as needed.

    Raises SetupError if a later release wrote it.
    """
    database = sqlite3.connect(path)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON"
    )
    migrate_sqlite(database, _MIGRATIONS, "The worker's state")
    return database


def compact(database: sqlite3.Connection) -> None:
    """Shrinks the file if most of it is free space, as after an upgrade."""
    free, pages = (
        database.execute(f"PRAGMA {name}_count").fetchone()[0] for name in ("freelist", "page")
    )
    if free > pages / 2:
        with suppress(sqlite3.OperationalError):  # a full disk must not stop the site
            database.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
