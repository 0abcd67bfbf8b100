"""One read-only transaction on a database that is on the outbound allowlist."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import product
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError, NoSuchTableError, SQLAlchemyError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import Source
from sitefit_sources.databases.drivers import open_connection, reason
from sitefit_sources.databases.queries import parts_of
from sitefit_sources.databases.relations import Relation, Stored, describe
from sitefit_sources.text import Cell, show

Select = Any  # sa.Select, whose type parameters differ between SQLAlchemy 2.0 and 2.1
Condition = sa.ColumnElement[bool]

_MYSQL = (
    "SET SESSION sql_select_limit = 18446744073709551615",  # a server may be set to cut results
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    "START TRANSACTION READ ONLY",
)
# SQL Server has no such statement: there the account's rights and the rollback must do.
_READ_ONLY = {
    "sqlite": ("PRAGMA query_only = ON", "BEGIN"),
    "postgresql": (
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
        "SET LOCAL extra_float_digits = 3",  # a server may be set to round floats on output
        "SET LOCAL DateStyle = ISO",
    ),
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_BATCH_ROWS = 5000


class NoTableError(SetupError):
    """A table is absent, or the account may not read it. Some servers do not say which."""


@contextmanager
def connect(source: Source) -> Iterator["Database"]:
    """For a checked source. The transaction is rolled back at the end."""
    url = sa.make_url(source.location)
    connection = open_connection(url, source.secret)
    database = Database(connection, url.get_backend_name(), source.secret)
    try:
        with connection:
            for statement in _READ_ONLY.get(database.kind, ()):
                connection.exec_driver_sql(statement)
            if connection.dialect.driver == "psycopg":
                _load_dates_as_text(connection.connection.driver_connection)
            try:
                yield database
            finally:
                database.end_stream()
    except (SQLAlchemyError, UnicodeError) as error:
        raise DataError(
            f"The database could not give the rows: {reason(error, source.secret)}",
            "Check the table or query, and that the account may read it. Only reading is allowed.",
        ) from None


class Database:
    def __init__(self, connection: sa.Connection, kind: str, secret: str) -> None:
        self.kind = kind
        self._connection = connection
        self._secret = secret
        self._streaming: sa.CursorResult[Any] | None = None

    def table(self, name: str, schema: str, *, any_case: bool = False) -> Relation:
        """With `any_case`, the name may be held in upper case."""
        names, schemas = self._spellings(name), self._spellings(schema)
        failures = []
        for spelled, within in product([*names, *[name.upper()] * any_case], schemas):
            table = sa.table(spelled, schema=within or None)
            try:
                # In PostgreSQL an error would otherwise end the transaction.
                with (
                    self._connection.begin_nested() if self.kind == "postgresql" else nullcontext()
                ):
                    columns = self._columns(Relation("", table, ()))
            except DBAPIError as error:
                if error.connection_invalidated:
                    raise
                failures.append(reason(error, self._secret))
            else:
                table = sa.table(spelled, *(c.column for c in columns), schema=within or None)
                return Relation(f"The table {show(name)}", table, columns)
        raise NoTableError(
            f"The table {show(name)} is not in the database, or cannot be read: {failures[0]}",
            advice(
                "Check its spelling and letter case, and that the account may read it. Give a "
                "schema with {}.",
                setting("schema=NAME"),
            ),
        )

    def query(self, text: str) -> Relation:
        inner, before, after = parts_of(text, self.kind)
        rows = _verbatim(inner).columns().subquery("source_rows")
        columns = self._columns(Relation("", rows, (), before, after))
        return Relation("The query", rows, columns, before, after)

    def primary_key(self, relation: Relation) -> list[str]:
        table = relation.rows
        assert isinstance(table, sa.TableClause)
        try:
            key = sa.inspect(self._connection).get_pk_constraint(table.name, table.schema)
        except NoSuchTableError:  # a synonym, which the catalogue does not list among tables
            return []
        return key["constrained_columns"]

    def stream(
        self, relation: Relation, select: Select, size: int
    ) -> Iterator[Sequence[Sequence[Any]]]:
        """Rows in groups, through a cursor on the server."""
        self._streaming = self._execute(relation, select, yield_per=size)
        yield from self._streaming.partitions(size)
        self.end_stream()

    def end_stream(self) -> None:
        result, self._streaming = self._streaming, None
        if result is not None:
            result.close()

    def cells(
        self, relation: Relation, names: Sequence[str], *where: Condition, order: Sequence[str] = ()
    ) -> Iterator[list[Cell]]:
        columns = [relation.stored(name) for name in names]
        select = sa.select(*(column.selected for column in columns)).where(*where)
        return self.converted(relation, select.order_by(*(relation[n] for n in order)), columns)

    def converted(
        self, relation: Relation, select: Select, columns: Sequence[Stored]
    ) -> Iterator[list[Cell]]:
        """The rows of a statement whose values have the types of `columns`."""
        for rows in self.stream(relation, select, _BATCH_ROWS):
            for row in rows:
                yield [column.cell(value) for column, value in zip(columns, row, strict=True)]

    def has_row(self, relation: Relation, *where: Condition) -> bool:
        select: Select = sa.select(sa.literal_column("1").label("present")).where(*where).limit(1)
        return bool(self._execute(relation, select).all())

    def _columns(self, relation: Relation) -> list[Stored]:
        with self._execute(relation, sa.select(sa.text("*")).where(sa.text("0 = 1"))) as result:
            described = zip(result.keys(), result.cursor.description, strict=True)
            return [describe(self.kind, name, description) for name, description in described]

    def _execute(self, relation: Relation, select: Select, **options: int) -> sa.CursorResult[Any]:
        # MariaDB would silently drop the rest of the open result, and SQL Server would refuse.
        if self._streaming is not None:
            raise RuntimeError("A statement was sent while another's rows were being read.")
        statement = select.select_from(relation.rows)
        if relation.before or relation.after:
            statement = _Framed(_verbatim(relation.before), statement, _verbatim(relation.after))
        return self._connection.execute(statement, execution_options=options)

    def _spellings(self, name: str) -> list[str]:
        """Oracle holds a name in upper case, unless it was quoted when it was made."""
        if self.kind != "oracle" or name == name.upper():
            return [name]
        exact = sa.quoted_name(name, quote=True)
        return [name.upper(), exact] if name == name.lower() else [exact, name.upper()]


class _Framed(sa.Executable, sa.ClauseElement):
    inherit_cache = False

    def __init__(self, *parts: sa.ClauseElement) -> None:
        self.parts = parts


@compiles(_Framed)
def _compile_framed(framed: _Framed, compiler: SQLCompiler, **options: Any) -> str:
    return " ".join(compiler.process(part, **options) for part in framed.parts).strip()


def _verbatim(text: str) -> sa.TextClause:
    """Colons would be taken for parameters."""
    return sa.text(text.replace(":", "\\:"))


def _load_dates_as_text(connection: Any) -> None:
    """Python has no date for 'infinity', which would stop the read even in an unused column."""
    from psycopg.types.string import TextLoader

    for kind in ("date", "timestamp", "timestamptz"):
        connection.adapters.register_loader(kind, TextLoader)
