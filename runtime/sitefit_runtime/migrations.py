"""Migrates an SQLite file."""

import sqlite3
from collections.abc import Sequence

from sitefit_protocol.migrations import migrate


def migrate_sqlite(database: sqlite3.Connection, scripts: Sequence[str], name: str) -> None:
    """`migrate`, for a file that keeps its format's number in `user_version`."""

    def format_found() -> int:
        return int(database.execute("PRAGMA user_version").fetchone()[0])

    if format_found() != len(scripts):
        with database:
            database.execute("BEGIN IMMEDIATE")
            migrate(database.execute, scripts, format_found(), "PRAGMA user_version = {}", name)
