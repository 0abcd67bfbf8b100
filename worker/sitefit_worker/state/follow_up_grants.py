"""How much of each rounded plan's grant of follow-ups is used, and which results were counted.

It is kept apart from the approval, so that neither a refresh nor approving the same plan again
hands a follow-up back. An amendment has an id of its own, and so begins with a whole grant.
"""

import sqlite3

from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT


class FollowUpGrants:
    """The count of follow-ups for each plan. A result is known by a digest of its rows."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def used(self, study: str) -> int:
        """Returns the follow-ups used since the plan was first approved or its grant renewed."""
        query = "SELECT total(used) FROM follow_up_grants WHERE study = ?"
        return int(self._database.execute(query, (study,)).fetchone()[0])

    def is_counted(self, result: str) -> bool:
        """Returns whether this result was counted under any grant.

        So a repeat stays free after a renewal or an amendment.
        """
        query = "SELECT 1 FROM counted_follow_ups WHERE result = ?"
        return self._database.execute(query, (result,)).fetchone() is not None

    def count(self, study: str, result: str) -> None:
        """Uses one follow-up of the plan's grant for this result."""
        with self._database:
            self._database.execute("INSERT INTO counted_follow_ups VALUES (?)", (result,))
            self._set_used(study, self.used(study) + 1)

    def renew(self, study: str) -> None:
        """Gives the plan a whole grant again."""
        with self._database:
            self._set_used(study, 0)

    def assume_spent(self, study: str) -> None:
        """Takes the whole grant as used, since any of it may have been used after a backup."""
        with self._database:
            self._set_used(study, FOLLOW_UPS_IN_A_GRANT)

    def _set_used(self, study: str, used: int) -> None:
        query = "INSERT OR REPLACE INTO follow_up_grants VALUES (?, ?)"
        self._database.execute(query, (study, used))
