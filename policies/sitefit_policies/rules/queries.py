"""The rule `queries`: an analysis gets about as many answers as one honest fit needs.

Threat. A site cannot tell an honest query from one that a partner has steered. Enough ordinary
    answers have only one solution, which is the rows.
Example. A partner restarts a logistic fit 20 times from different points, and solves the answers.
Check. The budget is cut to one fit's worth, over all runs. A large site may afford a long fit.
Remedy. A steward tops the budget up, as is needed after another site's data have changed.
"""

import math

from sitefit_policies.rules.base import Rule
from sitefit_protocol.facts import Cost, DataFacts

_SPARE_PER_NUMBER_HELD = 1 / 6  # within this, a site can afford a fit that is unusually long


class Queries(Rule, frozen=True):
    name = "queries"

    def requirement(self) -> str:
        return "Over all its runs, the study gets only about as many answers as one fit needs."

    def allowance(self, cost: Cost, size: DataFacts) -> int:
        affordable = math.floor(_SPARE_PER_NUMBER_HELD * size.unknowns)
        return max(cost.ample, min(cost.longest, affordable))
