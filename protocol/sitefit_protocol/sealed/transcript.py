"""A sealed run's history. Anyone can verify it; only a site's worker can read it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from msgspec import UNSET

from sitefit_protocol.encoding import canonical, pack, sha256
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_protocol.facts import Description
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import explain
from sitefit_protocol.sealed import draw
from sitefit_protocol.sealed.agreement import agree
from sitefit_protocol.sealed.messages import (
    Conclusion,
    Offer,
    PlanRequest,
    RunRequest,
    SealedConclusion,
    SealedOpening,
    SealedReply,
    SealedSum,
)
from sitefit_protocol.sealed.seals import open_conclusion
from sitefit_protocol.study import StudySpec
from sitefit_protocol.transcript import Chain, fault


class SealedChain(Chain, ABC):
    """What is the same in a run of one analysis and in a run of a plan."""

    def __init__(self, study: StudySpec, run: str, request: RunRequest | PlanRequest) -> None:
        super().__init__(study, run)
        self.request = sha256(pack(request))
        self.adder: int | None = None  # its position, once the openings or the lots have shown it
        self.commitments: dict[str, str] = {}  # by site id. If there are any, round 1 is the draw

    @property
    def is_first_sealed_round(self) -> bool:
        """Whether the replies that come next are the first to hold turns, and so bring the keys."""
        return self.round == (2 if self.commitments else 1)

    def add_openings(self, signed: Sequence[Signed]) -> list[SealedOpening]:
        openings = self._opened(signed)
        self._require_agreement(openings)
        self._extend(signed)
        if draw.has_adder(self._study):
            # A site has no lot if the study was proposed to it in the way of an earlier release.
            # It then follows the draw of the others, so a master gains nothing by mixing the ways.
            self.commitments = {
                each.site: each.commitment for each in openings if each.commitment is not UNSET
            }
            if not self.commitments:
                self.adder = draw.adder_by_run_id(self._run, len(openings))
        return openings

    def _opened(self, signed: Sequence[Signed]) -> list[SealedOpening]:
        openings = self._verified(signed, "sealed opening", SealedOpening)
        for site, opening in zip(self._study.sites, openings, strict=True):
            if opening.request != self.request:
                raise fault(site.name, "Its opening is for another analysis.", "wrong-run")
        return openings

    @abstractmethod
    def _require_agreement(self, openings: Sequence[SealedOpening]) -> None:
        """Raises unless all the sites would compute what this party expects."""

    def _require_offers(self, own: Offer, offers: Sequence[Offer]) -> None:
        """`offers` are of one analysis, by each site in turn."""
        for site, offer in zip(self._study.sites, offers, strict=True):
            if offer.refusal:
                raise explain(offer.refusal, site.name)
        self._require_revision(own.revision, [offer.revision for offer in offers])
        for site, offer in zip(self._study.sites, offers, strict=True):
            if offer.design != own.design:
                raise explain("design", site.name)

    def add_lots(self, signed: Sequence[Signed]) -> None:
        """The replies to the round that draws the adder."""
        lots = []
        for site, reply in zip(self._study.sites, self.check_replies(signed), strict=True):
            if site.id in self.commitments:
                lot = b"" if reply.lot is UNSET else reply.lot
                if draw.commitment_to(lot, self._study.id, site.id) != self.commitments[site.id]:
                    raise fault(site.name, "Its lot is not the one it committed to.", "wrong-lot")
                lots.append(lot)
        self._extend(signed)
        self.adder = draw.adder_by_lots(lots, len(self._study.sites))

    def check_replies(self, signed: Sequence[Signed]) -> list[SealedReply]:
        replies = self._verified(signed, "sealed reply", SealedReply)
        for site, reply in zip(self._study.sites, replies, strict=True):
            self._require_next(site.name, reply.round, reply.transcript)
        return replies

    def add_replies(self, signed: Sequence[Signed]) -> list[SealedReply]:
        replies = self.check_replies(signed)
        self._extend(signed)
        return replies

    def add_checked_replies(self, signed: Sequence[Signed]) -> None:
        """For replies that have just passed `check_replies`."""
        self._extend(signed)

    def add_sum(self, signed: Sequence[Signed], of: Sequence[Signed] = ()) -> SealedSum:
        """In place of a round's replies. A party that has those gives them as `of`."""
        assert self.adder is not None
        if len(signed) != 1:
            raise ProtocolError("There is not one sum.", code="wrong-count")
        adder = self._study.sites[self.adder]
        found = self._from(adder, signed[0], "sealed sum", SealedSum)
        self._require_next(adder.name, found.round, found.transcript)
        if of and found.replies != self.digest_with(of):
            raise fault(adder.name, "Its sum is of other replies.", "wrong-sum")
        self._extend(signed)
        return found


class SealedTranscript(SealedChain):
    """Of a run of one analysis."""

    def __init__(
        self, study: StudySpec, run: str, request: RunRequest, analysis: Description
    ) -> None:
        super().__init__(study, run, request)
        self.offer = offer_of(analysis)

    def _require_agreement(self, openings: Sequence[SealedOpening]) -> None:
        offers = [Offer(revision=each.revision, design=each.design) for each in openings]
        self._require_offers(self.offer, offers)


class PlanTranscript(SealedChain):
    """Of a run of many analyses of a plan."""

    def __init__(
        self, study: StudySpec, run: str, request: PlanRequest, offers: Mapping[str, Offer]
    ) -> None:
        """`offers` say what this party takes each of the analyses to be."""
        super().__init__(study, run, request)
        self._asked, self.offers = request, dict(offers)

    def obstacles(self, signed: Sequence[Signed]) -> dict[str, SitefitError]:
        """From the openings: the analyses that cannot be in this run, with the reasons."""
        return self._obstacles(self._opened(signed))

    def digest_for(self, analysis: str) -> bytes:
        """What the analysis's conclusion must quote, if it comes with the next replies."""
        return hashlib.sha256(self.digest + analysis.encode()).digest()

    def check_conclusions(self, analysis: str, signed: Sequence[Signed]) -> list[SealedConclusion]:
        """One from each site. Call this before the replies that they came with are added."""
        found = self._verified(signed, "conclusion", SealedConclusion)
        request = sha256(pack(self._asked.for_one(analysis)))
        for site, each in zip(self._study.sites, found, strict=True):
            if (each.request, each.transcript) != (request, self.digest_for(analysis)):
                raise fault(
                    site.name, "Its conclusion follows another history.", "wrong-transcript"
                )
        return found

    def _require_agreement(self, openings: Sequence[SealedOpening]) -> None:
        if self._obstacles(openings):
            raise ProtocolError(
                "The sites would not all run the same analyses.", code="wrong-offer"
            )

    def _obstacles(self, openings: Sequence[SealedOpening]) -> dict[str, SitefitError]:
        by_site = [each.offers or {} for each in openings]
        for site, offers in zip(self._study.sites, by_site, strict=True):
            if offers.keys() != self.offers.keys():
                raise fault(site.name, "Its opening is for other analyses.", "wrong-run")
        found: dict[str, SitefitError] = {}
        for name, own in self.offers.items():
            try:
                self._require_offers(own, [offers[name] for offers in by_site])
            except SitefitError as error:
                found[name] = error
        return found


def offer_of(analysis: Description) -> Offer:
    design = sha256(canonical([analysis.design, analysis.key]))[:32]
    return Offer(revision=analysis.revision, design=design)


def conclusion_of(replies: Sequence[SealedReply | SealedConclusion]) -> Conclusion | None:
    """None while the analysis goes on. It ends only if every site has signed the same."""
    parts = [reply.release for reply in replies if reply.release]
    if not parts:
        return None
    if len(parts) == len(replies):
        first, *others = (
            open_conclusion(parts, position, reply.sealed, reply.transcript)
            for position, reply in enumerate(replies)
        )
        if all(agree(first, other) for other in others):
            return first
    raise disagreement()


def disagreement() -> ProtocolError:
    return ProtocolError(
        "The sites do not agree on the outcome, so none is accepted.",
        "Run it again. If this repeats, simplify the model, and tell the sites' IT.",
        code="disagreement",
    )
