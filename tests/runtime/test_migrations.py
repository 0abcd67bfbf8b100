import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from sitefit_protocol.errors import SetupError
from sitefit_runtime.migrations import migrate_sqlite

FIRST = "CREATE TABLE notes (text TEXT); INSERT INTO notes VALUES ('kept');"
SECOND = "ALTER TABLE notes ADD COLUMN seen INTEGER DEFAULT 0; UPDATE notes SET seen = seen + 1"


def opened(path, *scripts):
    """The format and the rows, after migrating."""
    with closing(sqlite3.connect(path, timeout=30)) as database:
        migrate_sqlite(database, scripts, "The notebook")
        (found,) = database.execute("PRAGMA user_version").fetchone()
        return found, database.execute("SELECT * FROM notes").fetchall()


def test_each_script_runs_once_however_many_open_the_database_together(tmp_path):
    path = tmp_path / "notes.db"
    assert opened(path, FIRST) == (1, [("kept",)])
    with ThreadPoolExecutor(8) as threads:
        seen = list(threads.map(lambda _: opened(path, FIRST, SECOND), range(8)))
    assert seen == [(2, [("kept", 1)])] * 8


def test_a_migration_that_fails_leaves_the_old_format_whole(tmp_path):
    path = tmp_path / "notes.db"
    opened(path, FIRST)
    with pytest.raises(sqlite3.OperationalError):
        opened(path, FIRST, SECOND, "DELETE FROM notes; DROP TABLE absent")
    assert opened(path, FIRST) == (1, [("kept",)])


def test_a_newer_format_is_refused_by_name(tmp_path):
    opened(tmp_path / "notes.db", FIRST, SECOND)
    with pytest.raises(SetupError, match="The notebook was written by a newer sitefit"):
        opened(tmp_path / "notes.db", FIRST)
