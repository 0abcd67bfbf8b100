"""Which rules a rounded plan goes without, and whether a site serves plans with every digit.

Threat. Most rules exist because results with every digit can be subtracted, or solved for a sum
    over a few patients. Rounding prevents that for every method, and those rules would then only
    refuse honest work. But counts are still exact, and a sum that one patient dominates still shows
    through any rounding.

Example. A trial's model has the treatment and two strata, and one combination of them has a single
    patient. Every digit would give that count away, so it is refused. Rounded, it is released.

Check. With the lighter rules:

    rows, columns, leverage   are as ever, but a lasso's folds are not judged one by one
    cell                      counts each term's levels, but no pairs of terms and no sparse tables.
                              It counts the outcome within a level only where a measurement is
                              summed over those patients, as in `treated * age`. One treated death
                              would set that slope by that patient's age.
    events                    is judged on all sites' rows together, and not without each site
    covariance                is not needed, since no such matrix leaves
    difference                compares the sets that filters, levels, a refresh or a roster choose,
                              and the counts that results show. It lets other sets differ through
                              missing values, except for `main_estimates`.
    allowance                 is not needed. A steward grants a fixed number of follow-ups instead
    hiding                    judges a table's levels and a curve's events on all sites' rows
                              together. Only the groups themselves are judged without each site.

    In a pooled plan, every site's profile must allow the lighter rules.

Not protected. Rounding does nothing against a partner that tampers, who sees the sums of every
    round. So a profile that refuses on `exposure` keeps all the rules.

Remedy. IT sets both choices under [rounding] in the profile. No steward can waive them.
"""

import dataclasses
from collections.abc import Iterable

from sitefit_policies.declaration import EVERYONE, Block, Declaration, Sums
from sitefit_policies.facts.records import GroupKind, RowFact, SmallestGroup
from sitefit_policies.scope import Scope, View
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.study import StudySpec

_IN_THE_COVARIANCE = (Route.PLAIN_IN_COVARIANCE, Route.WEIGHTED_IN_COVARIANCE)
_KINDS_OF_EVENTS = (GroupKind.EVENTS, GroupKind.SPECIAL)  # such as competing events
# What a steward reads after a rule's usual requirement, where the lighter rules ask for less.
_EXCEPTIONS = {
    "allowance": "A rounded plan goes without this rule",
    "difference": "In a rounded plan, analyses may differ by fewer through missing values",
}


class Rounding(Record, frozen=True):
    lighter_rules: bool
    refuse_every_digit: bool

    def obstacle(self, study: StudySpec) -> str:
        """Why a plan may not be approved, or ""."""
        if not (self.refuse_every_digit and study.is_plan and not study.is_rounded):
            return ""
        return (
            "This plan's results have every digit, and this site's profile refuses that under "
            "[rounding]. The investigator can write version = 3, leave out `digits`, and propose "
            "it again."
        )


def exception_to(rule: str, scope: Scope) -> str:
    """A sentence to add to the rule's requirement, with the space before it; or ""."""
    if not (scope.has_lighter_rules and rule in _EXCEPTIONS):
        return ""
    unless = ", unless another site's profile keeps all the rules" * scope.judges_sites_together
    return f" {_EXCEPTIONS[rule]}{unless}."


def what_shows_through(declared: Declaration) -> Declaration:
    """The declaration without the sums and groups that a rounded result does not reveal."""
    special = declared.special_groups
    sums = [
        each
        for each in declared.sums
        if not (each.is_hidden_by_rounding or each.route in _IN_THE_COVARIANCE)
    ]
    if declared.hides is None:  # however it is rounded, an estimate describes its term's levels
        sums.append(Sums([EVERYONE], declared.rows.terms, Route.ESTIMATED))

    def showing(blocks: Iterable[Block]) -> Iterable[Block]:
        return (each for each in blocks if not each.is_hidden_by_rounding)

    counted = [each for each in special.counted if not each.is_hidden_by_rounding]
    return dataclasses.replace(
        declared,
        sums=sums,
        blocks=[*showing(declared.blocks)],
        blocks_of_own_fit=lambda: showing(declared.blocks_of_own_fit()),
        special_groups=dataclasses.replace(special, folds=(), counted=counted),
        is_sums_over_cells=False,
    )


def still_counts(fact: RowFact) -> bool:
    """Events are not judged without one site."""
    is_of_events = isinstance(fact, SmallestGroup) and fact.kind in _KINDS_OF_EVENTS
    return not (is_of_events and fact.view is View.WITHOUT_ONE_SITE)
