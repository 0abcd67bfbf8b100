"""The hub's log of who changed what. Relayed traffic is only counted, in the metrics."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SitefitError
from sitefit_web.rendering import json_text
from sitefit_web.signed_in.store import Store

KEPT_DAYS = 730
RESTORE = "hub.restore"
_DAYS_TO_SHOW_A_RESTORE = 30


@dataclass
class Person:
    """Writes the log's rows in one name: a user's, a member's, or that of whoever runs
    a command.
    """

    store: Store
    actor: str
    address: str = "local"

    @contextmanager
    def act(self, action: str, *, narrows: bool = False, **detail: Any) -> Iterator[None]:
        """Logs the block as done, or as failed if it raises a SitefitError.

        The hub ignores `narrows`, which the account pages pass for the console's sake.
        """
        try:
            yield
        except SitefitError:
            with suppress(SitefitError):
                self.record(action, "failed", **detail)
            raise
        self.record(action, "done", **detail)

    def note(self, action: str, **detail: Any) -> None:
        """Logs an act as done. The account pages, which the console has too, call this before an
        act.
        """
        self.record(action, "done", **detail)

    def note_done(self, action: str, **detail: Any) -> None:
        """Logs an act as done. The account pages call this after an act."""
        self.record(action, "done", **detail)

    def record(self, action: str, decision: str, **detail: Any) -> None:
        """Writes one row, with those of the details that are not empty."""
        given = {name: value for name, value in detail.items() if value}
        text = printable(json_text(given))[:2000] if given else ""
        row = (time.time(), printable(self.actor), self.address, action, decision, text)
        self.store.change("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?)", *row)


def latest_restore(store: Store) -> str:
    """Returns when the backup was made, if the hub was lately restored from one, or ""."""
    query = "SELECT detail FROM events WHERE at > ? AND action = ? ORDER BY at DESC LIMIT 1"
    found = store.select(query, time.time() - _DAYS_TO_SHOW_A_RESTORE * 86_400, RESTORE)
    return str(json.loads(found[0]["detail"] or "{}").get("backup_made", "")) if found else ""


def forget_old(store: Store) -> None:
    """Deletes the log's oldest rows, and the links that have expired."""
    now = time.time()
    store.change("DELETE FROM events WHERE at < ?", now - KEPT_DAYS * 86_400)
    store.change("DELETE FROM invitations WHERE expires < ?", now)
