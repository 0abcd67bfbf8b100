"""The admin socket: all that a steward's tools can ask. They audit it; the worker does it."""

from typing import assert_never

from msgspec.structs import replace

from sitefit_policies.rules import shortfall
from sitefit_protocol import calls
from sitefit_worker.approvals import Approvals
from sitefit_worker.runs import Runs
from sitefit_worker.site import Site
from sitefit_worker.state.studies import Grant, HeldStudy


class Admin:
    def __init__(self, site: Site, runs: Runs, approvals: Approvals) -> None:
        self._site = site
        self._runs = runs
        self._approvals = approvals

    async def handle(self, call: calls.AdminCall) -> object:
        site, approvals = self._site, self._approvals
        find = site.studies.find
        match call:
            case calls.AddMaster():
                site.masters.add(call.card)
                return None
            case calls.RevokeMaster():
                site.masters.revoke(call.master)
                for held in site.studies.all():
                    if held.master == call.master:
                        self._runs.abort(held.study.id)
                return None
            case calls.AddSource():
                source = await site.extractor.check(call.source)
                site.sources.add(call.name, source, call.refresh_hours, call.replace)
                return self._source(call.name)
            case calls.RemoveSource():
                await approvals.remove_source(call.name)
                return None
            case calls.ListSources():
                return [self._source(name) for name in site.sources.names()]
            case calls.InspectSource():
                return await site.extractor.inspect(site.sources.connection(call.name))
            case calls.ListStudies():
                return [self._study(held) for held in site.studies.all()]
            case calls.FindStudy():
                return self._study(find(call.prefix))
            case calls.Assess():
                return await approvals.assess(find(call.study), call.terms)
            case calls.Approve():
                notes = await approvals.approve(
                    find(call.study), call.terms, call.by, accepts_exposure=call.accepts_exposure
                )
                return replace(self._study(find(call.study)), notes=notes)
            case calls.SetState():
                approvals.set_state(find(call.study), call.state, call.by, call.reason)
                return self._study(find(call.study))
            case calls.TopUp():
                await approvals.top_up(find(call.study).study.id, call.numbers)
                return self._study(find(call.study))
            case calls.Refresh():
                return await approvals.refresh(call.study, call.waivers)
            case calls.ListDueRefreshes():
                return approvals.due_for_refresh()
            case calls.ListAnchors():
                return site.anchors.all()
            case calls.KeepAct():
                site.unrecorded.add(call.act)
                return None
            case calls.CheckHealth():
                return calls.Health(
                    sandboxed=site.pool.sandboxed,
                    profile=site.settings.policy,
                    compute_pids=site.pool.pids,
                    runs=len(self._runs),
                    kills=dict(site.pool.kills),
                    signing_key=site.key.public,
                )
            case _:
                assert_never(call)

    def _source(self, name: str) -> calls.SourceRecord:
        held = self._site.sources.get(name)
        return calls.SourceRecord(
            name=name,
            kind=held.kind,
            location=held.location,
            refresh_hours=held.refresh_hours,
            released=self._site.ledger.released_from(name),
            mapping=held.mapping,
        )

    def _approval(self, grant: Grant) -> calls.Approval:
        ledger, rule = self._site.ledger, self._site.profile.exposure
        budget, topped_up, spent = ledger.balance([grant.extract])
        budget += topped_up
        exposure = lack = ""
        if grant.cost:
            exposure = rule.caution(grant.rows, grant.unknowns, max(budget, spent), grant.elsewhere)
            lack = "" if ledger.released_by(grant.extract) else shortfall(grant.cost, budget, spent)
        return calls.Approval(
            terms=grant.terms,
            expires=grant.expires,
            snapshot=grant.snapshot,
            frozen_at=grant.frozen_at,
            rows=grant.rows,
            budget=budget,
            spent=spent,
            refresh_problem=grant.refresh_problem,
            exposure=exposure,
            shortfall=lack,
            is_for_one_fit=not (
                topped_up or grant.terms.budget or "queries" in grant.terms.waivers
            ),
        )

    def _study(self, held: HeldStudy) -> calls.StudyRecord:
        return calls.StudyRecord(
            id=held.study.id,
            study=held.study,
            description=held.description,
            state=held.state,
            reason=held.reason,
            proposed_at=held.proposed_at,
            decided_at=held.decided_at,
            decided_by=held.decided_by,
            refusals=self._site.ledger.refusals(held.study.id),
            approval=self._approval(held.grant) if held.grant else None,
        )
