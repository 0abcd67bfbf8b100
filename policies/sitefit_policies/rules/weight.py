"""The rule `weight`: no patient may hold most of the weight in a round's answer.

Threat. A weighted sum in which one patient has nearly all the weight is that patient's row.
Example. In a Poisson model with a steep slope, one patient has 99 % of the expected events.
Check. In each round, divide the heaviest patient's weight by the total.
Remedy. An honest solver shortens its step. If that fails, check offsets and weights.
"""

from sitefit_policies.rules.base import QueryRule, Share
from sitefit_protocol.facts import QueryFacts


class Weight(QueryRule, frozen=True):
    name = "weight"
    maximum: Share

    def requirement(self) -> str:
        return f"In each round, no row holds more than {self.maximum:g} of the total weight."

    def allows(self, facts: QueryFacts) -> bool:
        return facts.top_weight <= self.maximum
