"""One analysis of a sealed run: its screening, its record, and its fit."""

from collections.abc import Awaitable, Collection, Sequence
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from sitefit_protocol.errors import FitError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Conclusion, Objection, Problem, RunRequest
from sitefit_worker import exposure
from sitefit_worker.admission.batches import Waiting, are_admitted
from sitefit_worker.admission.exchange import Alone, Refused
from sitefit_worker.admission.past import Summing, past_of, sketch_of
from sitefit_worker.admission.steps import Admission, Exposure, Passed
from sitefit_worker.compute import calls
from sitefit_worker.rounds.fit import Fit
from sitefit_worker.rounds.run import Run
from sitefit_worker.rounds.wire import SCREENED, Wire
from sitefit_worker.state.studies import FOLLOW_UP, Account

_T = TypeVar("_T")

_MOST_JUDGEMENTS = 40  # of one analysis: up to two for each that is refused ahead of it


class AnalysisRounds:
    def __init__(
        self, run: Run, wire: Wire, request: RunRequest, objections: Sequence[Objection] = ()
    ) -> None:
        self.run, self._wire, self._request, self._objections = run, wire, request, objections
        self._is_follow_up = request.follow_up is not None

    async def conclusion(self, earlier: Outcome | None) -> Conclusion:
        run, hidden = self.run, None
        profile = run.worker.profile
        waived: Collection[str] = run.approval.terms.waivers
        if earlier:
            use = calls.UseFit(run=run.solver, analysis=run.analysis.key, values=earlier.values)
            try:
                await run.process.call(use)
            except FitError as error:
                return Conclusion(problem=Problem(error.cause, error.next_step, error.code))
        if run.held.study.is_plan:  # a single study was judged at its approval
            passed = await self._admit()
            profile, waived = passed.admission.profile, passed.admission.waived
            hidden = passed.screened.hidden if run.held.study.is_pooled else None
        if self._request.screen_only:
            return Conclusion()
        return await Fit(run, self._wire, profile, waived).conclusion(hidden)

    async def _admit(self) -> Passed:
        run, study, ledger = self.run, self.run.held.study, self.run.worker.ledger
        if self._is_follow_up:
            # Counted now and taken back if it passes. Or a master could see from one site's
            # reply that it has failed, and never let the others count it.
            refusals = ledger.note_refusal(study.id, run.analysis.key)
            if refusals > run.worker.profile.suspension.after_refusals:
                run.suspend()
                raise Denied("suspended")
        passed = await self._screen()
        new, batch = passed.summing, self._request.batch
        waiting = Waiting(new.release, new.row_sets, batch)
        with run.batches.waiting(waiting):
            if batch:
                await self._wire.add_up(SCREENED)
            await self._judge(passed, waiting)
        if self._is_follow_up:
            ledger.take_back_refusal(study.id, run.analysis.key)
        elif study.is_pooled:
            # With no audit row: the row numbers in the master's receipts would show one.
            run.worker.notes.add_unusual(study.id, run.approval.snapshot, passed.screened.unusual)
        return passed

    async def _judge(self, passed: Passed, waiting: Waiting) -> None:
        """Against earlier results, and those ahead in its batch. If it passes, it is recorded."""
        run, worker, study = self.run, self.run.worker, self.run.held.study
        new, origins = passed.summing, passed.admission.origins
        for _ in range(_MOST_JUDGEMENTS):
            while (ahead := self._ahead_of(waiting)) and not study.is_pooled:
                await are_admitted(ahead)  # judging alone takes no round, so nothing is assumed
            known = {each.id for each in worker.releases.binding(study.id)}
            awaited = {each.release.id: (each.release, each.row_sets) for each in ahead}
            past = past_of(worker, study.id, new.population, origins, awaited.values())
            try:
                judging = passed.admission.judge(passed, past, awaited)
                verdict = await self._for_all_to_hear(judging, "verdict")
                if not study.is_pooled:
                    await self._wire.add_up("verdict")
            except Refused:
                if await are_admitted(ahead):
                    raise
                continue
            if await are_admitted(ahead) and verdict != "again":
                break
        else:
            raise Denied("run-lost")

        run.still_open()
        now = {each.id for each in worker.releases.binding(study.id)}
        if verdict == "new":
            if now - {new.release.id, *known, *awaited}:
                raise Denied("busy")  # another analysis was admitted unseen, so start again
            self._record(new)
        elif not (self._request.screen_only or worker.releases.is_out(new.release.id)):
            raise Denied("run-lost")  # the one that it repeats was only screened

    def _ahead_of(self, waiting: Waiting) -> list[Waiting]:
        """A repeat adds nothing, so it waits for none."""
        is_repeat = self.run.worker.releases.is_out(waiting.release.id)
        return [] if is_repeat else self.run.batches.ahead_of(waiting)

    async def _for_all_to_hear(self, work: Awaitable[_T], step: str) -> _T:
        """A site that judges alone tells the others its objections in their next `step`."""
        try:
            return await work
        except Refused as refused:
            if not self.run.held.study.is_pooled:
                self._wire.object(refused.objections)
                await self._wire.add_up(step)
            raise

    async def _screen(self) -> Passed:
        run, wire, worker = self.run, self._wire, self.run.worker
        study, approval = run.held.study, run.approval
        if run.account is None:  # in a turn of the same size as the others' first
            wire.object(self._objections)
            await (wire.add_up("hello", np.zeros(1)) if study.is_pooled else wire.add_up("verdict"))
        assert run.account is not None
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
            exchange=wire if study.is_pooled else Alone(worker.site_id),
            run=run.solver,
            charge=lambda step, raw: run.charge(
                worker.vault.digest(step.encode(), raw), len(raw) // 8
            ),
            exposure=self._exposure(run.account),
            further=self._objections,
        )
        step = SCREENED if self._request.batch else "verdict"
        return await self._for_all_to_hear(admission.screen(), step)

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

    def _record(self, summing: Summing) -> None:
        """Before any share of the fit leaves, so that no crash can lose it."""
        run, worker = self.run, self.run.worker
        assert run.account is not None
        is_out = not self._request.screen_only or worker.releases.is_out(summing.release.id)
        worker.releases.add(replace(summing.release, is_out=is_out), summing.row_sets)
        held = worker.studies.find(run.held.study.id)
        if self._is_follow_up and held.approval and held.approval.snapshot == run.approval.snapshot:
            accounts = held.approval.accounts | {FOLLOW_UP + run.analysis.key: run.account}
            worker.studies.save(replace(held, approval=replace(held.approval, accounts=accounts)))
