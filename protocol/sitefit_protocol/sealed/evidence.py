"""What shows, after a run has ended, which conclusion the sites signed.

A saved result carries the first site's signed messages. A site's audit log has that site's own
copy of the conclusion's values.
"""

from typing import Any, NamedTuple

from msgspec import UNSET, UnsetType

from sitefit_protocol.encoding import Record, canonical, sha256, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import Bytes32, Signed
from sitefit_protocol.sealed.messages import (
    Conclusion,
    RunRequest,
    SealedConclusion,
    SealedOpening,
    SealedReply,
)
from sitefit_protocol.sealed.seals import open_conclusion
from sitefit_protocol.study import StudySpec

_MOST_AUDITED_NUMBERS = 1_000  # of one value of a result; a larger one is recorded by its hash


class Attested(NamedTuple):
    """What a site has signed for one run."""

    request: RunRequest
    revision: int
    conclusion: Conclusion


class SignedConclusion(Record, frozen=True, kw_only=True):
    """The messages of the study's first site, whose copy of the conclusion the master takes.

    The other sites' copies agree with it up to rounding. They are left out because each is as
    large as the result itself.
    """

    request: bytes  # the RunRequest for this analysis
    # In a run of one analysis, the opening holds the request's hash, and the last reply holds the
    # encrypted conclusion. In a plan's run, one SealedConclusion holds both.
    opening: Signed | UnsetType = UNSET
    last_reply: Signed
    release_parts: tuple[Bytes32, ...]  # one from each site. Together they decrypt the conclusion

    def open(self, study: StudySpec, run: str) -> Attested:
        """Raises ProtocolError unless the first site signed all of it, for this study and run."""
        if not study.sites:
            raise ProtocolError("The study has no site.", code="wrong-run")
        key = study.sites[0].signing_key
        opening: SealedOpening | SealedConclusion
        reply: SealedReply | SealedConclusion
        if self.opening is UNSET:
            opening = reply = self.last_reply.open(key, "conclusion", SealedConclusion)
        else:
            opening = self.opening.open(key, "sealed opening", SealedOpening)
            reply = self.last_reply.open(key, "sealed reply", SealedReply)
        runs = {(opening.study, opening.run), (reply.study, reply.run)}
        if runs != {(study.id, run)} or opening.request != sha256(self.request):
            raise ProtocolError("The signed messages are from another run.", code="wrong-run")
        conclusion = open_conclusion(self.release_parts, 0, reply.sealed, reply.transcript)
        return Attested(unpack(self.request, RunRequest), opening.revision, conclusion)


def as_audited(value: Any) -> Any:
    """One value of a result, in the form in which a site's audit log holds it."""
    text = canonical(value)
    count = text.count(b",") + 1
    return value if count <= _MOST_AUDITED_NUMBERS else {"entries": count, "sha256": sha256(text)}
