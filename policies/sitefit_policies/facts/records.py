"""The facts that the rules are given. They hold counts, so they never leave a site's worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from sitefit_policies.scope import View
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Cost, DataFacts


class GroupKind(Enum):
    """What kind of group a count is of."""

    EVENTS = "events"  # the patients with an event, or with one value of a yes/no outcome
    LEVELS = "levels"  # of one term, or of the groups that a result is given by
    MOSTLY_ONE_VALUE = "mostly one value"  # the patients who lack a number's usual value
    OUTCOME_IN_LEVELS = "outcome in levels"  # such as the deaths in each arm
    PAIR_OF_TERMS = "pair of terms"  # such as the treated patients on dialysis
    SET_APART = "set apart"  # a few rows that some mix of the columns picks out
    SPECIAL = "special"  # declared by the method, which also gives the remedy
    SITE_TOTALS = "site totals"  # this site's patients, where few sites' totals can be solved for
    FOLLOW_UP_TABLE = "follow-up table"  # see `follow_up_tables`
    NEIGHBOURING_CELL = "neighbouring cell"  # see `neighbouring_cells`, for this and the next
    GAPS_BESIDE_CUT_POINTS = "gaps beside cut points"


class Fact(Record, frozen=True, kw_only=True, tag=True):
    view: View
    # Set if the fact is about a part of the result that rests on this site's rows alone. It names
    # the term or option that makes it so, such as `site()`.
    own_part: str = ""


class SampleSize(Fact, frozen=True, kw_only=True):
    patients: int
    columns: int
    of_clusters: str = ""  # set if it counts the groups of a random effect, and not patients
    of_level: str = ""  # set if it counts the smallest level of this term of a follow-up


class SmallestGroup(Fact, frozen=True, kw_only=True):
    """The smallest cell of one division of the patients."""

    kind: GroupKind
    term: str  # names the division in words from the study alone
    patients: int  # 0 only if no cell has any, or if empty cells count too
    route: Route = Route.PRINTED
    can_merge: bool = False  # some variable of the division has more than two levels
    is_by_site: bool = False
    counts_empty_cells: bool = False
    remedy: str = ""  # the method's own, if it has one
    cell: str = ""  # for the steward alone, such as "celltype = adeno"
    steward_advice: str = ""  # likewise, such as a grid of times that would pass here
    else_hidden: tuple[str, ...] = ()  # a table hides these variables, in place of being refused


class HighestLeverage(Fact, frozen=True, kw_only=True):
    value: float
    terms: tuple[str, ...]  # the columns that do most to single out that patient


class CountedOutcome(Fact, frozen=True, kw_only=True):
    """A likelihood sums logarithms of this outcome, which has more than two values, all whole."""

    term: str


RowFact = SampleSize | SmallestGroup | HighestLeverage | CountedOutcome


@dataclass(frozen=True)
class Evidence:
    """All that the rules look at when a steward approves or refreshes one analysis."""

    size: DataFacts
    facts: tuple[RowFact, ...]  # of this site's own rows
    sites: int
    identifiers: tuple[str, ...]  # its variables that the source marks as such
    differences: Mapping[str, int]  # the few rows by which it differs from earlier extracts
    budget_asked: int | None
    cost: Cost | None = None  # None where only the rows are judged, and not a budget for them
    budget: int = 0  # that the approval would have
    released_snapshots: int = 0  # the study's earlier ones that have released anything
    left_out: str = ""  # an earlier study that had small sites which this one lacks
