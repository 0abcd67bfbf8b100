"""Several processes share the audit database, and none may leave another unable to write."""

import multiprocessing
import os
import tempfile
import threading
from contextlib import closing
from pathlib import Path

import pytest

from sitefit import _link
from sitefit._rounds import attempt
from sitefit_admin.setup import create_site
from sitefit_gateway.audit.log import KEY_FILE, AuditLog
from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.audit.verify import verify
from sitefit_gateway.storage import database as storage
from sitefit_gateway.storage.database import SQLITE_FILE, Database
from sitefit_gateway.storage.schema import chain_head
from sitefit_protocol.errors import SetupError
from sitefit_worker.keys import create_keys
from support.needs import lacking
from support.operating import sql
from support.sites import approved, cox_study, run

GATEWAY, CONSOLE, AUDIT = 60001, 60002, 60000
STARTS = 150
FORKS = multiprocessing.get_context("fork")


@pytest.fixture
def home():
    """A stopped site, whose audit folder is shared as on the appliance."""
    if os.geteuid() != 0:
        lacking("needs root, to act as two users")
    with tempfile.TemporaryDirectory() as folder:
        choices = {"name": "north", "url": "https://127.0.0.1:8443"}
        made = create_site(Path(folder) / "north", choices, "IT", create_keys)
        for path in (made.audit, *made.audit.iterdir()):
            os.chown(path, CONSOLE, AUDIT)
        for path, mode in ((folder, 0o755), (made.root, 0o755), (made.audit, 0o2770)):
            os.chmod(path, mode)
        (made.audit / KEY_FILE).chmod(0o640)
        yield made


def as_services(work, *users):
    """Each user does the work in a process of its own, and must not fail."""

    def become(user):
        os.setgroups([AUDIT])
        os.setgid(user)
        os.setuid(user)
        os.umask(0o077)
        work()

    processes = [FORKS.Process(target=become, args=[user]) for user in users]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * len(users)


def test_two_users_who_start_at_the_same_moment_can_both_write(home):
    together = FORKS.Barrier(2, timeout=60)

    def start_write_and_stop():
        try:
            for _ in range(STARTS):
                together.wait()
                with closing(Database(home)) as database:
                    together.wait()
                    AuditLog(home, database).append([Entry(decision="allowed")])
                    together.wait()
        except SetupError:
            together.abort()
            raise

    as_services(start_write_and_stop, GATEWAY, CONSOLE)
    with closing(Database(home)) as database:
        found = verify(database, home.public_keys.audit_key, {})
    assert (found.rows, found.problems) == (1 + 2 * STARTS, [])


@pytest.mark.parametrize("side", ["wal", "shm"])
def test_a_file_that_was_once_read_only_does_not_stop_the_log_for_good(home, side):
    def write_after_a_bad_start():
        file = home.audit / f"{SQLITE_FILE}-{side}"
        file.write_bytes(bytes(8))
        file.chmod(0o440)
        with closing(Database(home)) as database:
            file.chmod(0o660)
            log = AuditLog(home, database)
            with pytest.raises(SetupError, match="readonly"):
                log.append([Entry(decision="allowed")])
            assert log.append([Entry(decision="allowed")])[0].seq == 2

    as_services(write_after_a_bad_start, GATEWAY)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_a_writer_that_fell_silent_loses_its_lock_and_a_slow_reader_is_left_alone(log, monkeypatch):
    monkeypatch.setattr(storage, "_SILENT_WRITER_SECONDS", 1)
    with closing(Database(log.database.home)) as other, other.reading() as reader:
        assert reader.scalar(chain_head.select().with_only_columns(chain_head.c.seq)) == 1
        with pytest.raises(SetupError), other.writing() as silent:
            silent.execute(chain_head.update().values(seq=99))
            appended = log.append([Entry(decision="allowed")])
        assert appended[0].seq == 2
        assert reader.scalar(chain_head.select().with_only_columns(chain_head.c.seq)) == 1
    assert verify(log.database, log.key.public, {}).problems == []


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_writers_take_turns_whatever_isolation_the_server_prefers(log):
    name = log.database.engine.url.database
    sql(log.database, f"ALTER DATABASE {name} SET default_transaction_isolation = 'serializable'")
    with closing(Database(log.database.home)) as database:
        writer = AuditLog(log.database.home, database)
        threads = [
            threading.Thread(target=lambda: [writer.append([Entry()]) for _ in range(10)])
            for _ in range(3)
        ]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert log.head().seq == 31


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_at_first_contact_a_master_waits_for_a_site_that_says_its_log_is_away(parties, monkeypatch):
    study, log = approved(parties, cox_study()), parties.sites["north"].steward.log
    explain, refusals = _link.explain, []

    def mend_after_three(code, site):
        refusals.append(code)
        if len(refusals) == 3:
            sql(log.database, "ALTER TABLE elsewhere RENAME TO audit")
        return explain(code, site)

    monkeypatch.setattr(attempt, "_FIRST_CONTACT_SECONDS", 0)
    monkeypatch.setattr(_link, "explain", mend_after_three)
    sql(log.database, "ALTER TABLE audit RENAME TO elsewhere")
    result = run(parties, study)
    assert (result.n, refusals) == (200, ["audit-down"] * 3)
    rows = {row.seq: row.row_hash for row in log.rows()}
    assert result.receipts and all(rows[r["seq"]] == r["row_hash"] for r in result.receipts)
