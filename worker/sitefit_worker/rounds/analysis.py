"""One analysis of a run: it is judged, then recorded, and then fitted."""

from collections.abc import Awaitable, Collection, Sequence
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from sitefit_policies.fit_rounds import QueryRules
from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.judge import AddUp, PassedOwnRows, Refused, RoundTotal
from sitefit_policies.profile import Profile
from sitefit_policies.rules import older_sites
from sitefit_policies.rules.budget import OUT_OF_BUDGET
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.scope import Scope
from sitefit_policies.withheld import NOTHING_WITHHELD, Hiding, Withheld
from sitefit_protocol.errors import FitError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Conclusion, Objection, Problem, RunRequest
from sitefit_worker import exposure, judging
from sitefit_worker.compute import calls
from sitefit_worker.rounds.batches import AwaitingVerdict, are_admitted
from sitefit_worker.rounds.fit import Fit
from sitefit_worker.rounds.run import Run
from sitefit_worker.rounds.single import admit_single_study
from sitefit_worker.rounds.wire import SCREENED, Wire
from sitefit_worker.state.studies import FOLLOW_UP, Account

_T = TypeVar("_T")

_MOST_JUDGEMENTS = 40  # of one analysis: up to two for each that is refused ahead of it
_VERDICT = "verdict"


class AnalysisRounds:
    def __init__(
        self, run: Run, wire: Wire, request: RunRequest, objections: Sequence[Objection] = ()
    ) -> None:
        """`objections` are what this site has found against a follow-up when it took it up."""
        self.run, self._wire, self._request, self._objections = run, wire, request, objections
        self._task = run.held.study.task(request.analysis, request.follow_up)
        self._scope = Scope.of_task(self._task)
        self._engine = judging.EngineDriver(
            run.worker, run.held, run.process, run=run.solver, add_up=self._add_up
        )

    async def conclusion(self, earlier: Outcome | None) -> Conclusion:
        run = self.run
        if earlier:
            use = calls.UseFit(run=run.solver, analysis=run.analysis.key, values=earlier.values)
            try:
                await run.process.call(use)
            except FitError as error:
                return Conclusion(problem=Problem(error.cause, error.next_step, error.code))
        own: tuple[Profile, Collection[str]] = run.worker.profile, run.approval.terms.waivers
        strictest = own
        if self._scope.allows_older_sites:  # whose runs have no round for a screening
            hiding = await admit_single_study(run, is_out=not self._request.screen_only)
        else:
            hiding = await self._admit(earlier)
            strictest = self._engine.judge.profile, self._engine.judge.waived
        if self._request.screen_only:
            return Conclusion()
        assert run.account is not None
        rules = QueryRules(scope=self._scope, rows=run.account.rows, own=own, strictest=strictest)
        return await Fit(run, self._wire, rules).conclusion(hiding)

    async def _admit(self, earlier: Outcome | None) -> Hiding:
        """Raises Refused, at every site alike. Otherwise, returns what the fit must hold back."""
        run, study, ledger = self.run, self.run.held.study, self.run.worker.ledger
        if self._scope.is_follow_up:
            # Counted now and taken back if it passes. Or a master could see from one site's
            # reply that it has failed, and never let the others count it.
            earlier_refusals = ledger.note_refusal(study.id, run.analysis.key) - 1
            if run.worker.profile.suspension.is_due(earlier_refusals):
                run.suspend()
                raise Denied("suspended")
        passed = await self._judge_own_rows(earlier)
        waiting = AwaitingVerdict(passed.analysis, self._request.batch)
        with run.batches.waiting(waiting):
            if self._request.batch:
                await self._tell_withheld(SCREENED, NOTHING_WITHHELD)
            withheld = await self._judge_beside_earlier(passed, waiting)
        ledger.take_back_refusal(study.id, run.analysis.key)
        if self._scope.judges_sites_together and not self._scope.is_follow_up:
            # With no audit row: the row numbers in the master's receipts would show one.
            far = passed.screened.far_from_others
            run.worker.notes.add_unusual(study.id, run.approval.snapshot, far)
        return self._engine.judge.hiding(passed, withheld)

    async def _judge_own_rows(self, earlier: Outcome | None) -> PassedOwnRows:
        run, wire = self.run, self._wire
        if run.account is None:  # object in a turn of the same size as the others' first
            wire.object(self._objections)
            is_pooled = self._scope.judges_sites_together
            await (wire.add_up("hello", np.zeros(1)) if is_pooled else wire.add_up(_VERDICT))
        assert run.account is not None
        await self._engine.submit(
            self._task,
            run.analysis,
            run.approval.terms,
            run.worker.releases.population(run.approval.population),
            run.account.extract,
            judging.sketch_of(run.worker, run.account.extract),
            self._exposure(run.account),
            self._objections,
            earlier,
        )
        step = SCREENED if self._request.batch else _VERDICT
        return await self._for_all_to_hear(self._engine.drive(self._engine.judge.own_rows()), step)

    async def _judge_beside_earlier(
        self, passed: PassedOwnRows, waiting: AwaitingVerdict
    ) -> Withheld:
        """Also beside those ahead of it in its batch. If it passes, it is recorded.

        Analyses that are ahead and have no verdict yet are assumed to be released whole. If one is
        then refused, or withholds a part, this one is judged again.
        """
        run, worker, engine, new = self.run, self.run.worker, self._engine, passed.analysis
        for _ in range(_MOST_JUDGEMENTS):
            while (ahead := self._ahead_of(waiting)) and not self._scope.judges_sites_together:
                await are_admitted(ahead)  # judging alone takes no round, so nothing is assumed
            known = {each.id for each in judging.related_releases(worker, new.release)}
            assumed = [each.analysis.release.id for each in ahead]
            past = judging.past_of(worker, new, (each.analysis for each in ahead))
            singles = judging.single_studies(worker, new.release)
            try:
                steps = engine.judge.beside_earlier_results(passed, past, singles, assumed)
                verdict, admitted = await self._for_all_to_hear(engine.drive(steps), _VERDICT)
                withheld = await self._tell_withheld(_VERDICT, admitted.release.withheld)
            except Refused:
                if await are_admitted(ahead):
                    raise
                continue
            if await are_admitted(ahead) and verdict != "again":
                break
        else:
            raise Denied("run-lost")

        run.still_open()
        now = {each.id for each in judging.related_releases(worker, new.release)}
        if verdict == "new":
            if now - {new.release.id, *known, *assumed}:
                raise Denied("busy")  # another analysis was admitted unseen, so start again
            self._record(admitted)
        elif not (self._request.screen_only or worker.releases.is_out(new.release.id)):
            raise Denied("run-lost")  # the one that it repeats was only screened
        waiting.has_withheld_totals = admitted.row_sets.totalled != new.row_sets.totalled
        return withheld

    def _ahead_of(self, waiting: AwaitingVerdict) -> list[AwaitingVerdict]:
        """A repeat adds nothing, so it waits for none."""
        is_repeat = self.run.worker.releases.is_out(waiting.analysis.release.id)
        return [] if is_repeat else self.run.batches.ahead_of(waiting)

    async def _add_up(self, request: AddUp) -> RoundTotal:
        """A round that the engine asks for."""
        run, wire, raw = self.run, self._wire, request.values.tobytes()
        wire.object(request.objections)
        if request.is_charged and not request.objections:
            digest = run.worker.vault.digest(request.step.encode(), raw)
            wire.object([] if run.charge(digest, len(request.values)) else [OUT_OF_BUDGET])
        return await wire.add_up(request.step, request.values, request.note)

    async def _tell_withheld(self, step: str, own: Withheld) -> Withheld:
        """Sites that judge alone say what they withhold. Returns what any of them does."""
        wire, variables = self._wire, self.run.analysis.summed
        if self._scope.judges_sites_together:  # the engine has settled that in rounds of its own
            if step == SCREENED:
                await wire.add_up(step)
            return own
        heard = await wire.add_up(step, note=older_sites.note_of(own, variables))
        withheld, older = older_sites.read_notes(heard.notes, variables)
        if older and not (step == _VERDICT and self._request.screen_only):  # which they now end
            wire.object(older_sites.objections(self.run.held.study, older))
            await wire.add_up(_VERDICT)
        return withheld

    async def _for_all_to_hear(self, work: Awaitable[_T], step: str) -> _T:
        """A site that judges alone tells the others its objections in their next `step`."""
        try:
            return await work
        except Refused as refused:
            if not self._scope.judges_sites_together:
                self._wire.object(refused.objections)
                await self._wire.add_up(step)
            raise

    def _exposure(self, account: Account) -> PlanExposure:
        worker, study = self.run.worker, self.run.held.study
        # It may have follow-ups that were admitted since this run opened.
        approval = worker.studies.find(study.id).approval or self.run.approval

        def most(*extracts: str) -> int:
            return worker.ledger.balance(extracts).most

        planned = [
            (a, most(a.extract)) for n, a in approval.accounts.items() if n in study.analyses
        ]
        told = exposure.notice(worker.profile, study, approval.terms, planned, approval.unknowns)
        own, whole = most(account.extract), most(account.extract, *approval.extracts)
        return PlanExposure(own, whole, approval.unknowns, is_accepted=bool(told.warning))

    def _record(self, admitted: ScreenedAnalysis) -> None:
        """Before any share of the fit leaves, so that no crash can lose it."""
        run, worker = self.run, self.run.worker
        assert run.account is not None
        worker.releases.add(admitted, is_out=not self._request.screen_only)
        held = worker.studies.find(run.held.study.id)
        is_same_snapshot = held.approval and held.approval.snapshot == run.approval.snapshot
        if self._scope.is_follow_up and held.approval and is_same_snapshot:
            accounts = held.approval.accounts | {FOLLOW_UP + run.analysis.key: run.account}
            worker.studies.save(replace(held, approval=replace(held.approval, accounts=accounts)))
