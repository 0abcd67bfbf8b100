"""The rule `allowance`: results together may say only so much about one patient's variable.

Threat. Each released number is one equation in the patients' values. Many harmless results about
    the same few patients can be solved for those values.
Example. Forty follow-ups each model the age and weight of the same 20 patients in another way.
Check. A result's numbers are shared equally among its variables, and then among the patients that
    it rests on. The largest site's patients do not count, since the investigator may hold them.
    Those charges add up over all plans, and no patient's variable may pass the limit. So a large
    plan's allowance cannot all be spent on one small subgroup, or on two variables.
Remedy. Use fewer terms or a wider filter, or leave the variable out that is named.
"""

from collections.abc import Iterator, Mapping

from sitefit_policies.rules.base import Positive, Rule
from sitefit_policies.scope import Scope
from sitefit_protocol.sealed.messages import Objection


class Allowance(Rule, frozen=True):
    name = "allowance"
    planned: Positive
    follow_ups: Positive

    def requirement(self) -> str:
        return (
            f"Results release at most {self.planned:g} numbers for each value that they rest on, "
            f"and follow-ups stop at {self.follow_ups:g}."
        )

    def objections(self, highest_charges: Mapping[str, float], scope: Scope) -> Iterator[Objection]:
        limit = self.follow_ups if scope.is_follow_up else self.planned
        if spent := [name for name, charge in highest_charges.items() if charge > limit]:
            yield Objection(
                self.name,
                ", ".join(spent[:5]),
                "Results would say too much about so few patients. Use fewer terms or a wider "
                "`where`, or leave that variable out.",
            )
