"""Whose rows an analysis is judged on, and who has read it. This is decided once, here.

There are three kinds of study, and all of them take the same path through `judge`:

- In a **pooled plan**, the rules judge all sites' rows together. They judge them once more without
  each site, because an investigator often holds one site's rows and could subtract them. Groups
  that arise from missing values are an exception, which `rules/difference/totals` explains.
- In a **site plan**, each site judges its own rows as if no other site took part.
- A **single study** is a site plan of one analysis. Sites of an older release may take part in it.

A **follow-up** is an analysis that the investigator adds to an approved plan. No steward has read
it, so it is held to more.

A plan of version 3 is **rounded**: its results leave with only the digits that a paper prints. If
the profiles allow it, such a plan is judged by the lighter rules of `rules/lighter`.
"""

from enum import Enum

from msgspec.structs import replace

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Limits
from sitefit_protocol.study import StudySpec, Task


class View(Enum):
    """The rows that a count was taken on."""

    OWN_ROWS = "own rows"
    ALL_SITES = "all sites"
    WITHOUT_ONE_SITE = "without one site"  # all sites but the one that is judging


class StudyKind(Enum):
    SINGLE_STUDY = "single study"
    SITE_PLAN = "site plan"
    POOLED_PLAN = "pooled plan"


class Scope(Record, frozen=True):
    kind: StudyKind
    is_follow_up: bool = False
    has_other_sites: bool = True
    is_rounded: bool = False
    has_lighter_rules: bool = False  # only `under` sets it

    @classmethod
    def of_study(cls, study: StudySpec, *, is_follow_up: bool = False) -> "Scope":
        kind = _kind(study.is_plan, study.is_pooled)
        return cls(kind, is_follow_up, len(study.sites) > 1, study.is_rounded)

    @classmethod
    def of_task(cls, task: Task) -> "Scope":
        kind = _kind(not task.is_single, task.is_pooled)
        return cls(kind, task.is_follow_up, len(task.sites) > 1, task.is_rounded)

    def under(self, limits: Limits) -> "Scope":
        """With a profile's limits. In a pooled plan, those are the strictest site's."""
        return replace(self, has_lighter_rules=self.is_rounded and limits.allows_lighter_rules)

    @property
    def judges_sites_together(self) -> bool:
        """Whether the workers add their counts up. Otherwise a site's totals are its own."""
        return self.kind is StudyKind.POOLED_PLAN

    @property
    def allows_older_sites(self) -> bool:
        """Whether results must have the very form that earlier releases give them."""
        return self.kind is StudyKind.SINGLE_STUDY

    @property
    def limits_what_results_add_up_to(self) -> bool:
        """Whether the rules that weigh a whole series of results apply.

        Those are `allowance`, `sparse_tables`, and the comparison of filters in `difference`. A
        single study has its budget and its sketch in their place, since a steward approves each
        one by itself.
        """
        return self.kind is not StudyKind.SINGLE_STUDY

    @property
    def allows_empty_groups(self) -> bool:
        """Whether a group with no patient passes.

        A follow-up is refused for an empty group just as for a small one. Otherwise its refusals
        would tell the investigator whether any patient has some rare combination of values.
        """
        return not self.is_follow_up

    @property
    def objections_reported(self) -> int:
        """Each objection tells something about the rows, so a follow-up gets only the first."""
        return 1 if self.is_follow_up else 8

    def views(self, *, others_have_rows: bool) -> tuple[View, ...]:
        """The rows on which every count must pass."""
        if not self.judges_sites_together:
            return (View.OWN_ROWS,)
        if others_have_rows or (self.has_other_sites and not self.allows_empty_groups):
            return View.ALL_SITES, View.WITHOUT_ONE_SITE
        return (View.ALL_SITES,)

    def alone(self) -> "Scope":
        """For asking whether this site's rows would pass with no other site to hide among."""
        kind = StudyKind.SITE_PLAN if self.judges_sites_together else self.kind
        return replace(self, kind=kind)


def _kind(is_plan: bool, is_pooled: bool) -> StudyKind:
    if not is_plan:
        return StudyKind.SINGLE_STUDY
    return StudyKind.POOLED_PLAN if is_pooled else StudyKind.SITE_PLAN
