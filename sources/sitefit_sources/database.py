"""Read-only connections to databases on the outbound allowlist."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import ArgumentError, NoSuchModuleError, SQLAlchemyError

from sitefit_policies.outbound import Outbound
from sitefit_protocol.advice import SECRET, advice
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.table import needs_extra

_PORTS = {"postgresql": 5432, "mysql": 3306, "mariadb": 3306, "mssql": 1433, "oracle": 1521}
# SQL Server has no such statement: there the account's rights and the rollback must do.
_READ_ONLY = {
    "sqlite": ("PRAGMA query_only = ON", "BEGIN"),
    "postgresql": (
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "SET LOCAL extra_float_digits = 3",  # a server may be set to round floats on output
        "SET LOCAL DateStyle = ISO",
    ),
    "mysql": ("START TRANSACTION READ ONLY",),
    "mariadb": ("START TRANSACTION READ ONLY",),
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_CONNECT_SECONDS = 20
_FORM = "Write it as postgresql://USER@HOST:PORT/DATABASE or sqlite:///PATH."


def check_database(location: str, secret: str, outbound: Outbound) -> tuple[str, str]:
    """Return the URL without its password, and the password. No error quotes the URL."""
    try:
        url = sa.make_url(location.strip())
    except (ArgumentError, ValueError):
        raise SetupError("The database URL cannot be read.", _FORM) from None
    if "@" in f"{url.host}{url.database}" and url.get_backend_name() != "sqlite":
        raise SetupError(
            "The database URL has a stray @.", advice("Give the password with {}.", SECRET)
        )
    if url.password and secret and url.password != secret:
        raise SetupError(
            "The URL and the secret give different passwords.", advice("Give only {}.", SECRET)
        )
    secret = secret or url.password or ""
    driver = {"postgres": "postgresql"}.get(url.drivername, url.drivername)
    backend = driver.partition("+")[0]
    if backend == "sqlite":
        if not url.database or url.host or url.query:
            raise SetupError("An SQLite URL takes a path and nothing else.", _FORM)
        outbound.check_file(url.database)
        url = sa.URL.create("sqlite", database=os.path.join(os.getcwd(), url.database))
    elif backend in _PORTS and url.host:
        port = url.port or _PORTS[backend]
        outbound.check_database(url.host, port, tuple(url.query))
        # libpq reads a name like "host=elsewhere" as more options.
        if any(mark in (url.database or "") for mark in "=:;("):
            raise SetupError("The database's name holds connection options.", _FORM)
        url = sa.URL.create(driver, url.username, None, url.host, port, url.database, url.query)
    else:
        raise SetupError(
            f"The database URL needs a host and one of the kinds {', '.join(_PORTS)}.", _FORM
        )
    return url.render_as_string(), secret


@contextmanager
def connect(source: Source) -> Iterator[sa.Connection]:
    """One read-only transaction on a checked source, rolled back at the end."""
    url = sa.make_url(source.location)
    try:
        connection = _engine(url, source.secret).connect()
    except SQLAlchemyError as error:
        raise SetupError(
            f"The database cannot be opened: {_reason(error, source.secret)}",
            "Check the URL, the password, and that the server is up.",
        ) from None
    try:
        with connection:
            for statement in _READ_ONLY.get(url.get_backend_name(), ()):
                connection.exec_driver_sql(statement)
            if connection.dialect.driver == "psycopg":
                _load_dates_as_text(connection.connection.driver_connection)
            yield connection
    except (SQLAlchemyError, UnicodeError) as error:
        raise DataError(
            f"The database could not give the rows: {_reason(error, source.secret)}",
            "Check the table or query, and that the account may read it. Only reading is allowed.",
        ) from None


def stream(
    connection: sa.Connection, query: sa.Executable, size: int
) -> Iterator[Sequence[sa.Row[Any]]]:
    """Rows in groups, through a cursor on the server."""
    with connection.execute(query, execution_options={"yield_per": size}) as result:
        yield from result.partitions(size)


def column_names(connection: sa.Connection, rows: sa.FromClause) -> list[str]:
    nothing = sa.select(sa.text("*")).select_from(rows).where(sa.false())
    with connection.execute(nothing) as result:
        return list(result.keys())


def _engine(url: sa.URL, password: str) -> sa.Engine:
    options: dict[str, Any] = {"poolclass": sa.NullPool, "hide_parameters": True}
    if url.drivername == "sqlite":
        return sa.create_engine("sqlite://", creator=lambda: _sqlite(str(url.database)), **options)
    if url.drivername == "postgresql":
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "postgresql":
        # An empty hostaddr keeps PGHOSTADDR and service files from overriding the checked host.
        timeout = url.query.get("connect_timeout", _CONNECT_SECONDS)
        options["connect_args"] = {"hostaddr": "", "connect_timeout": timeout}
    try:
        return sa.create_engine(url.set(password=password or None), **options)
    except (ImportError, NoSuchModuleError):
        if url.drivername == "postgresql+psycopg":
            raise needs_extra("PostgreSQL", "postgres") from None
        raise SetupError(
            f"The driver for {printable(url.drivername)} is not installed.",
            "Install it beside sitefit, or name another as KIND+DRIVER:// in the URL.",
        ) from None


def _load_dates_as_text(connection: Any) -> None:
    """Python has no date for 'infinity', which would stop the read even in an unused column."""
    from psycopg.types.string import TextLoader

    for kind in ("date", "timestamp", "timestamptz"):
        connection.adapters.register_loader(kind, TextLoader)


def _sqlite(path: str) -> sqlite3.Connection:
    connection = sqlite3.connect(f"{Path(path).as_uri()}?mode=ro", uri=True, isolation_level=None)
    connection.text_factory = lambda raw: raw.decode(errors="surrogateescape")
    return connection


def _reason(error: Exception, secret: str) -> str:
    text = str(getattr(error, "orig", None) or error)
    text = text.replace(secret, "***") if secret else text
    return printable(text.strip().partition("\n")[0][:300]).rstrip(".") + "."
