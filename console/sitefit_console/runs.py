"""Reads the audit rows of a run, and sums them up as one entry with the state of each analysis.

A plan's run has one opening for all its analyses. Each round's row lists every analysis's step, and
each conclusion has a further row that stands for no request. A single study, or one analysis of an
older master's plan, is a run of its own, whose last round is its conclusion.
"""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import msgspec

from sitefit_console.vocabulary import is_request
from sitefit_gateway.audit.rows import Row
from sitefit_web.log_words import read_details, value_text

T = TypeVar("T")

# A plan's run counts as this many requests when an investigator's volume is judged. That is about
# what a single study takes. The sites decide how many rounds a plan needs, and it may be thousands.
VOLUME_OF_A_PLAN = 10
# An analysis's state, with the words that count such analyses in a run's summary.
_COUNTED_AS = {
    "result": "with a result",
    "passed": "passed screening",
    "refused": "refused",
    "failed": "failed",
    "declined": "not run here",
    "unconcluded": "not concluded",
}


class Opening(msgspec.Struct):
    analyses: list[str] = []  # of a plan's run
    analysis: str = ""  # of a run of one analysis
    follow_up: Any = None
    count: Any = None  # what a catalogue was asked
    screen_only: bool = False
    declined: dict[str, str] = {}  # the reason for each analysis that this site will not run


class Step(msgspec.Struct):
    step: str = ""
    numbers: int = 0
    reason: str = ""  # if this site refused the step


class PlanRound(msgspec.Struct):
    analyses: dict[str, Step]
    is_last: bool = False


class _Objection(msgspec.Struct):
    rule: str = ""


class _Conclusion(msgspec.Struct):
    analysis: str
    result: Any = None
    refused: list[_Objection] = []
    screening: str = ""

    @property
    def state(self) -> str:
        if self.result is not None:
            return "result"
        return "refused" if self.refused else "passed" if self.screening else "failed"


class Refusal(NamedTuple):
    reason: str
    analysis: str = ""  # of a plan's run. Empty if the whole request was turned away
    times: int = 1  # more for a row that sums up a flood


def belongs_to_a_run(row: Row) -> bool:
    """Anyone can put a run's id in a request, so a denied one is no part of that run."""
    return bool(row.run) and is_request(row) and row.decision != "denied"


def opening_in(row: Row) -> Opening | None:
    return (_read(row.detail, Opening) or Opening()) if row.action == "open" else None


def plan_round_in(row: Row) -> PlanRound | None:
    is_likely = row.action == "round" and '"analyses"' in row.query
    return _read(row.query, PlanRound) if is_likely else None


def is_plan_conclusion(row: Row) -> bool:
    return row.action == "round" and row.requests == 0


def refusals_in(row: Row) -> list[Refusal]:
    """A row has one `reason`, but a plan's row may hold a refusal for each of its analyses."""
    if is_plan_conclusion(row):
        if not row.reason:
            return []
        said = _read(row.detail, _Conclusion)
        return [Refusal(row.reason, said.analysis if said else "")]
    if row.decision == "allowed":
        declined = opening.declined if (opening := opening_in(row)) else {}
        return [Refusal(reason, name) for name, reason in declined.items()]
    steps = found.analyses if (found := plan_round_in(row)) else {}
    refused = [Refusal(each.reason, name) for name, each in steps.items() if each.reason]
    return refused or [Refusal(row.reason, times=row.requests)]


def _read(text: str, kind: type[T]) -> T | None:
    """A planted or damaged row may hold anything, and must not stop the watch."""
    with suppress(msgspec.ValidationError, UnicodeEncodeError):
        found = msgspec.convert(read_details(text), kind)
        msgspec.json.encode(found)  # JSON can spell half a character, which the index cannot store
        return found
    return None


class AnalysisInRun(msgspec.Struct, array_like=True):
    name: str
    seq: int  # of its conclusion's row, or else of the opening's
    state: str = "unconcluded"  # a key of _COUNTED_AS
    reason: str = ""  # the code of the rule or the decision that stopped it
    round: int = 0  # in which it concluded

    @property
    def state_text(self) -> str:
        return "Result" if self.state == "result" else _COUNTED_AS[self.state].capitalize()


class Run(msgspec.Struct, omit_defaults=True):
    """What a run's rows add up to. It is given them in order, with `add`."""

    study: str
    run: str
    actor_name: str
    first_seq: int
    started_at: float
    last_seq: int = 0
    ended_at: float = 0
    opened_in: int = 0  # the row of its latest opening that was allowed
    rounds: int = 0
    numbers: int = 0
    is_plan: bool = False  # its analyses share its rounds
    is_check: bool = False
    follow_ups: list[str] = []  # the definition, in words, of any that it was opened for
    counts: list[str] = []  # the same of a catalogue's count
    has_ended: bool = False  # by itself, which only a plan's run does
    is_closed: bool = False  # by the master
    problem: str = ""  # why its last request was not answered
    refused_requests: int = 0  # that were refused or failed, wholly or in part
    analyses: list[AnalysisInRun] = []

    @classmethod
    def starting_with(cls, row: Row) -> "Run":
        return cls(row.study, row.run, row.actor_name, row.seq, row.at / 1e6)

    @property
    def is_one_refusal(self) -> bool:
        """Such a run never began, so the log shows its only row as it is."""
        return self.first_seq == self.last_seq and bool(self.problem)

    @property
    def outcome(self) -> str:
        if self.has_ended:
            return "Finished"
        if self.is_closed:
            return "Abandoned" if self.is_plan else "Closed"
        return "Unfinished" if self.is_plan else "Not closed"

    @property
    def tally(self) -> str:
        """Such as “14 with a result, 2 refused”."""
        counts = Counter(each.state for each in self.analyses)
        return ", ".join(f"{counts[s]} {words}" for s, words in _COUNTED_AS.items() if counts[s])

    def volume_of(self, row: Row) -> int:
        """What the next row adds to its investigator's volume. Ask before adding the row."""
        if row.decision == "allowed" and (opening := opening_in(row)) and opening.analyses:
            return VOLUME_OF_A_PLAN
        is_next_round = row.round > self.rounds and plan_round_in(row) is not None
        is_sum = self.is_plan and (row.action, row.decision) == ("sum", "allowed")
        return 0 if is_next_round or is_sum else row.requests

    def add(self, row: Row) -> None:
        self.last_seq, self.ended_at = row.seq, row.at / 1e6
        self.numbers += row.numbers
        if row.action == "round" and row.detail:
            self._conclude(row)
        if is_plan_conclusion(row):
            return
        self.rounds = max(self.rounds, row.round)
        self.refused_requests += row.decision != "allowed"
        if plan_round := plan_round_in(row):  # it was answered, even if a step in it was refused
            self.is_plan, self.problem = True, ""
            self.has_ended |= plan_round.is_last
        elif row.action == "close":
            self.is_closed = True
        else:
            self.problem = "" if row.decision == "allowed" else row.reason
        if row.decision == "allowed" and (opening := opening_in(row)):
            self._open(row, opening)

    def _open(self, row: Row, opening: Opening) -> None:
        """A master can open one id twice. The conclusions so far then stay in the list."""
        self.opened_in, self.has_ended, self.is_closed = row.seq, False, False
        self.is_plan = bool(opening.analyses)
        # A run that may release a result is never shown as a mere check.
        self.is_check = opening.screen_only and (self.is_check or not self.analyses)
        if opening.follow_up and (text := value_text(opening.follow_up)) not in self.follow_ups:
            self.follow_ups.append(text)
        if opening.count and (text := value_text(opening.count)) not in self.counts:
            self.counts.append(text)
        listed = {each.name for each in self.analyses if each.state in ("unconcluded", "declined")}
        for name in opening.analyses or filter(None, [opening.analysis]):
            if name not in listed:
                reason = opening.declined.get(name, "")
                state = "declined" if reason else "unconcluded"
                self.analyses.append(AnalysisInRun(name, row.seq, state, reason))

    def _conclude(self, row: Row) -> None:
        said = _read(row.detail, _Conclusion)
        if said is None:
            return
        rule = said.refused[0].rule if said.refused else ""
        found = AnalysisInRun(said.analysis, row.seq, said.state, rule, row.round)
        for place, each in enumerate(self.analyses):
            if each.name != found.name:
                continue
            if each.state == "unconcluded":
                self.analyses[place] = found
                return
            if each.seq > self.opened_in and (each.round, each.state) == (found.round, found.state):
                return  # the master asked for that round again, and got the same reply
        self.analyses.append(found)
