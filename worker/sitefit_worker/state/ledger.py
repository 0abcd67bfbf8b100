"""The ledger: how many numbers each set of rows has released, and what has been refused.

An account belongs to a study and the rows that it uses. Approving the same rows again, in any
order, finds the same account, so budget is never handed back.
"""

import sqlite3
from collections.abc import Iterator

from sitefit_worker.differencing import Sketch
from sitefit_worker.vault import Vault


class Ledger:
    def __init__(self, database: sqlite3.Connection, vault: Vault) -> None:
        self._database = database
        self._vault = vault

    def open_account(self, study: str, sketch: Sketch, budget: int) -> str:
        account = self._vault.digest(study.encode(), sketch.whole_rows)
        sealed = self._vault.seal_record(f"sketch/{account}", sketch)
        with self._database:
            self._database.execute(
                "INSERT INTO accounts (id, study, source, sketch, budget) VALUES (?, ?, ?, ?, ?)"
                " ON CONFLICT (id) DO UPDATE SET budget = excluded.budget,"
                " sketch = excluded.sketch",
                (account, study, sketch.source, sealed, budget),
            )
        return account

    def charge(self, account: str, digest: str, numbers: int) -> bool:
        """Record a release, or return False if the budget does not cover it. Repeats are free."""
        with self._database:
            if self._database.execute(
                "SELECT 1 FROM answers WHERE account = ? AND digest = ?", (account, digest)
            ).fetchone():
                return True
            covered = self._database.execute(
                "UPDATE accounts SET spent = spent + :numbers"
                " WHERE id = :account AND spent + :numbers <= budget + topped_up",
                {"numbers": numbers, "account": account},
            ).rowcount
            if covered:
                self._database.execute("INSERT INTO answers VALUES (?, ?)", (account, digest))
            return bool(covered)

    def top_up(self, account: str, numbers: int) -> None:
        with self._database:
            self._database.execute(
                "UPDATE accounts SET topped_up = topped_up + ? WHERE id = ?", (numbers, account)
            )

    def budget_and_spent(self, account: str) -> tuple[int, int]:
        budget, spent = self._database.execute(
            "SELECT budget + topped_up, spent FROM accounts WHERE id = ?", (account,)
        ).fetchone()
        return budget, spent

    def released_from(self, source: str) -> int:
        query = "SELECT total(spent) FROM accounts WHERE source = ?"
        return int(self._database.execute(query, (source,)).fetchone()[0])

    def sketches(self, in_service: set[str]) -> Iterator[tuple[str, Sketch]]:
        """Each extract that has released something or still can, with its study."""
        query = "SELECT id, study, sketch, spent FROM accounts"
        for account, study, sealed, spent in self._database.execute(query).fetchall():
            if spent or account in in_service:
                yield study, self._vault.unseal_record(f"sketch/{account}", sealed, Sketch)

    def note_refusal(self, study: str, digest: str) -> int:
        """Count a refusal unless it is a repeat, which tells the master nothing new."""
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO refusals VALUES (?, ?)", (study, digest))
        return self.refusals(study)

    def refusals(self, study: str) -> int:
        query = "SELECT count(*) FROM refusals WHERE study = ?"
        return int(self._database.execute(query, (study,)).fetchone()[0])

    def clear_refusals(self, study: str) -> None:
        with self._database:
            self._database.execute("DELETE FROM refusals WHERE study = ?", (study,))
