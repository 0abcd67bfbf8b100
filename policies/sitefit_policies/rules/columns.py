"""The rule `columns`: a model must have far fewer columns than patients.

Threat. With about as many coefficients as patients, a model reproduces each patient's outcome.
Example. A linear model with 25 columns is fitted to 30 patients.
Check. Compare the model's columns with its patients. For a random effect, compare them with its
    groups as well.
Remedy. Use fewer terms, or more patients.
"""

import math

from sitefit_policies.facts.records import RowFact, SampleSize
from sitefit_policies.rules.base import Breach, Positive, RowRule
from sitefit_policies.rules.rows import FEW_CLUSTERS


class Columns(RowRule, frozen=True):
    name = "columns"
    rows_per_column: Positive

    def requirement(self) -> str:
        return f"There are at least {self.rows_per_column:g} rows for each column."

    def breach(self, fact: RowFact) -> Breach | None:
        if not isinstance(fact, SampleSize) or fact.columns * self.rows_per_column <= fact.patients:
            return None
        remedy = FEW_CLUSTERS if fact.of_clusters else "Use fewer terms, or widen `where`."
        counted = f"groups of {fact.of_clusters}" if fact.of_clusters else "rows"
        most = math.floor(fact.patients / self.rows_per_column)
        finding = f"{fact.columns} columns on {fact.patients} {counted}. Use at most {most}."
        return Breach(self._objection(fact, fact.of_clusters, remedy), finding)
