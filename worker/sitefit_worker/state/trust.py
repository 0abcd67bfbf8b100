"""What the worker will not take the gateway's word for: masters' keys and the audit log's past."""

import sqlite3

from sitefit_protocol.cards import MasterCard


class Masters:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add(self, card: MasterCard) -> None:
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO masters VALUES (?, ?, 0)", (card.id, card.signing_key)
            )

    def revoke(self, master: str) -> None:
        with self._database:
            self._database.execute("UPDATE masters SET revoked = 1 WHERE id = ?", (master,))

    def key_of(self, master: str) -> str | None:
        query = "SELECT signing_key FROM masters WHERE id = ? AND NOT revoked"
        row = self._database.execute(query, (master,)).fetchone()
        return str(row[0]) if row else None


class Anchors:
    """Heads that the audit log has had. They can be added, and never changed."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add(self, seq: int, row_hash: str) -> None:
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO anchors VALUES (?, ?)", (seq, row_hash))

    def all(self) -> dict[int, str]:
        return dict(self._database.execute("SELECT seq, row_hash FROM anchors"))
