"""The rule `likelihood`: a site does not answer at coefficients that fit its rows absurdly badly.

Threat. At extreme coefficients one patient gets nearly all the weight, and the matrix of second
    derivatives is then that patient's row. A partner can steer a fit there by making up its sums.
Example. A partner steers the coefficient of age to 50, so that only the oldest patient counts.
Check. In each round, compare the log-likelihood with that of a model with no terms.
Remedy. An honest solver shortens its step. If that fails, transform skewed variables.
"""

from sitefit_policies.rules.base import Positive, QueryRule
from sitefit_protocol.facts import QueryFacts


class Likelihood(QueryRule, frozen=True):
    name = "likelihood"
    maximum: Positive

    def requirement(self) -> str:
        return (
            f"In each round, the log-likelihood is at most {self.maximum:g} per event or row "
            "below the null model's."
        )

    def allows(self, facts: QueryFacts) -> bool:
        return facts.likelihood_drop <= self.maximum
