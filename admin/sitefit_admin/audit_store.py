"""Moves audit rows: all of them to PostgreSQL, or the old ones into a file."""

import os
import time
from contextlib import closing
from itertools import takewhile
from pathlib import Path

import sqlalchemy as sa

from sitefit_admin import common
from sitefit_console.steward import Steward
from sitefit_gateway.audit import archives
from sitefit_gateway.audit.archives import Archive
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.storage.database import SQLITE_FILE, Database
from sitefit_gateway.storage.schema import audit
from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome

_DAY = 86_400
_DELETED_AT_ONCE = 20_000  # so that a serving gateway never waits long for the lock


def move_to_postgres(home: SiteHome, url: str, actor: str) -> Path:
    """Returns the file that the SQLite database has become."""
    if home.settings.database:
        raise SetupError("The site is on PostgreSQL already.", "Move it on with pg_dump.")
    if not url:
        raise SetupError("No database was named.", "Write postgresql://USER@HOST/NAME.")
    moved = common.with_database(home, url)
    with common.stopped(home), closing(Database(moved, create=True)) as target:
        with closing(Database(home)) as source:
            target.copy_from(source)
        Steward(moved, AuditLog(moved, target), actor).note("audit.move", to="postgresql")
        common.save_database_setting(home, url)
        # Left in place, it would be taken up again if the setting were ever lost.
        return (home.audit / SQLITE_FILE).rename(home.audit / f"{SQLITE_FILE}.moved")


def archive_rows(steward: Steward, path: Path, keep_days: float) -> Archive | None:
    """Move the rows that are older than `keep_days` into a new file. None if there are none."""
    home, database = steward.home, steward.log.database
    common.require_every_folder(home)
    if os.path.lexists(path):
        raise SetupError(f"{path} already exists.", "Give a new name.")
    archived, _ = archives.predecessor(archives.listed(home))
    _delete_through(database, archived)
    cutoff = round((time.time() - keep_days * _DAY) * 1e6)
    with database.reading() as connection:
        old = sa.select(audit.c.seq, audit.c.row_hash).where(audit.c.at < cutoff)
        last = connection.execute(old.order_by(audit.c.seq.desc()).limit(1)).first()
    if last is None:
        return None
    if problems := steward.verify_audit().problems:
        raise SetupError(
            f"The log is not intact, so nothing is archived. {problems[0]}",
            "Run `sitefit-site audit verify`.",
        )

    archive = Archive(name=path.name, first=archived + 1, last=last.seq, row_hash=last.row_hash)
    with steward.act("audit.archive", file=path.name, first=archive.first, last=archive.last):
        rows = steward.log.rows(after=archived)
        archives.write_rows(path, takewhile(lambda row: row.seq <= archive.last, rows))
        rows.close()
        _require_whole(path, archive)
        archives.add_to_list(home, archive)
        _delete_through(database, archive.last)
    return archive


def _require_whole(path: Path, archive: Archive) -> None:
    """Read the file back before its rows are deleted."""
    seq, row_hash = archive.first - 1, None
    for row in archives.read_rows_from(path):
        if row.seq != seq + 1 or row_hash not in (None, row.previous_hash):
            break
        seq, row_hash = row.seq, row.computed_hash()
    if (seq, row_hash) != (archive.last, archive.row_hash):
        path.unlink()
        raise SetupError("The rows changed while they were archived.", "Run `audit verify`.")


def _delete_through(database: Database, last: int) -> None:
    some = sa.select(audit.c.seq).where(audit.c.seq <= last).order_by(audit.c.seq)
    delete = audit.delete().where(audit.c.seq.in_(some.limit(_DELETED_AT_ONCE)))
    while True:
        with database.writing() as connection:
            if not connection.execute(delete).rowcount:
                return
