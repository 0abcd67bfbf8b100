"""The messages of a sealed run: what the master sees of them, and what is inside."""

from typing import Annotated

import msgspec
from msgspec import UNSET, UnsetType

from sitefit_protocol import limits
from sitefit_protocol.encoding import Record, Versioned
from sitefit_protocol.messages import BYTES_PER_NUMBER, Bytes32, Signed, WireQuery, Word
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import Analysis

# What the master sends and sees


class Batch(Record, frozen=True):
    """Runs of one plan that go side by side. Each is judged after those with a lower `place`."""

    id: Word
    place: Annotated[int, msgspec.Meta(ge=0, lt=limits.ANALYSES)]


class RunRequest(Versioned, frozen=True, kw_only=True):
    analysis: Word
    follow_up: Analysis | None = None  # its definition, since the plan does not hold it
    screen_only: bool = False
    batch: Batch | None = None


class SealedOpening(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    request: Word  # the hash of the RunRequest, so that all sites do the same thing
    revision: int
    design: Word
    run_key: Bytes32  # an X25519 public key made for this run
    is_large: bool = False  # its rows are too many to hold the plan's analyses side by side
    # The hash of the site's lot, if the study's sites draw the adder. See `draw`. An unset field is
    # not sent, so parties of earlier releases can read the openings of every other study.
    commitment: Word | UnsetType = UNSET


class SealedRequest(Versioned, frozen=True, kw_only=True):
    previous: Annotated[tuple[Signed, ...], msgspec.Meta(max_length=limits.SITES)]


class SealedReply(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    round: int
    transcript: Bytes32  # the hash of all that came before this round
    sealed: bytes  # a Turn, or in the last reply a Conclusion
    # In round 1, the site's sending key, wrapped for each site.
    keys: Annotated[tuple[bytes, ...], msgspec.Meta(max_length=limits.SITES)] = ()
    release: Bytes32 | None = None  # in the last reply, the site's part of the conclusion's key
    waits: bool = False  # in a batch: the next round judges it against those ahead of it
    lot: Bytes32 | UnsetType = UNSET  # in the round that draws the adder, which seals nothing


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
    objections: tuple[Objection, ...] = ()  # these end the run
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
