"""The rule `events`: no patient has the outcome, or enough of them do.

Threat. A model is fitted to sums over the patients with an event. With one event, those sums are
    that patient's values.
Example. One of 300 patients died. The coefficient of age then says how old that patient was.
Check. Count the patients with an event. For a yes/no outcome count both values, and for an outcome
    with levels count each level. Where a result is given by group or by fold, count within each.
Remedy. Use a wider outcome or a wider filter. With cross-validation, use fewer folds.
"""

from sitefit_policies.facts.records import GroupKind, RowFact, SmallestGroup
from sitefit_policies.rules.base import (
    AtLeastOne,
    Breach,
    RowRule,
    is_too_small,
    small_group_in_words,
)


class Events(RowRule, frozen=True):
    name = "events"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"There are no events, or at least {self.minimum}; so too for each binary outcome."

    def breach(self, fact: RowFact) -> Breach | None:
        is_events = isinstance(fact, SmallestGroup) and fact.kind is GroupKind.EVENTS
        if not (isinstance(fact, SmallestGroup) and is_events and is_too_small(fact, self.minimum)):
            return None
        remedy = fact.remedy or "Widen the outcome or `where`."
        return Breach(self._objection(fact, fact.term, remedy), small_group_in_words(fact, remedy))
