"""Whoever can write to the database cannot change its past unnoticed."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from sitefit_admin.setup import create_site
from sitefit_gateway.audit.log import CHECKPOINT_ROWS, AuditLog
from sitefit_gateway.audit.rows import Entry, Row
from sitefit_gateway.audit.verify import verify
from sitefit_gateway.storage import schema
from sitefit_gateway.storage.database import Database
from sitefit_protocol.errors import SetupError
from sitefit_worker.keys import create_keys
from support.operating import site_command, sql

SWAP_4_AND_7 = [
    f"UPDATE audit SET seq = {new} WHERE seq = {old}" for old, new in ((4, 99), (7, 4), (99, 7))
]


def grow(log, rows):
    return log.append([Entry(decision="allowed", numbers=n) for n in range(rows)])


def problems(log, anchors=None):
    return verify(log.database, log.key.public, anchors or {}).problems


def rewrite(log, first, last):
    """Change row `first`, and hash the rows up to `last` again, as a careful forger would."""
    rows = [row for row in log.rows(first - 1) if row.seq <= last]
    rows[0].numbers, previous = 1234, rows[0].previous_hash
    with log.database.writing() as connection:
        for row in rows:
            row.previous_hash = previous
            previous = row.row_hash = row.computed_hash()
            update = schema.audit.update().where(schema.audit.c.seq == row.seq)
            connection.execute(update, msgspec.structs.asdict(row))
    return previous


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (
            ["DELETE FROM audit WHERE seq IN (1, 4, 5)"],
            ["Row 1 was removed.", "Rows 4 to 5 were removed."],
        ),
        (SWAP_4_AND_7, ["Row 4 was moved here from row 7.", "Row 7 was moved here from row 4."]),
        (
            ["DELETE FROM audit WHERE seq > 7"],
            ["Rows 8 to 10 were removed from the end, says a signed checkpoint."],
        ),
    ],
    ids=["removed", "reordered", "truncated"],
)
def test_tampering_is_named(log, statements, expected):
    grow(log, 9)
    assert problems(log) == []
    sql(log.database, *statements)
    assert problems(log) == expected


def test_an_edit_of_any_column_is_named(log):
    columns = [column for column in schema.audit.columns if column.name != "seq"]
    grow(log, 2 * len(columns) + 2)
    for number, column in enumerate(columns, start=1):
        changed = "'x'" if column.type.python_type is str else f'"{column.name}" + 1'
        sql(log.database, f'UPDATE audit SET "{column.name}" = {changed} WHERE seq = {2 * number}')
    assert problems(log) == [f"Row {2 * n + 2} was edited or moved." for n in range(len(columns))]


def test_rehashing_is_named_and_checkpoints_say_where(log):
    for _ in range(3):
        grow(log, CHECKPOINT_ROWS)
    assert verify(log.database, log.key.public, {}).checkpoints == 4
    rewrite(log, 150, 150)
    assert problems(log) == ["Row 150 or 151 was rewritten: the one does not lead to the other."]
    rewrite(log, 150, 301)
    assert problems(log)[0] == "Rows 102 to 201 were rewritten, says a signed checkpoint."


def test_a_forged_head_is_named_and_never_built_on(log):
    grow(log, 9)
    sql(log.database, f"UPDATE chain_head SET row_hash = '{rewrite(log, 5, 10)}'")
    assert problems(log) == ["The checkpoint at row 10 is not signed by the site."]
    with pytest.raises(SetupError, match="tampered"):
        grow(log, 1)
    sql(log.database, "DELETE FROM chain_head")
    assert problems(log)[0] == "Row 1 was added after the last signed row."


def test_anchors_expose_even_one_who_holds_the_audit_key(log):
    early = grow(log, 4) and log.head()
    anchors = {row.seq: row.row_hash for row in grow(log, 5)[-1:]}
    sql(log.database, "DELETE FROM audit WHERE seq > 5")
    with log.database.writing() as connection:
        connection.execute(schema.chain_head.update(), early._asdict())
    assert problems(log) == []
    assert problems(log, anchors) == [
        "Rows 6 to 10 were removed from the end, says the worker's anchor."
    ]
    log.append([Entry(decision="denied")] * 6)
    assert problems(log, anchors) == ["Rows 1 to 10 were rewritten, says the worker's anchor."]


def test_several_writers_keep_one_chain(log):
    def write(_):
        with closing(Database(log.database.home)) as database:
            own = AuditLog(log.database.home, database)
            for _ in range(15):
                grow(own, 2)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(write, range(3)))
    assert (log.head().seq, problems(log)) == (91, [])


def test_exports_hold_the_whole_chain_and_no_formula(log):
    texts = ["=1+1", "+cmd", "-2", "@SUM(A1)", "\t=1", ' =HYPERLINK("x")', 'a,"b"\nc é']
    log.append([Entry(actor_name=text, detail=text) for text in texts])
    home = log.database.home

    previous = ""
    for line in site_command(home, "audit", "export").splitlines():
        row = Row(**{name: value for name, value in json.loads(line).items() if name != "time"})
        assert (row.previous_hash, row.row_hash) == (previous, row.computed_hash())
        previous = row.row_hash
    assert (row.action, previous) == ("audit.export", log.head().row_hash)

    table = list(csv.DictReader(io.StringIO(site_command(home, "audit", "export", "--format=csv"))))
    assert [r["detail"] for r in table[1:8]] == [*(f"'{text}" for text in texts[:-1]), texts[-1]]
    assert "\t" not in site_command(home, "audit", "tail")


def test_the_migrations_give_the_schema_and_a_newer_one_is_refused(log):
    with log.database.reading() as connection:
        context = MigrationContext.configure(connection, opts={"compare_type": True})
        assert compare_metadata(context, schema.metadata) == []
        assert context.get_current_revision() == "0002", (
            "where version 0.1 looks, and so refuses it"
        )
    sql(log.database, "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SetupError, match="newer sitefit"):
        Database(log.database.home)
    sql(log.database, "DROP TABLE alembic_version")
    with pytest.raises(SetupError, match="missing or empty"):
        Database(log.database.home)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_a_new_site_does_not_take_over_another_sites_log(log, database_url, tmp_path):
    choices = {"name": "river", "url": "https://127.0.0.1:8443", "database": database_url}
    with pytest.raises(SetupError, match="already holds another audit log"):
        create_site(tmp_path / "river", choices, "IT", create_keys)
    assert (log.head().seq, problems(log)) == (1, [])
