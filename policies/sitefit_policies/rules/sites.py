"""The rule `sites`: a study must have enough sites.

Threat. Masks hide a site's sums only among other sites' sums.
Example. In a study of two sites, each can subtract its own sums and so read the other's.
Check. Count the study's sites.
Remedy. The investigator adds more sites.
"""

from collections.abc import Iterator

from sitefit_policies.facts.records import Evidence
from sitefit_policies.rules.base import AtLeastOne, Rule


class Sites(Rule, frozen=True):
    name = "sites"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"The study has at least {self.minimum} site{'s' * (self.minimum > 1)}."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        if evidence.sites < self.minimum:
            yield f"Sites in the study: {evidence.sites}. The investigator must add more."
