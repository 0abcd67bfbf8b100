"""The consortia that this site has been told of, and which of them a steward has confirmed."""

import sqlite3
import time

from msgspec.structs import replace

from sitefit_protocol.errors import SetupError
from sitefit_protocol.rosters import Roster
from sitefit_protocol.study import StudySpec
from sitefit_runtime.calls import RosterRecord
from sitefit_worker.vault import Vault


class Rosters:
    """The rosters that this site holds. Each is known by its id."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._held = {
            key: vault.unseal_record(f"roster/{key}", sealed, RosterRecord)
            for key, sealed in database.execute("SELECT id, sealed FROM rosters")
        }

    def all(self) -> list[RosterRecord]:
        """Returns every roster, by name."""
        return sorted(self._held.values(), key=lambda each: (each.roster.name, each.added_at))

    def confirmed_for(self, study: StudySpec) -> str:
        """Returns the name of a confirmed roster that has all the study's sites, or ""."""
        confirmed = (each.roster for each in self.all() if each.confirmed_at)
        return next((each.name for each in confirmed if each.includes(study.sites)), "")

    def add(self, roster: Roster, own_id: str) -> RosterRecord:
        """Stores a roster, and returns its record. Raises SetupError if it lacks this site.

        A new one is unconfirmed, and takes the place of a hub's earlier unconfirmed offer of that
        name.
        """
        if own_id not in {member.id for member in roster.members}:
            raise SetupError(
                f"This site's key is not in the roster of {roster.name}.",
                "Send this site's card to whoever keeps the roster, and ask for a new one.",
            )
        for other in self.all():  # a hub offers one at a time
            is_offer = other.roster.version > 1 and not other.confirmed_at
            if is_offer and other.roster.name == roster.name and other.roster != roster:
                self.remove(other.roster.id)
        if roster.id not in self._held:
            self._save(RosterRecord(roster=roster, added_at=time.time()))
        return self._held[roster.id]

    def confirm(self, key: str, by: str) -> RosterRecord:
        """Confirms a roster, and returns its record. Raises SetupError if none has this id.

        It replaces any other roster of that name, so that a member which has left is no longer
        trusted.
        """
        record = replace(self._find(key), confirmed_by=by, confirmed_at=time.time())
        for other in self.all():
            if other.roster.id != key and other.roster.name == record.roster.name:
                self.remove(other.roster.id)
        self._save(record)
        return record

    def unconfirm_all(self) -> None:
        """Takes every confirmation back, as is done after a restore."""
        for record in self.all():
            self._save(replace(record, confirmed_by="", confirmed_at=None))

    def remove(self, key: str) -> None:
        """Deletes a roster. Raises SetupError if none has this id."""
        self._find(key)
        with self._database:
            self._database.execute("DELETE FROM rosters WHERE id = ?", (key,))
        del self._held[key]

    def _find(self, key: str) -> RosterRecord:
        if key not in self._held:
            raise SetupError(
                "No roster here has that fingerprint.",
                "Check it. If the members agreed on this one, your file is not theirs.",
                code="no-roster",
            )
        return self._held[key]

    def _save(self, record: RosterRecord) -> None:
        key = record.roster.id
        with self._database:
            row = (key, self._vault.seal_record(f"roster/{key}", record))
            self._database.execute("INSERT OR REPLACE INTO rosters VALUES (?, ?)", row)
        self._held[key] = record
