"""A sealed run: the screening, the fit, and the conclusion that alone reaches the master."""

import asyncio
import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import msgspec

from sitefit_policies.judge import Refused
from sitefit_policies.scope import Scope
from sitefit_protocol.messages import Signed
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.evidence import as_audited
from sitefit_protocol.sealed.messages import Conclusion, Objection, RunRequest
from sitefit_runtime.calls import Forwarded
from sitefit_worker.rounds.analysis import AnalysisRounds
from sitefit_worker.rounds.run import Rounds, Run
from sitefit_worker.rounds.wire import Wire


class SealedRounds(Rounds):
    def __init__(self, run: Run, request: RunRequest, objections: Sequence[Objection] = ()) -> None:
        """`objections` are what this site has found against a follow-up by itself."""
        self.run, self._request, self._objections = run, request, objections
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

    def add_up(self, number: int, replies: Sequence[Signed]) -> Forwarded:
        return self._wire.add_for_all(number, replies)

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
        """An earlier analysis whose fit is needed runs again first, which costs no budget.

        So every site takes that fit from its own solver, and from the rows as they are now.
        """
        run, request, found = self.run, self._request, Conclusion()
        planned, accounts = run.process.description.analyses, run.approval.accounts
        steps = [
            AnalysisRounds(
                dataclasses.replace(run, analysis=planned[each.name], account=accounts[each.name]),
                self._wire,
                RunRequest(
                    analysis=each.name, screen_only=request.screen_only, batch=request.batch
                ),
            )
            for each in run.held.study.task(request.analysis, request.follow_up).chain
        ]
        for step in (*steps, AnalysisRounds(run, self._wire, request, self._objections)):
            found = await step.conclusion(found.outcome)
            if found.problem:
                break
        return found

    def _refusal(self, refused: Refused) -> Conclusion:
        run = self.run
        scope = Scope.of_study(run.held.study, is_follow_up=self._request.follow_up is not None)
        if run.worker.profile.suspension.counts(refused.objections, scope):
            run.count_refusal(run.analysis.key)
        return Conclusion(
            objections=refused.objections[: scope.objections_reported],
            site="" if scope.judges_sites_together else refused.site,
        )


def _audited(analysis: str, conclusion: Conclusion) -> str:
    """What the master gets, as JSON for the audit log."""
    found: dict[str, Any] = {"analysis": analysis}
    if conclusion.outcome:
        found["result"] = {key: as_audited(each) for key, each in conclusion.outcome.values.items()}
    elif conclusion.problem:
        found["failed"] = conclusion.problem.cause
    elif conclusion.objections:
        found["refused"] = msgspec.to_builtins(conclusion.objections)
    else:
        found["screening"] = "passed"
    return json.dumps(found, separators=(",", ":"))
