"""One screening of several analyses in a run, and the site's record of those that pass.

The engine in `sitefit_policies` decides. This module hands the analyses in, passes the engine's
rounds on, and stores the verdicts before any share of a fit leaves, so that no crash can lose them.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sitefit_policies.fit_rounds import QueryRules
from sitefit_policies.judge import VERDICT_STEP, AddUp, Admission, Refused, RoundTotal
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.withheld import Hiding
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.refusals import Denied
from sitefit_worker import exposure, judging
from sitefit_worker.rounds.follow_up_grant import ClaimOnGrant
from sitefit_worker.rounds.follow_ups import boundaries_before
from sitefit_worker.rounds.run import AnalysisInRun, Run
from sitefit_worker.rounds.turns import OwnTurn, RoundResult
from sitefit_worker.state.studies import FOLLOW_UP, Account


class Permission(NamedTuple):
    """The terms on which an analysis that has passed may be fitted."""

    hiding: Hiding
    rules: QueryRules


class PlanScreening:
    """One screening of some analyses of a run.

    Add the analyses in the plan's order, call `begin`, and call `advance` after each round until
    `verdicts` is set.
    """

    def __init__(self, run: Run, claim: ClaimOnGrant | None = None) -> None:
        self._run, self._worker, self._claim = run, run.worker, claim
        self._engine = judging.EngineDriver(run.worker, run.held, run.process)
        self._names: list[str] = []  # without those that only hold a place
        self._unusable: AnalysisInRun | None = None
        self._awaited: set[str] = set()
        self._heard: dict[str, RoundTotal | Refused] = {}
        self.verdicts: dict[str, Permission | Refused] | None = None

    async def add(self, analysis: AnalysisInRun, earlier_fit: Outcome | None) -> None:
        """Hands an analysis in. `earlier_fit` is the result of the analysis that it needs, if any.

        Raises Denied if earlier refusals have suspended the study.
        """
        run = self._run
        if not self._names and run.suspend_if_due():  # a screening was dropped after its refusals
            raise Denied("suspended")
        self._names.append(analysis.name)
        if analysis.scope.is_follow_up:
            # Noted now and taken back if it passes. Or a master could see from one site's reply
            # that it has failed, and never let the others count it.
            self._worker.ledger.note_refusal(run.held.study.id, analysis.description.key)
        if analysis.account is None:
            self._unusable = analysis
        else:
            await self._submit(analysis, earlier_fit, is_to_be_released=not run.screen_only)

    async def hold_place_for(self, analysis: AnalysisInRun) -> None:
        """Hands in an analysis only so that those added after it are judged beside it.

        It gets no verdict, and is not recorded.
        """
        await self._submit(analysis, None, is_to_be_released=False)

    async def begin(self) -> dict[str, OwnTurn]:
        """Starts the screening, and returns this site's turns for its first round.

        A single study is judged with no round. If it is refused, this raises Denied.
        """
        if self._unusable:  # a follow-up, which is always screened by itself
            return self._turns_for({self._unusable.name: _objecting_at_once(self._unusable)})
        first = self._run.analyses[self._names[0]]
        if not first.scope.allows_older_sites:
            return await self._advance_engine(None)
        # Sites of an earlier release have no round for the screening of a single study.
        if isinstance(verdict := (await self._engine.verdicts_alone())[first.name], Refused):
            self._run.count_refusal(first.description.key)
            raise Denied("policy", verdict.objections[0].rule)
        self._record()
        return {}

    async def advance(self, heard: Mapping[str, RoundResult]) -> dict[str, OwnTurn]:
        """Takes the results of some turns, and returns the next turns once it has all the results.

        It returns none while results are missing, and none when the screening has ended.
        """
        for name, result in heard.items():
            if isinstance(result, Refused):
                self._heard[name] = result
                self._note_refusal(self._run.analyses[name], result)
            elif result.values is None:
                missing = ProtocolError("A share is missing.", code="wrong-query")
                raise self._run.bad_transcript(missing)
            else:
                self._heard[name] = RoundTotal(result.values, result.notes)
        if self._heard.keys() != self._awaited:
            return {}
        answers, self._heard = self._heard, {}
        if self._unusable:
            self.verdicts = {n: each for n, each in answers.items() if isinstance(each, Refused)}
            self._run.suspend_if_due()
            return {}
        return await self._advance_engine(answers)

    async def _submit(
        self, analysis: AnalysisInRun, earlier_fit: Outcome | None, *, is_to_be_released: bool
    ) -> None:
        approval, account = self._run.approval, analysis.account
        assert account is not None
        await self._engine.submit(
            analysis.task,
            analysis.description,
            approval.terms,
            self._engine.population(approval.population),
            account.extract,
            judging.sketch_of(self._worker, account.extract),
            PlanExposure() if analysis.task.is_single else self._exposure(account),
            run=analysis.id,
            is_to_be_released=is_to_be_released,
            is_final=self._run.is_final,
            further_objections=analysis.objections,
            earlier_fit=earlier_fit,
        )

    async def _advance_engine(
        self, answers: Mapping[str, RoundTotal | Refused] | None
    ) -> dict[str, OwnTurn]:
        if requests := await self._engine.advance(answers):
            return self._turns_for(requests)
        self._record()
        return {}

    def _turns_for(self, requests: Mapping[str, AddUp]) -> dict[str, OwnTurn]:
        self._run.still_open()
        self._awaited, turns = set(requests), {}
        for name, (step, values, note, objections, is_charged) in requests.items():
            query = WireQuery(step, {}, len(values))
            turns[name] = OwnTurn(query=query, values=values, note=note, objections=objections)
            if is_charged:
                digest = self._worker.vault.digest(step.encode(), values.tobytes())
                turns[name].charge = self._run.analyses[name].charge(digest, len(values))
        return turns

    def _note_refusal(self, analysis: AnalysisInRun, refused: Refused) -> None:
        """It goes on record now, as the master could infer it from the next round and then leave.

        A later pass of the screening may lift it. So it can suspend the study only once the
        screening has ended, or when the next one starts.
        """
        if self._worker.profile.suspension.counts(refused.objections, analysis.scope):
            self._worker.ledger.note_refusal(self._run.held.study.id, analysis.description.key)

    def _record(self) -> None:
        run, verdicts = self._run, {name: self._engine.verdicts[name] for name in self._names}
        admitted = {name: each for name, each in verdicts.items() if isinstance(each, Admission)}
        if run.held.study.is_plan:
            for name in admitted:
                key = run.analyses[name].description.key
                self._worker.ledger.take_back_refusal(run.held.study.id, key)
        # The refusal that suspends a study is reported only if it is the screening's one verdict.
        if run.suspend_if_due() and len(verdicts) > 1:
            raise Denied("suspended")
        if admitted:
            self._store(admitted)
        self.verdicts = {
            name: each if isinstance(each, Refused) else self._permission(name, each)
            for name, each in verdicts.items()
        }

    def _store(self, admitted: Mapping[str, Admission]) -> None:
        run, worker, study = self._run, self._worker, self._run.held.study
        run.still_open()
        new = {name: each.analysis for name, each in admitted.items() if not each.is_repeat}
        if any(self._has_missed_a_result(run.analyses[name]) for name in new):
            raise Denied("busy")  # another run has recorded one meanwhile, so start again
        if self._claim and (follow_up := self._claim.follow_up.name) in admitted:
            self._claim.count(refills_budget=self._engine.judges[follow_up].scope.has_lighter_rules)
        worker.releases.add(new.values())
        for name, each in admitted.items():
            analysis = run.analyses[name]
            if analysis.scope.is_follow_up:
                self._keep_account_of(analysis)
            elif analysis.scope.judges_sites_together:
                # With no audit row: the row numbers in the master's receipts would show one.
                far = each.screened.far_from_others
                worker.notes.add_unusual(study.id, run.approval.snapshot, far)

    def _has_missed_a_result(self, analysis: AnalysisInRun) -> bool:
        """A follow-up got the earlier boundaries when its run opened, before its screening."""
        run, given = self._run, analysis.earlier_boundaries
        return self._engine.has_missed_a_result(analysis.name) or (
            given is not None
            and given != boundaries_before(run.worker, run.held, run.approval, analysis.description)
        )

    def _keep_account_of(self, follow_up: AnalysisInRun) -> None:
        held, key = self._worker.studies.find(self._run.held.study.id), follow_up.description.key
        approval = held.approval
        if follow_up.account and approval and approval.snapshot == self._run.approval.snapshot:
            accounts = approval.accounts | {FOLLOW_UP + key: follow_up.account}
            self._worker.studies.save(replace(held, approval=replace(approval, accounts=accounts)))

    def _permission(self, name: str, admitted: Admission) -> Permission:
        analysis, judge = self._run.analyses[name], self._engine.judges[name]
        assert analysis.account is not None
        rules = QueryRules(
            scope=analysis.scope,
            rows=analysis.account.rows,
            own=(self._worker.profile, self._run.approval.terms.waivers),
            strictest=(judge.profile, judge.waived),
        )
        return Permission(admitted.hiding, rules)

    def _exposure(self, account: Account) -> PlanExposure:
        extracts, unknowns, is_accepted = self._exposure_of_plan
        own = self._worker.ledger.balance([account.extract]).most
        whole = self._worker.ledger.balance([account.extract, *extracts]).most
        return PlanExposure(own, whole, unknowns, is_accepted=is_accepted)

    @cached_property
    def _exposure_of_plan(self) -> tuple[list[str], int, bool]:
        """Its extracts, the values that they hold, and whether its steward accepted a warning."""
        worker, study = self._worker, self._run.held.study
        # It may have follow-ups that were admitted since this run opened.
        approval = worker.studies.find(study.id).approval or self._run.approval
        planned = [
            (account, worker.ledger.balance([account.extract]).most)
            for name, account in approval.accounts.items()
            if name in study.analyses
        ]
        told = exposure.notice(
            worker.profile, self._run.held, approval.terms, planned, approval.unknowns
        )
        return approval.extracts, approval.unknowns, bool(told.warning)


def _objecting_at_once(follow_up: AnalysisInRun) -> AddUp:
    """It has the step and size of the other sites' first turns, so the master cannot tell."""
    is_pooled = follow_up.scope.judges_sites_together
    step, values = ("hello", np.zeros(1)) if is_pooled else (VERDICT_STEP, np.zeros(0))
    return AddUp(step, values, b"", tuple(follow_up.objections), is_charged=False)
