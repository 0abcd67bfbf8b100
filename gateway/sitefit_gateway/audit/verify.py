"""Finds and names any row that was edited, removed or moved."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import msgspec
import sqlalchemy as sa

from sitefit_gateway.audit.log import Checkpoint, read_head, read_rows
from sitefit_gateway.audit.rows import Row
from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.schema import audit, checkpoints
from sitefit_protocol.messages import Receipt

_MOST_PROBLEMS = 50

Witnesses = dict[int, list[tuple[str, str]]]  # by row: who vouches for it, and for which hash


@dataclass(frozen=True)
class Verification:
    rows: int
    checkpoints: int
    problems: list[str]


def verify(
    database: Database, audit_key: str, anchors: Mapping[int, str], receipts: Iterable[Receipt] = ()
) -> Verification:
    """Anchors and receipts come from outside the database, so they show up a truncated log."""
    problems: list[str] = []
    witnesses: Witnesses = {}
    for seq, row_hash in anchors.items():
        witnesses.setdefault(seq, []).append(("the worker's anchor", row_hash))
    for receipt in receipts:
        witnesses.setdefault(receipt.seq, []).append(("a master's receipt", receipt.row_hash))

    with database.reading() as connection:
        head = read_head(connection)
        signed = [Checkpoint(*row) for row in connection.execute(sa.select(checkpoints))]
        for checkpoint in [*signed, head]:
            if checkpoint.is_signed_by(audit_key):
                witness = ("a signed checkpoint", checkpoint.row_hash)
                witnesses.setdefault(checkpoint.seq, []).append(witness)
            else:
                problems.append(
                    f"The checkpoint at row {checkpoint.seq} is not signed by the site."
                )
        rows = read_rows(connection, sa.select(audit).order_by(audit.c.seq))
        problems[:0] = islice(_problems(rows, witnesses, head.seq), _MOST_PROBLEMS)
    return Verification(head.seq, len(signed) + 1, problems[:_MOST_PROBLEMS])


def _problems(rows: Iterable[Row], witnesses: Witnesses, signed_through: int) -> Iterator[str]:
    seq, row_hash, vouched = 0, "", 0
    was_intact = True
    for row in rows:
        is_intact = _is_intact(row)
        if row.seq != seq + 1:
            yield f"{_span(seq + 1, row.seq - 1)} removed."
        elif is_intact and was_intact and row.previous_hash != row_hash:
            yield f"Row {seq} was rewritten: row {row.seq} does not follow from it."
        if not is_intact:
            yield f"Row {row.seq} {_what_happened(row)}."
        elif row.seq > signed_through:
            yield f"Row {row.seq} was added after the last signed row."
        if row.seq in witnesses:
            objectors = [who for who, seen in witnesses[row.seq] if seen != row.row_hash]
            if objectors and is_intact:
                yield f"{_span(vouched + 1, row.seq)} rewritten, says {objectors[0]}."
            vouched = row.seq
        seq, row_hash, was_intact = row.seq, row.row_hash, is_intact
    if (last := max(witnesses, default=0)) > seq:
        yield f"{_span(seq + 1, last)} removed from the end, says {witnesses[last][0][0]}."


def _is_intact(row: Row) -> bool:
    try:
        return row.computed_hash() == row.row_hash
    except (TypeError, ValueError):  # SQLite lets any column hold anything
        return False


def _what_happened(row: Row) -> str:
    for home in range(max(1, row.seq - 100), row.seq + 101):
        if _is_intact(msgspec.structs.replace(row, seq=home)):
            return f"was moved here from row {home}"
    return "was edited or moved"


def _span(first: int, last: int) -> str:
    return f"Row {last} was" if first >= last else f"Rows {first} to {last} were"
