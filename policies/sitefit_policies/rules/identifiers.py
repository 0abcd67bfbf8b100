"""The rule `identifiers`: no variable may come from a field that identifies a patient.

Threat. A formula can use an identifier to pick out a patient whom the investigator knows.
Example. A variable is mapped to a REDCap field for the date of birth.
Check. The source says which of its fields are identifiers. None may be mapped to a variable.
Remedy. The steward maps the variable to another field, such as the age in years.
"""

from collections.abc import Iterator

from sitefit_policies.facts.records import Evidence
from sitefit_policies.rules.base import Rule


class Identifiers(Rule, frozen=True):
    name = "identifiers"

    def requirement(self) -> str:
        return "No variable comes from a field that the source marks as an identifier."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        for variable in evidence.identifiers:
            yield f"{variable} comes from an identifier. Map it to another field."
