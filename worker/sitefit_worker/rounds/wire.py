"""A sealed round, from the other sites' replies to this site's.

A sealed run is one coroutine that reads from top to bottom. Each time that it adds something up, it
hands a reply to the request that is waiting, and sleeps until the master brings the next.
"""

import asyncio
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_protocol import arrays, fixedpoint, masks
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import Signed, WireQuery
from sitefit_protocol.sealed.messages import (
    Conclusion,
    Objection,
    RunRequest,
    SealedOpening,
    SealedReply,
    Turn,
)
from sitefit_protocol.sealed.seals import Seals
from sitefit_protocol.sealed.transcript import SealedTranscript
from sitefit_runtime.calls import Forwarded
from sitefit_worker.admission.exchange import NOTHING, Exchange, Heard, Refused
from sitefit_worker.rounds.run import Run

OVERFLOW = Objection("overflow", "", "A sum is too large to carry. Rescale the largest variables.")


class Round(NamedTuple):
    totals: Floats | None  # None if a site said "too far"
    turns: list[Turn]


class Wire(Exchange):
    _seals: Seals

    def __init__(self, run: Run, request: RunRequest) -> None:
        super().__init__()
        self._run, self._study, worker = run, run.held.study, run.worker
        self._position = self._study.position(worker.site_id)
        self._masks = masks.Masks(self._position)
        self._transcript = transcript = SealedTranscript(self._study, run.id, request, run.analysis)
        self._requests: asyncio.Queue[Sequence[Signed]] = asyncio.Queue()
        self.replies: asyncio.Queue[Forwarded | BaseException] = asyncio.Queue()
        opening = SealedOpening(
            study=self._study.id,
            run=run.id,
            site=worker.site_id,
            request=transcript.request,
            revision=transcript.revision,
            design=transcript.design,
            run_key=self._masks.mask_key,
        )
        self.opening = pack(Signed.of(opening, worker.key, "sealed opening"))

    def deliver(self, previous: Sequence[Signed]) -> None:
        self._requests.put_nowait(previous)

    async def agree_keys(self) -> None:
        try:
            openings = self._transcript.add_openings(await self._requests.get())
            self._masks.agree([opening.run_key for opening in openings])
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        self._seals = Seals(self._position, self._masks.secrets, self._transcript.digest)

    async def add_up(self, step: str, values: Floats = NOTHING, note: bytes = b"") -> Heard:
        self._run.still_open()
        if not fixedpoint.fits(values):
            self.object([OVERFLOW])
        totals, turns = await self.round(WireQuery(step, {}, len(values)), values, note=note)
        if totals is None:
            raise self._run.bad_transcript(ProtocolError("A share is missing.", code="wrong-query"))
        return Heard(totals, {s.id: t.note for s, t in zip(self._study.sites, turns, strict=True)})

    async def round(
        self, query: WireQuery, values: Floats, *, too_far: str = "", note: bytes = b""
    ) -> Round:
        """Raises Refused if any site has objected."""
        digest, objections = self._transcript.digest, tuple(dict.fromkeys(self._objections))
        share = None if objections or too_far else self._masks.hide(values, digest)
        own = Turn(query=query, share=share, too_far=too_far, objections=objections, note=note)
        # Under `pooled`, even this site's log must not show whose objection it was.
        is_shown = share is None and not (objections and self._study.is_pooled)
        self._reply(
            self._seals.seal(own, digest),
            step=query.step,
            numbers=0 if is_shown else query.size,
            reason=(objections[0].rule if objections else too_far) if is_shown else "",
        )

        previous = await self._requests.get()
        try:
            turns = self._opened(previous, digest)
            if objecting := [
                (s, t) for s, t in zip(self._study.sites, turns, strict=True) if t.objections
            ]:
                every = (turn.objections for _, turn in objecting)
                raise Refused(_together(every), objecting[0][0].name)
            if not all(arrays.agree(query, turn.query) for turn in turns):
                raise ProtocolError("A site answered a different query.", code="wrong-query")
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        shares = [turn.share for turn in turns if turn.share is not None]
        if len(shares) < len(turns):
            return Round(None, turns)
        return Round(masks.total(shares) if query.size else np.zeros(0), turns)

    def conclude(self, conclusion: Conclusion, audited: str) -> None:
        sealed, part = self._seals.conclude(conclusion, self._transcript.digest)
        # Where a site is named, it alone refused, and its own round's row says so.
        reason = (
            conclusion.objections[0].rule if conclusion.objections and not conclusion.site else ""
        )
        self._reply(sealed, part, step="conclusion", reason=reason, result=audited)

    def _opened(self, previous: Sequence[Signed], digest: bytes) -> list[Turn]:
        turns = []
        for position, reply in enumerate(self._transcript.add_replies(previous)):
            if reply.round == 1:
                self._seals.unwrap(position, reply.keys)
            turns.append(self._seals.open(position, reply.sealed, digest))
        return turns

    def _reply(
        self,
        sealed: bytes,
        release: bytes | None = None,
        *,
        step: str,
        reason: str,
        numbers: int = 0,
        result: str = "",
    ) -> None:
        worker, transcript = self._run.worker, self._transcript
        reply = SealedReply(
            study=self._study.id,
            run=self._run.id,
            site=worker.site_id,
            round=transcript.round,
            transcript=transcript.digest,
            sealed=sealed,
            keys=self._seals.wrapped_keys() if transcript.round == 1 else (),
            release=release,
        )
        body = pack(Signed.of(reply, worker.key, "sealed reply"))
        self.replies.put_nowait(
            Forwarded(body=body, reason=reason, step=step, numbers=numbers, result=result)
        )


def _together(by_site: Iterable[Sequence[Objection]]) -> list[Objection]:
    """Each site's first comes first, in an order that does not follow the sites'."""
    ranked = sorted((rank, each) for own in by_site for rank, each in enumerate(own))
    return list(dict.fromkeys(each for _, each in ranked))
