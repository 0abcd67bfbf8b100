"""What the rules share. A rule is a small record that holds its limit from the site's profile."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, ClassVar, NamedTuple

from msgspec import Meta

from sitefit_policies.facts.records import Evidence, Fact, RowFact, SmallestGroup
from sitefit_policies.scope import View
from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import QueryFacts
from sitefit_protocol.sealed.messages import Objection

AtLeastOne = Annotated[int, Meta(ge=1)]
Share = Annotated[float, Meta(gt=0, le=1)]
Positive = Annotated[float, Meta(gt=0, le=1e6)]

WITHOUT_ONE_SITE = (
    "All sites together have enough patients, but not once one site is left out. Whoever holds "
    "that site's rows could subtract those, and learn about the few patients elsewhere."
)
_OWN_PART = "That part of the result is one site's own, and is judged on its rows alone. Drop it."


class Breach(NamedTuple):
    """A fact that breaks a rule, said in two ways."""

    objection: Objection  # for the investigator. It is made from the plan, and holds no count
    finding: str  # for this site's steward alone, since it quotes counts


class Rule(Record, frozen=True):
    name: ClassVar[str]

    @abstractmethod
    def requirement(self) -> str:
        """One sentence for the steward, with this site's limit in it."""

    def findings(self, evidence: Evidence) -> Iterator[str]:
        """What the steward is told at approval. The rule passes if there is nothing."""
        return iter(())


class RowRule(Rule, frozen=True):
    """A rule on the facts that a screening finds in an analysis's rows."""

    @abstractmethod
    def breach(self, fact: RowFact) -> Breach | None: ...

    def findings(self, evidence: Evidence) -> Iterator[str]:
        return iter(dict.fromkeys(e.finding for e in map(self.breach, evidence.facts) if e))

    def _objection(self, fact: Fact, term: str, remedy: str) -> Objection:
        if fact.own_part:
            return Objection(self.name, fact.own_part, _OWN_PART)
        if fact.view is View.WITHOUT_ONE_SITE:
            return Objection(self.name, term, f"{WITHOUT_ONE_SITE} {remedy}")
        return Objection(self.name, term, remedy)


class QueryRule(Rule, frozen=True):
    """A rule on each round of a fit. Each comparison is written so that NaN fails it."""

    @abstractmethod
    def allows(self, facts: QueryFacts) -> bool: ...


def is_too_small(group: SmallestGroup, minimum: int) -> bool:
    return group.patients < minimum and (group.patients > 0 or group.counts_empty_cells)


def small_group_in_words(group: SmallestGroup, remedy: str) -> str:
    rows = f"{group.patients} row{'s' * (group.patients != 1)}"
    return f"{group.cell or group.term}: {rows}. {group.steward_advice or remedy}"
