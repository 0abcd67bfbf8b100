"""A sealed round, from the other sites' replies to this site's.

A sealed run is one coroutine that reads from top to bottom. Each time that it adds something up, it
hands a reply to the request that is waiting, and sleeps until the master brings the next.
"""

import asyncio
import secrets
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sitefit_methods.interface import Floats
from sitefit_policies.judge import Refused, RoundTotal
from sitefit_protocol import fixedpoint, masks
from sitefit_protocol.encoding import canonical, pack, sha256
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.limits import MIB
from sitefit_protocol.messages import Signed, WireQuery
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed import draw, sums
from sitefit_protocol.sealed.messages import (
    Conclusion,
    Objection,
    RunRequest,
    SealedOpening,
    SealedReply,
    SealedSum,
    Turn,
)
from sitefit_protocol.sealed.seals import Seals
from sitefit_protocol.sealed.transcript import SealedTranscript
from sitefit_runtime.calls import Forwarded
from sitefit_worker.rounds.run import Run

OVERFLOW = Objection("overflow", "", "A sum is too large to carry. Rescale the largest variables.")


SCREENED = "screened"  # the step after which a run of a batch waits for those ahead of it

_NO_VALUES: Floats = np.zeros(0)
_BYTES_PER_CELL = 32  # of a design, while it is screened or fitted
_SHARE_FOR_A_BATCH = 1 / 16  # of a compute process's memory


class Round(NamedTuple):
    totals: Floats | None  # None if a site said "too far"
    too_far: tuple[str, str]  # its rule, and its name unless the plan is pooled
    notes: dict[str, bytes]  # by site id


class Wire:
    _seals: Seals

    def __init__(self, run: Run, request: RunRequest) -> None:
        self._objections: list[Objection] = []
        self._run, self._study, worker = run, run.held.study, run.worker
        self._position = self._study.position(worker.site_id)
        self._masks = masks.Masks(self._position)
        self._transcript = transcript = SealedTranscript(self._study, run.id, request, run.analysis)
        self._requests: asyncio.Queue[Sequence[Signed]] = asyncio.Queue()
        self.replies: asyncio.Queue[Forwarded | BaseException] = asyncio.Queue()
        self._to_add: WireQuery | None = None  # of this site's latest turn, if it is the adder
        self._snapshots = ""
        lot = run.held.adder_lot
        opening = SealedOpening(
            study=self._study.id,
            run=run.id,
            site=worker.site_id,
            request=transcript.request,
            revision=transcript.revision,
            design=transcript.design,
            run_key=self._masks.mask_key,
            is_large=bool(request.batch) and _is_large(run),
            commitment=draw.commitment_to(lot, self._study.id, worker.site_id) if lot else UNSET,
        )
        self.opening = pack(Signed.of(opening, worker.key, "sealed opening"))

    @property
    def is_objecting(self) -> bool:
        return bool(self._objections)

    def object(self, objections: Iterable[Objection]) -> None:
        """They go out with the next round, in place of this site's share."""
        self._objections += objections

    def deliver(self, previous: Sequence[Signed]) -> None:
        self._requests.put_nowait(previous)

    async def agree_keys(self) -> None:
        try:
            openings = self._transcript.add_openings(await self._requests.get())
            self._masks.agree([opening.run_key for opening in openings])
            if self._transcript.commitments:
                await self._draw_adder()
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        digest, adder = self._transcript.digest, self._transcript.adder
        self._seals = Seals(self._position, self._masks.secrets, digest, adder)

    async def _draw_adder(self) -> None:
        """The commitments are on disk before this site's lot leaves, so none can change after."""
        run, lot = self._run, self._run.held.adder_lot
        commitments = sha256(canonical(self._transcript.commitments))
        if lot and not run.worker.studies.hold_to_commitments(self._study.id, commitments):
            run.count_refusal(secrets.token_hex(16))
            raise Denied("other-draw")
        self._reply(b"", step="draw", reason="", lot=lot or UNSET)
        self._transcript.add_lots(await self._requests.get())

    async def add_up(self, step: str, values: Floats = _NO_VALUES, note: bytes = b"") -> RoundTotal:
        self._run.still_open()
        if not fixedpoint.fits(values):
            self.object([OVERFLOW])
        totals, _, notes = await self.round(WireQuery(step, {}, len(values)), values, note=note)
        if totals is None:
            raise self._run.bad_transcript(ProtocolError("A share is missing.", code="wrong-query"))
        return RoundTotal(totals, notes)

    async def round(
        self, query: WireQuery, values: Floats, *, too_far: str = "", note: bytes = b""
    ) -> Round:
        """Raises Refused if any site has objected."""
        digest, objections = self._transcript.digest, tuple(dict.fromkeys(self._objections))
        self._objections.clear()
        share = None if objections or too_far else self._masks.hide(values, digest)
        own = Turn(query=query, share=share, too_far=too_far, objections=objections, note=note)
        if self._study.is_plan and self._transcript.is_first_sealed_round:
            snapshot = self._run.worker.vault.digest(b"state", self._run.approval.snapshot.encode())
            own = replace(own, snapshot=snapshot)
        # Under `pooled`, even this site's log must not show whose objection it was.
        is_shown = share is None and not (objections and self._study.is_pooled)
        self._reply(
            self._seals.seal(own, digest),
            step=query.step,
            numbers=0 if is_shown else query.size,
            reason=(objections[0].rule if objections else too_far) if is_shown else "",
        )

        self._to_add = query if self._transcript.adder == self._position else None
        previous = await self._requests.get()
        self._to_add = None
        try:
            found = self._heard(previous, own)
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        turn, site = found.turn, self._study.sites[found.stopped_by].name
        self._snapshots = self._snapshots or turn.snapshot
        if turn.objections:
            raise Refused(turn.objections, site)
        refusal = turn.too_far, site if turn.too_far and not self._study.is_pooled else ""
        notes = {each.id: note for each, note in zip(self._study.sites, found.notes, strict=True)}
        return Round(None if turn.share is None else masks.total([turn.share]), refusal, notes)

    def add_for_all(self, number: int, previous: Sequence[Signed]) -> Forwarded:
        """As the adder, once for each round."""
        transcript, worker = self._transcript, self._run.worker
        query, self._to_add = self._to_add, None
        try:
            if query is None or number != transcript.round:
                raise ProtocolError("The sum is out of turn.", code="wrong-round")
            brings_keys = transcript.is_first_sealed_round
            found = self._together(
                transcript.check_replies(previous), query, brings_keys=brings_keys
            )
            replies = transcript.digest_with(previous)
            message = SealedSum(
                study=self._study.id,
                run=self._run.id,
                site=worker.site_id,
                round=number,
                transcript=transcript.digest,
                replies=replies,
                sealed=self._seals.seal(sums.as_one_turn(found), replies),
                keys=self._seals.wrapped_keys(for_a_sum=True) if brings_keys else (),
            )
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        return Forwarded(body=pack(Signed.of(message, worker.key, "sealed sum")))

    def conclude(self, conclusion: Conclusion, audited: str) -> None:
        conclusion = replace(conclusion, snapshots=self._snapshots)
        sealed, part = self._seals.conclude(conclusion, self._transcript.digest)
        # Where a site is named, it alone refused, and its own round's row says so.
        reason = (
            conclusion.objections[0].rule if conclusion.objections and not conclusion.site else ""
        )
        self._reply(sealed, part, step="conclusion", reason=reason, result=audited)

    def _heard(self, previous: Sequence[Signed], own: Turn) -> sums.Together:
        adder, brings_keys = self._transcript.adder, self._transcript.is_first_sealed_round
        if adder is None:
            replies = self._transcript.add_replies(previous)
            return self._together(replies, own.query, brings_keys=brings_keys)
        found = self._transcript.add_sum(previous)
        if brings_keys:
            self._seals.unwrap(adder, found.keys)
        turn = self._seals.open(adder, found.sealed, found.replies)
        return sums.from_adder(turn, own, self._position, len(self._study.sites))

    def _together(
        self, replies: Sequence[SealedReply], query: WireQuery, *, brings_keys: bool
    ) -> sums.Together:
        turns = []
        for position, reply in enumerate(replies):
            if brings_keys:
                self._seals.unwrap(position, reply.keys)
            turns.append(self._seals.open(position, reply.sealed, reply.transcript))
        return sums.together(turns, query, is_pooled=self._study.is_pooled)

    def _reply(
        self,
        sealed: bytes,
        release: bytes | None = None,
        *,
        step: str,
        reason: str,
        numbers: int = 0,
        result: str = "",
        lot: bytes | UnsetType = UNSET,
    ) -> None:
        worker, transcript = self._run.worker, self._transcript
        reply = SealedReply(
            study=self._study.id,
            run=self._run.id,
            site=worker.site_id,
            round=transcript.round,
            transcript=transcript.digest,
            sealed=sealed,
            keys=self._seals.wrapped_keys() if transcript.is_first_sealed_round else (),
            release=release,
            waits=step == SCREENED,
            lot=lot,
        )
        body = pack(Signed.of(reply, worker.key, "sealed reply"))
        self.replies.put_nowait(
            Forwarded(body=body, reason=reason, step=step, numbers=numbers, result=result)
        )


def _is_large(run: Run) -> bool:
    """By the whole plan and a power of two, so that no way of asking gives the number of rows."""
    analyses, rows = run.held.description.analyses.values(), 1 << run.approval.rows.bit_length()
    cells = rows * sum(max(len(each.needs), len(each.columns)) for each in analyses)
    room = run.worker.settings.limits.compute_memory_mib * MIB * _SHARE_FOR_A_BATCH
    return cells * _BYTES_PER_CELL > room
