"""Finds audit rows. The index says which; what is shown always comes from the log itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec
import sqlalchemy as sa

from sitefit_console.pairing import Event
from sitefit_console.runs import refusals_in
from sitefit_console.watch.index import Index, key
from sitefit_gateway.audit.log import AuditLog, read_rows
from sitefit_gateway.audit.rows import Row
from sitefit_gateway.storage.schema import audit

COLUMNS = ("decision", "action", "reason", "actor", "study", "address", "run")
LAST_SEQ = 2**63 - 1
_EXPORT_BATCH = 2000
_LATEST_MICROS = 10**17
_LARGEST_AMOUNT = 10**12


@dataclass(frozen=True)
class Filter:
    equal: dict[str, str]  # by a name in COLUMNS
    since: float | None = None
    until: float | None = None
    requests: bool | None = None  # only requests, or only acts
    without_actions: tuple[str, ...] = ()
    without_decisions: tuple[str, ...] = ()

    @property
    def micros(self) -> tuple[int, int]:
        until = LAST_SEQ if self.until is None else int(self.until * 1e6)
        return int((self.since or 0) * 1e6), until


def search(
    log: AuditLog,
    index: Index,
    wanted: Filter,
    count: int,
    *,
    before: int = LAST_SEQ,
    after: int | None = None,
    each_run_once: bool = False,
) -> list[Row]:
    """The first `count` matches after `after`, or else the last before `before`. Oldest first.

    An act is found once, by its last row. With `each_run_once` so is a run, by its last row that
    matches. Whatever a run has just released is then among the newest, however long ago it began.
    """
    matches, values = _conditions(wanted)
    where = f"{matches} AND ended_in IS NULL AND seq {'<' if after is None else '>'} ?"
    parameters = [*values, before if after is None else after]
    if each_run_once:
        following = "SELECT 1 FROM rows AS following WHERE seq = rows.next_in_run"
        where += f" AND NOT EXISTS ({following} AND {matches})"
        parameters += values
    order = "DESC" if after is None else "ASC"
    found = index.store.select(
        f"SELECT seq FROM rows WHERE {where} ORDER BY seq {order} LIMIT ?",  # noqa: S608 (no outside text)
        *parameters,
        count,
    )
    return fetch(log, [seq for (seq,) in found])


def _conditions(wanted: Filter) -> tuple[str, list[int]]:
    """The filter as SQL on the index's rows, and the values for its question marks."""
    conditions, values = ["at >= ?", "at < ?"], [*wanted.micros]
    for name in COLUMNS:
        if name == "reason" and name in wanted.equal:
            conditions.append(
                "(reason = ? OR seq IN (SELECT seq FROM further_reasons WHERE reason = ?))"
            )
            values += [key(wanted.equal[name])] * 2
        elif name in wanted.equal:
            conditions.append(f"{name} = ?")
            values.append(key(wanted.equal[name]))
    if wanted.requests is not None:
        conditions.append("is_request = ?")
        values.append(wanted.requests)
    conditions += ["action != ?"] * len(wanted.without_actions)
    conditions += ["decision != ?"] * len(wanted.without_decisions)
    values += map(key, [*wanted.without_actions, *wanted.without_decisions])
    return " AND ".join(conditions), values


def events_of(log: AuditLog, index: Index, rows: Sequence[Row]) -> list[Event]:
    """In the same order, with each act once and whole, whichever of its rows are given."""
    known = {row.seq: row for row in rows}
    pairs = index.pairs(list(known))
    if missing := {seq for pair in pairs for seq in pair} - known.keys():
        known |= {row.seq: row for row in fetch(log, list(missing))}
    acts = {
        seq: Event(known[last], known.get(first))
        for first, last in pairs
        if last in known
        for seq in (first, last)
    }
    found = (acts.get(row.seq) or Event(row) for row in rows)
    return list({event.row.seq: event for event in found}.values())


def fetch(log: AuditLog, seqs: list[int]) -> list[Row]:
    return select(log, len(seqs), audit.c.seq.in_(seqs))


def select(log: AuditLog, count: int, *conditions: sa.ColumnElement[bool]) -> list[Row]:
    with log.database.reading() as connection:
        query = sa.select(audit).where(*conditions).order_by(audit.c.seq).limit(count)
        return [_usable(row) for row in read_rows(connection, query)]


def every_match(log: AuditLog, wanted: Filter) -> Iterator[list[Row]]:
    """In batches and without the index, so that an export is whole even while that lags.

    Each of an act's rows is judged by itself.
    """
    since, until = wanted.micros
    reason = wanted.equal.get("reason")
    conditions = [audit.c[name] == v for name, v in wanted.equal.items() if name != "reason"]
    if reason is not None:  # which may also be one analysis's, within the row of a plan
        within = (
            each.contains(reason, autoescape=True) for each in (audit.c.query, audit.c.detail)
        )
        conditions.append(sa.or_(audit.c.reason == reason, *within))
    # Adding zero keeps the planner on the primary key, which is the order wanted.
    conditions += [audit.c.at + 0 >= since, audit.c.at + 0 < until, audit.c.seq <= log.head().seq]
    conditions += [audit.c.action != action for action in wanted.without_actions]
    conditions += [audit.c.decision != decision for decision in wanted.without_decisions]
    if wanted.requests is not None:
        is_act = audit.c.action.contains(".")
        conditions.append(~is_act if wanted.requests else is_act)
    last = 0
    while rows := select(log, _EXPORT_BATCH, audit.c.seq > last, *conditions):
        last = rows[-1].seq
        yield [row for row in rows if reason is None or _has_reason(row, reason)]


def _has_reason(row: Row, reason: str) -> bool:
    return row.reason == reason or any(each.reason == reason for each in refusals_in(row))


def _usable(row: Row) -> Row:
    """SQLite lets any column hold anything, and one planted row must not stop the watch."""
    with suppress(msgspec.ValidationError):
        msgspec.convert(msgspec.structs.asdict(row), Row)
        amounts = (row.requests, row.numbers, row.micros)
        if 0 <= row.at < _LATEST_MICROS and 0 <= min(amounts) <= max(amounts) < _LARGEST_AMOUNT:
            return row
    return Row(seq=row.seq, at=0, action="audit.damaged", decision="failed", previous_hash="")
