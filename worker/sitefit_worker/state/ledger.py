"""The ledger: what each extract has released, on whose account, and what has been refused.

An account belongs to an analysis and its patients. All extracts of those patients share it, so
neither a refresh nor a new approval hands budget back.
"""

import secrets
import sqlite3
import zlib
from collections.abc import Collection, Iterable
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_protocol import limits
from sitefit_protocol.encoding import Versioned, pack, stored_version
from sitefit_worker.vault import Vault

KEPT_ANSWERS = 2 * limits.ROUNDS  # of one account; to repeat an older one costs budget again


class _StoredSketch(Versioned, frozen=True, kw_only=True):
    """Format 1 was the sketch itself."""

    version: int = 2
    deflated: bytes


class KnownExtract(NamedTuple):
    """One extract in the ledger, and how many numbers it has released."""

    id: str
    account: str
    study: str  # its id; for a plan, its lineage, a slash and the analysis's key
    source: str
    released: int


class Charge(NamedTuple):
    """One answer that an extract's budget must cover."""

    extract: str
    digest: str  # of the query and its answer
    numbers: int


class Balance(NamedTuple):
    """How many numbers an account may release, by its budget and top-ups, and has released."""

    budget: int
    topped_up: int
    spent: int

    @property
    def most(self) -> int:
        """The budget with its top-ups, or what is spent if an upgrade has left that higher."""
        return max(self.budget + self.topped_up, self.spent)


class Ledger:
    """The accounts, extracts and refusals, in the worker's database. Extracts are named by id."""

    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault

    def seal(self, extract: str, sketch: Sketch) -> bytes:
        """Returns an extract's sketch, compressed and encrypted for `enter`.

        Like `unseal`, this uses no database, so that any thread may call it.
        """
        # Only a new extract's terms are ever compared as variables.
        sketch = replace(sketch, terms=sketch.terms and replace(sketch.terms, as_variables=()))
        stored = _StoredSketch(deflated=zlib.compress(pack(sketch), 1))
        return self._vault.seal_record(f"sketch/{extract}", stored)

    def unseal(self, extract: str, sealed: bytes) -> Sketch:
        """Returns the sketch that `seal` was given."""
        plain = self._vault.unseal(f"sketch/{extract}", sealed)
        if stored_version(plain, _StoredSketch) > 1:
            plain = zlib.decompress(msgspec.msgpack.decode(plain, type=_StoredSketch).deflated)
        return msgspec.msgpack.decode(plain, type=Sketch)

    def sealed_sketch(self, extract: str) -> bytes | None:
        """Returns an extract's sketch as it is stored, or None if it has none."""
        query = "SELECT sealed FROM sketches WHERE id = ?"
        row = self._database.execute(query, (extract,)).fetchone()
        return bytes(row[0]) if row else None

    def extracts(self) -> list[KnownExtract]:
        """Returns every extract, oldest first."""
        query = "SELECT id, account, study, source, released FROM extracts ORDER BY rowid"
        return [KnownExtract(*row) for row in self._database.execute(query)]

    def enter(
        self,
        extract: str,
        study: str,
        source: str,
        sealed: bytes,
        same_patients: Collection[str],
        budget: int,
    ) -> None:
        """Records an extract with its sealed sketch, and sets the budget of its account.

        It shares one account with the extracts `same_patients`, and so inherits what they have
        spent.
        """
        account, execute = secrets.token_hex(16), self._database.execute
        with self._database:
            accounts = self._accounts_of([extract, *same_patients])
            _, topped_up, spent = self._balance(accounts)
            execute("INSERT INTO accounts VALUES (?, ?, ?, ?)", (account, budget, topped_up, spent))
            for old in accounts:
                execute("UPDATE extracts SET account = ? WHERE account = ?", (account, old))
                execute(
                    "UPDATE OR REPLACE answers SET account = ? WHERE account = ?", (account, old)
                )
                execute("DELETE FROM accounts WHERE id = ?", (old,))
            new = (extract, account, study, source)
            execute("INSERT OR IGNORE INTO extracts VALUES (?, ?, ?, ?, 0)", new)
            execute("INSERT OR REPLACE INTO sketches VALUES (?, ?)", (extract, sealed))

    def charge(self, extract: str, digest: str, numbers: int) -> bool:
        """Records one answer of so many numbers. Returns False if the budget cannot cover it."""
        return self.charge_each([Charge(extract, digest, numbers)])[0]

    def charge_each(self, charges: Iterable[Charge]) -> list[bool]:
        """Records several answers in one transaction, and returns whether each was covered.

        An answer that its budget cannot cover is not recorded. A repeat of one of the account's
        latest `KEPT_ANSWERS` answers is free.
        """
        with self._database:
            return [self._charge(*each) for each in charges]

    def top_up(self, extract: str, numbers: int) -> None:
        """Adds `numbers` to what an extract may release.

        If an upgrade has lowered its budget below what it has spent, that gap is filled first.
        """
        with self._database:
            (account,) = self._accounts_of([extract])
            self._database.execute(
                "UPDATE accounts SET topped_up = max(topped_up, spent - budget) + ? WHERE id = ?",
                (numbers, account),
            )

    def assume_released(self, extract: str, *, whole_budget: bool) -> None:
        """Records that an extract has released something, or with `whole_budget` all it could.

        This is for a restore, after which the site cannot know what it released since the backup.
        """
        budget, topped_up, spent = self.balance([extract])
        rest = max(budget + topped_up - spent, 0) * whole_budget
        with self._database:
            (account,) = self._accounts_of([extract])
            self._database.execute(
                "UPDATE accounts SET spent = spent + ? WHERE id = ?", (rest, account)
            )
            self._database.execute(
                "UPDATE extracts SET released = max(released + ?, 1) WHERE id = ?", (rest, extract)
            )

    def balance(self, extracts: Collection[str]) -> Balance:
        """Returns the balance of these extracts' accounts together.

        A shared account counts once.
        """
        return self._balance(self._accounts_of(extracts))

    def released_by(self, extract: str) -> int:
        """Returns how many numbers this extract has released."""
        return self._total("SELECT total(released) FROM extracts WHERE id = ?", extract)

    def released_from(self, source: str) -> int:
        """Returns how many numbers all the extracts of this source have released."""
        return self._total("SELECT total(released) FROM extracts WHERE source = ?", source)

    def forget_unused(self, in_service: Collection[str]) -> None:
        """Deletes each extract that has released nothing and is not `in_service`.

        It never gave a total that could be subtracted from a later one.
        """
        unused = self._database.execute("SELECT id FROM extracts WHERE released = 0").fetchall()
        self._forget([extract for (extract,) in unused if extract not in in_service])

    def forget_into(self, extract: str, heir: str) -> None:
        """Deletes an extract, so that new ones are no longer compared with it.

        What it released is counted as its `heir`'s.
        """
        with self._database:
            self._database.execute(
                "UPDATE extracts SET released = released + ? WHERE id = ?",
                (self.released_by(extract), heir),
            )
            self._forget([extract])

    def forget_answers(self, study: str) -> None:
        """Forgets which queries a study has had answered, so that a repeat is no longer free."""
        with self._database:
            self._database.execute(
                "DELETE FROM answers WHERE account IN"
                " (SELECT account FROM extracts WHERE substr(study, 1, 64) = ?)",
                (study,),
            )

    def note_refusal(self, study: str, digest: str) -> int:
        """Counts a refusal, and returns how many the study has had.

        One with an earlier refusal's `digest` is not counted, since it tells the master nothing
        new.
        """
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO refusals VALUES (?, ?)", (study, digest))
        return self.refusals(study)

    def refusals(self, study: str) -> int:
        """Returns how many refusals a study has had since it was last approved or resumed."""
        return self._total("SELECT count(*) FROM refusals WHERE study = ?", study)

    def take_back_refusal(self, study: str, digest: str) -> None:
        """Stops counting the refusal with this digest, as when the analysis passes after all."""
        with self._database:
            query = "DELETE FROM refusals WHERE study = ? AND digest = ?"
            self._database.execute(query, (study, digest))

    def clear_refusals(self, study: str) -> None:
        """Sets a study's count of refusals back to none."""
        with self._database:
            self._database.execute("DELETE FROM refusals WHERE study = ?", (study,))

    def _charge(self, extract: str, digest: str, numbers: int) -> bool:
        execute, (account,) = self._database.execute, self._accounts_of([extract])
        known = "SELECT 1 FROM answers WHERE account = ? AND digest = ?"
        if execute(known, (account, digest)).fetchone():
            return True
        if not execute(
            "UPDATE accounts SET spent = spent + :numbers"
            " WHERE id = :account AND spent + :numbers <= budget + topped_up",
            {"numbers": numbers, "account": account},
        ).rowcount:
            return False
        execute("UPDATE extracts SET released = released + ? WHERE id = ?", (numbers, extract))
        execute("INSERT INTO answers VALUES (?, ?)", (account, digest))
        execute(
            "DELETE FROM answers WHERE rowid IN (SELECT rowid FROM answers WHERE account = ?"
            " ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
            (account, KEPT_ANSWERS),
        )
        return True

    def _forget(self, extracts: list[str]) -> None:
        if not extracts:
            return
        execute = self._database.execute
        with self._database:
            for extract in extracts:
                execute("DELETE FROM extracts WHERE id = ?", (extract,))
                execute("DELETE FROM sketches WHERE id = ?", (extract,))
            execute("DELETE FROM accounts WHERE id NOT IN (SELECT account FROM extracts)")
            execute("DELETE FROM answers WHERE account NOT IN (SELECT id FROM accounts)")

    def _accounts_of(self, extracts: Collection[str]) -> set[str]:
        query = "SELECT account FROM extracts WHERE id = ?"
        return {row[0] for each in extracts for row in self._database.execute(query, (each,))}

    def _balance(self, accounts: Collection[str]) -> Balance:
        query = "SELECT budget, topped_up, spent FROM accounts WHERE id = ?"
        rows = [self._database.execute(query, (each,)).fetchone() for each in accounts]
        return Balance(*map(sum, zip((0, 0, 0), *rows, strict=True)))

    def _total(self, query: str, key: str) -> int:
        return int(self._database.execute(query, (key,)).fetchone()[0])
