"""Answers the calls on the admin socket, which come from the console and `sitefit-site`.

Those tools write the audit rows. The worker only carries the calls out.
"""

import secrets
from typing import assert_never

from msgspec.structs import replace

from sitefit_policies.rules.budget import shortfall
from sitefit_protocol.conversations import NewMessage
from sitefit_runtime import calls
from sitefit_worker import catalogues, exposure, landlock, top_ups
from sitefit_worker.approvals import Approvals
from sitefit_worker.runs import Runs
from sitefit_worker.source_changes import source_record
from sitefit_worker.state.studies import FOLLOW_UP, Approval, HeldStudy
from sitefit_worker.worker import Worker


class Admin:
    """Carries out the calls that a steward's tools may make."""

    def __init__(self, worker: Worker, runs: Runs, approvals: Approvals) -> None:
        self._worker = worker
        self._runs = runs
        self._approvals = approvals

    async def handle(self, call: calls.AdminCall) -> object:
        """Returns the answer to one call, or raises the error that the steward is to be shown."""
        worker, approvals = self._worker, self._approvals
        find = worker.studies.find
        match call:
            case calls.AddMaster():
                worker.masters.add(call.card)
                return None
            case calls.RevokeMaster():
                worker.masters.revoke(call.master)
                for held in worker.studies.all():
                    if held.master == call.master:
                        self._runs.abort(held.study.id)
                return None
            case calls.AddSource():
                source = await worker.extractor.check(call.source)
                worker.sources.add(call.name, source, call.refresh_hours)
                return source_record(worker, call.name)
            case calls.ReplaceSource():
                return await approvals.replace_source(call.name, call.change)
            case calls.RemoveSource():
                await approvals.remove_source(call.name)
                return None
            case calls.ListSources():
                return [source_record(worker, name) for name in worker.sources.names()]
            case calls.InspectSource():
                return await worker.extractor.inspect(worker.sources.connection(call.name))
            case calls.ListStudies():
                return [self._study(held) for held in worker.studies.all()]
            case calls.FindStudy():
                return self._study(find(call.prefix))
            case calls.ListOwnResults():
                return worker.notes.get(find(call.study).study.id).own_results
            case calls.SurveySource():
                return await approvals.survey(find(call.study), call.terms)
            case calls.KeepDraft():
                worker.notes.change(find(call.study).study.id, draft=call.draft)
                return None
            case calls.SendMessage():
                message = NewMessage(id=secrets.token_hex(8), text=call.text)
                worker.notes.add_message(find(call.study).study.id, "steward", message)
                return None
            case calls.Assess():
                return await approvals.assess(
                    find(call.study), call.terms, with_trials=call.with_trials
                )
            case calls.Approve():
                notes = await approvals.approve(find(call.study), call.terms, call.by, call.consent)
                return replace(self._study(find(call.study)), notes=notes)
            case calls.SetState():
                approvals.set_state(find(call.study), call.state, call.by, call.reason)
                return self._study(find(call.study))
            case calls.Renew():
                approvals.renew(find(call.study), call.days)
                return self._study(find(call.study))
            case calls.TopUp():
                study = find(call.study).study.id
                added = await approvals.top_up(study, call.numbers, call.consent)
                return replace(self._study(find(study)), added=added)
            case calls.AssessTopUp():
                return await approvals.assess_top_up(find(call.study).study.id, call.numbers)
            case calls.RenewFollowUps():
                approvals.renew_follow_ups(find(call.study), call.consent)
                return self._study(find(call.study))
            case calls.Refresh():
                return await approvals.refresh(call.study, call.waivers)
            case calls.Purge():
                return approvals.purge(call.source, call.study)
            case calls.ListDueRefreshes():
                return approvals.due_for_refresh()
            case calls.AddRoster():
                return worker.rosters.add(call.roster, worker.site_id)
            case calls.ConfirmRoster():
                confirmed = worker.rosters.confirm(call.roster, call.by)
                self._stop_unconfirmed()
                return confirmed
            case calls.LeaveRoster():
                worker.rosters.remove(call.roster)
                self._stop_unconfirmed()
                return None
            case calls.ListRosters():
                return worker.rosters.all()
            case calls.ListAnchors():
                return worker.anchors.all()
            case calls.KeepAct():
                worker.unrecorded.add(call.act)
                return None
            case calls.CheckHealth():
                return calls.Health(
                    sandboxed=worker.pool.sandboxed,
                    profile=worker.settings.policy,
                    compute_pids=worker.pool.pids,
                    runs=len(self._runs),
                    kills=dict(worker.pool.kills),
                    signing_key=worker.key.public,
                    limits_readers_files=landlock.version() > 0,
                )
            case _:
                assert_never(call)

    def _stop_unconfirmed(self) -> None:
        for held in self._worker.studies.all():
            if held.study.is_pooled and not self._worker.rosters.confirmed_for(held.study):
                self._runs.abort(held.study.id)

    def _approval(self, held: HeldStudy, approval: Approval) -> calls.ApprovalRecord:
        ledger = self._worker.ledger
        budget, topped_up, spent = ledger.balance(approval.extracts)
        budget += topped_up
        lack = ""
        for account in approval.accounts.values():
            own = ledger.balance([account.extract])
            if account.cost and not (
                lack or ledger.released_by(account.extract) or held.first_version
            ):
                lack = shortfall(account.cost, own.budget + own.topped_up, own.spent)
        told = exposure.of_approval(self._worker, held, approval)
        is_catalogue = held.study.is_catalogue
        if is_catalogue:
            told = told._replace(warning=catalogues.warning(self._worker, approval.terms))
        return calls.ApprovalRecord(
            terms=approval.terms,
            expires=approval.expires,
            snapshot=approval.snapshot,
            frozen_at=approval.frozen_at,
            rows=approval.rows,
            budget=budget,
            spent=spent,
            refresh_problem=approval.refresh_problem,
            is_purged=approval.is_purged,
            exposure=told.warning,
            tampering=told.tampering,
            follow_ups=sum(name.startswith(FOLLOW_UP) for name in approval.accounts),
            follow_ups_left=self._worker.follow_ups_left(held),
            shortfall=lack,
            counts_used=catalogues.counts_used(self._worker, held) if is_catalogue else None,
            lacking=top_ups.lacking(ledger, approval),
            is_for_one_fit=not (
                topped_up or approval.terms.budget or "queries" in approval.terms.waivers
            ),
        )

    def _study(self, held: HeldStudy) -> calls.StudyRecord:
        notes = self._worker.notes.get(held.study.id)
        return calls.StudyRecord(
            id=held.study.id,
            study=held.study,
            description=held.description,
            state=held.state,
            reason=held.reason,
            proposed_at=held.proposed_at,
            decided_at=held.decided_at,
            decided_by=held.decided_by,
            refusals=self._worker.ledger.refusals(held.study.id),
            approval=self._approval(held, held.approval) if held.approval else None,
            is_sealed=held.is_sealed,
            roster=self._worker.rosters.confirmed_for(held.study),
            messages=notes.messages,
            draft=notes.draft,
            inherited=catalogues.inherited_mapping(self._worker, held),
            expired_terms=held.expired_terms,
            unusual=notes.unusual_in(held.approval.snapshot) if held.approval else (),
        )
