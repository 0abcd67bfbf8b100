"""Answers the gateway's calls on the run socket, most of which carry a master's request.

The gateway may have been taken over, so each request's signature and study are checked again here.
Only the gateway checks that a token has not been used before.
"""

import logging
import secrets
import time

from msgspec.structs import replace

from sitefit_policies.routes import Target, match_route
from sitefit_protocol import tokens
from sitefit_protocol.conversations import NewMessage, Thread
from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import ProtocolError, SitefitError, StudyError
from sitefit_protocol.messages import Closed, Proposal, RoundRequest, StudyStatus
from sitefit_protocol.refusals import REFUSALS, Denied
from sitefit_protocol.sealed import draw
from sitefit_protocol.sealed.messages import PlanRequest, RunRequest, SealedRequest
from sitefit_protocol.study import StudySpec, study_from_dict
from sitefit_runtime.calls import Act, Anchor, CollectActs, Forward, Forwarded, RunCall
from sitefit_worker import catalogues
from sitefit_worker.compute.calls import Describe
from sitefit_worker.runs import Runs
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

_MOST_PENDING_PER_MASTER = 50

_log = logging.getLogger("sitefit.worker")


class Requests:
    """Carries out the calls that the gateway may make."""

    def __init__(self, worker: Worker, runs: Runs) -> None:
        self._worker = worker
        self._runs = runs

    async def handle(self, call: RunCall) -> Forwarded | dict[str, Act] | None:
        """Returns the answer to one call. For a master's request, any error becomes a refusal's
        code.
        """
        if isinstance(call, Anchor):
            self._worker.anchors.add(call.seq, call.row_hash)
            return None
        if isinstance(call, CollectActs):
            self._worker.unrecorded.remove(call.recorded)
            return self._worker.unrecorded.lend()
        # Only codes go back: an error's text could quote a row.
        try:
            return await self._forwarded(call)
        except Exception as error:
            denied = _as_denial(error)
            return Forwarded(refusal=denied.code, reason=denied.reason)

    async def _forwarded(self, call: Forward) -> Forwarded:
        target = match_route(call.method, call.path)
        master = self._master_behind(call)
        if target.action == "propose":
            await self._take_proposal(master, target, call.body)
        held = self._worker.studies.get(target.study)
        if held is None or held.master != master:
            raise Denied("no-study")

        try:
            answer = await self._act(held, target, call)
        except Denied as denied:
            answer = Forwarded(refusal=denied.code, reason=denied.reason)
        if self._worker.masters.key_of(master) is None:
            raise Denied("unregistered", "master-revoked")
        return replace(answer, has_acts=bool(self._worker.unrecorded))

    def _master_behind(self, call: Forward) -> str:
        try:
            master = tokens.claimed_issuer(call.token)
            key = self._worker.masters.key_of(master)
            if key is None:
                raise Denied("unregistered", "unknown-master")
            claims = tokens.verify(
                call.token, key, self._worker.site_id, call.method, call.path, time.time()
            )
            if not claims.names_body(call.body):
                raise Denied("token", "token-binding")
        except ProtocolError as error:
            raise Denied("clock" if error.code == "clock" else "token", error.code) from None
        return master

    async def _act(self, held: HeldStudy, target: Target, call: Forward) -> Forwarded:
        runs = self._runs
        match target.action:
            case "propose" | "status":
                expires = held.approval.expires if held.approval else None
                reason = held.reason if held.state == "rejected" else ""
                status = StudyStatus(state=held.state_for_master, expires=expires, reason=reason)
                if held.study.is_catalogue and held.approval:
                    status = replace(status, counts_left=catalogues.counts_left(self._worker, held))
                if (left := self._worker.follow_ups_left(held)) is not None:
                    status = replace(status, follow_ups_left=left)
                return Forwarded(body=pack(status))
            case "retract":
                if held.state != "pending":
                    raise Denied("decided")
                self._worker.studies.retract(held)
                return Forwarded(body=pack(Closed()))
            case "message" | "messages":
                notes, study = self._worker.notes, held.study.id
                if target.action == "message":
                    notes.add_message(study, "investigator", unpack(call.body, NewMessage))
                contact = self._worker.settings.contact
                thread = Thread(contact=contact, messages=notes.get(study).messages)
                return Forwarded(body=pack(thread))
            case "open":
                request: PlanRequest | RunRequest | None = None
                if target.is_whole_plan:
                    request = unpack(call.body, PlanRequest)
                elif target.is_sealed:
                    request = unpack(call.body, RunRequest)
                else:
                    self._allow_open_rounds(held.study.id)
                opened = await runs.open(held.study.id, target.run, request, call.design)
                return replace(opened, expires=int(held.approval.expires) if held.approval else 0)
            case "round":
                if target.is_sealed:
                    return await runs.round(target, unpack(call.body, SealedRequest))
                return await runs.round(target, unpack(call.body, RoundRequest))
            case "sum":
                return await runs.add_up(target, unpack(call.body, SealedRequest))
            case "close":
                await runs.close(target.study, target.run)
                return Forwarded(body=pack(Closed()))
        raise Denied("no-route")

    def _allow_open_rounds(self, study: str) -> None:
        worker = self._worker
        held = worker.studies.get(study)
        is_sealed = held.is_sealed if held else worker.studies.was_sealed(study)
        if is_sealed or worker.profile.open_rounds.refuse:
            raise Denied("sealed")

    async def _take_proposal(self, master: str, target: Target, body: bytes) -> None:
        worker = self._worker
        try:
            study = study_from_dict(unpack(body, Proposal).study)
            is_theirs = study.master is not None and study.master.id == master
            is_for_us = any(card.id == worker.site_id for card in study.sites)
            if not (study.id == target.study and is_theirs and is_for_us) or study.follow_ups:
                raise Denied("bad-proposal")
            if not target.is_sealed:
                if study.is_plan:
                    raise Denied("sealed")
                self._allow_open_rounds(study.id)
            known = worker.studies.get(study.id)
            if not known:
                self._check_inbox(master)
            # The id leaves out the order of the variables, in which `.` lists them.
            if known and list(known.study.variables) == list(study.variables):
                description = known.description
            else:
                async with worker.pool.describing() as process:
                    description = await process.call(Describe(study=study))
        except StudyError:
            raise Denied("bad-proposal") from None
        if known := worker.studies.get(study.id):  # a twin request may have been quicker
            if known.description.design != description.design:
                raise Denied("design")
            if target.is_sealed and known.state == "pending":
                lot = known.adder_lot or self._new_lot(study, target)
                if not known.is_sealed or lot != known.adder_lot:
                    worker.studies.save(replace(known, is_sealed=True, adder_lot=lot))
            return
        self._check_inbox(master)
        if not target.is_sealed:
            self._allow_open_rounds(study.id)
        amended = worker.studies.get(study.amends)
        held = HeldStudy(
            study=study,
            master=master,
            description=description,
            proposed_at=time.time(),
            is_sealed=target.is_sealed,
            first_version=amended.lineage if amended and amended.master == master else "",
            adder_lot=self._new_lot(study, target),
        )
        worker.studies.save(held)

    def _new_lot(self, study: StudySpec, target: Target) -> bytes:
        """This site's part in the draw of the adder, or nothing if the study has no draw."""
        is_drawn = target.draws_adder or self._worker.studies.had_draw(study.id)
        return secrets.token_bytes(draw.LOT_BYTES) if is_drawn and draw.has_adder(study) else b""

    def _check_inbox(self, master: str) -> None:
        waiting = [
            h for h in self._worker.studies.all() if (h.master, h.state) == (master, "pending")
        ]
        if len(waiting) >= _MOST_PENDING_PER_MASTER:
            raise Denied("inbox-full")


def _as_denial(error: Exception) -> Denied:
    if isinstance(error, Denied):
        return error
    if isinstance(error, SitefitError) and error.code in REFUSALS:
        if error.code == "site-fault":
            _log.error("%s", error.cause)  # made of a type and a place, never of a value
        return Denied(error.code)
    _log.error("A request failed", exc_info=error)
    return Denied("site-fault")
