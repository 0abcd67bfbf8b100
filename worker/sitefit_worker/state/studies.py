"""The worker's own record of proposals and approvals."""

import sqlite3
import time

import msgspec

from sitefit_protocol.encoding import Record, Versioned
from sitefit_protocol.errors import SetupError
from sitefit_protocol.facts import Cost, Description
from sitefit_protocol.messages import StudyState
from sitefit_protocol.study import StudySpec
from sitefit_runtime.calls import Terms
from sitefit_worker.vault import Vault

_VERSION = 2
_SHORTEST_PREFIX = 6


class Approval(Record, frozen=True, kw_only=True):
    """As it is stored. A field's `name`, here and below, is what stored records call it."""

    terms: Terms
    expires: float
    snapshot: str
    extract: str = msgspec.field(name="account")  # its id in the ledger
    rows: int
    frozen_at: float
    checked_at: float  # when a refresh was last tried
    refresh_problem: str = ""
    cost: Cost | None = None  # None in an approval of format 1, until it has been measured
    unknowns: int = 0
    elsewhere: int = 0  # what other studies add, as the steward was told


class HeldStudy(Versioned, frozen=True, kw_only=True):
    version: int = _VERSION
    study: StudySpec
    master: str
    description: Description
    proposed_at: float
    decision: StudyState = "pending"
    reason: str = ""
    decided_at: float | None = None
    decided_by: str = ""
    approval: Approval | None = msgspec.field(default=None, name="grant")
    is_outdated: bool = False  # it was approved for what an earlier release would release
    upgraded_at: float = 0.0  # from format 1, which kept every study for good

    @property
    def unchanged_since(self) -> float:
        return max(self.proposed_at, self.decided_at or 0, self.upgraded_at)

    @property
    def state(self) -> StudyState:
        return (
            "expired" if self.approval and self.approval.expires <= time.time() else self.decision
        )

    def decided(
        self, state: StudyState, by: str, reason: str, approval: Approval | None
    ) -> "HeldStudy":
        return msgspec.structs.replace(
            self,
            decision=state,
            reason=reason,
            decided_at=time.time(),
            decided_by=by,
            approval=approval,
        )


class Studies:
    """Read from memory, written through to disk."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._held = {
            study: vault.unseal_record(f"study/{study}", sealed, HeldStudy)
            for study, sealed in database.execute("SELECT id, sealed FROM studies")
        }

    def all(self) -> list[HeldStudy]:
        return sorted(self._held.values(), key=lambda held: -held.proposed_at)

    def approvals(self) -> list[Approval]:
        return [held.approval for held in self._held.values() if held.approval]

    def get(self, study: str) -> HeldStudy | None:
        return self._held.get(study)

    def find(self, prefix: str) -> HeldStudy:
        if prefix in self._held:
            return self._held[prefix]
        found = [held for study, held in self._held.items() if study.startswith(prefix.lower())]
        if len(found) != 1 or len(prefix) < _SHORTEST_PREFIX:
            raise SetupError(
                f"{prefix!r} does not name one study here.",
                "Copy an id from `sitefit-site study list`.",
                code="no-study",
            )
        return found[0]

    def save(self, held: HeldStudy) -> None:
        study, held = held.study.id, msgspec.structs.replace(held, version=_VERSION)
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO studies VALUES (?, ?)",
                (study, self._vault.seal_record(f"study/{study}", held)),
            )
        self._held[study] = held

    def remove(self, study: str) -> None:
        with self._database:
            self._database.execute("DELETE FROM studies WHERE id = ?", (study,))
        del self._held[study]
