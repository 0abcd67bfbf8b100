"""Whether a site takes part in a pooled plan, or in open rounds, at all. No steward can waive this.

Threat. A pooled plan lets a site's few patients hide among the other sites' patients. That protects
    nobody if the other sites are made up.
Example. An investigator runs two sites of invented patients beside one real site, and subtracts.
Check. The profile must allow pooled plans, the plan must have enough sites, and all of them must be
    on one roster that this site's steward has confirmed.
Remedy. Add the consortium's roster and confirm its fingerprint, or use `disclosure = "site"`.
"""

from sitefit_policies.rules.base import AtLeastOne
from sitefit_protocol.encoding import Record


class Pooled(Record, frozen=True):
    allowed: bool
    sites: AtLeastOne

    def obstacle(self, sites: int, *, is_on_confirmed_roster: bool) -> str:
        """Why a pooled plan may not be served, or ""."""
        if not self.allowed:
            return (
                "This site's profile does not allow pooled plans. IT can allow them under "
                '[pooled], or the investigator can use disclosure = "site".'
            )
        if sites < self.sites:
            return (
                f"This site's profile asks for {self.sites} sites in a pooled plan. The "
                "investigator must add more."
            )
        if not is_on_confirmed_roster:
            return (
                "A pooled plan needs all its sites on one roster that this site has confirmed, "
                "since a made-up site could hide this one's small counts. Add the consortium's "
                "roster, and confirm its fingerprint."
            )
        return ""


class OpenRounds(Record, frozen=True):
    """In open rounds, which a party of version 0.1 needs, the master reads every round's total."""

    refuse: bool

    def obstacle(self) -> str:
        said = "It came by the routes of version 0.1, and this site's profile refuses open rounds."
        return said if self.refuse else ""

    def obstacle_to_chosen_adder(self) -> str:
        """A profile that makes no allowance for version 0.1 makes none for a chosen adder."""
        said = (
            "It was proposed in the way of an earlier release, which lets the investigator choose "
            "the site that adds up each round. This site's profile refuses that under "
            "[open_rounds]. Once every party has upgraded, the investigator can propose it again."
        )
        return said if self.refuse else ""
