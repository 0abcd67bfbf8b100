"""The database's formats, as SQL that SQLite and PostgreSQL both take."""

import sqlalchemy as sa

from sitefit_protocol.migrations import migrate

# `{sequence}` is a 64-bit key. SQLite keeps rows in its order only if it is spelled INTEGER.
# The format's number is in `alembic_version`, which is where version 0.1 wrote it and reads it.
_MIGRATIONS = (
    """
    CREATE TABLE audit (
        seq {sequence} NOT NULL PRIMARY KEY, at BIGINT NOT NULL, micros BIGINT NOT NULL,
        version INTEGER NOT NULL, round INTEGER NOT NULL, numbers INTEGER NOT NULL,
        reply_bytes INTEGER NOT NULL, requests INTEGER NOT NULL, action TEXT NOT NULL,
        actor TEXT NOT NULL, actor_name TEXT NOT NULL, address TEXT NOT NULL, study TEXT NOT NULL,
        run TEXT NOT NULL, decision TEXT NOT NULL, reason TEXT NOT NULL, reply_hash TEXT NOT NULL,
        previous_hash TEXT NOT NULL, row_hash TEXT NOT NULL, detail TEXT NOT NULL,
        "query" TEXT NOT NULL
    );
    CREATE INDEX audit_at ON audit (at);
    CREATE TABLE chain_head (
        id INTEGER NOT NULL PRIMARY KEY, seq BIGINT NOT NULL, row_hash TEXT NOT NULL,
        signature TEXT NOT NULL
    );
    INSERT INTO chain_head VALUES (1, 0, '', '');
    CREATE TABLE checkpoints (
        seq {sequence} NOT NULL PRIMARY KEY, row_hash TEXT NOT NULL, signature TEXT NOT NULL
    );
    CREATE TABLE masters (
        id TEXT NOT NULL PRIMARY KEY, name TEXT NOT NULL, signing_key TEXT NOT NULL,
        networks TEXT NOT NULL, revoked BOOLEAN NOT NULL, added_at BIGINT NOT NULL
    );
    CREATE TABLE study_masters (study TEXT NOT NULL PRIMARY KEY, master TEXT NOT NULL);
    CREATE TABLE spent_tokens (id TEXT NOT NULL PRIMARY KEY, expires BIGINT NOT NULL);
    CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL PRIMARY KEY);
    """,
    "CREATE TABLE memberships (name TEXT NOT NULL PRIMARY KEY, record TEXT NOT NULL)",
)
_MARK = "DELETE FROM alembic_version; INSERT INTO alembic_version VALUES ('{:04}')"
_POSTGRES_LOCK = 0x5173F17

FORMAT = len(_MIGRATIONS)


def format_of(connection: sa.Connection) -> int:
    """0 for an empty database. A mark that is no number counts as a newer format."""
    if not sa.inspect(connection).has_table("alembic_version"):
        return 0
    mark = str(connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() or 0)
    return int(mark) if mark.isdecimal() else FORMAT + 1


def upgrade(connection: sa.Connection) -> None:
    """`connection` is in a transaction for writing."""
    is_sqlite = connection.dialect.name == "sqlite"
    if not is_sqlite:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_POSTGRES_LOCK)))
    scripts = [each.format(sequence="INTEGER" if is_sqlite else "BIGINT") for each in _MIGRATIONS]
    migrate(connection.exec_driver_sql, scripts, format_of(connection), _MARK, "The audit database")
