"""Works out which analyses a run is for, and whether this site will run each of them."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from sitefit_protocol.counts import COUNT
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import PlanRequest
from sitefit_protocol.study import Task
from sitefit_worker import candidates
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.rounds import counting, follow_ups
from sitefit_worker.rounds.run import AnalysisInRun
from sitefit_worker.state.studies import Approval, HeldStudy
from sitefit_worker.worker import Worker


class AnalysesForRun(NamedTuple):
    """The analyses that a run will work on, and those that this site declines."""

    analyses: dict[str, AnalysisInRun]  # as `Run.analyses`
    declined: dict[str, Denied]  # those of the requested ones that this site will not run


def require_servable(worker: Worker, held: HeldStudy, request: PlanRequest) -> None:
    """Raises Denied if the request fails one of the checks that need no rows.

    The roster or the profile may have changed since the study was approved.
    """
    if held.study.is_pooled:
        if not worker.rosters.confirmed_for(held.study):
            raise Denied("roster")
        if candidates.obstacle(worker, held):
            raise Denied("policy", "pooled")
    if held.study.is_catalogue or request.count:
        only_a_count = PlanRequest(analyses=(COUNT,), count=request.count)
        if not (held.study.is_catalogue and request.count and request == only_a_count):
            raise Denied("bad-count")
    elif request.follow_up is None and not held.study.analyses.keys() >= {*request.analyses}:
        raise Denied("malformed")


async def take_up(
    worker: Worker,
    held: HeldStudy,
    approval: Approval,
    process: ComputeProcess,
    request: PlanRequest,
    extracts_in_service: Callable[[], Collection[str]],
) -> AnalysesForRun:
    """Returns the analyses for the request, with any earlier ones whose fits they need.

    A planned analysis that this site will not run is listed as declined. For a follow-up or a
    count, Denied is raised instead.
    """
    study, found = held.study, AnalysesForRun({}, {})

    async def add_planned(tasks: Sequence[Task]) -> None:
        if any(each.name in approval.terms.struck for each in tasks):
            raise Denied("struck")
        for task in tasks:
            if task.name not in found.analyses:
                found.analyses[task.name] = await _planned(worker, held, approval, process, task)

    if request.count:
        found.analyses[COUNT] = await counting.take_up(
            worker, held, approval, process, request.count
        )
        return found

    if request.follow_up:
        task = study.task(request.analyses[0], request.follow_up)
        await add_planned(task.chain)
        if task.name in found.analyses:  # it has the name of an analysis whose fit it needs
            raise Denied("bad-follow-up")
        found.analyses[task.name] = await follow_ups.take_up(
            worker, held, approval, process, request.for_one(task.name), extracts_in_service()
        )
        return found

    # The verdicts follow the plan's order, in whatever order the master names the analyses.
    for task in (study.task(name) for name in study.analyses if name in request.analyses):
        try:
            await add_planned([*task.chain, task])
        except Denied as denied:
            found.declined[task.name] = denied
    return found


async def _planned(
    worker: Worker, held: HeldStudy, approval: Approval, process: ComputeProcess, task: Task
) -> AnalysisInRun:
    """Raises Denied if IT has tightened the profile so far that the analysis fails it."""
    description, waivers = process.description.analyses[task.name], approval.terms.waivers
    analysis = AnalysisInRun(
        task=task, description=description, account=approval.accounts[task.name]
    )
    if not analysis.scope.judges_sites_together:  # a pooled plan's screening finds that out
        thresholds = worker.thresholds(waivers)
        alone = await process.call(
            calls.ScreenAlone(run="", analysis=description.key, thresholds=thresholds)
        )
        if rule := worker.profile.now_refused_by(alone.facts, len(held.study.sites), waivers):
            raise Denied("policy", rule)
    return analysis
