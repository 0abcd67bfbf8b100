"""Acts that wait for their audit row: the worker's own, and any done while the log was down.

The worker cannot write the log, so the gateway collects these.
"""

import secrets
import sqlite3
import time
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from sitefit_protocol.encoding import from_json
from sitefit_runtime.calls import Act

_LOAN_SECONDS = 5.0  # so that two gateways do not both record one act


class UnrecordedActs:
    """The acts that have no audit row yet. `bool()` of it says whether there are any."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        stored = database.execute("SELECT id, act FROM unrecorded ORDER BY rowid")
        self._acts = {key: from_json(text.encode(), Act, "waiting act") for key, text in stored}
        self._lent_until: dict[str, float] = {}

    def __bool__(self) -> bool:
        return bool(self._acts)

    def add(self, act: Act) -> None:
        """Keeps an act until it has been recorded. If the disk is full, it is kept in memory."""
        key = secrets.token_hex(8)
        self._acts[key] = act
        with suppress(sqlite3.Error), self._database:
            row = (key, msgspec.json.encode(act).decode())
            self._database.execute("INSERT INTO unrecorded VALUES (?, ?)", row)

    def add_own(self, action: str, study: str, reason: str = "") -> None:
        """Keeps an act that the site did by itself, such as ending an approval that has expired."""
        self.add(Act(action=action, actor="sitefit", study=study, reason=reason, at=time.time()))

    def lend(self) -> dict[str, Act]:
        """Returns the acts for a gateway to record, by key.

        No other gateway gets them for a while.
        """
        now = time.monotonic()
        free = {k: act for k, act in self._acts.items() if self._lent_until.get(k, now) <= now}
        self._lent_until |= dict.fromkeys(free, now + _LOAN_SECONDS)
        return free

    def remove(self, keys: Iterable[str]) -> None:
        """Forgets the acts with these keys, whose audit rows are now on the disk."""
        for key in keys:
            self._acts.pop(key, None)
            self._lent_until.pop(key, None)
            with suppress(sqlite3.Error), self._database:  # at worst it gets a second row
                self._database.execute("DELETE FROM unrecorded WHERE id = ?", (key,))
