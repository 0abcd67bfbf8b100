"""The whole of what the console serves, and the least role that may ask for each."""

from collections.abc import Callable
from typing import NamedTuple

from aiohttp import web

from sitefit_console.forms import SMALL_BYTES, UPLOAD_BYTES
from sitefit_console.page_request import Download, PageRequest, not_found
from sitefit_console.pages import (
    consortia,
    dashboard,
    flags,
    log,
    masters,
    monitoring,
    review,
    sign_in,
    sources,
    static,
    studies,
    users,
)
from sitefit_protocol.limits import ROSTER_BYTES

NO_SESSION = "no-session"  # no sign-in and no cookie
ANYONE = "anyone"
AUDITOR, STEWARD, ADMIN = "auditor", "steward", "admin"

Page = Callable[[PageRequest], web.Response | Download]


class Route(NamedTuple):
    method: str
    path: str
    role: str
    page: Page
    again: Page | None = None  # shows the form again, with what was wrong
    most_bytes: int = SMALL_BYTES


_STUDY = "/studies/{study:[0-9a-f]{64}}"
_FLAG = "/flags/{flag:[0-9]{1,15}}"

ROUTES = (
    Route("GET", "/healthz", NO_SESSION, monitoring.health),
    Route("GET", "/metrics", NO_SESSION, monitoring.metrics),
    Route("GET", "/static/{file}", NO_SESSION, static.show),
    Route("GET", "/sign-in", ANYONE, sign_in.show),
    Route("POST", "/sign-in", ANYONE, sign_in.sign_in, sign_in.show),
    Route("GET", "/welcome/{token}", ANYONE, sign_in.welcome),
    Route("POST", "/welcome/{token}", ANYONE, sign_in.choose_password, sign_in.welcome),
    Route("POST", "/sign-out", AUDITOR, sign_in.sign_out),
    Route("GET", "/account", AUDITOR, sign_in.account),
    Route("POST", "/account", AUDITOR, sign_in.change_password, sign_in.account),
    Route("GET", "/", AUDITOR, dashboard.show),
    Route("GET", "/report", AUDITOR, dashboard.report),
    Route("POST", "/verify", AUDITOR, dashboard.verify),
    Route("GET", "/log", AUDITOR, log.show),
    Route("GET", "/log/{seq:[0-9]{1,15}}", AUDITOR, log.row),
    Route("POST", "/log/export", AUDITOR, log.export),
    Route("GET", "/flags", AUDITOR, flags.show),
    Route("GET", _FLAG, AUDITOR, flags.one),
    Route("POST", _FLAG, STEWARD, flags.acknowledge, flags.one),
    Route("GET", "/studies", AUDITOR, studies.inbox),
    Route("GET", _STUDY, AUDITOR, studies.show),
    Route("GET", _STUDY + "/runs/{run:[0-9a-f]{32}}", AUDITOR, log.run),
    Route("POST", _STUDY + "/try", STEWARD, review.try_study, studies.show, UPLOAD_BYTES),
    Route("POST", _STUDY + "/approve", STEWARD, review.approve, studies.show, UPLOAD_BYTES),
    Route("POST", _STUDY + "/reject", STEWARD, studies.reject, studies.show),
    Route("POST", _STUDY + "/suspend", STEWARD, studies.suspend, studies.show),
    Route("POST", _STUDY + "/resume", STEWARD, studies.resume, studies.show),
    Route("POST", _STUDY + "/withdraw", STEWARD, studies.withdraw, studies.show),
    Route("POST", _STUDY + "/top-up", STEWARD, studies.top_up, studies.show),
    Route("POST", _STUDY + "/refresh", STEWARD, studies.refresh, studies.show),
    Route("GET", "/masters", AUDITOR, masters.show),
    Route("GET", "/site-card.json", AUDITOR, masters.own_card),
    Route("POST", "/masters/check", STEWARD, masters.check, masters.show),
    Route("POST", "/masters/add", STEWARD, masters.add, masters.show),
    Route("POST", "/masters/revoke", STEWARD, masters.revoke, masters.show),
    Route("GET", "/consortia", AUDITOR, consortia.show),
    Route("POST", "/consortia/add", STEWARD, consortia.add, consortia.show, 2 * ROSTER_BYTES),
    Route("POST", "/consortia/confirm", STEWARD, consortia.confirm, consortia.show),
    Route("POST", "/consortia/leave", STEWARD, consortia.leave, consortia.show),
    Route("GET", "/sources", AUDITOR, sources.show),
    Route("POST", "/sources/add", STEWARD, sources.add, sources.show, UPLOAD_BYTES),
    Route("POST", "/sources/test", STEWARD, sources.test, sources.show),
    Route("POST", "/sources/remove", STEWARD, sources.remove, sources.show),
    Route("GET", "/users", ADMIN, users.show),
    Route("POST", "/users/add", ADMIN, users.add, users.show),
    Route("POST", "/users/role", ADMIN, users.set_role, users.show),
    Route("POST", "/users/reset", ADMIN, users.reset, users.show),
    Route("POST", "/users/remove", ADMIN, users.remove, users.show),
)


def _missing(request: PageRequest) -> web.Response:
    raise not_found("page")


ELSEWHERE = Route("*", "/{path:(?s:.*)}", ANYONE, _missing)
