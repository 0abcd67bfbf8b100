"""A sealed round: this site's turns leave masked, sealed and signed, and all sites' come back."""

import asyncio
import json
import secrets
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sitefit_policies.judge import Refused
from sitefit_protocol import limits, masks
from sitefit_protocol.encoding import canonical, pack, sha256
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import BYTES_PER_NUMBER, Signed
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed import draw, sums
from sitefit_protocol.sealed.evidence import as_audited
from sitefit_protocol.sealed.messages import (
    Conclusion,
    Offer,
    PlanReply,
    PlanRequest,
    SealedConclusion,
    SealedOpening,
    SealedReply,
    SealedSum,
    Turn,
)
from sitefit_protocol.sealed.seals import Seals
from sitefit_protocol.sealed.transcript import PlanTranscript, SealedChain, offer_of
from sitefit_protocol.text import date_text
from sitefit_runtime.calls import AuditedConclusion, AuditedTurn, Forwarded
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.turns import OwnTurn, RoundResult, Totals

_MOST_ANALYSES_AT_ONCE = 32  # each is compared with all the others, in notes that every site reads
_BYTES_PER_CELL = 32  # of a design, while it is screened or fitted
_SHARE_OF_MEMORY = 1 / 16  # of a compute process's, that analyses side by side may take


class Wire(ABC):
    """Carries one run's turns to the other sites and back, by way of the master.

    The master's requests come in through `deliver`, and this site's replies go out through the
    queue `replies`. `PlanWire` and `WireOfOne` each supply the form of the messages. Wherever the
    sites' messages do not fit together, Denied is raised.
    """

    opening: bytes
    analyses_at_once = 1
    _seals: Seals

    def __init__(self, run: Run, transcript: SealedChain, requested: Collection[str]) -> None:
        self._run, self._study, self._transcript = run, run.held.study, transcript
        self._requested = requested
        self._position = self._study.position(run.worker.site_id)
        self._masks = masks.Masks(self._position)
        self._requests: asyncio.Queue[Sequence[Signed]] = asyncio.Queue()
        self.replies: asyncio.Queue[Forwarded | BaseException] = asyncio.Queue()
        self._conclusions: dict[str, Conclusion] = {}  # that go with the next reply
        self._to_add: dict[str, Turn] | None = None  # this site's latest turns, if it is the adder
        self._snapshots = ""
        self._snapshot_dates: tuple[str, ...] = ()

    def deliver(self, previous: Sequence[Signed]) -> None:
        """Takes the sites' messages of the last round, which the master has brought."""
        self._requests.put_nowait(previous)

    async def agree_keys(self) -> None:
        """Waits for all sites' openings, checks them, and derives the run's masks and seals."""
        try:
            openings = self._transcript.add_openings(await self._requests.get())
            self._masks.agree([opening.run_key for opening in openings])
            if self._transcript.commitments:
                await self._draw_adder()
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        if any(each.is_large for each in openings):
            self.analyses_at_once = 1
        if all(each.snapshot_date for each in openings):
            self._snapshot_dates = tuple(str(each.snapshot_date) for each in openings)
        digest, adder = self._transcript.digest, self._transcript.adder
        self._seals = Seals(self._position, self._masks.secrets, digest, adder)

    async def round(
        self, turns: Mapping[str, OwnTurn], fitting: Collection[str] = ()
    ) -> dict[str, RoundResult]:
        """Sends this site's turns, waits for the other sites', and returns each analysis's result.

        A round may have room for only some of the turns, but always for one. The caller hands the
        others in again. `fitting` names the analyses that are past their screening.
        """
        turns = self._turns_with_room(turns)
        own = self._masked(turns)
        reply = self._signed_reply(self._seal(own, self._transcript.digest))
        self._hand_over(reply, {n: self._as_audited(each) for n, each in turns.items()}, fitting)

        self._to_add = own if self._transcript.adder == self._position else None
        previous = await self._requests.get()
        self._to_add = None
        try:
            heard = self._heard(previous, own)
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        return self._results(heard)

    def add_for_all(self, number: int, previous: Sequence[Signed]) -> Forwarded:
        """As the adder, returns the signed sum of the replies in `previous`, once for
        each round.
        """
        transcript, worker = self._transcript, self._run.worker
        own, self._to_add = self._to_add, None
        try:
            if own is None or number != transcript.round:
                raise ProtocolError("The sum is out of turn.", code="wrong-round")
            brings_keys = transcript.is_first_sealed_round
            found = self._together(transcript.check_replies(previous), own, brings_keys=brings_keys)
            replies = transcript.digest_with(previous)
            message = SealedSum(
                study=self._study.id,
                run=self._run.id,
                site=worker.site_id,
                round=number,
                transcript=transcript.digest,
                replies=replies,
                sealed=self._seal({n: sums.as_one_turn(e) for n, e in found.items()}, replies),
                keys=self._seals.wrapped_keys(for_a_sum=True) if brings_keys else (),
            )
        except ProtocolError as error:
            raise self._run.bad_transcript(error) from None
        return Forwarded(body=pack(Signed.of(message, worker.key, "sealed sum")))

    def conclude(self, analysis: AnalysisInRun, conclusion: Conclusion) -> None:
        """Keeps an analysis's conclusion for the next reply.

        It is dropped if the master did not ask for this analysis, which ran only for another's
        sake.
        """
        if analysis.name in self._requested:
            self._conclusions[analysis.name] = replace(
                conclusion, snapshots=self._snapshots, snapshot_dates=self._snapshot_dates or UNSET
            )

    @abstractmethod
    def finish(self) -> None:
        """Hands over the run's last reply, which has no turn."""

    @abstractmethod
    def _hand_over(
        self, reply: Signed, turns: dict[str, AuditedTurn], fitting: Collection[str] = ()
    ) -> None: ...

    @abstractmethod
    def _seal(self, turns: Mapping[str, Turn], transcript: bytes) -> bytes: ...

    @abstractmethod
    def _open(
        self, sender: int, sealed: bytes, transcript: bytes, own: Mapping[str, Turn]
    ) -> dict[str, Turn]:
        """Another site's turns, which must be for the same analyses as this site's `own`."""

    def _signed_opening(self, offer: Offer, **more: Any) -> bytes:
        run, lot = self._run, self._run.held.adder_lot
        site = run.worker.site_id
        opening = SealedOpening(
            study=self._study.id,
            run=run.id,
            site=site,
            request=self._transcript.request,
            revision=offer.revision,
            design=offer.design,
            run_key=self._masks.mask_key,
            commitment=draw.commitment_to(lot, self._study.id, site) if lot else UNSET,
            snapshot_date=date_text(run.approval.frozen_at) if self._study.version >= 3 else UNSET,
            **more,
        )
        return pack(Signed.of(opening, run.worker.key, "sealed opening"))

    async def _draw_adder(self) -> None:
        """The commitments are on disk before this site's lot leaves, so none can change after."""
        run, lot = self._run, self._run.held.adder_lot
        commitments = sha256(canonical(self._transcript.commitments))
        if lot and not run.worker.studies.hold_to_commitments(self._study.id, commitments):
            run.count_refusal(secrets.token_hex(16))
            raise Denied("other-draw")
        self._hand_over(self._signed_reply(b"", lot=lot or UNSET), {})
        self._transcript.add_lots(await self._requests.get())

    def _turns_with_room(self, turns: Mapping[str, OwnTurn]) -> dict[str, OwnTurn]:
        """All sites' turns have the same sizes, so all sites choose the same."""
        each_site = limits.ROUND_BYTES // (2 * len(self._study.sites))
        room = min(each_site, limits.SHARE_NUMBERS * BYTES_PER_NUMBER)
        chosen: dict[str, OwnTurn] = {}
        for name, turn in turns.items():
            room -= turn.query.size * BYTES_PER_NUMBER
            room -= sum(len(each.data) for each in turn.query.arrays.values())
            if chosen and room < 0:
                break
            chosen[name] = turn
        return chosen

    def _masked(self, turns: Mapping[str, OwnTurn]) -> dict[str, Turn]:
        """One mask covers the values of all the turns, end to end."""
        values = [t.values if t.has_share else np.zeros(t.query.size) for t in turns.values()]
        masked, snapshot = self._masks.hide(np.concatenate(values), self._transcript.digest), ""
        if self._study.is_plan and self._transcript.is_first_sealed_round:
            name = self._run.approval.carried_from or self._run.approval.snapshot
            snapshot = self._run.worker.vault.digest(b"state", name.encode())
        found, end = {}, 0
        for name, turn in turns.items():
            start, end = end, end + turn.query.size * BYTES_PER_NUMBER
            found[name] = Turn(
                query=turn.query,
                share=masked[start:end] if turn.has_share else None,
                too_far=turn.too_far,
                objections=turn.objections,
                note=turn.note,
                snapshot=snapshot,
            )
        return found

    def _as_audited(self, turn: OwnTurn) -> AuditedTurn:
        # Under `pooled`, even this site's log must not show whose objection it was.
        if turn.has_share or (turn.objections and self._study.is_pooled):
            return AuditedTurn(step=turn.query.step, numbers=turn.query.size)
        reason = turn.objections[0].rule if turn.objections else turn.too_far
        return AuditedTurn(step=turn.query.step, numbers=0, reason=reason)

    def _heard(self, previous: Sequence[Signed], own: dict[str, Turn]) -> dict[str, sums.Together]:
        adder, brings_keys = self._transcript.adder, self._transcript.is_first_sealed_round
        if adder is None:
            replies = self._transcript.add_replies(previous)
            return self._together(replies, own, brings_keys=brings_keys)
        found = self._transcript.add_sum(previous)
        if brings_keys:
            self._seals.unwrap(adder, found.keys)
        added, sites = self._open(adder, found.sealed, found.replies, own), len(self._study.sites)
        return {
            n: sums.from_adder(added[n], each, self._position, sites) for n, each in own.items()
        }

    def _together(
        self, replies: Sequence[SealedReply], own: dict[str, Turn], *, brings_keys: bool
    ) -> dict[str, sums.Together]:
        by_site, is_pooled = [], self._study.is_pooled
        for position, reply in enumerate(replies):
            if brings_keys:
                self._seals.unwrap(position, reply.keys)
            by_site.append(self._open(position, reply.sealed, reply.transcript, own))
        return {
            name: sums.together([each[name] for each in by_site], turn.query, is_pooled=is_pooled)
            for name, turn in own.items()
        }

    def _results(self, heard: Mapping[str, sums.Together]) -> dict[str, RoundResult]:
        sites, results = self._study.sites, dict[str, RoundResult]()
        totals = masks.total([b"".join(each.turn.share or b"" for each in heard.values())])
        for name, each in heard.items():
            turn, site, values = each.turn, sites[each.stopped_by].name, None
            if turn.share is not None:
                values, totals = totals[: turn.query.size], totals[turn.query.size :]
            self._snapshots = self._snapshots or turn.snapshot
            if turn.objections:
                results[name] = Refused(turn.objections, site)
            else:
                too_far = turn.too_far, site if turn.too_far and not self._study.is_pooled else ""
                notes = {card.id: note for card, note in zip(sites, each.notes, strict=True)}
                results[name] = Totals(values, too_far, notes)
        return results

    def _signed_reply(
        self, sealed: bytes, release: bytes | None = None, lot: bytes | UnsetType = UNSET
    ) -> Signed:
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
            lot=lot,
        )
        return Signed.of(reply, worker.key, "sealed reply")


class PlanWire(Wire):
    """The messages of a plan's run.

    A reply has a turn for each analysis at work, and conclusions.
    """

    analyses_at_once = _MOST_ANALYSES_AT_ONCE
    _transcript: PlanTranscript

    def __init__(self, run: Run, request: PlanRequest, declined: Mapping[str, Denied]) -> None:
        offers = {
            name: Offer(revision=0, design="", refusal=declined[name].code)
            if name in declined
            else offer_of(run.analyses[name].description)
            for name in request.analyses
        }
        super().__init__(run, PlanTranscript(run.held.study, run.id, request, offers), offers)
        self._request = request
        is_large = len(run.analyses) > 1 and _is_large(run)
        no_offer = Offer(revision=0, design="")
        self.opening = self._signed_opening(no_offer, offers=offers, is_large=is_large)

    def finish(self) -> None:
        """Hands over the run's last reply, which holds the remaining conclusions."""
        self._hand_over(self._signed_reply(b""), {}, is_last=True)

    def _hand_over(
        self,
        reply: Signed,
        turns: dict[str, AuditedTurn],
        fitting: Collection[str] = (),
        *,
        is_last: bool = False,
    ) -> None:
        ended, self._conclusions = self._conclusions, {}
        whole = PlanReply(
            reply=reply,
            conclusions={name: self._signed_conclusion(name, e) for name, e in ended.items()},
            screening=tuple(name for name in turns if name not in fitting),
            fitting=tuple(fitting),
        )
        audited = {name: audited_conclusion(name, each) for name, each in ended.items()}
        self.replies.put_nowait(
            Forwarded(body=pack(whole), turns=turns, conclusions=audited, is_last=is_last)
        )

    def _signed_conclusion(self, name: str, conclusion: Conclusion) -> Signed:
        run, digest = self._run, self._transcript.digest_for(name)
        sealed, part = self._seals.conclude(conclusion, digest)
        message = SealedConclusion(
            study=self._study.id,
            run=run.id,
            site=run.worker.site_id,
            request=sha256(pack(self._request.for_one(name))),
            revision=run.analyses[name].description.revision,
            transcript=digest,
            sealed=sealed,
            release=part,
        )
        return Signed.of(message, run.worker.key, "conclusion")

    def _seal(self, turns: Mapping[str, Turn], transcript: bytes) -> bytes:
        return self._seals.seal_all(turns, transcript)

    def _open(
        self, sender: int, sealed: bytes, transcript: bytes, own: Mapping[str, Turn]
    ) -> dict[str, Turn]:
        turns = self._seals.open_all(sender, sealed, transcript)
        sums.require_same_layout(turns, own)
        return turns


def audited_conclusion(analysis: str, conclusion: Conclusion) -> AuditedConclusion:
    """Returns what the audit log is to say of a conclusion, including the whole result."""
    found: dict[str, Any] = {"analysis": analysis}
    if conclusion.outcome:
        found["result"] = {key: as_audited(each) for key, each in conclusion.outcome.values.items()}
    elif conclusion.problem:
        found["failed"] = conclusion.problem.cause
    elif conclusion.objections:
        found["refused"] = msgspec.to_builtins(conclusion.objections)
    else:
        found["screening"] = "passed"
    # Where a site is named, it alone refused, and its own round's row says so.
    reason = conclusion.objections[0].rule if conclusion.objections and not conclusion.site else ""
    return AuditedConclusion(result=json.dumps(found, separators=(",", ":")), reason=reason)


def _is_large(run: Run) -> bool:
    """Counts the whole plan, and rounds the rows up to a power of two, to hide their number."""
    analyses, rows = run.held.description.analyses.values(), 1 << run.approval.rows.bit_length()
    cells = rows * sum(max(len(each.needs), len(each.columns)) for each in analyses)
    room = run.worker.settings.limits.compute_memory_mib * limits.MIB * _SHARE_OF_MEMORY
    return cells * _BYTES_PER_CELL > room
