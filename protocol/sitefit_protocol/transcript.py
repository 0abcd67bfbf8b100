"""A run's history as one party has verified it. The master and every site use this same code.

Sites never talk to each other: the master carries their messages. So each party checks that a
step has one signed message from each site, for this study, run and round. It then folds them into
a running hash, which every later reply must quote. A master that drops or alters a reply, or shows
two sites different replies, is found out before anything more is released.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol import arrays, masks
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.keys import Purpose
from sitefit_protocol.messages import Opening, Reply, Signed, WireQuery
from sitefit_protocol.refusals import explain
from sitefit_protocol.study import StudySpec


class _OfARun(Protocol):
    @property
    def study(self) -> str: ...
    @property
    def run(self) -> str: ...
    @property
    def site(self) -> str: ...


Message = TypeVar("Message", bound=_OfARun)

_NEXT_STEP = "Run the study again; if this repeats, tell that site's IT."


@dataclass(frozen=True)
class Step:
    replies: list[Reply]
    totals: NDArray[np.float64] | None  # None if any site said "too far"


class Chain:
    """The checks that open and sealed rounds share. A step that fails one changes nothing."""

    def __init__(self, study: StudySpec, run: str) -> None:
        self._study = study
        self._run = run
        self.round = 0  # whose replies come next; the openings are round 0
        self.digest = hashlib.sha256(f"sitefit/1/run/{study.id}/{run}".encode()).digest()

    def _verified(
        self, signed: Sequence[Signed], purpose: Purpose, kind: type[Message]
    ) -> list[Message]:
        """One message from each site, in the study's order, signed by it for this run."""
        if len(signed) != len(self._study.sites):
            raise ProtocolError("There is not one reply from each site.", code="wrong-count")
        pairs = zip(self._study.sites, signed, strict=True)
        return [self._from(site, each, purpose, kind) for site, each in pairs]

    def _from(
        self, site: SiteCard, signed: Signed, purpose: Purpose, kind: type[Message]
    ) -> Message:
        try:
            message = signed.open(site.signing_key, purpose, kind)
        except ProtocolError as error:
            raise fault(site.name, error.cause, error.code) from None
        if (message.study, message.run, message.site) != (self._study.id, self._run, site.id):
            raise fault(site.name, f"Its {purpose} is from another run.", "wrong-run")
        return message

    def _require_revision(self, revision: int, stated: Sequence[int]) -> None:
        newest = max(revision, *stated)
        sites = zip(self._study.sites, stated, strict=True)
        behind = [f"site {site.name}" for site, theirs in sites if theirs < newest]
        if revision < newest:
            behind.append("the master")
        if behind:
            raise ProtocolError(
                "The parties have different revisions of the method.",
                f"Upgrade sitefit at: {', '.join(behind)}.",
                code="revision",
            )

    def _require_next(self, site: str, number: int, transcript: bytes) -> None:
        if number != self.round:
            raise fault(site, "Its reply is from another round.", "wrong-round")
        # Stops a master from showing different histories to different sites.
        if transcript != self.digest:
            raise fault(site, "Its reply follows another history.", "wrong-transcript")

    def _extend(self, signed: Sequence[Signed]) -> None:
        self.digest = self.digest_with(signed)
        self.round += 1

    def digest_with(self, signed: Sequence[Signed]) -> bytes:
        parts = b"".join(hashlib.sha256(each.body).digest() for each in signed)
        return hashlib.sha256(self.digest + parts).digest()


class Transcript(Chain):
    """Of open rounds, in which the master reads the totals too."""

    def __init__(self, study: StudySpec, run: str, design: str) -> None:
        super().__init__(study, run)
        self.design = design

    def add_openings(self, signed: Sequence[Signed], revision: int) -> list[Opening]:
        openings = self._verified(signed, "opening", Opening)
        self._require_revision(revision, [opening.revision for opening in openings])
        self._extend(signed)
        return openings

    def add_replies(self, signed: Sequence[Signed], query: WireQuery) -> Step:
        """`query` is the one that this party derived for the round."""
        replies = self._verified(signed, "reply", Reply)
        for site, reply in zip(self._study.sites, replies, strict=True):
            self._require_next(site.name, reply.round, reply.transcript)
            if reply.design not in ("", self.design):
                raise explain("design", site.name)
            if not arrays.agree(query, reply.query):
                raise fault(site.name, "It answered a different query.", "wrong-query")
        shares = [reply.share for reply in replies if reply.share is not None]
        self._extend(signed)
        return Step(replies, masks.total(shares) if len(shares) == len(replies) else None)


def fault(site: str, cause: str, code: str) -> ProtocolError:
    return ProtocolError(cause, _NEXT_STEP, site=site, code=code)
