"""Keeps a flood of denied requests from filling the disk, while still counting every one."""

import time

from sitefit_gateway.audit.rows import Entry
from sitefit_network.access import RateLimit

FLUSH_SECONDS = 10.0
_MOST_TALLIES = 10  # per flush; further senders share one row


class Floods:
    def __init__(self) -> None:
        self._per_address = RateLimit(per_second=0.5, burst=500)
        self._overall = RateLimit(per_second=1, burst=2000)
        self._tallies: dict[tuple[str, str, str], Entry] = {}

    def is_part_of_one(self, denial: Entry) -> bool:
        """Then it is to be counted in a later row, instead of getting its own."""
        now = time.monotonic()
        return not (self._per_address.allows(denial.address, now) and self._overall.allows("", now))

    def count(self, denial: Entry) -> None:
        key = (denial.address, denial.actor, denial.reason)
        if key not in self._tallies and len(self._tallies) >= _MOST_TALLIES:
            key = ("several", "", "several")
        if key not in self._tallies:
            self._tallies[key] = Entry(
                action="flood",
                address=key[0],
                actor=key[1],
                actor_name=denial.actor_name if key[1] else "",
                decision="denied",
                reason=key[2],
                requests=0,
            )
        self._tallies[key].requests += denial.requests

    def take(self) -> list[Entry]:
        tallies, self._tallies = self._tallies, {}
        return list(tallies.values())
