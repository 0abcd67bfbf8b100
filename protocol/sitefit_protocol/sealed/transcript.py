"""A sealed run's history. Anyone can verify it; only a site's worker can read it."""

from collections.abc import Sequence

from msgspec import UNSET

from sitefit_protocol.encoding import canonical, pack, sha256
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.facts import Description
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import explain
from sitefit_protocol.sealed import draw
from sitefit_protocol.sealed.agreement import agree
from sitefit_protocol.sealed.messages import (
    Conclusion,
    RunRequest,
    SealedOpening,
    SealedReply,
    SealedSum,
)
from sitefit_protocol.sealed.seals import open_conclusion
from sitefit_protocol.study import StudySpec
from sitefit_protocol.transcript import Chain, fault


class SealedTranscript(Chain):
    def __init__(
        self, study: StudySpec, run: str, request: RunRequest, analysis: Description
    ) -> None:
        super().__init__(study, run)
        self.request = sha256(pack(request))
        self.design = sha256(canonical([analysis.design, analysis.key]))[:32]
        self.revision = analysis.revision
        self.adder: int | None = None  # its position, once the openings or the lots have shown it
        self.commitments: dict[str, str] = {}  # by site id. If there are any, round 1 is the draw

    @property
    def is_first_sealed_round(self) -> bool:
        """Whether the replies that come next are the first to hold turns, and so bring the keys."""
        return self.round == (2 if self.commitments else 1)

    def add_openings(self, signed: Sequence[Signed]) -> list[SealedOpening]:
        openings = self._verified(signed, "sealed opening", SealedOpening)
        self._require_revision(self.revision, [opening.revision for opening in openings])
        for site, opening in zip(self._study.sites, openings, strict=True):
            if opening.request != self.request:
                raise fault(site.name, "Its opening is for another analysis.", "wrong-run")
            if opening.design != self.design:
                raise explain("design", site.name)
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


def conclusion_of(replies: Sequence[SealedReply]) -> Conclusion | None:
    """None while the run goes on. It ends only if every site has signed the same conclusion."""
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
    raise ProtocolError(
        "The sites do not agree on the outcome, so none is accepted.",
        "Run it again. If this repeats, simplify the model, and tell the sites' IT.",
        code="disagreement",
    )
