"""The audit dashboard, and the printable report for a period."""

import time
from typing import Any
from urllib.parse import urlencode

from aiohttp import web

from sitefit_gateway.console.pages.log import period_asked, period_query
from sitefit_gateway.console.vocabulary import ROUTINE_ACTS
from sitefit_gateway.console.watch.index import DAY, HOUR, MINUTE
from sitefit_gateway.console.watch.search import Filter, search
from sitefit_gateway.console.watch.totals import Period, first_request_at, latest_runs, totals
from sitefit_gateway.console.web.visit import Visit
from sitefit_protocol.calls import StudyRecord
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import fingerprint

_PERIODS = {
    "hour": ("Hour", 60, MINUTE),
    "day": ("24 hours", 24, HOUR),
    "week": ("7 days", 7, DAY),
    "month": ("30 days", 30, DAY),
    "year": ("Year", 364, DAY),
}
_RUNS_SHOWN = 6
_REPORT_LINES = 500


def show(visit: Visit) -> web.Response:
    site = visit.site
    chosen = visit.query.get("period", "")
    if chosen not in _PERIODS:
        chosen = _fitting_period(first_request_at(site.index))
    _, count, grain = _PERIODS[chosen]
    return visit.page(
        "dashboard",
        periods={name: label for name, (label, _, _) in _PERIODS.items()},
        chosen=chosen,
        has_sources=bool(visit.studies or (not visit.outage and visit.steward.sources())),
        runs=latest_runs(site.index, _RUNS_SHOWN),
        **_figures(visit, Period.latest(count, grain)),
    )


def report(visit: Visit) -> web.Response:
    site = visit.site
    since, until = period_asked(visit)
    until = until or Period.latest(1, DAY).until
    since = until - 30 * DAY if since is None else since
    if since >= until or since % DAY or until % DAY:
        raise SetupError("A report is for whole days, the first before the last.", "Choose again.")
    acts = Filter({"decision": "done"}, since, until, requests=False, without_actions=ROUTINE_ACTS)
    return visit.page(
        "report",
        most=_REPORT_LINES,
        acts=search(site.log, site.index, acts, _REPORT_LINES + 1, after=0),
        flags=site.flags.during(since, until, _REPORT_LINES + 1),
        head=site.log.head(),
        first_seq=site.index.span()[0],
        made_at=time.time(),
        own_fingerprint=fingerprint(site.home.public_keys.signing_key),
        policy=site.home.settings.policy,
        **_figures(visit, Period(since, until, DAY)),
    )


def verify(visit: Visit) -> web.Response:
    visit.steward.health()  # the worker holds the anchors
    visit.site.chain.ask()
    days = urlencode({name: visit.query.get(name, "") for name in ("from", "to")})
    back = f"/report?{days}" if visit.form["back"] == "report" else "/"
    return visit.go(back, "The whole chain is being checked. Reload this page to see the result.")


def _figures(visit: Visit, period: Period) -> dict[str, Any]:
    approved = [record for record in visit.studies.values() if record.approval]
    return {
        "totals": totals(visit.site.index, period),
        "span": period_query(period),
        "master_names": {master.id: master.name for master in visit.steward.masters()},
        "approved": sorted(approved, key=_part_spent, reverse=True),
        "check": visit.site.chain.last(),
        "is_checking": visit.site.chain.is_checking,
    }


def _part_spent(record: StudyRecord) -> float:
    return record.approval.spent / max(record.approval.budget, 1) if record.approval else 0


def _fitting_period(first_request: float | None) -> str:
    """The shortest that shows a young site's whole history, and otherwise a month."""
    for name in ("hour", "day", "week"):
        _, count, grain = _PERIODS[name]
        if first_request is None or first_request >= Period.latest(count, grain).since:
            return name
    return "month"
