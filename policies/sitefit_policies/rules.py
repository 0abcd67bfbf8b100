"""The disclosure rules, one small object each.

A rule returns its findings, and passes if it has none. Findings quote counts, so they are for
the steward alone. A plan's investigator gets objections instead, which quote none.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar

from msgspec import Meta

from sitefit_protocol.encoding import Record
from sitefit_protocol.facts import Cost, Count, DataFacts, QueryFacts
from sitefit_protocol.sealed.messages import Objection

AtLeastOne = Annotated[int, Meta(ge=1)]
Part = Annotated[float, Meta(gt=0, le=1)]
Positive = Annotated[float, Meta(gt=0, le=1e6)]

NO_LIMIT = 10**12  # a budget
MOST_SNAPSHOTS = 100  # that one study may release from; a sketch of each is kept
_SPARE_PER_NUMBER_HELD = 1 / 6  # within this, a site can afford a fit that is unusually long


@dataclass(frozen=True)
class Evidence:
    """All that the rules on data look at."""

    facts: DataFacts
    sites: int
    identifiers: tuple[str, ...]
    differences: Mapping[str, int]  # rows by which it differs from earlier extracts, by label
    budget_asked: int | None
    cost: Cost | None = None  # None where only the rows are judged, and not a budget for them
    budget: int = 0  # that the approval would have
    released_snapshots: int = 0  # the study's earlier ones that have released anything
    left_out: str = ""  # an earlier study that had small sites which this one lacks


class Rule(Record, frozen=True):
    name: ClassVar[str]

    @abstractmethod
    def requirement(self) -> str: ...


class DataRule(Rule, frozen=True):
    """Checked at approval and at each refresh."""

    @abstractmethod
    def findings(self, evidence: Evidence) -> Iterator[str]: ...

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        """To the facts of a screening, whose labels and advice come from the plan alone."""
        return iter(())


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

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        if facts.rows < self.minimum:
            yield _objection(self.name, facts, "", "Widen `where`, or drop a sparse variable.")


class Events(DataRule, frozen=True):
    name = "events"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"There are no events, or at least {self.minimum}; so too for each binary outcome."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        return _small(evidence.facts.events, self.minimum, "Widen the outcome or `where`.")

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        return _too_few(self.name, facts.events, self.minimum)


class Cell(DataRule, frozen=True):
    name = "cell"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return f"Each level, count and rarer value has no rows, or at least {self.minimum}."

    def findings(self, evidence: Evidence) -> Iterator[str]:
        return _small(evidence.facts.cells, self.minimum, "Merge it with another, or drop it.")

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        return _too_few(self.name, facts.cells, self.minimum)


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

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        if facts.columns * self.rows_per_column > facts.rows:
            yield _objection(self.name, facts, "", "Use fewer terms, or widen `where`.")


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

    def objections(self, facts: DataFacts) -> Iterator[Objection]:
        if not facts.leverage <= self.maximum:
            remedy = "Transform, coarsen or drop that term."
            yield _objection(self.name, facts, ", ".join(facts.leverage_terms), remedy)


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
        facts, allowed = evidence.facts, self.allowance(evidence.facts)
        if evidence.budget_asked is not None and evidence.budget_asked > allowed:
            yield f"A budget of {evidence.budget_asked:,} is asked for. Lower it to {allowed:,}."
        if evidence.cost and evidence.cost.likely > allowed:
            yield (
                f"The fit could not finish: it needs about {evidence.cost.likely:,} numbers, and "
                f"{facts.rows:,} rows allow {allowed:,}. Use fewer terms or more rows."
            )


class Queries(Rule, frozen=True):
    """Enough ordinary answers have only one solution: the rows. So there is one fit's worth."""

    name = "queries"

    def requirement(self) -> str:
        return "Over all its runs, the study gets only about as many answers as one fit needs."

    def allowance(self, cost: Cost, facts: DataFacts) -> int:
        return max(
            cost.ample, min(cost.longest, math.floor(_SPARE_PER_NUMBER_HELD * facts.unknowns))
        )


class Exposure(DataRule, frozen=True):
    name = "exposure"
    per_number_held: Positive
    refuse: bool  # or only tell the steward

    def requirement(self) -> str:
        otherwise = "" if self.refuse else ", or else you are warned"
        share = f"{self.per_number_held:.2g}"
        return f"The budget is at most {share} numbers for each number held{otherwise}."

    def caution(self, rows: int, unknowns: int, budget: int, elsewhere: int = 0) -> str:
        """For the steward, or "" if there is no cause. `elsewhere` is what other studies add."""
        if budget + elsewhere <= self.per_number_held * unknowns:
            return ""
        own = "any number of totals" if budget >= NO_LIMIT else f"{budget:,} numbers"
        more = f"{elsewhere:,} more" if elsewhere < NO_LIMIT else "any number"
        others = f" Other studies of the same values add {more}." * bool(elsewhere)
        extent = "many" if budget + elsewhere > unknowns / 2 else "some"
        return (
            f"This study could give patients' values away. It may release {own}, and its "
            f"{rows:,} rows hold only {unknowns:,} numbers.{others} With that much the "
            "investigator, helped by the other sites if there are any, could work out "
            f"{extent} of the rows."
        )

    def findings(self, evidence: Evidence) -> Iterator[str]:
        facts, needed = evidence.facts, evidence.cost.likely if evidence.cost else 0
        caution = self.caution(facts.rows, facts.unknowns, max(evidence.budget, needed))
        if self.refuse and caution:
            yield f"{caution} Use fewer terms or more rows."


class Difference(DataRule, frozen=True):
    name = "difference"
    minimum: AtLeastOne

    def requirement(self) -> str:
        return (
            f"What two studies or snapshots sum differs by no rows, or by at least {self.minimum}."
        )

    def findings(self, evidence: Evidence) -> Iterator[str]:
        counts = (Count(f"Differs from {each}", n) for each, n in evidence.differences.items())
        advice = "Use the same rows and terms, or wait until more have changed."
        yield from _small(counts, self.minimum, advice)
        if evidence.left_out:
            yield (
                f"Study {evidence.left_out} summed the same variable over sites that this one "
                "lacks, and the two results could be subtracted. Some of those sites are too "
                "small to be studied alone, so the investigator must keep them in."
            )
        if evidence.released_snapshots >= MOST_SNAPSHOTS:
            yield (
                f"The study has released from {MOST_SNAPSHOTS} snapshots, the most that are kept "
                "to compare with. With a waiver, the oldest is forgotten."
            )


class Allowance(Rule, frozen=True):
    """Bounds what results tell of any one patient's variable, over all plans."""

    name = "allowance"
    planned: Positive
    follow_ups: Positive

    def requirement(self) -> str:
        return (
            f"Results release at most {self.planned:g} numbers for each value that they rest on, "
            f"and follow-ups stop at {self.follow_ups:g}."
        )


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


def shortfall(cost: Cost, budget: int, spent: int) -> str:
    """For the steward, if a fit that has not begun may stop halfway; else ""."""
    left = max(budget - spent, 0)
    if left >= cost.ample:
        return ""
    earlier = f"Earlier fits on these patients have used {spent:,} numbers. " * bool(spent)
    odds = "may" if left >= cost.likely else "will probably"
    return (
        f"{earlier}A fit takes up to {cost.ample:,} numbers and the budget leaves {left:,}, "
        f"so it {odds} stop early unless you top the budget up."
    )


def _objection(rule: str, facts: DataFacts, term: str, remedy: str) -> Objection:
    own = facts.own_part
    return Objection(rule, own.label, own.advice) if own else Objection(rule, term, remedy)


def _too_few(rule: str, counts: Iterable[Count], minimum: int) -> Iterator[Objection]:
    for count in counts:
        if count.rows < minimum and (count.rows or not count.may_be_empty):
            yield Objection(rule, count.label, count.advice)


def _small(counts: Iterable[Count], minimum: int, advice: str) -> Iterator[str]:
    for count in counts:
        if 0 < count.rows < minimum:
            rows = f"{count.rows} row{'s' * (count.rows > 1)}"
            yield f"{count.label}: {rows}. {count.advice or advice}"
