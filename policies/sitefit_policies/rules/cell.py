"""The rule `cell`: every group that a result describes has no patient, or enough of them.

Threat. A sum over one patient is that patient's value. A count of one says that such a patient
    exists.
Example. One patient has stage IV. In `weight ~ stage`, the coefficient of stage IV gives that
    patient's weight.
Check. Count the patients in every group whose sum the result prints or determines: each level of
    each term, the outcome within each level where the estimates give that away, and any group that
    the method declares. `facts/groups` finds them from the method's declaration. A follow-up needs
    patients in every cell, so that its refusal does not tell an empty cell from a small one.
Remedy. It depends on the kind of group, and the refusal says which. Usually it is to merge rare
    levels, drop the term, or widen the filter.

This rule refuses only what cannot be held back. Where a small group shows only in a covariance
matrix, `covariance` withholds that. A table or curve hides its small entries, as `hiding` explains.
"""

from sitefit_policies.facts.records import GroupKind, RowFact, SmallestGroup
from sitefit_policies.rules.base import (
    AtLeastOne,
    Breach,
    RowRule,
    is_too_small,
    small_group_in_words,
)
from sitefit_policies.sum_routes import Route

_BY_SITE = "Each site's part of this term is judged on that site's rows alone. Drop site() from it."
_MERGE = "Or merge levels."  # offered only where some variable has more than two
_OF_LEVELS = (GroupKind.LEVELS, GroupKind.OUTCOME_IN_LEVELS, GroupKind.PAIR_OF_TERMS)

_REMEDIES = {
    GroupKind.LEVELS: "Drop the term, or widen `where`.",
    GroupKind.SPECIAL: "Drop the term, or widen `where`.",
    GroupKind.MOSTLY_ONE_VALUE: "It has the same value for nearly all these patients. Drop it.",
    GroupKind.OUTCOME_IN_LEVELS: (
        "The estimates would give away the outcomes within each level, or the values of a level's "
        "few patients with an event. Drop the term, or widen the outcome."
    ),
    GroupKind.PAIR_OF_TERMS: (
        "The result determines a sum over the patients whom these two terms share. Drop one "
        "of them."
    ),
    GroupKind.SET_APART: (
        "Together these columns set a few patients apart. Check for typing errors; else drop or "
        "coarsen a term."
    ),
    GroupKind.SITE_TOTALS: (
        "With so few sites, the result could be solved for one site's own totals, so each site "
        "needs a few patients of its own. Use fewer terms or more sites, or drop it."
    ),
    GroupKind.FOLLOW_UP_TABLE: (
        "A follow-up needs several patients in every cell of these variables, over the whole "
        "cohort. Drop one of them, or add the analysis by an amendment."
    ),
    GroupKind.NEIGHBOURING_CELL: (
        "A follow-up needs several patients in every combination of these variables' levels, "
        "inside its subgroup and outside. For a cut point or a time, it needs them on each side, "
        "before the nearest one of an earlier analysis. Write a cut point exactly as it was "
        "before, move it further away, drop one of these variables, or ask by an amendment."
    ),
    GroupKind.GAPS_BESIDE_CUT_POINTS: (
        "This analysis leaves out very few patients for missing values, and close cut points or "
        "times would tell their values. Use the same ones as earlier follow-ups, or ones that are "
        "over half a standard deviation apart. Or drop the variables that a few patients lack."
    ),
}


class Cell(RowRule, frozen=True):
    name = "cell"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"Each level, count and rarer value has no rows, or at least {self.minimum}."

    def breach(self, fact: RowFact) -> Breach | None:
        if not isinstance(fact, SmallestGroup) or fact.kind is GroupKind.EVENTS:
            return None
        if fact.route is not Route.PRINTED or not is_too_small(fact, self.minimum):
            return None
        usual = _REMEDIES[fact.kind] + f" {_MERGE}" * (fact.can_merge and fact.kind in _OF_LEVELS)
        remedy = fact.remedy or (_BY_SITE if fact.is_by_site else usual)
        return Breach(self._objection(fact, fact.term, remedy), small_group_in_words(fact, remedy))
