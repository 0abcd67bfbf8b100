"""What a site's processes may ask of its worker, and what comes back. None of it leaves the site.

The gateway can reach only the run socket, and so only `RunCall`. The steward's tools use the
admin socket and `AdminCall`.
"""

from typing import Any, Generic, Literal, TypeVar, get_args

import msgspec

from sitefit_policies.rules.noisy_counts import USUAL_QUOTA
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.advice import Text
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.conversations import Message
from sitefit_protocol.encoding import Record, Versioned
from sitefit_protocol.facts import DataFacts, Description
from sitefit_protocol.messages import StudyState, Word
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.own_results import OwnResult
from sitefit_protocol.rosters import Roster
from sitefit_protocol.sources import Catalogue, Mapping, Source, SourceChange, Survey
from sitefit_protocol.study import StudySpec
from sitefit_runtime.failures import Failure

R = TypeVar("R")


class Call(Versioned, Generic[R], frozen=True, kw_only=True, tag_field="call", tag=True):
    """A request whose answer has the type `R`."""

    @classmethod
    def answer_type(cls) -> Any:
        """Returns `R`, the type as which the answer is to be decoded."""
        return get_args(cls.__orig_bases__[0])[0]  # type: ignore[attr-defined]


class Returned(Versioned, frozen=True, kw_only=True):
    """The worker's reply to any call: the encoded answer, or else the error that it raised."""

    value: bytes = b""
    failure: Failure | None = None


# The run socket


class AuditedTurn(Record, frozen=True, kw_only=True, omit_defaults=True):
    """What the audit log records of one analysis's part in a sealed reply."""

    step: Word
    numbers: int
    reason: Word = ""  # the rule by which this site refused the step


class AuditedConclusion(Record, frozen=True, kw_only=True):
    """What the audit log records of how one analysis has ended."""

    result: str  # what the master gets, as JSON
    reason: Word = ""  # the rule by which all sites together refused the analysis


class Forwarded(Record, frozen=True, kw_only=True):
    """The worker's answer to a master's request: a reply's body, or the code of a refusal."""

    body: bytes = b""
    refusal: Word = ""  # a key of REFUSALS
    reason: Word = ""  # for the audit log
    # The gateway cannot read a sealed reply, so its audit rows are made of these, by analysis:
    turns: dict[str, AuditedTurn] = msgspec.field(default_factory=dict)
    conclusions: dict[str, AuditedConclusion] = msgspec.field(default_factory=dict)
    declined: dict[str, Word] = msgspec.field(default_factory=dict)  # at an opening, and why
    is_last: bool = False  # of a plan's run, which then needs no closing
    expires: int = 0  # at an opening, when the approval does, in seconds since 1970
    has_acts: bool = False  # that await their rows, such as a suspension by this very request


class Forward(Call[Forwarded], frozen=True, kw_only=True):
    """Hands over a master's request, whole, so that the worker can check it again."""

    method: str
    path: str
    token: str
    body: bytes
    design: Word = ""  # the master's, if it states one


class Anchor(Call[None], frozen=True, kw_only=True):
    """Hands over the newest audit row's number and hash, for the worker to keep unchanged."""

    seq: int
    row_hash: Word


class Act(Versioned, frozen=True, kw_only=True):
    """Something that was done, and has no audit row yet."""

    action: str
    actor: str
    address: str = ""
    study: str = ""
    decision: str = "done"
    reason: str = ""
    detail: str = ""
    at: float


class CollectActs(Call[dict[str, Act]], frozen=True, kw_only=True):
    """Asks for the acts that still need an audit row, by key. The gateway then writes them."""

    recorded: tuple[str, ...] = ()  # keys from an earlier answer, whose rows are now on disk


RunCall = Forward | Anchor | CollectActs


# The admin socket


class Terms(Record, frozen=True, kw_only=True):
    """What a steward chooses when approving."""

    source: str
    mapping: Mapping = msgspec.field(default_factory=dict)  # on top of what the source remembers
    waivers: dict[str, str] = msgspec.field(default_factory=dict)  # rule: reason
    days: float = 90
    budget: int | None = None  # in numbers for each analysis; None for all that the profile allows
    struck: tuple[str, ...] = ()  # analyses of a plan that are left out
    follow_ups: bool = False
    # Of a catalogue:
    counts_per_month: int | None = None  # None for the usual number
    shows_own_count: bool = False  # or this site's count is only a part of the total

    @property
    def quota(self) -> int:
        """How many counts a month a catalogue may answer."""
        return USUAL_QUOTA if self.counts_per_month is None else self.counts_per_month


class InheritedMapping(Record, frozen=True, kw_only=True):
    """What a plan takes from the catalogue that it was started from."""

    title: str  # the catalogue's
    source: str
    variables: tuple[str, ...]  # those of the plan's that the catalogue has
    mapping: Mapping  # of those. As ever, one with no rule is the column of its own name


class Consent(Record, frozen=True):
    """What a steward has said to the warning that an act could give patients' values away.

    - "asked": a person was shown `warning` and accepted it. That covers no other warning, so an
      empty one accepts nothing.
    - "in-advance": whoever gave the command accepted any warning, with a flag.
    - "not-asked": nobody could be asked, as in a script. The site's profile may refuse that.
    """

    how: Literal["asked", "in-advance", "not-asked"]
    warning: str = ""


NOT_ASKED, ACCEPTED_IN_ADVANCE = Consent("not-asked"), Consent("in-advance")


class Draft(Record, frozen=True, kw_only=True):
    """Terms that a steward has begun to choose."""

    terms: Terms
    unconfirmed: tuple[str, ...] = ()  # variables whose rule is still only a suggestion
    by: str
    at: float


class ApprovalRecord(Record, frozen=True, kw_only=True):
    """An approval as a steward is shown it, with its balance from the ledger."""

    terms: Terms
    expires: float
    snapshot: str
    frozen_at: float
    rows: int
    budget: int
    spent: int
    refresh_problem: str = ""  # why the last refresh was not taken; for the steward only
    is_purged: bool = False  # its snapshot is deleted, and it waits for a refresh that passes
    exposure: str = ""  # these two are as in Assessment
    shortfall: str = ""
    is_for_one_fit: bool = False  # the budget is the rules' own, so honest work uses most of it
    # For each analysis whose budget does not cover one more fit, the numbers that it lacks.
    lacking: dict[str, int] = msgspec.field(default_factory=dict)
    follow_ups: int = 0  # that have run on this snapshot
    follow_ups_left: int | None = None  # of the grant, if it is a rounded plan that allows them
    tampering: str = ""
    counts_used: int | None = None  # this month, if it is a catalogue


class StudyRecord(Record, frozen=True, kw_only=True):
    """A study as a steward is shown it, with its state and all that the site keeps about it."""

    id: str
    study: StudySpec
    description: Description
    state: StudyState
    reason: str  # why it was rejected or suspended
    proposed_at: float
    decided_at: float | None
    decided_by: str
    refusals: int  # since a steward last looked
    approval: ApprovalRecord | None
    is_sealed: bool = True  # or it may also run in open rounds
    roster: str = ""  # the name of a confirmed one that has all its sites
    messages: tuple[Message, ...] = ()
    draft: Draft | None = None
    expired_terms: Terms | None = None  # of an approval that has expired, to approve it again
    unusual: tuple[str, ...] = ()  # variables whose mean or rate is far from the other sites'
    notes: tuple[Text, ...] = ()  # what reading the source assumed; only in the answer to Approve
    inherited: InheritedMapping | None = None
    added: int = 0  # numbers, over all its analyses; only in the answer to TopUp


class AnalysisAssessment(Record, frozen=True, kw_only=True):
    """How one analysis would fare on a source. For the steward only."""

    rows: int = 0
    dropped: int = 0
    verdicts: tuple[Verdict, ...] = ()  # those with findings
    problem: str = ""  # why this site's rows cannot be used for it
    trial: Outcome | None = None
    trial_problem: str = ""

    @property
    def is_stopped(self) -> bool:
        """Whether the rows or a rule keep this analysis from being approved."""
        return bool(self.problem) or any(verdict.blocks for verdict in self.verdicts)


class Assessment(Record, frozen=True, kw_only=True):
    """How a study would fare on a source. For the steward only."""

    mapping: Mapping
    facts: DataFacts
    verdicts: tuple[Verdict, ...]
    budget: int
    spent: int  # of it, by this study on these patients
    source_released: int  # numbers released from this source so far, over all studies
    notes: tuple[Text, ...]
    exposure: str = ""  # a warning, if the budget could give rows away
    shortfall: str = ""  # a warning, if the budget may not cover a fit
    tampering: str = ""  # for a plan: what a partner that tampered could get
    obstacle: str = ""  # why it cannot be approved, whatever is waived
    analyses: dict[str, AnalysisAssessment]  # without those that are struck

    @property
    def can_be_approved(self) -> bool:
        """Whether nothing stands in the way of approving on these terms."""
        has_problem = any(each.problem for each in self.analyses.values())
        return not (self.obstacle or has_problem or any(each.blocks for each in self.verdicts))


class RosterRecord(Versioned, frozen=True, kw_only=True):
    """A roster that the site holds, and who confirmed it, if anyone has."""

    roster: Roster
    added_at: float
    confirmed_by: str = ""
    confirmed_at: float | None = None


class SourceRecord(Record, frozen=True, kw_only=True):
    """A source as a steward is shown it. It never holds the source's secret."""

    name: str
    kind: str
    location: str
    refresh_hours: float | None
    released: int
    mapping: Mapping
    settings: dict[str, Any]  # for stewards only, since a query may quote values
    has_secret: bool
    is_upload: bool


class ReplacedSource(Record, frozen=True, kw_only=True):
    """What replacing a source did."""

    source: SourceRecord
    earlier: SourceRecord
    credentials: Literal[
        "none", "new", "kept", "moved", "deleted"
    ]  # moved: kept, for a new address
    studies_to_refresh: tuple[str, ...]  # ids of those whose snapshots are of the earlier source

    @property
    def kept_settings(self) -> list[str]:
        """The names of the settings that have the same value as before."""
        earlier = self.earlier.settings
        return [name for name, value in self.source.settings.items() if earlier.get(name) == value]

    @property
    def changed_settings(self) -> list[str]:
        """The names of the settings that are new, or have another value."""
        return [name for name in self.source.settings if name not in self.kept_settings]

    @property
    def dropped_settings(self) -> list[str]:
        """The names of the settings that only the earlier source had."""
        return [name for name in self.earlier.settings if name not in self.source.settings]


class Refreshed(Record, frozen=True, kw_only=True):
    """How an attempt to refresh a study's snapshot has ended."""

    # refreshed, unchanged, held-back or failed. After a purge, the last two are both "waiting".
    outcome: str
    reason: str = ""  # rule names or an error's code: fit for the audit log
    problem: str = ""  # for the steward only


class Health(Record, frozen=True, kw_only=True):
    """The state of the worker, for `sitefit-site doctor` and the metrics."""

    sandboxed: bool
    profile: str
    compute_pids: tuple[int, ...]
    runs: int
    kills: dict[str, int]  # compute processes lost since the start, by cause
    signing_key: str = ""  # the public half of the one in use
    limits_readers_files: bool = True  # false if the kernel has no Landlock


class AddMaster(Call[None], frozen=True, kw_only=True):
    """Lets the master with this card make requests."""

    card: MasterCard


class RevokeMaster(Call[None], frozen=True, kw_only=True):
    """Stops the master with this id from making requests, and ends its runs."""

    master: str


class AddSource(Call[SourceRecord], frozen=True, kw_only=True):
    """Checks a source's settings, and stores it under a new name."""

    name: str
    source: Source
    refresh_hours: float | None = None


class ReplaceSource(Call[ReplacedSource], frozen=True, kw_only=True):
    """Changes a source's location, settings or secret. Its mappings stay."""

    name: str
    change: SourceChange


class RemoveSource(Call[None], frozen=True, kw_only=True):
    """Deletes a source. It is refused while an approved study uses it."""

    name: str


class ListSources(Call[list[SourceRecord]], frozen=True, kw_only=True):
    """Asks for every source, by name."""


class InspectSource(Call[Catalogue], frozen=True, kw_only=True):
    """Reads a source's columns and counts its rows."""

    name: str


class ListStudies(Call[list[StudyRecord]], frozen=True, kw_only=True):
    """Asks for every study, with the newest proposal first."""


class FindStudy(Call[StudyRecord], frozen=True, kw_only=True):
    """Asks for the one study whose id starts with `prefix`."""

    prefix: str


class ListOwnResults(Call[dict[str, OwnResult]], frozen=True, kw_only=True):
    """Asks for a study's results about this site alone, by analysis. Only a steward sees them."""

    study: str


class SurveySource(Call[Survey], frozen=True, kw_only=True):
    """Reads the source, and shows what the mapping in `terms` makes of each variable."""

    study: str
    terms: Terms


class KeepDraft(Call[None], frozen=True, kw_only=True):
    """Stores the terms that a steward has begun to choose for a study."""

    study: str
    draft: Draft | None  # None throws it away


class SendMessage(Call[None], frozen=True, kw_only=True):
    """Adds a steward's message to the conversation with a study's investigator."""

    study: str
    text: str


class Assess(Call[Assessment], frozen=True, kw_only=True):
    """Reads the source and judges a study on these terms, without changing anything."""

    study: str
    terms: Terms
    with_trials: bool = True


class Approve(Call[StudyRecord], frozen=True, kw_only=True):
    """Reads the source, judges the study, and freezes a snapshot for it to run on."""

    study: str
    terms: Terms
    by: str
    consent: Consent


class SetState(Call[StudyRecord], frozen=True, kw_only=True):
    """Rejects, withdraws or suspends a study. With the state "approved", it resumes one."""

    study: str
    state: StudyState
    by: str
    reason: str = ""


class Renew(Call[StudyRecord], frozen=True, kw_only=True):
    """Move an approval's expiry to so many days from now, and change nothing else."""

    study: str
    days: float


class TopUp(Call[StudyRecord], frozen=True, kw_only=True):
    """Adds to a study's budgets."""

    study: str
    numbers: int | None  # for each analysis; None for just what each lacks for one more run
    consent: Consent


class AssessTopUp(Call[str], frozen=True, kw_only=True):
    """Asks for the warning about exposure that the study would have after this top-up, or ""."""

    study: str
    numbers: int | None


class RenewFollowUps(Call[StudyRecord], frozen=True, kw_only=True):
    """Gives a rounded plan a whole new grant of follow-ups."""

    study: str
    consent: Consent


class Refresh(Call[Refreshed], frozen=True, kw_only=True):
    """Reads the source again, and replaces the study's snapshot if the rules allow that."""

    study: str
    waivers: dict[str, str] = msgspec.field(default_factory=dict)  # rule: reason


class Purge(Call[list[str]], frozen=True, kw_only=True):
    """Delete the snapshots that were taken from a source. The answer is their studies' ids."""

    source: str
    study: str = ""  # to delete only this one's


class ListDueRefreshes(Call[list[str]], frozen=True, kw_only=True):
    """Asks for the ids of the studies whose source's schedule calls for a refresh."""


class AddRoster(Call[RosterRecord], frozen=True, kw_only=True):
    """Stores a consortium's roster. It has no effect until a steward confirms it."""

    roster: Roster


class ConfirmRoster(Call[RosterRecord], frozen=True, kw_only=True):
    """Confirms a roster, so that pooled plans among its members may be approved and run."""

    roster: str  # its id
    by: str


class LeaveRoster(Call[None], frozen=True, kw_only=True):
    """Forgets the roster with this id, and ends the runs that depended on it."""

    roster: str


class ListRosters(Call[list[RosterRecord]], frozen=True, kw_only=True):
    """Asks for every roster, confirmed or not."""


class ListAnchors(Call[dict[int, str]], frozen=True, kw_only=True):
    """Asks for the hashes of audit rows that the worker has kept, by the row's number."""


class KeepAct(Call[None], frozen=True, kw_only=True):
    """Hands over an act that could not be audited, for the gateway to record later."""

    act: Act


class CheckHealth(Call[Health], frozen=True, kw_only=True):
    """Asks for the state of the worker."""


AdminCall = (
    AddMaster
    | RevokeMaster
    | AddSource
    | ReplaceSource
    | RemoveSource
    | ListSources
    | InspectSource
    | ListStudies
    | FindStudy
    | ListOwnResults
    | SurveySource
    | KeepDraft
    | SendMessage
    | Assess
    | Approve
    | SetState
    | Renew
    | TopUp
    | AssessTopUp
    | RenewFollowUps
    | Refresh
    | Purge
    | ListDueRefreshes
    | AddRoster
    | ConfirmRoster
    | LeaveRoster
    | ListRosters
    | ListAnchors
    | KeepAct
    | CheckHealth
)
