"""The public list of consortia that look for members. It needs no sign-in."""

import time
from typing import Any

from aiohttp import web

from sitefit_hub.pages.visit import HubVisit
from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in.visit import not_found


def show(request: HubVisit) -> web.Response:
    listed = [each for each in request.hub.registry.all() if each["is_listed"]]
    return request.page("listed", listed=listed)


def one(request: HubVisit, is_sent: bool = False) -> web.Response:
    return request.page("ask", about=_listed(request), is_sent=is_sent)


def ask(request: HubVisit) -> web.Response:
    about, form = _listed(request), request.form
    if not request.hub.requests_to_join.allows(request.address, time.monotonic()):
        raise SetupError(
            "Too many requests have come from your address.", "Try in an hour.", code="throttled"
        )
    request.hub.joining.ask(about["id"], form["hospital"], form["contact"], form["message"])
    return request.show_once(request.path, one(request, is_sent=True))


def _listed(request: HubVisit) -> Any:
    about = request.hub.registry.row(request.parts["consortium"])
    if not about["is_listed"]:
        raise not_found("consortium")
    return about
