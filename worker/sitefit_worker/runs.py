"""Opens and ends runs. They are never stored, so after a restart the master opens another."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from sitefit_policies.routes import Target
from sitefit_protocol.encoding import pack, sha256
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_protocol.messages import RoundRequest
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import PlanRequest, RunRequest, SealedRequest
from sitefit_protocol.study import SINGLE
from sitefit_runtime.calls import Forwarded
from sitefit_worker import readings
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.open_rounds import OpenRounds
from sitefit_worker.rounds import opening
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.sealed import SealedRounds
from sitefit_worker.rounds.wire import PlanWire
from sitefit_worker.rounds.wire_of_one import WireOfOne
from sitefit_worker.state.studies import Approval, HeldStudy
from sitefit_worker.upgrades import Upgrades
from sitefit_worker.worker import Worker

_MOST_RUNS_PER_STUDY = 64
_LAST_REPLIES_KEPT = 16


@dataclass
class _OpenRun:
    rounds: Rounds
    request: PlanRequest | RunRequest | None  # None for open rounds
    opening: Forwarded
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    last_progress_at: float = field(default_factory=time.monotonic)  # its opening or a conclusion
    last_request_at: float = field(default_factory=time.monotonic)
    requests: list[str] = field(default_factory=list)  # a hash for each round answered
    reply: Forwarded = field(default_factory=Forwarded)
    added: tuple[int, str, Forwarded] | None = None  # as an adder: a round, its hash and its sum

    def is_served_by(self, route: Target) -> bool:
        is_sealed, is_whole_plan = self.request is not None, isinstance(self.request, PlanRequest)
        return (route.is_sealed, route.is_whole_plan) == (is_sealed, is_whole_plan)


class _LastReply(NamedTuple):
    target: Target
    asked: str  # the hash of the request
    reply: Forwarded


class Runs:
    """The runs that are open at this site. Its length is their number.

    Each method that serves a master raises Denied, with the code that the master is to be told.
    """

    def __init__(self, worker: Worker, upgrades: Upgrades) -> None:
        self._worker = worker
        self._upgrades = upgrades
        self._runs: dict[tuple[str, str], _OpenRun] = {}
        self._last_replies: deque[_LastReply] = deque(maxlen=_LAST_REPLIES_KEPT)
        self._opening: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def __len__(self) -> int:
        return len(self._runs)

    def extracts_in_service(self) -> set[str]:
        """Returns the extracts that can still release: the approvals', and the open runs'."""
        running = (each.rounds.run for each in self._runs.values())
        accounts = (each.account for run in running for each in run.analyses.values())
        with_rows = (each for each in self._worker.studies.approvals() if not each.is_purged)
        approved = (each for approval in with_rows for each in approval.extracts)
        return {*approved, *(account.extract for account in accounts if account)}

    def forget_unused(self) -> None:
        """Deletes the stored extracts, records and populations that nothing can use any more."""
        worker, running = self._worker, (each.rounds.run.approval for each in self._runs.values())
        # A purged approval's extracts can release nothing, but they still carry its budgets.
        approved = (each for approval in worker.studies.approvals() for each in approval.extracts)
        worker.ledger.forget_unused({*self.extracts_in_service(), *approved})
        worker.releases.forget_unused(
            {a.population for a in (*worker.studies.approvals(), *running)}
        )

    async def open(
        self, study_id: str, run_id: str, request: PlanRequest | RunRequest | None, design: str
    ) -> Forwarded:
        """Opens a run of an approved study, and returns this site's signed opening.

        With no `request`, its rounds are open and not sealed. `design` is the master's hash of the
        model's columns, or "". Sending the same request again returns the same opening.
        """
        self._approved(study_id)
        await self._upgrades.measure(study_id)
        async with self._opening.setdefault(study_id, asyncio.Lock()):
            held, approval = self._approved(study_id)
            asked = _as_plan_request(held, request, design)
            if known := self._runs.get((study_id, run_id)):
                if known.request != request:
                    raise Denied("bad-transcript", "wrong-run")
                return known.opening
            if sum(each == study_id for each, _ in self._runs) >= _MOST_RUNS_PER_STUDY:
                raise Denied("busy")
            opening.require_servable(self._worker, held, asked)
            process = self._worker.pool.hold(approval.snapshot) or await self._start(held, approval)
            try:
                analyses, declined = await opening.take_up(
                    self._worker, held, approval, process, asked, self.extracts_in_service
                )
                if declined and not isinstance(request, PlanRequest):
                    raise declined[asked.analyses[0]]
                self._still_approved(held, approval)
            except BaseException as error:
                if isinstance(error, SitefitError):  # it may have let its rows go half way
                    self._worker.pool.retire(approval.snapshot)
                self._worker.pool.release(process)
                raise
            run = Run(
                worker=self._worker,
                id=run_id,
                held=held,
                approval=approval,
                process=process,
                analyses=analyses,
                screen_only=asked.screen_only,
                is_final=asked.is_final is True,
                still_open=lambda: self._still_open(opened),
                suspend=partial(self._suspend, study_id),
            )
            rounds: Rounds
            if isinstance(request, PlanRequest):
                rounds = SealedRounds(run, PlanWire(run, request, declined))
            else:
                rounds = SealedRounds(run, WireOfOne(run, request)) if request else OpenRounds(run)
            reasons = {name: each.reason for name, each in declined.items()}
            opened = _OpenRun(rounds, request, Forwarded(body=rounds.opening, declined=reasons))
            self._runs[study_id, run_id] = opened
            return opened.opening

    async def round(self, target: Target, request: RoundRequest | SealedRequest) -> Forwarded:
        """Returns this site's reply in the round that `target` names.

        Sending the latest request again returns the same reply, and a repeat of an older one is
        only refused. Any other round that is out of turn ends the run, and so does any failure.
        """
        self._approved(target.study)
        key, number, asked = (target.study, target.run), target.round, sha256(pack(request))
        opened = self._runs.get(key)
        if opened is None or not opened.is_served_by(target):
            return self._last_reply_again(target, asked)
        async with opened.lock:
            if opened.reply.is_last:
                return self._last_reply_again(target, asked)
            opened.last_request_at = time.monotonic()
            self._still_open(opened)
            answered = len(opened.requests)
            if opened.requests[number - 1 : number] == [asked]:
                if number < answered:
                    raise Denied("run-lost", "stale-round")
                return opened.reply
            try:
                if number != answered + 1:
                    code = "second-continuation" if number <= answered else "wrong-round"
                    error = ProtocolError("The round is out of turn.", code=code)
                    raise opened.rounds.run.bad_transcript(error)
                opened.reply = await opened.rounds.answer(request.previous)
            except BaseException as error:
                await self.close(*key)  # failure is final
                if isinstance(error, Denied) and error.code == "run-lost":
                    self._approved(target.study)  # which may say why
                raise
            opened.requests.append(asked)
            opened.last_request_at = time.monotonic()
            if opened.reply.conclusions:
                opened.last_progress_at = time.monotonic()
            if opened.reply.is_last:
                self._last_replies.append(_LastReply(target, asked, opened.reply))
                await self.close(*key)
            return opened.reply

    def _last_reply_again(self, target: Target, asked: str) -> Forwarded:
        """A plan's run closes itself, and its last reply may have been lost on the way."""
        for each in self._last_replies:
            if (each.target, each.asked) == (target, asked):
                return each.reply
        raise Denied("run-lost")

    async def add_up(self, target: Target, request: SealedRequest) -> Forwarded:
        """As the run's adder, returns the sum of all sites' replies to the latest round."""
        self._approved(target.study)
        opened, asked = self._runs.get((target.study, target.run)), sha256(pack(request))
        if not (opened and opened.is_served_by(target) and isinstance(opened.rounds, SealedRounds)):
            raise Denied("run-lost")
        async with opened.lock:
            self._still_open(opened)
            if opened.added and opened.added[:2] == (target.round, asked):
                return opened.added[2]
            if target.round < len(opened.requests):
                raise Denied("run-lost", "stale-round")
            try:
                found = opened.rounds.add_up(target.round, request.previous)
            except BaseException:
                await self.close(target.study, target.run)
                raise
            opened.added = target.round, asked, found
            return found

    async def close(self, study_id: str, run_id: str) -> None:
        """Ends a run and frees its memory, if it is open."""
        if opened := self._runs.pop((study_id, run_id), None):
            run = opened.rounds.run
            opened.rounds.stop()
            with suppress(SitefitError):
                for analysis in () if opened.reply.is_last else run.analyses.values():
                    await run.process.call(calls.Forget(run=analysis.id))
            self._worker.pool.release(run.process)

    def abort(self, study_id: str) -> None:
        """Ends all of a study's runs at once, and the processes that hold their rows."""
        for kept in [each for each in self._last_replies if each.target.study == study_id]:
            self._last_replies.remove(kept)
        for key in [key for key in self._runs if key[0] == study_id]:
            rounds = self._runs.pop(key).rounds
            rounds.stop()
            rounds.run.process.end()
            self._worker.pool.release(rounds.run.process)

    async def close_stale(self) -> None:
        """Ends the runs that have had no request, or no conclusion, for too long."""
        idle_seconds = self._worker.settings.limits.idle_seconds
        for key, opened in list(self._runs.items()):
            silent = time.monotonic() - opened.last_request_at > idle_seconds
            if (silent or self._is_too_old(opened)) and not opened.lock.locked():
                await self.close(*key)

    def _suspend(self, study_id: str) -> None:
        worker = self._worker
        held = worker.studies.find(study_id)
        if held.state != "approved":  # as after an earlier refusal in the same round
            return
        self.abort(study_id)
        worker.studies.save(
            held.decided("suspended", "sitefit", "repeated refusals", held.approval)
        )
        worker.unrecorded.add_own("study.suspend", study_id, "repeated-refusals")

    def _approved(self, study_id: str) -> tuple[HeldStudy, Approval]:
        held = self._worker.studies.find(study_id)
        if held.state != "approved" or held.approval is None:
            raise Denied(held.state)
        if held.approval.is_purged:
            raise Denied(held.state_for_master, "purged")
        return held, held.approval

    def _still_open(self, opened: _OpenRun) -> None:
        run = opened.rounds.run
        self._approved(run.held.study.id)
        if self._runs.get((run.held.study.id, run.id)) is not opened:
            raise Denied("run-lost")
        if self._is_too_old(opened):
            raise Denied("run-lost", "run-too-old")

    def _is_too_old(self, opened: _OpenRun) -> bool:
        return time.monotonic() - opened.last_progress_at > self._worker.settings.limits.run_seconds

    async def _start(self, held: HeldStudy, approval: Approval) -> ComputeProcess:
        worker, study = self._worker, held.study
        # Queue before reading, so that waiting runs hold no rows.
        async with worker.pool.fresh(study, approval.rows * len(held.description.needs)) as process:
            self._still_approved(held, approval)
            reading = await readings.frozen(worker, approval)
            await worker.load(process, study, reading.table, reading.extract.row_ids)
            self._still_approved(held, approval)
            worker.pool.keep(approval.snapshot, process)
            process.holders += 1
            return process

    def _still_approved(self, held: HeldStudy, approval: Approval) -> None:
        """A run that was waiting to open must not outlive a decision or a refresh."""
        now, current = self._approved(held.study.id)
        if (now.decided_at, current.frozen_at) != (held.decided_at, approval.frozen_at):
            raise Denied("run-lost")


def _as_plan_request(
    held: HeldStudy, request: PlanRequest | RunRequest | None, design: str
) -> PlanRequest:
    """Any other request is served as one for a plan of one analysis."""
    if isinstance(request, PlanRequest):
        if not held.study.is_plan:
            raise Denied("malformed")
        return request
    request = request or RunRequest(analysis=SINGLE)
    planned = None if request.follow_up else held.description.analyses.get(request.analysis)
    if design and planned and design != planned.design:
        raise Denied("design")
    if request.is_final:  # only a master that runs a whole plan at once can ask for that
        raise Denied("malformed")
    if request.batch and (request.follow_up or not held.study.is_plan):
        raise Denied("malformed")
    return PlanRequest(
        analyses=(request.analysis,), follow_up=request.follow_up, screen_only=request.screen_only
    )
