"""The public list of consortia that look for members. It needs no sign-in."""

import time
from typing import Any

from aiohttp import web

from sitefit_hub.pages.page_request import HubPageRequest
from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in.page_request import not_found


def show(request: HubPageRequest) -> web.Response:
    """Shows the consortia that are listed."""
    listed = [each for each in request.hub.registry.all() if each["is_listed"]]
    return request.page("listed", listed=listed)


def one(request: HubPageRequest, is_sent: bool = False) -> web.Response:
    """Shows one listed consortium, with the form for asking to join."""
    return request.page("ask", about=_listed(request), is_sent=is_sent)


def ask(request: HubPageRequest) -> web.Response:
    """Files a request to join. Raises SetupError if this address has sent too many."""
    about, form = _listed(request), request.form
    if not request.hub.requests_to_join.allows(request.address, time.monotonic()):
        raise SetupError(
            "Too many requests have come from your address.", "Try in an hour.", code="throttled"
        )
    request.hub.joining.ask(about["id"], form["hospital"], form["contact"], form["message"])
    return request.show_once(request.path, one(request, is_sent=True))


def _listed(request: HubPageRequest) -> Any:
    about = request.hub.registry.row(request.parts["consortium"])
    if not about["is_listed"]:
        raise not_found("consortium")
    return about
