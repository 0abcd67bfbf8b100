"""What the worker will not take the gateway's word for: masters' keys and the audit log's past."""

import sqlite3
import time

from sitefit_protocol.cards import MasterCard

_DAY = 86_400
# Beyond each age in seconds, only the first and the last anchor of each such period are kept.
_THINNING = ((0, 60), (_DAY, 3600), (30 * _DAY, _DAY), (365 * _DAY, 30 * _DAY))
_THIN = """
    DELETE FROM anchors WHERE seq IN (
        SELECT seq FROM (
            SELECT seq, row_number() OVER by_time AS place, count(*) OVER period AS size
            FROM anchors WHERE at <= :before
            WINDOW period AS (PARTITION BY CAST(at / :seconds AS INTEGER)),
                by_time AS (period ORDER BY at)
        ) WHERE place NOT IN (1, size)
    )
"""


class Masters:
    """The worker's own list of registered masters, against which it checks each request again."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add(self, card: MasterCard) -> None:
        """Registers the master with this card, even if it was revoked before."""
        with self._database:
            self._database.execute(
                "INSERT OR REPLACE INTO masters VALUES (?, ?, 0)", (card.id, card.signing_key)
            )

    def revoke(self, master: str) -> None:
        """Marks the master with this id as revoked."""
        with self._database:
            self._database.execute("UPDATE masters SET revoked = 1 WHERE id = ?", (master,))

    def key_of(self, master: str) -> str | None:
        """Returns a master's signing key, or None if it is unknown or revoked."""
        query = "SELECT signing_key FROM masters WHERE id = ? AND NOT revoked"
        row = self._database.execute(query, (master,)).fetchone()
        return str(row[0]) if row else None


class Anchors:
    """Hashes of rows of the audit log. The gateway can add one, and can never change one.

    A row's hash vouches for every row before it, so only some of the old ones are kept. The choice
    goes by this process's clock, so a flood of false anchors cannot push out a true one of an
    earlier minute.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def add(self, seq: int, row_hash: str) -> None:
        """Keeps the hash of the row with the number `seq`, unless that row has one already."""
        new = (seq, row_hash, time.time())
        with self._database:
            self._database.execute("INSERT OR IGNORE INTO anchors VALUES (?, ?, ?)", new)

    def thin(self) -> None:
        """Deletes old anchors, so that ever fewer are kept the older they are."""
        with self._database:
            for age, seconds in _THINNING:
                self._database.execute(_THIN, {"before": time.time() - age, "seconds": seconds})

    def all(self) -> dict[int, str]:
        """Returns the hashes that are kept, by the row's number."""
        return dict(self._database.execute("SELECT seq, row_hash FROM anchors"))
