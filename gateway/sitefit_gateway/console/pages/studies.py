"""The inbox, one study's page, and what a steward does after approving."""

from aiohttp import web

from sitefit_gateway.console.pages import revisions
from sitefit_gateway.console.watch.totals import latest_runs
from sitefit_gateway.console.web.visit import Visit, not_found
from sitefit_protocol.calls import StudyRecord
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import key_id

_RUNS_SHOWN = 10


def inbox(visit: Visit) -> web.Response:
    records = list(visit.studies.values())
    if visit.outage:
        raise visit.outage
    waiting = [record for record in records if record.state == "pending"]
    return visit.page(
        "studies",
        proposals=waiting,
        revised={record.id for record in waiting if revisions.earlier_version(record, records)},
        in_force=[record for record in records if record.approval],
        ended=[record for record in records if not record.approval and record.state != "pending"],
    )


def show(visit: Visit, review: object = None) -> web.Response:
    record, records = record_of(visit), list(visit.studies.values())
    earlier = revisions.earlier_version(record, records)
    master = record.study.master
    registered = {each.id: each for each in visit.steward.masters()}
    return visit.page(
        "study",
        record=record,
        registered=registered.get(master.id) if master else None,
        own_id=key_id(visit.site.home.public_keys.signing_key),
        site_standings=revisions.site_standings(record, records),
        earlier=earlier,
        changes=revisions.changes(earlier, record) if earlier else [],
        runs=latest_runs(visit.site.index, _RUNS_SHOWN, record.id),
        sources={source.name: source.name for source in visit.steward.sources()},
        review=review,
    )


def reject(visit: Visit) -> web.Response:
    visit.steward.reject(record_of(visit).id, visit.form["rejection"])
    return back_to_study(visit, "The study is rejected. Its master can read your reason.")


def suspend(visit: Visit) -> web.Response:
    visit.steward.suspend(record_of(visit).id, visit.form["reason"])
    return back_to_study(visit, "The study is suspended. Nothing leaves until it is resumed.")


def resume(visit: Visit) -> web.Response:
    visit.steward.resume(record_of(visit).id, visit.form["reason"])
    return back_to_study(visit, "The study can run again.")


def withdraw(visit: Visit) -> web.Response:
    visit.steward.withdraw(record_of(visit).id, visit.form["reason"])
    return back_to_study(visit, "The study is withdrawn, and its snapshot deleted.")


def top_up(visit: Visit) -> web.Response:
    numbers = visit.form.whole_number("numbers", "The top-up") or 0
    visit.steward.top_up(record_of(visit).id, numbers, visit.form["reason"])
    return back_to_study(visit, f"The budget is larger by {numbers:,} numbers.")


def refresh(visit: Visit) -> web.Response:
    waivers = {"difference": visit.form["difference"]} if visit.form["difference"] else {}
    result = visit.steward.refresh(record_of(visit).id, waivers)
    if result.problem:
        raise SetupError("The refresh was not taken.", "The reason is given below.")
    if result.outcome == "unchanged":
        return back_to_study(visit, "The source has not changed, so the snapshot stays.")
    return back_to_study(visit, "A new snapshot is in service.")


def record_of(visit: Visit) -> StudyRecord:
    if record := visit.studies.get(visit.parts["study"]):
        return record
    raise visit.outage or not_found("study")


def back_to_study(visit: Visit, notice: str) -> web.Response:
    return visit.go(f"/studies/{visit.parts['study']}", notice)
