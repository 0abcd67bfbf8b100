"""A table, or a query that IT wrote.

A study's names are only ever compared with the column names that the database reports.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import sqlalchemy as sa
from sqlalchemy.exc import NoSuchTableError

from sitefit_protocol.advice import advice, setting
from sitefit_protocol.encoding import sha256
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from sitefit_sources import limits
from sitefit_sources.database import column_names, connect, stream
from sitefit_sources.settings import SqlSettings
from sitefit_sources.table import Chunk, Column, SourceTable, edition_of, hashes
from sitefit_sources.text import Cell, as_cell, clean, show


@contextmanager
def open_sql(source: Source, settings: SqlSettings) -> Iterator[SourceTable]:
    with connect(source) as connection:
        yield _SqlTable(connection, settings)


class _SqlTable(SourceTable):
    def __init__(self, connection: sa.Connection, settings: SqlSettings) -> None:
        self._connection = connection
        self._settings = settings
        self._from: sa.FromClause
        key = settings.id
        if settings.query:
            # Colons would be taken for parameters, and a closing comment would eat the bracket.
            query = settings.query.strip().rstrip(";").replace(":", "\\:") + "\n"
            name, self._from = "The query", sa.text(query).columns().subquery("source_rows")
        else:
            name = f"The table {show(settings.table)}"
            self._from = sa.table(settings.table, schema=settings.schema or None)
            primary_key = self._primary_key(name)
            key = key or primary_key
        self._stored = column_names(connection, self._from)
        columns = [Column(clean(text), position) for position, text in enumerate(self._stored)]
        super().__init__(name, columns, settings)
        self.date_order = settings.dates
        self._id = self.id_column(key)
        if self._id:
            self.place_word = "id"
        else:
            self.note(
                advice("With no id, every column is fetched. {} avoids that.", setting("id=COLUMN"))
            )

    def count(self) -> None:
        return None

    def chunks(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        return self._by_id(columns, self._id) if self._id else self._by_content(columns)

    def _by_id(self, columns: Sequence[Column], key: Column) -> Iterator[Chunk]:
        fetched = list(dict.fromkeys([key, *columns]))
        names = [sa.quoted_name(self._stored[column.position], True) for column in fetched]
        selected: list[sa.ColumnClause[Any]] = [sa.column(name) for name in names]
        query = sa.select(*selected).select_from(self._from).order_by(*selected)
        for rows in stream(self._connection, query, limits.chunk_rows(len(fetched))):
            cells = {column: _cells(rows, at) for at, column in enumerate(fetched)}
            ids = list(map(clean, cells[key]))
            yield Chunk(ids, [cells[column] for column in columns], ids)

    def _by_content(self, columns: Sequence[Column]) -> Iterator[Chunk]:
        """A database promises no order, so rows are sorted by a hash of all that they hold."""
        query = sa.select(sa.text("*")).select_from(self._from)
        digests, done = [np.empty(0, np.uint64)], 0
        for rows in stream(self._connection, query, limits.chunk_rows(len(self.columns))):
            digests.append(hashes(repr(tuple(row)) for row in rows))
            places = range(done + 1, done + 1 + len(rows))
            yield Chunk(places, [_cells(rows, column.position) for column in columns])
            done += len(rows)
        everything = np.concatenate(digests)
        self.order = np.argsort(everything, kind="stable")
        content = sha256(everything[self.order].astype("<u8").tobytes())
        self.edition = edition_of([content], self._settings)

    def _primary_key(self, name: str) -> str:
        inspector = sa.inspect(self._connection)
        try:
            key = inspector.get_pk_constraint(self._settings.table, self._settings.schema or None)
        except NoSuchTableError:
            raise SetupError(
                f"{name} is not in the database.",
                advice(
                    "Check its spelling and letter case. Give a schema with {}.",
                    setting("schema=NAME"),
                ),
            ) from None
        names = key["constrained_columns"]
        return names[0] if len(names) == 1 else ""


def _cells(rows: Sequence[sa.Row[Any]], position: int) -> list[Cell]:
    return [as_cell(row[position]) for row in rows]
