"""Everything that crosses between a master and a site."""

import math
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from sitefit_protocol import limits
from sitefit_protocol.encoding import Record, Versioned, pack, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.keys import Purpose, SigningKey, is_signed

T = TypeVar("T")

CONTENT_TYPE = "application/vnd.sitefit+msgpack"
RECEIPT_HEADER = "Sitefit-Receipt"
DESIGN_HEADER = "Sitefit-Design"
EXPIRES_HEADER = "Sitefit-Expires"  # with a run's opening, since older masters refuse a new field
BYTES_PER_NUMBER = 48  # of a share

Word = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9_-]{0,64}\Z")]
Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Size = Annotated[int, msgspec.Meta(ge=0, le=limits.SHARE_NUMBERS)]
StudyState = Literal["pending", "approved", "suspended", "rejected", "withdrawn", "expired"]


class Signed(Versioned, frozen=True, kw_only=True):
    """The exact bytes that were signed, so that nobody has to encode them again."""

    body: bytes
    signature: Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]

    @classmethod
    def of(cls, message: Versioned, key: SigningKey, purpose: Purpose) -> "Signed":
        body = pack(message)
        return cls(body=body, signature=key.sign(purpose, body))

    def open(self, public: str, purpose: Purpose, kind: type[T]) -> T:
        if not is_signed(public, purpose, self.body, self.signature):
            raise ProtocolError(f"Its {purpose} does not bear its signature.", code="bad-signature")
        return unpack(self.body, kind)


class Array(Record, frozen=True):
    shape: Annotated[tuple[Size, ...], msgspec.Meta(max_length=4)]
    data: bytes  # little-endian float64, row by row

    def __post_init__(self) -> None:
        if len(self.data) != 8 * math.prod(self.shape):
            raise ValueError("the data do not fill the shape")


class WireQuery(Record, frozen=True):
    step: Word
    arrays: Annotated[dict[Word, Array], msgspec.Meta(max_length=32)]
    size: Size  # numbers in each share


class Hello(Versioned, frozen=True, kw_only=True):
    site: Word


class Proposal(Versioned, frozen=True, kw_only=True):
    study: dict[str, Any]


class StudyStatus(Versioned, frozen=True, kw_only=True):
    state: StudyState
    expires: float | None = None
    reason: Annotated[str, msgspec.Meta(max_length=1_000)] = ""  # the steward's, for a rejection
    counts_left: int | UnsetType = UNSET  # this month, if it is an approved catalogue
    # Only of a rounded plan whose approval allows follow-ups, so no older master is ever sent it.
    follow_ups_left: Annotated[int, msgspec.Meta(ge=0)] | UnsetType = UNSET


class Opening(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    revision: int
    # An X25519 public key made for this run. On the wire it keeps version 0.1's name.
    mask_key: Bytes32 = msgspec.field(name="nonce")


class RoundRequest(Versioned, frozen=True, kw_only=True):
    """There is no field for a query: each site derives that from `previous`."""

    previous: Annotated[tuple[Signed, ...], msgspec.Meta(max_length=limits.SITES)]
    size: Size  # of the share that the master expects


class Reply(Versioned, frozen=True, kw_only=True):
    study: Word
    run: Word
    site: Word
    round: int
    transcript: Bytes32  # the hash of all that came before this round
    query: WireQuery
    share: bytes | None  # None is "too far"
    # Which rule said so. Beside a share it is the site's design instead: parties of version 0.1
    # refuse any new field, and do not read this one then.
    rule: Word = ""

    def __post_init__(self) -> None:
        if self.share is not None and len(self.share) != self.query.size * BYTES_PER_NUMBER:
            raise ValueError("the share does not have the declared size")

    @property
    def design(self) -> str:
        """As `Description.design`; empty if the site did not state it."""
        return "" if self.share is None else self.rule


class Closed(Versioned, frozen=True, kw_only=True):
    pass


class Refusal(Versioned, frozen=True, kw_only=True):
    """A code and never a text, so that nothing about the rows can ride along."""

    code: Word


class Receipt(Versioned, frozen=True, kw_only=True):
    """A site's word that row `seq` of its audit log has this hash and records this reply."""

    site: Word
    seq: int
    row_hash: Word
    reply_hash: Word
