"""The inbox, one study's page, and what a steward does after approving."""

import time
from contextlib import suppress
from typing import Any

from aiohttp import web

from sitefit_console import revisions, source_words, summary, waivers
from sitefit_console.page_request import PageRequest
from sitefit_console.watch.search import Filter, events_of, search
from sitefit_console.watch.totals import latest_runs
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import key_id
from sitefit_protocol.limits import FOLLOW_UPS_IN_A_GRANT
from sitefit_protocol.study import SINGLE
from sitefit_protocol.text import time_text
from sitefit_runtime.calls import Consent, StudyRecord
from sitefit_runtime.profiles import load_profile
from sitefit_web.log_words import read_details
from sitefit_web.signed_in.page_request import not_found

_RUNS_SHOWN = 10


def inbox(request: PageRequest) -> web.Response:
    records = list(request.studies.values())
    if request.outage:
        raise request.outage
    waiting = revisions.waiting(records)
    return request.page(
        "studies",
        proposals=waiting,
        revised={record.id for record in waiting if revisions.earlier_version(record, records)},
        in_force=[record for record in records if record.approval],
        ended=[each for each in records if not each.approval and each not in waiting],
    )


def show(request: PageRequest, top_up_warning: str = "") -> web.Response:
    record, records = record_of(request), list(request.studies.values())
    earlier = revisions.earlier_version(record, records)
    amended = revisions.amended(record, records)
    master = record.study.master
    registered = {each.id: each for each in request.steward.masters()}
    return request.page(
        "study",
        record=record,
        registered=registered.get(master.id) if master else None,
        own_id=key_id(request.console.home.public_keys.signing_key),
        site_standings=revisions.site_standings(record, records),
        summary=summary,
        analyses=record.description.analyses or {SINGLE: record.description},
        successor=revisions.successor(record, records),
        rejected=revisions.rejected_before(record, records),
        earlier=earlier,
        is_amendment=amended is not None,
        changes=revisions.changes(earlier, record) if earlier else [],
        unchanged=revisions.unchanged(amended, record),
        still_struck=revisions.unchanged(amended, record, struck=True),
        earlier_messages=revisions.earlier_messages(record, records),
        last_approval=None if record.approval else _last_approval(request, record),
        standing_terms=revisions.standing_terms(record, records),
        own_results=request.steward.own_results(record.id) if request.may("steward") else {},
        top_up_warning=top_up_warning,
        one_run_warning=_warning_after_one_more_run(request, record),
        runs=latest_runs(request.console.index, _RUNS_SHOWN, record.id),
        sources={source.name: source.name for source in request.steward.sources()},
    )


def assessment(request: PageRequest) -> web.Response:
    """The facts that a privacy office needs, in the order of an impact assessment."""
    record, home = record_of(request), request.console.home
    return request.page(
        "assessment",
        record=record,
        summary=summary,
        analyses=record.description.analyses or {SINGLE: record.description},
        last_approval=_last_approval(request, record),
        settings=home.settings,
        profile=load_profile(home.settings.policy, home.root),
        made_at=time.time(),
    )


def _last_approval(request: PageRequest, record: StudyRecord) -> dict[str, Any] | None:
    """Who gave it, when, and on what terms. Once an approval has ended, only the log has those."""
    log, index = request.console.log, request.console.index
    wanted = Filter({"study": record.id, "action": "study.approve", "decision": "done"})
    for row, requested in events_of(log, index, search(log, index, wanted, 1)):
        first = requested or row
        about = {"by": row.actor, "at": row.at / 1e6, "reason": row.reason or first.reason}
        return read_details(first.detail) | about
    return None


def reject(request: PageRequest) -> web.Response:
    request.steward.reject(record_of(request).id, request.form["rejection"])
    return back_to_study(request, "The study is rejected. The investigator can read your reason.")


def message(request: PageRequest) -> web.Response:
    request.steward.send_message(record_of(request).id, request.form["message"])
    return back_to_study(request, "The message is sent. The investigator sees it on next looking.")


def suspend(request: PageRequest) -> web.Response:
    request.steward.suspend(record_of(request).id, request.form["reason"])
    return back_to_study(request, "The study is suspended. Nothing leaves until it is resumed.")


def resume(request: PageRequest) -> web.Response:
    request.steward.resume(record_of(request).id, request.form["reason"])
    return back_to_study(request, "The study can run again.")


def withdraw(request: PageRequest) -> web.Response:
    request.steward.withdraw(record_of(request).id, request.form["reason"])
    return back_to_study(request, "The study is withdrawn, and its snapshot deleted.")


def renew(request: PageRequest) -> web.Response:
    days = request.form.number("days", "The number of days")
    approval = request.steward.renew(record_of(request).id, days).approval
    assert approval is not None
    return back_to_study(request, f"The approval now lasts until {time_text(approval.expires)}.")


def top_up(request: PageRequest) -> web.Response:
    numbers = request.form.whole_number("numbers", "The top-up") or 0
    study, consent = record_of(request).id, consent_of(request)
    warning = request.steward.assess_top_up(study, numbers)
    if warning and warning != consent.warning:
        request.problem = SetupError(
            "The budget is not topped up yet.", "Read the warning under “Top up the budget” first."
        )
        return show(request, warning)
    record = request.steward.top_up(study, numbers, request.form["reason"], consent)
    whose = "Each analysis's" if record.study.is_plan else "The"
    return back_to_study(request, f"{whose} budget is larger by {numbers:,} numbers.")


def allow_one_more_run(request: PageRequest) -> web.Response:
    study, reason = record_of(request).id, request.form["reason"]
    added = request.steward.top_up(study, None, reason, consent_of(request)).added
    return back_to_study(request, f"The budget is larger by {added:,} numbers, for one more run.")


def _warning_after_one_more_run(request: PageRequest, record: StudyRecord) -> str:
    if record.approval and record.approval.lacking and request.may("steward"):
        with suppress(SetupError):  # as when another steward has just topped it up
            return request.steward.assess_top_up(record.id, None)
    return ""


def renew_follow_ups(request: PageRequest) -> web.Response:
    study, reason = record_of(request).id, request.form["reason"]
    request.steward.renew_follow_ups(study, reason, consent_of(request))
    return back_to_study(request, f"The plan has {FOLLOW_UPS_IN_A_GRANT} follow-ups again.")


def refresh(request: PageRequest) -> web.Response:
    waived = {"difference": request.form["difference"]} if request.form["difference"] else {}
    waivers.require_reasons(waived)
    record = record_of(request)
    result = request.steward.refresh(record.id, waived)
    if result.problem:
        raise SetupError("The refresh was not taken.", "The reason is given below.")
    if result.outcome == "unchanged" and record.approval and record.approval.is_purged:
        return back_to_study(request, source_words.after_purge(result))
    if result.outcome == "unchanged":
        return back_to_study(request, "The source has not changed, so the snapshot stays.")
    return back_to_study(request, "A new snapshot is in service.")


def consent_of(request: PageRequest) -> Consent:
    """A tick accepts only the warning that stood beside it."""
    return Consent("asked", request.form["exposure_shown"] if request.form["exposure"] else "")


def record_of(request: PageRequest) -> StudyRecord:
    if record := request.studies.get(request.parts["study"]):
        return record
    raise request.outage or not_found("study")


def back_to_study(request: PageRequest, notice: str) -> web.Response:
    return request.go(f"/studies/{request.parts['study']}", notice)
