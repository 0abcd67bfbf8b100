"""A server's own database, behind the little that its pages need of one."""

import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from sitefit_protocol.errors import SetupError

WAIT_SECONDS = 10


class Connection(Protocol):
    """Statements mark values with `?`. A row gives its columns by name."""

    def execute(self, statement: str, values: Sequence[Any] = (), /) -> Any: ...


class Store(ABC):
    @abstractmethod
    def reading(self) -> AbstractContextManager[Connection]: ...

    @abstractmethod
    def writing(self) -> AbstractContextManager[Connection]:
        """One transaction, which no other writer overlaps."""

    def select(self, query: str, *values: object) -> list[Any]:
        with self.reading() as database:
            return list(database.execute(query, values).fetchall())

    def change(self, statement: str, *values: object) -> int:
        """Returns how many rows it changed."""
        with self.writing() as database:
            return int(database.execute(statement, values).rowcount)


class SqliteStore(Store):
    """Each use has its own connection, so any thread or process may share the file."""

    def __init__(self, path: Path, owner: str) -> None:
        self.path = path
        self._owner = owner
        try:
            if not path.exists():  # closing a descriptor would drop this process's locks
                os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        except OSError as error:
            raise self._failed(str(error.strerror)) from None

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.as_uri()}?mode=rw"
        try:
            with closing(
                sqlite3.connect(address, WAIT_SECONDS, isolation_level=None, uri=True)
            ) as database:
                database.row_factory = sqlite3.Row
                yield database
        except sqlite3.Error as error:
            raise self._failed(str(error)) from None

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with self.reading() as database:
            database.execute("PRAGMA foreign_keys = ON")
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")

    def _failed(self, cause: str) -> SetupError:
        return SetupError(
            f"The {self._owner} cannot use {self.path}: {cause}.",
            f"Check the disk, and that the file belongs to the {self._owner}'s user.",
            code=f"{self._owner}-store",
        )
