"""A study that is refused often is suspended until a steward looks. No steward can waive this.

Threat. A refusal is itself an answer, so an investigator can probe with questions that are meant
    to be refused.
Example. `age > 70` is refused beside `age >= 70`. So one or two patients are exactly 70.
Check. Count each different refusal of a query, of a follow-up, and of a planned analysis beside
    another result. That includes a refusal by `sitefit check`. A repeated refusal is not counted,
    since it tells nothing new. Nor is the refusal of a planned analysis because a refresh changed
    too few values. The steward made that refresh, and it would otherwise suspend every long plan.
Remedy. A steward reads the audit log, and approves the study again if the refusals were honest.
"""

from collections.abc import Iterable

from sitefit_policies.rules.base import AtLeastOne
from sitefit_policies.rules.difference.wording import is_small_refresh
from sitefit_policies.scope import Scope
from sitefit_protocol.encoding import Record
from sitefit_protocol.sealed.messages import Objection


class Suspension(Record, frozen=True):
    after_refusals: AtLeastOne

    def is_due(self, refusals: int) -> bool:
        return refusals >= self.after_refusals

    def counts(self, objections: Iterable[Objection], scope: Scope) -> bool:
        """A planned analysis that fails by itself tells only what its steward could foresee."""
        return scope.is_follow_up or any(
            each.rule == "difference" and not is_small_refresh(each) for each in objections
        )
