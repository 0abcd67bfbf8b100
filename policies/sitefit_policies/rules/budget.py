"""The rule `budget`: a site's answers in a fit must be fewer than the numbers that its rows hold.

Threat. Each number that a site sends is one equation about its rows, and enough equations have
    only one solution. A partner that tampers with its own worker can read them.
Example. A site with 40 patients and five variables holds 200 numbers. A fit with 15 columns would
    take over 1,000 from it.
Check. At approval, the site works out what one fit needs and compares that with what the rows
    hold. In each round, the worker's ledger charges the answer to the budget, and stops at its end.
Remedy. Use fewer terms or more rows. A steward can also top a budget up.
"""

import math
from collections.abc import Iterator

from sitefit_policies.facts.records import Evidence
from sitefit_policies.rules.base import Positive, Rule
from sitefit_protocol.facts import Cost, DataFacts
from sitefit_protocol.sealed.messages import Objection

NO_LIMIT = 10**12

OUT_OF_BUDGET = Objection(
    "budget",
    "",
    "Each analysis gets about as many answers as one fit needs. Ask the stewards to top the "
    "budget up, as is needed after any site's data have changed.",
)


class Budget(Rule, frozen=True):
    name = "budget"
    per_number_held: Positive

    def requirement(self) -> str:
        return f"Distinct numbers released per number held stay within {self.per_number_held:g}."

    def allowance(self, size: DataFacts) -> int:
        return math.floor(self.per_number_held * size.held)

    def findings(self, evidence: Evidence) -> Iterator[str]:
        size, allowed = evidence.size, self.allowance(evidence.size)
        if evidence.budget_asked is not None and evidence.budget_asked > allowed:
            yield f"A budget of {evidence.budget_asked:,} is asked for. Lower it to {allowed:,}."
        if evidence.cost and evidence.cost.likely > allowed:
            yield (
                f"The fit could not finish: it needs about {evidence.cost.likely:,} numbers, and "
                f"{size.rows:,} rows allow {allowed:,}. Use fewer terms or more rows."
            )


def lacking_for_one_fit(cost: Cost, budget: int, spent: int) -> int:
    """The top-up after which one fit's worth is left. It is 0 if that much is left already."""
    return max(cost.ample - max(budget - spent, 0), 0)


def shortfall(cost: Cost, budget: int, spent: int) -> str:
    """For the steward, if a fit that has not begun may stop halfway; else ""."""
    left = max(budget - spent, 0)
    if left >= cost.ample:
        return ""
    earlier = f"Earlier fits on these patients have used {spent:,} numbers. " * bool(spent)
    odds = "may" if left >= cost.likely else "will probably"
    return (
        f"{earlier}A fit takes up to {cost.ample:,} numbers and the budget leaves {left:,}, "
        f"so it {odds} stop early unless you top the budget up."
    )
