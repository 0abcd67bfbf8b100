"""Checks a follow-up, which is an analysis that the approval does not list, and gives
it a budget.
"""

import asyncio
from collections.abc import Collection

from sitefit_policies.boundaries import UsedBoundary
from sitefit_policies.history.releases import earlier_boundaries
from sitefit_policies.rules import follow_ups as rules
from sitefit_protocol import limits
from sitefit_protocol.errors import DataError, StudyError
from sitefit_protocol.facts import Description
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import RunRequest
from sitefit_worker import judged_extracts, readings
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.rounds.run import AnalysisInRun
from sitefit_worker.state.studies import FOLLOW_UP, Approval, HeldStudy
from sitefit_worker.worker import Worker


async def take_up(
    worker: Worker,
    held: HeldStudy,
    approval: Approval,
    process: ComputeProcess,
    request: RunRequest,
    in_service: Collection[str],
) -> AnalysisInRun:
    """Returns the follow-up in `request`, ready for its screening, and enters it in the ledger.

    Raises Denied for a fault in its definition. A fault that depends on the rows is kept as an
    objection instead, so that the master cannot tell which site found it.
    """
    analysis = await _described(worker, held, approval, process, request)
    terms, task = approval.terms, held.study.task(request.analysis, request.follow_up)
    earlier = boundaries_before(worker, held, approval, analysis)
    await process.call(calls.SetEarlierBoundaries(analysis=analysis.key, boundaries=earlier))
    try:
        reading = readings.without_values(worker, approval)
        part = await judged_extracts.judge(
            worker, held, terms, reading, process, analysis, in_service, may_refill=False
        )
    except DataError:
        failed = [rules.UNUSABLE_VALUE]
        return AnalysisInRun(task=task, description=analysis, account=None, objections=failed)
    sealed = await asyncio.to_thread(worker.ledger.seal, part.id, part.sketch)
    part.enter(worker, terms.source, sealed)
    failed = [rules.objection_for(each.rule) for each in part.verdicts if each.blocks]
    return AnalysisInRun(
        task=task,
        description=analysis,
        account=part.account,
        objections=failed,
        earlier_boundaries=earlier,
    )


def boundaries_before(
    worker: Worker, held: HeldStudy, approval: Approval, follow_up: Description
) -> dict[str, tuple[UsedBoundary, ...]]:
    """Returns, by variable, the values at which earlier results have divided these rows."""
    population = worker.releases.population(approval.population)
    return earlier_boundaries(worker.releases.binding(held.study.id), follow_up.key, population)


async def _described(
    worker: Worker,
    held: HeldStudy,
    approval: Approval,
    process: ComputeProcess,
    request: RunRequest,
) -> Description:
    """Checks all that does not depend on the rows."""
    assert request.follow_up is not None
    terms, planned = approval.terms, held.description.analyses
    if not terms.follow_ups:
        raise Denied("no-follow-ups")
    # That a screening passes is an answer too, so it is never had without being charged.
    if request.screen_only or not request.analysis:
        raise Denied("bad-follow-up")
    approved = tuple(name for name in planned if name not in terms.struck)
    call = calls.AddFollowUp(
        name=request.analysis,
        definition=request.follow_up,
        approved=approved,
        allows_lighter_rules=worker.profile.limits().allows_lighter_rules,
    )
    try:
        analysis = await process.call(call)
    except StudyError:
        raise Denied("bad-follow-up") from None

    frozen = {need.name: need for need in readings.needs_of(held, terms)}
    for need in analysis.needs:
        if need.name not in frozen or not (need.kind == "group" or need == frozen[need.name]):
            raise Denied("bad-follow-up")
    if rules.undoes_a_strike(analysis, (planned[name] for name in terms.struck)):
        raise Denied("struck")
    has_room = len(approval.accounts) < len(approved) + limits.ANALYSES
    if not (has_room or FOLLOW_UP + analysis.key in approval.accounts):
        raise Denied("bad-follow-up", "too-many-follow-ups")
    return analysis
