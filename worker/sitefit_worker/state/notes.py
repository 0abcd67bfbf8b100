"""What gathers around a study: messages, a draft, odd figures, counts and the site's own results.

These are kept apart from the study's own record, so that writing one never undoes a decision.
"""

import sqlite3
import time
from collections.abc import Iterable
from typing import Any

from msgspec import field
from msgspec.structs import replace

from sitefit_policies.rules.noisy_counts import LARGEST_QUOTA
from sitefit_protocol.conversations import MOST_FROM_EACH, Message, NewMessage, Sender
from sitefit_protocol.encoding import Record, Versioned
from sitefit_protocol.errors import SetupError
from sitefit_protocol.own_results import OwnResult
from sitefit_runtime.calls import Draft
from sitefit_worker.vault import Vault

_VERSION = 3  # which added `own_results`
_MOST_OWN_RESULTS = 100  # the oldest is then dropped


class CountsAnswered(Record, frozen=True, kw_only=True):
    """What a catalogue has used of its quota. A month is a calendar month, in UTC."""

    month: str = ""  # such as "2027-01"
    used: int = 0  # in that month
    digests: tuple[str, ...] = ()  # of the latest counts, oldest first. To repeat one is free

    def used_in_month_of(self, now: float) -> int:
        """Returns the counts used in that month. Setting the clock back frees none."""
        return self.used if self.month >= _month_of(now) else 0

    def with_answers(self, digests: Iterable[str], now: float) -> "CountsAnswered":
        """Returns the record after these counts are answered. Only new ones use the quota."""
        known = dict.fromkeys([*self.digests, *digests])
        return CountsAnswered(
            month=max(self.month, _month_of(now)),
            used=self.used_in_month_of(now) + len(known) - len(self.digests),
            digests=tuple(known)[-LARGEST_QUOTA:],
        )

    def used_up(self, quota: int, now: float) -> "CountsAnswered":
        """Returns the record with the whole of this month's quota taken as used."""
        current = self.with_answers((), now)
        return replace(current, used=max(current.used, quota))


def _month_of(moment: float) -> str:
    return time.strftime("%Y-%m", time.gmtime(moment))


class StudyNotes(Versioned, frozen=True, kw_only=True):
    """All the notes on one study."""

    version: int = _VERSION
    messages: tuple[Message, ...] = ()
    draft: Draft | None = None  # it may quote the source's values
    compared: str = ""  # the snapshot that `unusual` is about
    unusual: tuple[str, ...] = ()  # variables whose mean or rate is far from the other sites'
    counts: CountsAnswered = CountsAnswered()
    own_results: dict[str, OwnResult] = field(default_factory=dict)  # by analysis, oldest first

    def unusual_in(self, snapshot: str) -> tuple[str, ...]:
        """Returns the variables that were far from the other sites' in this snapshot."""
        return self.unusual if self.compared == snapshot else ()


class Notes:
    """The notes on each study, by its id."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault

    def get(self, study: str) -> StudyNotes:
        """Returns a study's notes, which are empty if it has none."""
        row = self._database.execute("SELECT sealed FROM notes WHERE id = ?", (study,)).fetchone()
        if row is None:
            return StudyNotes()
        return self._vault.unseal_record(f"notes/{study}", row[0], StudyNotes)

    def change(self, study: str, **changes: Any) -> None:
        """Stores new values for the named fields of a study's notes."""
        changed = replace(self.get(study), version=_VERSION, **changes)
        sealed = self._vault.seal_record(f"notes/{study}", changed)
        with self._database:
            self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (study, sealed))

    def add_message(self, study: str, sender: Sender, new: NewMessage) -> None:
        """Adds a message, unless it is a repeat.

        Raises SetupError if its sender has sent too many.
        """
        messages = self.get(study).messages
        sent = [each.id for each in messages if each.sender == sender]
        if new.id in sent:
            return
        if len(sent) >= MOST_FROM_EACH:
            raise SetupError(
                f"A study takes {MOST_FROM_EACH} messages from each side.",
                "Use the contact that is given.",
                code="messages-full",
            )
        message = Message(id=new.id, sender=sender, text=new.text, at=time.time())
        self.change(study, messages=(*messages, message))

    def keep_own_result(self, study: str, analysis: str, result: OwnResult) -> None:
        """Stores an analysis's result about this site, in place of its earlier one."""
        others = [each for each in self.get(study).own_results.items() if each[0] != analysis]
        kept = [*others, (analysis, replace(result, at=time.time()))]
        self.change(study, own_results=dict(kept[-_MOST_OWN_RESULTS:]))

    def forget_own_results(self, study: str) -> None:
        """Deletes a study's results about this site.

        At a small site they are nearly one patient's values, so they are deleted with the rows.
        """
        if self.get(study).own_results:
            self.change(study, own_results={})

    def add_unusual(self, study: str, snapshot: str, variables: tuple[str, ...]) -> None:
        """Notes that these variables of a snapshot are far from the other sites'.

        It writes even if there are none. Otherwise the time that it took would tell the master.
        """
        known = self.get(study).unusual_in(snapshot)
        self.change(study, compared=snapshot, unusual=tuple(sorted({*known, *variables})))
