"""Runs. Their state is in memory only, so a restart can never reuse a mask: the master reopens."""

import asyncio
import hashlib
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

import numpy as np

from sitefit_policies.rules import Evidence
from sitefit_protocol import fixedpoint
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, ProtocolError, SitefitError
from sitefit_protocol.masks import Masks
from sitefit_protocol.messages import Opening, Reply, RoundRequest, Signed, WireQuery
from sitefit_protocol.refusals import Denied
from sitefit_protocol.study import StudySpec
from sitefit_protocol.transcript import Transcript
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.state.studies import Approval, HeldStudy
from sitefit_worker.upgrades import Upgrades
from sitefit_worker.worker import Worker

_MOST_RUNS_PER_STUDY = 64


@dataclass
class _Run:
    id: str
    study: StudySpec
    approval: Approval  # as it was at the opening
    process: ComputeProcess
    masks: Masks
    transcript: Transcript
    opening: bytes
    solver: str = field(default_factory=lambda: secrets.token_hex(8))
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    opened_at: float = field(default_factory=time.monotonic)
    last_request_at: float = field(default_factory=time.monotonic)
    requests: list[bytes] = field(default_factory=list)  # a hash for each round answered
    query: WireQuery | None = None
    reply: bytes = b""


class Runs:
    def __init__(self, worker: Worker, upgrades: Upgrades) -> None:
        self._worker = worker
        self._upgrades = upgrades
        self._runs: dict[tuple[str, str], _Run] = {}
        self._opening: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    def __len__(self) -> int:
        return len(self._runs)

    def extracts_in_service(self) -> set[str]:
        """Those that can still release: the approvals', and any that a run began on."""
        approvals = [
            *self._worker.studies.approvals(),
            *(run.approval for run in self._runs.values()),
        ]
        return {approval.extract for approval in approvals}

    async def open(self, study_id: str, run_id: str, design: str) -> bytes:
        """`design` is the master's, or empty if it states none."""
        self._approved(study_id)
        await self._upgrades.measure(study_id)
        async with self._opening.setdefault(study_id, asyncio.Lock()):
            held, approval = self._approved(study_id)
            study = held.study
            if design and design != held.description.design:
                raise Denied("design")
            if known := self._runs.get((study_id, run_id)):
                return known.opening
            if sum(each == study_id for each, _ in self._runs) >= _MOST_RUNS_PER_STUDY:
                raise Denied("busy")
            process = self._worker.pool.hold(approval.snapshot) or await self._start(held, approval)
            masks = Masks(study.position(self._worker.site_id))
            opening = Opening(
                study=study_id,
                run=run_id,
                site=self._worker.site_id,
                revision=process.description.revision,
                mask_key=masks.mask_key,
            )
            signed = pack(Signed.of(opening, self._worker.key, "opening"))
            transcript = Transcript(study, run_id, held.description.design)
            run = _Run(run_id, study, approval, process, masks, transcript, signed)
            self._runs[study_id, run_id] = run
            return signed

    async def round(self, study_id: str, run_id: str, number: int, request: RoundRequest) -> bytes:
        self._approved(study_id)
        run = self._runs.get((study_id, run_id))
        if run is None:
            raise Denied("run-lost")
        asked = hashlib.sha256(pack(request)).digest()
        async with run.turn:
            run.last_request_at = time.monotonic()
            self._still_open(run)
            if run.requests[number - 1 : number] == [asked]:
                if number < len(run.requests):
                    raise Denied("run-lost", "stale-round")
                return run.reply
            try:
                run.reply = await self._answer(run, number, request)
            except BaseException:
                await self.close(study_id, run_id)  # failure is final
                raise
            run.requests.append(asked)
            run.last_request_at = time.monotonic()
            return run.reply

    async def close(self, study_id: str, run_id: str) -> None:
        if run := self._runs.pop((study_id, run_id), None):
            with suppress(SitefitError):
                await run.process.call(calls.Forget(run=run.solver))
            self._worker.pool.release(run.process)

    def abort(self, study_id: str) -> None:
        """Drop a study's runs and the rows that they hold, at once."""
        for key in [key for key in self._runs if key[0] == study_id]:
            run = self._runs.pop(key)
            run.process.end()
            self._worker.pool.release(run.process)

    async def close_stale(self) -> None:
        for key, run in list(self._runs.items()):
            silent = (
                time.monotonic() - run.last_request_at > self._worker.settings.limits.idle_seconds
            )
            if (silent or self._is_too_old(run)) and not run.turn.locked():
                await self.close(*key)

    async def _answer(self, run: _Run, number: int, request: RoundRequest) -> bytes:
        """From the other sites' replies to this site's, in the order of the checks."""
        worker = self._worker

        # 1. The replies are the sites' own, complete, and continue this run's one history.
        next_step = self._verify(run, number, request)

        # 2. The sandbox derives the query from their sum, and evaluates it.
        try:
            evaluated = await run.process.call(next_step)
        except FitError:
            raise Denied("run-over") from None
        finally:
            self._still_open(run)  # a steward may have acted meanwhile
        values = np.frombuffer(evaluated.values)
        run.query = evaluated.query
        digest = worker.vault.digest(pack(evaluated.query), evaluated.values)

        # 3. The rules on the query pass, or the reply is "too far".
        rule = worker.profile.objection(evaluated.facts, run.approval.terms.waivers)
        if not rule and not np.isfinite(values).all():
            rule = "finite"
        if rule:
            self._count_refusal(run, digest)
            return self._signed(run, evaluated.query, None, rule)

        # 4. The share fits its fixed-point range, and the budget is charged on disk.
        if not fixedpoint.fits(values):
            self._count_refusal(run, digest)
            raise Denied("overflow")
        if not worker.ledger.charge(run.approval.extract, digest, len(values)):
            self._count_refusal(run, digest)
            raise Denied("budget")

        # 5. It leaves masked and signed.
        return self._signed(run, evaluated.query, run.masks.hide(values, run.transcript.digest))

    def _verify(self, run: _Run, number: int, request: RoundRequest) -> calls.Begin | calls.Advance:
        try:
            if number != len(run.requests) + 1:
                code = "second-continuation" if number <= len(run.requests) else "wrong-round"
                raise ProtocolError("The round is out of turn.", code=code)
            if run.query is None:
                revision = run.process.description.revision
                openings = run.transcript.add_openings(request.previous, revision)
                run.masks.agree([opening.mask_key for opening in openings])
                return calls.Begin(run=run.solver)
            totals = run.transcript.add_replies(request.previous, run.query).totals
        except ProtocolError as error:
            self._count_refusal(run, secrets.token_hex(16))
            raise Denied("bad-transcript", error.code) from None
        return calls.Advance(run=run.solver, totals=None if totals is None else totals.tobytes())

    def _signed(self, run: _Run, query: WireQuery, share: bytes | None, rule: str = "") -> bytes:
        reply = Reply(
            study=run.study.id,
            run=run.id,
            site=self._worker.site_id,
            round=run.transcript.round,
            transcript=run.transcript.digest,
            query=query,
            share=share,
            rule=rule or run.transcript.design,
        )
        return pack(Signed.of(reply, self._worker.key, "reply"))

    def _count_refusal(self, run: _Run, digest: str) -> None:
        worker = self._worker
        if (
            worker.ledger.note_refusal(run.study.id, digest)
            >= worker.profile.suspension.after_refusals
        ):
            held = worker.studies.find(run.study.id)
            self.abort(run.study.id)
            worker.studies.save(
                held.decided("suspended", "sitefit", "repeated refusals", held.approval)
            )
            worker.unrecorded.add_own("study.suspend", run.study.id, "repeated-refusals")

    def _approved(self, study_id: str) -> tuple[HeldStudy, Approval]:
        held = self._worker.studies.find(study_id)
        if held.state != "approved" or held.approval is None:
            raise Denied(held.state)
        return held, held.approval

    def _still_open(self, run: _Run) -> None:
        self._approved(run.study.id)
        if self._runs.get((run.study.id, run.id)) is not run:
            raise Denied("run-lost")
        if self._is_too_old(run):
            raise Denied("run-lost", "run-too-old")

    def _is_too_old(self, run: _Run) -> bool:
        return time.monotonic() - run.opened_at > self._worker.settings.limits.run_seconds

    async def _start(self, held: HeldStudy, approval: Approval) -> ComputeProcess:
        worker, study = self._worker, held.study
        # Queue before reading, so that waiting runs hold no rows.
        async with worker.pool.fresh(study, approval.rows * len(held.description.needs)) as process:
            self._still_approved(held, approval)
            table = await asyncio.to_thread(worker.snapshots.read, approval.snapshot)
            loaded = await worker.load(process, study, table)
            # IT may have tightened the profile since the approval.
            evidence = Evidence(loaded.facts, len(study.sites), (), {}, None)
            for verdict in worker.profile.judge(evidence, approval.terms.waivers):
                if verdict.blocks:
                    raise Denied("policy", verdict.rule)
            self._still_approved(held, approval)
            worker.pool.keep(approval.snapshot, process)
            process.holders += 1
            return process

    def _still_approved(self, held: HeldStudy, approval: Approval) -> None:
        """A run that was waiting to open must not outlive a decision or a refresh."""
        now, current = self._approved(held.study.id)
        if (now.decided_at, current.extract) != (held.decided_at, approval.extract):
            raise Denied("run-lost")
