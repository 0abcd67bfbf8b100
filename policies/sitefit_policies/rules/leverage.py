"""The rule `leverage`: no mix of a model's columns may single out one patient.

Threat. Take a column that is 1 for one patient and 0 for all others. A regression releases its
    product with every other column, which is that patient's row. The same holds if only some mix of
    the columns has that form, or if one value is so far out that it swamps its column.
Example. `age + I(age + (record == 17))` has no small level, yet its two columns differ in one row.
Check. Work out each patient's leverage, which is the largest part of any mix's sum of squares that
    they can hold. An ordinary patient has about columns / patients, and one who is singled out has
    a leverage of 1. `facts/leverage_on_rows` and `facts/leverage_from_sums` do that.
Remedy. Correct a typing error, or transform, coarsen or drop the term that is named.
"""

from sitefit_policies.facts.records import HighestLeverage, RowFact
from sitefit_policies.rules.base import Breach, RowRule, Share


class Leverage(RowRule, frozen=True):
    name = "leverage"
    maximum: Share

    def requirement(self) -> str:
        return f"No row's leverage is above {self.maximum:g}, where 1 would isolate that row."

    def breach(self, fact: RowFact) -> Breach | None:
        if not isinstance(fact, HighestLeverage) or fact.value <= self.maximum:
            return None
        terms = ", ".join(fact.terms)
        return Breach(
            self._objection(fact, terms, "Transform, coarsen or drop that term."),
            f"One row has leverage {fact.value:.3f}, through {terms or 'the columns together'}. "
            "Check for a typing error; else transform, coarsen or drop that term.",
        )
