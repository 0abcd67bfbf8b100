"""The disclosure rules, one small object each.

A rule returns its findings, and passes if it has none. Findings quote counts, so they are for
the steward alone; everyone else gets the rule's name.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar

from msgspec import Meta

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Count, DataFacts, QueryFacts

AtLeastOne = Annotated[int, Meta(ge=1)]
Part = Annotated[float, Meta(gt=0, le=1)]
Positive = Annotated[float, Meta(gt=0, le=1e6)]


@dataclass(frozen=True)
class Evidence:
    """All that the rules on data look at."""

    facts: DataFacts
    sites: int
    identifiers: tuple[str, ...]
    differences: Mapping[str, int]  # rows by which this extract differs from each earlier one
    budget_asked: int | None


class Rule(Record, frozen=True):
    name: ClassVar[str]

    @abstractmethod
    def requirement(self) -> str: ...


class DataRule(Rule, frozen=True):
    """Checked at approval and at each refresh."""

    @abstractmethod
    def findings(self, evidence: Evidence) -> Iterator[str]: ...


class QueryRule(Rule, frozen=True):
    """Checked in every round. Each comparison is written so that NaN fails it."""

    @abstractmethod
    def allows(self, facts: QueryFacts) -> bool: ...


class Rows(DataRule, frozen=True):
    name = "rows"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"At least {self.minimum} rows are used."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        if evidence.facts.rows < self.minimum:
            yield f"Rows used: {evidence.facts.rows}. Widen `where`, or drop a sparse variable."


class Events(DataRule, frozen=True):
    name = "events"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"There are no events, or at least {self.minimum}; so too for each binary outcome."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        return _small(evidence.facts.events, self.minimum, "Widen the outcome or `where`.")


class Cell(DataRule, frozen=True):
    name = "cell"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"Each level, count and rarer value has no rows, or at least {self.minimum}."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        return _small(evidence.facts.cells, self.minimum, "Merge it with another, or drop it.")


class Columns(DataRule, frozen=True):
    name = "columns"
    rows_per_column: Positive

    def requirement(self) -> str:
        return f"There are at least {self.rows_per_column:g} rows for each column."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        facts = evidence.facts
        if facts.columns * self.rows_per_column > facts.rows:
            most = math.floor(facts.rows / self.rows_per_column)
            yield f"{facts.columns} columns on {facts.rows} rows. Use at most {most}."


class Leverage(DataRule, frozen=True):
    name = "leverage"
    maximum: Part

    def requirement(self) -> str:
        return f"No row's leverage is above {self.maximum:g}, where 1 would isolate that row."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        facts = evidence.facts
        if not facts.leverage <= self.maximum:
            terms = ", ".join(facts.leverage_terms) or "the columns together"
            yield (
                f"One row has leverage {facts.leverage:.3f}, through {terms}. Check for a typing "
                "error; else transform, coarsen or drop that term."
            )


class Sites(DataRule, frozen=True):
    name = "sites"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"The study has at least {self.minimum} site{'s' * (self.minimum > 1)}."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        if evidence.sites < self.minimum:
            yield f"Sites in the study: {evidence.sites}. The investigator must add more."


class Budget(DataRule, frozen=True):
    name = "budget"
    per_number_held: Positive

    def requirement(self) -> str:
        return f"Distinct numbers released per number held stay within {self.per_number_held:g}."

    def allowance(self, facts: DataFacts) -> int:
        return math.floor(self.per_number_held * facts.held)

    def findings(self, evidence: Evidence) -> Iterator[str]:
        allowed = self.allowance(evidence.facts)
        if evidence.budget_asked is not None and evidence.budget_asked > allowed:
            yield f"A budget of {evidence.budget_asked:,} is asked for. Lower it to {allowed:,}."


class Difference(DataRule, frozen=True):
    name = "difference"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"Two extracts of a source differ by no rows, or by at least {self.minimum}."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        counts = (Count(f"Differs from {each}", n) for each, n in evidence.differences.items())
        return _small(counts, self.minimum, "Use the same rows, or wait until more have changed.")


class Identifiers(DataRule, frozen=True):
    name = "identifiers"

    def requirement(self) -> str:
        return "No variable comes from a field that the source marks as an identifier."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        for variable in evidence.identifiers:
            yield f"{variable} comes from an identifier. Map it to another field."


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


class Weight(QueryRule, frozen=True):
    name = "weight"
    maximum: Part

    def requirement(self) -> str:
        return f"In each round, no row holds more than {self.maximum:g} of the total weight."

    def allows(self, facts: QueryFacts) -> bool:
        return facts.top_weight <= self.maximum


def _small(counts: Iterable[Count], minimum: int, advice: str) -> Iterator[str]:
    for count in counts:
        if 0 < count.rows < minimum:
            rows = f"{count.rows} row{'s' * (count.rows > 1)}"
            yield f"{count.label}: {rows}. {count.advice or advice}"
