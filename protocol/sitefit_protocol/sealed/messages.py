"""The messages of a sealed run: what the master sees of them, and what is inside."""

from typing import Annotated

import msgspec
from msgspec import UNSET, UnsetType

from sitefit_protocol import limits
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.encoding import Record, Versioned
from sitefit_protocol.messages import BYTES_PER_NUMBER, Bytes32, Signed, WireQuery, Word
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Analysis

Date = Annotated[str, msgspec.Meta(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}\Z")]  # in UTC

# What the master sends and sees


class Batch(Record, frozen=True):
    """A master of release 9030c99 offers to run a plan's analyses side by side, one run for each.

    A site declines by saying in its opening that it is large, so the master takes them in turn.
    """

    id: Word
    place: Annotated[int, msgspec.Meta(ge=0, lt=limits.ANALYSES)]


class RunRequest(Versioned, frozen=True, kw_only=True):
    """Asks for one analysis. It opens the run of a single study, or of an older master's plan."""

    analysis: Word
    follow_up: Analysis | None = None  # its definition, since the plan does not hold it
    screen_only: bool = False
    batch: Batch | None = None
    is_final: bool | UnsetType = UNSET  # see `PlanRequest`


class PlanRequest(Versioned, frozen=True, kw_only=True):
    """Opens one run for many analyses of a plan, for one follow-up, or for a catalogue's count."""

    analyses: Annotated[tuple[Word, ...], msgspec.Meta(min_length=1, max_length=limits.ANALYSES)]
    follow_up: Analysis | None = None
    screen_only: bool = False
    # True for the one run of a plan with `reruns` that has the first run's finer steps again. It is
    # otherwise left unset, so that the requests behind stored results keep their hashes.
    is_final: bool | UnsetType = UNSET
    count: CountRequest | UnsetType = UNSET

    def __post_init__(self) -> None:
        if len(set(self.analyses)) != len(self.analyses) or (self.follow_up and self.analyses[1:]):
            raise ValueError("an analysis is named twice, or a follow-up is not alone")

    def for_one(self, analysis: str) -> RunRequest:
        """What the signed conclusion of that analysis answers."""
        return RunRequest(
            analysis=analysis,
            follow_up=self.follow_up,
            screen_only=self.screen_only,
            is_final=self.is_final,
        )


class Offer(Record, frozen=True, kw_only=True):
    """What a site's opening says of one analysis. A run goes on only if all sites say the same."""

    revision: int
    design: Word
    refusal: Word = ""  # a key of REFUSALS, if the site will not run it


class SealedOpening(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    request: Word  # the hash of the RunRequest or PlanRequest, so that all sites do the same thing
    revision: int
    design: Word
    run_key: Bytes32  # an X25519 public key made for this run
    is_large: bool = False  # its rows are too many to hold the plan's analyses side by side
    # The hash of the site's lot, if the study's sites draw the adder. See `draw`. An unset field is
    # not sent, so parties of earlier releases can read the openings of every other study.
    commitment: Word | UnsetType = UNSET
    # In a plan's run, these take the place of `revision` and `design`. They are by analysis.
    offers: dict[Word, Offer] | UnsetType = UNSET
    snapshot_date: Date | UnsetType = UNSET  # when its rows were read, for a plan of version 3


class SealedRequest(Versioned, frozen=True, kw_only=True):
    previous: Annotated[tuple[Signed, ...], msgspec.Meta(max_length=limits.SITES)]


class SealedReply(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    round: int
    transcript: Bytes32  # the hash of all that came before this round
    # A Turn, or in the last reply a Conclusion. In a plan's run, a Turn for each working analysis.
    sealed: bytes
    # In round 1, the site's sending key, wrapped for each site.
    keys: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=limits.SITES)] = ()
    release: Bytes32 | None = None  # in the last reply, the site's part of the conclusion's key
    waits: bool = False  # only a site of release 9030c99 sets this, in a Batch
    lot: Bytes32 | UnsetType = UNSET  # in the round that draws the adder, which seals nothing


class SealedConclusion(Versioned, frozen=True, kw_only=True):
    """How one analysis of a plan's run has ended. It is signed by itself, so it can be kept so."""

    study: Word
    run: Word
    site: Word
    request: Word  # the hash of the RunRequest for this analysis alone
    revision: int
    transcript: Bytes32  # the hash of the run so far, and of the analysis's name
    sealed: bytes  # a Conclusion
    release: Bytes32  # the site's part of its key


class PlanReply(Versioned, frozen=True, kw_only=True):
    """A site's answer to a round of a plan's run. Only `reply` is carried to the other sites."""

    reply: Signed  # a SealedReply
    conclusions: dict[Word, Signed]  # a SealedConclusion for each analysis that has just ended
    # The analyses that are at work, for the master's display of progress.
    screening: tuple[Word, ...]
    fitting: tuple[Word, ...]


class SealedSum(Versioned, frozen=True, kw_only=True):
    """Among many sites, it stands for all their replies to a round. See `sums`."""

    study: Word
    run: Word
    site: Word  # the adder
    round: int
    transcript: Bytes32
    replies: Bytes32  # the transcript's hash with those replies
    sealed: bytes
    keys: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=limits.SITES)] = ()  # as in a reply


# What is sealed


class Objection(Record, frozen=True, order=True):
    """Why a rule says no. It is written from the plan alone, and holds no count and no site."""

    rule: Word
    term: str = ""
    remedy: str = ""


class Turn(Record, frozen=True, kw_only=True):
    """One site's part in a round, which only the other sites' workers can read."""

    query: WireQuery
    share: bytes | None  # masked; None with a refused step, or with objections
    too_far: Word = ""  # the rule that refuses this one step
    objections: tuple[Objection, ...] = ()  # these end the analysis
    note: bytes = b""  # whatever else the step has workers tell each other
    snapshot: Word = ""  # in a plan's first round, a keyed digest of the rows' state

    def __post_init__(self) -> None:
        if self.share is not None and len(self.share) != self.query.size * BYTES_PER_NUMBER:
            raise ValueError("the share does not have the declared size")


class Problem(Record, frozen=True):
    """A FitError: the pooled rows have no answer."""

    cause: str
    next_step: str
    code: str


class Conclusion(Record, frozen=True, kw_only=True):
    """All that the master learns. With no outcome, objection or problem, a screening passed."""

    outcome: Outcome | None = None
    objections: tuple[Objection, ...] = ()
    problem: Problem | None = None
    site: str = ""  # that refused, where each site judges its own rows
    rounds: int = 0  # of the fit itself
    snapshots: Word = ""  # of a plan: it changes when any site's snapshot does
    snapshot_dates: tuple[Date, ...] | UnsetType = UNSET  # from the openings, in the sites' order
