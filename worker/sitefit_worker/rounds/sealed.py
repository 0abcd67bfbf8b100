"""A sealed run: the screening, the fit, and the conclusion that alone reaches the master."""

import asyncio
import json
from collections.abc import Collection, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from sitefit_protocol.encoding import canonical, sha256
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Conclusion, Objection, RunRequest
from sitefit_runtime.calls import Forwarded
from sitefit_worker import exposure
from sitefit_worker.admission.exchange import Alone, Refused
from sitefit_worker.admission.past import past_of, sketch_of
from sitefit_worker.admission.steps import Admission, Admitted, Exposure, origins_of
from sitefit_worker.rounds.fit import Fit
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.wire import Wire
from sitefit_worker.state.studies import FOLLOW_UP, Account

_MOST_OBJECTIONS = 8
_MOST_AUDITED_NUMBERS = 1_000  # of one value of a result; a larger one is recorded by its hash


class SealedRounds(Rounds):
    def __init__(self, run: Run, request: RunRequest, objections: Sequence[Objection] = ()) -> None:
        """`objections` are what this site has found against a follow-up by itself."""
        self.run, self._request, self._objections = run, request, objections
        self._is_follow_up = request.follow_up is not None
        self._wire = Wire(run, request)
        self.opening = self._wire.opening
        self._task: asyncio.Task[None] | None = None

    async def answer(self, previous: Sequence[Signed]) -> Forwarded:
        self._task = self._task or asyncio.create_task(self._conduct())
        if self._task.done():
            raise Denied("run-over")
        self._wire.deliver(previous)
        reply = await self._wire.replies.get()
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def stop(self) -> None:
        # One that stops itself, by a refusal too many, still hands over the reply in hand.
        if self._task and self._task.cancel() and self._task is not asyncio.current_task():
            self._wire.replies.put_nowait(Denied("run-lost"))

    async def _conduct(self) -> None:
        try:
            await self._wire.agree_keys()
            try:
                conclusion = await self._conclusion()
                self.run.still_open()
            except Refused as refused:
                self.run.still_open()
                conclusion = self._refusal(refused)
            self._wire.conclude(conclusion, _audited(self._request.analysis, conclusion))
        except Exception as error:
            self._wire.replies.put_nowait(error)

    async def _conclusion(self) -> Conclusion:
        profile = self.run.worker.profile
        waived: Collection[str] = self.run.approval.terms.waivers
        hidden = None
        if self.run.held.study.is_plan:  # a single study was judged at its approval
            admitted = await self._admit()
            profile, waived = admitted.profile, admitted.waived
            hidden = admitted.hidden if self.run.held.study.is_pooled else None
        if self._request.screen_only:
            return Conclusion()
        return await Fit(self.run, self._wire, profile, waived).conclusion(hidden)

    async def _admit(self) -> Admitted:
        run, wire = self.run, self._wire
        ledger, study = run.worker.ledger, run.held.study
        if self._is_follow_up:
            # Counted now and taken back if it passes. Or a master could see from one site's
            # reply that it has failed, and never let the others count it.
            refusals = ledger.note_refusal(study.id, run.analysis.key)
            if refusals > run.worker.profile.suspension.after_refusals:
                run.suspend()
                raise Denied("suspended")
        known = run.worker.releases.binding(study.id)
        admitted = await self._screen()
        if not study.is_pooled:
            await wire.add_up("verdict")
        elif admitted is None:  # of the same size as the others' first turn
            await wire.add_up("hello", np.zeros(1))
        assert admitted is not None

        run.still_open()
        if not admitted.is_repeat:
            new = admitted.summing.release.id
            now = run.worker.releases.binding(study.id)
            if {each.id for each in now} - {new, *(each.id for each in known)}:
                raise Denied("busy")  # another analysis was admitted unseen, so start again
            self._record(admitted)
        if self._is_follow_up:
            ledger.take_back_refusal(study.id, run.analysis.key)
        return admitted

    async def _screen(self) -> Admitted | None:
        """None if this site objects by itself, which the others hear in the next round."""
        run, wire, worker = self.run, self._wire, self.run.worker
        study, approval = run.held.study, run.approval
        if run.account is None:
            wire.object(self._objections)
            return None
        population = worker.releases.population(approval.population)
        admission = Admission(
            worker=worker,
            held=run.held,
            profile=worker.profile,
            waived=approval.terms.waivers,
            population=population,
            process=run.process,
            name=self._request.analysis,
            analysis=run.analysis,
            is_follow_up=self._is_follow_up,
            extract=run.account.extract,
            sketch=sketch_of(worker, run.account.extract),
            past=past_of(worker, study.id, population, origins_of(run.analysis, population)),
            exchange=wire if study.is_pooled else Alone(worker.site_id),
            run=run.solver,
            charge=lambda step, raw: run.charge(
                worker.vault.digest(step.encode(), raw), len(raw) // 8
            ),
            exposure=self._exposure(run.account),
            further=self._objections,
        )
        if study.is_pooled:
            return await admission.decide()
        try:
            return await admission.decide()
        except Refused as refused:
            wire.object(refused.objections)
            return None

    def _exposure(self, account: Account) -> Exposure:
        worker, study = self.run.worker, self.run.held.study
        # It may have follow-ups that were admitted since this run opened.
        approval = worker.studies.find(study.id).approval or self.run.approval

        def most(*extracts: str) -> int:
            return worker.ledger.balance(extracts).most

        planned = [
            (a, most(a.extract)) for n, a in approval.accounts.items() if n in study.analyses
        ]
        told = exposure.told(worker.profile, study, approval.terms, planned, approval.unknowns)
        own, whole = most(account.extract), most(account.extract, *approval.extracts)
        return Exposure(own, whole, approval.unknowns, is_accepted=bool(told.warning))

    def _record(self, admitted: Admitted) -> None:
        """Before any share of the fit leaves, so that no crash can lose it."""
        run, worker, summing = self.run, self.run.worker, admitted.summing
        assert run.account is not None
        known = (each for each in worker.releases.binding("") if each.id == summing.release.id)
        is_out = not self._request.screen_only or any(known)
        worker.releases.add(replace(summing.release, is_out=is_out), summing.row_sets)
        held = worker.studies.find(run.held.study.id)
        if self._is_follow_up and held.approval and held.approval.snapshot == run.approval.snapshot:
            accounts = held.approval.accounts | {FOLLOW_UP + run.analysis.key: run.account}
            worker.studies.save(replace(held, approval=replace(held.approval, accounts=accounts)))

    def _refusal(self, refused: Refused) -> Conclusion:
        run = self.run
        if self._is_follow_up:
            run.count_refusal(run.analysis.key)
        # Each objection is an answer, and nobody has read a follow-up.
        objections = refused.objections[: 1 if self._is_follow_up else _MOST_OBJECTIONS]
        return Conclusion(
            objections=objections, site="" if run.held.study.is_pooled else refused.site
        )


def _audited(analysis: str, conclusion: Conclusion) -> str:
    """What the master gets, as JSON for the audit log."""
    found: dict[str, Any] = {"analysis": analysis}
    if conclusion.outcome:
        found["result"] = {key: _shortened(each) for key, each in conclusion.outcome.values.items()}
    elif conclusion.problem:
        found["failed"] = conclusion.problem.cause
    elif conclusion.objections:
        found["refused"] = msgspec.to_builtins(conclusion.objections)
    else:
        found["screening"] = "passed"
    return json.dumps(found, separators=(",", ":"))


def _shortened(value: Any) -> Any:
    text = canonical(value)
    count = text.count(b",") + 1
    return value if count <= _MOST_AUDITED_NUMBERS else {"entries": count, "sha256": sha256(text)}
