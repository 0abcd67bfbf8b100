"""The rule `rows`: an analysis must rest on enough patients.

Threat. A mean of three patients is nearly their values.
Example. `where = "age > 95"` leaves four patients, and the analysis asks for their mean weight.
Check. Count the patients who meet the filters and have every value that the analysis needs. For a
    random effect, count its groups as well, since each group has sums of its own.
Remedy. Widen the filter, or drop a variable that many patients lack.
"""

from sitefit_policies.facts.records import RowFact, SampleSize
from sitefit_policies.rules.base import AtLeastOne, Breach, RowRule

FEW_CLUSTERS = (
    "With so few groups, the result could be solved for one group's own totals. Use fewer terms, "
    "or make the group a fixed term."
)
_SMALL_LEVEL = (
    "In a follow-up, each level that cut points make needs as many patients as a subgroup. "
    "Move the cut point, or use the variable as it is."
)


class Rows(RowRule, frozen=True):
    name = "rows"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"At least {self.minimum} rows are used."

    def breach(self, fact: RowFact) -> Breach | None:
        if not isinstance(fact, SampleSize) or fact.patients >= self.minimum:
            return None
        if fact.of_level:
            finding = f"A level of {fact.of_level}: {fact.patients} rows. {_SMALL_LEVEL}"
            return Breach(self._objection(fact, fact.of_level, _SMALL_LEVEL), finding)
        remedy = FEW_CLUSTERS if fact.of_clusters else "Widen `where`, or drop a sparse variable."
        counted = f"Groups of {fact.of_clusters}" if fact.of_clusters else "Rows used"
        finding = f"{counted}: {fact.patients}. {remedy}"
        return Breach(self._objection(fact, fact.of_clusters, remedy), finding)
