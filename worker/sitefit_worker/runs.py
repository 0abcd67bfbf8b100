"""Opens and ends runs. They are never stored, so after a restart the master opens another."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakValueDictionary

from sitefit_policies.routes import Target
from sitefit_protocol.encoding import pack, sha256
from sitefit_protocol.errors import ProtocolError, SitefitError
from sitefit_protocol.facts import Description
from sitefit_protocol.messages import RoundRequest
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Objection, RunRequest, SealedRequest
from sitefit_protocol.study import SINGLE
from sitefit_runtime.calls import Forwarded
from sitefit_worker import candidates, readings
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.open_rounds import OpenRounds
from sitefit_worker.rounds import follow_ups
from sitefit_worker.rounds.batches import Batches
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.sealed import SealedRounds
from sitefit_worker.state.studies import Account, Approval, HeldStudy
from sitefit_worker.upgrades import Upgrades
from sitefit_worker.worker import Worker

_MOST_RUNS_PER_STUDY = 64


@dataclass
class _Open:
    rounds: Rounds
    request: RunRequest | None  # None for open rounds
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    opened_at: float = field(default_factory=time.monotonic)
    last_request_at: float = field(default_factory=time.monotonic)
    requests: list[str] = field(default_factory=list)  # a hash for each round answered
    reply: Forwarded = field(default_factory=Forwarded)
    added: tuple[int, str, Forwarded] | None = None  # as an adder: a round, its hash and its sum


class Runs:
    def __init__(self, worker: Worker, upgrades: Upgrades) -> None:
        self._worker = worker
        self._upgrades = upgrades
        self._runs: dict[tuple[str, str], _Open] = {}
        self._batches = Batches()
        self._opening: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def __len__(self) -> int:
        return len(self._runs)

    def extracts_in_service(self) -> set[str]:
        """Those that can still release: the approvals', and any that a run began on."""
        accounts = (each.rounds.run.account for each in self._runs.values())
        approved = (
            each for approval in self._worker.studies.approvals() for each in approval.extracts
        )
        return {*approved, *(account.extract for account in accounts if account)}

    def forget_unused(self) -> None:
        worker, running = self._worker, (each.rounds.run.approval for each in self._runs.values())
        worker.ledger.forget_unused(self.extracts_in_service())
        worker.releases.forget_unused(
            {a.population for a in (*worker.studies.approvals(), *running)}
        )

    async def open(
        self, study_id: str, run_id: str, request: RunRequest | None, design: str
    ) -> bytes:
        """With no `request` the rounds are open. `design` is the master's if it states one."""
        self._approved(study_id)
        await self._upgrades.measure(study_id)
        async with self._opening.setdefault(study_id, asyncio.Lock()):
            held, approval = self._approved(study_id)
            planned = held.description.analyses.get(request.analysis if request else SINGLE)
            if (
                design
                and planned
                and not (request and request.follow_up)
                and design != planned.design
            ):
                raise Denied("design")
            if known := self._runs.get((study_id, run_id)):
                if known.request != request:
                    raise Denied("bad-transcript", "wrong-run")
                return known.rounds.opening
            if sum(each == study_id for each, _ in self._runs) >= _MOST_RUNS_PER_STUDY:
                raise Denied("busy")
            self._require_servable(held, request)
            process = self._worker.pool.hold(approval.snapshot) or await self._start(held, approval)
            try:
                analysis, account, objections = await self._take_up(
                    held, approval, process, request
                )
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
                analysis=analysis,
                account=account,
                batches=self._batches,
                still_open=lambda: self._still_open(opened),
                suspend=partial(self._suspend, study_id),
            )
            rounds = SealedRounds(run, request, objections) if request else OpenRounds(run)
            self._runs[study_id, run_id] = opened = _Open(rounds, request)
            return rounds.opening

    async def round(self, target: Target, request: RoundRequest | SealedRequest) -> Forwarded:
        self._approved(target.study)
        opened, number = self._runs.get((target.study, target.run)), target.round
        if opened is None or target.is_sealed != (opened.request is not None):
            raise Denied("run-lost")
        asked = sha256(pack(request))
        async with opened.turn:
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
                await self.close(target.study, target.run)  # failure is final
                if isinstance(error, Denied) and error.code == "run-lost":
                    self._approved(target.study)  # which may say why
                raise
            opened.requests.append(asked)
            opened.last_request_at = time.monotonic()
            return opened.reply

    async def add_up(self, target: Target, request: SealedRequest) -> Forwarded:
        """Every site's reply to the latest round, for the others."""
        self._approved(target.study)
        opened, asked = self._runs.get((target.study, target.run)), sha256(pack(request))
        if opened is None or not isinstance(opened.rounds, SealedRounds):
            raise Denied("run-lost")
        async with opened.turn:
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
        if opened := self._runs.pop((study_id, run_id), None):
            run = opened.rounds.run
            opened.rounds.stop()
            with suppress(SitefitError):
                await run.process.call(calls.Forget(run=run.solver))
            self._worker.pool.release(run.process)

    def abort(self, study_id: str) -> None:
        """Drop a study's runs and the rows that they hold, at once."""
        for key in [key for key in self._runs if key[0] == study_id]:
            rounds = self._runs.pop(key).rounds
            rounds.stop()
            rounds.run.process.end()
            self._worker.pool.release(rounds.run.process)

    async def close_stale(self) -> None:
        idle_seconds = self._worker.settings.limits.idle_seconds
        for key, opened in list(self._runs.items()):
            silent = time.monotonic() - opened.last_request_at > idle_seconds
            if (silent or self._is_too_old(opened)) and not opened.turn.locked():
                await self.close(*key)

    def _require_servable(self, held: HeldStudy, request: RunRequest | None) -> None:
        """A roster may have been left, or the profile tightened, since the approval."""
        assert held.approval is not None
        if held.study.is_pooled:
            if not self._worker.rosters.confirmed_for(held.study):
                raise Denied("roster")
            if candidates.obstacle(self._worker, held):
                raise Denied("policy", "pooled")
        if request and request.batch and (request.follow_up or not held.study.is_plan):
            raise Denied("malformed")
        if request and request.follow_up is None:
            if request.analysis not in held.study.analyses:
                raise Denied("malformed")
            if request.analysis in held.approval.terms.struck:
                raise Denied("struck")
        earlier = held.study.task(request.analysis, request.follow_up).chain if request else ()
        if any(each.name in held.approval.terms.struck for each in earlier):
            raise Denied("struck")

    async def _take_up(
        self,
        held: HeldStudy,
        approval: Approval,
        process: ComputeProcess,
        request: RunRequest | None,
    ) -> tuple[Description, Account | None, Sequence[Objection]]:
        worker = self._worker
        if request and request.follow_up:
            in_service = self.extracts_in_service()
            return await follow_ups.take_up(worker, held, approval, process, request, in_service)
        name = request.analysis if request else SINGLE
        analysis = process.description.analyses[name]
        if not held.study.is_pooled:  # whose screening does this
            waivers = approval.terms.waivers
            screen = calls.ScreenAlone(
                run="", analysis=analysis.key, thresholds=worker.thresholds(waivers)
            )
            alone = await process.call(screen)
            # IT may have tightened the profile since the approval.
            if rule := worker.profile.now_refused_by(alone.facts, len(held.study.sites), waivers):
                raise Denied("policy", rule)
        return analysis, approval.accounts[name], ()

    def _suspend(self, study_id: str) -> None:
        worker = self._worker
        held = worker.studies.find(study_id)
        self.abort(study_id)
        worker.studies.save(
            held.decided("suspended", "sitefit", "repeated refusals", held.approval)
        )
        worker.unrecorded.add_own("study.suspend", study_id, "repeated-refusals")

    def _approved(self, study_id: str) -> tuple[HeldStudy, Approval]:
        held = self._worker.studies.find(study_id)
        if held.state != "approved" or held.approval is None:
            raise Denied(held.state)
        return held, held.approval

    def _still_open(self, opened: _Open) -> None:
        run = opened.rounds.run
        self._approved(run.held.study.id)
        if self._runs.get((run.held.study.id, run.id)) is not opened:
            raise Denied("run-lost")
        if self._is_too_old(opened):
            raise Denied("run-lost", "run-too-old")

    def _is_too_old(self, opened: _Open) -> bool:
        return time.monotonic() - opened.opened_at > self._worker.settings.limits.run_seconds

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
