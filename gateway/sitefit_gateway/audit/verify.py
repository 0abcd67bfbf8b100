"""Finds and names any row that was edited, removed or moved."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import msgspec
import sqlalchemy as sa

from sitefit_gateway.audit import archives
from sitefit_gateway.audit.archives import Archive
from sitefit_gateway.audit.log import Checkpoint, read_head, read_rows
from sitefit_gateway.audit.rows import Row
from sitefit_gateway.storage.database import Database
from sitefit_gateway.storage.schema import audit, checkpoints
from sitefit_protocol.errors import SetupError
from sitefit_protocol.messages import Receipt
from sitefit_runtime.home import RetiredKeys

RESTORE = "site.restore"

_MOST_PROBLEMS = 50
_RECEIPT = "a master's receipt"

Witnesses = dict[int, list[tuple[str, str]]]  # by row: who vouches for it, and for which hash


@dataclass(frozen=True)
class Verification:
    rows: int
    checkpoints: int
    problems: list[str]
    unread_archives: tuple[Archive, ...] = ()  # only their last hashes were checked


def verify(
    database: Database,
    audit_key: str,
    anchors: Mapping[int, str],
    receipts: Iterable[Receipt] = (),
    archive_files: Sequence[Path] = (),
) -> Verification:
    """Anchors and receipts come from outside the database, so they show up a truncated log."""
    retired = database.home.public_keys.retired
    witnesses: Witnesses = {}

    def add_witness(who: str, seq: int, row_hash: str) -> None:
        witnesses.setdefault(seq, []).append((who, row_hash))

    for seq, row_hash in anchors.items():
        add_witness("the worker's anchor", seq, row_hash)
    for old in retired:
        add_witness("the list of retired keys", old.seq, old.row_hash)
    for receipt in receipts:
        add_witness(_RECEIPT, receipt.seq, receipt.row_hash)

    with database.reading() as connection:
        head = read_head(connection)
        signed = [Checkpoint(*row) for row in connection.execute(sa.select(checkpoints))]
        unsigned = []
        for checkpoint in [*signed, head]:
            if checkpoint.is_signed_by(_key_at(checkpoint.seq, retired, audit_key)):
                add_witness("a signed checkpoint", checkpoint.seq, checkpoint.row_hash)
            else:
                unsigned.append(
                    f"The checkpoint at row {checkpoint.seq} is not signed by the site."
                )

        listed = archives.listed(database.home)
        for archive in listed:
            add_witness("the list of archives", archive.last, archive.row_hash)
        files = {_archive_in(path, listed): path for path in archive_files}
        start = archives.predecessor(listed)
        live = sa.select(audit).where(audit.c.seq > start[0]).order_by(audit.c.seq)
        found = chain(
            _problems(read_rows(connection, live), start, _among(witnesses, start[0]), head.seq),
            *(_archive_problems(path, each, listed, witnesses) for each, path in files.items()),
            _leftovers(connection, start[0]),
            unsigned,
        )
        problems = list(islice(found, _MOST_PROBLEMS))
    unread = tuple(archive for archive in listed if archive not in files)
    return Verification(head.seq, len(signed) + 1, problems, unread)


def _key_at(seq: int, retired: Sequence[RetiredKeys], current: str) -> str:
    return next((old.audit_key for old in retired if seq <= old.seq), current)


def _among(witnesses: Witnesses, after: int, last: float = float("inf")) -> Witnesses:
    return {seq: each for seq, each in witnesses.items() if after < seq <= last}


def _archive_in(path: Path, listed: Sequence[Archive]) -> Archive:
    first = next(archives.read_rows_from(path), None)
    for archive in listed:
        if first and archive.first <= first.seq <= archive.last:
            return archive
    raise SetupError(
        f"{path} is not one of this site's archives.", "Check that it is the right one."
    )


def _archive_problems(
    path: Path, archive: Archive, listed: Sequence[Archive], witnesses: Witnesses
) -> Iterator[str]:
    start = archives.predecessor(listed[: listed.index(archive)])
    its_witnesses = _among(witnesses, start[0], archive.last)
    for problem in _problems(archives.read_rows_from(path), start, its_witnesses, archive.last):
        yield f"In {path.name}: {problem}"


def _leftovers(connection: sa.Connection, archived: int) -> Iterator[str]:
    first = connection.execute(sa.select(sa.func.min(audit.c.seq))).scalar()
    if first is not None and first <= archived:
        yield (
            f"Row {first} lies before the start of the log: it was added, "
            "or `audit archive` was cut short and needs to be run again."
        )


def _problems(
    rows: Iterable[Row], start: tuple[int, str], witnesses: Witnesses, signed_through: int
) -> Iterator[str]:
    seq, row_hash = start
    vouched, was_intact, restored_at = seq, True, 0
    for row in rows:
        is_intact = _is_intact(row)
        if row.seq <= seq:
            yield f"Row {row.seq} is out of order."
        elif row.seq != seq + 1:
            yield f"{_span(seq + 1, row.seq - 1)} removed."
        elif is_intact and was_intact and row.previous_hash != row_hash:
            yield f"Row {seq} or {row.seq} was rewritten: the one does not lead to the other."
        if not is_intact:
            yield f"Row {row.seq} {_what_happened(row)}."
        elif row.seq > signed_through:
            yield f"Row {row.seq} was added after the last signed row."
        elif row.action == RESTORE:
            restored_at = row.seq
        if row.seq in witnesses:
            objectors = [who for who, seen in witnesses[row.seq] if seen != row.row_hash]
            if objectors and is_intact:
                span = _span(vouched + 1, row.seq)
                yield f"{span} rewritten, {_says(objectors[0], restored_at)}"
            vouched = row.seq
        seq, row_hash, was_intact = row.seq, row.row_hash, is_intact
    if (last := max(witnesses, default=0)) > seq:
        who = witnesses[last][0][0]
        yield f"{_span(seq + 1, last)} removed from the end, {_says(who, restored_at)}"


def _says(witness: str, restored_at: int) -> str:
    if witness == _RECEIPT and restored_at:
        return (
            f"says {witness}. It may be for a row that was lost when the site was "
            f"restored from a backup, at row {restored_at}."
        )
    return f"says {witness}."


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
