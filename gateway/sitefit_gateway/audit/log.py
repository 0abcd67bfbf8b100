"""Appends to the chain and reads it back."""

import time
from collections.abc import Collection, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from sitefit_gateway.audit.rows import Entry, Row, checkpoint_text
from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.schema import audit, chain_head, checkpoints
from sitefit_protocol.encoding import b64, unb64
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import SigningKey, is_signed
from sitefit_runtime.files import read_file
from sitefit_runtime.home import SiteHome

KEY_FILE = "audit.key"
CHECKPOINT_ROWS = 100

_HEAD = sa.select(chain_head.c.seq, chain_head.c.row_hash, chain_head.c.signature)
_LOCK_HEAD = _HEAD.with_for_update()
_MOVE_HEAD = chain_head.update()
_APPEND = audit.insert()


class Checkpoint(NamedTuple):
    seq: int
    row_hash: str
    signature: str

    def is_signed_by(self, public: str) -> bool:
        try:
            signature = unb64(self.signature)
        except (ValueError, TypeError):
            return False
        return is_signed(public, "checkpoint", checkpoint_text(self.seq, self.row_hash), signature)


class AuditLog:
    def __init__(self, home: SiteHome, database: Database) -> None:
        self.key = SigningKey.from_bytes(read_file(home.audit / KEY_FILE))
        self.database = database
        self._public_keys = home.public_keys
        self._written: Checkpoint | None = None

    def start_chain(self) -> None:
        """Sign the head of an empty log."""
        with self.database.writing() as connection:
            empty = _MOVE_HEAD.where(chain_head.c.seq == 0)
            connection.execute(empty, self._checkpoint(0, "")._asdict())

    def append(self, entries: Sequence[Entry]) -> list[Row]:
        """The rows are on disk when this returns."""
        with self.database.writing() as connection:
            before = Checkpoint(*connection.execute(_LOCK_HEAD).one())
            # Signing on top of a forged head would make the forgery ours.
            if before != self._written and not self._may_follow(before):
                raise SetupError(
                    "The audit log has been tampered with, so nothing more is written.",
                    "Run `sitefit-site audit verify`, and restore it from a backup.",
                    code="audit-down",
                )
            rows = list(_chained(entries, before))
            head = self._checkpoint(rows[-1].seq, rows[-1].row_hash)
            connection.execute(_APPEND, [msgspec.structs.asdict(row) for row in rows])
            connection.execute(_MOVE_HEAD, head._asdict())
            if head.seq // CHECKPOINT_ROWS > before.seq // CHECKPOINT_ROWS:
                connection.execute(checkpoints.insert(), head._asdict())
        self._written = head
        return rows

    def head(self) -> Checkpoint:
        with self.database.reading() as connection:
            return read_head(connection)

    def tail(self, count: int) -> list[Row]:
        with self.database.reading() as connection:
            query = sa.select(audit).order_by(audit.c.seq.desc()).limit(count)
            return list(read_rows(connection, query))[::-1]

    def rows(self, after: int = 0) -> Generator[Row, None, None]:
        with self.database.reading() as connection:
            query = sa.select(audit).where(audit.c.seq > after).order_by(audit.c.seq)
            yield from read_rows(connection, query)

    def rows_of_runs(self, runs: Collection[str]) -> list[Row]:
        with self.database.reading() as connection:
            query = sa.select(audit).where(audit.c.run.in_(runs)).order_by(audit.c.seq)
            return list(read_rows(connection, query))

    def _may_follow(self, head: Checkpoint) -> bool:
        """A retired key's word counts only for the very row at which it was retired."""
        keys = self._public_keys
        handed_over = any((old.seq, old.row_hash) == head[:2] for old in keys.retired[-1:])
        return self.key.public == keys.audit_key and (
            handed_over or head.is_signed_by(keys.audit_key)
        )

    def _checkpoint(self, seq: int, row_hash: str) -> Checkpoint:
        signature = self.key.sign("checkpoint", checkpoint_text(seq, row_hash))
        return Checkpoint(seq, row_hash, b64(signature))


def read_head(connection: sa.Connection) -> Checkpoint:
    """A head that has been removed or garbled reads as an empty and unsigned one."""
    row = connection.execute(_HEAD).first()
    return Checkpoint(*row) if row and isinstance(row.seq, int) else Checkpoint(0, "", "")


def read_rows(connection: sa.Connection, query: sa.Select[Any]) -> Iterator[Row]:
    result = connection.execute(query.execution_options(yield_per=2000))
    names = [str(name) for name in result.keys()]  # noqa: SIM118 (not a dict)
    return (Row(**dict(zip(names, values, strict=True))) for values in result)


def _chained(entries: Sequence[Entry], head: Checkpoint) -> Iterator[Row]:
    now = time.time_ns() // 1000
    previous = head.row_hash
    for seq, entry in enumerate(entries, start=head.seq + 1):
        row = Row(**msgspec.structs.asdict(entry), seq=seq, at=now, previous_hash=previous)
        previous = row.row_hash = row.computed_hash()
        yield row
