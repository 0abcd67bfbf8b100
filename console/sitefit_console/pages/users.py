"""An admin's page of accounts."""

from aiohttp import web

from sitefit_console import accounts
from sitefit_console.address import link_url
from sitefit_console.page_request import PageRequest
from sitefit_protocol.errors import SetupError


def show(request: PageRequest, token: str = "") -> web.Response:
    return request.page(
        "users",
        users=request.console.accounts.all(),
        roles=accounts.ROLES,
        link=token and link_url(request.console.home.settings, token),
        link_hours=accounts.LINK_HOURS,
    )


def add(request: PageRequest) -> web.Response:
    form = request.form
    return show(request, request.console.accounts.add(request.steward, form["name"], form["role"]))


def reset(request: PageRequest) -> web.Response:
    return show(request, request.console.accounts.reset(request.steward, _someone_else(request)))


def set_role(request: PageRequest) -> web.Response:
    name, role = _someone_else(request), request.form["role"]
    request.console.accounts.set_role(request.steward, name, role)
    return request.go("/users", f"{name} now has the role {role}.")


def remove(request: PageRequest) -> web.Response:
    name = _someone_else(request)
    request.console.accounts.remove(request.steward, name)
    return request.go("/users", f"{name} is removed and signed out.")


def _someone_else(request: PageRequest) -> str:
    """So that the console is never left without an admin."""
    name = accounts.plain_name(request.form["name"])
    if name == request.steward.actor:
        raise SetupError("You cannot do that to your own account.", "Ask another admin.")
    return name
