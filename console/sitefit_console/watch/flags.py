"""Flags: things that a steward should look at. None holds a value derived from patients."""

import json
import sqlite3
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from sitefit_console.steward import Steward
from sitefit_console.store import Store, write_mark
from sitefit_protocol.errors import SetupError
from sitefit_web.log_words import readable

MARK = "flags"  # the last audit row that has been looked at
_MOST_EVIDENCE = 10
_MOST_OPEN_PER_KIND = 20  # further subjects share one flag, so a flood cannot bury the rest
_LONGEST_NOTE = 1_000


class Kind(NamedTuple):
    title: str
    is_urgent: bool
    advice: str


KINDS = {
    "chain": Kind(
        "The audit chain does not verify",
        True,
        "Tell IT now. Keep a copy of the audit database, and compare it with investigators' "
        "receipts.",
    ),
    "log-rewound": Kind(
        "Audit rows have changed or gone",
        True,
        "This is expected just after a restore from backup. Otherwise tell IT now.",
    ),
    "replay": Kind(
        "A request was sent twice",
        True,
        "It was denied. Someone may be copying this investigator's requests: tell IT and the "
        "investigator.",
    ),
    "hub": Kind(
        "A hub may be tampering",
        True,
        "It gained nothing by this. Tell IT and the other members, and confirm no new roster "
        "until you know why.",
    ),
    "roster": Kind(
        "A roster awaits confirming",
        False,
        "Read it under Consortia, and compare its fingerprint with another member's.",
    ),
    "share-check": Kind(
        "Other sites' replies failed their checks",
        True,
        "Nothing left in those rounds. An honest investigator never causes this: suspend the "
        "study and ask why.",
    ),
    "foreign-study": Kind(
        "An investigator tried studies that are not theirs",
        True,
        "They were denied and learnt nothing. Ask why, and revoke them if there is no good answer.",
    ),
    "suspended": Kind(
        "A study was suspended automatically",
        True,
        "It stays stopped until a steward acts. Read its page and its runs first.",
    ),
    "unusual-data": Kind(
        "This site's data look unlike the other sites'",
        False,
        "A wrong unit or code makes the study's results wrong. Check how its variables are "
        "mapped, on the study's page. If your patients really do differ, note that here.",
    ),
    "every-digit": Kind(
        "Approved plans release every digit",
        False,
        "They keep running. Such results can give a patient's values in ways that no rule sees, "
        "and plans can now have rounded results instead. Ask each investigator to amend the plan "
        "to version 3, or withdraw it. If you accept the risk, note that here. This flag is "
        "raised only once.",
    ),
    "rejected-tries": Kind(
        "Repeated tries at a rejected study",
        False,
        "Nothing was released. Write to the investigator from the study's page, as they may have "
        "missed your reason. If it goes on, you can revoke them.",
    ),
    "rule-refusals": Kind(
        "Repeated refusals by the disclosure rules",
        False,
        "A few are normal early in a hard fit. Many can mean that someone is steering it.",
    ),
    "denials": Kind(
        "A burst of denied requests",
        False,
        "None got through. If you do not know the address, ask IT to block it.",
    ),
    "sign-ins": Kind(
        "Repeated failed sign-ins",
        False,
        "If it was not a colleague's forgotten password, tell IT.",
    ),
    "new-address": Kind(
        "An investigator called from a new address",
        False,
        "Confirm it with the investigator. You can limit an investigator to their own networks.",
    ),
    "volume": Kind(
        "An investigator is far busier than usual",
        False,
        "Check that the runs fit the study's purpose.",
    ),
    "budget": Kind(
        "A budget is nearly spent",
        False,
        "The study stops when it is spent. Top it up only if the further runs are justified. "
        "“Allow one more run”, on the study's page, has the amount filled in.",
    ),
    "expiring": Kind(
        "An approval is about to expire",
        False,
        "If the study should go on, choose Renew on its page. That moves the date, and keeps the "
        "snapshot, terms and budget. Otherwise let it expire.",
    ),
    "refresh": Kind(
        "A refresh was not taken",
        False,
        "The study's page tells a steward why. The old snapshot stays in service, unless it was "
        "purged. If the refresh was to remove a patient who has withdrawn consent, choose Purge "
        "under Sources.",
    ),
}


@dataclass(frozen=True)
class Signal:
    """It joins the open flag of the same kind and subject, or opens one."""

    kind: str
    subject: str
    summary: str
    at: float
    evidence: tuple[int, ...] = ()  # audit rows
    count: int = 1
    study: str = ""
    occasion: str = ""  # if given, only the first signal for this occasion counts
    least: int = 1  # so many signals, over any length of time, before the first flag


@dataclass(frozen=True)
class Flag:
    id: int
    kind: str
    subject: str
    summary: str
    study: str
    count: int
    evidence: list[int]
    first_at: float
    last_at: float
    acknowledged_at: float | None
    acknowledged_by: str
    note: str

    @property
    def about(self) -> Kind:
        return KINDS.get(self.kind, Kind(readable(self.kind), False, ""))


class Flags:
    def __init__(self, state: Store) -> None:
        self._state = state

    def record(self, signals: Iterable[Signal], through: int | None = None) -> None:
        """`through` moves the mark in the same transaction, so that no row is counted twice."""
        with self._state.writing() as database:
            for signal in signals:
                if _is_news(database, signal) and (enough := _once_enough(database, signal)):
                    _raise(database, enough)
            if through is not None:
                write_mark(database, MARK, through)

    def open(self) -> list[Flag]:
        flags = self._where("acknowledged_at IS NULL")
        return sorted(flags, key=lambda flag: (not flag.about.is_urgent, -flag.last_at))

    def acknowledged(self, count: int) -> list[Flag]:
        return self._where("acknowledged_at > 0 ORDER BY acknowledged_at DESC LIMIT ?", count)

    def during(self, since: float, until: float, count: int) -> list[Flag]:
        overlaps = "last_at >= ? AND first_at < ? ORDER BY first_at LIMIT ?"
        return self._where(overlaps, since, until, count)

    def get(self, number: int) -> Flag:
        for flag in self._where("id = ?", number):
            return flag
        raise SetupError("There is no such flag.", "Choose one from the list.", code="not-found")

    def acknowledge(self, by: Steward, number: int, note: str) -> None:
        flag = self.get(number)
        if flag.acknowledged_at:
            raise SetupError(f"{flag.acknowledged_by} has already acknowledged that flag.")
        if len(note) > _LONGEST_NOTE:
            raise SetupError(f"A note has up to {_LONGEST_NOTE:,} characters.", "Shorten it.")
        detail = {"flag": flag.id, "kind": flag.kind, "rows": flag.evidence, "note": note}
        with by.act("flag.acknowledge", flag.study, narrows=False, **detail):
            self._state.change(
                "UPDATE flags SET acknowledged_at = ?, acknowledged_by = ?, note = ? WHERE id = ?",
                time.time(),
                by.actor,
                note,
                number,
            )

    def _where(self, condition: str, *values: object) -> list[Flag]:
        rows = self._state.select(f"SELECT * FROM flags WHERE {condition}", *values)  # noqa: S608 (no outside text)
        return [Flag(**dict(row) | {"evidence": json.loads(row["evidence"])}) for row in rows]


def _is_news(database: sqlite3.Connection, signal: Signal) -> bool:
    if not signal.occasion:
        return True
    about = (signal.kind, signal.subject)
    earlier = database.execute(
        "SELECT 1 FROM seen WHERE kind = ? AND subject = ?", about
    ).fetchone()
    added = database.execute(
        "INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", (*about, signal.occasion)
    )
    is_first_address = signal.kind == "new-address" and not earlier
    return bool(added.rowcount) and not is_first_address


def _once_enough(database: sqlite3.Connection, signal: Signal) -> Signal | None:
    """Keeps the first signals' rows until there are enough, and then gives them as one."""
    if signal.least == 1:
        return signal
    about = (f"{signal.kind} so far", signal.subject)
    kept = database.execute("SELECT occasion FROM seen WHERE kind = ? AND subject = ?", about)
    rows = [int(seq) for (seq,) in kept]
    if len(rows) >= signal.least:
        return signal
    database.execute("INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", (*about, signal.evidence[0]))
    rows = sorted({*rows, signal.evidence[0]})
    is_enough = len(rows) >= signal.least
    return replace(signal, evidence=tuple(rows), count=len(rows)) if is_enough else None


def _raise(database: sqlite3.Connection, signal: Signal) -> None:
    rows = database.execute(
        "SELECT * FROM flags WHERE kind = ? AND acknowledged_at IS NULL", (signal.kind,)
    )
    already = {row["subject"]: row for row in rows}
    if signal.subject not in already and len(already) >= _MOST_OPEN_PER_KIND:
        signal = replace(signal, subject="", summary="More cases than can be listed.", study="")
    if flag := already.get(signal.subject):
        evidence = [*json.loads(flag["evidence"]), *signal.evidence][-_MOST_EVIDENCE:]
        database.execute(
            "UPDATE flags SET summary = ?, count = count + ?, evidence = ?, last_at = ? "
            "WHERE id = ?",
            (signal.summary, signal.count, json.dumps(evidence), signal.at, flag["id"]),
        )
    else:
        what = (signal.kind, signal.subject, signal.summary, signal.study, signal.count)
        database.execute(
            "INSERT INTO flags (kind, subject, summary, study, count, evidence, first_at, last_at) "
            "VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (*what, json.dumps(signal.evidence[-_MOST_EVIDENCE:]), signal.at, signal.at),
        )
