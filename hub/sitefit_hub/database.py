"""The hub's database, in SQLite or PostgreSQL. It holds no relayed byte."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sitefit_hub.home import HubHome
from sitefit_protocol.errors import SetupError
from sitefit_protocol.migrations import migrate
from sitefit_web.signed_in.store import WAIT_SECONDS, Connection, SqliteStore, Store

# SQL that both take. A table comes after those that it refers to.
_MIGRATIONS = (
    """
    CREATE TABLE users (
        name TEXT PRIMARY KEY, role TEXT NOT NULL, password_hash TEXT,
        added_at DOUBLE PRECISION NOT NULL, signed_in_at DOUBLE PRECISION
    );
    CREATE TABLE links (
        digest TEXT PRIMARY KEY, "user" TEXT REFERENCES users ON DELETE CASCADE,
        expires DOUBLE PRECISION NOT NULL
    );
    CREATE TABLE sessions (
        digest TEXT PRIMARY KEY, "user" TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
        started_at DOUBLE PRECISION NOT NULL, seen_at DOUBLE PRECISION NOT NULL
    );
    CREATE TABLE attempts (
        name_digest TEXT NOT NULL, address TEXT NOT NULL, at DOUBLE PRECISION NOT NULL
    );
    CREATE TABLE consortia (
        id TEXT PRIMARY KEY, name TEXT NOT NULL, owner TEXT REFERENCES users ON DELETE SET NULL,
        question TEXT NOT NULL, variables TEXT NOT NULL, contact TEXT NOT NULL,
        is_listed INTEGER NOT NULL
    );
    CREATE TABLE members (
        consortium TEXT REFERENCES consortia ON DELETE CASCADE, id TEXT, role TEXT NOT NULL,
        name TEXT NOT NULL, card TEXT NOT NULL, contact TEXT NOT NULL, proof TEXT NOT NULL,
        confirmed TEXT NOT NULL, seen_at DOUBLE PRECISION NOT NULL, PRIMARY KEY (consortium, id)
    );
    CREATE INDEX members_by_id ON members (id);
    CREATE TABLE invitations (
        digest TEXT PRIMARY KEY, consortium TEXT REFERENCES consortia ON DELETE CASCADE,
        owner TEXT REFERENCES users ON DELETE CASCADE, role TEXT NOT NULL, name TEXT NOT NULL,
        expires DOUBLE PRECISION NOT NULL, used_by TEXT NOT NULL
    );
    CREATE TABLE plan_states (
        consortium TEXT, site TEXT, plan TEXT, master TEXT NOT NULL, state TEXT NOT NULL,
        place INTEGER NOT NULL, PRIMARY KEY (consortium, site, plan),
        FOREIGN KEY (consortium, site) REFERENCES members ON DELETE CASCADE
    );
    CREATE TABLE plan_labels (
        consortium TEXT REFERENCES consortia ON DELETE CASCADE, plan TEXT, label TEXT NOT NULL,
        PRIMARY KEY (consortium, plan)
    );
    CREATE TABLE requests (
        id TEXT PRIMARY KEY, consortium TEXT NOT NULL REFERENCES consortia ON DELETE CASCADE,
        hospital TEXT NOT NULL, contact TEXT NOT NULL, message TEXT NOT NULL,
        at DOUBLE PRECISION NOT NULL
    );
    CREATE TABLE events (
        at DOUBLE PRECISION NOT NULL, actor TEXT NOT NULL, address TEXT NOT NULL,
        action TEXT NOT NULL, decision TEXT NOT NULL, detail TEXT NOT NULL
    );
    CREATE INDEX events_at ON events (at);
    """,
    """
    ALTER TABLE users ADD COLUMN issuer TEXT;
    ALTER TABLE users ADD COLUMN subject TEXT;
    CREATE UNIQUE INDEX users_by_subject ON users (issuer, subject);
    ALTER TABLE users ADD COLUMN totp_key TEXT;
    ALTER TABLE users ADD COLUMN totp_step BIGINT NOT NULL DEFAULT 0;
    CREATE TABLE recovery_codes (
        owner TEXT REFERENCES users ON DELETE CASCADE, digest TEXT, PRIMARY KEY (owner, digest)
    );
    """,
    """
    ALTER TABLE members ADD COLUMN invited_as TEXT NOT NULL DEFAULT '';
    CREATE TABLE plan_parties (
        consortium TEXT REFERENCES consortia ON DELETE CASCADE, plan TEXT, site TEXT,
        master TEXT NOT NULL, left_at DOUBLE PRECISION NOT NULL,
        PRIMARY KEY (consortium, plan, site)
    );
    """,
)
_MARK = "DELETE FROM format; INSERT INTO format VALUES ({})"
_POSTGRES_LOCK = 0x5173B0B

# What a backup holds. Sessions and links are left out, as any may have been ended since.
LASTING_TABLES = (
    "users",
    "recovery_codes",
    "consortia",
    "members",
    "plan_states",
    "plan_parties",
    "plan_labels",
    "requests",
    "events",
)


def open_store(home: HubHome, *, create: bool = False) -> Store:
    """Opens the hub's database, and migrates it if an earlier release wrote it.

    Only `init` and `restore` may `create` one, since a lost registry must not quietly start afresh.
    Raises SetupError if it is missing, or with `create` if it holds a hub already.
    """
    url = home.settings.database
    if not (url or create or home.database_file.exists()):
        raise _missing()
    store = _PostgresStore(url) if url else SqliteStore(home.database_file, "hub")
    with store.writing() as database:
        database.execute("CREATE TABLE IF NOT EXISTS format (number INTEGER NOT NULL)")
        found = database.execute("SELECT max(number) AS number FROM format").fetchone()["number"]
        if found and create:
            raise SetupError("That database already holds a hub.", "Give an empty one.")
        if not (found or create):
            raise _missing()
        migrate(database.execute, _MIGRATIONS, found or 0, _MARK, "The hub's database")
    return store


def _missing() -> SetupError:
    return SetupError("The hub's database is missing or empty.", "Restore it from a backup.")


class _PostgresStore(Store):
    """One connection, which threads take in turn. A registry has little to do."""

    def __init__(self, url: str) -> None:
        if not url.startswith(("postgresql://", "postgres://")):
            raise SetupError(
                "`database` in hub.toml is not a PostgreSQL URL.",
                "Write postgresql://USER@HOST/NAME, or leave it out for SQLite.",
            )
        try:
            import psycopg.rows
        except ImportError:
            raise SetupError(
                "PostgreSQL needs a driver.", "Install sitefit with its `postgres` extra."
            ) from None
        self._driver = psycopg
        self._url = url
        self._turn = threading.RLock()
        self._connection: Any = None

    def execute(self, statement: str, values: Sequence[Any] = ()) -> Any:
        return self._connection.execute(statement.replace("?", "%s"), values)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._turn:
            try:
                if self._connection is None or self._connection.closed:
                    self._connection = self._driver.connect(
                        self._url,
                        autocommit=True,
                        row_factory=self._driver.rows.dict_row,
                        connect_timeout=WAIT_SECONDS,
                        tcp_user_timeout=WAIT_SECONDS * 1000,
                    )
                yield self
            except self._driver.Error as error:
                # The driver's text may quote the URL, and so a password.
                raise SetupError(
                    f"The hub cannot use PostgreSQL ({type(error).__name__}).",
                    "Check that it is up, `database` in hub.toml, and the password in ~/.pgpass.",
                    code="hub-store",
                ) from None

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        with self.reading() as database, self._connection.transaction():
            database.execute("SELECT pg_advisory_xact_lock(?)", (_POSTGRES_LOCK,))
            yield database
