"""Opens the database, brings it up to date, and makes every commit durable."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from sitefit_gateway.storage import migrations, schema
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import taking_turns
from sitefit_runtime.home import SiteHome

SQLITE_FILE = "audit.db"
_WAIT_SECONDS = 10
# A machine that dies in mid-write would otherwise hold the chain's lock for hours.
_SILENT_WRITER_SECONDS = 30


class Database:
    def __init__(self, home: SiteHome, *, create: bool = False) -> None:
        """Only `init` may create: a log that has gone missing must not quietly start afresh."""
        self.home = home
        self.engine = _postgres(home) if home.settings.database else _sqlite(home, create)
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        try:
            with self.reading() as connection:
                found = migrations.format_of(connection)
            if not (found or create):
                raise _missing()
            if found != migrations.FORMAT:
                with self.writing() as connection:
                    migrations.upgrade(connection)
        except SetupError:
            self.close()
            raise

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """One consistent view, however long it is held."""
        with self._typed_errors(), self.engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        with self._typed_errors(), self.engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def insert_new(self, table: sa.Table) -> sa.Insert:
        """An insert that skips rows whose key is already there."""
        if self.is_sqlite:
            return sqlite.insert(table).on_conflict_do_nothing()
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table).on_conflict_do_nothing()

    def is_unused(self) -> bool:
        with self.reading() as connection:
            return not connection.execute(sa.select(schema.chain_head.c.seq)).scalar()

    def copy_from(self, source: "Database") -> None:
        """Take over all of another database's rows, as of one moment, or else none."""
        with source.reading() as reading, self.writing() as writing:
            if writing.execute(sa.select(schema.chain_head.c.seq).with_for_update()).scalar():
                raise in_use()
            writing.execute(schema.chain_head.delete())
            for table in schema.metadata.sorted_tables:
                rows = reading.execute(sa.select(table).execution_options(yield_per=2000))
                for some in rows.mappings().partitions(2000):
                    writing.execute(table.insert(), [dict(row) for row in some])

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _typed_errors(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.SQLAlchemyError, sqlite3.Error) as error:
            original = getattr(error, "orig", None)
            if getattr(original, "sqlite_errorname", "").startswith("SQLITE_READONLY"):
                self.engine.dispose()  # a file opened read-only stays so until all have closed it
            cause = str(original or type(error).__name__).splitlines()[0]
            raise SetupError(
                f"The audit database failed: {cause}.",
                "Run `sitefit-site doctor`.",
                code="audit-down",
            ) from None


def _sqlite(home: SiteHome, create: bool) -> sa.Engine:
    path = home.audit / SQLITE_FILE
    if create:
        path.touch()
        path.chmod(0o660)  # gateway and console share it; SQLite copies this to its side files
    elif path.is_symlink() or not path.exists():
        raise _missing()

    def connect() -> sqlite3.Connection:
        # The first to open makes the side files, and only then lets the group write to them.
        # Another user who came in between would silently get them read-only.
        with taking_turns(home.audit, _WAIT_SECONDS):
            connection = sqlite3.connect(
                path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False
            )
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        return connection

    return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool)


def _postgres(home: SiteHome) -> sa.Engine:
    try:
        url = sa.make_url(home.settings.database)
        if url.get_backend_name() != "postgresql":
            raise ValueError
        milliseconds = _WAIT_SECONDS * 1000
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg"),
            pool_pre_ping=True,
            isolation_level="READ COMMITTED",  # at a stricter one, a writer that waited would fail
            connect_args={
                "connect_timeout": _WAIT_SECONDS,
                "tcp_user_timeout": milliseconds,
                "options": f"-c synchronous_commit=on -c lock_timeout={milliseconds} "
                f"-c idle_in_transaction_session_timeout={_SILENT_WRITER_SECONDS}s",
            },
        )
    except (sa.exc.ArgumentError, ValueError):
        raise SetupError(
            "`database` in site.toml is not a PostgreSQL URL.",
            "Write postgresql://USER@HOST/NAME, or leave it out for SQLite.",
        ) from None
    except ImportError:
        raise SetupError(
            "PostgreSQL needs a driver.", "Install sitefit with its `postgres` extra."
        ) from None


def in_use() -> SetupError:
    return SetupError(
        "That database already holds another audit log.",
        "Give an empty one. If the log is this site's own, use `sitefit-site restore`.",
    )


def _missing() -> SetupError:
    return SetupError(
        "The audit database is missing or empty.", "Restore it from a backup.", code="audit-down"
    )
