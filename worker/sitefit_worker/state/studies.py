"""The worker's own record of proposals and approvals."""

import sqlite3
import time

import msgspec

from sitefit_protocol.encoding import Record, Versioned, stored_version
from sitefit_protocol.errors import SetupError
from sitefit_protocol.facts import Cost, Description
from sitefit_protocol.messages import StudyState
from sitefit_protocol.sealed.draw import has_adder
from sitefit_protocol.study import SINGLE, StudySpec, study_from_dict
from sitefit_runtime.calls import Terms
from sitefit_worker.vault import Vault

FOLLOW_UP = "+"

_VERSION = 4
_SHORTEST_PREFIX = 6


class Account(Record, frozen=True, kw_only=True):
    """One analysis's part of an approval: its extract in the ledger, and how large it is."""

    extract: str  # its id in the ledger
    rows: int
    cost: Cost | None = None  # None in an approval of format 1, until it has been measured
    unknowns: int = 0
    elsewhere: int = 0  # what other studies add, as the steward was told
    has_small_group: bool = False  # in a pooled plan, one that only the other sites' rows hide
    shares_times: bool = False  # stored records have it, but the description is what counts


class Approval(Record, frozen=True, kw_only=True):
    """What a steward has approved: the terms, the snapshot, and each analysis's account."""

    terms: Terms
    expires: float
    snapshot: str
    accounts: dict[str, Account]  # by the analysis's name; a follow-up's by FOLLOW_UP and its key
    rows: int  # of the analysis that uses most
    unknowns: int  # the numbers that those rows hold in all the study's variables
    frozen_at: float
    checked_at: float  # when a refresh was last tried
    refresh_problem: str = ""
    population: str = ""  # which patient each row is. An older single study gets it when measured
    # A steward has had the snapshot deleted, as when a patient withdraws consent. The other fields
    # still describe it, and nothing runs until a refresh has passed.
    is_purged: bool = False
    # If an amendment kept the rows, the snapshot in which they were first frozen. The master can
    # then tell that results from before and after the amendment rest on the same rows.
    carried_from: str = ""

    @property
    def extracts(self) -> list[str]:
        """The ledger's ids of its extracts. Two analyses that are alike share one."""
        return list(dict.fromkeys(account.extract for account in self.accounts.values()))


class HeldStudy(Versioned, frozen=True, kw_only=True):
    """A study that has been proposed to this site, with the steward's latest decision on it."""

    version: int = _VERSION
    study: StudySpec
    master: str
    description: Description
    proposed_at: float
    decision: StudyState = "pending"
    reason: str = ""
    decided_at: float | None = None
    decided_by: str = ""
    approval: Approval | None = None
    expired_terms: Terms | None = None  # those of its approval, from expiry to the next decision
    is_outdated: bool = False  # it was approved for what an earlier release would release
    upgraded_at: float = 0.0  # from format 1, which kept every study for good
    is_sealed: bool = False  # then it is never served in open rounds
    first_version: str = ""  # the id of the plan that it descends from by amendments
    adder_lot: bytes = b""  # this site's part in the draw of the adder, if the study has a draw
    adder_commitments: str = ""  # the hash of all sites' commitments, from the first run on

    @property
    def lets_master_choose_adder(self) -> bool:
        """Whether the study has an adder, and was proposed without a draw for it."""
        return has_adder(self.study) and not self.adder_lot

    @property
    def lineage(self) -> str:
        """The id of the first version of this plan, which all its amendments share."""
        return self.first_version or self.study.id

    def origins(self) -> dict[str, str]:
        """Returns the source's column for each variable, as far as the approval's mapping tells."""
        rules = self.approval.terms.mapping if self.approval else {}
        names = (need.name for need in self.description.needs)
        return {name: rules[name].column or name if name in rules else name for name in names}

    @property
    def unchanged_since(self) -> float:
        """When it was last proposed, decided on or upgraded, in seconds since 1970."""
        return max(self.proposed_at, self.decided_at or 0, self.upgraded_at)

    @property
    def state(self) -> StudyState:
        """The steward's decision, or "expired" from the moment at which its approval runs out."""
        return (
            "expired" if self.approval and self.approval.expires <= time.time() else self.decision
        )

    @property
    def state_for_master(self) -> StudyState:
        """The state that the master is told.

        A purge looks like any other suspension, so that it does not show that a patient has left.
        """
        is_waiting = self.state == "approved" and self.approval and self.approval.is_purged
        return "suspended" if is_waiting else self.state

    def decided(
        self, state: StudyState, by: str, reason: str, approval: Approval | None
    ) -> "HeldStudy":
        """Returns a copy that records this decision, made now. It is not saved."""
        return msgspec.structs.replace(
            self,
            decision=state,
            reason=reason,
            decided_at=time.time(),
            decided_by=by,
            approval=approval,
            expired_terms=self.approval.terms if self.approval and state == "expired" else None,
        )


class Studies:
    """All the studies at this site. They are read from memory, and each change goes to the disk."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._held = {
            study: _read(vault.unseal(f"study/{study}", sealed))
            for study, sealed in database.execute("SELECT id, sealed FROM studies")
        }

    def all(self) -> list[HeldStudy]:
        """Returns every study, with the newest proposal first."""
        return sorted(self._held.values(), key=lambda held: -held.proposed_at)

    def approvals(self) -> list[Approval]:
        """Returns the approvals of the studies that have one, including suspended studies."""
        return [held.approval for held in self._held.values() if held.approval]

    def snapshots(self) -> set[str]:
        """Returns the names of the snapshots that should be on the disk."""
        return {each.snapshot for each in self.approvals() if not each.is_purged}

    def get(self, study: str) -> HeldStudy | None:
        """Returns the study with this whole id, or None."""
        return self._held.get(study)

    def find(self, prefix: str) -> HeldStudy:
        """Returns the one study whose id starts with `prefix`.

        Raises SetupError if none or several do, or if `prefix` has fewer than six characters.
        """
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
        """Stores a study, in place of any with the same id."""
        study, held = held.study.id, msgspec.structs.replace(held, version=_VERSION)
        # A refresh saves the record that it read when it began. That must not undo a draw since.
        if (stored := self._held.get(study)) and stored.adder_commitments:
            held = msgspec.structs.replace(held, adder_commitments=stored.adder_commitments)
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO studies VALUES (?, ?)",
                (study, self._vault.seal_record(f"study/{study}", held)),
            )
        self._held[study] = held

    def hold_to_commitments(self, study: str, commitments: str) -> bool:
        """Returns whether a run has the same draw of the adder as the study's first run.

        `commitments` is the hash of all sites' commitments to their lots. The first run's is
        stored.
        """
        held = self.find(study)
        if not held.adder_commitments:
            self.save(msgspec.structs.replace(held, adder_commitments=commitments))
        return self.find(study).adder_commitments == commitments

    def remove(self, study: str) -> None:
        """Deletes a study and its notes."""
        with self._database:
            self._database.execute("DELETE FROM studies WHERE id = ?", (study,))
            self._database.execute("DELETE FROM notes WHERE id = ?", (study,))
        del self._held[study]

    def retract(self, held: HeldStudy) -> None:
        """Deletes a proposal that its master has taken back.

        The site remembers whether it was sealed, or had a draw. Otherwise it could be proposed
        again without that protection while a steward was reading it.
        """
        study = held.study.id
        keys = [study] * held.is_sealed + [_key_of_draw(study)] * bool(held.adder_lot)
        with self._database:
            rows = [(key, time.time()) for key in keys]
            self._database.executemany("INSERT OR REPLACE INTO retracted VALUES (?, ?)", rows)
        self.remove(study)

    def was_sealed(self, study: str) -> bool:
        """Returns whether this study was proposed for sealed rounds, and then retracted."""
        return self._is_among_retracted(study)

    def had_draw(self, study: str) -> bool:
        """Returns whether this study was proposed with a draw of its adder, and then retracted."""
        return self._is_among_retracted(_key_of_draw(study))

    def _is_among_retracted(self, key: str) -> bool:
        query = "SELECT 1 FROM retracted WHERE id = ?"
        return self._database.execute(query, (key,)).fetchone() is not None

    def forget_retracted(self, before: float) -> None:
        """Forgets the proposals that were retracted before this time."""
        if self._database.execute("SELECT 1 FROM retracted WHERE at <= ?", (before,)).fetchone():
            with self._database:
                self._database.execute("DELETE FROM retracted WHERE at <= ?", (before,))


def _key_of_draw(study: str) -> str:
    """The row of the table `retracted` which says that the study's adder was to be drawn."""
    return f"{study}/draw"


def _read(plain: bytes) -> HeldStudy:
    if stored_version(plain, HeldStudy) >= 3:  # format 4 only adds fields that have defaults
        return msgspec.msgpack.decode(plain, type=HeldStudy)
    # Before format 3, a study had one analysis, and its approval one account.
    record = msgspec.msgpack.decode(plain)
    record["study"] = study_from_dict(record["study"])
    if old := record.pop("grant", None):
        own = {key: old.pop(key) for key in ("cost", "elsewhere") if key in old}
        old.setdefault("unknowns", 0)
        own |= {"extract": old.pop("account"), "rows": old["rows"], "unknowns": old["unknowns"]}
        record["approval"] = old | {"accounts": {SINGLE: own}}
    return msgspec.convert(record, HeldStudy)
