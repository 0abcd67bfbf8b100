"""Brings an SQLite file that an earlier release wrote up to this release's format."""

import sqlite3
from collections.abc import Sequence

from sitefit_protocol.migrations import migrate


def migrate_sqlite(database: sqlite3.Connection, scripts: Sequence[str], name: str) -> None:
    """Runs those of `scripts` that the file has not had yet, in one transaction.

    The file keeps the number of its format in `user_version`. Raises SetupError, calling the file
    `name`, if a later release wrote it.
    """

    def format_found() -> int:
        return int(database.execute("PRAGMA user_version").fetchone()[0])

    if format_found() != len(scripts):
        with database:
            database.execute("BEGIN IMMEDIATE")
            migrate(database.execute, scripts, format_found(), "PRAGMA user_version = {}", name)
